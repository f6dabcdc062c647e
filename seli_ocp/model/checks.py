"""Catch bad rates and costs when a game is built, by trying them over their whole range."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..numerics import Array
from .spec import Spec
from .system import System
from .values import describe

_RANDOM_TRIALS = 24
_BLOCK = 1024


def check_values(spec: Spec, system: System) -> None:
    """Raise for the first parameter, bound, rate or cost that takes a value it must not."""
    edges = np.concatenate([[0.0], system.breakpoints, [system.horizon]])
    times = np.concatenate([edges, (edges[1:] + edges[:-1]) / 2])
    if system.equations.varies_in_time:
        times = np.concatenate([times, np.linspace(0.0, system.horizon, 101)])
    for name, lower, upper in zip(spec.controls, system.lower.T, system.upper.T, strict=True):
        if not (ordered := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            c = np.argmin(ordered)
            raise InputError(
                f"the bounds of {name} must be in order, got ({lower[c]:g}, {upper[c]:g})"
            )
    for name, limit in zip(spec.budgets, system.limit.T, strict=True):
        if not np.isfinite(limit).all():
            raise InputError(f"the limit of {name} must be finite, got {limit.min()}")
    t, field, position, inside = _trials(system, times)
    for first in range(0, len(system.share), _BLOCK):
        owner = np.arange(first, min(first + _BLOCK, len(system.share)))
        _check_parameters(spec, system, owner, times)
        _check_terms(spec, system, owner, t, field, position, inside)


def _check_parameters(spec: Spec, system: System, owner: Array, times: Array) -> None:
    (values,) = system.equations.parameter_values(times[:, None], system.table[owner, None])
    lower, upper = np.array([item.bounds for item in spec.parameters.values()]).T
    bad = ~(np.isfinite(values) & (values >= lower - 1e-14) & (values <= upper + 1e-14))
    if bad.any():
        c, k, index = np.argwhere(bad)[0]
        name, item = list(spec.parameters.items())[index]
        raise InputError(
            f"{name} must be {describe(item.bounds)}, got {values[c, k, index]:g} "
            f"in class {owner[c] + 1} at t = {times[k]:g}"
        )


def _trials(system: System, times: Array) -> tuple[Array, Array, Array, Array]:
    """Times, mean fields, and controls as fractions of their range; and which are interior.

    Corners put everyone in one state and the controls on their bounds. A term such as a·log(a) is
    rightly undefined there, so only interior trials must be finite.
    """
    rng = np.random.default_rng(0)
    n, controls = system.initial.shape[1], system.lower.shape[1]
    count = max(_RANDOM_TRIALS, len(times))
    mass = np.concatenate([np.eye(n).repeat(4, axis=0), rng.dirichlet(np.ones(n), count)])
    corners = rng.integers(2, size=(4 * n, controls)).astype(float)
    corners[0::4], corners[1::4] = 0.0, 1.0
    position = np.concatenate([corners, rng.uniform(0.01, 0.99, (count, controls))])
    t = np.resize(times, len(mass))
    parts = system.contributions(np.arange(len(system.share))[:, None], t).sum(axis=0)
    field = np.clip((parts @ mass[..., None])[..., 0], *system.field_range(t))
    return t, field, position, np.arange(len(mass)) >= 4 * n


def _check_terms(
    spec: Spec, system: System, owner: Array, t: Array, field: Array, position: Array, inside: Array
) -> None:
    lower, upper = system.lower[owner, None], system.upper[owner, None]
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - 10.0)
    upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0.0) + 10.0)
    control = lower * (1 - position) + upper * position
    points = system.points(owner[:, None], t, field)
    generator, running, usage = system.equations.generator(*points, control)
    terminal = system.equations.terminal(*points._replace(t=np.array([system.horizon])))[0]
    index = {state: i for i, state in enumerate(spec.states)}
    rates = {f"the rate {i}→{j}": generator[..., index[i], index[j]] for i, j in spec.rates}
    terms = {f"the budget {name}": usage[..., b, :].sum(-1) for b, name in enumerate(spec.budgets)}
    terms |= {f"the running cost in {i}": running[..., index[i]] for i in spec.running_costs}
    terms |= {f"the terminal cost in {i}": terminal[..., index[i]] for i in spec.terminal_costs}
    for what, values in (rates | terms).items():
        bad = inside & ~np.isfinite(values)
        if what in rates:
            bad |= values < -1e-12 * np.abs(values[np.isfinite(values)]).max(initial=1.0)
        if bad.any():
            c, k = np.argwhere(bad)[0]
            state = {"t": t[k], **dict(zip(spec.mean_fields, field[k], strict=True))}
            state |= zip(spec.controls, control[c, k], strict=True)
            problem = "negative" if np.isfinite(values[c, k]) else "not finite"
            raise InputError(
                f"{what} is {problem} ({values[c, k]:g}) in class {owner[c] + 1} at "
                + ", ".join(f"{name} = {value:.4g}" for name, value in state.items())
            )
