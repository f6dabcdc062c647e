"""Factor a sparse matrix that has a few dense rows, such as those of sums over all states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...numerics import Array, interrupts, memory
from ...numerics.failures import Breakdown

_DENSE = 64  # entries in a row
# A dense row that becomes a pivot fills in the factors. Scaled by this, it becomes one only where
# no other row will do. Iterative refinement makes up for the digits that this costs.
_RELUCTANCE = 2.0**-24
_REFINEMENTS = 2
_FLOATS_PER_ENTRY = 30  # of the matrix, in its copies and in the factors of a grid


class Factors:
    """A matrix's LU factors, by SuperLU (Demmel et al., SIAM J. Matrix Anal. Appl. 20, 1999)."""

    def __init__(self, matrix: csr_array) -> None:
        interrupts.check()
        memory.require(_FLOATS_PER_ENTRY * matrix.nnz, "factoring the stationary equations")
        matrix = matrix.tocsr(copy=True)
        matrix.eliminate_zeros()
        counts = np.diff(matrix.indptr)
        if not np.isfinite(matrix.data).all():
            raise Breakdown("a derivative of a rate or a cost is not finite at an iterate")
        if not counts.all():
            raise Breakdown("the equations are singular at an iterate")
        largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        self._scale = np.where(counts > _DENSE, _RELUCTANCE, 1.0) / largest
        matrix.data *= self._scale.repeat(counts)
        self._matrix, self.size = matrix, len(counts)
        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError:
            raise Breakdown("the equations are singular at an iterate") from None

    def solve(self, right: Array) -> Array:
        right = (self._scale * right.T).T
        solution = self._factors.solve(right)
        for _ in range(_REFINEMENTS):
            solution += self._factors.solve(right - self._matrix @ solution)
        if not np.isfinite(solution).all():
            raise Breakdown("the equations are singular at an iterate")
        return solution

    @property
    def has_positive_determinant(self) -> bool:
        factors, size = self._factors, self.size
        # A permutation's parity is that of its length less its cycles.
        order = factors.perm_r[factors.perm_c]
        cycles = connected_components(entries(np.arange(size), order, (size, size)))[0]
        return (size - cycles + np.count_nonzero(factors.U.diagonal() < 0)) % 2 == 0


def entries(
    rows: Array, columns: Array, shape: Sequence[int], values: Array | float = 1.0
) -> csr_array:
    """Build a matrix, adding the values at a repeated place, without SciPy's slow conversions."""
    order, starts = np.argsort(rows, kind="stable"), np.zeros(shape[0] + 1, dtype=np.int32)
    starts[1:] = np.bincount(rows, minlength=shape[0]).cumsum()
    data = np.full(rows.shape, values, dtype=float)[order]
    matrix = csr_array((data, columns[order].astype(np.int32), starts), tuple(shape))
    matrix.sum_duplicates()
    return matrix


def scaled_rows(factors: Array, matrix: csr_array) -> csr_array:
    """Multiply each row by its factor. A factor of zero clears even a row that is not finite."""
    matrix = matrix.tocsr()
    each = factors.ravel().repeat(np.diff(matrix.indptr))
    data = np.multiply(each, matrix.data, out=np.zeros(len(each)), where=each != 0)
    return csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def assembled(blocks: Sequence[Sequence[csr_array | None]]) -> csr_array:
    """Build a square matrix from blocks, of which None is zero.

    SciPy's `block_array` does this too, but takes most of a small game's time over it.
    """
    heights = [next(x.shape[0] for x in row if x is not None) for row in blocks]
    starts, parts = np.cumsum([0, *heights]), []
    for i, row in enumerate(blocks):
        for j, block in ((j, x.tocsr()) for j, x in enumerate(row) if x is not None):
            rows = np.arange(starts[i], starts[i + 1]).repeat(np.diff(block.indptr))
            parts.append((rows, starts[j] + block.indices, block.data))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return entries(rows, columns, (starts[-1], starts[-1]), values)


def diagonal(values: Array) -> csr_array:
    starts = np.arange(values.size + 1, dtype=np.int32)
    return csr_array((values.ravel().astype(float), starts[:-1], starts), (values.size,) * 2)
