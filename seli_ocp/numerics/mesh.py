"""Represent the time meshes of many classes at once, each class with its own intervals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import EPSILON, Array

# Why an interval starts where it does. A positive origin is a position on a `Lattice`; these take
# precedence over it, and each over those to its right.
FIXED, JUNCTION, KINK = -3, -2, -1

# Points closer than this fraction of the horizon count as one.
RESOLUTION = 2.0**-42


class Cuts(NamedTuple):
    """Points at which to cut the classes' time axes."""

    class_index: Array
    time: Array
    origin: Array

    @classmethod
    def of(cls, class_index: Array, time: Array, origin: int | Array) -> Cuts:
        """Make cuts from classes, times and origins that broadcast together."""
        shape = np.broadcast(class_index, time, origin).shape
        return cls(*(np.full(shape, part).ravel() for part in (class_index, time, origin)))

    @classmethod
    def join(cls, parts: Sequence[Cuts]) -> Cuts:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Array) -> Cuts:
        return Cuts(*(part[index] for part in self))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A flat list of cells, sorted by class and then by time. A cell is one class's interval."""

    class_index: Array  # (cells,) the class
    start: Array
    end: Array
    origin: Array

    @classmethod
    def cut(cls, cuts: Cuts, horizon: float) -> Mesh:
        """Cut [0, horizon] for every class in `cuts`, each of which needs a cut at 0."""
        gap = RESOLUTION * horizon
        cuts = cuts.take(cuts.time < horizon - gap)
        class_index, time, origin = cuts.take(np.lexsort((cuts.time, cuts.class_index)))
        is_new = np.ones(len(time), dtype=bool)
        is_new[1:] = (time[1:] - time[:-1] > gap) | (class_index[1:] != class_index[:-1])
        keep = np.lexsort((origin, is_new.cumsum()))[is_new]
        class_index, time = class_index[keep], time[keep]
        end = np.full(len(time), horizon)
        end[:-1] = np.where(class_index[1:] == class_index[:-1], time[1:], horizon)
        return cls(class_index, time, end, origin[keep])

    @classmethod
    def common(cls, edges: Array, classes: int = 1) -> Mesh:
        """Make a mesh in which every class has the same intervals, between these `edges`."""
        return cls.cut(Cuts.of(np.arange(classes)[:, None], edges[:-1], FIXED), edges[-1])

    @classmethod
    def join(cls, parts: Sequence[Mesh]) -> Mesh:
        return cls(*map(np.concatenate, zip(*(part._columns for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.class_index)

    def take(self, index: Array | slice) -> Mesh:
        return Mesh(*(column[index] for column in self._columns))

    @property
    def _columns(self) -> tuple[Array, ...]:
        return self.class_index, self.start, self.end, self.origin

    @property
    def horizon(self) -> float:
        return float(self.end[-1])

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.class_index, self.start, self.origin)

    @cached_property
    def width(self) -> Array:
        return self.end - self.start

    @cached_property
    def first(self) -> Array:
        """The index of each class's first cell."""
        return np.flatnonzero(self.start == 0)

    @cached_property
    def last(self) -> Array:
        return np.append(self.first[1:], len(self)) - 1

    @cached_property
    def counts(self) -> Array:
        """How many cells each class has."""
        return self.last - self.first + 1

    @cached_property
    def classes(self) -> Array:
        return self.class_index[self.first]

    def times_of(self, origin: int) -> Array:
        """Return the distinct times, in order, at which cells of this origin start."""
        return np.unique(self.start[self.origin == origin])

    def times(self, fractions: Array) -> Array:
        """Return the times at these fractions of every cell, (cells, len(fractions)).

        An end is moved a few floats inwards, so that whatever jumps there shows this cell's side.
        """
        inset = 2 * EPSILON * self.end[:, None]
        times = self.start[:, None] + self.width[:, None] * fractions
        return np.minimum(
            np.maximum(times, self.start[:, None] * (1 + 2 * EPSILON)), self.end[:, None] - inset
        )

    def holds(self, times: Array) -> tuple[Array, Array]:
        """Find in each cell the first of the sorted `times`; return its index and their count."""
        margin = 1e-5 * self.width
        first = times.searchsorted(self.start + margin)
        return first, times.searchsorted(self.end - margin) - first

    def locate(self, class_index: Array | int, t: Array) -> tuple[Array, Array]:
        """Return the cell that holds each point, and the point's fraction of the way through it."""
        if isinstance(class_index, int) and len(self.first) == 1:
            cell = self.start.searchsorted(t, side="right") - 1
        else:
            # NumPy orders complex numbers by real and then by imaginary part.
            cell = self._keys.searchsorted(class_index + 1j * t, side="right") - 1
        return cell, (t - self.start[cell]) / self.width[cell]

    @cached_property
    def _keys(self) -> Array:
        return self.class_index + 1j * self.start

    def blocks(self, cells: int) -> Iterator[slice]:
        """Split the cells into runs of whole classes, of about `cells` each, to bound memory."""
        starts = self.first[np.unique(self.first // cells, return_index=True)[1]].tolist()
        return map(slice, starts, [*starts[1:], len(self)])


def snapped(times: Array, anchors: Array, gap: float) -> Array:
    """Move each time to the nearest of the sorted `anchors`, if that is within `gap`."""
    nearest = anchors[((anchors[1:] + anchors[:-1]) / 2).searchsorted(times)]
    return np.where(np.abs(times - nearest) <= gap, nearest, times)
