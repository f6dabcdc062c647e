"""What follows from a policy: its value function, the distribution, and their errors."""

from __future__ import annotations

import numpy as np

from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array
from ..numerics.failures import Breakdown
from ..numerics.mesh import Mesh
from ..numerics.propagator import Propagator
from .accuracy import estimate_errors
from .flow import MeanFieldFlow
from .policy import Policy
from .problem import Discretisation
from .response import Response
from .units import value_unit

_KEEP_INVERSES = 64  # for up to this many classes


def outcome(
    setup: Discretisation,
    flow: MeanFieldFlow,
    policy: Policy,
    tolerance: float,
    values: tuple[Array, Array] | None = None,
) -> Response:
    """`values` are u at the nodes and at the cells' ends, if a method has them already."""
    system, scheme, mesh = flow.system, setup.scheme, policy.mesh
    generator, cost, usage = finite_terms(system, mesh, policy.points, policy.control)
    try:
        propagator = Propagator(mesh, scheme, generator)
    except np.linalg.LinAlgError:
        raise Breakdown("the collocation equations are singular") from None
    if values is None:
        terminal = flow.terminal(mesh.classes)[0]
        stages, ends = propagator.backward(terminal[..., None], cost[..., None])
        values = stages[..., 0], ends[..., 0]
    mass, mass_start = propagator.forward(system.initial[mesh.classes, :, None])
    if not np.isfinite(values[0].sum() + mass.sum()):
        raise Breakdown("the value function is not finite")
    is_small = len(system.share) <= _KEEP_INVERSES
    response = Response(
        scheme=scheme,
        mesh=mesh,
        active_set=policy.active_set,
        control=policy.control,
        value=values[0],
        value_end=values[1],
        mass=mass[..., 0],
        mass_start=mass_start[..., 0],
        spent=mesh.width[:, None] * (scheme.weights @ (usage @ mass)[..., 0]),
        gain=policy.gain,
        value_unit=value_unit(system, mesh, policy.points, policy.control, values[0]),
        errors=np.empty((len(mesh), 2)),
        policy_residual=np.zeros_like(values[0]),
        inverse=propagator.inverse if is_small else np.empty((len(mesh), 0, 0)),
    )
    response.errors[:] = estimate_errors(
        flow, policy, response, generator, tolerance, setup.relative
    )
    return response


def finite_terms(system: System, mesh: Mesh, points: Points, control: Array) -> list[Array]:
    """The generator, the cost and the budgets' usage at the nodes, or `Breakdown`."""
    generator, cost, usage = system.equations.generator(*points, control)
    if not (is_finite := np.isfinite(cost) & np.isfinite(generator).all(axis=-1)).all():
        cell, node, _ = np.argwhere(~is_finite)[0]
        raise Breakdown(
            f"a rate or a cost of class {mesh.class_index[cell] + 1} is not finite at "
            f"t = {points.t[cell, node, 0]:.4g}"
        )
    return [generator, cost, usage]
