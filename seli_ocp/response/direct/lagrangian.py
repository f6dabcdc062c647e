"""Differentiate the Lagrangian at one node of a player's NLP, and find where it is defined.

With mass X in the states, controls a and costates u, a node adds

    L = X·c(a) + u·Q(a)ᵀX

to the Lagrangian, times its quadrature weight. At a solution ∂L/∂a is zero for a free control, and
is the bound's multiplier for one on a bound. Taken per unit of mass and weight, along the
polynomials through the NLP's controls and costates, it continues that multiplier between the nodes.

A wall is a bound beyond which the terms are undefined, as zero is for a·log(a). A free control may
pass any other bound while a junction is still misplaced, but never a wall.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...model.choices import least_of_the_others
from ...model.conditions import Conditions
from ...model.controls import inset
from ...model.equations import Equations, control_groups
from ...model.formulas import Points
from ...model.graph import column, scalars, taken, varying_part
from ...model.system import System
from ...numerics import EPSILON, Array
from ...numerics.batch import Batch
from ...numerics.mesh import Mesh
from ...numerics.transcription import Node

# The costates come from a sparse factorisation, and are good to some tens of floats.
ROUNDING = 32 * EPSILON
NEVER = -1e300  # the multiplier of a bound that does not exist
_JUST_BEYOND = 1e-12
NO_WALL = 1e100  # the clearance of a control that has no wall


class Slopes(NamedTuple):
    """The derivatives of L by each control, per unit of mass and weight. Each is (..., A)."""

    slope: Array  # ∂L/∂a
    curvature: Array  # ∂²L/∂a²
    size: Array  # the summed magnitudes of the terms in the slope
    slope_at_lower: Array  # ∂L/∂a with this control moved to its bound
    slope_at_upper: Array
    drop_to_lower: Array  # by how much L falls on the way there; zero if L is quadratic
    drop_to_upper: Array
    leverage: Array  # Σ |∂rate/∂a|
    cross_curvature: Array  # Σ |∂²L/∂a∂γ| over the mean fields γ


def player_terms(equations: Equations) -> tuple[ca.SX, ca.SX]:
    """Return the flux (Q(a)ᵀ − ρ)X and the cost X·c(a), all that the NLP knows of a game.

    To discount at the rate ρ is to let players leave the game at that rate, for nothing. The
    costates are then current values, and no cost fades.
    """
    f = equations.formulas
    return equations.flux - f.discount * f.occupancy, ca.dot(f.occupancy, equations.cost)


class Lagrangian:
    def __init__(self, equations: Equations) -> None:
        self.equations, self._formulas = equations, equations.formulas
        self._flux, self._cost = player_terms(equations)
        self._lagrangian = self._cost + ca.dot(equations.value, self._flux)
        self._inputs = [*equations.point, equations.value, self._formulas.control]
        self.control_state = np.array(self._formulas.control_state, dtype=int)

    @cached_property
    def node(self) -> Node:
        """The NLP's node, whose variables are X and each control's scaled step from its start.

        Its data are the points, the weight, the costs' scale, and for each control its start, its
        unit and its clearance: how far the start is above the nearest wall. A step towards that
        wall shrinks the clearance exponentially, so it never crosses.

        The Hessian that IPOPT gets leaves out the terms that are proportional to ∂L/∂a, as in the
        Gauss–Newton method. They vanish at a solution for every control that can move, so
        convergence stays quadratic. Away from one they make even a convex cost look indefinite.
        For the same reason a negative curvature counts as positive.
        """
        f = self._formulas
        n, a = f.occupancy.numel(), f.control
        weight, scale = ca.SX.sym("weight"), ca.SX.sym("scale")
        names = "step", "start", "unit", "clearance"
        step, start, unit, clearance = (ca.SX.sym(name, a.numel()) for name in names)
        move = step * unit
        if not self.equations.is_quadratic:
            nearer = clearance * ca.expm1(ca.fmin(move / clearance, 0))
            move = ca.if_else(move / clearance < 0, nearer, move)
        control = start + move
        for options in f.choices:
            control[options] /= ca.sum1(control[options])
        flux, cost = weight * self._flux, weight * scale * self._cost

        def curvature(of_cost: ca.SX, of_flux: ca.SX) -> ca.SX:
            hessian, chain = (
                ca.hessian(of_cost * cost + ca.dot(of_flux, flux), a)[0],
                ca.jacobian(control, step),
            )
            own = ca.diag(hessian)
            hessian += ca.diag(
                ca.copysign(own, column(f.occupancy[i] for i in f.control_state)) - own
            )
            return ca.diagcat(ca.SX(n, n), chain.T @ ca.substitute(hessian, a, control) @ chain)

        data = column([*self.equations.point, weight, scale, start, unit, clearance])
        moved_flux, moved_cost = ca.substitute([flux, cost], [a], [control])
        return Node.of(n, column([f.occupancy, step]), data, moved_flux, moved_cost, curvature)

    @cached_property
    def conditions(self) -> Conditions:
        """The NLP's KKT conditions: costates follow ∂L/∂X, and ∂L/∂a is zero or a multiplier."""
        by_mass = self._per_unit(ca.gradient(self._lagrangian, self._formulas.occupancy))
        return Conditions(self.equations, by_mass, self.equations.flux)

    def slopes(
        self, points: Points, u: Array, control: Array, lower: Array, upper: Array
    ) -> Slopes:
        return Slopes(*self._slopes(*points, u, control, lower, upper))

    def heights(self, points: Points, u: Array, control: Array) -> tuple[Array, Array]:
        """Return ∂L/∂X, which each state's controls minimise, and its rounding; both (..., n)."""
        height, size = self._heights(*points, u, control)
        return height, ROUNDING * size

    @cached_property
    def _slopes(self) -> Batch:
        f, u = self._formulas, self.equations.value
        a, terms = f.control, (self._lagrangian, self._flux, self._cost)
        lagrangian, flux, cost = map(self._per_unit, terms)
        hessian, slope = ca.hessian(lagrangian, a)
        moves = ca.fabs(ca.jacobian(flux, a)).T
        bounds = [ca.SX.sym(name, a.numel()) for name in ("lower", "upper")]
        at_bounds = [
            column(ca.substitute(slope[k], a[k], bound[k]) for k in range(a.numel()))
            for bound in bounds
        ]
        drops = [ca.SX(a.numel(), 1) for _ in bounds]
        if not self.equations.is_quadratic:
            for k, state in enumerate(f.control_state):
                for drop, bound in zip(drops, bounds, strict=True):
                    drop[k] = self._height[state] - ca.substitute(
                        self._height[state], a[k], bound[k]
                    )
        size = ca.fabs(ca.gradient(cost, a)) + moves @ ca.fabs(u)
        cross = ca.sum2(ca.fabs(ca.jacobian(slope, f.field)))
        for options, temperature in zip(f.choices, ca.vertsplit(f.temperature), strict=False):
            # An option gains weight at the cost of the others: of the best, or of all by theirs.
            own, is_pure = slope[options], temperature == 0
            rival = ca.if_else(is_pure, least_of_the_others(own), ca.dot(a[options], own))
            slope[options], size[options] = own - rival, ca.sum1(size[options])
            for at_bound, drop, repelled in zip(at_bounds, drops, (NEVER, -NEVER), strict=True):
                at_bound[options], drop[options] = ca.if_else(is_pure, own - rival, repelled), 0
        outputs = [slope, ca.diag(hessian), size, *at_bounds, *drops, ca.sum2(moves) / 2, cross]
        return Batch([*self._inputs, *bounds], outputs)

    @cached_property
    def _heights(self) -> Batch:
        moves, cost = map(self._controlled, (self._flux, self._cost))
        size = ca.fabs(cost.T) + ca.fabs(moves).T @ ca.fabs(self.equations.value)
        return Batch(self._inputs, [self._height, size])

    @cached_property
    def _height(self) -> ca.SX:
        return self._controlled(self._lagrangian).T

    def _controlled(self, terms: ca.SX) -> ca.SX:
        """Differentiate by X, and drop what no control affects, as it would only add rounding."""
        f = self._formulas
        by_mass = self._per_unit(ca.jacobian(terms, f.occupancy))
        own = [taken(f.control, controls) for controls in f.state_controls]
        entries = zip(scalars(by_mass), by_mass.sparsity().get_col(), strict=True)
        parts = [varying_part(entry, own[state]) for entry, state in entries]
        return ca.SX(by_mass.sparsity(), column(parts))

    @cached_property
    def coupled(self) -> tuple[list[list[int]], Batch]:
        """The groups of controls that interact, and their Hessians at (*points, u, control)."""
        groups = [x.controls for x in control_groups(self.equations) if len(x.controls) > 1]
        hessian = (
            ca.hessian(self._per_unit(self._lagrangian), self._formulas.control)[0]
            if groups
            else ca.SX()
        )
        blocks = [hessian[own, own] for own in groups] or [ca.SX(1, 1)]
        return groups, Batch(self._inputs, blocks, range(len(blocks)))

    def _per_unit(self, expression: ca.SX) -> ca.SX:
        mass = self._formulas.occupancy
        return ca.substitute(expression, mass, ca.SX.ones(mass.numel()))


@lru_cache(maxsize=16)
def lagrangian_of(equations: Equations) -> Lagrangian:
    return Lagrangian(equations)


def moved(start: Array, move: Array, clearance: Array) -> Array:
    """Return the control that a move from `start` leads to, as in `Lagrangian.node`."""
    ratio = move / clearance
    return start + np.where(ratio < 0, clearance * np.expm1(np.minimum(ratio, 0.0)), move)


class Limits(NamedTuple):
    """The controls' bounds as the NLP can use them. Each is (cells, 1, A)."""

    lower: Array  # moved just inside, if the derivatives are not finite on the bound itself
    upper: Array
    lower_wall: Array  # the bound itself if it is a wall, and otherwise infinite
    upper_wall: Array

    def take(self, cells: Array | slice) -> Limits:
        return Limits(*(part[cells] for part in self))

    def clip(self, control: Array) -> Array:
        return np.clip(control, self.lower, self.upper)

    def clearance(self, control: Array) -> Array:
        """Return the control minus the nearer wall, which is never exactly zero."""
        above, below = (
            np.clip(gap, 1 / NO_WALL, NO_WALL)
            for gap in (control - self.lower_wall, self.upper_wall - control)
        )
        return np.where(above <= below, above, -below)


def limits_of(system: System, mesh: Mesh, points: Points, u: Array, control: Array) -> Limits:
    """Find the bounds beyond which the terms are undefined (walls), by probing the slopes."""
    lower, upper = (bound[mesh.class_index, None] for bound in (system.lower, system.upper))
    if system.equations.is_quadratic:
        return Limits(lower, upper, np.full_like(lower, -np.inf), np.full_like(upper, np.inf))
    lagrangian, sides = lagrangian_of(system.equations), []
    for bound, inside, outward in zip((lower, upper), inset(lower, upper), (-1, 1), strict=True):
        on = np.where(np.isfinite(bound), bound, control)
        beyond = on + outward * _JUST_BEYOND * np.maximum(np.abs(on), 1.0) * np.isfinite(bound)
        probes = lagrangian.slopes(points, u, control, on, beyond)
        bend = lagrangian.slopes(points, u, on, on, on).curvature
        is_singular = ~(np.isfinite(probes.slope_at_lower) & np.isfinite(bend)).all(
            1, keepdims=True
        )
        is_wall = is_singular | ~np.isfinite(probes.slope_at_upper).all(axis=1, keepdims=True)
        sides.append(
            (np.where(is_singular, inside, bound), np.where(is_wall, bound, outward * np.inf))
        )
    (low, low_wall), (high, high_wall) = sides
    return Limits(low, high, low_wall, high_wall)
