"""Solve a game whose controls are kept inside their bounds by a logarithmic barrier.

A cost −μ·log(distance to each bound) makes every best response unique and smooth. Such a game is
solved for all classes at once, by a primal–dual interior-point method (Wright, Primal-Dual
Interior-Point Methods, 1997, chapter 8).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.choices import normalised, references
from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.mesh import FIXED, Cuts, Mesh
from ...response.problem import Discretisation
from .accuracy import state_error
from .collocation import Collocation, relative
from .game import GameProblem
from .iterate import Iterate, Unknowns
from .problem import Scales
from .system import MOST_MOVE

# The least part of a distance to a bound, or of a multiplier, that a step leaves. Each is cut off
# on its own: with one step length for all, every node that a junction passes would cost a step.
_KEPT = 0.15
# A point is centred after a step that changes none of those by more than the first part of itself,
# and no probability by more than the second.
_CLOSE, _SMALL_MOVE = 0.9, 0.03
_INWARD = np.array([1.0, -1.0]).reshape(2, 1, 1, 1, 1)  # from the lower and the upper bound
_VARIATION = 0.3  # of a control over a cell, relative to its span
_ROUGHEST = 3e-3  # the tolerance of values and distributions, which otherwise is √μ
_FINE = 0.03  # of the game's time scale: even under a high barrier, a cell may be this short
_TOO_WIDE = 3.0  # a mesh will do if no cell is this many times as wide as it should be


@dataclass(frozen=True, eq=False)
class Interior:
    """An iterate for one barrier. Pairs have a leading axis for the lower and the upper bound.

    A step holds the changes in the iterate's unknowns, in the multipliers and in the slacks.
    """

    setup: Discretisation
    scales: Scales
    iterate: Iterate[GameProblem]
    mesh: Mesh  # the iterate's, with its points' places on the lattice
    barrier: float  # μ
    multiplier: Array  # (2, K, d, C, A)
    slack: Array  # (C, B) what is left of each budget
    arc_types: Array  # (K, d, C, A) those that the path tends to
    is_binding: Array  # (C, B) whether each budget tends to bind

    @property
    def intervals(self) -> int:
        return len(self.mesh)

    @property
    def resolution(self) -> float:
        """The time over which the barrier spreads a junction."""
        return math.sqrt(self.barrier) * self.scales.time

    @cached_property
    def _has_bound(self) -> Array:
        """Whether each bound has a barrier, (2, 1, 1, C, A).

        An option's upper bound needs none, because the other options keep its probability below
        one.
        """
        problem = self.iterate.problem
        has_bound = np.isfinite([problem.lower, problem.upper]) & (problem.lower < problem.upper)
        has_bound[1, :, problem.options] = False
        return has_bound[:, None, None]

    @cached_property
    def _clearance(self) -> Array:
        """The distance from each bound, (2, K, d, C, A); 1 where there is none."""
        problem, control = self.iterate.problem, self.iterate.z.control
        gaps = np.array([control - problem.lower, problem.upper - control])
        return np.where(self._has_bound, np.maximum(gaps, 1e-16 * self.scales.span), 1.0)

    @cached_property
    def barrier_force(self) -> Array:
        """The barrier's force from each bound, which its multiplier should equal."""
        return self._has_bound * self.barrier * self.scales.cost / self._clearance

    @property
    def _wanted_slack(self) -> Array:
        """The slack of each budget that satisfies perturbed complementarity at its price."""
        return self.barrier * self.scales.cost * self.mesh.horizon / self.iterate.z.price

    @cached_property
    def _linearised(self) -> tuple[Collocation, Callable[[Array], Array]]:
        """The equations, with the multipliers and the slacks eliminated, and their solver."""
        problem, z = self.iterate.problem, self.iterate.z
        equations = Collocation(self.iterate, self.scales, np.array([len(self.mesh) - 1]))
        row, reference = equations.row, references(problem.choices, z.control)
        is_used = np.broadcast_to(problem.lower < problem.upper, z.control.shape)
        equations.level[row.control] = relative(
            self.barrier_force[0] - self.barrier_force[1], reference
        )
        equations.balance(equations.term.switch, reference, is_used)
        equations.hold(np.append(row.control[~is_used], row.start))
        equations.add(row.price, equations.term.spending, -1.0)
        equations.add(row.price, row.price, self.slack / z.price)
        equations.level[row.price] = self.slack + self._wanted_slack - problem.limit
        stiffness = (self.multiplier / self._clearance).sum(axis=0)
        stiffening = equations.diagonal_term(stiffness, reference, is_used)
        return equations, equations.factorised(stiffening, on_arcs=False)

    def newton_step(self) -> Array:
        (equations, solve), z = self._linearised, self.iterate.z
        change = z.like(step := solve(-equations.residual))
        multiplier_step = self.barrier_force - self.multiplier * (
            1 + self._relative_widening(change)
        )
        slack_step = self._wanted_slack - self.slack * (1 + change.price / z.price)
        return np.concatenate([step, multiplier_step.ravel(), slack_step.ravel()])

    def _relative_widening(self, change: Unknowns) -> Array:
        """Return by what part of itself a change widens each clearance."""
        return self._has_bound * _INWARD * change.control / self._clearance

    def _parts(self, step: Array) -> tuple[Unknowns, Array, Array]:
        own, multiplier_step, slack_step = np.split(
            step, len(step) - self.slack.size - np.array([self.multiplier.size, 0])
        )
        change = self.iterate.z.like(own)
        return (
            change,
            multiplier_step.reshape(self.multiplier.shape),
            slack_step.reshape(self.slack.shape),
        )

    def step_size(self, step: Array) -> float:
        (change, multiplier_step, slack_step), price = self._parts(step), self.iterate.z.price
        with np.errstate(invalid="ignore"):
            parts = multiplier_step / self.multiplier, change.price / price, slack_step / self.slack
        most = max(
            np.abs(np.nan_to_num(x)).max(initial=0.0)
            for x in (self._relative_widening(change), *parts)
        )
        return float(max(most / _CLOSE, np.abs(change.mass).max() / _SMALL_MOVE))

    def room(self, step: Array) -> float:
        return float(MOST_MOVE / max(np.abs(self._parts(step)[0].mass).max(), MOST_MOVE))

    def moved(self, step: Array) -> Interior:
        """Take a step, but keep each control, multiplier, price and slack off its bound."""
        (change, multiplier_step, slack_step), z = self._parts(step), self.iterate.z
        nearest = z.control - _INWARD * (1 - _KEPT) * self._clearance
        limits = np.where(self._has_bound, nearest, -_INWARD * np.inf)
        control = np.clip(z.control + change.control, *limits)
        iterate = self.iterate.moved(change).changed(
            mass=_falling_geometrically(z.mass, change.mass),
            mass_start=_falling_geometrically(z.mass_start, change.mass_start),
            control=normalised(self.iterate.problem.choices, control),
            price=np.maximum(z.price + change.price, _KEPT * z.price),
        )
        is_centred = self.step_size(step) <= 1
        arc_types, is_binding = (
            self._predicted_active_set() if is_centred else (self.arc_types, self.is_binding)
        )
        return replace(
            self,
            iterate=iterate.with_own_fields(),
            multiplier=np.maximum(self.multiplier + multiplier_step, _KEPT * self.multiplier),
            slack=np.maximum(self.slack + slack_step, _KEPT * self.slack),
            arc_types=arc_types,
            is_binding=is_binding,
        )

    def _predicted_active_set(self) -> tuple[Array, Array]:
        """Predict the arc types and the binding budgets, from which distances fall with μ.

        These are Tapia's indicators (El-Bakry, Tapia and Zhang, SIAM Review 36, 1994).
        """
        problem, z = self.iterate.problem, self.iterate.z
        force = Unknowns(*map(np.zeros_like, z))._replace(
            control=relative(
                self.barrier_force[0] - self.barrier_force[1],
                references(problem.choices, z.control),
            ),
            price=self._wanted_slack,
        )
        tangent = z.like(self._linearised[1](force.flat()))
        falls = self._relative_widening(tangent) > 1 / 2
        is_fixed = problem.lower == problem.upper
        arc_types = np.select([falls[0] | is_fixed, falls[1]], [LOWER, UPPER], FREE)
        for options, temperature in zip(problem.choices, problem.system.temperature.T, strict=True):
            is_tempered = temperature[:, None] > 0
            arc_types[..., options] = np.where(is_tempered, FREE, arc_types[..., options])
        return arc_types, tangent.price < z.price / 2

    def at_barrier(self, barrier: float) -> Interior:
        """Change the barrier μ. The multipliers rise with it, but are kept if it falls.

        Keeping them makes the next Newton step a predictor step.
        """
        multiplier = self.multiplier * max(barrier / self.barrier, 1.0)
        return replace(self, barrier=barrier, multiplier=multiplier)

    @property
    def is_resolved(self) -> bool:
        return bool(self._excess.max() < _TOO_WIDE**self.iterate.scheme.degree)

    @cached_property
    def _excess(self) -> Array:
        """The ratio of each cell's width to its ideal width, to the power of the degree."""
        iterate, scales, degree = self.iterate, self.scales, self.iterate.scheme.degree
        steepness = _variation(iterate.z.control / scales.span) / _VARIATION
        steepness[_variation(self.arc_types) > 0] = np.inf
        error = state_error(iterate, scales) / min(math.sqrt(self.barrier), _ROUGHEST)
        shortest = min(self.resolution, _FINE * scales.time)
        return np.minimum(
            np.maximum(error, steepness**degree), (self.mesh.width / shortest) ** degree
        )

    def remeshed(self, coarsen: bool) -> Interior:
        """Move to a mesh that suits the iterate. `arc_types` waits for the next centred step.

        Controls and multipliers are interpolated linearly, which keeps them off their bounds.
        """
        old, problem, setup = self.iterate, self.iterate.problem, self.setup
        cuts = setup.lattice.adapt(
            self.mesh, self._excess, old.scheme.degree, np.empty(0), coarsen=coarsen
        )
        mesh = through_breakpoints(problem, cuts)
        setup.check_size(len(mesh) - len(problem.breakpoints))
        iterate = old.on(mesh.start)
        place = np.interp(iterate.times, old.times.ravel(), np.arange(old.times.size))
        left, right = np.floor(place).astype(int), np.ceil(place).astype(int)
        part = (place - left)[..., None, None]

        def between(array: Array) -> Array:
            nodes = array.reshape(old.times.size, *array.shape[2:])
            return (1 - part) * nodes[left] + part * nodes[right]

        return replace(
            self,
            iterate=iterate.changed(control=between(old.z.control)).with_own_fields(),
            mesh=mesh,
            multiplier=np.array([between(side) for side in self.multiplier]),
        )


def through_breakpoints(problem: GameProblem, cuts: Cuts) -> Mesh:
    """Return the mesh of these cuts and of the game's breakpoints."""
    fixed = Cuts.of(np.zeros(1, dtype=int), np.append(0.0, problem.breakpoints), FIXED)
    return Mesh.cut(Cuts.join([cuts, fixed]), problem.horizon)


def _variation(array: Array) -> Array:
    """Return how much (K, d, C, A) varies over each cell's nodes and its neighbours' nearest."""
    before, after = np.vstack([array[:1, :1], array[:-1, -1:]]), array[1:, :1]
    padded = np.hstack([before, array, np.vstack([after, array[-1:, -1:]])])
    return np.ptp(padded, axis=1).max(axis=(1, 2))


def _falling_geometrically(mass: Array, step: Array) -> Array:
    """Add a step to masses, which ahead of an outbreak are exponentials and must stay positive."""
    with np.errstate(all="ignore"):
        return np.where((step < 0) & (mass > 0), mass * np.exp(step / mass), mass + step)
