"""Identify the next NLP's junctions and active set from the last one's solution and multipliers.

This is a primal–dual active set method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13, 2002) in
continuous time. A control stays on a bound while that bound's multiplier is positive, and is free
until it crosses the bound. The times at which either ends are junctions, and become mesh points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.choices import one_option_each
from ...model.controls import FREE, LOWER, UPPER
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from ...numerics.mesh import Cuts, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.roots import settled_sign, sign_changes
from ..policy import search_mesh, threshold_levels
from .basins import Arcs, Preference
from .corrector import with_coupling
from .lagrangian import NEVER, ROUNDING, Slopes, lagrangian_of


class Multipliers(NamedTuple):
    """The bounds' multipliers, continued to negative values where a control is off its bound."""

    lower: Array  # (..., A)
    upper: Array
    rounding: Array
    slopes: Slopes


def multipliers_at(
    system: System, class_index: Array, points: Points, u: Array, control: Array
) -> Multipliers:
    """Estimate the multiplier of each control's lower and upper bound at some points.

    A control rests on a bound if the slope there pushes it against the bound, and it gets there. It
    gets there if Newton's step passes the bound, or if the Lagrangian is lower on the bound. Where
    the Lagrangian is convex, the slope on the bound decides alone.
    """
    lower, upper = system.lower[class_index], system.upper[class_index]
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    low, high = system.clip(np.where([has_lower, has_upper], [lower, upper], 0.0), class_index)
    s = lagrangian_of(system.equations).slopes(points, u, control, low, high)
    stiffness = np.fmin(np.fmax(s.curvature, 0.0), 1e100)
    above, below = control - low, high - control
    on_lower, on_upper = s.slope - stiffness * above, -s.slope - stiffness * below
    if not system.equations.is_quadratic:
        with np.errstate(all="ignore"):
            on_lower = np.fmax(on_lower, np.where(above > 0, s.drop_to_lower / above, NEVER))
            on_upper = np.fmax(on_upper, np.where(below > 0, s.drop_to_upper / below, NEVER))
    on_lower, on_upper = np.fmin(on_lower, s.slope_at_lower), np.fmin(on_upper, -s.slope_at_upper)
    is_pinned = lower == upper
    return Multipliers(
        np.where(is_pinned, -NEVER, np.where(has_lower, np.fmax(on_lower, NEVER), NEVER)),
        np.where(has_upper & ~is_pinned, np.fmax(on_upper, NEVER), NEVER),
        ROUNDING * (s.size + stiffness * np.abs(control) * system.equations.is_quadratic),
        s,
    )


def by_cell(system: System, mesh: Mesh, multipliers: Multipliers) -> Array:
    """Identify each cell's active set by its median node, as one on a junction may mislead."""
    *parts, slopes = multipliers
    nodes = slopes.curvature.shape[1]
    medians = [np.sort(part, axis=1)[:, (nodes - 1) // 2] for part in parts]
    chosen = _active_set(system, mesh.class_index, *medians, slopes.curvature.max(axis=1))
    return chosen[:, None].repeat(nodes, axis=1)


def by_node(system: System, mesh: Mesh, multipliers: Multipliers) -> Array:
    """Identify the active set at each node, for a mesh that does not follow the junctions."""
    *parts, slopes = multipliers
    cells, nodes, controls = shape = slopes.curvature.shape
    rows = [part.reshape(cells * nodes, controls) for part in (*parts, slopes.curvature)]
    return _active_set(system, mesh.class_index.repeat(nodes), *rows).reshape(shape)


def _active_set(system: System, class_index: Array, *rows: Array) -> Array:
    lower, upper, rounding, curvature = rows
    on_lower, on_upper = (settled_sign(class_index, part, rounding) for part in (lower, upper))
    is_indifferent = (on_lower == 0) & ~(curvature > 0)
    off_lower = np.where(on_upper > 0, UPPER, FREE)
    active_set = np.where((on_lower > 0) | is_indifferent, LOWER, off_lower).astype(np.int8)
    return one_option_each(system.choices, active_set, lower, rounding)


class DenseOutput:
    """This evaluates an NLP's controls, costates and multipliers between its nodes."""

    def __init__(
        self, flow: MeanFieldFlow, value: Piecewise, control: Piecewise, nodes: Array
    ) -> None:
        self.flow, self.value = flow, value
        self.arcs = Arcs(flow, value, control, nodes)

    def at(self, class_index: Array, t: Array) -> tuple[Points, Array, Preference]:
        """Return the points, the costates there, and the control in the best known basin."""
        points, u = self.flow.points(class_index, t), self.value(t, class_index)
        return points, u, self.arcs.prefer(class_index, t, points, u)

    def junctions(
        self, precision: float, accuracy: float = 0.0, controls: Array | slice = slice(None)
    ) -> Cuts:
        """Find where a multiplier of `controls` changes sign, basins tie or a threshold is met."""

        def functions(class_index: Array, t: Array) -> tuple[Array, Array]:
            points, u, preference = self.at(class_index, t)
            control = with_coupling(self.flow.system, class_index, points, u, preference.control)
            bounds = multipliers_at(self.flow.system, class_index, points, u, control)
            gaps, rounding = threshold_levels(
                self.flow.system, class_index, points, preference.control
            )
            lower, upper, noise = (part[:, controls] for part in bounds[:3])
            return (
                np.hstack([lower, upper, preference.switch, gaps]),
                np.hstack([noise, noise, preference.rounding, rounding]),
            )

        mesh = search_mesh(self.value.mesh, self.flow)
        return sign_changes(functions, mesh, self.value.size + 1, precision, accuracy)
