"""Differentiate a game's expressions, including the change in the optimal control."""

from __future__ import annotations

import math
import operator
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ....model.calls import inlined
from ....model.choices import least_of_the_others
from ....model.derivatives import Derivatives
from ....model.equations import Equations
from ....model.formulas import Points
from ....model.graph import column, depend_on, may_switch, nodes, nonzeros, scalars
from ....numerics import Array
from ....numerics.batch import Batch
from ....numerics.sparse import Matrices


class Place(NamedTuple):
    """Points on the classes' trajectories. The leading axes broadcast together."""

    class_index: Array
    points: Points
    value: Array
    control: Array
    mass: Array
    active_set: Array


class Jet(NamedTuple):
    """K expressions at some points, and their derivatives."""

    value: Array  # (..., K)
    by_time: Array  # (..., K)
    by_state: Matrices  # (..., K, 2n + F + B) by the values, mean fields, prices and masses
    by_row: Matrices  # (..., K, columns) by the class's numbers

    def less(self, other: Jet) -> Jet:
        return Jet(*map(operator.sub, self, other))


class Expressions:
    """Some expressions, compiled so that a call returns their `Jet`."""

    def __init__(self, equations: Equations, derivatives: Derivatives, terms: ca.SX) -> None:
        f = equations.formulas
        causes = column([equations.value, f.field, f.price, f.time, f.row])
        by = ca.jacobian(terms, causes)
        by += ca.jacobian(terms, f.control) @ derivatives.control_response
        time = causes.numel() - f.row.numel() - 1
        by_state = ca.horzcat(by[:, :time], ca.jacobian(terms, f.occupancy))
        inputs = [*equations.point, equations.value, f.control, f.occupancy, derivatives.active_set]
        outputs = [terms, by[:, time], by_state, by[:, time + 1 :]]
        self._batch = equations.compile(inputs, outputs, wide=[2, 3])

    def __call__(self, place: Place) -> Jet:
        return Jet(*self._batch(*place.points, *place[2:]))


class Partials:
    """The groups of a game's expressions that derivatives by its parameters need.

    Shapes use n states, A controls, F mean fields and B budgets.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, f = equations, equations.formulas
        self._derivatives = Derivatives(equations, column([f.field, f.price, f.time, f.row]))
        terms = (f.rates, f.running_cost, f.terminal_cost, f.usage, f.limit, f.lower, f.upper)
        whole = inlined(column(nonzeros(term) for term in (*terms, f.quantity, f.weight)))
        rough = nodes(scalars(whole)) if may_switch(whole) else ()
        found = [edge for node in rough if (edge := _edge(node))]
        # A kink in an output matters here only if the parameters alone place it.
        moving, outputs = column([f.time, f.field, f.control, f.occupancy]), inlined(f.outputs)
        edges = map(_edge, nodes(scalars(outputs)) if may_switch(outputs) else ())
        found += [edge for edge in edges if edge and not ca.depends_on(edge[0], moving)]
        self._edges = column(edge for edge, _ in found)
        self.is_step = np.array([is_step for _, is_step in found], dtype=bool)
        self.is_endogenous = depend_on(self._edges, column([f.field, f.control]))
        # For each column of the table: whether the mean fields' definitions use it, as the shares.
        definitions = column([nonzeros(f.quantity), f.weight, f.row[1]])
        self.is_in_averages = np.array(ca.which_depends(definitions, f.row, 1, False))

    def _of(self, *terms: ca.SX) -> Expressions:
        return Expressions(self._equations, self._derivatives, column(terms))

    @cached_property
    def dynamics(self) -> Expressions:
        """The expressions that drive the trajectory, in one column.

        They are H (n), dm/dt (n), the rate at which each budget is spent (B), and the class's mean
        of the terms in the mean fields of controls (X).
        """
        e, f = self._equations, self._equations.formulas
        return self._of(
            e.hamiltonians, e.flux, f.usage @ f.occupancy, e.control_terms @ f.occupancy
        )

    @cached_property
    def ends(self) -> Expressions:
        """The terminal cost (n) and the budgets' limits (B)."""
        return self._of(self._equations.formulas.terminal_cost, self._equations.formulas.limit)

    @cached_property
    def reported(self) -> Expressions:
        """The controls (A), and then the outputs."""
        return self._of(self._equations.formulas.control, self._equations.formulas.outputs)

    @cached_property
    def averages(self) -> Batch:
        """A class's terms in the mean fields, as a function of t, its row, m and its control.

        The outputs are its terms in the denominators (F,), and the derivatives by its row of its
        terms in the numerators and in the denominators, (F, columns) each. What a parameter does
        to a term in the controls is left to `dynamics`.
        """
        f = self._equations.formulas
        below = f.weight * f.row[1]
        mean, by_below = f.quantity @ f.occupancy, ca.jacobian(below, f.row)
        of_states = ca.SX(mean)
        of_states[f.control_fields] = 0
        by_above = ca.diag(mean) @ by_below + ca.diag(below) @ ca.jacobian(of_states, f.row)
        inputs = [f.time, f.row, f.occupancy, f.control]
        return self._equations.compile(inputs, [below, by_above, by_below], wide=[1, 2])

    @cached_property
    def edges(self) -> Expressions:
        """Functions that are zero where the game is not smooth.

        First come each control's distances from its lower and upper bounds (2A), and its ∂H/∂a
        twice: in general (A), and only where H is not convex in it (A). Then comes one function for
        each step or kink in the game's terms, as described by `is_step` and `is_endogenous`.
        """
        e, f = self._equations, self._equations.formulas
        slopes, linear = scalars(e.slope), scalars(ca.if_else(e.curvature > 0, 1, e.slope))
        for options, temperature in zip(f.choices, ca.vertsplit(f.temperature), strict=False):
            own = column(slopes[k] for k in options)
            regret = ca.if_else(temperature > 0, 1, own - least_of_the_others(own))
            for k, entry in zip(options, ca.vertsplit(regret), strict=True):
                slopes[k] = linear[k] = entry
        return self._of(f.control - f.lower, f.upper - f.control, *slopes, *linear, self._edges)


@lru_cache(maxsize=16)
def partials(equations: Equations) -> Partials:
    return Partials(equations)


def _edge(node: ca.SX) -> tuple[ca.SX, bool] | None:
    """Return a function that changes sign where `node` is not smooth, and whether it jumps."""
    operation = node.op()
    if operation in (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX):
        return node.dep(0) - node.dep(1), operation not in (ca.OP_FMIN, ca.OP_FMAX)
    if operation in (ca.OP_FABS, ca.OP_SIGN):
        return node.dep(0), operation == ca.OP_SIGN
    if operation == ca.OP_COPYSIGN:
        return node.dep(1), True
    if operation in (ca.OP_FLOOR, ca.OP_CEIL):
        return ca.sin(math.pi * node.dep(0)), True
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        wave = ca.sin if operation == ca.OP_FMOD else ca.cos
        return wave(math.pi * node.dep(0) / node.dep(1)), True
    return None
