"""Identify the sequence of arcs from an interior-point solution, which blurs every junction.

The solution is a game's on its barrier path, or a planner's from IPOPT. Either tells which bounds
are active at each of its samples.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...numerics import Array
from ...numerics.mesh import snapped
from .problem import BoundaryValueProblem
from .schedule import Schedule, uses_every_choice

_FEW_PHASES = 16  # among more, two changes are more likely close by chance than by symmetry


def likely_schedules(
    problem: BoundaryValueProblem,
    edges: Array,
    scaled_edges: Array,
    arc_types: Array,
    anchors: Array,
) -> Iterator[Schedule]:
    """Yield a schedule with each control's own changes, and then one with close changes merged.

    The samples' `arc_types` (samples, C, A) hold between the times `edges` (samples + 1,). The
    `scaled_edges` are those times in units of the width of a junction's blur. An arc shorter than
    that may be only the way from one arc to the next, and a change that close to one of the sorted
    `anchors`, such as a breakpoint, is taken to happen there. Repair restores a short arc that is
    real.
    """
    classes, count = arc_types.shape[1:]
    arcs = {
        (c, k): _lasting_arcs(scaled_edges, arc_types[:, c, k])
        for c, k in np.ndindex(classes, count)
    }
    together = [[k] for k in range(count) if k not in problem.options] + list(problem.choices)
    apart = [[(c, k) for k in controls] for c in range(classes) for controls in together]
    anchors, last_count = np.interp(anchors, edges, scaled_edges), 0
    for groups in (apart, [list(arcs)]):
        moved: dict[tuple[int, ...], Array] = {}
        for group in groups:
            moved |= zip(group, _merged([arcs[key][0] for key in group], anchors), strict=True)
        start = np.unique(np.concatenate([[0.0], *moved.values()]))
        table = np.zeros((len(start), classes, count + problem.caps.count), dtype=int)
        for (c, k), (_, own) in arcs.items():
            table[:, c, k] = own[moved[c, k].searchsorted(start, "right") - 1]
        schedule = Schedule.of(problem, np.interp(start, scaled_edges, edges), table)
        if uses_every_choice(problem, table) and len(schedule.start) != last_count:
            yield schedule
            if (last_count := len(schedule.start)) > _FEW_PHASES:
                return


def _lasting_arcs(scaled_edges: Array, arc_types: Array) -> tuple[Array, Array]:
    """Return the starts and types of one control's arcs. A short one goes to its neighbours."""
    start = scaled_edges[:-1]
    while True:
        is_new = np.append(True, arc_types[1:] != arc_types[:-1])
        start, arc_types = start[is_new], arc_types[is_new]
        length = np.diff(start, append=scaled_edges[-1])
        if len(start) == 1 or length[k := length.argmin()] >= 1:
            return start, arc_types
        if k + 1 < len(start):
            start[k + 1] = start[k] + length[k] / 2 if k else 0.0
        start, arc_types = np.delete(start, k), np.delete(arc_types, k)


def _merged(starts: list[Array], anchors: Array) -> list[Array]:
    """Move changes that follow one another within a blur to their mean, or to an anchor there."""
    times = np.unique(np.concatenate([[0.0], *starts]))
    cluster = np.append(0, np.diff(times) > 1).cumsum()
    cluster[1:] += 1  # the time 0 stays apart
    mean = np.bincount(cluster, times)[cluster] / np.bincount(cluster)[cluster]
    if len(anchors):
        mean[1:] = snapped(mean[1:], anchors, 1.0)
    return [mean[times.searchsorted(own)] for own in starts]
