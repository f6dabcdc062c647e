"""Newton's method on a schedule, mending the schedule and refining the mesh as it goes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....numerics import Array
from ....numerics.failures import Breakdown
from ....systems.multiphase.schedule import Schedule
from .extremal import Extremal, Unknowns
from .newton import newton_step
from .repair import repaired
from .schedules import rescheduled

_MOST_ROUNDS, _MOST_REPAIRS, _MOST_CELLS = 25, 8, 1000
_MOST_STEPS, _PATIENCE = 40, 8  # Newton's in one round; and in a row without progress
_CLEARLY = 10.0  # a violation this many times the error is the schedule's fault
_NEAR = 1e-4  # after a step this short, the mesh and the signs can be judged
_TRUSTED = 1e-2  # after a step this short, the multipliers can be
_NOISE = 1e-7  # a step or an error below this that has stopped falling is rounding
_MOST_MOVE = 0.3  # of any probability in one step
_SHRINKING = 0.8  # the most of its length that a phase loses in one step
_NO_LENGTH = 1e-7  # of the horizon
_MOST_PARTS = 3  # into which a cell is cut at once
_HALVINGS = 30  # of a step that ends where a term is undefined


def finished(
    extremal: Extremal, tolerance: float, note: Callable[[float, int], None], is_wary: bool = False
) -> Extremal:
    """Raises `Breakdown` if that fails. `note` is told each step's length and number of cells.

    If it `is_wary`, the multipliers with which it starts have no say in placing the junctions.
    """
    least, broken = np.inf, []  # the schedules that have been mended
    for _ in range(_MOST_ROUNDS):
        extremal, size = converged(extremal, _NEAR, note, is_wary)
        is_wary = False
        error = extremal.errors.max()
        allowed, regimes = (
            max(_CLEARLY * max(error, size**2), tolerance),
            extremal.schedule.regime.tolist(),
        )
        if mended := repaired(extremal, allowed, is_second_try=regimes in broken):
            broken.append(regimes)
            if len(broken) > _MOST_REPAIRS or broken.count(regimes) > 2:
                raise Breakdown("no schedule of bounds and caps was found that holds")
            extremal, least = mended, np.inf
        elif error <= tolerance or least / 2 < error < _NOISE:
            return converged(extremal, tolerance, note)[0]
        elif len(extremal.start) > _MOST_CELLS:
            break
        else:
            extremal, least = extremal.on(_divided(extremal, extremal.errors / tolerance)), error
    raise Breakdown("the controls are not resolved by finer cells")


def converged(
    extremal: Extremal, enough: float, note: Callable[[float, int], None], is_wary: bool = False
) -> tuple[Extremal, float]:
    """Until a whole step is shorter than `enough`, or is all rounding. With that step's length."""
    least, size, idle, shrunk = np.inf, np.inf, 0, -1
    for _ in range(_MOST_STEPS):
        is_near = size < _TRUSTED or not is_wary
        if not (widths := np.diff(extremal.z.time)).min() > 0:
            break
        step = newton_step(extremal, is_near)
        size = float(np.abs(step.flat() / extremal.units.flat()).max())
        note(size, len(extremal.start))
        is_rounding = least / 4 < size < _NOISE
        least, idle = (size, 0) if size < least / 2 else (least, idle + 1)
        if idle > _PATIENCE or not np.isfinite(size):
            break
        loss = -np.diff(step.time) / widths
        if loss.max() > 1 and loss.argmax() == shrunk:
            extremal, shrunk, least = _past_a_crossing(extremal, step, shrunk), -1, np.inf
            continue
        shrunk = int(loss.argmax()) if loss.max() > 1 else -1
        length = 1 / max(1.0, loss.max() / _SHRINKING, _largest_move(extremal, step) / _MOST_MOVE)
        extremal, length = _while_defined(extremal, step, length)
        if length == 1 and is_near and (size < enough or is_rounding):
            # A phase of no length keeps every equation, and so is a false root.
            widths = np.diff(extremal.z.time) / extremal.problem.horizon
            is_false = (widths < _NO_LENGTH) & ~extremal.schedule.is_fixed & (step.time[1:] != 0)
            if not is_false.any():
                return extremal, size
            start = np.where(
                np.roll(is_false, 1), np.roll(extremal.schedule.start, 1), extremal.schedule.start
            )
            schedule = Schedule.of(extremal.problem, start, extremal.schedule.regime)
            extremal, least = rescheduled(extremal, schedule), np.inf
    raise Breakdown("Newton's method did not converge on the schedule of bounds and caps")


def _largest_move(extremal: Extremal, step: Unknowns) -> float:
    mass = extremal.problem.masses(step.stages[..., : len(extremal.problem.initial)])
    return float(np.abs(mass).max())


def _while_defined(extremal: Extremal, step: Unknowns, length: float) -> tuple[Extremal, float]:
    for _ in range(_HALVINGS):
        moved = extremal.moved(step, length)
        outputs = extremal.conditions(moved.across(moved.scheme.nodes))
        if np.isfinite(outputs.rise).all() and not np.isnan(outputs.slope).any():
            return moved, length
        length /= 2
    raise Breakdown("a rate or a cost is not finite")


def _past_a_crossing(extremal: Extremal, step: Unknowns, phase: int) -> Extremal:
    """`phase` keeps shrinking, so its ends are made to pass each other a little."""
    old, time = extremal.schedule, extremal.z.time
    start, pair = old.start.copy(), slice(phase, phase + 2)
    closing = np.diff(time[pair]) / -np.diff(step.time[pair])
    room = np.diff(time)[max(phase - 1, 0) : phase + 2]
    low, high = time[phase] - room[0] / 2 * bool(phase), time[phase + 1] + room[-1] / 2
    ends = np.clip(time[pair] + 1.5 * closing * step.time[pair], low, min(high, time[-1]))
    start[pair] = np.where(old.is_fixed[pair], start[pair], ends[: len(start[pair])])
    return rescheduled(extremal, old.after_crossing(extremal.problem, phase, start))


def _divided(extremal: Extremal, excess: Array) -> Array:
    mesh = extremal.mesh
    parts = np.clip(np.ceil(excess ** (1 / extremal.scheme.degree)), 1, _MOST_PARTS).astype(int)
    fractions = np.concatenate([np.arange(count) / count for count in parts])
    return mesh.start.repeat(parts) + mesh.width.repeat(parts) * fractions
