"""Solve an equilibrium on a given schedule, and see whether that schedule was the right one."""

from __future__ import annotations

import numpy as np

from ...numerics.failures import Breakdown
from ...response.problem import Discretisation
from .cells import cell_error, divided, rescheduled, state_error
from .iterate import Unknowns
from .newton import Newton
from .repair import Violations, repaired, with_impulse
from .scheduled import Arcs

_MOST_ROUNDS, _MOST_REPAIRS = 30, 6
_CLEARLY = 10.0  # a violation this many times the error is the schedule's fault
_IMPULSE = 1.0  # and so is a control that lies a whole span beyond its bound
_PROGRESS = 0.7  # a refinement that leaves more of the error is futile
_GROWING = 3.5  # two that multiply it by this show an impulse
_NOISE, _FUTILE = 1e-6, 2  # an error below this is rounding, after so many futile refinements

_MOST_STEPS, _PATIENCE = 30, 6  # Newton's in one round; and in a row without progress
_NEAR = 1e-3  # after a step this short, the mesh and the signs can be judged
_DIVERGED = 1e3  # a step this many times the controls' spans
_MOST_MOVE = 0.3  # of any probability in one step
_SHRINKING = 0.8  # the most of its length that a phase loses in one step
_VANISHING = 0.98  # a phase that would lose more is taken to vanish


def finished(arcs: Arcs, setup: Discretisation, tolerance: float) -> Arcs | None:
    """Newton's method, mending the schedule and refining the mesh as it goes; None if it fails."""
    best, least, futile, repairs = (arcs, np.inf), np.inf, 0, 0
    for _ in range(_MOST_ROUNDS):
        if (near := _newton(arcs, _NEAR, tolerance)) is None:
            return None
        arcs, size = near
        error, found = cell_error(arcs, tolerance), Violations.of(arcs, tolerance)
        # An error in the values or masses spreads over all times, and one in a control does not.
        everywhere = max(state_error(arcs.iterate, arcs.scales).max(), size**2, tolerance)
        allowed = np.minimum(_CLEARLY * np.maximum(error, everywhere), _IMPULSE)
        schedule = repaired(arcs, found, allowed)
        if schedule is None and futile and error.max() > _GROWING * max(least, _NOISE):
            schedule = with_impulse(arcs, int(error.argmax()))
        if schedule is not None and np.array_equal(schedule.regime, arcs.schedule.regime):
            schedule = None  # Newton's method would move the junction back; finer cells will not
        if schedule is not None:
            if (repairs := repairs + 1) > _MOST_REPAIRS:
                return None
            arcs, least, futile = rescheduled(arcs, schedule), np.inf, 0
            continue
        if np.abs(found.tie).max(initial=0.0) > allowed.max():
            return None
        is_poor = (error > tolerance) & setup.lattice.can_split(arcs.iterate.mesh)
        if not is_poor.any():
            break
        if error.max() < _PROGRESS * least:
            best, least, futile = near, error.max(), 0
        elif (futile := futile + 1) == (_FUTILE if least < _NOISE else _PATIENCE):
            if least > _NOISE:
                return None  # a control would need an impulse
            arcs, size = best
            break
        start = divided(arcs.iterate, (error / tolerance) * is_poor)
        setup.check_size(len(start) - len(arcs.iterate.system.breakpoints))
        arcs = arcs.on(start, arcs.schedule)
    near = (arcs, size) if size**2 < tolerance / 100 else _newton(arcs, tolerance, tolerance)
    return None if near is None else near[0]


def _newton(arcs: Arcs, enough: float, tolerance: float) -> tuple[Arcs, float] | None:
    """Until a whole step is shorter than `enough`, or is all rounding. With that step's length."""
    least, idle, shrunk = np.inf, 0, -1
    unit = max(arcs.scales.time, arcs.scales.span.max(), 1.0)
    for _ in range(_MOST_STEPS):
        try:
            step = Newton(arcs).step()
        except Breakdown:
            return None
        size, (length, phase) = _size(arcs, step, tolerance), _room(arcs, step)
        is_rounding = least / 4 < size < _NOISE
        least, idle = (size, 0) if size < least / 2 else (least, idle + 1)
        if idle > _PATIENCE or not size < _DIVERGED * unit:
            return None
        if phase >= 0 and (phase == shrunk or size < _NEAR):
            arcs, shrunk, least = _past_a_crossing(arcs, step, phase), -1, np.inf
            continue
        arcs, shrunk = arcs.moved(step, length), phase
        if length == 1 and (size < enough or is_rounding):
            return arcs, size
    return None


def _size(arcs: Arcs, step: Unknowns, tolerance: float) -> float:
    scales = arcs.scales
    control = step.control / np.minimum(scales.span, 1.0) * arcs.importance(tolerance)[:, None]
    parts = step.start / min(scales.time, 1.0), step.mass, step.value / scales.value, control
    return max(float(np.abs(part).max(initial=0.0)) for part in parts)


def _room(arcs: Arcs, step: Unknowns) -> tuple[float, int]:
    """How much of the step to take; and the phase that the whole step would turn over, or −1."""
    width = np.diff(arcs.schedule.start, append=arcs.iterate.system.horizon)
    loss = -np.diff(step.start[arcs.first], append=0.0) / width
    length = 1 / max(1.0, loss.max() / _SHRINKING, np.abs(step.mass).max() / _MOST_MOVE)
    return length, int(loss.argmax()) if loss.max() > _VANISHING else -1


def _past_a_crossing(arcs: Arcs, step: Unknowns, phase: int) -> Arcs:
    """Go on until `phase` has vanished, and a little further."""
    old, shift, system = arcs.schedule, step.start[arcs.first], arcs.iterate.system
    edges, shift = np.append(old.start, system.horizon), np.append(shift, 0.0)
    pair = slice(phase, phase + 2)
    closing = np.diff(edges[pair]) / -np.diff(shift[pair])
    start = old.start.copy()
    # Changes that end up together, as by symmetry, become one junction.
    beyond = closing[0] if closing[0] > _VANISHING else min(1.0, 1.5 * closing[0])
    start[pair] = (edges[pair] + beyond * shift[pair])[: len(start[pair])]
    low, high = edges[max(phase - 1, 0)], edges[min(phase + 2, len(start))]
    margin = 1e-3 * np.diff(edges[pair])[0]
    start[pair] = np.where(
        old.is_fixed[pair], start[pair], start[pair].clip(low + margin, high - margin)
    )
    schedule = old.after_crossing(system, phase, start)
    return rescheduled(arcs, schedule)
