"""Solve dm/dt = Qᵀm + s forward and −du/dt = Qu + c backward, for all classes at once.

Each cell's stages are eliminated by one small dense inverse, which the two directions share. What
is left couples neighbouring cells only, and is one banded triangular system. So the cost is linear
in the number of cells, and no loop over time or classes runs in Python.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtbtrs

from . import Array, interrupts
from .mesh import Mesh
from .schemes import Scheme

_BLOCK = 1 << 17  # entries of the cells' matrices that fit in the cache together


class Propagator:
    """Shapes use d nodes and n states; a trailing axis of length R holds several right-hand sides.

    `generator` is Q at the nodes, (cells, d, n, n). With `compact`, the inverses are kept in single
    precision, which halves the memory and is enough for a Jacobian. `inverse` is that of an earlier
    propagator with the same generator.
    """

    def __init__(
        self,
        mesh: Mesh,
        scheme: Scheme,
        generator: Array,
        compact: bool = False,
        inverse: Array | None = None,
    ) -> None:
        cells, d, n, _ = generator.shape
        self._mesh, self._shape = mesh, (cells, d, n, -1)
        self._quadrature = (mesh.width[:, None] * scheme.weights)[..., None, None]
        identity = np.eye(n)
        self._inflow = (scheme.inflow[:, None, None] * identity).reshape(d * n, n)
        self._outflow = (scheme.outflow[:, None, None] * identity).reshape(d * n, n)
        size = cells, d * n, d * n
        self.inverse = (
            np.empty(size, np.float32 if compact else float) if inverse is None else inverse
        )
        self._from_start, self._from_end = np.empty((2, cells, d * n, n))
        derivative = scheme.derivative[:, None, :, None] * identity[:, None, :]
        together = max(_BLOCK // (d * n) ** 2, 1)
        for first in range(0, cells, together):
            interrupts.check()
            block = slice(first, first + together)
            if inverse is None:
                weighted = self._quadrature[block] * generator[block]
                matrix = np.broadcast_to(derivative, (len(weighted), d, n, d, n)).copy()
                np.einsum("cjajb->cjba", matrix)[...] -= weighted
                self.inverse[block] = exact = np.linalg.inv(matrix.reshape(-1, d * n, d * n))
            else:
                exact = inverse[block]
            self._from_start[block] = exact @ self._inflow
            self._from_end[block] = exact.mT @ self._outflow
        self._transition = self._outflow.T @ self._from_start + scheme.carry * identity
        band = np.zeros((cells, n, 2 * n))
        for column in range(n):
            band[:, column, n - column : 2 * n - column] = -self._transition[:, :, column]
        band[mesh.last] = 0.0
        self._band = band.reshape(cells * n, 2 * n).T

    def forward(
        self, initial: Array, source: Array | None = None, kicks: Array | None = None
    ) -> tuple[Array, Array]:
        """The stages (cells, d, n, R) and each cell's start (cells, n, R).

        `initial` is (classes, n, R), `source` is (cells, d, n, R), and `kicks` (cells, n, R) are
        jumps at the cells' starts.
        """
        right = np.zeros((len(self._mesh), *initial.shape[1:]))
        forced: Array | float = 0.0
        if source is not None:
            forced = self._eliminate(self.inverse, source)
            right[1:] = (self._outflow.T @ forced)[:-1]
        if kicks is not None:
            right += kicks
        right[self._mesh.first] = initial
        starts = self._chain(right, "N")
        return (self._from_start @ starts + forced).reshape(self._shape), starts

    def backward(
        self, terminal: Array, source: Array, kicks: Array | None = None
    ) -> tuple[Array, Array]:
        """The stages and each cell's end. Going backward, `kicks` are added at cells' starts."""
        last = self._mesh.last
        forced = self._eliminate(self.inverse.mT, source)
        right = self._inflow.T @ forced
        if kicks is not None:
            right += kicks
        right[last] += self._transition[last].mT @ terminal
        ends = np.empty_like(right)
        ends[:-1] = self._chain(right, "T")[1:]
        ends[last] = terminal
        return (self._from_end @ ends + forced).reshape(self._shape), ends

    def _eliminate(self, inverse: Array, source: Array) -> Array:
        weighted = (self._quadrature * source).reshape(*inverse.shape[:2], -1)
        return inverse @ weighted.astype(inverse.dtype, copy=False)

    def _chain(self, right: Array, transpose: str) -> Array:
        columns = right.reshape(-1, right.shape[-1])
        solution, _ = dtbtrs(self._band, columns, uplo="L", trans=transpose, diag="U")
        return solution.reshape(right.shape)
