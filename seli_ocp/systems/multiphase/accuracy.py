"""Estimate the discretisation error of each cell, to steer the mesh."""

from __future__ import annotations

import numpy as np

from ...model.controls import FREE
from ...numerics import EPSILON, Array
from ...numerics.polynomials import truncation_error
from .arcs import Arcs
from .iterate import Iterate, by_cell
from .problem import Scales

_LEAST_SEED = 1e-6  # a smaller mass is held to no finer an error, unless it starts smaller
SWITCH_ROUNDINGS = 30.0  # how many roundings of the values add up in a switching function
# A singular control is a derivative of the distribution, so it has this many times its rounding in
# a cell that is as wide as the problem's time scale.
_DIFFERENTIATION = 300.0
_MAKING_UP = 10.0  # likewise, the control's error for each unit of error in the values before it


def value_units(iterate: Iterate, scales: Scales, least: Array) -> Array:
    """Return the size (K, C, n) against which each value's error is measured.

    In a game it is `least` (C, 1). In a plan, the price of a total rises with the discount, and the
    other values rise with it.
    """
    prices = np.abs(iterate.z.value * scales.state)[..., ~iterate.problem.is_mass]
    so_far = np.maximum.accumulate(prices.max(axis=(1, 3), initial=0.0))
    return np.maximum(so_far[..., None], least) / scales.state


def relative_rounding(scales: Scales) -> Array:
    """Return the values' rounding, relative to the costs that decide a choice; (C, 1)."""
    return EPSILON * scales.value / (scales.cost * scales.time)


def state_error(iterate: Iterate, scales: Scales) -> Array:
    """Estimate each cell's error in the values and the masses, (K,).

    An error in a small mass counts for more if that mass grows later, as an outbreak's does.
    """
    initial, level = iterate.problem.initial, np.abs(iterate.z.mass).max(axis=1)
    value, mass = (
        by_cell(truncation_error(curve.coefficients), iterate.problem.classes)
        for curve in iterate.curves[:2]
    )
    least = np.where(initial > 0, np.minimum(initial, _LEAST_SEED), _LEAST_SEED)
    growth = np.maximum.accumulate(level[::-1])[::-1] / np.maximum(level, least)
    mass *= np.maximum(growth * iterate.problem.is_mass, 1.0) / scales.state
    value /= value_units(iterate, scales, scales.cost * scales.time)
    return np.maximum(value, mass).max(axis=(1, 2))


def cell_error(arcs: Arcs, tolerance: float) -> Array:
    """Estimate each cell's error, (K,)."""
    parts = _control_error(arcs, tolerance), _switch_error(arcs), _error_handed_on(arcs)
    by_control = np.max(parts, axis=(0, 2, 3), initial=0.0)
    return np.maximum(state_error(arcs.iterate, arcs.scales), by_control)


def _control_error(arcs: Arcs, tolerance: float) -> Array:
    """Estimate the error in each control, less what rounding explains; (K, C, A)."""
    iterate, scales = arcs.iterate, arcs.scales
    # A control that H does not determine is a derivative, and is off by about its last term.
    is_derivative = arcs.is_singular | arcs.cap_binds.any(axis=-1, keepdims=True)
    rough, smooth = (_truncation(iterate, iterate.z.control, x) for x in (True, False))
    error = np.where(is_derivative, rough, smooth) * arcs.importance(tolerance) / arcs.control_unit
    noise = _DIFFERENTIATION * relative_rounding(scales) * _magnification(arcs)
    return error - noise * (arcs.arc_types == FREE)


def _switch_error(arcs: Arcs) -> Array:
    """Estimate the error in each switching function that may place a junction, (K, C, A)."""
    # Far from zero it places nothing, and a relative accuracy will do.
    unit = np.maximum(arcs.scales.switch, np.abs(arcs.switch).min(axis=1))
    error = _truncation(arcs.iterate, arcs.switch, is_rough=False) / unit
    error[..., arcs.problem.caps.multipliers] = 0.0
    error -= SWITCH_ROUNDINGS * relative_rounding(arcs.scales)
    return error * (arcs.is_linear | (arcs.arc_types != FREE))


def _error_handed_on(arcs: Arcs) -> Array:
    """Estimate the error that each cell causes in the next one's singular controls, (K, C, A).

    At a node the values are only as good as their last term, and such a control makes up for that.
    """
    iterate, scales = arcs.iterate, arcs.scales
    last = by_cell(np.abs(iterate.curves[0].coefficients[:, -1]), arcs.problem.classes)
    last = last / value_units(iterate, scales, scales.cost * scales.time)
    last = np.maximum(last.max(axis=-1, keepdims=True) - 4 * relative_rounding(scales), 0.0)
    effect = _MAKING_UP * arcs.is_singular * _magnification(arcs)
    return last * np.concatenate([effect[1:], 0 * effect[:1]])


def _magnification(arcs: Arcs) -> Array:
    """Return by how much differentiating in each cell magnifies an error in a control's unit."""
    width = arcs.iterate.mesh.width[:, None, None]
    return arcs.scales.time / width * np.maximum(arcs.scales.span, 1.0)


def _truncation(iterate: Iterate, nodes: Array, is_rough: bool) -> Array:
    """Estimate what the polynomials through values (K, d, C, A) leave out."""
    flat = nodes.reshape(*nodes.shape[:2], -1)
    coefficients = iterate.scheme.node_curve @ (flat - flat[:, :1])
    return truncation_error(coefficients, is_rough).reshape(nodes[:, 0].shape)
