"""Write the equations of a game, and their leverages, straight from the user's expressions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...model.controls import inset
from ...model.graph import column
from ...model.spec import Spec
from ...model.values import Steps
from ...numerics import Array, interrupts

_KEPT = 4  # games whose compiled terms are kept, for sweeps and repeated solves
_WORK = 1 << 14  # instructions in one call of CasADi. A longer one takes too long to prepare


class PlannerTerms(NamedTuple):
    """What a planner adds to the game. Each term counts by its mean over the population."""

    cost: ca.SX
    caps: Mapping[str, ca.SX]
    totals: Mapping[str, ca.SX]


class Point(NamedTuple):
    """The arguments of the equations, as symbols or as arrays (..., k)."""

    t: Any
    parameters: Any
    growth: Any  # exp(ρt), which puts a shadow price in current terms
    price: Any  # of the budgets, and then of a planner's totals
    mass: Any
    field: Any
    control: Any
    control_unit: Any  # a unit is how much an error of one, in the measure of `tol`, can be
    gap: Any  # u[target] − u[source] for each transition
    gap_unit: Any
    toll: Any  # what a planner charges for adding to each mean field
    toll_unit: Any


class Measured(NamedTuple):
    """Some quantities, and their leverages."""

    value: Array
    leverage: Array


class Compiled:
    """Evaluate two columns of expressions at many points, by CasADi's own interpreter."""

    def __init__(self, inputs: Sequence[ca.SX], value: ca.SX, leverage: ca.SX) -> None:
        function = ca.Function("audit", [*inputs], [ca.densify(value), ca.densify(leverage)])
        self._sizes, self._mapped = (value.numel(), leverage.numel()), cache(function.map)
        self._together = 1 + _WORK // (function.n_instructions() + function.nnz_in())

    def __call__(self, at: Sequence[Array]) -> Measured:
        interrupts.check()
        count = math.prod(shape := at[0].shape[:-1])
        arguments = [np.ascontiguousarray(x, dtype=float).reshape(count, x.shape[-1]) for x in at]
        found, step = [np.empty((count, k)) for k in self._sizes], min(self._together, count)
        mapped: Any = self._mapped(step)  # CasADi's stubs are wrong about buffers
        buffer, run = mapped.buffer()
        for first in (*range(0, count - step, step), count - step):
            for attach, arrays in ((buffer.set_arg, arguments), (buffer.set_res, found)):
                for index, array in enumerate(arrays):
                    if array.size:
                        attach(index, array[first : first + step].data)
            run()
        return Measured(*(x.reshape(*shape, x.shape[1]) for x in found))


class Equations:
    """The equations of one class. Games that differ only in their numbers share them."""

    def __init__(self, spec: Spec, plan: PlannerTerms | None) -> None:
        self._spec, self._plan = spec, plan or PlannerTerms(ca.SX(0), {}, {})
        self.is_plan, place = plan is not None, {name: i for i, name in enumerate(spec.states)}
        ends = np.array([[place[i], place[j]] for i, j in spec.rates], dtype=int)
        self.source, self.target = ends.reshape(-1, 2).T
        self.owner = np.array([place[x.state] for x in spec.controls.values()], dtype=int)
        index = {name: k for k, name in enumerate(spec.controls)}
        self.choices = [[index[name] for name in choice.options] for choice in spec.choices]
        declared = spec.parameters, spec.mean_fields, spec.controls
        parameters, field, control = (column(x.symbol for x in kind.values()) for kind in declared)
        prices, tolls = len(spec.budgets) + len(self._plan.totals), field.numel() * self.is_plan
        self._x = x = Point(
            spec.time, parameters, ca.SX.sym("growth"), ca.SX.sym("price", prices),
            column(spec.occupancy.values()), field, control, ca.SX.sym("unit", len(index)),
            ca.SX.sym("gap", len(ends)), ca.SX.sym("unit", len(ends)),
            ca.SX.sym("toll", tolls), ca.SX.sym("unit", tolls),
        )  # fmt: skip

        # The unknowns of one state, and those that all states share, each with their units. One
        # Jacobian by both would be quadratic in the states, if one state leads to all the others.
        price_unit = ca.fmax(ca.fabs(x.price), 1)
        self._unknowns = (
            ([x.mass, x.control, x.gap], [ca.SX.ones(len(place)), x.control_unit, x.gap_unit]),
            ([x.field, x.price, x.toll], [ca.SX.ones(field.numel()), price_unit, x.toll_unit]),
        )

        self._rates = column(spec.rates.values())
        self._leaves, self._enters = (_incidence(end, len(place)) for end in ends.reshape(-1, 2).T)
        self._quantities = column(item.quantity for item in spec.mean_fields.values())
        self._cost = self._running_costs()
        usage = [self._by_state(budget.usage) for budget in spec.budgets.values()]
        self._spending = column([*(ca.dot(x.mass, b) for b in usage), *self._plan.totals.values()])

        # H = c + Σ q·(u[target] − u[source]) + exp(ρt)·μ·b, in each state.
        self._heights = self._cost + self._leaves @ (self._rates * x.gap)
        for k, b in enumerate(usage):
            self._heights += x.growth * x.price[k] * b

        # A planner also pays its own cost and for its totals, and charges tolls on the mean fields.
        self._planner = self._plan.cost + 0
        for k, total in enumerate(self._plan.totals.values(), len(usage)):
            self._planner += x.growth * x.price[k] * total
        self._tolls = ca.dot(x.toll, self._quantities) if tolls else ca.SX(0)
        # One player pays the slope in that player's state, and also for a constant term.
        self._own_tolls = _gradient(self._tolls, x.mass)
        self._own_tolls += self._tolls - ca.dot(x.mass, self._own_tolls)

    @cached_property
    def constants(self) -> Compiled:
        """The function from the parameters to the bounds, limits, weights and symbolic discount."""
        spec = self._spec
        parts = [
            *(x.lower for x in spec.controls.values()),
            *(x.upper for x in spec.controls.values()),
            *(x.limit for x in spec.budgets.values()),
            *(x.weight for x in spec.mean_fields.values()),
            spec.discount if isinstance(spec.discount, ca.SX) else ca.SX(0),
        ]
        return Compiled([self._x.parameters], column(parts), column([]))

    @cached_property
    def flux(self) -> Compiled:
        """The right side of Kolmogorov's equation."""
        flows = self._rates * (self._leaves.T @ self._x.mass)
        leverage = (self._enters + self._leaves) @ self._leverage(flows)
        return Compiled(self._x, (self._enters - self._leaves) @ flows, leverage)

    @cached_property
    def rates(self) -> Compiled:
        return self._compiled(self._rates)

    @cached_property
    def heights(self) -> Compiled:
        """H in each state. For a planner it includes what one more player there costs the rest."""
        return self._compiled(
            self._heights + self._own_tolls + _gradient(self._planner, self._x.mass)
        )

    @cached_property
    def slopes(self) -> Compiled:
        """The slope of H in each control. From an option's, its choice's mean is subtracted."""
        x = self._x
        slopes = _gradient(ca.sum1(self._heights), x.control)
        if self.is_plan:
            mass = _incidence(self.owner, x.mass.numel()).T @ x.mass
            slopes += _gradient(self._planner + self._tolls, x.control) / mass
        for options in self.choices:
            slopes[options] -= ca.dot(x.control[options], slopes[options])
        return self._compiled(slopes)

    @cached_property
    def accruals(self) -> Compiled:
        """The rates at which the players' cost, a planner's, and each budget and total accrue."""
        cost = ca.dot(self._x.mass, self._cost)
        return self._compiled(column([cost, self._plan.cost, self._spending]))

    @cached_property
    def quantities(self) -> Compiled:
        """The terms whose weighted means over the classes are the mean fields."""
        return self._compiled(self._quantities)

    @cached_property
    def terminal(self) -> Compiled:
        """The values at the horizon, and then the players' mean terminal cost."""
        cost, mass = self._by_state(self._spec.terminal_costs), self._x.mass
        return self._compiled(column([cost + self._own_tolls, ca.dot(mass, cost)]))

    @cached_property
    def externalities(self) -> Compiled:
        """The marginal cost of each mean field to this class: per unit time, and then at T."""
        x, terminal = self._x, self._by_state(self._spec.terminal_costs)
        costs = ca.dot(x.mass, self._heights) + self._planner, ca.dot(x.mass, terminal)
        return self._compiled(column(_gradient(cost, x.field) for cost in costs))

    @cached_property
    def caps(self) -> Compiled:
        return self._compiled(column(self._plan.caps.values()))

    def _running_costs(self) -> ca.SX:
        """Add the entropy of each choice, times its temperature, to the user's costs."""
        spec, costs = self._spec, dict(self._spec.running_costs)
        for choice, options in zip(spec.choices, self.choices, strict=True):
            p, state = self._x.control[options], spec.states[self.owner[options[0]]]
            costs[state] = costs.get(state, 0) + choice.temperature * ca.dot(p, ca.log(p))
        return self._by_state(costs)

    def _by_state(self, terms: Mapping[str, ca.SX]) -> ca.SX:
        zero = ca.SX(0)
        return column(terms.get(state, zero) for state in self._spec.states)

    def _compiled(self, terms: ca.SX) -> Compiled:
        return Compiled(self._x, terms, self._leverage(terms))

    def _leverage(self, terms: ca.SX) -> ca.SX:
        """Sum the magnitudes of the derivatives by each unknown, times that unknown's unit."""
        own, shared = (
            ca.fabs(ca.jacobian(terms, column(x))) @ column(u) for x, u in self._unknowns
        )
        return own + shared


def _incidence(states: Array, count: int) -> ca.DM:
    """Return the sparse matrix that sums items by the state to which each belongs."""
    pattern = ca.Sparsity.triplet(count, len(states), states.tolist(), list(range(len(states))))
    return ca.DM(pattern, 1.0)


def _gradient(total: ca.SX, symbols: ca.SX) -> ca.SX:
    is_zero = total.is_constant() or not symbols.numel()
    return ca.SX.zeros(symbols.numel()) if is_zero else ca.densify(ca.gradient(total, symbols))


_recent: dict[tuple[Any, ...], Equations] = {}


def _equations_of(spec: Spec, plan: PlannerTerms | None) -> Equations:
    """Return a game's equations, reusing a recent game's if it has the very same expressions."""
    if plan is not None:
        return Equations(spec, plan)
    terms = spec.rates, spec.running_costs, spec.terminal_costs
    declared = spec.occupancy, spec.controls, spec.mean_fields, spec.budgets
    key = (
        *((*kind, *map(id, kind.values())) for kind in (*terms, *declared)),
        *(id(x.symbol) for x in spec.parameters.values()),
        *map(id, spec.choices),
        isinstance(spec.discount, ca.SX) and id(spec.discount),
    )
    _recent[key] = equations = _recent.pop(key, None) or Equations(spec, None)
    if len(_recent) > _KEPT:
        del _recent[next(iter(_recent))]
    return equations


class RawGame:
    """A game's equations together with the numbers of its C classes, each array (C, ·)."""

    def __init__(self, spec: Spec, classes: int, plan: PlannerTerms | None = None) -> None:
        self.equations, self.classes = _equations_of(spec, plan), np.arange(classes)
        values = dict(enumerate(x.value for x in spec.parameters.values()))
        self._steps = {k: x for k, x in values.items() if isinstance(x, Steps)}
        self._formulas = {k: x for k, x in values.items() if isinstance(x, ca.SX)}
        inputs = spec.time, column(x.symbol for x in spec.parameters.values())
        self._resolve = Compiled(inputs, column(self._formulas.values()), column([]))
        # The share of a game's only class is None. Steps and formulas are filled in later.
        self._table = self._stack([x if isinstance(x, np.ndarray) else 1 for x in values.values()])
        self.share = self._table[:, 1] / self._table[:, 1].sum()
        initial = self._stack([spec.initial.get(state, 0.0) for state in spec.states])
        self.initial = initial / initial.sum(axis=1, keepdims=True)
        constants = self.equations.constants([self._parameters(self.classes, np.zeros(classes))])
        sizes = np.cumsum([len(spec.controls)] * 2 + [len(spec.budgets), len(spec.mean_fields)])
        self.lower, self.upper, self.limit, weight, discount = np.split(constants.value, sizes, 1)
        self.discount = discount[:, 0] + (
            spec.discount if isinstance(spec.discount, np.ndarray) else 0
        )
        self.inside = inset(self.lower, self.upper)  # a term may be undefined on a bound
        # How much one player of each class counts in each mean field, beside the average player.
        self.reach = weight / (self.share @ weight)

    def point(
        self, class_index: Array, t: Array, price: Array, mass: Array, value: Array,
        control: Array, field: Array,
    ) -> Point:  # fmt: skip
        """Gather the arguments for these classes at times `t`. The prices are (C, ·)."""
        equations, unit = self.equations, np.maximum(np.abs(value), 1.0)
        class_index = np.broadcast_to(class_index, t.shape)
        toll = np.zeros((*t.shape, field.shape[-1] * equations.is_plan))
        return Point(
            t[..., None],
            self._parameters(class_index, t),
            np.exp(self.discount[class_index] * t)[..., None],
            price[class_index],
            mass,
            np.broadcast_to(field, (*t.shape, field.shape[-1])),
            np.clip(control, *(bound[class_index] for bound in self.inside)),
            np.ones_like(control),
            value.take(equations.target, -1) - value.take(equations.source, -1),
            unit.take(equations.target, -1) + unit.take(equations.source, -1),
            toll,
            toll,
        )

    def _stack(self, columns: Sequence[Any]) -> Array:
        table = np.empty((len(self.classes), len(columns)))
        for k, numbers in enumerate(columns):
            table[:, k] = numbers
        return table

    def _parameters(self, class_index: Array, t: Array) -> Array:
        values, places = self._table[class_index], list(self._formulas)
        for k, steps in self._steps.items():
            level = np.searchsorted(steps.times, t, side="right")
            values[..., k] = self._stack(steps.values)[class_index, level]
        for _ in places:  # a formula may use others, so repeat until all have settled
            before = values[..., places]
            values[..., places] = self._resolve([t[..., None], values]).value
            if np.array_equal(before, values[..., places]):
                break
        return values
