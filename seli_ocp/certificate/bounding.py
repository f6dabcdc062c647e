"""Show that no control in a box lies deeper than a given one, or find one that does.

This is interval branch and bound (Hansen and Walster, Global Optimization Using Interval Analysis,
2004). A box is dropped once H is bounded from below on it, by its interval extension or by Taylor's
theorem with an interval Hessian. Where H is monotone, a box shrinks to its lower face.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..model.graph import nodes, switch
from ..numerics import EPSILON, Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure, Interval

_CHUNK = 8192  # boxes at a time
_MOST_BOXES = 20_000  # for each point, on average, before the proof is given up
_FEWEST_POINTS = 50  # that budget counts at least this many points
_FLAT = 1e-13  # a curvature this small beside the largest is rounding
_ROUNDING = 64 * EPSILON
_WIDE = 8.0  # a range whose ends differ by more than this factor is split geometrically


class Finding(NamedTuple):
    witness: Array  # (points, k) a deeper control, or NaN
    gain: Array  # (points,) by how much it is deeper
    is_open: Array  # (points,) whether neither a bound nor a witness was found


class _Boxes(NamedTuple):
    point: Array  # (boxes,)
    low: Array  # (boxes, k)
    high: Array

    def take(self, index: Array | slice) -> _Boxes:
        return _Boxes(*(part[index] for part in self))


class BranchAndBound:
    def __init__(self, height: ca.SX, control: ca.SX, coefficients: ca.SX, doubt: ca.SX) -> None:
        """`doubt` is added to the derivatives' intervals; see `across_kinks`."""
        hessian, gradient = ca.hessian(height, control)
        inputs = [coefficients, control]
        self._at = Batch(inputs, [height, gradient, rounding_of(height, inputs)])
        derivatives = ca.vertcat(gradient, ca.vec(hessian))
        self._over = Enclosure(inputs, ca.vertcat(height, derivatives + doubt), "H")

    def __call__(
        self, coefficients: Array, best: Array, bounds: Interval, margin: Array
    ) -> Finding:
        """At each point, look for a control whose H is more than `margin` below that of `best`."""
        count = len(best)
        level, slope, _ = self._at(coefficients, best)
        # `best` is stationary to rounding, which was checked, and a wide box would magnify that.
        slope = np.where((best > bounds[0]) & (best < bounds[1]), 0.0, slope)
        found = Finding(np.full(best.shape, np.nan), np.zeros(count), np.zeros(count, dtype=bool))

        def branch(boxes: _Boxes) -> _Boxes:
            point = boxes.point
            anchor = best[point], level[point, 0], slope[point]
            return self._branch(boxes, coefficients[point], anchor, margin[point], found)

        budget = _MOST_BOXES * max(count, _FEWEST_POINTS)
        is_open = explore(_Boxes(np.arange(count), *bounds), branch, found.gain, budget)
        return found._replace(is_open=is_open)

    def _branch(
        self,
        boxes: _Boxes,
        coefficients: Array,
        anchor: tuple[Array, Array, Array],
        margin: Array,
        found: Finding,
    ) -> _Boxes:
        """Note any witnesses, and return the parts of the boxes that are still open."""
        (point, low, high), k = boxes, boxes.low.shape[1]
        middle = split_point(low, high)
        heights, slopes, rounding = self._at(coefficients, np.array([middle, low, high]))
        gain = anchor[1] - (heights + rounding)[..., 0]
        gain = np.where(np.isfinite(heights[..., 0]), gain, 0.0)
        for trial, own in zip((middle, low, high), gain, strict=True):
            order = np.argsort(own)
            order = order[own[order] > np.maximum(margin, found.gain[point])[order]]
            found.witness[point[order]], found.gain[point[order]] = trial[order], own[order]

        least, most = self._over((coefficients, coefficients), (low, high))
        softest, stiffest = (end[:, k + 1 :].reshape(-1, k, k) for end in (least, most))
        curvature = least_curvature(softest, stiffest, high - low)
        around_middle = taylor_floor(middle, heights[0, :, 0], slopes[0], curvature, (low, high))
        around_best = taylor_floor(*anchor, curvature, (low, high))
        is_inside = ((low <= anchor[0]) & (anchor[0] <= high)).all(axis=1)
        floor = np.fmax(least[:, 0], around_middle)
        floor = np.where(is_inside, np.fmax(floor, around_best), floor)
        overflows = ~np.isfinite(heights[..., 0]).any(axis=0)
        is_open = ~(floor >= anchor[1] - margin) & ~overflows & (low < high).any(axis=1)

        rises, falls = least[:, 1 : k + 1] >= 0, most[:, 1 : k + 1] <= 0
        is_monotone = ((rises | falls) & (low < high)).any(axis=1)
        faces = _Boxes(point, np.where(falls & ~rises, high, low), np.where(rises, low, high))
        spreads = spread((least[:, 1 : k + 1], most[:, 1 : k + 1]), low, middle, high)
        is_axis = np.arange(k) == spreads.argmax(axis=1)[:, None]
        to_split = is_open & ~is_monotone & spreads.any(axis=1)
        parts = [
            faces.take(is_open & is_monotone),
            _Boxes(point, low, np.where(is_axis, middle, high)).take(to_split),
            _Boxes(point, np.where(is_axis, middle, low), high).take(to_split),
        ]
        return _Boxes(*map(np.concatenate, zip(*parts, strict=True)))


def explore(boxes: Any, branch: Callable[[Any], Any], gain: Array, budget: int) -> Array:
    """Depth first, until every box is closed or `budget` boxes are spent.

    `boxes` is a named tuple of arrays, of which the first says whose each box is. Those with a
    `gain` have a witness and need no more. Returns which of them are still open.
    """
    stack, is_open = [boxes], np.zeros(len(gain), dtype=bool)
    with np.errstate(all="ignore"):
        while stack and budget > 0:
            boxes = stack.pop()
            if len(boxes[0]) > _CHUNK:
                stack.append(boxes.take(slice(_CHUNK, None)))
            boxes = boxes.take(slice(_CHUNK))
            boxes = boxes.take(gain[boxes[0]] == 0)
            budget -= len(boxes[0]) + _CHUNK // 64
            if len(boxes[0]) and len((parts := branch(boxes))[0]):
                stack.append(parts)
    for boxes in stack:
        is_open[boxes[0]] = gain[boxes[0]] == 0
    return is_open


def across_kinks(height: ca.SX, control: ca.SX) -> ca.SX:
    """Zero, but with no bound on a box in which H may jump or bend. Derivatives say nothing there.

    A switch s is a whole number, so s − ⌊s⌋ is zero. Its interval is wider unless s is constant.
    """
    found = (switch(node) for node in nodes([height]))
    own = [s - ca.floor(s) for s in found if s is not None and ca.depends_on(s, control)]
    return 1e300 * sum(own, ca.SX(0))


def rounding_of(height: ca.SX, inputs: list[ca.SX]) -> ca.SX:
    """How much H changes with the last digits of its inputs. Its terms may cancel to nothing."""
    symbols = ca.vertcat(*inputs)
    change = ca.dot(ca.fabs(ca.gradient(height, symbols)), ca.fabs(symbols))
    return ca.if_else(change < np.inf, _ROUNDING * change, 0)


def split_point(low: Array, high: Array) -> Array:
    """Zero if it is inside; else the middle, or the geometric mean of ends that differ widely."""
    near, far = np.minimum(np.abs(low), np.abs(high)), np.maximum(np.abs(low), np.abs(high))
    geometric = np.sign(low + high) * np.sqrt(np.maximum(near, 1e-6 * far)) * np.sqrt(far)
    middle = np.where(far > _WIDE * near, geometric, low / 2 + high / 2)
    return np.where((low < 0) & (high > 0), 0.0, middle)


def spread(slope: Interval, low: Array, middle: Array, high: Array) -> Array:
    """What ranks the axes to split, (boxes, k); zero for one that is too narrow.

    It is how much H may vary along each. Where that is unbounded, it is the relative width.
    """
    steepest = np.fmin(np.maximum(-slope[0], slope[1]), 1e150)
    width = (high - low) / (np.maximum(np.abs(low), np.abs(high)) + 1e-300)
    variation = np.where(steepest < 1e150, steepest * (high - low), 1e200 * width)
    return np.maximum(variation, 1e-300) * ((low < middle) & (middle < high))


def least_curvature(least: Array, most: Array, width: Array) -> Array:
    """d (boxes, k) such that δᵀHδ ≥ Σ dδ² for every Hessian H between `least` and `most`."""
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


def taylor_floor(
    centre: Array, height: Array, slope: Array, curvature: Array, box: Interval
) -> Array:
    """The least of the parabolas that lie below H on each box."""
    ends = box[0] - centre, box[1] - centre
    vertex = np.clip(np.where(curvature > 0, -slope / curvature, 0.0), *ends)
    rise = [np.where(x == 0, 0.0, x * (slope + curvature * x / 2)) for x in (*ends, vertex)]
    return height + np.min(rise, axis=0).sum(axis=1)
