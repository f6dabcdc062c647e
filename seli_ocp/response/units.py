"""The size of a class's costs, so that accuracy does not depend on the unit they are given in."""

from __future__ import annotations

import numpy as np

from ..model.formulas import Points
from ..model.system import System
from ..numerics import SUM_ROUNDING, Array
from ..numerics.mesh import Mesh

_ALL_ROUNDING = SUM_ROUNDING  # costs below this are taken for the rounding of terms that cancel
_DWARFS = 300.0  # by a smaller factor, the rounding stays below any `tol`


def typical_cost(system: System, mesh: Mesh, points: Points, control: Array, value: Array) -> Array:
    """For each class, its largest value, or what halving its controls would cost; or else 1."""
    controls = system.clip(np.array([control, control / 2]), mesh.class_index[:, None])
    _, (whole, half), _ = system.equations.generator(*points, controls)
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(whole - half), posinf=0.0) * system.horizon
    cost = np.maximum.reduceat(np.maximum(np.abs(value), change).max(axis=(1, 2)), mesh.first)
    return np.where(cost > _ALL_ROUNDING, cost, 1.0)


def value_unit(system: System, mesh: Mesh, points: Points, control: Array, value: Array) -> Array:
    """For each cell, the size below which an error in the values counts as absolute."""
    if np.maximum.reduceat(np.abs(value).max(axis=(1, 2)), mesh.first).min() >= 1:
        return np.ones(len(mesh))
    return np.minimum(typical_cost(system, mesh, points, control, value), 1.0).repeat(mesh.counts)


def shared_cost(value: Array) -> float:
    """The size of values (..., n) that dwarf their differences, which alone decide; or else 0."""
    size, spread = np.abs(value).max(), np.ptp(value, axis=-1).max()
    return float(size) if size > _DWARFS * spread and value.shape[-1] > 1 else 0.0
