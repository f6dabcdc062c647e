"""Change a planner's schedule, and carry an extremal over to the new one."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....model.control_problem import ControlProblem
from ....model.controls import FREE
from ....numerics import Array
from ....systems.multiphase.schedule import Schedule
from .conditions import Conditions
from .extremal import Extremal, Regimes

_FLIP = -1  # in place of a regime: change the column between 0 and 1


class Change(NamedTuple):
    start: float
    end: float
    column: int  # among those of `Regimes`
    regime: int

    @classmethod
    def touch(cls, problem: ControlProblem, cap: int, time: float) -> Change:
        """Makes a cap bind at an instant; or no longer, if it does so already."""
        column = problem.bounds.shape[1] + len(problem.cap_limits) + cap
        return cls(time, problem.horizon, column, _FLIP)


def changed(problem: ControlProblem, old: Schedule, changes: list[Change]) -> Schedule:
    """Later changes overrule earlier ones."""
    times = np.union1d(old.start, [time for change in changes for time in change[:2]])
    times = times[times < problem.horizon]
    table = old.regime[old.phase_at(times)]
    for start, end, column, regime in changes:
        own = table[times.searchsorted(start) : times.searchsorted(end), 0, column]
        own[:] = 1 - own if regime == _FLIP else regime
    return Schedule.of(problem, times, table)


def with_caps_held(conditions: Conditions, schedule: Schedule) -> Schedule:
    """A cap binds only while a free control holds it there.

    Where that control meets its bound about when the cap ends, the two are made to coincide.
    """
    problem, table = conditions.problem, schedule.regime.copy()
    regimes = Regimes.of(problem, table)
    for j, able in enumerate(conditions.is_held_by):
        for first, last in runs(regimes.binds[:, j] > 0):
            is_free = (regimes.control[first:last] == FREE) & able
            if not len(held := np.flatnonzero(is_free.any(axis=1))):
                regimes.binds[first:last, j] = 0
                continue
            for phase in np.flatnonzero(~is_free.any(axis=1)):
                regimes.control[first + phase, is_free[held[np.abs(held - phase).argmin()]]] = FREE
    return Schedule.of(problem, schedule.start, table)


def runs(holds: Array, gap: int = 0) -> list[tuple[int, int]]:
    """The first index of each run, and the one after its last. Runs only `gap` apart are one."""
    first, last = np.flatnonzero(np.diff(holds.astype(int), prepend=0, append=0)).reshape(-1, 2).T
    is_apart = first[1:] - last[:-1] > gap
    ends = (
        first[np.append(True, is_apart)[: len(first)]],
        last[np.append(is_apart, True)[: len(last)]],
    )
    return list(zip(*(part.tolist() for part in ends), strict=True))


def rescheduled(extremal: Extremal, schedule: Schedule) -> Extremal:
    """On the old cells, less any point that would leave a sliver beside a junction."""
    mesh, problem, depth = extremal.mesh, extremal.problem, extremal.conditions.depth
    schedule = with_caps_held(extremal.conditions, schedule)
    room = np.minimum(mesh.width, np.roll(mesh.width, 1)) / 3
    is_clear = np.abs(mesh.start[:, None] - schedule.start).min(axis=1) > room
    is_clear[extremal.first] = False
    impulse = np.zeros((len(schedule.start) + 1, extremal.z.impulse.shape[1]))
    impulse[-1] = extremal.z.impulse[-1]
    old, new = (_has_impulse(Regimes.of(problem, x.regime)) for x in (extremal.schedule, schedule))
    for phase, j in np.argwhere(old & new.any(axis=0)):
        places = np.flatnonzero(new[:, j])
        nearest = places[np.abs(schedule.start[places] - extremal.z.time[phase]).argmin()]
        own = slice(j * depth, (j + 1) * depth)
        impulse[nearest, own] += extremal.z.impulse[phase, own]
    start = np.union1d(mesh.start[is_clear], schedule.start)
    return Extremal.sampled(replace(extremal, schedule=schedule), start, extremal.curves, impulse)


def _has_impulse(regimes: Regimes) -> Array:
    binds, touches = (np.diff(x, axis=0, prepend=x[:1]) for x in regimes[1:])
    return (binds > 0) | (touches != 0)
