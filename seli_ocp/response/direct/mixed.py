"""The direct response on the arcs of a mixed equilibrium.

On an arc the NLP has a whole line of solutions, so the mixed control is held where the equilibrium
needs it. It is one of those solutions only if holding it takes no force: its multiplier is zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.failures import Breakdown
from ..outcome import outcome
from ..policy import Policy
from ..response import Response
from ..rounds import Request
from .limits import limits_of
from .nlp import Optimum
from .options import likeliest
from .scaling import Start, scaled
from .solver import ClassSolver

# A multiplier that is wrong by this many tolerances, relative to its terms, is no rounding.
_WRONG, _LEAST_TOLERANCE = 100.0, 1e-12


def held_on_arcs(
    solver: ClassSolver, request: Request, policy: Policy, is_mixed: Array
) -> Response:
    """IPOPT finds the costates and the other free controls."""
    flow, mesh, scheme = request.flow, policy.mesh, request.setup.scheme
    guess = outcome(request.setup, flow, policy, request.tolerance)
    limits = limits_of(flow.system, mesh, policy.points, guess.value, policy.control)
    control = limits.clip(policy.control)
    start = Start(mesh, policy.points, limits, control, guess.value, guess.value_end)
    nlps = scaled(flow, scheme, start)
    is_given = (policy.active_set != FREE) | is_mixed[:, None]
    is_held = is_given | likeliest(flow.system, control)
    if not flow.system.equations.is_quadratic:
        is_held |= (control == limits.lower) | (control == limits.upper)
    by_class = enumerate(np.split(is_held, mesh.first[1:]))
    ends = (solver.holding(nlps.of_class(k), own) for k, own in by_class)
    found = Optimum(*map(np.concatenate, zip(*ends, strict=True)))

    slope, side = found.slope, policy.active_set
    wrong = np.select([side == LOWER, side == UPPER], [-slope, slope], np.abs(slope))
    wrong *= is_mixed.any(axis=0) & (limits.lower < limits.upper)
    size = np.maximum.reduceat(nlps.size.max(axis=1), mesh.first).repeat(mesh.counts, axis=0)
    is_wrong = wrong > _WRONG * max(request.tolerance, _LEAST_TOLERANCE) * size[:, None]
    if is_wrong.any():
        whose = f"class {mesh.class_index[is_wrong.any(axis=(1, 2))][0] + 1}"
        raise Breakdown(f"IPOPT's multipliers do not bear out the arcs of {whose}")
    policy = replace(policy, control=np.where(is_given, policy.control, found.control))
    return outcome(request.setup, flow, policy, request.tolerance, (found.value, found.value_end))
