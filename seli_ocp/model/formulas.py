"""A definition as vectors and matrices of symbols, with no class's numbers in it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from ..errors import InputError
from ..numerics import Array
from .spec import Spec
from .values import Steps


class Points(NamedTuple):
    """The leading arguments of most equations. Their leading axes broadcast together."""

    t: Array  # (..., 1)
    row: Array  # (..., columns)
    field: Array  # (..., F)
    price: Array  # (..., B)


@dataclass(frozen=True, eq=False)
class Formulas:
    """Shapes use n states, A controls, F mean fields and B budgets.

    `row` is one class's row of the table of numbers: a column for each parameter, then the times
    and levels of each `Steps`. A parameter given by a formula is that formula plus its column,
    which holds zero, so that it too can be differentiated by.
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

    @classmethod
    def of(cls, spec: Spec) -> Formulas:
        declared = column(item.symbol for item in spec.parameters.values())
        row, values = _parameters(spec, declared)
        occupancy = column(spec.occupancy.values())
        zero, n = ca.SX(0), len(spec.states)
        rates = [spec.rates.get((i, j), zero) for j in spec.states for i in spec.states]
        usage = [b.usage.get(i, zero) for i in spec.states for b in spec.budgets.values()]
        quantities = column(item.quantity for item in spec.mean_fields.values())
        terms = {
            "rates": ca.reshape(column(rates), n, n),
            "running_cost": column(spec.running_costs.get(i, zero) for i in spec.states),
            "terminal_cost": column(spec.terminal_costs.get(i, zero) for i in spec.states),
            "usage": ca.reshape(column(usage), len(spec.budgets), n),
            "limit": column(item.limit for item in spec.budgets.values()),
            "lower": column(item.lower for item in spec.controls.values()),
            "upper": column(item.upper for item in spec.controls.values()),
            "quantity": ca.horzcat(
                *[
                    ca.substitute(quantities, occupancy, ca.densify(ca.SX.eye(n)[:, i]))
                    for i in range(n)
                ]
            ),
            "weight": column(item.weight for item in spec.mean_fields.values()),
            "outputs": column(spec.outputs.values()),
            "temperature": column(item.temperature for item in spec.choices),
        }
        for choice in spec.choices:
            options = [spec.controls[name] for name in choice.options]
            if not choice.temperature.is_zero():
                # At a temperature of zero no logarithm is taken, so the cost is linear and finite.
                logs = (ca.log(ca.if_else(choice.temperature > 0, x.symbol, 1)) for x in options)
                entropy = ca.dot(column(x.symbol for x in options), column(logs))
                state = spec.states.index(options[0].state)
                terms["running_cost"][state] += choice.temperature * entropy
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
            control_state=tuple(spec.states.index(item.state) for item in spec.controls.values()),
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
        omitted = {"price"} if self.choices else {"price", "temperature"}
        terms = [v for key, v in vars(self).items() if isinstance(v, ca.SX) and key not in omitted]
        compiled = ca.Function("game", inputs, terms).serialize()
        return f"{self.control_state}{self.choices or ''}{compiled}"

    @property
    def options(self) -> list[int]:
        """The controls that belong to some choice."""
        return [k for options in self.choices for k in options]


def _check_constants(spec: Spec, terms: dict[str, ca.SX]) -> None:
    for key, what, names in (
        ("lower", "the bounds", spec.controls),
        ("upper", "the bounds", spec.controls),
        ("weight", "the weight", spec.mean_fields),
        ("limit", "the limit", spec.budgets),
        ("temperature", "the temperature", [" or ".join(x.options) for x in spec.choices]),
    ):
        for index, name in enumerate(names):
            if ca.depends_on(terms[key][index], spec.time):
                raise InputError(f"{what} of {name} may not use a parameter that varies in time")


def column(items: Iterable[ca.SX]) -> ca.SX:
    """Stack expressions; unlike `vertcat`, give an SX column also when there are none."""
    return ca.vertcat(ca.SX(0, 1), *items)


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
