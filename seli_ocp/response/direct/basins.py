"""Follow a control that jumps between two local minima, where the Lagrangian is not convex.

No multiplier changes sign at such a jump. The NLP's cost is least, over the time of the jump, where
the controls on its two sides give the same Lagrangian. Each side's control is stationary, so
holding it fixed past the jump locates that time to second order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.mesh import KINK, Mesh
from ...numerics.piecewise import Piecewise
from .lagrangian import NEVER, lagrangian_of

_ALONG = np.array([0.0, 0.125, 0.5, 0.875, 1.0])  # where to look between two controls
_SAME = 1e-9  # controls that differ by this part of themselves lie in one basin


def has_hill(flow: MeanFieldFlow, points: Points, u: Array, one: Array, other: Array) -> Array:
    """Tell in each state whether the Lagrangian is nonconvex between two controls; (..., n).

    It must both rise above its chord and have a falling slope somewhere. Rounding inside a term can
    fake the first between controls that are close, but not the second as well.
    """
    along, gap = _ALONG.reshape(-1, *[1] * one.ndim), other - one
    gap = gap * (np.abs(gap) > _SAME * np.maximum(np.abs(one), np.abs(other)))
    lagrangian, between = lagrangian_of(flow.system.equations), one + along * gap
    height, rounding = lagrangian.heights(points, u, between)
    with np.errstate(invalid="ignore"):
        chord = height[0] + along * (height[-1] - height[0])
        is_above = (height - chord > 4 * rounding.max(axis=0)).any(axis=0)
        if not is_above.any():
            return is_above
        rise = np.nan_to_num(lagrangian.slopes(points, u, between, between, between).slope * gap)
        by_state = np.zeros((*rise.shape[:-1], is_above.shape[-1]))
        np.add.at(by_state.T, lagrangian.control_state, rise.T)
        return is_above & (np.diff(by_state, axis=0) < 0).any(axis=0)


class Preference(NamedTuple):
    control: Array  # (..., A) the best of the arc's own control and its rivals
    # (..., n) How much higher the best rival's Lagrangian is. In `switch` the sign alternates from
    # arc to arc, which makes it continuous across the jumps.
    margin: Array
    switch: Array
    rounding: Array


class Arcs:
    """This splits an NLP's control into arcs at its jumps between local minima.

    The rivals of an arc are the controls just before its start and just after its end.
    """

    def __init__(
        self, flow: MeanFieldFlow, value: Piecewise, control: Piecewise, nodes: Array
    ) -> None:
        self._flow, self._lagrangian = flow, lagrangian_of(flow.system.equations)
        mesh, system = control.mesh, flow.system
        at_nodes = system.clip(control.across(nodes), mesh.class_index[:, None])
        points = flow.points(mesh.class_index[:, None], mesh.times(nodes[1:]))
        hills = has_hill(flow, points, value.across(nodes[1:]), at_nodes[:, :-1], at_nodes[:, 1:])
        # (cells,) Whether a jump lies inside the cell.
        self.is_broken = np.asarray(hills.any(axis=(1, 2)))
        if self.is_broken.any():
            control = _node_by_node(control, self.is_broken, nodes, at_nodes)
        self._control, mesh = control, control.mesh

        ends = system.clip(control.ends(), mesh.class_index[:, None])
        left, right, t = np.roll(ends[:, 1], 1, axis=0), ends[:, 0], mesh.start
        points = flow.points(mesh.class_index, t)
        jumps = has_hill(flow, points, value(t, mesh.class_index), left, right) & (t > 0)[:, None]
        self.has_jumps = bool(jumps.any())
        if self.has_jumps:
            self._sign = 1 - 2 * (jumps.cumsum(axis=0) % 2)
            self._rivals = self._neighbours(mesh, jumps, left, right)

    def _neighbours(
        self, mesh: Mesh, jumps: Array, left: Array, right: Array
    ) -> list[tuple[Array, Array]]:
        """Describe the arc before each cell's own arc, and then the arc after it.

        Each pair says whether that arc exists, (cells, n), and gives its control at the jump.
        """
        cells, state = np.arange(len(mesh))[:, None], self._lagrangian.control_state
        previous = np.maximum.accumulate(np.where(jumps, cells, 0), axis=0)
        upcoming = np.where(np.roll(jumps, -1, axis=0), cells + 1, len(mesh))
        following = np.minimum.accumulate(upcoming[::-1], axis=0)[::-1] % len(mesh)
        return [
            (
                (cell > 0) & (mesh.class_index[cell] == mesh.class_index[:, None]),
                np.take_along_axis(side, cell[:, state], axis=0),
            )
            for cell, side in ((previous, left), (following, right))
        ]

    def prefer(self, class_index: Array, t: Array, points: Points, u: Array) -> Preference:
        best = self._flow.system.clip(self._control(t, class_index), class_index)
        if not self.has_jumps:
            return Preference(best, *np.empty((3, *best.shape[:-1], 0)))
        cell, _ = self._control.mesh.locate(class_index, t)
        own, rounding = self._lagrangian.heights(points, u, best)
        margin = np.full(own.shape, -NEVER)
        for exists, rival in self._rivals:
            height, more = self._lagrangian.heights(points, u, rival[cell])
            loss = np.where(exists[cell] & np.isfinite(height - own), height - own, -NEVER)
            wins = loss < np.minimum(margin, 0.0)
            best = np.where(wins[..., self._lagrangian.control_state], rival[cell], best)
            margin, rounding = np.minimum(margin, loss), np.fmax(rounding, more * exists[cell])
        return Preference(best, margin, margin * self._sign[cell], rounding)


def _node_by_node(control: Piecewise, is_broken: Array, nodes: Array, at_nodes: Array) -> Piecewise:
    """In each cell with a jump inside, hold the control at the value of the nearest node."""
    broken = control.mesh.take(is_broken)
    edges = broken.times(np.concatenate([[0.0], (nodes[1:] + nodes[:-1]) / 2, [1.0]]))
    edges[:, 0], edges[:, -1] = broken.start, broken.end
    start, end = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    pieces = Mesh(broken.class_index.repeat(len(nodes)), start, end, np.full(len(start), KINK))
    constants = np.zeros((len(start), *control.coefficients.shape[1:]))
    constants[:, 0] = at_nodes[is_broken].reshape(len(start), -1)
    rest = control.take(~is_broken)
    mesh = Mesh.join([rest.mesh, pieces])
    whole = Piecewise(mesh, np.concatenate([rest.coefficients, constants]))
    return whole.take(np.lexsort((mesh.start, mesh.class_index)))
