"""A definition as vectors and matrices of symbols, with no class's numbers in it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import Array, memory
from .calls import slopes_of
from .graph import column, depend_on, nonzeros, operations_in
from .spec import Spec
from .values import Steps

# With more states than this, the matrices are sparse. A dense cell's cost is cubic in the states,
# and here it has passed that of a loop over the cells in Python.
MOST_DENSE_STATES = 24
_FLOATS_IN_A_TERM = 100  # an entry of a matrix of symbols takes this much, once it is compiled


class Points(NamedTuple):
    """The leading arguments of most equations. Their leading axes broadcast together."""

    t: Array  # (..., 1)
    row: Array  # (..., columns)
    field: Array  # (..., F)
    price: Array  # (..., B)


@dataclass(frozen=True, eq=False)
class Formulas:
    """A game's terms, as vectors and matrices of expressions.

    Shapes use n states, A controls, F mean fields and B budgets.

    `row` is one class's row of the table of numbers: a column for each parameter, then the times
    and levels of each `Steps`, then a discount that is given in numbers. A parameter given by a
    formula is that formula plus its column, which holds zero, so that it too can be differentiated
    by.
    """

    time: ca.SX
    row: ca.SX
    field: ca.SX  # (F,)
    price: ca.SX  # (B,) shadow prices of the budgets
    control: ca.SX  # (A,)
    occupancy: ca.SX  # (n,)
    control_state: tuple[int, ...]  # the state that each control belongs to
    parameters: ca.SX  # each parameter's value
    rates: ca.SX  # (n, n) from row to column, with a zero diagonal
    running_cost: ca.SX  # (n,)
    terminal_cost: ca.SX  # (n,)
    usage: ca.SX  # (B, n)
    limit: ca.SX  # (B,)
    lower: ca.SX  # (A,)
    upper: ca.SX  # (A,)
    quantity: ca.SX  # (F, n) what a player in each state adds to each mean field
    weight: ca.SX  # (F,)
    outputs: ca.SX
    choices: tuple[list[int], ...]  # each one's options, by their indices among the controls
    temperature: ca.SX  # one for each choice. `running_cost` includes the entropy that it weighs
    discount: ca.SX  # a scalar

    @classmethod
    def of(cls, spec: Spec, most_dense_states: int | None = None) -> Formulas:
        declared = column(item.symbol for item in spec.parameters.values())
        row, values = _parameters(spec, declared)
        discount = spec.discount
        if isinstance(discount, np.ndarray):
            row = ca.vertcat(row, discount := ca.SX.sym("discount"))
        occupancy = column(spec.occupancy.values())
        zero, n = ca.SX(0), len(spec.states)
        place = {state: index for index, state in enumerate(spec.states)}
        is_sparse = n > (MOST_DENSE_STATES if most_dense_states is None else most_dense_states)
        rates = _rate_matrix(spec, place)
        usage = [b.usage.get(i, zero) for i in spec.states for b in spec.budgets.values()]
        quantities = column(item.quantity for item in spec.mean_fields.values())
        terms = {
            "rates": rates if is_sparse else ca.densify(rates),
            "running_cost": _running_costs(spec),
            "terminal_cost": column(spec.terminal_costs.get(i, zero) for i in spec.states),
            "usage": ca.reshape(column(usage), len(spec.budgets), n),
            "limit": column(item.limit for item in spec.budgets.values()),
            "lower": column(item.lower for item in spec.controls.values()),
            "upper": column(item.upper for item in spec.controls.values()),
            "quantity": _at_each_state(quantities, occupancy, is_sparse),
            "weight": column(item.weight for item in spec.mean_fields.values()),
            "outputs": column(spec.outputs.values()),
            "temperature": column(item.temperature for item in spec.choices),
            "discount": zero if discount is None else discount,
        }
        terms = dict(
            zip(terms, ca.substitute([*terms.values()], [declared], [values]), strict=True)
        )
        if ca.depends_on(values, spec.time):
            _check_constants(spec, terms)
        index = {name: k for k, name in enumerate(spec.controls)}
        return cls(
            time=spec.time,
            row=row,
            field=column(item.symbol for item in spec.mean_fields.values()),
            price=ca.SX.sym("price", len(spec.budgets)),
            control=column(item.symbol for item in spec.controls.values()),
            occupancy=occupancy,
            control_state=tuple(place[item.state] for item in spec.controls.values()),
            parameters=values,
            choices=tuple([index[name] for name in item.options] for item in spec.choices),
            **terms,
        )

    def fingerprint(self) -> str:
        """Equal for two games exactly when they can share compiled functions.

        Sweep folders hold a hash of it. So for a game that an earlier release could write, it must
        stay as it is; tests/test_released.py checks that.
        """
        inputs = [self.time, self.row, self.field, self.control, self.occupancy]
        is_unused = {"price": True, "temperature": not self.choices}
        is_unused["discount"] = not self.is_discounted
        omitted = {name for name in is_unused if is_unused[name]}
        parts = (getattr(self, item.name) for item in fields(self) if item.name not in omitted)
        terms = [part for part in parts if isinstance(part, ca.SX)]
        compiled = ca.Function("game", inputs, terms).serialize()
        return f"{self.control_state}{self.choices or ''}{compiled}"

    @property
    def is_sparse(self) -> bool:
        return not self.rates.is_dense()

    @cached_property
    def is_discounted(self) -> bool:
        return not self.discount.is_zero()

    @cached_property
    def control_fields(self) -> list[int]:
        """The X mean fields that average a term in the controls."""
        uses = depend_on(nonzeros(self.quantity), self.control)
        return np.unique(np.array(self.quantity.row(), dtype=int)[uses]).tolist()

    @cached_property
    def control_quantity(self) -> ca.SX:
        """The rows of `quantity` that belong to the `control_fields`, (X, n)."""
        if not self.control_fields:
            return ca.SX(0, self.occupancy.numel())
        return ca.sparsify(self.quantity[self.control_fields, :])

    @cached_property
    def running_terms(self) -> ca.SX:
        """The rates, running costs, budgets' usage and `control_quantity`, in one column."""
        terms = self.rates, self.running_cost, self.usage, self.control_quantity
        return column(map(nonzeros, terms))

    @cached_property
    def operations(self) -> set[int]:
        """The CasADi operations that occur in `running_terms`."""
        return operations_in(self.running_terms)

    @cached_property
    def state_controls(self) -> list[list[int]]:
        """The controls of each state."""
        controls: list[list[int]] = [[] for _ in range(self.occupancy.numel())]
        for k, state in enumerate(self.control_state):
            controls[state].append(k)
        return controls

    @cached_property
    def owners(self) -> ca.SX:
        """(n, A) Sums terms of the controls by state."""
        n, count = self.occupancy.numel(), len(self.control_state)
        return ca.SX.ones(
            ca.Sparsity.triplet(n, count, list(self.control_state), list(range(count)))
        )

    @cached_property
    def options(self) -> list[int]:
        """The controls that belong to some choice."""
        return [k for options in self.choices for k in options]


def _rate_matrix(spec: Spec, place: dict[str, int]) -> ca.SX:
    by_column = sorted(spec.rates, key=lambda pair: (place[pair[1]], place[pair[0]]))
    rows, columns = ([place[pair[end]] for pair in by_column] for end in (0, 1))
    pattern = ca.Sparsity.triplet(len(place), len(place), rows, columns)
    return ca.SX(pattern, column(spec.rates[pair] for pair in by_column))


def _running_costs(spec: Spec) -> ca.SX:
    """Stack the running costs, and add the entropy of each choice that has a temperature."""
    costs = dict.fromkeys(spec.states, ca.SX(0)) | dict(spec.running_costs)
    for choice in spec.choices:
        options = [spec.controls[name] for name in choice.options]
        if not choice.temperature.is_zero():
            # At a temperature of zero no logarithm is taken, so the cost is linear and finite.
            p = column(x.symbol for x in options)
            entropy = ca.dot(p, ca.log(ca.if_else(choice.temperature > 0, p, 1)))
            costs[options[0].state] = costs[options[0].state] + choice.temperature * entropy
    return column(costs.values())


def _at_each_state(quantities: ca.SX, occupancy: ca.SX, is_sparse: bool) -> ca.SX:
    """(F, n) The values of affine functions of the occupancies, when everyone is in one state."""
    n = occupancy.numel()
    if not is_sparse:
        units = ca.horzsplit(ca.densify(ca.SX.eye(n)))
        return ca.horzcat(*[ca.substitute(quantities, occupancy, unit) for unit in units])
    offset = ca.sparsify(ca.substitute(quantities, occupancy, ca.SX.zeros(n)))
    memory.require(
        _FLOATS_IN_A_TERM * offset.nnz() * n,
        f"a game with {n:,} states and {offset.nnz():,} mean fields that have a constant term",
        "add the constants in the rates and costs instead",
    )
    return slopes_of(quantities, occupancy) + ca.repmat(offset, 1, n)


def _check_constants(spec: Spec, terms: dict[str, ca.SX]) -> None:
    for key, what, names in (
        ("lower", "the bounds", spec.controls),
        ("upper", "the bounds", spec.controls),
        ("weight", "the weight", spec.mean_fields),
        ("limit", "the limit", spec.budgets),
        ("temperature", "the temperature", [" or ".join(x.options) for x in spec.choices]),
    ):
        for index, name in enumerate(names if ca.depends_on(terms[key], spec.time) else []):
            if ca.depends_on(terms[key][index], spec.time):
                raise InputError(f"{what} of {name} may not use a parameter that varies in time")
    if ca.depends_on(terms["discount"], spec.time):
        raise InputError("the discount may not use a parameter that varies in time")


def _parameters(spec: Spec, declared: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The symbols of a row of the table, and each parameter in terms of them and t."""
    row = [ca.SX.sym(name) for name in spec.parameters]
    values = []
    for index, (name, item) in enumerate(spec.parameters.items()):
        formula = item.value if isinstance(item.value, ca.SX) else ca.SX(0)
        if isinstance(item.value, Steps):
            times = ca.SX.sym(f"{name}_time", len(item.value.times))
            levels = ca.SX.sym(f"{name}_level", len(item.value.values))
            row += [times, levels]
            formula = levels[0]
            for step in range(times.numel()):
                formula = ca.if_else(spec.time < times[step], formula, levels[step + 1])
        values.append(row[index] + formula)
    resolved = column(values)
    for _ in values:
        if not ca.depends_on(resolved, declared):
            return column(row), resolved
        resolved = ca.substitute(column(values), declared, resolved)
    # After that many substitutions, only the members of a cycle can be left.
    stuck = [name for name, item in spec.parameters.items() if ca.depends_on(resolved, item.symbol)]
    raise InputError(f"the parameter {stuck[0]} is defined in terms of itself")
