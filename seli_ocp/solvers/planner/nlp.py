"""The planner's problem as one collocation NLP, in which controls are constant on each cell.

Such controls do not ring beside a jump or on a singular arc, so the solution shows plainly which
bounds and caps bind. The states follow Radau's scheme of order 3. The mean fields are variables,
which leaves the classes' blocks uncoupled but for a border.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...model.control_problem import ControlProblem, Terms
from ...model.controls import inset
from ...model.graph import depend_on, taken
from ...numerics import Array, memory
from ...numerics.failures import Breakdown
from ...numerics.mesh import Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import integrals
from ...numerics.schemes import scheme
from ...numerics.transcription import Blocks, Instance, Iterate, Node, Transcription
from .policies import inside

_STAGES = scheme("radau", 2)
_TABLEAU = integrals(_STAGES.nodes, _STAGES.nodes)
_COMMON: dict[str, Any] = {
    "tol": 1e-9,
    "acceptable_iter": 10,
    "acceptable_tol": 1e-7,
    "max_iter": 300,
}
# These are tried in turn. A low barrier keeps IPOPT in its basin; the adaptive one is more robust.
_OPTIONS = [
    _COMMON | {"mu_init": 1e-5, "bound_push": 1e-3, "bound_frac": 1e-3},
    _COMMON | {"mu_strategy": "adaptive"},
]
_SOLVED = "Solve_Succeeded", "Solved_To_Acceptable_Level"
# For each variable and each constraint, mostly in MUMPS's factors. Measured: 90 to 180.
_FLOATS = 170
# IPOPT could not tell the controls at a time that counts for less, so none is discounted further.
LEAST_DISCOUNT_FACTOR = 1e-6
_LEAST_SHARE = 1e-6  # likewise for a class


class Variables(NamedTuple):
    """The NLP's variables in one cell, as symbols or counts, or in all cells, as arrays (K, ·)."""

    state: Any  # (N,) at its end
    rises: Any  # (2N,) the width times f, at each stage
    fields: Any  # (2F,)
    control: Any  # (M,)
    capped: Any  # (J,) g at its end


@dataclass(frozen=True, eq=False)
class Optimum:
    """The NLP's solution on K cells. Multipliers are in current value, and costates per player."""

    mesh: Mesh
    cost: float
    state: Array  # (K + 1, N) at the edges
    costate: Array  # (K + 1, N)
    field: Array  # (K, 2, F) at the stages
    control: Array  # (K, M)
    slope: Array  # (K, M) ∂H/∂w for one player: positive on a lower bound
    capped: Array  # (K, J) at each cell's end
    cap_price: Array  # (K, J) the multiplier there

    @property
    def policy(self) -> Piecewise:
        return Piecewise(self.mesh, self.control[:, None])

    @cached_property
    def states(self) -> Piecewise:
        return self._piecewise_linear(self.state)

    @cached_property
    def costates(self) -> Piecewise:
        return self._piecewise_linear(self.costate)

    @cached_property
    def fields(self) -> Piecewise:
        return Piecewise(self.mesh, _STAGES.node_curve @ self.field)

    def _piecewise_linear(self, at_edges: Array) -> Piecewise:
        sums = at_edges[1:] + at_edges[:-1], at_edges[1:] - at_edges[:-1]
        return Piecewise(self.mesh, np.stack(sums, axis=1) / 2)


class PlannerNlp:
    """The NLP on one mesh, whose objective is scaled by the typical cost `unit`.

    With `excess_units` (J + N,) it is the elastic problem: the limits need not be kept, and it
    minimises the sum of their largest violations, in those units.
    """

    def __init__(
        self, problem: ControlProblem, mesh: Mesh, unit: float, excess_units: Array | None = None
    ) -> None:
        self._problem, self._mesh, self._unit = problem, mesh, unit
        n, fields = len(problem.initial), problem.system.weight.shape[1]
        self._sizes = Variables(
            n, 2 * n, 2 * fields, problem.bounds.shape[1], len(problem.cap_limits)
        )
        memory.require(
            _FLOATS * len(mesh) * (2 * sum(self._sizes) + 2 * n),
            f"the planner's NLP (classes: {problem.game.classes:,}; states: "
            f"{len(problem.game.states):,}; cells in time: {len(mesh):,})",
            "bin the classes, or use fewer states",
        )
        self._weights = np.maximum(problem.cost_weights, _LEAST_SHARE)
        self._limited = np.flatnonzero(~problem.is_mass)
        self._peaks = 0 if excess_units is None else len(problem.cap_limits) + len(self._limited)
        self._node = self._cell(excess_units)
        self._nlp = Transcription(self._node, scheme("radau", 1), len(mesh))
        t = mesh.times(_STAGES.nodes)
        after_end = np.append(mesh.times(np.zeros(1))[1:], t[-1, 1])
        self._data = np.column_stack([t, mesh.width, after_end, mesh.end == mesh.horizon])

    def _cell(self, excess_units: Array | None) -> Node:
        """Build the equations and the cost of one cell.

        Its data are its stages' times, its width, the next cell's start, and 1 if it is the last.
        """
        problem, (field, made, terms) = self._problem, self._problem.open_terms
        at = ca.Function("terms", [*problem.symbols, field], [*terms, made])
        own = Variables(*map(ca.SX.sym, Variables._fields, self._sizes))
        t, (width, after_end, is_last) = ca.SX.sym("t", 2), ca.vertsplit(ca.SX.sym("data", 3))
        rises, fields = (ca.reshape(x, x.numel() // 2, 2) for x in (own.rises, own.fields))
        stages = ca.repmat(own.state, 1, 2) + rises @ ca.DM(_TABLEAU - _TABLEAU[-1]).T
        *values, means = at.map(2)(t.T, stages, own.control, fields)
        found, weights = Terms(*values), ca.DM(self._weights).T
        factor = ca.fmax(ca.exp(-problem.discount * t), LEAST_DISCOUNT_FACTOR)
        cost = width * weights @ found.running @ (factor * ca.DM(_STAGES.weights))
        cost += ca.if_else(is_last, factor[1] * weights @ found.terminal[:, 1], 0)
        # A cap on the controls holds on average over the cell, as they are constant only there.
        is_mean = ca.DM(depend_on(problem.terms.capped, problem.symbols[2]).astype(float))
        capped = found.capped[:, 1]
        if capped.numel():
            mean = found.capped @ ca.DM(_STAGES.weights)
            if len(problem.breakpoints):  # a state must suit both sides of a step in the term
                after = Terms(*at(after_end, own.state, own.control, fields[:, 1])[:-1]).capped
                capped = ca.fmax(capped, after)
            capped = ca.if_else(is_mean, mean, capped) - own.capped
        flux = ca.SX(rises @ ca.DM(_STAGES.weights))
        equations = [ca.vec(width * found.flux - rises), ca.vec(means - fields)]
        variables = list(own)
        if excess_units is not None:
            # Each excess so far is a further state, which can only rise.
            peak, rise, room = (ca.SX.sym(x, self._peaks) for x in ("peak", "rise", "room"))
            spent = taken(own.state, self._limited.tolist()) - ca.DM(
                problem.final_limits[self._limited]
            )
            excess = ca.vertcat(
                own.capped - ca.DM(problem.cap_limits), ca.if_else(is_last, spent, -1)
            )
            units = excess_units[
                np.append(np.full(len(problem.cap_limits), True), ~problem.is_mass)
            ]
            equations += [capped, excess / ca.DM(units) - peak + room]
            variables = [own.state, peak, *own[1:], rise, room]
            flux, cost = ca.vertcat(flux, rise), self._unit * ca.sum1(rise)
        else:
            equations.append(capped)
        data = ca.vertcat(t, width, after_end, is_last)
        return Node.of(
            flux.numel(),
            ca.vertcat(*variables),
            data,
            ca.vertcat(flux, *equations),
            cost / self._unit,
        )

    def descend(self, control: Piecewise, state: Piecewise, margin: Array | None = None) -> Optimum:
        """Run IPOPT from a policy and its states, and raise `Breakdown` if it finds no optimum.

        The limits are lowered by `margin` (J + N,).
        """
        problem, count = self._problem, len(self._mesh)
        first, is_elastic = self._start(control, state), self._peaks > 0
        lower, upper = inset(*problem.bounds)
        free = Variables(*(np.full_like(x, np.inf) for x in first))
        low = Variables(*(-x for x in free))._replace(control=lower + 0 * first.control)
        high = free._replace(control=upper + 0 * first.control)
        ends = np.full((count, len(problem.initial) + self._peaks), np.inf)
        most = ends.copy()
        if not is_elastic:
            limits = np.append(problem.cap_limits, problem.final_limits)
            caps, most[-1] = np.split(
                limits - (0.0 if margin is None else margin), [-len(problem.initial)]
            )
            high = high._replace(capped=caps + 0 * first.capped)
        packed = self._packed(first, 1.0, 1e-2)
        start = Blocks(packed, packed[:, 0, : ends.shape[1]])
        nothing = Blocks(np.zeros((count, 1, self._node.terms.size1_out(0))), np.zeros_like(ends))
        instance = Instance(
            data=self._data[:, None],
            initial=np.append(problem.initial, np.zeros(self._peaks)),
            terminal=np.zeros(ends.shape[1]),
            growth=np.ones(count),
            source=nothing,
            lower=Blocks(self._packed(low, -np.inf, 0.0), -ends),
            upper=Blocks(self._packed(high, np.inf, np.inf), most),
        )
        for options in _OPTIONS:
            found, status, _ = self._nlp.solve(
                instance, Iterate(start, nothing, start.like(0 * start.flat())), options
            )
            if status in _SOLVED:
                return self._optimum(found)
        raise Breakdown(f"IPOPT stopped with {status}")

    def _start(self, control: Piecewise, state: Piecewise) -> Variables:
        mesh, t = self._mesh, self._data[:, :2]
        w = inside(self._problem, control(mesh.times(np.linspace(0.1, 0.9, 5))).mean(axis=1))
        x = state(t)
        *terms, fields = self._problem.evaluated(t[..., None], x, w[:, None])
        rises = np.linalg.inv(_TABLEAU) @ (x - state(mesh.start)[:, None])
        flat = (part.reshape(len(mesh), -1) for part in (rises, fields))
        return Variables(x[:, 1], *flat, w, Terms(*terms).capped[:, 1])  # type: ignore[call-arg]

    def _packed(self, own: Variables, peak: float, rest: float) -> Array:
        """Stack the variables into an array (K, 1, ·).

        The elastic problem's violations are set to `peak`, and their rises and slacks to `rest`.
        """
        extra = np.ones((len(self._mesh), self._peaks))
        return np.hstack([own.state, peak * extra, *own[1:], rest * extra, rest * extra])[:, None]

    def _named(self, nodes: Array) -> Variables:
        n = len(self._problem.initial)
        own = np.delete(nodes[:, 0], np.s_[n : n + self._peaks], axis=1)
        return Variables(*np.split(own, np.cumsum(self._sizes), axis=1)[:-1])

    def _optimum(self, found: Iterate) -> Optimum:
        problem, mesh, n = self._problem, self._mesh, len(self._problem.initial)
        own, multipliers = map(self._named, (found.variables.nodes, found.bound_multipliers.nodes))
        costs = self._node.terms.map(len(mesh))(found.variables.nodes[:, 0].T, self._data.T)[1]
        factor = np.maximum(np.exp(-problem.discount * mesh.end), LEAST_DISCOUNT_FACTOR)
        current = self._unit / factor[:, None]
        # The multipliers of a cell's end belong to the next cell's start.
        costate = (
            found.costates.ends[:, :n] * current / np.maximum(problem.state_weights, _LEAST_SHARE)
        )
        costate[-1] = np.where(problem.is_mass, 2 * costate[-2] - costate[-3], costate[-1])
        weight = np.maximum(problem.control_weights, _LEAST_SHARE)
        return Optimum(
            mesh=mesh,
            cost=self._unit * float(ca.sum2(costs)),
            state=np.vstack([problem.initial, own.state]),
            costate=np.vstack([costate[:1], costate]),
            field=own.fields.reshape(len(mesh), 2, -1),
            control=own.control,
            slope=-multipliers.control * current / mesh.width[:, None] / weight,
            capped=own.capped,
            cap_price=multipliers.capped * current,
        )
