"""Correct a warm start for the change in the NLP's data, where the Lagrangian is not quadratic.

IPOPT takes one step length for all nodes. With a term such as a·log(a) or a⁴, one node that is far
from its optimum then holds back all the others. So each node first takes safeguarded Newton steps
of its own, within its basin and with the costates held. That is nonlinear preconditioning (Cai and
Keyes, SIAM J. Sci. Comput. 24, 2002): it moves the start, and not the solution.
"""

from __future__ import annotations

import numpy as np

from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from .lagrangian import ROUNDING, lagrangian_of, moved
from .limits import Limits

_MOST_STEPS = 60  # enough to come from 1e-14 by factors of two
_CLOSE = 1e-6  # a step this short, relative to the control or its clearance, ends a node's descent
_MOST_CLOSING = 4.0  # e-foldings of the clearance in one step


def corrected(
    system: System, points: Points, u: Array, control: Array, is_free: Array, limits: Limits
) -> Array:
    """`control`, with its free entries moved downhill. Shapes are (cells, d, ·)."""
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
