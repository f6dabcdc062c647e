"""Prove that a Hamiltonian is convex, so that a stationary control is its global minimum."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.intervals import Enclosure, Interval
from .bounding import split_point
from .lifting import Lifted

_MOST_HALVINGS = 14  # of a variable's range: about ten take 60 decades to steps of a tenth


class SeparableConvexity:
    """For H as a sum of functions of one variable each: controls, combinations or shares."""

    def __init__(self, lifted: Lifted, control: ca.SX, coefficients: ca.SX) -> None:
        hessian = ca.sparsify(ca.hessian(lifted.expression, lifted.symbols)[0])
        self._is_separable = hessian.nnz() == ca.diag(hessian).nnz()
        self._ranges = Enclosure([coefficients, control], lifted.parts, "H")
        self._curvature = Enclosure([coefficients, lifted.symbols], ca.diag(hessian), "H")

    def ranges(self, coefficients: Interval, controls: Interval) -> Interval:
        return self._ranges(coefficients, controls)

    def holds(self, coefficients: Interval, ranges: Interval) -> bool:
        """For all coefficients and variables within these intervals."""
        if not (self._is_separable and np.isfinite(ranges).all()):
            return False
        low, high = (end[None] for end in ranges)
        for _ in range(_MOST_HALVINGS):
            least, most = self._curvature(coefficients, (low, high))
            if (most < 0).any():
                return False
            is_open = (least < 0).any(axis=1)
            if not is_open.any():
                return True
            low, high = low[is_open], high[is_open]
            middle: Array = split_point(low, high)
            low, high = np.vstack([low, middle]), np.vstack([middle, high])
        return False
