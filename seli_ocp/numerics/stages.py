"""Solve for the stages of one cell, when the generator is sparse.

With a scheme's D, quadrature weights w and the generator Q at each node, the equations are

    Σ_k D_jk Y_k − w_j Q_jᵀ Y_j = right_j

forward in time, and their transpose backward. The states of a chain or a ring can be ordered so
that this matrix is a narrow band. On any other graph its factors would fill up, d² times as much as
those of Q. There Q is frozen at its mean, which lets the eigenvectors of D split the equations into
systems of the size of Q (Hairer and Wanner, Solving Ordinary Differential Equations II, 1996,
section IV.8), and iteration corrects for the change of Q over the cell.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from . import EPSILON, Array, memory
from .schemes import Scheme
from .sparse import Pattern, Sparse

# LAPACK's band solver was the faster up to a band of this many states, on grids of 8 to 16 a side.
_WIDEST_BAND = 12
# The diagonal is the pivot unless it is this much smaller than its column. That keeps the order.
_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
_SLOWEST = 0.6  # an iteration that shrinks its correction by less has ended, or has failed
# What a correction that has stopped shrinking may be, in floats of the equations' terms.
_STALLED_FLOATS = 64.0


class Layout:
    """This orders the states so that the factors stay sparse, for all cells with one pattern."""

    def __init__(self, pattern: Pattern) -> None:
        n = pattern.shape[0]
        links = sparse.csr_array(
            (np.ones(len(pattern.rows)), pattern.columns, pattern.starts), (n, n)
        )
        links = links + links.T
        self.order = reverse_cuthill_mckee(links, symmetric_mode=True)
        rank = np.argsort(self.order)
        self.width = int(np.abs(rank[pattern.rows] - rank[pattern.columns]).max(initial=1))
        self.is_banded = self.width <= _WIDEST_BAND
        self.fill = 2 * n * (self.width + 1)  # entries in the factors of a matrix like Q
        if not self.is_banded:
            dominant = sparse.csc_array(sparse.diags_array(links.sum(axis=0) + 1.0) - links)
            trial = splu(dominant, permc_spec="MMD_AT_PLUS_A", **_PIVOTING)
            rank, self.order, self.fill = trial.perm_c, np.argsort(trial.perm_c), trial.nnz
        self.rank = rank
        # These are the rows and columns of the entries of Qᵀ, in the new order.
        self.rows, self.columns = (rank[x].astype(int) for x in (pattern.columns, pattern.rows))

    def floats(self, degree: int) -> float:
        """Estimate how many floats one cell's factors take."""
        if self.is_banded:
            return len(self.order) * degree * (3 * self.width * degree + 2)
        return degree * (4 * self.fill + 4 * len(self.rows))

    def whole_floats(self, degree: int) -> float:
        """Estimate how many floats one cell's factors take if its equations are not decoupled."""
        return 2 * degree**2 * self.fill


layout_of = lru_cache(maxsize=16)(Layout)


class Stages(ABC):
    """The factors of one cell's equations."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # factoring again is cheaper than sending them to another process

    @abstractmethod
    def solve(self, right: Array, is_transposed: bool, accuracy: float) -> Array:
        """Solve for the stages, which like `right` are (d, n, R), to the relative `accuracy`.

        Only an iterative solver makes use of `accuracy`.
        """


def factor(scheme: Scheme, generator: Sparse, width: float) -> Stages:
    """Factorise the stage equations of a cell of this `width`, with `generator` (d, n, n).

    Raises `LinAlgError` if they are singular.
    """
    layout = layout_of(generator.pattern)
    kind = _Band if layout.is_banded else _Decoupled
    return kind(scheme, layout, width * generator.values)


class _Band(Stages):
    """This is a banded LU, whose unknowns go state by state, and within a state node by node."""

    def __init__(self, scheme: Scheme, layout: Layout, rates: Array) -> None:
        d, n = scheme.degree, len(layout.order)
        self._layout, self._reach = layout, layout.width * d
        middle, nodes = 2 * self._reach, np.arange(d)
        band = np.zeros((n, d, 3 * self._reach + 1))  # LAPACK's, with its axes reversed
        for k in range(d):
            band[:, k, middle - k : middle - k + d] = scheme.derivative[:, k]
        offset = middle + d * (layout.rows - layout.columns)
        band[layout.columns, nodes[:, None], offset] -= scheme.weights[:, None] * rates
        self._factors, self._pivots, status = dgbtrf(
            band.reshape(n * d, -1).T, self._reach, self._reach, overwrite_ab=True
        )
        if status:
            raise np.linalg.LinAlgError("singular")

    def solve(self, right: Array, is_transposed: bool, accuracy: float) -> Array:
        d, n, columns = right.shape
        flat = right.T.take(self._layout.order, axis=1).reshape(columns, n * d).T
        arguments = self._factors, self._reach, self._reach, flat, self._pivots
        solution, _ = dgbtrs(*arguments, trans=is_transposed, overwrite_b=True)
        return solution.T.reshape(columns, n, d).take(self._layout.rank, axis=1).T


class _Decoupled(Stages):
    def __init__(self, scheme: Scheme, layout: Layout, rates: Array) -> None:
        self._scheme, self._layout = scheme, layout
        self._moves = _blocks(layout, scheme.weights[:, None] * rates).tocsr()
        self._modes, mean = _modes_of(scheme), scheme.weights @ rates
        count, n = len(self._modes.rates), len(layout.order)
        frozen = _blocks(layout, np.tile(-mean, (count, 1)))
        self._frozen = _factors(frozen + sparse.diags_array(self._modes.rates.repeat(n)))
        self._stiffness = max(float(np.abs(rates).max(initial=0.0)), 1.0)
        self._converges = True

    def solve(self, right: Array, is_transposed: bool, accuracy: float) -> Array:
        right = right.take(self._layout.order, axis=1)
        solution = self._iterated(right, is_transposed, accuracy) if self._converges else None
        if solution is None:
            self._converges, (d, n, columns) = False, right.shape
            flat = right.swapaxes(0, 1).reshape(n * d, columns)
            solution = self._whole.solve(flat, "T" if is_transposed else "N")
            solution = solution.reshape(n, d, columns).swapaxes(0, 1)
        return solution.take(self._layout.rank, axis=1)

    def _iterated(self, right: Array, is_transposed: bool, accuracy: float) -> Array | None:
        """Solve by iterative refinement from the frozen equations; return None if that stalls."""
        modes, (d, n, columns) = self._modes, right.shape
        into, back = modes.backward if is_transposed else modes.forward
        derivative, moves = self._scheme.derivative, self._moves
        derivative, moves = (derivative.T, moves.T) if is_transposed else (derivative, moves)
        solution, residual, last = np.zeros((d * n, columns)), right, np.inf
        while True:
            split = (into @ residual.reshape(d, -1)).reshape(-1, columns)
            split = self._frozen.solve(split, "T" if is_transposed else "N")
            correction = (back @ split.reshape(len(into), -1)).real.reshape(d * n, columns)
            solution += correction
            scale = np.maximum(np.abs(solution).max(axis=0), 1e-300)
            size = float((np.abs(correction).max(axis=0) / scale).max(initial=0.0))
            if size <= max(accuracy, 2 * EPSILON):
                return solution.reshape(right.shape)
            if not size < _SLOWEST * last:
                is_rounding = size <= _STALLED_FLOATS * EPSILON * np.sqrt(self._stiffness)
                return solution.reshape(right.shape) if is_rounding else None
            residual = right.reshape(d, -1) - derivative @ solution.reshape(d, -1)
            residual, last = residual + (moves @ solution).reshape(d, -1), size

    @cached_property
    def _whole(self) -> Any:
        """The LU factors of the coupled equations, for a cell over which Q changes too much.

        The unknowns go state by state.
        """
        d, n = self._scheme.degree, len(self._layout.order)
        memory.require(self._layout.whole_floats(d), f"factoring the equations of {n:,} states")
        order = np.arange(d * n).reshape(d, n).T.ravel()
        matrix = sparse.kron(self._scheme.derivative, sparse.eye_array(n)) - self._moves
        return _factors(sparse.csr_array(matrix)[order][:, order])


class _Modes:
    """This holds the eigenvalues of diag(b)⁻¹·D, one of each conjugate pair.

    `forward` and `backward` each hold the matrices to and from the basis of the eigenvectors.
    """

    def __init__(self, scheme: Scheme) -> None:
        rates, vectors = np.linalg.eig(scheme.derivative / scheme.weights[:, None])
        kept, inverse = rates.imag >= 0, np.linalg.inv(vectors) / scheme.weights
        both = np.where(rates.imag > 0, 2.0, 1.0)
        self.rates = rates[kept].astype(complex)
        self.forward = inverse[kept].astype(complex), (vectors * both)[:, kept]
        self.backward = vectors.T[kept].astype(complex), (inverse.T * both)[:, kept]


_modes_of = lru_cache(maxsize=None)(_Modes)


def _blocks(layout: Layout, values: Array) -> sparse.coo_array:
    """Build a block-diagonal matrix with the pattern of Qᵀ, a block for each row of `values`."""
    n = len(layout.order)
    first, size = n * np.arange(len(values))[:, None], n * len(values)
    places = (first + layout.rows).ravel(), (first + layout.columns).ravel()
    return sparse.coo_array((values.ravel(), places), shape=(size, size))


def _factors(matrix: Any) -> Any:
    try:
        return splu(sparse.csc_array(matrix), permc_spec="NATURAL", relax=1, **_PIVOTING)
    except RuntimeError:
        raise np.linalg.LinAlgError("singular") from None
