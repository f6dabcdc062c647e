"""Solve the certificate's own linear systems, or raise `Breakdown` if that cannot be trusted."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ...numerics import Array, interrupts, memory
from ...numerics.failures import Breakdown

_LONG_ROW = 50  # entries
_BACKWARD_ERROR = 1e-9  # of a solution, relative to the terms in its equations
_MOST_PASSES = 4
_FLOATS_PER_ENTRY = 30


def selection(
    rows: Array, columns: Array, size: int, values: Array | float = 1.0
) -> sparse.csr_array:
    """Build a square matrix with `values` at these places, summed where a place repeats."""
    data = np.broadcast_to(np.asarray(values, dtype=float), rows.shape).ravel()
    return sparse.coo_array((data, (rows.ravel(), columns.ravel())), (size, size)).tocsr()


class Solver:
    """A sparse matrix's factors. Calling it solves a system, and checks the solution."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        interrupts.check()
        memory.require(_FLOATS_PER_ENTRY * matrix.nnz, "checking a stationary equilibrium")
        norms, lengths = abs(matrix).sum(axis=1), (matrix != 0).sum(axis=1)
        if not np.isfinite(norms).all():
            raise Breakdown("a term has no finite derivative there, like a square root at zero")
        if not norms.all():
            raise Breakdown("the equilibrium's equations are singular")
        self._norms, self._matrix = norms, sparse.diags_array(1 / norms) @ matrix
        # Long rows are made light, so that pivoting leaves them until last and they cause no fill.
        self._lightness = np.where(lengths > _LONG_ROW, 1e-5, 1.0)
        try:
            self._lu = linalg.splu((sparse.diags_array(self._lightness) @ self._matrix).tocsc())
        except RuntimeError:
            raise Breakdown("the equilibrium's equations are singular") from None

    def __call__(self, right: Array) -> Array:
        right = right / self._norms
        solution, left = np.zeros_like(right), right
        for _ in range(_MOST_PASSES):
            solution = solution + self._lu.solve(self._lightness * left)
            left = right - self._matrix @ solution
        if not np.abs(left).max() <= _BACKWARD_ERROR * np.abs(solution).max():
            raise Breakdown("the equilibrium's equations are too ill-conditioned to solve")
        return solution
