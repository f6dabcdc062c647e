"""Move the controls downhill node by node, with the costates held, before IPOPT sees them.

IPOPT takes one step length for all nodes. With a term such as a·log(a) or a⁴, one node that is far
from its optimum then holds back all the others. So each node first takes safeguarded Newton steps
of its own, within its basin. That is nonlinear preconditioning (Cai and Keyes, SIAM J. Sci. Comput.
24, 2002): it moves the start, and not the solution.
"""

from __future__ import annotations

import numpy as np

from ...model.choices import normalised
from ...model.controls import FREE, inset
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from .lagrangian import ROUNDING, Limits, lagrangian_of, moved

_MOST_STEPS = 60  # enough to come from 1e-14 by factors of two
_CLOSE = 1e-6  # a step this short, relative to the control or its clearance, ends a node's descent
_MOST_CLOSING = 4.0  # e-foldings of the clearance in one step
# The Hessian's diagonal grows by this fraction, so a flat direction gives a long, finite step.
_STIFFENING = 1e-12


def corrected(
    system: System, points: Points, u: Array, control: Array, is_free: Array, limits: Limits
) -> Array:
    """Return `control` with its free entries moved downhill. Shapes are (cells, d, ·)."""
    lagrangian, shape = lagrangian_of(system.equations), control.shape

    def by_node(array: Array) -> Array:
        whole = np.broadcast_to(array, (*shape[:2], array.shape[2]))
        return whole.reshape(shape[0] * shape[1], array.shape[2])

    typical = np.abs(control).max(axis=1, keepdims=True)
    radius = by_node(
        np.where(typical > 0, typical, np.minimum(limits.upper - limits.lower, 1.0))
    ).copy()
    points, limits = Points(*map(by_node, points)), Limits(*map(by_node, limits))
    u, control, is_free = by_node(u), by_node(control).copy(), by_node(is_free)
    rows = np.flatnonzero(is_free.any(axis=1))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        at, own, a = Points(*(part[rows] for part in points)), limits.take(rows), control[rows]
        s, clearance = lagrangian.slopes(at, u[rows], a, a, a), own.clearance(a)
        with np.errstate(all="ignore"):
            wanted = np.nan_to_num(-s.slope / np.fmax(s.curvature, 0.0))
            wanted *= is_free[rows] & (np.abs(s.slope) > ROUNDING * s.size)
            step = np.clip(wanted, -radius[rows], radius[rows])
            step = np.maximum(step / clearance, -_MOST_CLOSING) * clearance
        trial = own.clip(moved(a, step, clearance))
        (before, after), rounding = lagrangian.heights(at, u[rows], np.array([a, trial]))
        is_better = (after <= before + rounding[0])[:, lagrangian.control_state]
        control[rows] = np.where(is_better, trial, a)
        radius[rows] = np.where(is_better, 2 * radius[rows], np.abs(step) / 4)
        is_moving = np.abs(trial - a) > _CLOSE * np.minimum(np.abs(a), np.abs(clearance))
        rows = rows[is_moving.any(axis=1)]
    return control.reshape(shape)


def corrected_options(
    system: System, points: Points, u: Array, control: Array, active_set: Array
) -> Array:
    """Take Newton's step on the Lagrangian in the logarithms of each choice's free weights.

    Probabilities span many orders of magnitude, which steps in the weights would cross only slowly.
    """
    if not system.choices:
        return control
    s = lagrangian_of(system.equations).slopes(points, u, control, control, control)
    control = control.copy()
    with np.errstate(all="ignore"):
        for options in system.choices:
            own = control[..., options]
            logarithm = np.log(own) - s.slope[..., options] / (s.curvature[..., options] * own)
            weights = np.exp(logarithm - logarithm.max(axis=-1, keepdims=True))
            trial = normalised([list(range(len(options)))], weights)
            trial = np.maximum(trial, inset(np.zeros(1), np.ones(1))[0])
            control[..., options] = np.where(active_set[..., options] == FREE, trial, own)
    return control


def with_coupling(
    system: System, class_index: Array, points: Points, u: Array, control: Array
) -> Array:
    """Move controls that interact to their quadratic model's minimum, if the Lagrangian falls.

    This predicts their active set. When one of them leaves its bound, another may have to take its
    place there at once, as two perfect substitutes do. Their own multipliers cannot show that, and
    with both free the NLP would be unbounded. The model is minimised within the bounds by the
    primal active set method (Nocedal and Wright, Numerical Optimization, 2006, section 16.5).
    """
    lagrangian = lagrangian_of(system.equations)
    groups, hessians = lagrangian.coupled
    if not groups:
        return control
    s, trial = lagrangian.slopes(points, u, control, control, control), control.copy()
    bounds = [system.clip(x[class_index], class_index) for x in (system.lower, system.upper)]
    with np.errstate(all="ignore"):
        for own, hessian in zip(groups, hessians(*points, u, control), strict=True):
            room = [(bound - control)[..., own] for bound in bounds]
            slope, noise = s.slope[..., own], ROUNDING * s.size[..., own]
            trial[..., own] += _model_step(np.nan_to_num(hessian), slope, noise, *room)
        trial = np.clip(np.where(np.isfinite(trial), trial, control), *bounds)
        (before, after), rounding = lagrangian.heights(points, u, np.array([control, trial]))
        return np.where(
            (after <= before + rounding[0])[..., lagrangian.control_state], trial, control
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
