"""Read a schedule off a slightly smoothed equilibrium."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...model.controls import FREE
from ...numerics import Array
from .interior import Interior
from .schedule import Schedule

# A regime that lasts fewer than this many times the barrier's resolution may be only the way from
# one regime to the next. Changes that close may also be one.
_SHORTEST = 3.0
_FEW_PHASES = 16  # among more, two changes are more likely close by chance than by symmetry


def schedules(point: Interior) -> Iterator[Schedule]:
    """With each control's changes at their own times; and then with close ones taken as one."""
    system, t = point.iterate.system, point.iterate.times.ravel()
    shortest = _SHORTEST * point.resolution
    regime = point.regime.reshape(len(t), *point.regime.shape[2:])
    edges = np.append(0.0, (t[1:] + t[:-1]) / 2)
    runs = {
        (c, k): _lasting(edges, regime[:, c, k], system.horizon, shortest)
        for c, k in np.ndindex(regime.shape[1:])
    }
    alone = [[k] for k in range(regime.shape[2]) if k not in system.equations.formulas.options]
    apart = [[(c, k) for k in x] for c in range(regime.shape[1]) for x in (*alone, *system.choices)]
    seen = 0
    for groups in (apart, [list(runs)]):
        moved: dict[tuple[int, ...], Array] = {}
        for group in groups:
            times = _gathered([runs[key][0] for key in group], system.breakpoints, shortest)
            moved |= dict(zip(group, times, strict=True))
        start = np.unique(np.concatenate(list(moved.values())))
        table = np.empty((len(start), *regime.shape[1:]), dtype=int)
        for (c, k), (_, own) in runs.items():
            table[:, c, k] = own[moved[c, k].searchsorted(start, "right") - 1]
        schedule = Schedule.of(system, start, table)
        is_valid = all((table[..., x] == FREE).any(axis=-1).all() for x in system.choices)
        if is_valid and len(schedule.start) != seen:
            yield schedule
            if (seen := len(schedule.start)) > _FEW_PHASES:
                return


def _lasting(edges: Array, regime: Array, horizon: float, shortest: float) -> tuple[Array, Array]:
    """The starts and the regimes of one control's runs. Neighbours share out any that is short."""
    start = edges
    while True:
        is_new = np.append(True, regime[1:] != regime[:-1])
        start, regime = start[is_new], regime[is_new]
        length = np.diff(start, append=horizon)
        if len(start) == 1 or length[k := length.argmin()] >= shortest:
            return start, regime
        if k + 1 < len(start):
            start[k + 1] = start[k] + length[k] / 2 if k else 0.0
        start, regime = np.delete(start, k), np.delete(regime, k)


def _gathered(starts: list[Array], fixed: Array, gap: float) -> list[Array]:
    """Move times that follow one another within `gap` to their mean, or to a `fixed` one there."""
    times = np.unique(np.concatenate(starts))
    cluster = np.append(0, np.diff(times) > gap).cumsum()
    cluster[1:] += 1
    mean = np.bincount(cluster, times)[cluster] / np.bincount(cluster)[cluster]
    if len(fixed):
        nearest = fixed[((fixed[1:] + fixed[:-1]) / 2).searchsorted(mean)]
        mean = np.where((np.abs(nearest - mean) <= gap) & (mean > 0), nearest, mean)
    return [mean[times.searchsorted(own)] for own in starts]
