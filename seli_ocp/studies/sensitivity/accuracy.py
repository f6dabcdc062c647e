"""How the error of a derivative is measured.

An error counts relative to the largest change that the parameter causes in any curve.
"""

from __future__ import annotations

import numpy as np

from ...numerics import Array
from ...numerics.mesh import Mesh

LEAST_CHANGE = 1e-4  # a smaller effect of a large change in the parameter counts as this much
DIVERGING = 1e-2  # a derivative whose error stays above this does not exist
# Two solves put a junction at slightly different times, so samples keep off the cells' edges, and
# out of cells that are shorter than this part of the horizon.
_FRACTIONS, _SHORTEST = np.array([0.02, 0.35, 0.7, 0.98]), 1e-7


class NotSmooth(Exception):
    """A result has no derivative in some direction. The message gives the reason."""


def sample_times(mesh: Mesh) -> tuple[Array, Array]:
    """Return the times (cells, 4) and the classes (cells, 1) at which errors are measured."""
    wide = mesh.take(mesh.width > _SHORTEST * mesh.horizon)
    return wide.times(_FRACTIONS), wide.class_index[:, None]
