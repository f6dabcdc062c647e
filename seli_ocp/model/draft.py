"""A definition while it is being written. One more line costs the same however many there are."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca

from .spec import Spec

TIME, PARAMETER, MEAN_FIELD, CONTROL, OCCUPANCY = (
    "time",
    "parameter",
    "mean field",
    "control",
    "occupancy",
)


class Draft:
    """The parts of a `Spec` as dictionaries of its own, which `edits` changes in place."""

    def __init__(self, spec: Spec) -> None:
        self._origin = spec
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
        """A new symbol, which terms may use from now on."""
        self.named[name] = symbol = ca.SX.sym(name)
        self.kinds[symbol.element_hash()] = kind, name
        return symbol

    def spec(self) -> Spec:
        """The definition so far. Later edits leave it as it is."""
        return replace(
            self._origin,
            parameters=dict(self.parameters),
            controls=dict(self.controls),
            mean_fields=dict(self.mean_fields),
            rates=dict(self.rates),
            running_costs=dict(self.running_costs),
            terminal_costs=dict(self.terminal_costs),
            outputs=dict(self.outputs),
            budgets=dict(self.budgets),
            initial=self.initial,
            class_names=self.class_names,
            label_by=self.label_by,
            choices=tuple(self.choices),
            discount=self.discount,
        )
