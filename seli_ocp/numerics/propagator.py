"""Solve dm/dt = Qᵀm + s forward and −du/dt = (Q − ρ)u + c backward, for all classes at once.

Each cell's stages are eliminated by factors that the two directions share. With few states those
are one small dense inverse. What is left couples neighbouring cells only, and is one banded
triangular system, so no loop over time or classes runs in Python. With many states they are sparse,
and the cells are taken one after another. Either way the cost is linear in the number of cells.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from . import Array, interrupts
from .mesh import Mesh
from .schemes import Scheme
from .sparse import Matrices, Sparse, shifted
from .stages import factor

_BLOCK = 1 << 17  # entries of the cells' matrices that fit in the cache together
_ENOUGH_FOR_A_JACOBIAN = 1e-6  # about what single precision gives
_ENOUGH_FOR_AN_ERROR = 1e-2


class Propagator:
    """This factorises a mesh's equations, where `generator` is Q at the nodes, (cells, d, n, n).

    Shapes use d nodes and n states; a trailing axis holds R right-hand sides. With `is_rough` the
    solves have single precision, which is enough for a Jacobian. `factors` are those of an earlier
    propagator with the same generator. `discount` is ρ for each class. Raises `LinAlgError` if the
    equations are singular.
    """

    def __init__(
        self,
        mesh: Mesh,
        scheme: Scheme,
        generator: Matrices,
        is_rough: bool = False,
        factors: Array | None = None,
        discount: Array | None = None,
    ) -> None:
        kind: Any = _CellByCell if isinstance(generator, Sparse) else _AllAtOnce
        matrices = [generator]
        if discount is not None and discount.any():  # the directions cannot share their factors
            matrices.append(shifted(generator, -discount[mesh.class_index, None]))
        self._solvers: list[_AllAtOnce | _CellByCell] = [
            kind(mesh, scheme, own, is_rough, None if factors is None else factors[:, k])
            for k, own in enumerate(matrices)
        ]

    @property
    def factors(self) -> Array:
        """The factors, with a row for each cell."""
        parts = [solver.factors[:, None] for solver in self._solvers]
        return np.hstack(parts) if len(parts) > 1 else parts[0]  # one alone is not copied

    def forward(
        self, initial: Array, source: Array | None = None, kicks: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the stages (cells, d, n, R) and each cell's start (cells, n, R).

        `initial` is (classes, n, R), `source` is (cells, d, n, R), and `kicks` (cells, n, R) are
        jumps at the cells' starts.
        """
        return self._solvers[0].forward(initial, source, kicks)

    def backward(
        self, terminal: Array, source: Array, kicks: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the stages and each cell's end. `kicks` are added at the cells' starts."""
        return self._solvers[-1].backward(terminal, source, kicks)

    def within_cells(self, source: Array, is_backward: bool) -> Array:
        """Return the stages that `source` alone causes in each cell, if that starts from zero."""
        return self._solvers[-1 if is_backward else 0].within_cells(source, is_backward)


class _AllAtOnce:
    def __init__(
        self, mesh: Mesh, scheme: Scheme, generator: Array, is_rough: bool, inverse: Array | None
    ) -> None:
        cells, d, n, _ = generator.shape
        self._mesh, self._shape = mesh, (cells, d, n, -1)
        self._quadrature = (mesh.width[:, None] * scheme.weights)[..., None, None]
        identity = np.eye(n)
        self._inflow = (scheme.inflow[:, None, None] * identity).reshape(d * n, n)
        self._outflow = (scheme.outflow[:, None, None] * identity).reshape(d * n, n)
        size = cells, d * n, d * n
        self.factors = (
            np.empty(size, np.float32 if is_rough else float) if inverse is None else inverse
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
                self.factors[block] = exact = np.linalg.inv(matrix.reshape(-1, d * n, d * n))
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
        self, initial: Array, source: Array | None, kicks: Array | None
    ) -> tuple[Array, Array]:
        right = np.zeros((len(self._mesh), *initial.shape[1:]))
        forced: Array | float = 0.0
        if source is not None:
            forced = self._eliminate(self.factors, source)
            right[1:] = (self._outflow.T @ forced)[:-1]
        if kicks is not None:
            right += kicks
        right[self._mesh.first] = initial
        starts = self._chain(right, "N")
        return (self._from_start @ starts + forced).reshape(self._shape), starts

    def backward(self, terminal: Array, source: Array, kicks: Array | None) -> tuple[Array, Array]:
        last = self._mesh.last
        forced = self._eliminate(self.factors.mT, source)
        right = self._inflow.T @ forced
        if kicks is not None:
            right += kicks
        right[last] += self._transition[last].mT @ terminal
        ends = np.empty_like(right)
        ends[:-1] = self._chain(right, "T")[1:]
        ends[last] = terminal
        return (self._from_end @ ends + forced).reshape(self._shape), ends

    def within_cells(self, source: Array, is_backward: bool) -> Array:
        inverse = self.factors.mT if is_backward else self.factors
        return self._eliminate(inverse, source).reshape(self._shape)

    def _eliminate(self, inverse: Array, source: Array) -> Array:
        weighted = (self._quadrature * source).reshape(*inverse.shape[:2], -1)
        return inverse @ weighted.astype(inverse.dtype, copy=False)

    def _chain(self, right: Array, transpose: str) -> Array:
        columns = right.reshape(-1, right.shape[-1])
        solution, _ = dtbtrs(self._band, columns, uplo="L", trans=transpose, diag="U")
        return solution.reshape(right.shape)


class _CellByCell:
    def __init__(
        self, mesh: Mesh, scheme: Scheme, generator: Sparse, is_rough: bool, factors: Array | None
    ) -> None:
        self._mesh, self._scheme = mesh, scheme
        self._accuracy = _ENOUGH_FOR_A_JACOBIAN if is_rough else 0.0
        self._quadrature = (mesh.width[:, None] * scheme.weights)[..., None, None]
        self.factors = np.full(len(mesh), None) if factors is None else factors
        for cell in range(len(mesh)):
            if self.factors[cell] is None:
                interrupts.check()
                self.factors[cell] = factor(scheme, generator[cell], mesh.width[cell])

    def forward(
        self, initial: Array, source: Array | None, kicks: Array | None
    ) -> tuple[Array, Array]:
        scheme, mesh = self._scheme, self._mesh
        stages = np.zeros((len(mesh), scheme.degree, *initial.shape[1:]))
        starts = np.empty_like(stages[:, 0])
        if source is not None:
            np.multiply(self._quadrature, source, out=stages)
        for first, last, mass in zip(mesh.first, mesh.last, initial, strict=True):
            for cell in range(first, last + 1):
                starts[cell] = mass if kicks is None or cell == first else mass + kicks[cell]
                mass = self._through(cell, starts[cell], stages[cell], is_backward=False)
        return stages, starts

    def backward(self, terminal: Array, source: Array, kicks: Array | None) -> tuple[Array, Array]:
        stages = self._quadrature * source
        ends = np.empty_like(stages[:, 0])
        for first, last, value in zip(self._mesh.first, self._mesh.last, terminal, strict=True):
            for cell in range(last, first - 1, -1):
                ends[cell] = value
                value = self._through(cell, value, stages[cell], is_backward=True)
                value = value if kicks is None else value + kicks[cell]
        return stages, ends

    def within_cells(self, source: Array, is_backward: bool) -> Array:
        stages = self._quadrature * source
        for cell in np.flatnonzero(source.any(axis=(1, 2, 3))):
            stages[cell] = self.factors[cell].solve(stages[cell], is_backward, _ENOUGH_FOR_AN_ERROR)
        return stages

    def _through(self, cell: int, entering: Array, stages: Array, is_backward: bool) -> Array:
        """Step through one cell, and return the solution at its far end.

        On entry `stages` holds the cell's weighted source. It is overwritten with the cell's
        stages.
        """
        interrupts.check()
        scheme = self._scheme
        into, out = (
            (scheme.outflow, scheme.inflow) if is_backward else (scheme.inflow, scheme.outflow)
        )
        stages += into[:, None, None] * entering
        stages[:] = self.factors[cell].solve(stages, is_backward, self._accuracy)
        leaving = (out @ stages.reshape(len(out), -1)).reshape(entering.shape)
        return leaving + scheme.carry * entering
