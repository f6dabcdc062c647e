"""Catch bad rates and costs when a game is built, by trying them over their whole range."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..numerics import Array
from .choices import check_linear, normalised
from .kinks import check_smooth
from .spec import Spec
from .system import System
from .trials import Trials, control_range, trial_times, trials
from .values import describe

_BLOCK = 2**21  # numbers in memory at once


def check_values(spec: Spec, system: System) -> None:
    """Raise for the first parameter, bound, rate or cost that takes a value it must not."""
    check_linear(spec)
    times = trial_times(system)
    for class_index in _blocks(system, len(times)):
        _check_parameters(spec, system, class_index, times)
    _check_constants(spec, system)
    with np.errstate(invalid="ignore"):
        tried = trials(system, times)
    for name, values in zip(spec.mean_fields, tried.field.T, strict=True):
        if not np.isfinite(values).all():
            raise InputError(f"the mean field {name} is not finite with these parameters")
    for class_index in _blocks(system, len(tried.t)):
        _check_terms(spec, system, class_index, tried)
    check_smooth(spec, system, tried)
    _ = system.levels  # a pulse that cannot be resolved is refused now, and not in a solve


def _blocks(system: System, points: int) -> list[Array]:
    classes, width = len(system.share), system.table.shape[1] + system.initial.shape[1] ** 2
    size = max(_BLOCK // (points * width), 1)
    return [np.arange(first, min(first + size, classes)) for first in range(0, classes, size)]


def _check_parameters(spec: Spec, system: System, class_index: Array, times: Array) -> None:
    (values,) = system.equations.parameter_values(times[:, None], system.table[class_index, None])
    lower, upper = np.array([item.bounds for item in spec.parameters.values()]).T
    bad = ~(np.isfinite(values) & (values >= lower - 1e-14) & (values <= upper + 1e-14))
    if bad.any():
        c, k, index = np.argwhere(bad)[0]
        name, item = list(spec.parameters.items())[index]
        raise InputError(
            f"{name} must be {describe(item.bounds)}, got {values[c, k, index]:g} "
            f"in class {class_index[c] + 1} at t = {times[k]:g}"
        )


def _check_constants(spec: Spec, system: System) -> None:
    for name, lower, upper in zip(spec.controls, system.lower.T, system.upper.T, strict=True):
        if not (ordered := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            c = np.argmin(ordered)
            raise InputError(
                f"the bounds of {name} must be in order, got ({lower[c]:g}, {upper[c]:g})"
            )
    for choice, temperature in zip(spec.choices, system.temperature.T, strict=True):
        if not (is_valid := (temperature >= 0) & (temperature < np.inf)).all():
            raise InputError(
                f"the temperature of the choice {list(choice.options)} must be finite and not "
                f"negative, got {temperature[~is_valid][0]:g}"
            )
    for name, limit in zip(spec.budgets, system.limit.T, strict=True):
        if not (finite := np.isfinite(limit)).all():
            raise InputError(f"the limit of {name} must be finite, got {limit[~finite][0]}")


def _check_terms(spec: Spec, system: System, class_index: Array, tried: Trials) -> None:
    """A term such as a·log(a) is rightly undefined at extremes, so may be NaN there."""
    lower, upper = control_range(system, class_index[:, None])
    control = normalised(system.choices, lower * (1 - tried.position) + upper * tried.position)
    points = system.points(class_index[:, None], tried.t, tried.field)
    generator, running, usage = system.equations.generator(*points, control)
    index = {state: i for i, state in enumerate(spec.states)}
    terms = {f"the rate {i}→{j}": generator[..., index[i], index[j]] for i, j in spec.rates}
    terms |= {f"the budget {name}": usage[..., b, :].sum(-1) for b, name in enumerate(spec.budgets)}
    terms |= {f"the running cost in {i}": running[..., index[i]] for i in spec.running_costs}
    if spec.terminal_costs:
        final = system.equations.terminal(*points._replace(t=np.array([system.horizon])))[0]
        if not system.equations.quantity_is_constant:
            final[:, tried.t < system.horizon] = 0.0
        terms |= {f"the terminal cost in {i}": final[..., index[i]] for i in spec.terminal_costs}
    # An unbounded control is tried far out, where a sound term may overflow.
    may_overflow = not np.isfinite(system.upper - system.lower).all()
    for k, (what, values) in enumerate(terms.items()):
        bad = tried.is_interior & ~np.isfinite(values)
        if may_overflow and bad.any():
            bad &= (values != np.inf) | bad[:, tried.is_interior].all(axis=1, keepdims=True)
        if k < len(spec.rates) and (values < 0).any():
            scale = np.abs(values).max(
                axis=1, where=np.isfinite(values), initial=1.0, keepdims=True
            )
            bad |= values < -1e-12 * scale
        if bad.any():
            c, at = np.argwhere(bad)[0]
            where = {"t": tried.t[at], **dict(zip(spec.mean_fields, tried.field[at], strict=True))}
            where |= zip(spec.controls, control[c, at], strict=True)
            raise InputError(_complaint(what, values[c, at], class_index[c], where))


def _complaint(what: str, value: float, class_index: int, where: dict[str, float]) -> str:
    problem = "negative" if np.isfinite(value) else "not finite"
    return (
        f"{what} is {problem} ({value:g}) in class {class_index + 1} at "
        + ", ".join(f"{name} = {number:.4g}" for name, number in where.items())
        + "; it must be valid for every distribution of players and every allowed control"
    )
