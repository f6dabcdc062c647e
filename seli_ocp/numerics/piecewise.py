"""Represent vector-valued piecewise polynomials of time, one for each class."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from . import TERM_ROUNDING, Array
from .mesh import KINK, RESOLUTION, Mesh
from .polynomials import basis, fitting, gauss_points, lobatto_points

# An evaluation gathers the coefficients of this many points at once; or of fewer, to keep within
# `_FLOATS_AT_ONCE` when there are thousands of components.
_BLOCK = 1 << 11
_FLOATS_AT_ONCE = 1 << 18
# Up to this many components, evaluating all is cheaper than copying the coefficients of some.
_FEW_COMPONENTS = 32


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial with k components on every cell of a mesh, continuous from the right."""

    mesh: Mesh
    coefficients: Array  # (cells, degree + 1, k) in the Chebyshev basis of each cell

    @property
    def size(self) -> int:
        return self.coefficients.shape[1]

    def __call__(self, t: Array, class_index: Array | int = 0) -> Array:
        """Evaluate the curve at times and classes that broadcast together; shape (..., k)."""
        cell, fraction = self.mesh.locate(class_index, t)
        shape, cell, fraction = cell.shape, cell.ravel(), fraction.ravel()
        values = np.empty((len(cell), 1, self.coefficients.shape[2]))
        step = min(_BLOCK, 1 + _FLOATS_AT_ONCE // max(self.size * values.shape[2], 1))
        for first in range(0, len(cell), step):
            block = slice(first, first + step)
            polynomials = basis(fraction[block], self.size)[:, None]
            np.matmul(polynomials.copy(), self.coefficients.take(cell[block], 0), out=values[block])
        return values.reshape(*shape, values.shape[2])

    def components(self, places: Array) -> Piecewise:
        """Return the curve that has only the components at `places`, (k,)."""
        return Piecewise(self.mesh, self.coefficients.take(places, axis=2))

    def pick(self, places: int | Array, t: Array, class_index: Array | int = 0) -> Array:
        """Return `self(t, class_index)[..., places]`, without evaluating many other components."""
        if self.coefficients.shape[2] <= _FEW_COMPONENTS:
            return self(t, class_index)[..., places]
        values = self.components(np.ravel(places))(t, class_index)
        return values.reshape(values.shape[:-1] + np.shape(places))

    def across(self, fractions: Array) -> Array:
        """Evaluate the curve at the same fractions of every cell, (cells, len(fractions), k)."""
        return basis(fractions, self.size) @ self.coefficients

    def ends(self) -> Array:
        """Evaluate each cell's own polynomial at its start and at its end, (cells, 2, k)."""
        return self.across(np.array([0.0, 1.0]))

    def take(self, cells: Array | slice) -> Piecewise:
        return Piecewise(self.mesh.take(cells), self.coefficients[cells])

    def stretched(self, horizon: float) -> Piecewise:
        """Return the curve with its time axis rescaled to [0, horizon]."""
        mesh, old = self.mesh, self.mesh.horizon
        if horizon == old:
            return self
        moved = Mesh(
            mesh.class_index, mesh.start / old * horizon, mesh.end / old * horizon, mesh.origin
        )
        return Piecewise(moved, self.coefficients)

    def mismatch(self, expected: Array | None = None) -> Array:
        """Return the larger of the unexpected jumps at each cell's two ends, (cells, k).

        Jumps are expected at junctions, at breakpoints and at the times `expected`. Another one
        shows a kink that lies between a cell's end and its nearest node.
        """
        ends, origin = self.ends(), self.mesh.origin[1:, None]
        jumps = np.zeros((len(ends) + 1, ends.shape[2]))
        jumps[1:-1] = np.abs(ends[1:, 0] - ends[:-1, 1]) * ((origin > 0) | (origin == KINK))
        if expected is not None:
            jumps[:-1][np.isin(self.mesh.start, expected)] = 0.0
        return np.maximum(jumps[1:], jumps[:-1])

    def derivative(self) -> Piecewise:
        slopes = np.polynomial.chebyshev.chebder(self.coefficients, scl=2, axis=1)
        return Piecewise(self.mesh, slopes / self.mesh.width[:, None, None])

    def antiderivative(self) -> Piecewise:
        """Return the integral from time 0, for a curve of one class."""
        parts = np.polynomial.chebyshev.chebint(self.coefficients, lbnd=-1, scl=0.5, axis=1)
        parts *= self.mesh.width[:, None, None]
        parts[1:, 0] += parts[:-1].sum(axis=1).cumsum(axis=0)
        return Piecewise(self.mesh, parts)


def sampler(mesh: Mesh, size: int, t: Array, class_index: Array | int = 0) -> csr_array:
    """Return the matrix from coefficients, flattened to (cells·size, k), to values at times `t`.

    Given `class_index` of shape (classes,) and `t` of shape (points, 1), it sums over those
    classes.
    """
    cell, fraction = mesh.locate(class_index, t)
    columns = (cell[..., None] * size).astype(np.int32) + np.arange(size, dtype=np.int32)
    row_starts = np.arange(len(t) + 1, dtype=np.int32) * (columns.size // max(len(t), 1))
    entries = basis(fraction, size).ravel(), columns.ravel(), row_starts
    return csr_array(entries, shape=(len(t), len(mesh) * size))


def approximate(
    function: Callable[[Array], Array], edges: Array, tolerance: float, most: int, probes: int = 0
) -> Piecewise | None:
    """Fit a function of time, (points,) → (points, k), by halving the intervals between `edges`.

    Both ends of every interval are sampled, so that no jump goes unseen, and `probes` equally
    spaced times look for pulses. Returns None if `most` intervals are not enough.
    """
    points = lobatto_points(13)
    times = (np.arange(probes) + 0.5**0.5) / max(probes, 1) * edges[-1]
    probed = function(times) if probes else None
    while len(edges) <= most:
        mesh = Mesh.common(edges)
        values = function(mesh.times(points).ravel()).reshape(len(mesh), len(points), -1)
        curve = Piecewise(mesh, coefficients := fitting(points) @ values)
        rough = np.abs(coefficients[:, -3:]).max(axis=(1, 2), initial=0.0)
        if probed is not None:
            missed = np.abs(curve(times) - probed).max(axis=1, initial=0.0)
            np.maximum.at(rough, mesh.locate(0, times)[0], missed / 4)
        scale = np.abs(values).max(axis=(1, 2), initial=1.0)
        # Beside a steep slope, the rounding of t itself shows in the values.
        rounding = TERM_ROUNDING * (scale + np.abs(coefficients[:, 1]).max(axis=1, initial=0.0))
        is_rough = rough > tolerance + rounding
        poor = is_rough & (mesh.width > 4 * RESOLUTION * edges[-1])
        if not poor.any():
            coefficients[is_rough, 1:] = 0.0  # a jump, now within an instant
            return curve
        edges = np.sort(np.concatenate([edges, (mesh.start + mesh.end)[poor] / 2]))
    return None


@cache
def field_nodes(size: int) -> tuple[Array, Array, Array]:
    """Return the Gauss points of a cell, and the matrices to and from the coefficients."""
    nodes = gauss_points(size)
    return nodes, fitting(nodes), basis(nodes, size)


def interpolate(mesh: Mesh, size: int, function: Callable[[Array], Array]) -> Piecewise:
    """Fit `size` coefficients in each cell to a function of times, (cells, size) → (..., k)."""
    nodes, to_coefficients, _ = field_nodes(size)
    return Piecewise(mesh, to_coefficients @ function(mesh.times(nodes)))
