"""Show that no control is deeper in H than the one in use, or find one that is.

This is interval branch and bound (Hansen and Walster, Global Optimization Using Interval Analysis,
2004). A box of controls is dropped once H is bounded from below on it, by its interval extension or
by Taylor's theorem with an interval Hessian. Where H is monotone, a box shrinks to its lower face.

A basin can be the deepest only between two sampled times, so a box may also span some time. The
coefficients of H are then intervals. Such a box is also dropped if it can hold no minimum, or if it
lies in the same convex valley as the control in use. Where H is convex on another box, its least
value there is a smooth function of time, which is sampled.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from ..model.families import Family
from ..model.graph import nodes, switch
from ..numerics import EPSILON, Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval
from ..numerics.mesh import RESOLUTION, Mesh
from ..response.indirect.descent import Descent
from ..response.indirect.terms import Terms

# (cells,) and times (cells, samples) → the coefficients of H, and the controls in use there.
Path: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_CHUNK = 8192  # boxes at a time
_MOST_BOXES = 20_000  # for each row, on average, before the proof is given up
_FEWEST_ROWS = 50  # that budget counts at least this many rows
_FLAT = 1e-13  # a curvature this small beside the largest is rounding
_ROUNDING = 64 * EPSILON
_WIDE = 8.0  # a range whose ends differ by more than this factor is split geometrically
_FRACTIONS = np.linspace(0.0, 1.0, 9)  # of a span of time, at which it is sampled
_MIDDLE = len(_FRACTIONS) // 2
# Between two samples a parabola leaves its chord by half its second difference, times s·(1 − s).
# Four times that allows for the higher terms.
_BULGE = 2.0


class Finding(NamedTuple):
    """The deepest control that beats the one in use, in each row. A row is a point or a cell."""

    witness: Array  # (rows, k) NaN if there is none
    time: Array  # (rows,) when it does so, in a cell
    gain: Array  # (rows,) by how much it is deeper
    is_open: Array  # (rows,) whether neither a bound nor a witness was found


class _Boxes(NamedTuple):
    row: Array  # (boxes,)
    start: Array
    end: Array
    low: Array  # (boxes, k)
    high: Array

    def take(self, index: Array | slice) -> _Boxes:
        return _Boxes(*(part[index] for part in self))


class _Samples(NamedTuple):
    """What is sampled over each box's span of time."""

    t: Array  # (boxes, samples)
    coefficients: Array  # (boxes, samples, K)
    control: Array  # (boxes, samples, k) the one in use
    height: Array  # (boxes, samples) its H

    def take(self, index: Array) -> _Samples:
        return _Samples(*(part[index] for part in self))


class BranchAndBound:
    """The search for a deeper control, in a family of groups of k controls."""

    def __init__(self, family: Family, is_rough: bool) -> None:
        """If H `is_rough`, its derivatives count for nothing on a box with a kink or a jump."""
        height, control = family.terms, family.control
        hessian, gradient = ca.hessian(height, control)
        inputs, k = [family.coefficients, control], control.numel()
        self._at = Batch(inputs, [height, gradient, _rounding_of(height, inputs)])
        derivatives = ca.vertcat(gradient, ca.vec(hessian), ca.gradient(height, inputs[0]))
        derivatives += _across_kinks(height, control) if is_rough else 0
        self._over = Enclosure(inputs, ca.vertcat(height, derivatives), "H")
        self._parts, self._coefficients = np.cumsum([1, k, k * k]), family.coefficients
        none, size = ca.SX(k, 1), ca.fabs(ca.diag(hessian) * control)
        self._terms = Terms(control, none, none, height, gradient, hessian, size, none)

    def at_points(self, data: Array, best: Array, bounds: Interval, margin: Array) -> Finding:
        """Look for an H more than `margin` below that of `best`, given its coefficients `data`."""
        level, best_slope, _ = self._at(data, best)
        # `best` is stationary to rounding, which was checked, and a wide box would magnify that.
        best_slope = np.where((best > bounds[0]) & (best < bounds[1]), 0.0, best_slope)

        def branch(boxes: _Boxes, found: Finding) -> list[_Boxes]:
            row, t, _, low, high = boxes
            middle, anchor = split_point(low, high), (best[row], level[row, 0], best_slope[row])
            trials = np.array([middle, low, high])
            heights, slopes, rounding = self._at(data[row], trials)
            for trial, own in zip(trials, (heights + rounding)[..., 0], strict=True):
                _note(found, row, t, trial, own - anchor[1], margin[row])

            height, slope, hessian, _ = self._bounds((data[row], data[row]), (low, high))
            curvature = _least_curvature(*hessian, high - low)
            floor = _taylor_floor(middle, heights[0, :, 0], slopes[0], curvature, boxes)
            floor = np.fmax(floor, height[0][:, 0])
            is_inside = ((low <= anchor[0]) & (anchor[0] <= high)).all(axis=1)
            floor[is_inside] = np.fmax(floor, _taylor_floor(*anchor, curvature, boxes))[is_inside]
            is_open = ~(floor >= anchor[1] - margin[row]) & np.isfinite(heights).any(axis=(0, 2))

            rises, falls = slope[0] >= 0, slope[1] <= 0
            is_monotone = ((rises | falls) & (low < high)).any(axis=1)
            spreads = _spread(slope, low, middle, high)
            is_axis = np.arange(low.shape[1]) == spreads.argmax(axis=1)[:, None]
            to_split = is_open & ~is_monotone & spreads.any(axis=1)
            return [
                _faces(boxes, rises, falls & ~rises).take(is_open & is_monotone),
                boxes._replace(high=np.where(is_axis, middle, high)).take(to_split),
                boxes._replace(low=np.where(is_axis, middle, low)).take(to_split),
            ]

        return _explore(np.zeros((len(best), 2)), bounds, branch)

    def over_time(self, path: Path, cells: Mesh, bounds: Interval, margin: Array) -> Finding:
        """In each cell, look for a control whose H is more than `margin` below that on `path`."""

        def branch(boxes: _Boxes, found: Finding) -> list[_Boxes]:
            own = bounds[0][boxes.row], bounds[1][boxes.row]
            return self._branch(boxes, self._sampled(path, boxes), own, margin[boxes.row], found)

        return _explore(cells.times(np.array([0.0, 1.0])), bounds, branch)

    @cached_property
    def _descent(self) -> Descent:
        return Descent(self._coefficients, self._terms)

    def _sampled(self, path: Path, boxes: _Boxes) -> _Samples:
        """Sample `path` over the boxes' spans of time, and only once where they share one."""
        spans, index = distinct_rows(np.column_stack(boxes[:3]))
        t = spans[:, 1:2] + (spans[:, 2:] - spans[:, 1:2]) * _FRACTIONS
        coefficients, control = path(spans[:, 0].astype(int), t)
        height = self._at(coefficients, control)[0][..., 0]
        return _Samples(t, coefficients, control, height).take(index)

    def _bounds(self, data: Interval, controls: Interval) -> list[Interval]:
        """Bound H, its gradient, its Hessian (boxes, k, k), and its slopes in the coefficients."""
        ends = [np.split(end, self._parts, axis=1) for end in self._over(data, controls)]
        for end in ends:
            end[2] = end[2].reshape(-1, *controls[0].shape[1:] * 2)
        return list(zip(*ends, strict=True))

    def _branch(
        self, boxes: _Boxes, samples: _Samples, bounds: Interval, margin: Array, found: Finding
    ) -> list[_Boxes]:
        """Note any witnesses, and return the parts of the boxes that are still open."""
        low, high, middle = boxes.low, boxes.high, split_point(boxes.low, boxes.high)
        data, used = _range(samples.coefficients), samples.control[:, _MIDDLE]
        height, slope, hessian, by_data = self._bounds(data, (low, high))
        own_height, *_, own_by_data = self._bounds(data, (used, used))
        curvature = _least_curvature(*hessian, high - low)

        # The excess over the control in use: at the middle time, less how far it can drift.
        at_middle, slope_at_middle, rounding = self._at(samples.coefficients[:, _MIDDLE], middle)
        excess = (at_middle + rounding)[:, 0] - samples.height[:, _MIDDLE]
        _note(found, boxes.row, samples.t[:, _MIDDLE], middle, excess, margin)
        pull = np.maximum(by_data[1] - own_by_data[0], own_by_data[1] - by_data[0])
        drift = np.where(data[1] > data[0], pull * (data[1] - data[0]), 0.0).sum(axis=1)
        floor = _taylor_floor(middle, excess, slope_at_middle, curvature, boxes) - drift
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
        faces = _faces(boxes, to_lower, to_upper)
        has_face = (to_lower | to_upper).any(axis=1)

        is_convex = ((curvature >= 0) | ~is_wide).all(axis=1) & ~has_face
        if len(rows := np.flatnonzero(is_open & is_convex)):
            is_open[rows] = self._may_win(boxes.take(rows), samples.take(rows), margin[rows], found)

        spreads = _spread(slope, low, middle, high)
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
        return [faces.take(is_open & has_face), first.take(to_split), second.take(to_split)]

    def _may_win(self, boxes: _Boxes, samples: _Samples, margin: Array, found: Finding) -> Array:
        """Tell for boxes on which H is convex whether a shorter span could still show a witness."""
        least, most = _range(samples.control)
        valley = np.minimum(boxes.low, least), np.maximum(boxes.high, most)
        width = valley[1] - valley[0]
        curvature = _least_curvature(*self._bounds(_range(samples.coefficients), valley)[2], width)
        is_rival = ~((curvature >= 0) | (width == 0)).all(axis=1)
        if not is_rival.any():
            return is_rival
        boxes, samples, margin = boxes.take(is_rival), samples.take(is_rival), margin[is_rival]
        row, low, high, allowed = (
            x.repeat(len(_FRACTIONS), axis=0) for x in (boxes.row, boxes.low, boxes.high, margin)
        )
        data = samples.coefficients.reshape(len(row), -1)
        control, _ = self._descent(data, split_point(low, high), low, high, high - low)
        height, _, rounding = self._at(data, control)
        lead = (height + rounding).reshape(samples.height.shape) - samples.height
        _note(found, row, samples.t.ravel(), control, lead.ravel(), allowed)
        is_rival[is_rival] = _range(lead)[0] < -margin
        return is_rival


def _explore(
    spans: Array, bounds: Interval, branch: Callable[[_Boxes, Finding], list[_Boxes]]
) -> Finding:
    """Branch depth first from one box for each row, until all are closed or too many are spent.

    `spans` (rows, 2) are the boxes' times. A row that has a witness needs no more boxes.
    """
    count, (start, end) = len(spans), spans.T
    witness, time = np.full(bounds[0].shape, np.nan), np.full(count, np.nan)
    found = Finding(witness, time, np.zeros(count), np.zeros(count, dtype=bool))
    stack = [_Boxes(np.arange(count), start, end, *bounds)]
    budget = _MOST_BOXES * max(count, _FEWEST_ROWS)
    with np.errstate(all="ignore"):
        while stack and budget > 0:
            boxes = stack.pop()
            if len(boxes.row) > _CHUNK:
                stack.append(boxes.take(slice(_CHUNK, None)))
            boxes = boxes.take(slice(_CHUNK))
            boxes = boxes.take(found.gain[boxes.row] == 0)
            budget -= len(boxes.row) + _CHUNK // 64
            if len(boxes.row):
                stack.append(_Boxes(*map(np.concatenate, zip(*branch(boxes, found), strict=True))))
    for boxes in stack:
        found.is_open[boxes.row] = found.gain[boxes.row] == 0
    return found


def _note(found: Finding, row: Array, t: Array, trial: Array, excess: Array, margin: Array) -> None:
    """Keep each row's deepest `trial`, if its `excess` over the H in use is below −`margin`."""
    order = np.argsort(gain := -excess)
    order = order[(gain > np.maximum(margin, found.gain[row]))[order] & np.isfinite(gain[order])]
    found.time[row[order]], found.witness[row[order]] = t[order], trial[order]
    found.gain[row[order]] = gain[order]


def _faces(boxes: _Boxes, to_lower: Array, to_upper: Array) -> _Boxes:
    """Shrink boxes to their lower or their upper face along the axes (boxes, k) that are marked."""
    low, high = boxes.low, boxes.high
    return boxes._replace(low=np.where(to_upper, high, low), high=np.where(to_lower, low, high))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the distinct rows in order, and the place of each given row among them.

    `np.unique` does the same along an axis, but compares whole rows, which is far slower.
    """
    order = np.lexsort(rows.T[::-1])
    rows, is_new, place = rows[order], np.ones(len(rows), dtype=bool), np.empty_like(order)
    is_new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    place[order] = is_new.cumsum() - 1
    return rows[is_new], place


def _range(values: Array) -> Interval:
    """Bound smooth functions from equally spaced samples along axis 1; exactly, if monotone."""
    bend = np.abs(np.diff(values, 2, axis=1))
    bend = np.concatenate([bend[:, :1], bend, bend[:, -1:]], axis=1)
    bulge = _BULGE * np.maximum(bend[:, 1:], bend[:, :-1])
    before, after = values[:, :-1], values[:, 1:]
    beyond = np.where(bulge > 0, np.maximum(bulge - np.abs(after - before), 0) ** 2 / bulge / 4, 0)
    return (
        (np.minimum(before, after) - beyond).min(axis=1),
        (np.maximum(before, after) + beyond).max(axis=1),
    )


def _across_kinks(height: ca.SX, control: ca.SX) -> ca.SX:
    """Write a zero whose interval has no bound on a box in which H may jump or bend.

    A switch s is a whole number, so s − ⌊s⌋ is zero. Its interval is wider unless s is constant.
    """
    found = (switch(node) for node in nodes([height]))
    own = [s - ca.floor(s) for s in found if s is not None and ca.depends_on(s, control)]
    return 1e300 * sum(own, ca.SX(0))


def _rounding_of(height: ca.SX, inputs: list[ca.SX]) -> ca.SX:
    """Write how much H changes with its inputs' last digits. Its terms may cancel to nothing."""
    symbols = ca.vertcat(*inputs)
    change = ca.dot(ca.fabs(ca.gradient(height, symbols)), ca.fabs(symbols))
    return ca.if_else(change < np.inf, _ROUNDING * change, 0)


def split_point(low: Array, high: Array) -> Array:
    """Split a range at zero, or else in the middle; geometrically, if its ends differ widely."""
    near, far = np.minimum(np.abs(low), np.abs(high)), np.maximum(np.abs(low), np.abs(high))
    geometric = np.sign(low + high) * np.sqrt(np.maximum(near, 1e-6 * far)) * np.sqrt(far)
    middle = np.where(far > _WIDE * near, geometric, low / 2 + high / 2)
    return np.where((low < 0) & (high > 0), 0.0, middle)


def _spread(slope: Interval, low: Array, middle: Array, high: Array) -> Array:
    """Rank the axes to split, (boxes, k). One that is too narrow to split gets zero.

    The rank is how much H may vary along each. If that has no bound, it is the relative width.
    """
    steepest = np.fmin(np.maximum(-slope[0], slope[1]), 1e150)
    width = (high - low) / (np.maximum(np.abs(low), np.abs(high)) + 1e-300)
    variation = np.where(steepest < 1e150, steepest * (high - low), 1e200 * width)
    return np.maximum(variation, 1e-300) * ((low < middle) & (middle < high))


def _least_curvature(least: Array, most: Array, width: Array) -> Array:
    """Find d (boxes, k) such that δᵀHδ ≥ Σ dδ² for every Hessian H between `least` and `most`."""
    if width.shape[1] == 1:
        return least[:, 0]
    is_used = (width[:, :, None] > 0) & (width[:, None, :] > 0)
    least, most = np.where(is_used, least, 0.0), np.where(is_used, most, 0.0)
    # The worst diagonal is the least one, however large the greatest is.
    diagonal = np.eye(width.shape[1], dtype=bool)
    most = np.where(diagonal, least, most)
    is_finite = np.isfinite(least + most).all(axis=(1, 2))
    centre, radius = (
        np.where(is_finite[:, None, None], x / 2, 0.0) for x in (most + least, most - least)
    )
    own = np.diagonal(centre, axis1=1, axis2=2)
    unit = np.where(
        (own > 0).all(axis=1, where=width > 0, keepdims=True), np.abs(own) ** -0.5, width
    )
    unit = np.where(width > 0, unit, 0.0)
    scale = unit[:, :, None] * unit[:, None, :]
    matrix = np.nan_to_num(centre * scale) + diagonal * (width == 0)[:, None]
    spectrum = np.linalg.eigvalsh(np.clip(matrix, -1e150, 1e150))
    lowest = spectrum[:, 0] - (radius * scale).sum(axis=2).max(axis=1)
    lowest = np.where(np.abs(lowest) < _FLAT * np.abs(spectrum[:, -1]), 0.0, lowest)
    return np.where(is_finite[:, None], lowest[:, None] / unit**2, -np.inf)


def _taylor_floor(
    centre: Array, height: Array, slope: Array, curvature: Array, boxes: _Boxes
) -> Array:
    """Bound H on each box by the least value of a parabola that lies below it."""
    ends = boxes.low - centre, boxes.high - centre
    vertex = np.clip(np.where(curvature > 0, -slope / curvature, 0.0), *ends)
    rise = [np.where(x == 0, 0.0, x * (slope + curvature * x / 2)) for x in (*ends, vertex)]
    return height + np.min(rise, axis=0).sum(axis=1)
