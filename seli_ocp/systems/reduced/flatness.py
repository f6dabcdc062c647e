"""Evidence that a Hamiltonian is flat in a control, which is what makes an arc singular."""

from __future__ import annotations

import numpy as np

from ...model.controls import FREE
from ...model.flow import MeanFieldFlow
from ...model.system import System
from ...numerics import Array
from ...response.response import Response
from .fixed_point import FixedPoint

FLAT = 1e-3  # H bends by this part of a class's costs at most, over the control's whole range
_NONE = 1e-100  # a control's effect on the rates that cannot be divided by


def relative_slopes(
    system: System, flow: MeanFieldFlow, response: Response, fractions: Array
) -> tuple[Array, Array]:
    """How much `system`'s H rises and bends over each control's range, relative to the costs.

    The response may be a smoothed game's. Both are (cells, fractions, A), and infinite for a
    control that has no range.
    """
    r, mesh = response, response.mesh
    class_index, t = mesh.class_index[:, None], mesh.times(fractions)
    points = flow.points(class_index, t)._replace(row=system.table[class_index])
    control = system.clip(r.control_curve.across(fractions), class_index)
    slope, curvature = system.equations.control_slopes(
        *points, r.value_curve.across(fractions), control
    )
    span = (system.upper - system.lower)[class_index]
    if not np.isfinite(span).all():
        # Without a bound, a control ranges as far as it is used, or as it takes to move a player.
        (leverage,) = system.equations.leverage(*points, control)
        leverage = mesh.horizon * np.nan_to_num(leverage, posinf=0.0).max(axis=(0, 1))
        moving = np.divide(1.0, leverage, out=np.zeros_like(leverage), where=leverage > _NONE)
        span = np.where(
            np.isfinite(span), span, np.maximum(np.abs(r.control).max(axis=(0, 1)), moving)
        )
    spread = np.ptp(r.value, axis=2)
    if system.equations.formulas.is_sparse:  # only the differences between neighbours decide
        pattern = system.equations.pattern
        spread = np.abs(r.value[..., pattern.rows] - r.value[..., pattern.columns]).max(axis=2)
    spread = np.maximum.reduceat(spread.max(axis=1), mesh.first)
    cost = np.where(spread > 0, spread, np.abs(r.value).max()).repeat(mesh.counts) / mesh.horizon
    cost = np.maximum(cost, 1e-300)[:, None, None]
    with np.errstate(all="ignore"):
        rise, bend = slope * span / cost, curvature * span**2 / cost
    return np.where(span > 0, rise, np.inf), np.where(span > 0, bend, np.inf)


def bend_at_nodes(system: System, point: FixedPoint) -> Array:
    return relative_slopes(system, point.flow, point.response, point.response.scheme.nodes)[1]


def time_inside_while_flat(system: System, point: FixedPoint, bend: float = FLAT) -> float:
    """The longest that any class's control is off its bounds while H is flat in it, in horizons."""
    r, mesh = point.response, point.response.mesh
    parts = r.scheme.weights @ ((bend_at_nodes(system, point) <= bend) & (r.active_set == FREE))
    times = np.add.reduceat(mesh.width[:, None] * parts, mesh.first)
    return float(times.max(initial=0.0)) / mesh.horizon
