"""Find where clipped polynomials meet their bounds, and what quadrature misses of the kinks.

The work follows the number of polynomials that come near a bound, not the number of all of them
times the number of roots. Bernstein coefficients enclose a polynomial, which rules most out
(Farouki, Comput. Aided Geom. Des. 29, 2012), and only the rest have their roots found.
"""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np

from . import EPSILON, Array
from .piecewise import Piecewise
from .polynomials import basis, fitting, gauss_points, quadrature, real_roots
from .roots import settled_sign
from .schemes import Scheme

_NOTHING = 1e-100  # an excursion whose square would underflow


class Clipped:
    """A `curve` that is clipped between `lower` and `upper`, (cells, k).

    It counts as past a bound, or as clear of it, only by more than `slack` (cells, k).
    """

    def __init__(self, curve: Piecewise, lower: Array, upper: Array, slack: Array) -> None:
        self._mesh = curve.mesh
        level, hull = (
            curve.coefficients[:, 0],
            _to_bernstein(curve.size)[:, 1:] @ curve.coefficients[:, 1:],
        )
        least, most = level + hull.min(axis=1), level + hull.max(axis=1)
        slack = np.maximum(slack, 64 * EPSILON * np.maximum(most, -least) + _NOTHING)
        # (cells, k, 2) Whether each may be past its lower and its upper bound; or clear of it.
        is_past = np.stack([least < lower - slack, most > upper + slack], axis=-1)
        is_clear = np.stack([most > lower + slack, least < upper - slack], axis=-1)
        # (cells, k) How far each stays past a bound all through its cell, or 0.
        self.clearance = np.maximum(np.maximum(lower - most, least - upper), 0.0)
        self._sign = is_past.astype(np.int8) - is_clear

        # For each of the K crossings that are possible: how far past the bound, as a polynomial.
        self._where = cell, column, side = np.nonzero(is_past & is_clear)
        self._outward, self._slack = 2.0 * side - 1, slack[cell, column, None]
        self._excess = curve.coefficients[cell, :, column]
        self._excess[:, 0] -= np.where(side, upper[cell, column], lower[cell, column])
        self._excess *= self._outward[:, None]
        self._edges = np.pad(real_roots(self._excess), [(0, 0), (1, 1)], constant_values=(0.0, 1.0))

    @cached_property
    def junctions(self) -> tuple[Array, Array]:
        """The cell and the time of each meeting with a bound, in order."""
        mesh, (cell, _, _) = self._mesh, self._where
        values = self._samples[0]
        peak = np.take_along_axis(values, np.abs(values).argmax(-1)[..., None], -1)[..., 0]
        pieces = peak.shape[1]
        inner = settled_sign(np.zeros(pieces), peak.T, self._slack.T).T
        which, piece = np.nonzero(inner[:, 1:] != inner[:, :-1])
        inside = mesh.start[cell[which]] + mesh.width[cell[which]] * self._edges[which, piece + 1]

        ends = np.stack([self._sign, self._sign], axis=1)
        for end in (0, -1):
            ends[cell, end, *self._where[1:]] = inner[:, end]
        ends = ends.reshape(2 * len(mesh), -1)
        ends = settled_sign(mesh.class_index.repeat(2), ends, np.zeros(()))
        between = (
            np.flatnonzero((ends[2::2] != ends[1:-1:2]).any(axis=1) & (mesh.start[1:] > 0)) + 1
        )
        cells, times = np.append(cell[which], between), np.append(inside, mesh.start[between])
        order = np.lexsort((times, cells))
        return cells[order], times[order]

    def defects(self, scheme: Scheme) -> tuple[Array, Array]:
        """Return what to add at each node for quadrature to be exact; both are (cells, d, k).

        The first is for the clipped curve, and the second for the square of what is clipped off.
        They make it exact against every polynomial through the nodes, and not only against 1.
        """
        values, points, weights = self._samples
        at_nodes = self._excess @ basis(scheme.nodes, self._excess.shape[1]).T
        polynomials, (cell, column, _) = basis(points, scheme.degree), self._where
        found = np.zeros((2, len(self._mesh), scheme.degree, self._sign.shape[1]))
        for power, sign in ((1, -self._outward[:, None]), (2, 1.0)):
            moments = np.einsum(
                "kpg,kpgs->ks", np.maximum(values, 0) ** power * weights, polynomials
            )
            exact = moments @ fitting(scheme.nodes) / scheme.weights
            defect = sign * (exact - np.maximum(at_nodes, 0) ** power)
            np.add.at(found[power - 1].swapaxes(1, 2), (cell, column), defect)
        return found[0], found[1]

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        """The excess over the bound at Gauss points between its roots, the points and weights."""
        size, width = self._excess.shape[1], np.diff(self._edges)[..., None]
        fractions = gauss_points(3 * size // 2)  # exact for a product of three such polynomials
        points = self._edges[:, :-1, None] + width * fractions
        values = np.einsum("kpgs,ks->kpg", basis(points, size), self._excess)
        return values * (width > 0), points, width * quadrature(fractions)


@cache
def _to_bernstein(size: int) -> Array:
    """Return the matrix that takes Chebyshev coefficients to Bernstein coefficients."""
    x, k = gauss_points(size)[:, None], np.arange(size)
    binomials = np.array([math.comb(size - 1, j) for j in range(size)])
    return np.linalg.solve(binomials * x**k * (1 - x) ** (size - 1 - k), basis(x[:, 0], size))
