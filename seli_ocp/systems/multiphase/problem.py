"""Define what the multiphase system needs to know of the game or the plan that it solves.

    dm/dt = flux(t, m, a, γ)                    m(0) is given
    du/dt = −value_fall(t, u, m, a, γ, p)       u(T) is the terminal cost
    each control a rests on a bound, or keeps its switching function at zero
    each budget is spent in full, or its price p is zero

Shapes use C classes, each with n states, A controls and B budgets, and F mean fields γ. A plan is
a single class that holds all the states, and only a plan has caps.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.choices import Choices
from ...model.conditions import ControlEffects, Differentiated, Inputs
from ...numerics import Array


class Scales(NamedTuple):
    """The typical sizes in a problem, so that nothing about its arcs depends on its units."""

    time: float  # in which a player typically moves; at most the horizon
    cost: Array  # (C, 1) per unit time: of the differences that decide a choice
    span: Array  # (C, A) of each control: its range, or else its size
    value: Array  # (C, 1) the largest value, which sets the rounding
    state: Array | float = 1.0  # (C, n) of each state; 1 for a probability

    @property
    def switch(self) -> Array:
        """The size of each switching function, (C, A)."""
        return self.cost / self.span


@dataclass(frozen=True, eq=False)
class Caps:
    """These are J path constraints g(t, m, a) ≤ 0. caps.py explains how they are treated."""

    order: Array  # (J,) the derivative of g in time in which the controls first appear
    is_held_by: Array  # (J, A) the controls that appear there
    level: Array  # (J,) the limit that g is measured from
    excess: Callable[[Array, Array, Array], Array]  # t, m, a → g
    discount: float

    @classmethod
    def none(cls, controls: int) -> Caps:
        nobody = np.empty((0, controls), dtype=bool)
        return cls(np.empty(0, dtype=int), nobody, np.empty(0), lambda t, m, a: m[..., :0], 0.0)

    @property
    def count(self) -> int:
        return len(self.order)

    @property
    def depth(self) -> int:
        """The number of impulses that each cap has room for at a junction."""
        return int(self.order.max(initial=1))

    @property
    def multipliers(self) -> slice:
        """The slice of the controls that holds the caps' multipliers, which come last."""
        return slice(self.is_held_by.shape[1] - self.count, self.is_held_by.shape[1])


class BoundaryValueProblem(ABC):
    """This holds the terms of a game's or a plan's optimality conditions, and their data."""

    at_nodes: Differentiated  # *node_data, *Inputs → Terms
    at_edges: Differentiated  # *edge_data, is_horizon, *EdgeInputs → EdgeTerms
    node_data: tuple[Array, ...]
    edge_data: tuple[Array, ...]
    horizon: float
    breakpoints: Array
    initial: Array  # (C, n)
    is_mass: Array  # (n,) whether a state is a probability, and not an amount spent so far
    limit: Array  # (C, B)
    field_span: Array  # (F,)
    lower: Array  # (C, A)
    upper: Array
    inner_bounds: tuple[Array, Array]  # moved just inside, if a term may be undefined on them
    control_state: Array  # (A,) the state in which each control is chosen; −1 for none
    choices: Choices
    caps: Caps
    # True for a game: its values obey HJ equations, and H is that of one player. False for a plan:
    # its values are costates, and its H is weighted by the masses.
    is_game: bool
    is_quadratic: bool  # whether H is known to be a parabola or a line in each control
    is_coupled: Array  # (A,) whether a control in which H is linear may multiply another
    has_control_fields: bool

    @property
    def classes(self) -> int:
        return self.lower.shape[0]

    @property
    def controls(self) -> int:
        """The number of each class's controls, with the caps' multipliers."""
        return self.lower.shape[1]

    @property
    def options(self) -> list[int]:
        """The controls that are the probabilities of a choice."""
        return [k for options in self.choices for k in options]

    def clip(self, control: Array) -> Array:
        """Keep controls (..., C, A) where every term is defined."""
        return np.clip(control, *self.inner_bounds)

    @abstractmethod
    def mean_fields(
        self, t: Array, value: Array, mass: Array, control: Array, price: Array
    ) -> Array:
        """Return the mean fields (..., F) of all classes' curves (..., C, ·) at the times `t`."""

    @abstractmethod
    def in_range(self, field: Array, t: Array) -> Array:
        """Clip mean fields to their range, as a polynomial overshoots it a little."""

    @abstractmethod
    def control_effects(self, inputs: Inputs) -> ControlEffects:
        """Evaluate how each control acts on its own switching function, at the nodes."""


def spans_of(problem: BoundaryValueProblem, control: Array) -> Array:
    """Return each control's range, or its largest size among (K, d, C, A) if it has none."""
    span, size = problem.upper - problem.lower, np.abs(control).max(axis=(0, 1))
    return np.where(np.isfinite(span) & (span > 0), span, np.where(size > 0, size, 1.0))
