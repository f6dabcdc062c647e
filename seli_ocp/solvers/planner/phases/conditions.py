"""Pontryagin's conditions for a `ControlProblem` at one point, and their derivatives.

A cap g ≤ limit has the order q if the controls first appear in its q-th derivative in time. While
it binds, that derivative is zero and has a multiplier ν:

    H = L + λ·f + ν·g⁽q⁾            dλ/dt = ρλ − ∂H/∂x

Where it begins to bind, the lower derivatives are fixed, and λ jumps by their gradients times
further multipliers π. This is indirect adjoining (Bryson, Denham and Dreyfus, AIAA J. 1, 1963;
Hartl, Sethi and Vickson, SIAM Review 37, 1995, section 5).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ....model.control_problem import ControlProblem
from ....model.graph import column, depend_on, scalars
from ....numerics import Array
from ....numerics.batch import Batch

# An optimum does not join an arc on a cap of a higher order in one piece. It touches the cap again
# and again, ever more closely (Robbins, J. Optim. Theory Appl. 31, 1980).
HIGHEST_ON_AN_ARC = 2
_HIGHEST_ORDER = 4  # no control is taken to reach a cap beyond it


class Inputs(NamedTuple):
    """Symbols, numbers, or places in a vector. Q is the highest order of a cap, and at least 1."""

    t: Any  # (1,)
    width: Any  # (1,) of the point's cell
    state: Any  # (N,)
    costate: Any  # (N,) λ for one player
    control: Any  # (M,)
    multiplier: Any  # (J,) ν
    impulse: Any  # (J·Q,) π


class Outputs(NamedTuple):
    rise: Any  # (2N,) the width times the rates of the state and the costate
    height: Any  # (1,) H
    slope: Any  # (M,) ∂H/∂w for one player
    slope_rate: Any  # (M,) its derivative in time, for a control in which H is linear
    levels: Any  # (J·(Q + 1),) each cap's g and its derivatives
    jump: Any  # (N,) in the costate, going backward
    terminal: Any  # (N,) the terminal cost's gradient


class Conditions:
    """`unit` is a typical cost, against which costates count where they are all small."""

    def __init__(self, problem: ControlProblem, unit: float) -> None:
        self.unit = unit
        self.problem, (t, x, w), terms = problem, problem.symbols, problem.plain_terms
        chains = [_derivatives(problem, g) for g in scalars(terms.capped)]
        # The order of a cap that no control reaches is 0 here, and it never binds.
        self.is_steered = np.array([ca.depends_on(chain[-1], w) for chain in chains], dtype=bool)
        self.order = np.array([len(chain) - 1 for chain in chains], dtype=int) * self.is_steered
        self.depth = depth = int(self.order.max(initial=1))
        levels = [
            [*c[: q + 1], *[ca.SX(0)] * (depth - q)]
            for c, q in zip(chains, self.order, strict=True)
        ]
        held = column(own[q] for own, q in zip(levels, self.order, strict=True))
        sizes = 1, x.numel(), len(chains), len(chains) * depth
        width, costate, multiplier, impulse = map(ca.SX.sym, ("h", "u", "nu", "pi"), sizes)
        self._inputs = Inputs(t, width, x, costate, w, multiplier, impulse)

        weights, by_state = ca.DM(problem.cost_weights), ca.DM(1 / problem.state_weights)
        height = ca.dot(weights, terms.running) + ca.dot(costate / by_state, terms.flux)
        height += ca.dot(multiplier, held) if chains else 0
        velocity = column(
            [terms.flux, problem.discount * costate - by_state * ca.gradient(height, x)]
        )
        slope = (
            ca.densify(ca.gradient(height, w) / ca.DM(problem.control_weights)) if w.numel() else w
        )
        self.is_linear = ~depend_on(slope, w) | ~_on_the_diagonal(slope, w)
        self.is_idle = np.array([entry.is_zero() for entry in scalars(slope)], dtype=bool)
        self.is_held_by = np.array(ca.DM(ca.jacobian_sparsity(held, w), 1), dtype=bool)  # (J, M)
        linear = slope * ca.DM(self.is_linear.astype(float)) if w.numel() else w
        fixed = column(level for own in levels for level in own[:depth])
        self._outputs = Outputs(
            rise=width * velocity,
            height=height,
            slope=slope,
            slope_rate=_along(linear, column([t, x, costate]), column([ca.SX(1), velocity])),
            levels=column(level for own in levels for level in own),
            jump=by_state * ca.gradient(ca.dot(impulse, fixed) if chains else ca.SX(0), x),
            terminal=by_state * ca.gradient(ca.dot(weights, terms.terminal), x),
        )
        self.input_sizes = [part.numel() for part in self._inputs]
        self.output_sizes = [part.numel() for part in self._outputs]
        self._values = Batch(self._inputs, self._outputs)

    def __call__(self, inputs: Inputs) -> Outputs:
        return Outputs(*self._values(*inputs))

    @cached_property
    def jacobian(self) -> tuple[Batch, Array, Array]:
        """The nonzeros of the `Outputs`' derivatives by the `Inputs`; their rows; their columns."""
        matrix = ca.jacobian(column(self._outputs), column(self._inputs))
        rows, columns = (np.array(x, dtype=int) for x in matrix.sparsity().get_triplet())
        return Batch(self._inputs, [column(scalars(matrix))]), rows, columns

    def by_cap(self, flat: Array) -> Array:
        """From (..., J·k) to (..., J, k)."""
        count = len(self.order)
        return flat.reshape(
            *flat.shape[:-1], count, flat.shape[-1] // count if count else self.depth + 1
        )


def _along(expression: ca.SX, symbols: ca.SX, velocity: ca.SX) -> ca.SX:
    if not expression.numel():
        return expression
    return ca.densify(ca.jtimes(expression, symbols, velocity))


def _derivatives(problem: ControlProblem, capped: ca.SX) -> list[ca.SX]:
    """g, dg/dt, ..., up to the first in which a control appears."""
    (t, x, w), chain = problem.symbols, [capped]
    while not ca.depends_on(chain[-1], w) and len(chain) <= _HIGHEST_ORDER:
        chain.append(
            _along(chain[-1], column([t, x]), column([ca.SX(1), problem.plain_terms.flux]))
        )
    return chain


def _on_the_diagonal(slope: ca.SX, w: ca.SX) -> Array:
    """Whether each entry depends on its own symbol."""
    rows, columns = map(np.array, ca.jacobian_sparsity(slope, w).get_triplet())
    return np.isin(np.arange(w.numel()), rows[rows == columns])
