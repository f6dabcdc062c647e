"""A game's definition as plain data: its symbols and the expressions written with them."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import casadi as ca

from ..numerics import Array


@dataclass(frozen=True)
class Parameter:
    symbol: ca.SX
    # Numbers, shape () or (classes,); `Steps`; or a formula in t and other parameters.
    value: Any
    bounds: tuple[float, float]
    is_flag: bool = False


TIME, PARAMETER, MEAN_FIELD, CONTROL, OCCUPANCY = (
    "time",
    "parameter",
    "mean field",
    "control",
    "occupancy",
)


@dataclass(frozen=True)
class Control:
    symbol: ca.SX
    state: str
    lower: ca.SX
    upper: ca.SX


@dataclass(frozen=True)
class Choice:
    options: tuple[str, ...]  # the controls that are its probabilities
    temperature: ca.SX


@dataclass(frozen=True)
class MeanField:
    symbol: ca.SX
    quantity: ca.SX  # linear in the occupancies
    weight: ca.SX


@dataclass(frozen=True)
class Budget:
    usage: Mapping[str, ca.SX]  # per state, per unit time
    limit: ca.SX


@dataclass(frozen=True)
class Spec:
    """A game's definition. It is never changed in place: a tweak makes a new one."""

    name: str
    states: tuple[str, ...]
    time: ca.SX
    occupancy: Mapping[str, ca.SX]
    parameters: Mapping[str, Parameter]  # "horizon" and "share" come first
    controls: Mapping[str, Control] = field(default_factory=dict)
    mean_fields: Mapping[str, MeanField] = field(default_factory=dict)
    rates: Mapping[tuple[str, str], ca.SX] = field(default_factory=dict)
    running_costs: Mapping[str, ca.SX] = field(default_factory=dict)
    terminal_costs: Mapping[str, ca.SX] = field(default_factory=dict)
    outputs: Mapping[str, ca.SX] = field(default_factory=dict)
    budgets: Mapping[str, Budget] = field(default_factory=dict)
    initial: Mapping[str, Array] = field(default_factory=dict)
    class_names: tuple[str, ...] | None = None
    label_by: str | None = None
    choices: tuple[Choice, ...] = ()
    # Numbers, shape () or (classes,); or a formula in constant parameters. None is no discount.
    discount: Array | ca.SX | None = None

    def symbols(self) -> dict[str, ca.SX]:
        """Return everything that an expression may name, outputs included."""
        return {
            "t": self.time,
            **{name: item.symbol for name, item in self.parameters.items()},
            **{name: item.symbol for name, item in self.mean_fields.items()},
            **{name: item.symbol for name, item in self.controls.items()},
            **self.outputs,
        }

    def running_terms(self) -> list[tuple[str, str, ca.SX]]:
        """List each rate, running cost and budget's usage: its state, its name, and its term."""
        terms = [(i, f"the rate {i}→{j}", x) for (i, j), x in self.rates.items()]
        terms += [(i, f"the running cost in {i}", x) for i, x in self.running_costs.items()]
        for name, budget in self.budgets.items():
            terms += [(i, f"the budget {name} in {i}", x) for i, x in budget.usage.items()]
        return terms

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (packed(vars(self)),)


def _received(payload: bytes) -> Spec:
    return Spec(**unpacked(payload))


def packed(expressions: Any) -> bytes:
    """Pickle expressions for a worker process. One context keeps shared symbols shared."""
    with ca.global_pickle_context():
        return pickle.dumps(expressions)


def unpacked(payload: bytes) -> Any:
    with ca.global_unpickle_context():
        return pickle.loads(payload)


class Draft:
    """A `Spec` while it is being written, which the functions of edits.py change in place.

    It has dictionaries of its own, so one more edit costs the same however many came before.
    """

    def __init__(self, spec: Spec) -> None:
        self.name, self.states = spec.name, spec.states
        self.time, self.occupancy = spec.time, spec.occupancy
        self.parameters, self.controls = dict(spec.parameters), dict(spec.controls)
        self.mean_fields, self.outputs = dict(spec.mean_fields), dict(spec.outputs)
        self.rates, self.budgets = dict(spec.rates), dict(spec.budgets)
        self.running_costs = dict(spec.running_costs)
        self.terminal_costs = dict(spec.terminal_costs)
        self.initial, self.choices = spec.initial, list(spec.choices)
        self.class_names, self.label_by = spec.class_names, spec.label_by
        self.discount = spec.discount

        # Everything that a term may name; and each symbol's kind and name, by its hash.
        self.named = spec.symbols()
        self.kinds = {spec.time.element_hash(): (TIME, "t")}
        for state, symbol in spec.occupancy.items():
            self.kinds[symbol.element_hash()] = OCCUPANCY, state
        for kind, names in (
            (PARAMETER, spec.parameters),
            (MEAN_FIELD, spec.mean_fields),
            (CONTROL, spec.controls),
        ):
            self.kinds |= {self.named[name].element_hash(): (kind, name) for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        return Draft, (self.spec(),)

    def declare(self, kind: str, name: str) -> ca.SX:
        """Make a new symbol, which terms may use from now on."""
        self.named[name] = symbol = ca.SX.sym(name)
        self.kinds[symbol.element_hash()] = kind, name
        return symbol

    def spec(self) -> Spec:
        """Return the definition so far. Later edits leave it as it is."""
        parts = {item.name: getattr(self, item.name) for item in fields(Spec)}
        parts |= {name: dict(part) for name, part in parts.items() if isinstance(part, dict)}
        parts["choices"] = tuple(self.choices)
        return Spec(**parts)
