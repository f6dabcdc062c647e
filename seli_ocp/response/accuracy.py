"""Estimate each cell's error, to steer the mesh. Only the certificate's estimate is relied on.

Errors in the values are measured against the size of a class's costs, so that accuracy does not
depend on the unit in which those are given.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.controls import FREE
from ..model.flow import MeanFieldFlow
from ..model.formulas import Points
from ..model.system import System
from ..numerics import SUM_ROUNDING, Array
from ..numerics.mesh import Mesh
from ..numerics.polynomials import fitting, gauss_points, truncation_error
from ..numerics.sparse import Matrices, entries, row_sizes, times
from .policy import Policy
from .response import Response

# Values dwarf their differences by this factor. Below it, their rounding stays under any `tol`.
_DWARFS = 300.0


def steepest(horizon: float, size: Array | float = 1.0) -> Any:
    """Return the slope above which a control counts as a jump, whose error is one of timing."""
    return 1e4 * max(1.0, 1.0 / horizon) * np.maximum(size, 1.0)


def magnification(level: Array, tolerance: float, relative: float) -> Array:
    """Return the weight of errors in a quantity of size `level` that holds it to `relative`."""
    return tolerance / np.clip(max(relative, tolerance) * level, 1e-16, max(tolerance, 1e-16))


def mass_weight(system: System, mass: Array, tolerance: float, relative: float | None) -> Any:
    """Return the weight of errors in the masses (cells, d, n), which broadcasts to (cells, n)."""
    if relative is None and system.mass_unit == 1:
        return 1.0
    level = np.abs(mass).max(axis=1)
    unit = np.clip(level, system.mass_unit, 1.0)
    return (1.0 if relative is None else magnification(level / unit, tolerance, relative)) / unit


def estimate_errors(
    flow: MeanFieldFlow,
    policy: Policy,
    response: Response,
    generator: Matrices,
    tolerance: float,
    relative: float | None,
    clearance: Array | float,
) -> Array:
    """Estimate the error in the values and masses, and that in the controls; (cells, 2).

    A gradual control's polynomial may be off by less than its `clearance` beyond a bound.
    """
    r, mesh = response, response.mesh
    is_rough = mesh.holds(flow.junctions)[1] + mesh.holds(r.skipped_junctions)[1] > 0
    discount = flow.system.discount[mesh.class_index, None]
    stiffness = mesh.width[:, None] * (row_sizes(generator).max(axis=1) + discount)

    value = truncation_error(r.value_curve.coefficients, is_rough)
    if abs(r.scheme.carry) < 0.5:
        # In a stiff cell, an L-stable scheme's adjoint is only as good as its last term.
        last = np.abs(r.value_curve.coefficients[:, -1]) - 1e-14 * np.abs(r.value_end)
        value = np.maximum(value, last * np.minimum(stiffness / 8, 1.0))
    control = truncation_error(r.control_curve.coefficients, is_rough)
    if (has_kink := mesh.holds(flow.kinks)[1] > 0).any():
        control = np.maximum(control, r.control_curve.mismatch(flow.jumps) * has_kink[:, None] / 2)
    if is_rough.any():
        missed = _missed_cost(flow, policy, r) / np.maximum(stiffness / 4, 1.0)
        value = np.maximum(value, missed * is_rough[:, None])

    value /= np.maximum(np.abs(r.value).min(axis=1), r.value_unit[:, None])
    # The mean fields are made of the masses, and the controls magnify errors in those.
    mass = 4 * truncation_error(r.mass_curve.coefficients, is_rough)
    mass *= mass_weight(flow.system, r.mass, tolerance, relative)
    if not flow.system.equations.quantity_is_constant:
        mass = np.maximum(mass, 4 * _contribution_error(flow.system, r)[:, None])
    if flow.system.equations.formulas.control_fields:
        mass = np.maximum(mass, 4 * _control_field_error(flow, r, is_rough, policy.blur)[:, None])
    slope = np.ptp(r.control, axis=1) / mesh.width[:, None]
    control = np.maximum(control - policy.blur - clearance / 2, 0.0)
    control /= np.where(
        slope > 4 * steepest(mesh.horizon, np.abs(r.control).max(axis=(0, 1))), np.sqrt(slope), 1.0
    )
    return np.column_stack([np.maximum(value, mass).max(axis=1), control.max(axis=1, initial=0.0)])


def _contribution_error(system: System, response: Response) -> Array:
    """Estimate each cell's error in what it adds to mean fields whose definitions vary in time.

    That is a polynomial on the class's own mesh, which must resolve the definitions too.
    """
    mesh, nodes = response.mesh, gauss_points(response.mass_curve.size)
    t, class_index = mesh.times(nodes), mesh.class_index[:, None]
    (quantity,) = system.equations.state_quantity(t[..., None], system.table[class_index])
    parts = times(quantity, response.mass_curve.across(nodes)) * (system.weight[class_index] > 0)
    error = truncation_error(fitting(nodes) @ parts) / system.field_unit(parts)
    return error.max(axis=1, initial=0.0)


def control_means(flow: MeanFieldFlow, response: Response) -> Array:
    """Average the terms of the `control_fields` over each class, at the nodes; (cells, d, X)."""
    r, system, class_index = response, flow.system, response.mesh.class_index[:, None]
    if not system.equations.control_fields:
        return np.empty((*r.mass.shape[:2], 0))
    points = flow.points(class_index, r.mesh.times(r.scheme.nodes))
    # Within a cell a free control may pass its bound by a hair, which must not make a kink.
    control = np.where(r.active_set == FREE, r.control, system.clip(r.control, class_index))
    added = system.on_bounds(
        system.equations.control_quantity, (*points, r.value), control, class_index
    )
    return times(added, r.mass)


def _control_field_error(
    flow: MeanFieldFlow, response: Response, is_rough: Array, blur: Array
) -> Array:
    """Estimate each cell's error in what it adds to the mean fields of controls."""
    system, rows = flow.system, flow.system.equations.formulas.control_fields
    means = control_means(flow, response)[..., : len(rows)]
    error = truncation_error(response.scheme.node_curve @ (means - means[:, :1]), is_rough)
    error *= (system.weight[:, rows] > 0)[response.mesh.class_index] / system.field_unit(
        flow.field.coefficients[:, 0]
    )[rows]
    return np.maximum(error.max(axis=1) - blur.max(axis=1), 0.0)


def _missed_cost(flow: MeanFieldFlow, policy: Policy, response: Response) -> Array:
    """Estimate what the values (cells, n) lose because the nodes miss kinks in the mean fields.

    No polynomial shows this: it is the quadrature's error in the fields, times their effect on H.
    """
    mesh, middle = policy.mesh, response.scheme.degree // 2
    sampled = mesh.width[:, None] * (response.scheme.weights @ policy.points.field)
    exact = flow.cumulative(mesh.end) - flow.cumulative(mesh.start)
    missed = np.maximum(np.abs(exact - sampled) - 1e-15 * mesh.horizon, 0.0)
    at = [
        x[:, min(middle, x.shape[1] - 1)]
        for x in (*policy.points, response.value, response.control)
    ]
    (by_field,) = flow.system.equations.hamiltonian_by_field(*at)
    np.fmin(entries(by_field := abs(by_field)), 1e12, out=entries(by_field))
    return times(by_field, missed)


def typical_cost(system: System, mesh: Mesh, points: Points, control: Array, value: Array) -> Array:
    """Return each class's largest value or cost of halving its controls, or 1 if both are 0."""
    controls = system.clip(np.array([control, control / 2]), mesh.class_index[:, None])
    _, (whole, half), _ = system.equations.generator(*points, controls)
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(whole - half), posinf=0.0) * system.horizon
    cost = np.maximum.reduceat(np.maximum(np.abs(value), change).max(axis=(1, 2)), mesh.first)
    return np.where(cost > SUM_ROUNDING, cost, 1.0)  # less is the rounding of terms that cancel


def value_unit(system: System, mesh: Mesh, points: Points, control: Array, value: Array) -> Array:
    """Return for each cell the size below which an error in the values counts as absolute."""
    if np.maximum.reduceat(np.abs(value).max(axis=(1, 2)), mesh.first).min() >= 1:
        return np.ones(len(mesh))
    return np.minimum(typical_cost(system, mesh, points, control, value), 1.0).repeat(mesh.counts)


def shared_cost(value: Array) -> float:
    """Return the size of values (..., n) if it dwarfs their differences, and otherwise 0."""
    size, spread = np.abs(value).max(), np.ptp(value, axis=-1).max()
    return float(size) if size > _DWARFS * spread and value.shape[-1] > 1 else 0.0
