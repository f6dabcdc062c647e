"""Check a planner's levers, costs and limits, and pose its problem."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ...errors import InputError, brief, check_name, naming
from ...model.calls import opened
from ...model.control_problem import ControlProblem, Limit, Terms
from ...model.controls import made_finite, well_inside
from ...model.game import Game
from ...model.graph import KINKS, ROUGH, column, nodes, scalars
from ...model.kinks import check_smooth
from ...model.spec import CONTROL, MEAN_FIELD, OCCUPANCY, PARAMETER, TIME, Draft
from ...model.terms import Term, expression
from ...model.trials import trial_times, trials
from ...numerics import Array
from ...numerics.batch import Batch
from ...results.plan import Limits

Levers: TypeAlias = Mapping[str, tuple[float | None, float | None]]

_ANYTHING = TIME, PARAMETER, MEAN_FIELD, CONTROL, OCCUPANCY
_SMALL_LIMIT = 1e-2  # of its term's typical size
_BESIDE, _INSTANT = 1e-13, 1e-3  # a term that is so far off in so short a time has a step there


def posed(
    game: Game,
    levers: Levers | None,
    running_cost: Term | None,
    caps: Limits | None,
    totals: Limits | None,
) -> ControlProblem:
    ranges = {
        name: _lever_bounds(game, name, bounds)
        for name, bounds in _mapping("levers", levers, "{'lockdown': (0, 0.5)}").items()
    }
    _check_control_fields(game)
    game = _with_levers(game, ranges)
    draft = Draft(game.spec)

    def output(what: str, term: Term) -> int:
        """No name of a user's has a space."""
        draft.outputs[what] = expression(draft, term, what, _ANYTHING)
        return len(draft.outputs) - 1

    def limits(kind: str, given: Limits | None) -> tuple[Limit, ...]:
        found = []
        for name, pair in _mapping(f"{kind}s", given, "{'name': (lambda v: ..., 0.1)}").items():
            term, most = _term_and_limit(f"the {kind} {name!r}", pair)
            found.append(Limit(name, output(f"the {kind} {name!r}", term), most))
        return tuple(found)

    cost = None if running_cost is None else output("the planner's running cost", running_cost)
    capped, totalled = limits("cap", caps), limits("total", totals)
    names = [*game.budgets, *(item.name for item in (*capped, *totalled))]
    for name in (name for k, name in enumerate(names) if name in names[:k]):
        raise InputError(f"{name!r} names two of the caps, totals and budgets")
    if len(draft.outputs) > len(game.outputs):
        game = Game(draft.spec())
    problem = ControlProblem(game, ranges, cost, capped, totalled)
    _check_steps(problem, len(draft.outputs) - len(capped) - len(totalled) - (cost is not None))
    return _in_their_units(problem)


def _in_their_units(problem: ControlProblem) -> ControlProblem:
    """Each limit is measured against itself; or against its term, if it is far smaller."""
    if not (problem.caps or problem.totals):
        return problem
    masses = np.where(problem.is_mass, 1 / len(problem.game.states), 0.0)
    instants = np.concatenate([[0.0], problem.breakpoints, [problem.horizon]])
    t = instants[:, None] * (1 + np.array([-1, 0, 1]) * _BESIDE) + [0, 0, _BESIDE * instants[1]]
    t[0, 0], t[-1, 2] = t[0, 2], t[-1, 0]
    terms = Terms(*problem.evaluated(t[..., None], masses, well_inside(*problem.bounds))[:-1])
    rates = terms.flux[..., len(masses) - len(problem.totals) :]
    levels = np.nan_to_num(
        np.dstack([terms.capped[..., : len(problem.caps)], problem.horizon * rates]),
        posinf=0.0,
        neginf=0.0,
    )
    sizes, limits = np.abs(levels).max(axis=(0, 1)), []
    alone = np.abs(levels[:, 1:2] - levels[:, ::2]).min(axis=1) > _INSTANT * sizes
    for instant, cap in np.argwhere(alone[:, : len(problem.caps)]):
        raise InputError(
            _for_an_instant(f"the cap {problem.caps[cap].name!r}", f"t = {instants[instant]:g}")
        )
    count = len(problem.caps)
    sway = _sway(problem, t, masses)[:count]
    sizes[:count] = np.where(sway > 0, np.fmin(sizes[:count], sway), sizes[:count])
    for limit, size in zip((*problem.caps, *problem.totals), sizes.tolist(), strict=True):
        unit = max(abs(limit.most), _SMALL_LIMIT * size) or 1.0
        limits.append(
            limit._replace(unit=2.0 ** math.floor(math.log2(unit)))
        )  # which rounds nothing
    return replace(problem, caps=tuple(limits[:count]), totals=tuple(limits[count:]))


def _sway(problem: ControlProblem, t: Array, masses: Array) -> Array:
    """About how much the states and the controls can change each cap's term.

    A large part that depends on time alone, as where a cap is lifted, says nothing of its accuracy.
    """
    low, high = made_finite(*problem.bounds)
    slopes = ca.jacobian(problem.terms.capped, column(problem.symbols[1:]))
    sway = Batch(problem.symbols, [ca.fabs(slopes) @ ca.DM(np.append(masses, high - low))])
    return sway(t[..., None], masses, well_inside(*problem.bounds))[0].max(axis=(0, 1))


def _for_an_instant(what: str, when: str) -> str:
    return (
        f"{what} has a value at {when} alone, which no span of time shows. Let it hold for a "
        "while, however short, as in t > horizon - 1e-6"
    )


def _mapping(what: str, given: Any, example: str) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(x, str) and x for x in given):
        raise InputError(f"{what} must be a dict by name, such as {example}; got {brief(given)}")
    return given


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def _pair(given: Any) -> list[Any]:
    is_list = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    return list(given) if is_list and len(given) == 2 else []


def _term_and_limit(what: str, given: Any) -> tuple[Term, float]:
    if not (pair := _pair(given)) or not (_is_number(pair[1]) and math.isfinite(pair[1])):
        raise InputError(f"{what} must be a pair (term, finite limit), got {brief(given)}")
    return pair[0], float(pair[1])


def _lever_bounds(game: Game, name: str, given: Any) -> tuple[float, float]:
    """A bound of None is the parameter's own."""
    if name in ("horizon", "share"):
        raise InputError(f"{name} cannot be a lever, as it does not change over time")
    parameter = game.spec.parameters[check_name("lever", name, game.parameters[2:])]
    if parameter.is_flag:
        raise InputError(f"{name} cannot be a lever, as it is True or False")
    pair, own = _pair(given), parameter.bounds
    if not pair or not all(x is None or _is_number(x) for x in pair):
        raise InputError(f"the lever {name} needs a pair (lower, upper), got {brief(given)}")
    lower, upper = (own[k] if x is None else float(x) for k, x in enumerate(pair))
    if not (own[0] <= lower <= upper <= own[1] and lower < math.inf and upper > -math.inf):
        raise InputError(
            f"the bounds of the lever {name} must be in order and within the parameter's own, "
            f"({own[0]:g}, {own[1]:g}); got {brief(given)}"
        )
    return lower, upper


def _with_levers(game: Game, ranges: dict[str, tuple[float, float]]) -> Game:
    """With one number for each: the game's own, as far as the lever's bounds allow."""
    usual = {
        name: float(np.clip(game.share @ game.parameter(name), *bounds))
        for name, bounds in ranges.items()
    }
    game = game.with_parameters(**usual)
    f = game.system.equations.formulas
    for name, bounds in ranges.items():
        lever = f.row[game.parameters.index(name)]
        for what, terms in (
            ("a terminal cost", f.terminal_cost),
            ("a control's bound", column([f.lower, f.upper])),
            ("a mean field's weight", f.weight),
            ("a budget's limit", f.limit),
            ("a temperature", f.temperature),
            ("the discount", f.discount),
        ):
            if ca.depends_on(terms, lever):
                raise InputError(f"{name} cannot be a lever that varies in time, as {what} uses it")
        for bound in filter(math.isfinite, bounds):
            with naming(f"with the lever {name} at {bound:g}"):
                game.with_parameters(**{name: bound})
    return game


def _check_control_fields(game: Game) -> None:
    """What a player takes as given, a planner optimises."""
    f = game.system.equations.formulas
    if f.control_fields:
        tried = trials(game.system, trial_times(game.system))
        check_smooth(game.spec, game.system, tried, for_a_planner=True)
    for k in f.control_fields:
        if ca.depends_on(f.terminal_cost, f.field[k]):
            raise InputError(
                f"a terminal cost depends on {game.mean_fields[k]}, a mean field of controls. A "
                "planner could set that at the last instant for nothing, so there is no optimum"
            )


def _check_steps(problem: ControlProblem, first_own: int) -> None:
    """No derivative shows what a step costs, so the optimality conditions would overlook it."""
    game, f = problem.game, problem.system.equations.formulas
    levers = column(f.row[game.parameters.index(name)] for name in problem.levers)
    moving = column([levers, f.field, f.control, f.occupancy])
    own = zip(game.outputs[first_own:], scalars(f.outputs)[first_own:], strict=True)
    suspects = [(name, term, moving) for name, term in own]
    if problem.levers:
        suspects.append(("a rate or a cost", column([f.running_terms, ca.vec(f.quantity)]), levers))
    for what, term, symbols in suspects:
        for node in nodes(scalars(opened(term))):
            if (
                node.op() in (ca.OP_EQ, ca.OP_NE)
                and ca.depends_on(node, f.time)
                and symbols is moving
            ):
                raise InputError(_for_an_instant(what, "one time"))
            if node.op() in ROUGH and node.op() not in KINKS and ca.depends_on(node, symbols):
                raise InputError(
                    f"{what} has a step in something that the planner steers ({brief(str(node))}), "
                    "whose effect no derivative shows; smooth it, or write it with fmax and fmin"
                )
