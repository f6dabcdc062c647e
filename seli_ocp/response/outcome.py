"""Compute what follows from a policy: its value function, the distribution and their errors."""

from __future__ import annotations

import numpy as np

from ..model.flow import MeanFieldFlow
from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array
from ..numerics.failures import Breakdown
from ..numerics.mesh import Mesh
from ..numerics.propagator import Propagator
from ..numerics.sparse import Matrices, entries, row_sizes
from .accuracy import estimate_errors, mass_weight, value_unit
from .gradual import kink_errors, with_gradual
from .policy import Policy
from .problem import Discretisation
from .response import Response

_KEEP_FACTORS = 64  # for up to this many classes


def outcome(
    setup: Discretisation,
    flow: MeanFieldFlow,
    policy: Policy,
    tolerance: float,
    values: tuple[Array, Array] | None = None,
) -> Response:
    """Follow `policy`. `values` are u at the nodes and the cells' ends, if a method has them."""
    system, scheme, mesh = flow.system, setup.scheme, policy.mesh
    generator, cost, usage = terms = finite_terms(system, mesh, policy.points, policy.control)
    try:
        solver = Propagator(mesh, scheme, generator, discount=system.discount)
    except np.linalg.LinAlgError:
        raise Breakdown("the collocation equations are singular") from None
    if values is None:
        terminal = flow.terminal(mesh.classes)[0]
        stages, ends = solver.backward(terminal[..., None], cost[..., None])
        values = stages[..., 0], ends[..., 0]
    mass, mass_start = solver.forward(system.initial[mesh.classes, :, None])
    if not np.isfinite(values[0].sum() + mass.sum()):
        raise Breakdown("the value function is not finite")
    is_small = len(system.share) <= _KEEP_FACTORS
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
        factors=solver.factors if is_small else np.empty((len(mesh), 0, 0)),
        is_gradual=np.empty((len(mesh), 0), dtype=bool),
        beyond=np.empty((len(mesh), scheme.degree, 0)),
        junctions=np.empty((len(mesh), 0)),
    )
    skipped = clearance = np.zeros(())
    if policy.gradual is not None:
        response, clipped = with_gradual(system, response, policy.gradual, policy.blur, tolerance)
        clearance = clipped.clearance
        weight = mass_weight(system, response.mass, tolerance, setup.relative)
        skipped = kink_errors(system, policy, response, clipped, terms, solver, weight)
    response.errors[:] = estimate_errors(
        flow, policy, response, generator, tolerance, setup.relative, clearance
    )
    np.maximum(response.errors[:, 0], skipped, out=response.errors[:, 0])
    return response


def finite_terms(
    system: System, mesh: Mesh, points: Points, control: Array
) -> tuple[Matrices, Array, Array]:
    """Return the generator, the cost and the budgets' usage at the nodes, or raise `Breakdown`."""
    generator, cost, usage = system.equations.generator(*points, control)
    if not (np.isfinite(cost).all() and np.isfinite(entries(generator)).all()):
        cell, node, _ = np.argwhere(~np.isfinite(cost + row_sizes(generator)))[0]
        raise Breakdown(
            f"a rate or a cost of class {mesh.class_index[cell] + 1} is not finite at "
            f"t = {points.t[cell, node, 0]:.4g}"
        )
    return generator, cost, usage
