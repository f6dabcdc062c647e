"""Represent stacks of sparse matrices with one pattern, such as a generator at every node.

`Sparse` has the few operations of an array that the core needs, under the same names, so the code
above it is the same for few states and for many. Whatever else is tried raises `TypeError`; call
`dense` to get a real array.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from . import Array, memory


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a matrix's entries are, sorted by row and then by column."""

    shape: tuple[int, int]
    starts: Array  # (rows + 1,) the first entry of each row
    columns: Array  # (entries,)

    @cached_property
    def rows(self) -> Array:
        return np.arange(self.shape[0]).repeat(np.diff(self.starts))

    @cached_property
    def transposed(self) -> tuple[Pattern, Array]:
        """The pattern of the transpose, and the permutation that puts the entries in its order."""
        order = np.argsort(self.columns, kind="stable")
        starts = self.columns[order].searchsorted(np.arange(self.shape[1] + 1))
        return Pattern(self.shape[::-1], starts, self.rows[order]), order


@dataclass(frozen=True, eq=False)
class Sparse:
    pattern: Pattern
    values: Array  # (..., entries)

    __array_ufunc__ = None  # so that `array * sparse` is left to `__rmul__`

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("a Sparse becomes an array only through dense()")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], *self.pattern.shape)

    def __getitem__(self, index: Any) -> Sparse:
        """Index the leading axes, which picks whole matrices."""
        leading = index if isinstance(index, tuple) else (index,)
        return Sparse(self.pattern, self.values[*leading, ..., :])

    def __abs__(self) -> Sparse:
        return Sparse(self.pattern, np.abs(self.values))

    def __sub__(self, other: Any) -> Sparse:
        if not (isinstance(other, Sparse) and other.pattern is self.pattern):
            return NotImplemented
        return Sparse(self.pattern, self.values - other.values)

    def __mul__(self, factor: Array) -> Sparse:
        """Scale the rows by a `factor` (..., rows, 1), or the columns by one (..., 1, columns)."""
        if factor.shape[-1] > 1:
            return Sparse(self.pattern, self.values * factor.squeeze(-2)[..., self.pattern.columns])
        by_row = factor[..., self.pattern.rows, 0] if factor.shape[-2] > 1 else factor[..., 0]
        return Sparse(self.pattern, self.values * by_row)

    __rmul__ = __mul__

    def __matmul__(self, right: Array) -> Array:
        """Multiply each matrix by `right` (..., columns, R). The leading axes broadcast."""
        (rows, columns), width = self.pattern.shape, right.shape[-1]
        leading = np.broadcast_shapes(self.values.shape[:-1], right.shape[:-2])
        if self.values.shape[-2:-1] == (1,) and leading[-1] > 1:  # one matrix for many vectors
            side_by_side = right.swapaxes(-3, -2).reshape(*right.shape[:-3], 1, columns, -1)
            product = (self @ side_by_side).reshape(*leading[:-1], rows, leading[-1], width)
            return product.swapaxes(-3, -2)
        stack, count = self, math.prod(leading)
        if leading != self.values.shape[:-1]:
            values = np.broadcast_to(self.values, (*leading, self.values.shape[-1]))
            stack = Sparse(self.pattern, values)
        flat = np.broadcast_to(right, (*leading, columns, width)).reshape(count * columns, width)
        return (stack.along_the_diagonal @ flat).reshape(*leading, rows, width)

    @cached_property
    def along_the_diagonal(self) -> csr_array:
        """The block-diagonal matrix of the whole stack, with which a product is one call."""
        (rows, columns), count = self.pattern.shape, math.prod(self.values.shape[:-1])
        kind = np.int32 if max(self.values.size, count * columns) < 2**31 else np.int64
        block = np.arange(count, dtype=kind)[:, None]
        starts = np.zeros(count * rows + 1, dtype=kind)
        starts[1:] = (block * self.values.shape[-1] + self.pattern.starts[1:].astype(kind)).ravel()
        indices = (block * columns + self.pattern.columns.astype(kind)).ravel()
        return csr_array((self.values.ravel(), indices, starts), (count * rows, count * columns))

    @property
    def mT(self) -> Sparse:
        pattern, order = self.pattern.transposed
        return Sparse(pattern, self.values[..., order])

    def max(self, axis: int) -> Array:
        return self._of_each_row(np.maximum, axis)

    def min(self, axis: int) -> Array:
        return self._of_each_row(np.minimum, axis)

    def sum(self, axis: int) -> Array:
        return self._of_each_row(np.add, axis)

    def _of_each_row(self, combine: np.ufunc, axis: int) -> Array:
        if axis != -1:
            raise TypeError("a Sparse is reduced along its last axis only")
        counts, result = np.diff(self.pattern.starts), np.zeros(self.shape[:-1])
        if len(rows := np.flatnonzero(counts)):
            result[..., rows] = combine.reduceat(self.values, self.pattern.starts[rows], axis=-1)
        return combine(result, 0.0, out=result, where=counts < self.pattern.shape[1])


Matrices: TypeAlias = Array | Sparse  # (..., rows, columns)


def dense(matrices: Matrices) -> Array:
    """Return the matrices as an array, or raise `InputError` if it would not fit in memory."""
    if not isinstance(matrices, Sparse):
        return matrices
    memory.require(math.prod(matrices.shape), "an array with an entry for each pair of states")
    whole = np.zeros(matrices.shape)
    whole[..., matrices.pattern.rows, matrices.pattern.columns] = matrices.values
    return whole


def entries(matrices: Matrices) -> Array:
    """Return the entries that are stored, to be read or changed in place."""
    return matrices.values if isinstance(matrices, Sparse) else matrices


def entries_at(matrices: Matrices, rows: Array, columns: Array) -> Array:
    """Return the entries at these pairs of a row and a column, shape (..., len(rows))."""
    if not isinstance(matrices, Sparse):
        return matrices[..., rows, columns]
    pattern = matrices.pattern
    stored, wanted = (
        i * pattern.shape[1] + j for i, j in ((pattern.rows, pattern.columns), (rows, columns))
    )
    place, found = stored.searchsorted(wanted), np.zeros((*matrices.shape[:-2], len(rows)))
    is_stored = np.append(stored, -1)[place] == wanted
    found[..., is_stored] = matrices.values[..., place[is_stored]]
    return found


def triplets(matrices: Matrices) -> tuple[Array, Array, Array]:
    """Return the rows and columns of the stored entries, and their values (..., entries)."""
    if isinstance(matrices, Sparse):
        return matrices.pattern.rows, matrices.pattern.columns, matrices.values
    rows, columns = np.indices(matrices.shape[-2:]).reshape(2, -1)
    return rows, columns, matrices[..., rows, columns]


def diagonal(matrices: Matrices) -> Array:
    every = np.arange(matrices.shape[-1])
    return entries_at(matrices, every, every)


def shifted(matrices: Matrices, amount: Array) -> Matrices:
    """Add `amount` (...) all along the diagonal, which a `Sparse` must store."""
    if not isinstance(matrices, Sparse):
        return matrices + amount[..., None, None] * np.eye(matrices.shape[-1])
    pattern = matrices.pattern
    return Sparse(pattern, matrices.values + amount[..., None] * (pattern.rows == pattern.columns))


def row_sizes(matrices: Matrices) -> Array:
    """Return the largest magnitude in each row, (..., rows)."""
    if isinstance(matrices, Sparse):
        return abs(matrices).max(axis=-1)
    return np.abs(matrices).max(axis=-1, initial=0.0)


def row_of(matrices: Matrices, row: Array) -> Array:
    """Return one row of each of K matrices, (K, columns)."""
    if not isinstance(matrices, Sparse):
        return matrices[np.arange(len(row)), row]
    which, entry = np.nonzero(matrices.pattern.rows == row[:, None])
    found = np.zeros((len(row), matrices.shape[-1]))
    found[which, matrices.pattern.columns[entry]] = matrices.values[which, entry]
    return found


def columns_of(matrices: Matrices, columns: Array) -> Array:
    """Return these columns as an array (..., rows, len(columns))."""
    rows = np.arange(matrices.shape[-2])
    found = entries_at(matrices, rows.repeat(len(columns)), np.tile(columns, len(rows)))
    return found.reshape(*matrices.shape[:-1], len(columns))


def joined(parts: Sequence[Matrices]) -> Matrices:
    """Concatenate stacks of matrices along their first axis."""
    if len(parts) == 1:
        return parts[0]
    values = np.concatenate([entries(part) for part in parts])
    return Sparse(parts[0].pattern, values) if isinstance(parts[0], Sparse) else values


def times(matrices: Matrices, vectors: Array) -> Array:
    """Multiply each matrix by its vector (..., columns). For small ones `einsum` beats `@`."""
    if isinstance(matrices, Sparse):
        return (matrices @ vectors[..., None])[..., 0]
    return np.einsum("...ij,...j->...i", matrices, vectors)
