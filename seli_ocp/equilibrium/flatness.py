"""Evidence that a Hamiltonian is flat in a control, which is what makes an arc singular."""

from __future__ import annotations

import numpy as np

from ..model.controls import FREE
from ..model.system import System
from ..numerics import Array
from ..response.fixed_point import FixedPoint

_FLAT = 1e-3  # H bends by this part of a class's costs at most, over the control's whole range


def is_flat(system: System, point: FixedPoint, bend: float = _FLAT) -> Array:
    """By `system`'s H, at the nodes of `point`, which may be a smoothed game's; (cells, d, A)."""
    r, mesh = point.response, point.response.mesh
    class_index, t = mesh.class_index[:, None], mesh.times(r.scheme.nodes)
    points = point.flow.points(class_index, t)._replace(row=system.table[class_index])
    _, curvature = system.equations.control_slopes(*points, r.value, r.control)
    span = (system.upper - system.lower)[class_index]
    span = np.where(np.isfinite(span), span, np.abs(r.control).max(axis=(0, 1)))
    spread = np.maximum.reduceat(np.ptp(r.value, axis=2).max(axis=1), mesh.first)
    cost = np.where(spread > 0, spread, np.abs(r.value).max()).repeat(mesh.counts) / mesh.horizon
    with np.errstate(invalid="ignore"):
        return (curvature * span**2 <= bend * cost[:, None, None]) & (span > 0)


def time_inside_while_flat(system: System, point: FixedPoint, bend: float = _FLAT) -> float:
    """The longest that any class's control is off its bounds while H is flat in it, in horizons."""
    r, mesh = point.response, point.response.mesh
    parts = r.scheme.weights @ (is_flat(system, point, bend) & (r.active_set == FREE))
    times = np.add.reduceat(mesh.width[:, None] * parts, mesh.first)
    return float(times.max(initial=0.0)) / mesh.horizon
