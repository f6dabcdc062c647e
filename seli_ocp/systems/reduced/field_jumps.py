"""Treat the times at which mean fields of controls jump as unknowns of the fixed point.

The flow's fields jump at some time s, and the control that responds to them at τ. Between the two
they differ by the whole jump, however close the iterate is. So that sliver is left out of the
residual in the values, and τ − s is a residual of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.controls import LOWER, PINNED, UPPER
from ...model.equations import Equations
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...model.system import System
from ...numerics import EPSILON, Array
from ...numerics.mesh import JUNCTION, Cuts, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import fitting, gauss_points
from ...numerics.sparse import row_sizes, times
from ...response.response import Response

_STEP = 1e-3  # a control that changes by more across a junction jumps there
_TOGETHER = 1e-10  # jumps within this fraction of the horizon are one, as in equal classes
_TIE = 1e-9  # two controls whose Hamiltonians agree to this part of their terms are equally good
_ROOM = 0.45  # a jump moves at most this fraction of the way to a neighbour, to keep the order


@dataclass(frozen=True, eq=False)
class FieldJumps:
    """The J jumps of a response's mean fields, and the L cells whose controls cause them."""

    time: Array  # (J,) τ, sorted
    given: Array  # (J,) s; or τ, where the flow has no such jump yet
    slivers: Array  # (2, J) from the first to the last of s and the causes' own times
    cells: Array  # (L,)
    states: Array  # (L,) the state whose control does the most to the fields
    weights: Array  # (J, L) a jump moves with this mean of its causes

    @classmethod
    def none(cls) -> FieldJumps:
        nothing, no_index = np.empty(0), np.empty(0, dtype=int)
        return cls(nothing, nothing, np.empty((2, 0)), no_index, no_index, np.empty((0, 0)))

    @classmethod
    def of(cls, flow: MeanFieldFlow, response: Response, tolerance: float) -> FieldJumps:
        """Find the response's jumps, and match them with the flow's.

        A jump of the flow that no control leads stays where it is, until it has died away.
        """
        cells, states, steps = _causes(flow, response)
        instants, old = response.mesh.start[cells], flow.jumps
        is_new = np.diff(instants, prepend=-np.inf) > _TOGETHER * response.mesh.horizon
        members = is_new.cumsum() - 1 == np.arange(is_new.sum())[:, None]
        first, last = instants[is_new], instants[np.roll(is_new, -1)]
        rises = _rises(flow)
        match = _matched(first, members @ steps, old, rises)
        given = np.append(old, np.nan)[match]
        is_left = (np.abs(rises).max(axis=1) > tolerance) & ~np.isin(old, given)
        low, high = np.fmin(first, given), np.fmax(last, given)
        near = _TOGETHER * response.mesh.horizon
        left = old[is_left & ~((old > low[:, None] - near) & (old < high[:, None] + near)).any(0)]
        order = np.argsort(np.append(first, left))
        weights = members * np.abs(steps).max(axis=1)
        weights = np.pad(weights / weights.sum(axis=1, keepdims=True), [(0, len(left)), (0, 0)])
        time, given, low, high = (
            np.append(x, left)[order] for x in (first, np.where(match < 0, first, given), low, high)
        )
        return cls(time, given, np.array([low, high]), cells, states, weights[order])

    def others(self, junctions: Array) -> Array:
        """Return those of the `junctions` that are not part of a jump."""
        low, high = self.slivers[..., None]
        return junctions[~((junctions >= low) & (junctions <= high)).any(axis=0)]

    def outside(self, t: Array) -> Array:
        """Move each time between s and τ just outside that span, on its own side of the jump."""
        return _outside(t, self.time, *self.slivers)

    def moved(
        self, field: Piecewise, delay: Array, fixed: Array, is_continuous: Array
    ) -> tuple[Piecewise, Array]:
        """Make `field` jump at s + `delay` instead of τ, and return it with those times.

        They keep their order, also among the times `fixed`. The fields that are marked in
        `is_continuous` only bend there, and still do afterwards.
        """
        mesh = field.mesh
        edges = np.union1d(self.time, np.append(fixed, mesh.horizon))
        place, gaps = edges.searchsorted(self.time), _ROOM * np.diff(edges)
        time = np.clip(self.given + delay, self.time - gaps[place - 1], self.time + gaps[place])
        parts = [mesh.cuts.take(mesh.origin != JUNCTION), Cuts.of(np.zeros(1, int), time, JUNCTION)]
        mesh, slope = Mesh.cut(Cuts.join(parts), mesh.horizon), field.derivative()
        nodes = gauss_points(field.size)
        t = mesh.times(nodes)
        known = _outside(t, time, np.minimum(time, self.time), np.maximum(time, self.time))
        values = field(known) + slope(known) * (t - known)[..., None] * is_continuous
        ends = Piecewise(mesh, fitting(nodes) @ values).ends()
        after = np.flatnonzero(mesh.origin == JUNCTION)
        rise = (ends[after, 0] - ends[after - 1, 1]) * is_continuous
        rise /= (mesh.width[after - 1] + mesh.width[after])[:, None]
        values[after - 1] += rise[:, None] * (t - mesh.start[:, None])[after - 1, :, None]
        values[after] += rise[:, None] * (t - mesh.end[:, None])[after, :, None]
        return Piecewise(mesh, fitting(nodes) @ values), time


def jumping_controls(system: System, response: Response, cells: Array) -> Array:
    """Say which controls jump at the starts of these cells, (len(cells), A)."""
    sides = response.control_ends(system)
    old, new = response.active_set[cells - 1, -1], response.active_set[cells, 0]
    swaps = (np.minimum(old, new) == LOWER) & (np.maximum(old, new) == UPPER)
    if response.beyond.size:
        swaps &= ~response.is_gradual[cells]
    return (swaps | (np.abs(sides[cells, 0] - sides[cells - 1, 1]) > _STEP)) & (new != PINNED)


def are_tied(
    response: Response, cells: Array, equations: Equations, points: Points, both: Array
) -> Array:
    """Tell if two controls (2, cells, A) give the same H at these cells' starts, (cells, n)."""
    mesh, value = response.mesh, response.value_end[cells - 1]
    generator, cost, _ = equations.generator(*points, both)
    moves, dearer = generator[1] - generator[0], cost[1] - cost[0]
    # The terms of one cost may cancel, so the class's values say how large they are.
    largest = np.maximum.reduceat(np.abs(response.value).max(axis=(1, 2)), mesh.first)
    size = largest.repeat(mesh.counts)[cells, None] / mesh.horizon + times(
        abs(moves), np.abs(value)
    )
    return np.abs(dearer + times(moves, value)) <= _TIE * size


def _causes(flow: MeanFieldFlow, response: Response) -> tuple[Array, Array, Array]:
    """Return the cells and states that cause jumps, and the steps (L, X), in order of time."""
    system, equations, mesh = flow.system, flow.system.equations, response.mesh
    cells = np.flatnonzero(mesh.origin == JUNCTION)
    cells = cells[np.argsort(mesh.start[cells], kind="stable")]
    class_index, sides = mesh.class_index[cells], response.control_ends(system)
    before = system.clip(sides[cells - 1, 1], class_index)
    after = system.clip(sides[cells, 0], class_index)
    both = np.array([before, np.where(jumping_controls(system, response, cells), after, before)])
    points = flow.points(class_index, mesh.take(cells - 1).times(np.ones(1))[:, 0])
    value, rows = response.value_end[cells - 1], equations.control_fields
    (added,) = equations.control_quantity(*points, value, system.inside(both, class_index))
    weight = (system.weight / system.field_span)[class_index][:, rows]
    change = (added[1] - added[0]) * weight[..., None] * response.mass_start[cells, None]
    states = row_sizes(change.mT).argmax(axis=1)
    steps, every = change.sum(axis=-1), np.arange(len(cells))
    # A control that jumps only because the fields do is not indifferent there.
    is_tied = are_tied(response, cells, equations, points, both)[every, states]
    follows = np.isin(mesh.start[cells], flow.jumps) & ~is_tied
    leads = steps.any(axis=1) & ~follows
    return cells[leads], states[leads], steps[leads]


def _rises(flow: MeanFieldFlow) -> Array:
    """Return the control fields' rises at the flow's jumps, over their spans; (jumps, X)."""
    cells, ends = np.flatnonzero(flow.field.mesh.origin == JUNCTION), flow.field.ends()
    rises = (ends[cells, 0] - ends[cells - 1, 1]) / flow.system.field_span
    return rises[:, flow.system.equations.control_fields]


def _matched(new: Array, steps: Array, old: Array, rises: Array) -> Array:
    """Return for each new jump the index of the nearest old jump in the same direction.

    The index is −1 unless each is the other's nearest, and no other jump lies between them.
    """
    if not (len(old) and len(new)):
        return np.full(len(new), -1)
    distance = np.where(steps @ rises.T > 0, np.abs(new[:, None] - old), np.inf)
    match, every = distance.argmin(axis=1), np.arange(len(new))
    is_mutual = np.isfinite(distance[every, match]) & (distance.argmin(axis=0)[match] == every)
    low, high = np.minimum(new, old[match]), np.maximum(new, old[match])
    others = np.sort(np.append(new, old[match[is_mutual]]))
    is_clear = others.searchsorted(high, "right") - others.searchsorted(low) <= 2
    return np.where(is_mutual & is_clear, match, -1)


def _outside(t: Array, jump: Array, low: Array, high: Array) -> Array:
    if not len(jump):
        return t
    k = np.maximum(low.searchsorted(t, "right") - 1, 0)
    beside = np.where(t < jump[k], low[k] * (1 - 2 * EPSILON), high[k] * (1 + 2 * EPSILON))
    return np.where((t >= low[k]) & (t <= high[k]), beside, t)
