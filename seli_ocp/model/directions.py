"""Directions in which a game's table of numbers can change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics import Array
from ..numerics.sparse import Matrices, columns_of

_HORIZON = 0  # its column in the table


@dataclass(frozen=True, eq=False)
class Directions:
    """R changes, each to one column of the table of numbers, which has a row for each class."""

    column: Array  # (R,)
    weight: Array  # (C, R) how far each class's entry moves

    def __len__(self) -> int:
        return len(self.column)

    @property
    def stretch(self) -> Array:
        """How far the horizon moves, (R,)."""
        return (self.column == _HORIZON).astype(float)

    def take(self, index: Array | slice) -> Directions:
        return Directions(self.column[index], self.weight[:, index])

    def along(self, by_row: Matrices, class_index: Array) -> Array:
        """Turn derivatives (..., K, columns) in the classes `class_index` into (..., K, R)."""
        weight = self.weight[class_index][..., None, :]
        return np.where(weight == 0, 0.0, columns_of(by_row, self.column)) * weight

    def size(self, table: Array) -> Array:
        """Return the size of each parameter, (R,), in the classes in which it moves."""
        return np.abs(table[:, self.column] * self.weight).max(axis=0)

    def unit(self, table: Array) -> Array:
        """Return a large change in each parameter, (R,): its size, or 1 if that is more."""
        return np.maximum(self.size(table), 1.0)
