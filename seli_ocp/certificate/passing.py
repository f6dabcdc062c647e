"""Show that no basin of H is the deepest only between two sampled times, or find one that is.

This is the branch and bound of bounding.py over the controls and time together. Over a span of time
the coefficients of H are intervals. A box is dropped if H stays above that of the control in use,
if it can hold no minimum, or if it lies in the same convex valley as that control. Where H is
convex on another box, its least value there is a smooth function of time, which is sampled.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval
from ..numerics.mesh import RESOLUTION, Mesh
from ..response.indirect.descent import Descent
from ..response.indirect.terms import Terms
from .bounding import explore, least_curvature, rounding_of, split_point, spread, taylor_floor

# (cells,) and times (cells, samples) → the coefficients of H, and the controls in use there.
Path: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_FRACTIONS = np.linspace(0.0, 1.0, 9)  # of a span of time, at which it is sampled
_MIDDLE = len(_FRACTIONS) // 2
# Between two samples a parabola leaves its chord by half its second difference, times s·(1 − s).
# Four times that allows for the higher terms.
_BULGE = 2.0
_MOST_BOXES = 20_000  # for each cell, on average, before the proof is given up
_FEWEST_CELLS = 50  # that budget counts at least this many cells


class Passage(NamedTuple):
    """For each cell, the deepest control that was found to beat the one in use."""

    time: Array  # (cells,) NaN if there is none
    witness: Array  # (cells, k)
    gain: Array  # (cells,)
    is_open: Array  # (cells,) whether neither a bound nor a witness was found


class _Boxes(NamedTuple):
    cell: Array  # (boxes,)
    start: Array
    end: Array
    low: Array  # (boxes, k)
    high: Array

    def take(self, index: Array | slice) -> _Boxes:
        return _Boxes(*(part[index] for part in self))


class _Samples(NamedTuple):
    """Over each box's span of time."""

    t: Array  # (boxes, samples)
    coefficients: Array  # (boxes, samples, K)
    control: Array  # (boxes, samples, k) the one in use
    height: Array  # (boxes, samples) its H

    def take(self, index: Array) -> _Samples:
        return _Samples(*(part[index] for part in self))


class PassingBasins:
    def __init__(self, height: ca.SX, control: ca.SX, coefficients: ca.SX, doubt: ca.SX) -> None:
        by_data = ca.gradient(height, coefficients)
        hessian, gradient = ca.hessian(height, control)
        inputs, k = [coefficients, control], control.numel()
        self._at = Batch(inputs, [height, gradient, rounding_of(height, inputs)])
        derivatives = ca.vertcat(gradient, ca.vec(hessian), by_data)
        self._over = Enclosure(inputs, ca.vertcat(height, derivatives + doubt), "H")
        self._parts = np.cumsum([1, k, k * k])
        none = ca.SX(k, 1)
        size = ca.fabs(ca.diag(hessian) * control)
        self._descent = Descent(
            coefficients, Terms(control, none, none, height, gradient, hessian, size, none)
        )

    def __call__(self, path: Path, cells: Mesh, bounds: Interval, margin: Array) -> Passage:
        """In each cell, look for a control whose H is more than `margin` below that on `path`."""
        count = len(cells)
        found = Passage(
            np.full(count, np.nan),
            np.full(bounds[0].shape, np.nan),
            np.zeros(count),
            np.zeros(count, dtype=bool),
        )
        start, end = cells.times(np.array([0.0, 1.0])).T

        def branch(boxes: _Boxes) -> _Boxes:
            own = bounds[0][boxes.cell], bounds[1][boxes.cell]
            return self._branch(boxes, self._sampled(path, boxes), own, margin[boxes.cell], found)

        whole = _Boxes(np.arange(count), start, end, *bounds)
        budget = _MOST_BOXES * max(count, _FEWEST_CELLS)
        return found._replace(is_open=explore(whole, branch, found.gain, budget))

    def _sampled(self, path: Path, boxes: _Boxes) -> _Samples:
        """Many boxes share a span, which is sampled once."""
        spans = np.column_stack(boxes[:3])
        spans, index = np.unique(spans, axis=0, return_inverse=True)
        t = spans[:, 1:2] + (spans[:, 2:] - spans[:, 1:2]) * _FRACTIONS
        coefficients, control = path(spans[:, 0].astype(int), t)
        height = self._at(coefficients, control)[0][..., 0]
        return _Samples(t, coefficients, control, height).take(index)

    def _bounds(self, data: Interval, controls: Interval) -> list[Interval]:
        """Of H, its gradient, its Hessian (boxes, k, k), and its gradient by the coefficients."""
        ends = [np.split(end, self._parts, axis=1) for end in self._over(data, controls)]
        for end in ends:
            end[2] = end[2].reshape(-1, *controls[0].shape[1:] * 2)
        return list(zip(*ends, strict=True))

    def _branch(
        self, boxes: _Boxes, samples: _Samples, bounds: Interval, margin: Array, found: Passage
    ) -> _Boxes:
        """Note any witnesses, and return the parts of the boxes that are still open."""
        low, high, middle = boxes.low, boxes.high, split_point(boxes.low, boxes.high)
        data, used = _range(samples.coefficients), samples.control[:, _MIDDLE]
        height, slope, hessian, by_data = self._bounds(data, (low, high))
        own_height, *_, own_by_data = self._bounds(data, (used, used))
        curvature = least_curvature(*hessian, high - low)

        # The excess over the control in use: at the middle time, less how far it can drift.
        at_middle, slope_at_middle, rounding = self._at(samples.coefficients[:, _MIDDLE], middle)
        excess = (at_middle + rounding)[:, 0] - samples.height[:, _MIDDLE]
        _note(found, boxes.cell, samples.t[:, _MIDDLE], middle, -excess, margin)
        pull = np.maximum(by_data[1] - own_by_data[0], own_by_data[1] - by_data[0])
        drift = np.where(data[1] > data[0], pull * (data[1] - data[0]), 0.0).sum(axis=1)
        floor = taylor_floor(middle, excess, slope_at_middle, curvature, (low, high)) - drift
        floor = np.fmax(floor, (height[0] - own_height[1])[:, 0])
        overflows = ~np.isfinite(self._at(data[0], np.array([middle, low, high]))[0]).any((0, 2))
        is_open = ~(floor >= -margin) & ~overflows

        # A minimum has no slope and no negative curvature, unless it is on a bound.
        is_wide, at_lower, at_upper = low < high, low <= bounds[0], high >= bounds[1]
        rises, falls = (slope[0] > 0) & is_wide, (slope[1] < 0) & is_wide
        diagonal = np.diagonal(hessian[1], axis1=1, axis2=2)
        bends = (diagonal < 0) & is_wide
        is_open &= ~((slope[0] > 0) & ~at_lower | (slope[1] < 0) & ~at_upper).any(axis=1)
        is_open &= ~(bends & ~at_lower & ~at_upper).any(axis=1)
        to_lower, to_upper = rises | (bends & ~at_upper), falls | (bends & ~at_lower)
        faces = boxes._replace(
            low=np.where(to_upper, high, low), high=np.where(to_lower, low, high)
        )
        has_face = (to_lower | to_upper).any(axis=1)

        is_convex = ((curvature >= 0) | ~is_wide).all(axis=1) & ~has_face
        if len(rows := np.flatnonzero(is_open & is_convex)):
            is_open[rows] = self._may_win(boxes.take(rows), samples.take(rows), margin[rows], found)

        spreads = spread(slope, low, middle, high)
        can_wait = boxes.end - boxes.start > RESOLUTION * boxes.end
        by_time = can_wait & (is_convex | (np.fmin(drift, 1e150) > spreads.max(axis=1)))
        # Where H is concave or linear along a control's whole range, only its two ends matter.
        has_ends = (diagonal <= 0) & is_wide & at_lower & at_upper & ~np.expand_dims(is_convex, 1)
        by_time &= ~has_ends.any(axis=1)
        axis = np.where(has_ends, np.inf, spreads).argmax(axis=1)
        is_axis = np.arange(low.shape[1]) == np.where(by_time, -1, axis)[:, None]
        to_split = is_open & ~has_face & (by_time | (~is_convex & spreads.any(axis=1)))
        halfway = samples.t[:, _MIDDLE]
        first = boxes._replace(
            end=np.where(by_time, halfway, boxes.end),
            high=np.where(is_axis, np.where(has_ends, low, middle), high),
        )
        second = boxes._replace(
            start=np.where(by_time, halfway, boxes.start),
            low=np.where(is_axis, np.where(has_ends, high, middle), low),
        )
        parts = [faces.take(is_open & has_face), first.take(to_split), second.take(to_split)]
        return _Boxes(*map(np.concatenate, zip(*parts, strict=True)))

    def _may_win(self, boxes: _Boxes, samples: _Samples, margin: Array, found: Passage) -> Array:
        """For boxes on which H is convex: whether a shorter span could still show a witness."""
        least, most = _range(samples.control)
        valley = np.minimum(boxes.low, least), np.maximum(boxes.high, most)
        width = valley[1] - valley[0]
        curvature = least_curvature(*self._bounds(_range(samples.coefficients), valley)[2], width)
        is_rival = ~((curvature >= 0) | (width == 0)).all(axis=1)
        if not is_rival.any():
            return is_rival
        boxes, samples, margin = boxes.take(is_rival), samples.take(is_rival), margin[is_rival]
        cell, low, high, allowed = (
            x.repeat(len(_FRACTIONS), axis=0) for x in (boxes.cell, boxes.low, boxes.high, margin)
        )
        data = samples.coefficients.reshape(len(cell), -1)
        control, _ = self._descent(data, split_point(low, high), low, high, high - low)
        height, _, rounding = self._at(data, control)
        lead = (height + rounding).reshape(samples.height.shape) - samples.height
        _note(found, cell, samples.t.ravel(), control, -lead.ravel(), allowed)
        is_rival[is_rival] = _range(lead)[0] < -margin
        return is_rival


def _note(found: Passage, cell: Array, t: Array, trial: Array, gain: Array, margin: Array) -> None:
    order = np.argsort(gain)
    order = order[(gain > np.maximum(margin, found.gain[cell]))[order] & np.isfinite(gain[order])]
    found.time[cell[order]], found.witness[cell[order]] = t[order], trial[order]
    found.gain[cell[order]] = gain[order]


def _range(values: Array) -> Interval:
    """Of smooth functions, from equally spaced samples along axis 1. Exact if they are monotone."""
    bend = np.abs(np.diff(values, 2, axis=1))
    bend = np.concatenate([bend[:, :1], bend, bend[:, -1:]], axis=1)
    bulge = _BULGE * np.maximum(bend[:, 1:], bend[:, :-1])
    before, after = values[:, :-1], values[:, 1:]
    beyond = np.where(bulge > 0, np.maximum(bulge - np.abs(after - before), 0) ** 2 / bulge / 4, 0)
    return (
        (np.minimum(before, after) - beyond).min(axis=1),
        (np.maximum(before, after) + beyond).max(axis=1),
    )
