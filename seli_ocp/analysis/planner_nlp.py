"""The planner's problem as one collocation NLP over all classes.

At each node the variables are every class's distribution and spent budgets, every class's controls,
and the mean fields. Keeping those as variables leaves the classes' blocks uncoupled but for a
border.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..model.controls import inset
from ..model.system import System
from ..numerics import Array, memory
from ..numerics.failures import Breakdown
from ..numerics.mesh import Mesh
from ..numerics.schemes import Scheme
from ..numerics.transcription import Blocks, Instance, Iterate, Node, Transcription
from ..solution.curves import Curves

_OPTIONS = {"tol": 1e-10, "max_iter": 300, "mu_strategy": "adaptive", "acceptable_iter": 0}
# For each variable and each constraint, mostly in MUMPS's factors. Measured: 90 to 180.
_FLOATS = 170
# IPOPT could not tell the controls at a time that counts for less, so none is discounted further.
FAINTEST = 1e-6


@dataclass(frozen=True, eq=False)
class Optimum:
    """The NLP's solution at the nodes of K intervals, for C classes."""

    cost: float | None  # None if IPOPT was still descending
    field: Array  # (K, d, F)
    mass: Array  # (K, d, C, n)
    control: Array  # (K, d, C, A)
    value: Array  # (K, d, C, n) the multipliers, per player
    price: Array  # (C, B)


def optimise_population(system: System, mesh: Mesh, scheme: Scheme, guess: Curves) -> Optimum:
    """Descend from `guess`. The scheme's last node must be the interval's end."""
    (classes, n), budgets = system.initial.shape, system.limit.shape[1]
    t, class_index = mesh.times(scheme.nodes), np.arange(classes)
    variables_at_a_node = classes * (n + budgets) + system.lower.size + system.weight.shape[1]
    memory.require(
        _FLOATS * t.size * (2 * variables_at_a_node - system.lower.size),
        f"the planner's NLP (classes: {classes:,}; states: {n:,}; nodes in time: {t.size:,})",
        "bin the classes, or use fewer states",
    )
    size = max(1.0, float(np.abs(guess.value.coefficients[:, 0]).max()))
    # A class with no share must still be told what to do.
    importance = np.maximum(system.share, 1e-6) / size
    node = _node(system, importance)
    data = np.stack([t, mesh.width[:, None] * scheme.weights, np.zeros_like(t)], axis=-1)
    data[-1, -1, 2] = 1.0

    def variables(state: Array | float, control: Array, field: Array | float, end: Array) -> Blocks:
        shapes = (classes, n + budgets), system.lower.shape, system.weight.shape[1:]
        parts = [
            np.broadcast_to(part, t.shape + shape).reshape(*t.shape, -1)
            for part, shape in zip((state, control, field), shapes, strict=True)
        ]
        return Blocks(np.concatenate(parts, axis=-1), end.reshape(len(mesh), -1))

    padding = [(0, 0)] * 3 + [(0, budgets)]
    state = np.pad(guess.mass(t[..., None], class_index), padding)
    free = np.full(state[:, -1].shape, np.inf)
    capped = free.copy()
    capped[-1, :, n:] = system.limit
    lower, upper = inset(system.lower, system.upper)
    start = np.pad(system.initial, padding[2:])
    control = system.clip(guess.control(t[..., None], class_index), class_index)
    first = variables(state, control, guess.field(t), state[:, -1])
    nothing = Blocks(np.zeros((*t.shape, node.terms.size1_out(0))), np.zeros_like(first.ends))
    instance = Instance(
        data=data,
        initial=start.ravel(),
        terminal=np.zeros(start.size),
        growth=np.ones(len(mesh)),
        source=nothing,
        lower=variables(-np.inf, lower, -np.inf, -free),
        upper=variables(np.inf, upper, np.inf, capped),
    )
    found, status, _ = Transcription(node, scheme, len(mesh)).solve(
        instance, Iterate(first, nothing, first.like(0 * first.flat())), _OPTIONS
    )
    is_solved = status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
    if not is_solved and status != "Maximum_Iterations_Exceeded":
        raise Breakdown(f"IPOPT stopped with {status}")
    at_nodes = found.variables.nodes
    state, control, field = np.split(at_nodes, np.cumsum([start.size, lower.size]), axis=-1)
    costates = found.costates.nodes[..., : start.size].reshape(*t.shape, *start.shape)
    costates = costates / importance[:, None]
    costs = node.terms.map(t.size)(at_nodes.reshape(t.size, -1).T, data.reshape(t.size, -1).T)[1]
    return Optimum(
        cost=size * float(ca.sum2(costs)) if is_solved else None,
        field=field,
        mass=state.reshape(costates.shape)[..., :n],
        control=control.reshape(*t.shape, *lower.shape),
        value=costates[..., :n]
        / np.maximum(np.exp(-system.discount * t[..., None]), FAINTEST)[..., None],
        price=np.maximum(costates[-1, -1, :, n:], 0.0),
    )


def _node(system: System, importance: Array) -> Node:
    """A node's data are t, its quadrature weight, and 1 if it is the horizon."""
    f, classes = system.equations.formulas, len(system.share)
    factor = ca.fmax(ca.exp(-f.discount * f.time), FAINTEST)
    n, weight = f.occupancy.numel(), ca.SX.sym("weight", f.field.numel())
    one = ca.Function(
        "one_class",
        [f.time, f.field, f.row, weight, f.occupancy, f.control],
        [
            ca.vertcat(system.equations.flux, f.usage @ f.occupancy),
            weight * (f.quantity @ f.occupancy),
            factor * ca.dot(f.occupancy, f.running_cost),
            factor * ca.dot(f.occupancy, f.terminal_cost),
        ],
    )
    state = ca.SX.sym("state", n + f.price.numel(), classes)
    control = ca.SX.sym("control", f.control.numel(), classes)
    quadrature, is_end = ca.SX.sym("quadrature"), ca.SX.sym("is_end")
    numbers = ca.DM(system.table.T), ca.DM(system.weight.T)
    flux, parts, running, terminal = one.map(classes)(
        f.time, f.field, *numbers, state[:n, :], control
    )
    cost = quadrature * running + ca.if_else(is_end, terminal, 0)
    totals = [ca.sum1(control[options, :]).T - 1 for options in f.choices]
    return Node.of(
        state.numel(),
        ca.vertcat(ca.vec(state), ca.vec(control), f.field),
        ca.vertcat(f.time, quadrature, is_end),
        quadrature * ca.vertcat(ca.vec(flux), ca.sum2(parts) - f.field, *totals),
        cost @ ca.DM(importance),
    )
