"""How strongly the mean fields of controls act on themselves, at one and the same time.

Firms may sell all that they can just below some price, and nothing just above it. The linearisation
sees none of that while they are on a bound, so Newton's steps leap from one bound to the other.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from ...model.equations import Equations
from ...numerics.batch import Batch
from .fixed_point import FixedPoint


def instant_feedback(point: FixedPoint) -> float:
    """The most that those fields would change with a change in them, if no control were on a bound.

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
    """*points, u, control, m, the fields' spans → a class's part in it for each field, (X,)."""
    f, rows = equations.formulas, equations.formulas.control_fields
    span = ca.SX.sym("span", len(rows))
    push = ca.fabs(ca.jacobian(equations.slope, f.field[rows])) @ span
    move = ca.if_else(equations.curvature > 0, push / equations.curvature, 0)
    effect = ca.fabs(ca.jacobian(equations.added[rows, :] @ f.occupancy, f.control))
    inputs = [*equations.point, equations.value, f.control, f.occupancy, span]
    return Batch(inputs, [effect @ move / span])
