"""Every class's response to given mean fields, to a tolerance.

Plan a control from the value function, solve for that control's value function, refine the mesh,
and repeat. This is policy iteration: Newton's method for the HJ equations, and convergent from any
start. A method supplies the middle step, as an `Optimiser`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..model.system import System
from ..numerics import Array
from ..numerics.mesh import Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import truncation_error
from ..numerics.propagator import Propagator
from ..numerics.schemes import Scheme
from .plan import Plan, make_plan
from .problem import Breakdown, Discretisation, Market, Problem

_BLOCK = 2048  # cells worked on at a time
_MOST_ROUNDS = 40
# How far rounding moves a value function from one solve to the next, relative to its size.
_ROUNDING = 2e-13

# (system, scheme, plan) → the control (cells, d, A), and the value function at the nodes
# (cells, d, n) and at the cells' ends (cells, n).
Optimiser: TypeAlias = Callable[[System, Scheme, Plan], tuple[Array, Array, Array]]


def steepest(horizon: float) -> float:
    """A control that changes faster than this counts as a jump, whose error is one of timing."""
    return 1e4 * max(1.0, 1.0 / horizon)


@dataclass(frozen=True, eq=False)
class Response:
    """Every array has one row per cell. Shapes use d nodes, n states, A controls and B budgets."""

    scheme: Scheme
    mesh: Mesh
    regime: Array  # (cells, d, A)
    control: Array  # (cells, d, A)
    value: Array  # (cells, d, n)
    value_end: Array  # (cells, n)
    mass: Array  # (cells, d, n)
    mass_start: Array  # (cells, n)
    spent: Array  # (cells, B)
    blur: Array  # (cells, A) how far rounding alone can move the control
    gain: Array  # (cells,) how much the controls magnify an error in the mean fields
    stiffness: Array  # (cells,) the width times the fastest rate

    @cached_property
    def value_curve(self) -> Piecewise:
        return curve(self.mesh, self.scheme.backward_curve, self.value, self.value_end)

    @cached_property
    def mass_curve(self) -> Piecewise:
        return curve(self.mesh, self.scheme.forward_curve, self.mass, self.mass_start)

    @cached_property
    def control_curve(self) -> Piecewise:
        return curve(self.mesh, self.scheme.node_curve, self.control, self.control[:, 0])

    def error(self, control_weight: float) -> Array:
        """An estimate of each cell's error, in the measure that `tol` bounds."""
        return np.maximum(self._state_error, control_weight * self._control_error)

    @cached_property
    def _state_error(self) -> Array:
        value = truncation_error(self.value_curve.coefficients)
        if abs(self.scheme.carry) < 0.5:
            # In a stiff cell, an L-stable scheme's adjoint is only as good as its last term.
            last = np.abs(self.value_curve.coefficients[:, -1]) - 1e-14 * np.abs(self.value_end)
            value = np.maximum(value, last * np.minimum(self.stiffness / 8, 1.0)[:, None])
        value /= np.maximum(np.abs(self.value).min(axis=1), 1.0)
        # The mean fields are made of the masses, and the controls magnify errors in those.
        mass = 4 * truncation_error(self.mass_curve.coefficients)
        return np.maximum(value, mass).max(axis=1)

    @cached_property
    def _control_error(self) -> Array:
        error = np.maximum(truncation_error(self.control_curve.coefficients) - self.blur, 0.0)
        slope = np.ptp(self.control, axis=1) / self.mesh.width[:, None]
        error /= np.where(slope > 4 * steepest(self.mesh.horizon), np.sqrt(slope), 1.0)
        return error.max(axis=1, initial=0.0)

    def take(self, cells: Array | slice) -> Response:
        arrays = (getattr(self, item.name)[cells] for item in fields(self)[2:])
        return Response(self.scheme, self.mesh.take(cells), *arrays)

    @staticmethod
    def join(parts: Sequence[Response]) -> Response:
        if len(parts) == 1:
            return parts[0]
        mesh = Mesh.join([part.mesh for part in parts])
        order = np.argsort(mesh.owner, kind="stable")
        arrays = (
            np.concatenate([getattr(part, item.name) for part in parts])[order]
            for item in fields(Response)[2:]
        )
        return Response(parts[0].scheme, mesh.take(order), *arrays)


def curve(mesh: Mesh, matrix: Array, stages: Array, anchor: Array) -> Piecewise:
    """The polynomials anchor + matrix·(stages − anchor), with one of a `Scheme`'s matrices."""
    coefficients = matrix @ (stages - anchor[:, None])
    coefficients[:, 0] += anchor
    return Piecewise(mesh, coefficients)


def respond(
    problem: Problem,
    setup: Discretisation,
    market: Market,
    guess: Piecewise,
    cuts: Cuts,
    tolerance: float,
    optimiser: Optimiser | None = None,
    control_weight: float = 1.0,
) -> Response:
    """Start from the value function `guess` and the mesh points `cuts`.

    A caller that has no use for the control between the nodes can lower `control_weight`.
    """
    finished = []
    for block in guess.mesh.blocks(_BLOCK):
        value = guess if block == slice(0, len(guess.mesh)) else guess.take(block)
        owner = value.mesh.owner
        grid = cuts.take((cuts.owner >= owner[0]) & (cuts.owner <= owner[-1]))
        for remaining in reversed(range(_MOST_ROUNDS)):
            plan = make_plan(problem, setup, market, value, grid, tolerance)
            response = _carry_out(problem.system, setup.scheme, plan, optimiser)
            mesh = response.mesh
            change = np.abs(response.value_curve.across(setup.scheme.nodes) - plan.value).max(
                axis=(1, 2)
            )
            scale = np.maximum.reduceat(np.abs(response.value).max(axis=(1, 2)), mesh.first)
            floor = _ROUNDING * scale.repeat(mesh.counts)
            size = np.maximum(np.abs(response.value).max(axis=(1, 2)), 1.0)
            unsettled = (change > tolerance * size + floor) & (problem.policy is None)
            excess = response.error(control_weight) / tolerance * setup.lattice.can_split(mesh)
            if setup.edges is None:
                unsettled |= excess > 1
            again = np.logical_or.reduceat(unsettled, mesh.first).repeat(mesh.counts)
            if not (remaining and again.any()):
                finished.append(response)
                break
            if not again.all():
                finished.append(response.take(~again))
            value = response.value_curve.take(again)
            grid = setup.lattice.adapt(value.mesh, excess[again], setup.scheme.degree, market.kinks)
    return Response.join(finished)


def _carry_out(system: System, scheme: Scheme, plan: Plan, optimiser: Optimiser | None) -> Response:
    """Without an optimiser, the plan's own control is used and valued."""
    mesh, control = plan.mesh, plan.control
    if optimiser is not None:
        control, value, value_end = optimiser(system, scheme, plan)
    generator, cost, usage = system.equations.generator(*plan.points, control)
    if not (np.isfinite(generator).all() and np.isfinite(cost).all()):
        bad = ~np.isfinite(cost + generator.sum(axis=-1)).all(axis=-1)
        cell, node = np.argwhere(bad)[0]
        raise Breakdown(
            f"a rate or a cost of class {mesh.owner[cell] + 1} is not finite at "
            f"t = {plan.points.t[cell, node, 0]:.4g}"
        )
    try:
        propagator = Propagator(mesh, scheme, generator)
    except np.linalg.LinAlgError:
        raise Breakdown("the collocation equations are singular") from None
    if optimiser is None:
        stages, ends = propagator.backward(plan.terminal[..., None], cost[..., None])
        value, value_end = stages[..., 0], ends[..., 0]
    mass, mass_start = propagator.forward(system.initial[mesh.classes, :, None])
    if not np.isfinite(value.sum() + mass.sum()):
        raise Breakdown("the value function is not finite")
    spent = mesh.width[:, None] * (scheme.weights @ (usage @ mass)[..., 0])
    return Response(
        scheme, mesh, plan.regime, control, value, value_end, mass[..., 0], mass_start[..., 0],
        spent, plan.blur, plan.gain, mesh.width * np.abs(generator).max(axis=(1, 2, 3)),
    )  # fmt: skip
