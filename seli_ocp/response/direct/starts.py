"""The mesh, active set and start of the next NLPs: from nothing, or from the NLPs before."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.controls import FREE
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.mesh import Cuts, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import basis, fitting, truncation_error
from ..gradual import abrupt_controls, needs_junctions
from ..outcome import outcome
from ..policy import Policy, mark_junctions, mesh_through, node_points
from ..response import Response
from ..rounds import Guess, Request
from .active_set import DenseOutput, by_cell, by_node, multipliers_at
from .corrector import corrected
from .coupling import with_coupling
from .first_control import first_control
from .limits import limits_of
from .options import corrected_options
from .scaling import Start

_COLD_TOLERANCE = 1e-2  # of the mesh for the first NLP
_COLD_REFINEMENTS = 8
# On a jump two basins tie, so a cell's last node takes the one this part of the cell before it.
_OWN_SIDE = 1e-4
_SLIDE = 10.0  # a step to the last node this many times the one before is a jump, not a steep end
# Small values are held to this relative error, in cells wider than this part of the horizon. That
# resolves a discount factor, and does not chase a value that falls to zero at some time.
_RELATIVE, _NARROW = 1e-4, 2.0**-8


def cold_start(request: Request, guess: Guess) -> Start:
    """A constant control inside the bounds, on a mesh that resolves its value function."""
    setup, system = request.setup, request.flow.system
    constant = first_control(request.flow, guess.value.mesh.classes)
    for _ in range(_COLD_REFINEMENTS):
        mesh, points = _mesh(request, guess, None)
        control = constant.repeat(mesh.counts, axis=0)[:, None].repeat(setup.scheme.degree, axis=1)
        free, zero = np.full(control.shape, FREE), np.zeros(len(mesh))
        policy = Policy(mesh, points, control, free, np.zeros_like(control[:, 0]), zero)
        rough = outcome(setup, request.flow, policy, _COLD_TOLERANCE)
        excess = np.maximum(rough.error(with_control=False) / _COLD_TOLERANCE, fading(rough))
        if setup.edges is not None or excess.max() <= 1:
            break
        cuts = setup.lattice.adapt(mesh, excess, setup.scheme.degree, request.flow.kinks)
        guess = replace(guess, cuts=cuts)
    limits = limits_of(system, mesh, points, rough.value, control)
    return Start(mesh, points, limits, control, rough.value, rough.value_end)


def warm_start(
    request: Request, guess: Guess, earlier: Piecewise, is_gradual: Array | None
) -> tuple[Start, Array]:
    """From the `earlier` control and the guessed costates; with the active set, (cells, d, A)."""
    flow, nodes, system = request.flow, request.setup.scheme.nodes, request.flow.system
    is_fixed, junctions = request.setup.edges is not None, None
    dense, abrupt = DenseOutput(flow, guess.value, earlier, nodes), abrupt_controls(is_gradual)
    if needs_junctions(request, is_gradual):
        junctions = dense.junctions(request.precision, request.tolerance, abrupt)
    mesh, points = _mesh(request, guess, junctions)
    class_index, t = mesh.class_index[:, None], points.t[..., 0]
    value = guess.value(t, class_index)
    if dense.arcs.has_jumps and not is_fixed:
        control = dense.at(class_index, mesh.times(np.minimum(nodes, 1 - _OWN_SIDE)))[2].control
    else:
        control = dense.arcs.prefer(class_index, t, points, value).control
    limits = limits_of(system, mesh, points, value, control)
    control = with_coupling(system, class_index, points, value, control)
    multipliers = multipliers_at(system, class_index, points, value, control)
    if is_fixed:
        active_set = by_node(system, mesh, multipliers)
    else:
        active_set = by_cell(system, mesh, multipliers)
        keep = dense.arcs.has_jumps or system.has_thresholds
        mesh = mark_junctions(mesh, active_set[:, 0, abrupt], keep)
        if is_gradual is not None:
            active_set = np.where(is_gradual, by_node(system, mesh, multipliers), active_set)
    value_end = guess.value(mesh.times(np.ones(1)), class_index)[:, 0]
    start = Start(mesh, points, limits, control, value, value_end)
    return on_active_set(request, start, active_set), active_set


def on_active_set(request: Request, start: Start, active_set: Array, is_far: bool = False) -> Start:
    """Put the held controls on their bounds, and correct the others if IPOPT needs that.

    It does if the game is not quadratic, or if the start `is_far`: IPOPT has failed from it once.
    """
    system, limits = request.flow.system, start.limits
    control = np.choose(active_set, [limits.clip(start.control), limits.lower, limits.upper])
    if is_far or not system.equations.is_quadratic:
        is_free = active_set == FREE
        is_free[..., system.equations.formulas.options] = False
        control = corrected(system, start.points, start.value, control, is_free, limits)
        if control.shape[1] > 2 and request.setup.edges is None:
            control[:, -1] = limits.clip(_from_its_own_side(control, request.setup.scheme.nodes))[
                :, 0
            ]
    control = corrected_options(system, start.points, start.value, control, active_set)
    return replace(start, control=control)


def _from_its_own_side(control: Array, nodes: Array) -> Array:
    """Each cell's last node, (cells, 1, A). On a jump it may have slid to the next cell's value."""
    last, before = np.abs(np.diff(control[:, -3:], axis=1)).transpose(1, 0, 2)[::-1]
    continued = basis(nodes[-1:], len(nodes) - 1) @ fitting(nodes[:-1]) @ control[:, :-1]
    has_slid = last > _SLIDE * before + 1e-6 * np.abs(control[:, -2])
    return np.where(has_slid[:, None] & (nodes[-1] == 1), continued, control[:, -1:])


def fading(response: Response) -> Array:
    """Each cell's relative error in the values, over what the NLP's scaling needs."""
    error = truncation_error(response.value_curve.coefficients).max(axis=1)
    middle = np.abs(response.value[:, response.scheme.degree // 2]).max(axis=1)
    is_wide = response.mesh.width > _NARROW * response.mesh.horizon
    return is_wide * error / np.maximum(_RELATIVE * middle, 1e-3 * error + 1e-300)


def _mesh(request: Request, guess: Guess, junctions: Cuts | None) -> tuple[Mesh, Points]:
    mesh = mesh_through(request, guess, junctions)
    return mesh, node_points(request, mesh, request.setup.scheme.nodes)
