"""Minimise H in every control in which it is convex and that interacts with no other.

Each is the root of a rising slope. The step goes to the root of the logarithm that matches the
slope to second order, so it is exact both for a parabola and for an entropy. A bracket safeguards
it, with bisection in the order of the floats, which needs no scale.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...model.controls import inset, well_inside
from ...model.equations import Equations
from ...model.formulas import Points
from ...model.graph import column, has_any, scalars
from ...numerics import EPSILON, Array
from ...numerics.batch import Batch
from .terms import UNBOUNDED, choice_rows, on_the_bound, separate_terms

_MOST_STEPS = 130  # every other step at least halves a bracket of 2⁶⁴ floats
_CLOSE = 1e-6  # the error after a step this short, relative to the slope's own scale, is its square


class ConvexControls:
    def __init__(self, equations: Equations, controls: Sequence[int]) -> None:
        f, inputs = equations.formulas, [*equations.point, equations.value]
        a, lower, upper, slope, curvature, size, cross = separate_terms(equations, controls)
        third = _third_derivatives(curvature, a, ca.OP_CALL in f.operations)
        self._bounds = Batch(inputs, [lower, upper])
        self._slope = Batch([*inputs, a], [slope, curvature, third])
        self._shape = Batch([*inputs, a], [slope, curvature, size, cross])

    def __call__(self, points: Points, value: Array) -> Array:
        """Minimise H, and return the rows of a `Choice`, shape (..., k, 7)."""
        lower, upper = self._bounds(*points, value)
        with np.errstate(all="ignore"):
            control = self._root(points, value, np.clip(inset(lower, upper), -UNBOUNDED, UNBOUNDED))
            shape = self._shape(*points, value, control)
            if ((snapped := on_the_bound(control, (lower, upper))) != control).any():
                slope, curvature, _ = self._slope(*points, value, snapped)
                control = np.where(np.isfinite(slope + curvature), snapped, control)
            return choice_rows(control, (lower, upper), shape)

    def _root(self, points: Points, value: Array, ends: Array) -> Array:
        low, high = ends
        a = well_inside(low, high)
        (at_low, at_high, slope), (*_, curvature), (*_, third) = self._slope(
            *points, value, np.array([low, high, a])
        )
        is_done = (at_low >= 0) | (at_high <= 0)
        a = np.where(at_low >= 0, low, np.where(at_high <= 0, high, a))
        last_slope = np.full(a.shape, np.inf)
        for _ in range(_MOST_STEPS):
            is_above = ~(slope <= 0)  # a term that overflows does so far above the minimum
            is_above &= ~(np.isnan(slope) & (a < 0))
            low, high = np.where(is_above, low, a), np.where(is_above, a, high)
            newton, bend = -slope / curvature, -third / curvature
            step = np.where(np.abs(newton * bend) > EPSILON, np.expm1(newton * bend) / bend, newton)
            is_last = (np.abs(newton * bend) < _CLOSE) & (np.abs(newton) <= _CLOSE * np.abs(a))
            is_last |= a + newton == a
            is_good = (low < a + step) & (a + step < high) & (np.abs(slope) < last_slope / 2)
            trial = np.clip(a + step, low, high)
            if not (is_good | is_last | is_done).all():
                trial = np.where(is_good | is_last, trial, _middle(low, high))
            is_done |= slope == 0
            a = np.where(is_done, a, trial)
            is_done |= is_last | (high - low <= 2 * EPSILON * np.abs(a))
            if is_done.all():
                break
            last_slope = np.where(is_good, np.abs(slope), np.inf)
            slope, curvature, third = self._slope(*points, value, a)
        return a


def _third_derivatives(curvature: ca.SX, control: ca.SX, has_calls: bool) -> ca.SX:
    """Differentiate each curvature. One with a call gets 0, as CasADi may fail on a spline."""
    if has_calls:
        curvature = column(ca.SX(0) if has_any(x, {ca.OP_CALL}) else x for x in scalars(curvature))
    return ca.gradient(ca.sum1(curvature), control)


def _middle(low: Array, high: Array) -> Array:
    """Return the point halfway in the order of the floats, which is about the geometric mean."""
    ranks = [np.sign(x).astype(np.int64) * np.abs(x).view(np.int64) for x in (low, high)]
    rank = ranks[0] // 2 + ranks[1] // 2
    return np.sign(rank) * np.abs(rank).view(float)
