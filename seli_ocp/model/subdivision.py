"""Divide time into cells until interval bounds show that nothing hides inside any of them.

This is interval branch and bound (Moore, Kearfott and Cloud, Introduction to Interval Analysis,
2009), run on all cells of all classes at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..numerics.mesh import RESOLUTION
from .pieces import Smooth

_PARTS = 4  # of a divided cell. Fewer rounds are quicker than fewer cells
_BLOCK = 2**13  # cells to start from at a time, for memory
# Cells in one round, plus this many for each to start from. Bounds that need more never tighten.
_MOST_CELLS, _MOST_EACH = 2**18, 64
# A level is not followed further once its bounds have shrunk to this fraction of what they were,
# if the level itself is as much smaller again.
_CANCELLED = 1e-3


class Cells(NamedTuple):
    """Stretches of time on each of which a `Smooth` has one formula."""

    owner: Array  # (cells,) which row of numbers
    start: Array
    end: Array
    constants: Array  # (cells, ·)

    def take(self, index: Array) -> Cells:
        return Cells(*(part[index] for part in self))

    def bounds(self, function: Smooth) -> tuple[Array, Array]:
        """The least and the greatest of the function and its derivative; each is (cells, 2)."""
        return function.bounds((self.start[:, None], self.end[:, None]), (self.constants,) * 2)

    def is_finest(self, horizon: float) -> Array:
        """Whether a mesh could not tell the parts of each cell apart."""
        return self.end - self.start < 4 * _PARTS * RESOLUTION * horizon

    def divided(self, roots: int) -> Cells:
        """The parts of every cell, in a search that began with `roots` cells."""
        if _PARTS * len(self.owner) > _MOST_CELLS + _MOST_EACH * roots:
            raise InputError(
                f"a term changes too often near t = {np.median(self.start):.6g}, or cancels too "
                "closely, to rule out a short pulse; simplify it, for instance by writing "
                "(t - c)**2 and not its expansion, or give it as data in a ca.interpolant"
            )
        edges = np.linspace(self.start, self.end, _PARTS + 1, axis=1)
        owner, constants = (x.repeat(_PARTS, axis=0) for x in (self.owner, self.constants))
        return Cells(owner, edges[:, :-1].ravel(), edges[:, 1:].ravel(), constants)


def first_cells(function: Smooth, rows: Array, edges: Array) -> Iterator[Cells]:
    """The pieces between `edges` for each of the `rows`, a few rows at a time."""
    pieces = len(edges) - 1
    step = max(_BLOCK // pieces, 1)
    for first in range(0, len(rows), step):
        own = np.arange(first, min(first + step, len(rows)))
        start, end = np.tile(edges[:-1], len(own)), np.tile(edges[1:], len(own))
        owner = own.repeat(pieces)
        yield Cells(owner, start, end, function.constants((start + end) / 2, rows[owner]))


def monotonic_cuts(
    level: Smooth, rows: Array, edges: Array, *, everywhere: bool
) -> tuple[Array, Array]:
    """Cut each row's time so that `level` is monotonic, `everywhere` or where it may be zero."""
    owners, times = [], []
    for cells in first_cells(level, rows, edges):
        roots, size = len(cells.owner), np.zeros(len(rows))
        while len(cells.owner):
            low, high = cells.bounds(level)
            may_turn = (low[:, 1] < 0) & (high[:, 1] > 0)
            is_open = may_turn & (everywhere | (low[:, 0] <= 0) & (high[:, 0] >= 0))
            with np.errstate(invalid="ignore"):
                spread, width = high[:, 0] - low[:, 0], cells.end - cells.start
                np.maximum.at(size, cells.owner, np.where(np.isfinite(spread), spread, 0.0))
                (middle,) = level.values((cells.start + width / 2)[:, None], cells.constants)
                shown = np.abs(middle[:, 0]) + np.abs(middle[:, 1]) * width
                # As in fmax(f, p·f) with p = 1, where no cell is short enough.
                cancels = (shown <= _CANCELLED * spread) & (
                    spread <= _CANCELLED * size[cells.owner]
                )
            is_open &= (spread > 0) & ~cancels
            cells = cells.take(is_open & ~cells.is_finest(edges[-1])).divided(roots)
            owners.append(cells.owner)
            times.append(cells.start)
    return np.concatenate(owners), np.concatenate(times)
