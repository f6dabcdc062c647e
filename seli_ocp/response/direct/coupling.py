"""Predict the active set of controls that interact.

When one such control leaves its bound, another may have to take its place there at once, as two
perfect substitutes do. Their own multipliers cannot show that, and with both free the NLP would be
unbounded. So each node's quadratic model is solved within the bounds, by the primal active set
method (Nocedal and Wright, Numerical Optimization, 2006, section 16.5).
"""

from __future__ import annotations

import numpy as np

from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from .lagrangian import ROUNDING, lagrangian_of

_STIFFENING = 1e-12  # of the diagonal, so that a flat direction gives a long step and no failure


def with_coupling(
    system: System, class_index: Array, points: Points, u: Array, control: Array
) -> Array:
    """`control`, moved to the model's minimum wherever that lowers the Lagrangian."""
    lagrangian = lagrangian_of(system.equations)
    groups, hessians = lagrangian.coupled
    if not groups:
        return control
    s, moved = lagrangian.slopes(points, u, control, control, control), control.copy()
    bounds = [system.clip(x[class_index], class_index) for x in (system.lower, system.upper)]
    with np.errstate(all="ignore"):
        for own, hessian in zip(groups, hessians(*points, u, control), strict=True):
            room = [(bound - control)[..., own] for bound in bounds]
            slope, noise = s.slope[..., own], ROUNDING * s.size[..., own]
            moved[..., own] += _model_step(np.nan_to_num(hessian), slope, noise, *room)
        moved = np.clip(np.where(np.isfinite(moved), moved, control), *bounds)
        (before, after), rounding = lagrangian.heights(points, u, np.array([control, moved]))
        return np.where(
            (after <= before + rounding[0])[..., lagrangian.control_state], moved, control
        )


def _model_step(hessian: Array, slope: Array, noise: Array, low: Array, high: Array) -> Array:
    identity = np.eye(slope.shape[-1])
    diagonal = np.abs(np.diagonal(hessian, axis1=-2, axis2=-1))
    stiff = hessian * (1 - identity) + identity * ((1 + _STIFFENING) * diagonal + 1e-100)[..., None]
    step, is_held = np.zeros_like(slope), (low == 0) | (high == 0)
    for _ in range(3 * slope.shape[-1]):
        gradient = slope + np.einsum("...ij,...j->...i", hessian, step)
        matrix = np.where(is_held[..., None] | is_held[..., None, :], identity, stiff)
        right = np.where(is_held | (np.abs(gradient) <= noise), 0.0, -gradient)
        direction = np.nan_to_num(np.linalg.solve(matrix, right[..., None])[..., 0])
        bound = np.where(direction > 0, high, low)
        reach = np.where(direction != 0, (bound - step) / direction, np.inf)
        length = np.minimum(reach.min(axis=-1, keepdims=True), 1.0)
        is_blocked = reach <= length
        step = np.where(is_blocked, bound, step + length * direction)
        # After a full step, release the control whose multiplier is the most wrong.
        gradient = slope + np.einsum("...ij,...j->...i", hessian, step)
        wrong = np.where(
            is_held & (low < high), np.where(step <= low, -gradient, gradient) - noise, 0.0
        )
        is_worst = np.arange(slope.shape[-1]) == wrong.argmax(axis=-1)[..., None]
        is_held = (is_held | is_blocked) & ~(is_worst & (wrong > 0) & (length == 1))
    return step
