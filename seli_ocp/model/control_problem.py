"""A planner's problem as one optimal control problem.

    minimise    ∫ exp(−ρt)·L(t, x, w) dt + exp(−ρT)·Φ(x(T))
    subject to  dx/dt = f(t, x, w),   lower ≤ w ≤ upper,   g(t, x, w) ≤ caps,   x(T) ≤ totals

The state x holds each class's distribution and what it has spent of each budget, and then the
planner's totals so far. The control w holds each class's controls, and then the levers. The last
option of a choice is what the others leave, so it is not in w. ρ is the least of the discounts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.batch import Batch
from .calls import inlined
from .game import Game
from .graph import column, taken
from .system import System

# A class with no share must still be told what to do, so it counts for this much.
_LEAST_SHARE = 1e-30


class Limit(NamedTuple):
    """A cap or a total, on the population's mean of one of the game's outputs."""

    name: str
    output: int
    most: float
    unit: float = 1.0  # in which the control problem measures it


class Terms(NamedTuple):
    """Expressions, or their values."""

    flux: Any  # (N,) f
    running: Any  # (C + 1,) each class's cost and the planner's own, less the factor exp(−ρt)
    terminal: Any  # (C + 1,) likewise
    capped: Any  # (J,) g


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Shapes use N states, M controls and J caps; and C, n, A, F, B as for a `System`."""

    game: Game  # with a number for each lever, and the planner's terms among its outputs
    levers: dict[str, tuple[float, float]]
    running_cost: int | None  # an output
    caps: tuple[Limit, ...]
    totals: tuple[Limit, ...]

    @property
    def system(self) -> System:
        return self.game.system

    @property
    def horizon(self) -> float:
        return self.system.horizon

    @property
    def breakpoints(self) -> Array:
        return self.system.breakpoints

    @property
    def choices(self) -> tuple[list[int], ...]:
        """None are left among the controls w."""
        return ()

    @property
    def is_plain(self) -> bool:
        """Whether the planner has only the players' controls and the players' costs."""
        return not (self.levers or self.caps or self.totals) and self.running_cost is None

    @cached_property
    def discount(self) -> float:
        return float(self.system.discount.min())

    @cached_property
    def kept(self) -> list[int]:
        """The places of a class's controls that are in w."""
        last = {options[-1] for options in self.system.choices}
        return [k for k in range(self.system.lower.shape[1]) if k not in last]

    @cached_property
    def initial(self) -> Array:
        return self._states(self.system.initial, 0.0, np.zeros(len(self.totals)))

    @cached_property
    def final_limits(self) -> Array:
        """On x(T), (N,)."""
        return self._states(
            np.inf, self.system.limit, np.array([x.most / x.unit for x in self.totals])
        )

    @cached_property
    def cost_weights(self) -> Array:
        """Of the parts of the cost, (C + 1,)."""
        return np.append(np.maximum(self.system.share, _LEAST_SHARE), 1.0)

    @cached_property
    def state_weights(self) -> Array:
        """(N,) A costate over this is a cost for each player."""
        share = self.cost_weights[:-1, None]
        return self._states(share, share, np.ones(len(self.totals)))

    @cached_property
    def is_mass(self) -> Array:
        return np.isinf(self.final_limits)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper ones, (2, M)."""
        own = np.array([self.system.lower, self.system.upper])[..., self.kept].reshape(2, -1)
        return np.hstack([own, np.reshape([*self.levers.values()], (-1, 2)).T])

    @cached_property
    def control_states(self) -> Array:
        """The place in x of each control's state, and −1 for a lever; (M,)."""
        own = np.array(self.system.equations.formulas.control_state, dtype=int)[self.kept]
        places = self.masses(np.arange(len(self.initial)))[:, own]
        return np.append(places, np.full(len(self.levers), -1)).astype(int)

    @cached_property
    def control_weights(self) -> Array:
        return np.append(self.state_weights, 1.0)[self.control_states]

    @cached_property
    def control_labels(self) -> list[str]:
        names, classes = self.game.controls, self.game.class_names
        own = [f"the control {names[k]} of {label}" for label in classes for k in self.kept]
        return own + [f"the lever {name}" for name in self.levers]

    @cached_property
    def cap_limits(self) -> Array:
        """The planner's caps; and 1 for the options in w of each choice that has several."""
        several = sum(len(options) > 2 for options in self.system.choices)
        return np.append(
            [x.most / x.unit for x in self.caps], np.ones(several * len(self.system.share))
        )

    @cached_property
    def limit_units(self) -> Array:
        """Of the J caps, and then of the N `final_limits`."""
        rest = len(self.cap_limits) - len(self.caps) + len(self.initial) - len(self.totals)
        return np.array(
            [*(x.unit for x in self.caps), *np.ones(rest), *(x.unit for x in self.totals)]
        )

    @cached_property
    def limit_labels(self) -> list[str]:
        """Of the J caps, and then of the N `final_limits`."""
        caps = [f"the cap {x.name!r}" for x in self.caps]
        caps += ["a choice"] * (len(self.cap_limits) - len(caps))
        own = [
            f"{what} of {label}"
            for label in self.game.class_names
            for what in (
                *(f"the probability of {name}" for name in self.game.states),
                *(f"the budget {name!r}" for name in self.game.budgets),
            )
        ]
        return caps + own + [f"the total {x.name!r}" for x in self.totals]

    def _states(self, masses: Array | float, spent: Array | float, totals: Array) -> Array:
        shapes = self.system.initial.shape, self.system.limit.shape
        own = np.hstack([*map(np.broadcast_to, (masses, spent), shapes)])
        return np.append(own, totals)

    def by_class(self, x: Array) -> Array:
        """From (..., N) to (..., C, n + B)."""
        own = x[..., : x.shape[-1] - len(self.totals)]
        return own.reshape(*x.shape[:-1], len(self.system.share), -1)

    def masses(self, x: Array) -> Array:
        """From (..., N) to (..., C, n)."""
        return self.by_class(x)[..., : self.system.initial.shape[1]]

    def occupied(self, x: Array) -> Array:
        """The mass in each control's state, and 1 for a lever; from (..., N) to (..., M)."""
        return np.where(self.control_states < 0, 1.0, np.abs(x[..., self.control_states]))

    def players_controls(self, w: Array, total: float | Array = 1.0) -> Array:
        """From (..., M) to (..., C, A). The options of a choice sum to `total`."""
        controls = np.zeros((*w.shape[:-1], *self.system.lower.shape))
        own = w[..., : w.shape[-1] - len(self.levers)]
        controls[..., self.kept] = own.reshape(*controls.shape[:-1], len(self.kept))
        for options in self.system.choices:
            controls[..., options[-1]] = total - controls[..., options[:-1]].sum(axis=-1)
        return controls

    def joined(self, controls: Array, levers: Array) -> Array:
        """From (..., C, A) and (..., levers) to (..., M)."""
        own = controls[..., self.kept].reshape(*controls.shape[:-2], -1)
        return np.concatenate(
            [own, np.broadcast_to(levers, (*own.shape[:-1], len(self.levers)))], -1
        )

    @cached_property
    def symbols(self) -> list[ca.SX]:
        """t, x and w."""
        return [
            ca.SX.sym(*x) for x in (("t", 1), ("x", len(self.initial)), ("w", self.bounds.shape[1]))
        ]

    @cached_property
    def open_terms(self) -> tuple[ca.SX, ca.SX, Terms]:
        """Symbols for the mean fields, what those are, and the terms in them: all sparse."""
        system, f, (t, x, w) = self.system, self.system.equations.formulas, self.symbols
        classes, n = system.initial.shape
        field, weight = (ca.SX.sym(name, f.field.numel()) for name in ("field", "weight"))
        outputs = [item.output for item in (*self.caps, *self.totals)]
        own_cost = ca.SX(0) if self.running_cost is None else f.outputs[self.running_cost]
        factor = ca.exp((self.discount - f.discount) * f.time)
        costs = [
            ca.dot(f.occupancy, f.running_cost),
            own_cost,
            ca.dot(f.occupancy, f.terminal_cost),
        ]
        one_class = ca.Function(
            "one_class",
            [f.time, f.field, f.row, weight, f.occupancy, f.control],
            [
                ca.vertcat(system.equations.flux, f.usage @ f.occupancy),
                weight * (f.quantity @ f.occupancy),
                factor * column(costs),
                taken(f.outputs, outputs)
                / column(ca.SX(x.unit) for x in (*self.caps, *self.totals)),
            ],
        )
        table, count = ca.SX(system.table.T), len(self.kept) * classes
        for k, name in enumerate(self.levers):
            table[self.game.parameters.index(name), :] = w[count + k]
        control = ca.SX.zeros(f.control.numel(), classes)
        if count:
            control[self.kept, :] = ca.reshape(w[:count], len(self.kept), classes)
        for options in system.choices:
            control[options[-1], :] = 1 - ca.sum1(control[options[:-1], :])
        mass = ca.reshape(x[: x.numel() - len(self.totals)], -1, classes)[:n, :]
        share = ca.DM(self.cost_weights[:-1])
        parts = system.equations.constants(system.table)[3] * self.cost_weights[:-1, None]
        flux, parts, cost, limited = one_class.map(classes)(
            t, field, table, ca.DM((parts / parts.sum(axis=0)).T), mass, control
        )
        capped, totalled = ca.vertsplit(limited @ share, [0, len(self.caps), len(outputs)])
        sums = [ca.sum1(control[x[:-1], :]).T for x in system.choices if len(x) > 2]
        terms = Terms(
            flux=ca.densify(ca.vertcat(ca.vec(flux), totalled)),
            running=ca.densify(ca.vertcat(cost[0, :].T, cost[1, :] @ share)),
            terminal=ca.densify(ca.vertcat(cost[2, :].T, 0)),
            capped=ca.densify(column([capped, *sums])),
        )
        return field, ca.densify(parts @ ca.DM.ones(classes)), terms

    @cached_property
    def terms(self) -> Terms:
        """In t, x and w alone."""
        field, made, terms = self.open_terms
        return Terms(*ca.substitute(list(terms), [field], [made]))

    @cached_property
    def plain_terms(self) -> Terms:
        """The same with calls written out, so that derivatives show what depends on what."""
        return Terms(*map(inlined, self.terms))

    @cached_property
    def evaluated(self) -> Batch:
        """t, x, w → the `Terms`, and the mean fields."""
        return Batch(self.symbols, [*self.terms, self.open_terms[1]])
