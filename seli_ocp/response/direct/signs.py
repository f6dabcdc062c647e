"""Measure how far an NLP's solution on a fixed active set violates the bounds' KKT conditions.

A held control whose multiplier has the wrong sign, or a free one beyond its bound, would move by
some distance for some time. Those two are turned into an error of the kind that `tol` bounds.
"""

from __future__ import annotations

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.mesh import Mesh
from ...numerics.polynomials import lobatto_points
from ..accuracy import steepest
from ..policy import node_points
from ..response import Response
from ..rounds import Request
from .active_set import Multipliers, multipliers_at
from .basins import Arcs
from .nlp import Optimum

LEAST_ERROR = 1e-12  # what IPOPT's multipliers can resolve
_FARTHEST = 1e6  # stands for the distance that a control without curvature or bound would move


def between_nodes(request: Request, response: Response) -> Array:
    """Measure each cell's violation between its nodes, (cells,). Moving junctions mends it."""
    flow, mesh, nodes = request.flow, response.mesh, response.scheme.nodes
    fractions, class_index = lobatto_points(len(nodes) + 2), mesh.class_index[:, None]
    points, u = node_points(request, mesh, fractions), response.value_curve.across(fractions)
    control = flow.system.clip(response.control_curve.across(fractions), class_index)
    bounds = multipliers_at(flow.system, class_index, points, u, control)
    error = _of_abrupt(request, response, response.active_set[:, :1], bounds)
    arcs = Arcs(flow, response.value_curve, response.control_curve, nodes)
    if arcs.has_jumps:
        rivals = arcs.prefer(class_index, points.t[..., 0], points, u)
        duration = _duration(mesh, -rivals.margin, rivals.rounding).max(axis=(1, 2))
        error = np.maximum(error, duration * np.fmax(bounds.slopes.leverage, 1.0).max(axis=(1, 2)))
    return np.maximum(error, mesh.width * arcs.is_broken)


def at_nodes(request: Request, response: Response, found: Optimum, bounds: Multipliers) -> Array:
    """Measure each cell's violation by IPOPT's multipliers, (cells,). A finer mesh mends it."""
    system, class_index = request.flow.system, response.mesh.class_index[:, None]
    lower, upper = system.lower[class_index], system.upper[class_index]
    is_held = found.is_held & (lower < upper)
    side = np.where(found.control - lower <= upper - found.control, LOWER, UPPER)
    by_ipopt = bounds._replace(
        lower=np.where(is_held, found.slope, bounds.lower),
        upper=np.where(is_held, -found.slope, bounds.upper),
    )
    return _of_abrupt(request, response, np.where(found.is_held, side, FREE), by_ipopt)


def of_gradual(request: Request, mesh: Mesh, active_set: Array, bounds: Multipliers) -> Array:
    """Measure the error that each gradual control's active set causes, (cells, A).

    Changing the active set at its nodes mends that. The control itself has no error, as it is
    continued past its bound and then clipped.
    """
    return _errors(request, mesh, active_set, bounds, None)


def _of_abrupt(
    request: Request, response: Response, active_set: Array, bounds: Multipliers
) -> Array:
    size = np.abs(response.control).max(axis=(0, 1)) if request.with_control else None
    errors = _errors(request, response.mesh, active_set, bounds, size)
    errors = np.where(response.is_gradual, 0.0, errors) if response.beyond.size else errors
    return errors.max(axis=1, initial=0.0)


def _errors(
    request: Request, mesh: Mesh, active_set: Array, bounds: Multipliers, size: Array | None
) -> Array:
    """Measure the error in the distribution that each control's wrong sign causes, (cells, A).

    If the controls' `size` is passed, the errors in the controls themselves count too.
    """
    system = request.flow.system
    if_free = np.maximum(bounds.lower, bounds.upper)
    wrong = np.where(
        active_set == LOWER, -bounds.lower, np.where(active_set == UPPER, -bounds.upper, if_free)
    )
    span = np.minimum(system.upper - system.lower, _FARTHEST)[mesh.class_index, None]
    excess = np.maximum(wrong - bounds.rounding, 0.0)
    with np.errstate(all="ignore"):
        distance = np.fmin(excess / np.fmax(bounds.slopes.curvature, 0.0), span) * (excess > 0)
    duration = _duration(mesh, wrong, bounds.rounding)
    error = distance * duration * np.fmax(bounds.slopes.leverage, 1.0)  # in the distribution
    if size is not None:
        is_jump = distance > 4 * steepest(mesh.horizon, size) * duration
        error = np.maximum(error, np.where(is_jump, duration, distance))
    return error.max(axis=1)


def _duration(mesh: Mesh, wrong: Array, rounding: Array) -> Array:
    """Estimate for how long `wrong` (cells, samples, k) stays as far above zero as at a sample."""
    excess = np.maximum(wrong - rounding, 0.0)
    spread = np.maximum(np.ptp(wrong, axis=1, keepdims=True), excess)
    return mesh.width[:, None, None] * np.divide(excess, spread, out=0 * excess, where=excess > 0)
