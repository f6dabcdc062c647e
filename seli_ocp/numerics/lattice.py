"""Refine and coarsen meshes on a dyadic lattice, so that different classes' meshes nest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import Array
from .mesh import Cuts, Mesh

_DEPTH = 40


@dataclass(frozen=True)
class Lattice:
    """The points k·unit/2ʲ. A point's origin is its position in steps of unit/2⁴⁰."""

    unit: float

    def fill(self, mesh: Mesh, spacing: Array) -> Cuts:
        """The points in each cell of the coarsest level that is no wider than its `spacing`."""
        level = np.clip(np.ceil(np.log2(self.unit / spacing) - 1e-9), 0, _DEPTH).astype(np.int64)
        step = np.ldexp(self.unit, -level)
        lowest = np.maximum(np.ceil(mesh.start / step), 1).astype(np.int64)
        counts = np.maximum(np.ceil(mesh.end / step).astype(np.int64) - lowest, 0)
        cell = np.repeat(np.arange(len(mesh)), counts)
        index = lowest[cell] + np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
        return Cuts(mesh.owner[cell], index * step[cell], index << (_DEPTH - level[cell]))

    def adapt(self, mesh: Mesh, excess: Array, order: int, *, coarsen: bool) -> Cuts:
        """The lattice points of a mesh on which the error should meet its tolerance.

        `excess` is each cell's error over the tolerance; the error shrinks like width^order.
        """
        keep = mesh.origin > 0
        if coarsen:
            keep &= ~_needless(mesh, excess, order)
        cuts = mesh.cuts.take(keep)
        if not (poor := excess > 1).any():
            return cuts
        shrink = np.clip(excess[poor] ** (-1 / order), 0.25, 0.6)
        return Cuts.join([cuts, self.fill(mesh.take(poor), mesh.width[poor] * shrink)])

    def can_split(self, mesh: Mesh) -> Array:
        return mesh.width > np.ldexp(self.unit, 2 - _DEPTH)


def _needless(mesh: Mesh, excess: Array, order: int) -> Array:
    """Lattice points finer than both neighbours, whose two cells would do as one."""
    coarseness = np.where(mesh.origin > 0, mesh.origin & -mesh.origin, 2 << _DEPTH)
    needless = coarseness < 1 << (_DEPTH - 2)
    needless[1:] &= coarseness[1:] < coarseness[:-1]
    needless[:-1] &= coarseness[:-1] < coarseness[1:]
    needless[1:] &= np.maximum(excess[1:], excess[:-1]) * 2.0**order < 0.1
    return needless
