"""By how much an NLP's solution on a fixed active set misses the bounded problem's conditions.

A held control whose multiplier has the wrong sign, or a free one beyond its bound, would move by
some distance for some time. Those two are turned into an error of the kind that `tol` bounds.
"""

from __future__ import annotations

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.mesh import Mesh
from ...numerics.polynomials import lobatto_points
from ...response.accuracy import steepest
from ...response.policy import node_points
from ...response.response import Response
from ...response.rounds import Request
from .active_set import Multipliers, multipliers_at
from .basins import Arcs
from .nlp import Optimum

_FARTHEST = 1e6  # stands for the distance that a control without curvature or bound would move


def between_nodes(request: Request, response: Response) -> Array:
    """The error in each cell, (cells,), by the dense output. Moving the junctions mends it."""
    flow, mesh, nodes = request.flow, response.mesh, response.scheme.nodes
    fractions, class_index = lobatto_points(len(nodes) + 2), mesh.class_index[:, None]
    points, u = node_points(request, mesh, fractions), response.value_curve.across(fractions)
    control = flow.system.clip(response.control_curve.across(fractions), class_index)
    bounds = multipliers_at(flow.system, class_index, points, u, control)
    errors = _of_bounds(request, response, response.active_set[:, :1], bounds)
    if response.beyond.size:  # a gradual control has an active set at the nodes alone
        at_nodes = multipliers_at(
            flow.system,
            class_index,
            node_points(request, mesh, nodes),
            response.value,
            flow.system.clip(response.control, class_index),
        )
        own = _of_bounds(request, response, response.active_set, at_nodes)
        errors = np.where(response.is_gradual, own, errors)
    error = errors.max(axis=1, initial=0.0)
    arcs = Arcs(flow, response.value_curve, response.control_curve, nodes)
    if arcs.has_jumps:
        rivals = arcs.prefer(class_index, points.t[..., 0], points, u)
        duration = _duration(mesh, -rivals.margin, rivals.rounding).max(axis=(1, 2))
        error = np.maximum(error, duration * np.fmax(bounds.slopes.leverage, 1.0).max(axis=(1, 2)))
    return np.maximum(error, mesh.width * arcs.is_broken)


def at_nodes(request: Request, response: Response, found: Optimum, bounds: Multipliers) -> Array:
    """The error in each cell by IPOPT's own multipliers, (cells,). A finer mesh mends it."""
    system, class_index = request.flow.system, response.mesh.class_index[:, None]
    lower, upper = system.lower[class_index], system.upper[class_index]
    is_held = found.is_held & (lower < upper)
    side = np.where(found.control - lower <= upper - found.control, LOWER, UPPER)
    by_ipopt = bounds._replace(
        lower=np.where(is_held, found.slope, bounds.lower),
        upper=np.where(is_held, -found.slope, bounds.upper),
    )
    errors = _of_bounds(request, response, np.where(found.is_held, side, FREE), by_ipopt)
    return errors.max(axis=1, initial=0.0)


def _of_bounds(
    request: Request, response: Response, active_set: Array, bounds: Multipliers
) -> Array:
    """The error from each control, (cells, A)."""
    system, mesh = request.flow.system, response.mesh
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
    if request.with_control:
        size = np.abs(response.control).max(axis=(0, 1))
        is_jump = distance > 4 * steepest(mesh.horizon, size) * duration
        error = np.maximum(error, np.where(is_jump, duration, distance))
    return error.max(axis=1)


def _duration(mesh: Mesh, wrong: Array, rounding: Array) -> Array:
    """For how long a function (cells, samples, k) stays as far above zero as it is at a sample."""
    excess = np.maximum(wrong - rounding, 0.0)
    spread = np.maximum(np.ptp(wrong, axis=1, keepdims=True), excess)
    return mesh.width[:, None, None] * np.divide(excess, spread, out=0 * excess, where=excess > 0)
