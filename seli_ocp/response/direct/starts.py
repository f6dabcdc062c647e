"""Choose the mesh, active set and start of the next NLPs: from nothing, or from the last ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

from ...model.choices import normalised
from ...model.controls import FREE, well_inside
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.mesh import Cuts, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import basis, fitting, truncation_error
from ...numerics.sparse import Matrices, Sparse, entries, row_sizes, shifted
from ..gradual import abrupt_controls, needs_junctions
from ..outcome import outcome
from ..policy import Policy, mark_junctions, mesh_through, node_points
from ..response import Response
from ..rounds import Guess, Request
from .active_set import DenseOutput, by_cell, by_node, multipliers_at
from .corrector import corrected, corrected_options, with_coupling
from .lagrangian import limits_of
from .scaling import Start

_COLD_TOLERANCE = 1e-2  # the tolerance to which the first NLP's mesh is refined
_COLD_REFINEMENTS = 8
# On a jump two basins tie, so a cell's last node takes the one this part of the cell before it.
_OWN_SIDE = 1e-4
_SLIDE = 10.0  # a step to the last node this many times the one before is a jump, not a steep end
# Small values are held to this relative error, in cells wider than this part of the horizon. That
# resolves a discount factor, and does not chase a value that falls to zero at some time.
_RELATIVE, _NARROW = 1e-4, 2.0**-8
# The rest is for the constant control of a cold start.
_OFFSETS = 10.0 ** np.arange(-12, 13)  # trial distances from zero, or from the bound nearest to it
_MODERATE = 10.0  # the most moves that a control adds over the horizon; and costs, as a factor
_MORE = 10.0 ** np.arange(7)  # multiples of a moderate offset, among which the cheapest is taken
_ABOUT = 0.1  # a smaller control is preferred if it is dearer by no more than this part
_SHIFT = 1e-14  # a diagonal grows by this fraction, to stay dominant whatever the rounding


def cold_start(request: Request, guess: Guess) -> Start:
    """Start from a constant control inside the bounds, on a mesh that resolves its values."""
    setup, system = request.setup, request.flow.system
    constant = _first_control(request.flow, guess.value.mesh.classes)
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
    """Return a start from the `earlier` control and the guessed costates, and its active set."""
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
    """Put the active controls on their bounds, and correct the free ones if IPOPT needs that.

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
    """Return each cell's last control (cells, 1, A), extrapolated if it has slid over a jump."""
    last, before = np.abs(np.diff(control[:, -3:], axis=1)).transpose(1, 0, 2)[::-1]
    continued = basis(nodes[-1:], len(nodes) - 1) @ fitting(nodes[:-1]) @ control[:, :-1]
    has_slid = last > _SLIDE * before + 1e-6 * np.abs(control[:, -2])
    return np.where(has_slid[:, None] & (nodes[-1] == 1), continued, control[:, -1:])


def fading(response: Response) -> Array:
    """Return each cell's relative error in the values, over the most that the NLP can bear.

    A cell with a ratio above 1 does not resolve values that fade, as under a discount.
    """
    error = truncation_error(response.value_curve.coefficients).max(axis=1)
    middle = np.abs(response.value[:, response.scheme.degree // 2]).max(axis=1)
    is_wide = response.mesh.width > _NARROW * response.mesh.horizon
    return is_wide * error / np.maximum(_RELATIVE * middle, 1e-3 * error + 1e-300)


def _mesh(request: Request, guess: Guess, junctions: Cuts | None) -> tuple[Mesh, Points]:
    mesh = mesh_through(request, guess, junctions)
    return mesh, node_points(request, mesh, request.setup.scheme.nodes)


def _first_control(flow: MeanFieldFlow, classes: Array) -> Array:
    """Choose a constant control (classes, A) of about the best order of magnitude.

    It is found by trial, because no bound need show a control's unit.
    """
    horizon, terminal = flow.system.horizon, flow.terminal(classes)[0]
    controls, generator, cost = _tried(flow, classes, _MORE[:, None, None] * _unit(flow, classes))
    # One implicit Euler step over the whole horizon ranks them well enough.
    is_finite = np.isfinite(np.abs(cost).sum(axis=-1) + row_sizes(generator).sum(axis=-1))
    entries(generator)[~is_finite] = 0.0
    generator = shifted(generator, -flow.system.discount[classes])
    right = np.where(is_finite[..., None], horizon * cost + terminal, 0.0)
    total = np.where(is_finite, _implicit_euler(generator, horizon, right).sum(axis=-1), np.inf)
    is_good = total <= total.min(axis=0) + _ABOUT * np.abs(total.min(axis=0))
    return controls[is_good.argmax(axis=0), np.arange(len(classes))]


def _implicit_euler(generator: Matrices, step: float, right: Array) -> Array:
    """Return (I − step·Q)⁻¹·right, even if a very fast rate makes that singular to rounding."""
    if not isinstance(generator, Sparse):
        return (np.linalg.pinv(np.eye(right.shape[-1]) - step * generator) @ right[..., None])[
            ..., 0
        ]
    moves = step * generator.along_the_diagonal
    matrix = diags_array(1 + _SHIFT * np.abs(moves.diagonal())) - moves
    return spsolve(matrix, right.ravel()).reshape(right.shape)


def _unit(flow: MeanFieldFlow, classes: Array) -> Array:
    """Find each control's unit: the largest offset that keeps its state's terms moderate.

    The terms are the rates and the cost. The unit is 1 if every offset keeps them moderate, or
    none.
    """
    horizon = flow.system.horizon
    _, generator, cost = _tried(flow, classes, _OFFSETS[:, None, None])
    usual = np.abs(cost[0]).max(axis=-1) + np.ptp(flow.terminal(classes)[0], axis=-1) / horizon
    with np.errstate(invalid="ignore", over="ignore"):
        is_moderate = row_sizes(generator - generator[0]) * horizon <= _MODERATE
        is_moderate &= (
            np.abs(cost - cost[0]) <= np.where(usual > 0, _MODERATE * usual, 1e300)[:, None]
        )
    count = np.logical_and.accumulate(is_moderate).sum(axis=0)
    unit = np.where(count % len(_OFFSETS) == 0, 1.0, _OFFSETS[count - 1])
    return unit[:, list(flow.system.equations.formulas.control_state)]


def _tried(flow: MeanFieldFlow, classes: Array, offsets: Array) -> tuple[Array, Matrices, Array]:
    """Return the controls at these offsets, with their generators and costs.

    No control goes further than midway between its bounds.
    """
    system = flow.system
    controls = well_inside(system.lower[classes], system.upper[classes], offsets)
    controls = normalised(system.choices, controls)
    points = flow.points(classes, np.array([system.horizon / 2]))
    generator, cost, _ = system.equations.generator(*points, controls)
    return controls, generator, cost
