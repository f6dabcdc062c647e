"""Measure how weakly a Hamiltonian is curved in its controls.

Little curvature makes a best response leap between its bounds, and none makes an arc singular. It
is compared with the costs, and with the push that a mean field of controls gives those controls.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from ...model.equations import Equations
from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.batch import Batch
from ...response.response import Response
from .fixed_point import FixedPoint

FLAT = 1e-3  # H bends by this part of a class's costs at most, over the control's whole range
_NONE = 1e-100  # a control's effect on the rates that cannot be divided by


def relative_slopes(
    flow: MeanFieldFlow, response: Response, fractions: Array
) -> tuple[Array, Array]:
    """Return how much H rises and bends over each control's range, relative to the costs.

    Both are (cells, fractions, A), and infinite for a control that has no range.
    """
    system, r, mesh = flow.system, response, response.mesh
    class_index, t = mesh.class_index[:, None], mesh.times(fractions)
    points = flow.points(class_index, t)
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
    # A decision weighs only the differences in value that a transition can bring about.
    source, target = ca.sparsify(system.equations.formulas.rates).sparsity().get_triplet()
    spread = np.abs(r.value[..., source] - r.value[..., target]).max(axis=2, initial=0.0)
    spread = np.maximum.reduceat(spread.max(axis=1), mesh.first)
    cost = np.where(spread > 0, spread, np.abs(r.value).max()).repeat(mesh.counts) / mesh.horizon
    cost = np.maximum(cost, 1e-300)[:, None, None]
    with np.errstate(all="ignore"):
        rise, bend = slope * span / cost, curvature * span**2 / cost
    return np.where(span > 0, rise, np.inf), np.where(span > 0, bend, np.inf)


def bend_at_nodes(point: FixedPoint) -> Array:
    """Return H's relative curvature at an iterate's nodes, (cells, d, A); see `relative_slopes`."""
    return relative_slopes(point.flow, point.response, point.response.scheme.nodes)[1]


def instant_feedback(point: FixedPoint) -> float:
    """Return the gain of mean fields of controls on themselves, were no control bounded.

    Firms may sell all that they can just below some price, and nothing just above it. While they
    are on a bound the linearisation sees none of that, so Newton's steps leap between the bounds.
    Controls in which H is not convex are left out: they jump, and their jumps are followed.
    """
    system, r = point.problem.system, point.response
    rows = system.equations.formulas.control_fields
    if not rows or point.problem.policy is not None or point.problem.field is not None:
        return 0.0
    class_index = r.mesh.class_index[:, None]
    points = point.flow.points(class_index, r.mesh.times(r.scheme.nodes))
    control, span = system.inside(r.control, class_index), system.field_span[rows]
    (gain,) = _gain(system.equations)(*points, r.value, control, r.mass, span)
    by_class = np.maximum.reduceat(np.nan_to_num(gain, posinf=0.0).max(axis=1), r.mesh.first)
    return float((system.weight[:, rows] * by_class).sum(axis=0).max())


@lru_cache(maxsize=16)
def _gain(equations: Equations) -> Batch:
    """Compile a class's part (X,) of `instant_feedback`.

    The arguments are *points, u, the control, m and the spans of the mean fields.
    """
    f, rows = equations.formulas, equations.formulas.control_fields
    span = ca.SX.sym("span", len(rows))
    push = ca.fabs(ca.jacobian(equations.slope, f.field[rows])) @ span
    move = ca.if_else(equations.curvature > 0, push / equations.curvature, 0)
    effect = ca.fabs(ca.jacobian(equations.added[rows, :] @ f.occupancy, f.control))
    inputs = [*equations.point, equations.value, f.control, f.occupancy, span]
    return Batch(inputs, [effect @ move / span])
