"""A game's definition as plain data: its symbols and the expressions written with them."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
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
    """Never changed in place: a tweak makes a new one with `dataclasses.replace`."""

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
        """Everything that an expression may name, outputs included."""
        return {
            "t": self.time,
            **{name: item.symbol for name, item in self.parameters.items()},
            **{name: item.symbol for name, item in self.mean_fields.items()},
            **{name: item.symbol for name, item in self.controls.items()},
            **self.outputs,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (packed(vars(self)),)


def _received(payload: bytes) -> Spec:
    return Spec(**unpacked(payload))


def packed(expressions: Any) -> bytes:
    """Only for sending to a worker process. One context keeps shared symbols shared."""
    with ca.global_pickle_context():
        return pickle.dumps(expressions)


def unpacked(payload: bytes) -> Any:
    with ca.global_unpickle_context():
        return pickle.loads(payload)
