"""Refine meshes where their error is too large.

One rule says how much narrower a cell must become. The new points lie on a dyadic lattice, so that
different classes' meshes nest and can be coarsened again; or, where the cells move with the
junctions and no lattice holds, at equal distances.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import Array
from .mesh import JUNCTION, KINK, Cuts, Mesh

_DEPTH = 40
_KINKS_PER_CELL = 3
_MILDEST, _HARSHEST = 0.6, 1 / 3  # the part of its width that a poor cell keeps in one refinement
_BEYOND_KINKS = 30.0  # an excess so large that a cell's kinks are unlikely to be its only cause


@dataclass(frozen=True)
class Lattice:
    """This is the dyadic lattice of the points k·unit/2ʲ, on which meshes are refined.

    The `origin` of a mesh point on it is its position in steps of unit/2⁴⁰.
    """

    unit: float

    def fill(self, mesh: Mesh, spacing: Array) -> Cuts:
        """Return each cell's points of the coarsest level that is no wider than its `spacing`."""
        level = np.clip(np.ceil(np.log2(self.unit / spacing) - 1e-9), 0, _DEPTH).astype(np.int64)
        step = np.ldexp(self.unit, -level)
        lowest = np.maximum(np.ceil(mesh.start / step), 1).astype(np.int64)
        counts = np.maximum(np.ceil(mesh.end / step).astype(np.int64) - lowest, 0)
        cell, index = _ranges(lowest, counts)
        return Cuts(mesh.class_index[cell], index * step[cell], index << (_DEPTH - level[cell]))

    def adapt(
        self, mesh: Mesh, excess: Array, order: int, kinks: Array, *, coarsen: bool = False
    ) -> Cuts:
        """Return the lattice points and kinks of a mesh on which the error meets its tolerance.

        `excess` is each cell's error over the tolerance, and shrinks like width^order. `kinks` are
        the sorted times at which the curves are known to bend.
        """
        keep = (mesh.origin > 0) | (mesh.origin == KINK)
        if coarsen:
            keep &= ~_needless(mesh, excess, order)
        cuts = mesh.cuts.take(keep)
        return Cuts.join([cuts, _finer(mesh, excess, order, kinks, self.fill)])

    def recognise(self, mesh: Mesh) -> Mesh:
        """Label a mesh from elsewhere: junctions stay, and what is off the lattice is a kink."""
        position = np.ldexp(mesh.start / self.unit, 24)
        nearest = np.rint(position).astype(np.int64)
        origin = np.where(np.abs(position - nearest) < 1e-6, nearest << (_DEPTH - 24), KINK)
        return replace(mesh, origin=np.where(mesh.origin == JUNCTION, JUNCTION, origin))

    def can_split(self, mesh: Mesh) -> Array:
        return mesh.width > np.ldexp(self.unit, 2 - _DEPTH)


def refined_starts(mesh: Mesh, excess: Array, order: int) -> Array:
    """Return the cells' starts after refining one class's mesh by equal parts."""
    return np.union1d(mesh.start, _finer(mesh, excess, order, np.empty(0), equal_parts).time)


def equal_parts(mesh: Mesh, spacing: Array) -> Cuts:
    """Cut each cell into the fewest equal parts that are no wider than its `spacing`."""
    counts = np.ceil(mesh.width / spacing - 1e-9).astype(int)
    cell, index = _ranges(np.zeros_like(counts), counts)
    time = mesh.start[cell] + mesh.width[cell] * index / counts[cell]
    return Cuts.of(mesh.class_index[cell], time, KINK)


def _finer(
    mesh: Mesh, excess: Array, order: int, kinks: Array, fill: Callable[[Mesh, Array], Cuts]
) -> Cuts:
    """Return the points to add, which `fill` places in the cells whose `excess` is above 1.

    A cell that holds a few of the `kinks` is cut at those first, as they are the likely cause.
    """
    if not (is_poor := excess > 1).any():
        return mesh.cuts.take(is_poor)
    poor, excess = mesh.take(is_poor), excess[is_poor]
    lowest, counts = poor.holds(kinks)
    counts[counts > _KINKS_PER_CELL] = 0
    cell, index = _ranges(lowest, counts)
    shrink = np.clip(excess ** (-1 / order), np.where(counts, _MILDEST, _HARSHEST), _MILDEST)
    split = (counts == 0) | (excess > _BEYOND_KINKS)
    finer = fill(poor.take(split), (poor.width * shrink)[split])
    return Cuts.join([finer, Cuts.of(poor.class_index[cell], kinks[index], KINK)])


def following(cuts: Cuts, kinks: Array, classes: Array, take_all: bool) -> Cuts:
    """Move each cut that was made at a kink to the nearest of the new `kinks`.

    With `take_all`, replace those cuts by a cut at every kink in each of the `classes`.
    """
    is_kink = cuts.origin == KINK
    if take_all or not len(kinks):
        return Cuts.join([cuts.take(~is_kink), Cuts.of(classes[:, None], kinks, KINK)])
    nearest = ((kinks[1:] + kinks[:-1]) / 2).searchsorted(cuts.time)
    return cuts._replace(time=np.where(is_kink, kinks[nearest], cuts.time))


def _ranges(lowest: Array, counts: Array) -> tuple[Array, Array]:
    """Join the ranges of counts[i] integers from lowest[i]; return each entry's i and value."""
    row = np.repeat(np.arange(len(counts)), counts)
    return row, lowest[row] + np.arange(len(row)) - (counts.cumsum() - counts)[row]


def _needless(mesh: Mesh, excess: Array, order: int) -> Array:
    """Mark the lattice points finer than both neighbours, whose two cells would do as one."""
    # The lowest set bit of a point's position is the spacing of the coarsest level that has it.
    coarseness = np.where(mesh.origin > 0, mesh.origin & -mesh.origin, 2 << _DEPTH)
    needless = coarseness < 1 << (_DEPTH - 2)
    needless[1:] &= coarseness[1:] < coarseness[:-1]
    needless[:-1] &= coarseness[:-1] < coarseness[1:]
    needless[1:] &= np.maximum(excess[1:], excess[:-1]) * 2.0**order < 0.1
    return needless
