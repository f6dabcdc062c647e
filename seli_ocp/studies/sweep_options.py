"""Check the solver of a sweep and its options, once and not at every point."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..errors import ConvergenceError, InputError, brief, check_name, check_positive, listing
from ..model.game import Game
from ..model.spec import CONTROL, MEAN_FIELD, OCCUPANCY, PARAMETER, TIME, Draft
from ..model.terms import Term, expression
from ..solvers.options import METHODS, check_tol
from ..solvers.planner.arguments import posed
from .grid import options_at
from .points import SOLVERS, Answer, without_game
from .settings import Entry

_NO_TIME = 1e-9  # given so few seconds, a solver checks its arguments and stops


def solver_name(solver: Any) -> str:
    """Return the key in `SOLVERS` of the function that a user gave."""
    if (name := getattr(solver, "__name__", None)) not in SOLVERS:
        names = listing([f"so.{name}" for name in SOLVERS])
        raise InputError(f"solver must be one of the functions {names}; got {brief(solver)}")
    return str(name)


def portable_options(
    game: Game, solver: str, given: Mapping[str, Any], sweep: Callable[..., Any]
) -> dict[str, Any]:
    """Return the options in a form that can be hashed and sent to another process.

    A planner's terms become expressions, and a result loses its game. The arguments of `sweep`
    itself serve only to suggest the name that a user meant.
    """
    own = inspect.signature(SOLVERS[solver]).parameters
    known = {*own, *inspect.signature(sweep).parameters} - {"game", "grid", "options"}
    options = {check_name("option", name, sorted(known)): x for name, x in given.items()}
    options = {name: x for name, x in options.items() if x is not None}
    if check_name("method", given["method"], METHODS) == "direct" and solver != "solve":
        del options["method"]  # the default of `sweep`
    for name in options.keys() - own.keys():
        raise InputError(f"{solver} takes no {name}, so a sweep of it takes none")
    if solver == "evaluate" and "policy" not in options:
        raise InputError("a sweep of evaluate needs policy=, the controls that everyone follows")
    options["tol"] = check_tol(options.get("tol"))
    if "max_seconds" in options:
        check_positive("max_seconds", options["max_seconds"])
    for name in options.keys() & {"guess", "policy"}:
        options[name] = _portable_curves(name, options[name])
    return options | (_planner_terms(game, options) if solver == "solve_planner" else {})


def try_options(
    game: Game,
    solver: str,
    options: Mapping[str, Any],
    axes: Sequence[Entry],
    values: Sequence[Sequence[float]],
) -> None:
    """Let the solver refuse what it would refuse at every point, even under the widest limits."""
    is_timeless = solver == "solve_stationary" and not game.budgets  # a budget is per horizon
    if is_timeless and any(axis.name == "horizon" for axis in axes):
        raise InputError("a stationary equilibrium has no horizon, so there is none to sweep")
    for name in {axis.name for axis in axes} & {*options.get("levers", ())}:
        raise InputError(f"{name} is a lever, which the planner sets, so it cannot be swept")
    if solver != "solve" or options.keys() - {"method", "tol", "max_seconds"}:
        widest = options_at(options, axes, tuple(map(max, values)))
        with suppress(ConvergenceError):
            SOLVERS[solver](game, **widest | {"max_seconds": _NO_TIME})


def _portable_curves(name: str, given: Any) -> Any:
    if isinstance(given, Answer):
        return without_game(given, keeps_terms=True)
    if isinstance(given, Mapping) and any(map(callable, given.values())):
        raise InputError(
            f"a sweep's {name} cannot hold a function, as that can be neither recorded nor sent to "
            "a worker; give numbers, Steps, or the result of so.evaluate or so.best_response for it"
        )
    return dict(given) if isinstance(given, Mapping) else given


def _planner_terms(game: Game, options: Mapping[str, Any]) -> dict[str, Any]:
    """Check a planner's arguments, and call each `lambda v: ...` among them."""
    posed(game, *map(options.get, ("levers", "running_cost", "caps", "totals")))
    draft = Draft(game.spec)

    def called(term: Term) -> Term:
        return expression(draft, term, "a term", (TIME, PARAMETER, MEAN_FIELD, CONTROL, OCCUPANCY))

    terms: dict[str, Any] = {
        kind: {name: (called(term), float(limit)) for name, (term, limit) in options[kind].items()}
        for kind in options.keys() & {"caps", "totals"}
    }
    if "running_cost" in options:
        terms["running_cost"] = called(options["running_cost"])
    return terms
