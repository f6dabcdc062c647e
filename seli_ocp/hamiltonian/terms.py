"""What a numerical minimiser needs of one group of controls, and the answer that it gives."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.control_groups import ControlGroup
from ..model.controls import inset
from ..model.equations import Equations
from ..model.graph import varying_part
from ..numerics import EPSILON, Array

UNBOUNDED = 1e15  # a minimiser beyond this is taken to be infinite
NO_RIVAL = 1e100  # the lead of a minimum that is the only one


class Terms(NamedTuple):
    """Expressions in a group's k controls, and in no others."""

    control: ca.SX  # (k,)
    lower: ca.SX
    upper: ca.SX
    height: ca.SX  # H, less the terms that lack these controls
    gradient: ca.SX
    hessian: ca.SX
    size: ca.SX  # (k,) the summed magnitudes of the gradient's terms, which set its rounding
    cross_curvature: ca.SX  # (k,) Σ |∂²H/∂a∂γ| over the mean fields γ


def terms_of(equations: Equations, group: ControlGroup) -> Terms:
    f, state, own, value = equations.formulas, group.state, group.controls, equations.value
    control = f.control[own]
    cost = f.running_cost[state] + ca.dot(f.usage[:, state], f.price)
    rates = ca.jacobian(f.rates[state, :].T, control)
    size = ca.fabs(ca.gradient(cost, control))
    size += ca.fabs(rates).T @ (ca.fabs(value) + ca.fabs(value[state]))
    cross = ca.sum2(ca.fabs(ca.jacobian(group.gradient, f.field)))
    height = varying_part(equations.hamiltonians[state], control)
    parts = [height, group.gradient, group.hessian, size, cross]
    if others := [k for k, i in enumerate(f.control_state) if i == state and k not in own]:
        # They only add a constant, so any values at which their terms are defined will do.
        room = ca.fmin((f.upper[others] - f.lower[others]) / 2, 1)
        inside = ca.fmin(ca.fmax(0, f.lower[others] + room), f.upper[others] - room)
        parts = ca.substitute(parts, [f.control[others]], [inside])
    return Terms(control, f.lower[own], f.upper[own], *parts)


def choice_rows(
    control: Array, bounds: tuple[Array, Array], shape: list[Array], lead: Array | float = NO_RIVAL
) -> Array:
    """The rows of a `Choice`, (..., k, 7), given the slope, curvature, size and cross curvature.

    `lead` changes sign when the control jumps from one basin to another.
    """
    (low, high), (slope, curvature, size, cross_curvature) = inset(*bounds), shape
    # Off a bound, the slope that H would have there if it were a parabola: this keeps the
    # switching function continuous when the control leaves the bound gradually.
    stiffness = np.clip(curvature, 1e-100, 1e100)
    on_bound = np.where((control > low) & (control < high), 0.0, slope)
    at_lower = on_bound - stiffness * np.maximum(control - low, 0.0)
    at_upper = -on_bound - stiffness * np.maximum(high - control, 0.0)
    noise = 16 * EPSILON * size
    control = np.where(np.abs(control) < UNBOUNDED, control, np.inf)
    switches = np.clip([at_lower, at_upper], -1e300, 1e300)
    columns = [
        control,
        *switches,
        np.broadcast_to(lead, control.shape),
        noise,
        curvature,
        cross_curvature,
    ]
    return np.stack(columns, axis=-1)


def on_the_bound(control: Array, bounds: tuple[Array, Array]) -> Array:
    """Move a control that has stopped just short of a bound onto it."""
    low, high = inset(*bounds)
    return np.where(control <= low, bounds[0], np.where(control >= high, bounds[1], control))
