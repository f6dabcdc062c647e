"""Pose Pontryagin's conditions for a planner's `ControlProblem` as a multiphase problem.

    H = L + λ·f + ν·g⁽q⁾            dλ/dt = ρλ − ∂H/∂x

All the states x form one class, whose values are the costates λ for one player. Its controls are
the planner's w and then the caps' multipliers ν, which caps.py explains. A limit on a state at the
horizon is a budget on that state's flux, whose price is the final costate.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...model.conditions import ControlEffects, Differentiated, EdgeInputs, EdgeTerms, Inputs, Terms
from ...model.control_problem import ControlProblem
from ...model.controls import inset
from ...model.graph import column, scalars, taken
from ...numerics import EPSILON, Array
from .iterate import Iterate
from .problem import BoundaryValueProblem, Caps, Scales, spans_of

_HIGHEST_ORDER = 4  # no control is taken to reach a cap beyond it


class PlanProblem(BoundaryValueProblem):
    """The planner's necessary conditions."""

    is_game = is_quadratic = has_control_fields = False
    node_data = edge_data = ()
    # The controls w leave out the last option of each choice, and a cap keeps that one positive.
    choices = ()

    def __init__(self, plan: ControlProblem) -> None:
        self.plan, (_, _, w), count = plan, plan.symbols, len(plan.cap_limits)
        self.horizon, self.breakpoints = plan.horizon, plan.breakpoints
        self.field_span = np.empty(0)
        self.initial, self.is_mass = plan.initial[None], plan.is_mass
        self.limit = plan.final_limits[None, ~plan.is_mass]
        of_multipliers = np.repeat([[0.0], [np.inf]], count, axis=1)
        self.lower, self.upper = np.hstack([plan.bounds, of_multipliers])[:, None]
        low, high = np.hstack([inset(*plan.bounds), of_multipliers])[:, None]
        self.inner_bounds = low, high
        self.control_state = np.append(plan.control_states, np.full(count, -1))
        excess = plan.plain_terms.capped - ca.DM(plan.cap_limits)
        chains = [_derivatives(plan, own) for own in scalars(ca.densify(excess))]
        held = column(chain[-1] for chain in chains)
        self.caps = Caps(
            order=np.array([len(chain) - 1 for chain in chains], dtype=int),
            is_held_by=np.pad(_dependence(held, w), [(0, 0), (0, count)]),
            level=plan.cap_limits,
            excess=self._excess,
            discount=plan.discount,
        )
        price = ca.SX.sym("price", self.limit.size)
        inputs, terms = _node_terms(plan, held, price)
        self.at_nodes = Differentiated([], inputs, terms)
        self.at_edges = _edge_terms(plan, chains, self.caps.depth, price)
        hessian = _dependence(terms.switch, inputs.control)
        # A cap's multiplier counts as curved, so that it is never taken for a singular control.
        self._is_curved = hessian.diagonal() | (np.arange(len(hessian)) >= w.numel())
        self.is_coupled = np.asarray(hessian[:, : w.numel()].any(axis=1))

    @property
    def is_linear(self) -> Array:
        """Whether H is linear in each of the planner's controls and levers, (M,)."""
        return ~self._is_curved[: self.caps.multipliers.start]

    def mean_fields(
        self, t: Array, value: Array, mass: Array, control: Array, price: Array
    ) -> Array:
        return np.empty((*t.shape, 0))

    def in_range(self, field: Array, t: Array) -> Array:
        return field

    def control_effects(self, inputs: Inputs) -> ControlEffects:
        """Return a curvature of 1 for each control in which H is curved, and otherwise 0.

        Callers only ask whether it is zero, and a plan has no mean fields for a control to act
        through.
        """
        curvature = np.broadcast_to(1.0 * self._is_curved, inputs.control.shape)
        nothing = np.empty((*curvature.shape, 0))
        return ControlEffects(curvature, nothing, nothing, nothing, nothing)

    def costate_jump(self, t: Array, state: Array, impulse: Array) -> Array:
        """Return what impulses (..., I) at times `t` add to the costates, going backward."""
        inputs = EdgeInputs(t[..., None], np.empty(0), 0 * self.limit[0], state, impulse)
        return EdgeTerms(*self.at_edges.values(np.zeros(1), *inputs)).jump

    def _excess(self, t: Array, state: Array, control: Array) -> Array:
        w = control[..., : self.caps.multipliers.start]
        return self.plan.evaluated(t[..., None], state, w)[3] - self.plan.cap_limits


def plan_scales(iterate: Iterate[PlanProblem], cost: float) -> Scales:
    """Measure a plan's typical sizes. `cost` stands in for the costates if all are smaller."""
    problem, z = iterate.problem, iterate.z
    value = np.full((1, 1), np.abs(z.value[..., problem.is_mass]).max(initial=cost))
    size = np.abs(z.mass).max(axis=(0, 1))
    state = np.where(problem.is_mass | (size == 0), 1.0, size)
    span = spans_of(problem, z.control)
    return Scales(problem.horizon, value / problem.horizon, span, value, state)


def _node_terms(plan: ControlProblem, held: ca.SX, price: ca.SX) -> tuple[Inputs, Terms]:
    """Build the terms, where `held` is each cap's derivative in which the controls appear."""
    (t, x, w), terms = plan.symbols, plan.plain_terms
    costate, multiplier = ca.SX.sym("costate", x.numel()), ca.SX.sym("multiplier", held.numel())
    quadrature, nothing = ca.SX.sym("quadrature"), ca.SX(0, 1)
    share = ca.DM(plan.state_weights)
    height = ca.dot(ca.DM(plan.cost_weights), terms.running) + ca.dot(share * costate, terms.flux)
    height += ca.dot(multiplier, held) if held.numel() else 0
    falling = ca.gradient(height, x) / share - plan.discount * costate
    slope = ca.densify(ca.gradient(height, w) / ca.DM(plan.control_weights)) if w.numel() else w
    linear = slope * ca.DM(1.0 - _dependence(slope, w).diagonal()) if w.numel() else w
    slope_rate = _along(linear, column([t, x, costate]), column([ca.SX(1), terms.flux, -falling]))
    control = column([w, multiplier])
    return Inputs(t, quadrature, nothing, nothing, price, costate, x, control, nothing), Terms(
        value_fall=quadrature * falling,
        flux=quadrature * terms.flux,
        spending=quadrature * taken(terms.flux, np.flatnonzero(~plan.is_mass).tolist()),
        switch=column([slope, -held]),
        switch_rate=column([slope_rate, ca.SX.zeros(held.numel())]),
        hamiltonian=height,
        field=nothing,
        drift=nothing,
    )


def _edge_terms(
    plan: ControlProblem, chains: list[list[ca.SX]], depth: int, price: ca.SX
) -> Differentiated:
    """Build the jump in the costates, and the derivatives of each cap that come before `held`."""
    (t, x, _), is_horizon = plan.symbols, ca.SX.sym("is_horizon")
    impulse = ca.SX.sym("impulse", len(chains) * depth)
    sides = t * (1 - 2 * EPSILON), t * (1 + ca.if_else(is_horizon, -2 * EPSILON, 2 * EPSILON))
    parts = []
    for chain in chains:
        lower = column([*chain[:-1], ca.SX.zeros(depth + 1 - len(chain))])
        before, after = (ca.substitute(lower, t, side) for side in sides)
        # Where a cap's own term steps, it binds on the side on which that is higher.
        parts.append(ca.if_else(before[0] > after[0], before, after))
    tangency, share = column(parts), ca.DM(plan.state_weights)
    final = ca.gradient(ca.dot(ca.DM(plan.cost_weights), plan.plain_terms.terminal), x) / share
    if price.numel():
        final[np.flatnonzero(~plan.is_mass).tolist()] = price
    jump = ca.if_else(is_horizon, final, ca.SX.zeros(x.numel()))
    jump += ca.gradient(ca.dot(impulse, tangency), x) / share if chains else 0
    inputs = EdgeInputs(t, ca.SX(0, 1), price, x, impulse)
    return Differentiated([is_horizon], inputs, EdgeTerms(jump, tangency))


def _derivatives(plan: ControlProblem, excess: ca.SX) -> list[ca.SX]:
    """List g, dg/dt, ... up to the first in which a control appears; or g alone, if none does."""
    (t, x, w), chain = plan.symbols, [excess]
    while not ca.depends_on(chain[-1], w):
        if len(chain) > _HIGHEST_ORDER:
            return [excess]
        chain.append(_along(chain[-1], column([t, x]), column([ca.SX(1), plan.plain_terms.flux])))
    return chain


def _along(expression: ca.SX, symbols: ca.SX, velocity: ca.SX) -> ca.SX:
    """Differentiate an expression in time, given how fast its symbols change."""
    if not expression.numel():
        return expression
    return ca.densify(ca.jtimes(expression, symbols, velocity))


def _dependence(expressions: ca.SX, symbols: ca.SX) -> Array:
    """Tell whether each expression depends on each symbol, as a matrix."""
    found = np.zeros((expressions.numel(), symbols.numel()), dtype=bool)
    if found.size:
        found[ca.jacobian_sparsity(expressions, symbols).get_triplet()] = True
    return found
