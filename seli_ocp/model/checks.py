"""Refuse a game's bad parameters, rates and costs, by trying them over their whole range."""

from __future__ import annotations

from itertools import compress

import casadi as ca
import numpy as np

from ..errors import InputError, listing
from ..numerics import SOLVE_ROUNDING, TERM_ROUNDING, Array
from ..numerics.sparse import entries_at
from .choices import check_linear, normalised
from .formulas import Points
from .graph import column, depend_on
from .kinks import check_smooth
from .spec import Spec
from .system import System
from .trials import Trials, control_range, trial_times, trials
from .values import describe

_BLOCK = 2**21  # numbers in memory at once
# How negative a rate may be along a result, which has errors, relative to the largest rate.
_ALONG_A_RESULT = 1e-4
_MOST_GROWTH = 300.0  # e-foldings of a shadow price, so that its square is still a float
_MOST_NAMED = 12  # variables in a message. Of more, it names those that the term uses


def check_values(spec: Spec, system: System, times: Array | None = None) -> None:
    """Raise for the first parameter, bound, rate or cost that takes a value it must not.

    A caller that knows `times` in every piece of the terms spares the search for breakpoints.
    """
    check_linear(spec)
    times = trial_times(system) if times is None else times
    for class_index in _blocks(system, len(times)):
        _check_parameters(spec, system, class_index, times)
    _check_constants(spec, system)
    with np.errstate(invalid="ignore"):
        tried = trials(system, times)
    for k in np.flatnonzero(~np.isfinite(tried.field).all(axis=0)):
        name = list(spec.mean_fields)[k]
        raise InputError(f"the mean field {name} is not finite with these parameters")
    for class_index in _blocks(system, len(tried.t)):
        _check_terms(spec, system, class_index, tried)
    check_smooth(spec, system, tried)
    _ = system.levels  # a pulse that cannot be resolved is refused now, and not in a solve


def _blocks(system: System, points: int) -> list[Array]:
    classes, width = len(system.share), system.table.shape[1] + system.equations.rate_matrix.nnz()
    size = max(_BLOCK // (points * width), 1)
    return [np.arange(first, min(first + size, classes)) for first in range(0, classes, size)]


def _check_parameters(spec: Spec, system: System, class_index: Array, times: Array) -> None:
    (values,) = system.equations.parameter_values(times[:, None], system.table[class_index, None])
    lower, upper = np.array([item.bounds for item in spec.parameters.values()]).T
    bad = ~(
        np.isfinite(values) & (values >= lower - TERM_ROUNDING) & (values <= upper + TERM_ROUNDING)
    )
    if bad.any():
        c, k, index = np.argwhere(bad)[0]
        name, item = list(spec.parameters.items())[index]
        raise InputError(
            f"{name} must be {describe(item.bounds)}, got {values[c, k, index]:g} "
            f"in class {class_index[c] + 1} at t = {times[k]:g}"
        )


def _check_constants(spec: Spec, system: System) -> None:
    lower, upper = system.lower, system.upper
    for k, c in np.argwhere(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).T):
        raise InputError(
            f"the bounds of {list(spec.controls)[k]} must be in order, got "
            f"({lower[c, k]:g}, {upper[c, k]:g})"
        )
    for choice, temperature in zip(spec.choices, system.temperature.T, strict=True):
        if not (is_valid := (temperature >= 0) & (temperature < np.inf)).all():
            raise InputError(
                f"the temperature of the choice {list(choice.options)} must be finite and not "
                f"negative, got {temperature[~is_valid][0]:g}"
            )
    for rate in system.discount[~((system.discount >= 0) & (system.discount < np.inf))]:
        raise InputError(f"the discount must be finite and not negative, got {rate:g}")
    if spec.budgets and (growth := system.discount.max() * system.horizon) > _MOST_GROWTH:
        raise InputError(
            f"the price of the budget {next(iter(spec.budgets))} rises like exp(discount·t), which "
            f"overflows when discount·horizon is {growth:g}; keep that below {_MOST_GROWTH:g}"
        )
    for name, limit in zip(spec.budgets, system.limit.T, strict=True):
        if not (finite := np.isfinite(limit)).all():
            raise InputError(f"the limit of {name} must be finite, got {limit[~finite][0]}")


def check_rates(
    spec: Spec, system: System, class_index: Array, points: Points, control: Array
) -> None:
    """Raise if a rate is negative at some of these points, (rows, K, ·), of classes (rows,).

    With many states, the trials reach the extremes of only a few. So a result is checked too.
    """
    source, target = _transitions(spec)
    rates = entries_at(system.equations.generator(*points, control)[0], source, target)
    bad = _negative(rates, _ALONG_A_RESULT)
    _raise_for_first(spec, system.horizon, bad, rates, class_index, points, control)


def check_autonomous(spec: Spec, system: System) -> None:
    """Refuse a game that has no stationary form, as a term or a budget's price varies in time.

    Terminal costs play no part in a stationary game.
    """
    f = system.equations.formulas
    if spec.budgets and system.discount.any():
        raise InputError(
            f"the budget {next(iter(spec.budgets))} has no stationary price in a game with a "
            "discount, as players then spend early and the price keeps rising; set the discount "
            "to 0, or charge the usage as a running cost"
        )
    varying = list(compress(spec.parameters, depend_on(f.parameters, f.time)))
    clocks = column([spec.time, *(spec.parameters[name].symbol for name in varying)])
    terms = {
        **{what: term for _, what, term in spec.running_terms()},
        **{f"the mean field {name}": item.quantity for name, item in spec.mean_fields.items()},
        **{f"the output {name}": output for name, output in spec.outputs.items()},
    }
    needed = "a stationary equilibrium needs terms that are constant"
    for what in compress(terms, depend_on(column(terms.values()), clocks)):
        used = [x for x in varying if ca.depends_on(terms[what], spec.parameters[x].symbol)]
        through = f", through the parameter {listing(used)}" if used else ""
        raise InputError(f"{what} varies in time{through}; {needed}")
    if varying:
        raise InputError(f"the parameter {varying[0]} varies in time; {needed}")


def _check_terms(spec: Spec, system: System, class_index: Array, tried: Trials) -> None:
    """A term such as a·log(a) is rightly undefined at extremes, so may be NaN there."""
    lower, upper = control_range(system, class_index[:, None])
    control = normalised(system.choices, lower * (1 - tried.position) + upper * tried.position)
    points = system.points(class_index[:, None], tried.t, tried.field)
    generator, running, usage = system.equations.generator(*points, control)
    final = np.zeros_like(running)
    if spec.terminal_costs:
        final = system.equations.terminal(*points._replace(t=np.array([system.horizon])))[0]
        if not system.equations.quantity_is_constant:
            final[:, tried.t < system.horizon] = 0.0
    rates = entries_at(generator, *_transitions(spec))
    values = np.concatenate([rates, usage.sum(axis=-1), running, final], axis=-1)

    bad = tried.is_interior[:, None] & ~np.isfinite(values)
    # An unbounded control is tried far out, where a sound term may overflow.
    if not np.isfinite(system.upper - system.lower).all() and bad.any():
        bad &= (values != np.inf) | bad[:, tried.is_interior].all(axis=1, keepdims=True)
    bad[..., : len(spec.rates)] |= _negative(rates, SOLVE_ROUNDING)
    _raise_for_first(spec, system.horizon, bad, values, class_index, points, control)


def _transitions(spec: Spec) -> Array:
    """The indices of the source and of the target of each, (2, transitions)."""
    index = {state: i for i, state in enumerate(spec.states)}
    return np.array([[index[pair[end]] for pair in spec.rates] for end in (0, 1)], dtype=int)


def _negative(rates: Array, allowed: float) -> Array:
    if not (is_negative := rates < 0).any():
        return is_negative
    scale = np.abs(rates).max(axis=1, where=np.isfinite(rates), initial=1.0, keepdims=True)
    return rates < -allowed * scale


def _raise_for_first(
    spec: Spec,
    horizon: float,
    bad: Array,
    values: Array,
    class_index: Array,
    points: Points,
    control: Array,
) -> None:
    """Raise for the first `bad` rate, budget, running cost or terminal cost, (rows, K, terms)."""
    if not bad.any():
        return
    k, row, at = np.argwhere(bad.transpose(2, 0, 1))[0]
    none = ca.SX(0)
    what, term = [
        *((f"the rate {i}→{j}", rate) for (i, j), rate in spec.rates.items()),
        *((f"the budget {name}", column(x.usage.values())) for name, x in spec.budgets.items()),
        *((f"the running cost in {i}", spec.running_costs.get(i, none)) for i in spec.states),
        *((f"the terminal cost in {i}", spec.terminal_costs.get(i, none)) for i in spec.states),
    ][k]
    t, field, own = (
        np.broadcast_to(x, (*bad.shape[:2], x.shape[-1]))[row, at]
        for x in (points.t, points.field, control)
    )
    field = field[: len(spec.mean_fields)]  # a planner has more
    where = dict(zip(["t", *spec.mean_fields, *spec.controls], [*t, *field, *own], strict=True))
    if what.startswith("the terminal"):
        where["t"] = horizon
    if len(where) > _MOST_NAMED:
        used = {"t", *(symbol.name() for symbol in ca.symvar(term))}
        where = {name: number for name, number in where.items() if name in used}
    problem = "negative" if np.isfinite(value := values[row, at, k]) else "not finite"
    raise InputError(
        f"{what} is {problem} ({value:g}) in class {class_index[row] + 1} at "
        + listing([f"{name} = {number:.4g}" for name, number in where.items()])
        + "; it must be valid for every distribution of players and every allowed control"
    )
