"""The controls' bounds as the NLP can use them.

A wall is a bound beyond which the terms are undefined, as zero is for a·log(a). A free control may
pass any other bound while a junction is still misplaced, but never a wall.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.controls import inset
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from ...numerics.mesh import Mesh
from .lagrangian import lagrangian_of

_JUST_BEYOND = 1e-12
NO_WALL = 1e100  # the clearance of a control that has none


class Limits(NamedTuple):
    """All (cells, 1, A)."""

    lower: Array  # moved just inside, if the derivatives are not finite on the bound itself
    upper: Array
    lower_wall: Array  # the bound itself if it is a wall, and otherwise infinite
    upper_wall: Array

    def take(self, cells: Array | slice) -> Limits:
        return Limits(*(part[cells] for part in self))

    def clip(self, control: Array) -> Array:
        return np.clip(control, self.lower, self.upper)

    def clearance(self, control: Array) -> Array:
        """The control less the nearer wall; never zero."""
        above, below = (
            np.clip(gap, 1 / NO_WALL, NO_WALL)
            for gap in (control - self.lower_wall, self.upper_wall - control)
        )
        return np.where(above <= below, above, -below)


def limits_of(system: System, mesh: Mesh, points: Points, u: Array, control: Array) -> Limits:
    """Try the derivatives on each bound and just beyond it, at the nodes of each cell."""
    lower, upper = (bound[mesh.class_index, None] for bound in (system.lower, system.upper))
    if system.equations.is_quadratic:
        return Limits(lower, upper, np.full_like(lower, -np.inf), np.full_like(upper, np.inf))
    lagrangian, sides = lagrangian_of(system.equations), []
    for bound, inside, outward in zip((lower, upper), inset(lower, upper), (-1, 1), strict=True):
        on = np.where(np.isfinite(bound), bound, control)
        beyond = on + outward * _JUST_BEYOND * np.maximum(np.abs(on), 1.0) * np.isfinite(bound)
        probes = lagrangian.slopes(points, u, control, on, beyond)
        bend = lagrangian.slopes(points, u, on, on, on).curvature
        is_singular = ~(np.isfinite(probes.slope_at_lower) & np.isfinite(bend)).all(
            1, keepdims=True
        )
        is_wall = is_singular | ~np.isfinite(probes.slope_at_upper).all(axis=1, keepdims=True)
        sides.append(
            (np.where(is_singular, inside, bound), np.where(is_wall, bound, outward * np.inf))
        )
    (low, low_wall), (high, high_wall) = sides
    return Limits(low, high, low_wall, high_wall)
