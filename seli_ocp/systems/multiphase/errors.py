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


def value_units(iterate: Iterate, scales: Scales, least: Array) -> Array:
    """Return the unit (K, C, n) of each value, which is `least` (C, 1) in a game.

    The price of a planner's total rises with the discount, and the other values rise with it.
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
        by_cell(truncation_error(curve.coefficients), len(initial)) for curve in iterate.curves[:2]
    )
    least = np.where(initial > 0, np.minimum(initial, _LEAST_SEED), _LEAST_SEED)
    growth = np.maximum.accumulate(level[::-1])[::-1] / np.maximum(level, least)
    mass *= np.maximum(growth * iterate.problem.is_mass, 1.0) / scales.state
    value /= value_units(iterate, scales, scales.cost * scales.time)
    return np.maximum(value, mass).max(axis=(1, 2))


def cell_error(arcs: Arcs, tolerance: float) -> Array:
    """Estimate each cell's error, (K,). Switching functions count, as they place the junctions."""
    iterate, scales, is_free = arcs.iterate, arcs.scales, arcs.arc_types == FREE

    def truncation(nodes: Array, is_rough: bool = False) -> Array:
        flat = np.nan_to_num(nodes, posinf=0.0, neginf=0.0).reshape(*nodes.shape[:2], -1)
        coefficients = iterate.scheme.node_curve @ (flat - flat[:, :1])
        return truncation_error(coefficients, is_rough).reshape(nodes[:, 0].shape)

    rounding = relative_rounding(scales)
    noise = _DIFFERENTIATION * rounding * scales.time / iterate.mesh.width[:, None, None]
    # A control that H does not determine is a derivative, and is off by about its last term.
    is_derivative = arcs.is_singular | arcs.cap_binds.any(axis=-1, keepdims=True)
    control = np.where(
        is_derivative, truncation(iterate.z.control, True), truncation(iterate.z.control)
    )
    control *= arcs.importance(tolerance)
    control = control / arcs.control_unit - noise * np.maximum(scales.span, 1.0) * is_free
    # Far from zero a switching function places nothing, and a relative accuracy will do.
    unit = np.fmax(scales.switch, np.abs(arcs.switch).min(axis=1))
    switch = truncation(arcs.switch) / unit - SWITCH_ROUNDINGS * rounding
    switch[..., arcs.problem.caps.multipliers] = 0.0
    error = np.maximum(control, switch * (arcs.is_linear | ~is_free))
    # At a node the values are only as good as their last term. The next cell's singular control
    # must make up for that, and the more so the shorter that cell is.
    last = by_cell(np.abs(iterate.curves[0].coefficients[:, -1]), len(rounding))
    last = last / value_units(iterate, scales, scales.cost * scales.time)
    last = np.maximum(last.max(axis=-1, keepdims=True) - 4 * rounding, 0.0)
    handed_on = last[:-1] * (arcs.is_singular * noise / rounding / SWITCH_ROUNDINGS)[1:]
    error[:-1] = np.maximum(error[:-1], handed_on * np.maximum(scales.span, 1.0))
    return np.maximum(state_error(iterate, scales), error.max(axis=(1, 2), initial=0.0))
