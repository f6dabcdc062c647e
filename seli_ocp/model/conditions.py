"""The optimality conditions of a boundary value problem at one time, and their derivatives.

This module fixes what the multiphase system takes and gives at a node and at the edge of a cell,
and builds those terms for one class of a game.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.batch import Batch
from .equations import Equations
from .graph import column, scalars


class Inputs(NamedTuple):
    """What the terms at a node depend on: symbols, numbers, or places among the unknowns."""

    t: Any  # (1,)
    quadrature: Any  # (1,) the node's weight
    field: Any  # (F,)
    drift: Any  # (F,) the mean fields' derivative in time
    price: Any  # (B,)
    value: Any  # (n,)
    mass: Any  # (n,)
    control: Any  # (A,)
    control_rate: Any  # (A,) its derivative in time; (0,) if no mean field depends on a control


class Terms(NamedTuple):
    """The terms at a node. The first three are integrated, and include the quadrature weight."""

    value_fall: Any  # (n,) minus the values' derivative in time
    flux: Any  # (n,) the masses' derivative in time
    spending: Any  # (B,)
    switch: Any  # (A,) the switching functions ∂H/∂a
    switch_rate: Any  # (A,) their derivatives in time, for controls in which H is linear
    hamiltonian: Any  # (1,) the H that all the controls together minimise
    field: Any  # (F,) the class's part of the mean fields
    drift: Any  # (F,)


class ControlEffects(NamedTuple):
    """How each control acts on its own switching function σ, at a node.

    The matrices have a row for each control. The product of a pair, summed along a row, is that
    control's effect through the mean fields: on σ itself, and on σ′.
    """

    curvature: Any  # (A,) Σ|∂σ/∂a| over all the controls a
    switch_by_field: Any
    field_by_control: Any
    rate_by_field: Any  # the derivatives of σ′ by the fields' drifts, and by fields of controls
    drift_by_control: Any  # and those of the drifts and of those fields by the control


class EdgeInputs(NamedTuple):
    """What the terms at the end of a cell depend on."""

    t: Any  # (1,)
    field: Any  # (F,)
    price: Any  # (B,)
    mass: Any  # (n,)
    impulse: Any  # (I,) the multipliers of the caps that begin to bind there


class EdgeTerms(NamedTuple):
    """The terms at the end of a cell."""

    jump: Any  # (n,) in the values, going backward; at the horizon it includes the terminal cost
    tangency: Any  # (I,) what each impulse keeps at zero


class Differentiated:
    """Evaluates some terms, and their derivatives by the `inputs`, at many points at once.

    Both functions take the `data` and then the `inputs`. `finish` is applied to the expressions
    after they have been differentiated.
    """

    def __init__(
        self,
        data: Sequence[ca.SX],
        inputs: Sequence[ca.SX],
        terms: Sequence[ca.SX],
        finish: Callable[[list[ca.SX]], list[ca.SX]] = list,
    ) -> None:
        self._arguments, self._inputs = [*data, *inputs], inputs
        self._terms, self._finish = terms, finish
        self.input_sizes = [symbol.numel() for symbol in inputs]
        self.values = Batch(self._arguments, finish(list(terms)))

    @cached_property
    def jacobian(self) -> tuple[Batch, Array, Array]:
        """A function that gives the Jacobian's nonzeros, and the rows and columns of those."""
        matrix = ca.jacobian(column(self._terms), column(self._inputs))
        rows, columns = (np.array(x, dtype=int) for x in matrix.sparsity().get_triplet())
        return Batch(self._arguments, self._finish([column(scalars(matrix))])), rows, columns


class Conditions:
    """One class's conditions in a game. Each method gives its own `hamiltonians` and `flux` (n,).

    The data at a node are the class's row and its weights in the mean fields. At an edge they are
    the row, and whether that edge is the horizon.
    """

    def __init__(self, equations: Equations, hamiltonians: ca.SX, flux: ca.SX) -> None:
        f, u = equations.formulas, equations.value
        weight, drift = (ca.SX.sym(name, f.field.numel()) for name in ("weight", "drift"))
        quadrature, is_horizon = ca.SX.sym("quadrature"), ca.SX.sym("is_horizon")
        self._control_fields = equations.control_fields
        rate = ca.SX.sym("rate", f.control.numel() if equations.control_fields else 0)
        self._data = [f.row, weight]
        self._inputs = Inputs(
            f.time, quadrature, f.field, drift, f.price, u, f.occupancy, f.control, rate
        )
        # Where a control may change, H is stationary in it. So du/dt is not differentiated by it,
        # which would only add a term that vanishes at a solution and is unstable beside one.
        self._held = ca.SX.sym("held", f.control.numel())
        velocity = column([ca.SX(1), drift, -ca.substitute(hamiltonians, f.control, self._held)])
        height = ca.sum1(hamiltonians)
        switch = ca.gradient(height, f.control)
        part, moving = weight * (equations.added @ f.occupancy), column([f.time, f.field, u])
        part_rate = ca.jacobian(part, moving) @ velocity + weight * (equations.added @ flux)
        if equations.control_fields:
            part_rate += ca.jacobian(part, f.control) @ rate
        self._terms = Terms(
            value_fall=quadrature * hamiltonians,
            flux=quadrature * flux,
            spending=quadrature * (f.usage @ f.occupancy),
            switch=switch,
            switch_rate=ca.jacobian(switch, moving) @ velocity,
            hamiltonian=height,
            field=part,
            drift=part_rate,
        )
        self.at_nodes = Differentiated(self._data, self._inputs, self._terms, self._released)
        nothing = ca.SX.sym("impulse", 0)
        self.at_edges = Differentiated(
            [f.row, is_horizon],
            EdgeInputs(f.time, f.field, f.price, f.occupancy, nothing),
            EdgeTerms(is_horizon * f.terminal_cost, nothing),
        )

    @cached_property
    def control_effects(self) -> Batch:
        """A function that gives the `ControlEffects`, for the arguments of `at_nodes`."""
        by, terms, rows = self._inputs, self._terms, self._control_fields
        by_field = ca.jacobian(terms.switch, by.field)
        switch_by_field = field_by_control = rate_by_field = ca.SX(by.control.numel(), 0)
        if rows:
            switch_by_field = by_field[:, rows]
            field_by_control = ca.jacobian(terms.field[rows], by.control).T
            rate_by_field = ca.jacobian(terms.switch_rate, by.field[rows])
        effects = ControlEffects(
            curvature=ca.sum2(ca.fabs(ca.jacobian(terms.switch, by.control))),
            switch_by_field=switch_by_field,
            field_by_control=field_by_control,
            rate_by_field=ca.horzcat(by_field, rate_by_field),
            drift_by_control=ca.horzcat(ca.jacobian(terms.drift, by.control).T, field_by_control),
        )
        return Batch([*self._data, *by], self._released(list(effects)), matrices=(1, 2, 3, 4))

    def _released(self, outputs: list[ca.SX]) -> list[ca.SX]:
        """Put the controls back where they were held out of the differentiation."""
        return ca.substitute([ca.SX(x) for x in outputs], [self._held], [self._inputs.control])


@lru_cache(maxsize=16)
def hj_conditions(equations: Equations) -> Conditions:
    """Return the conditions of the HJ and Kolmogorov equations."""
    return Conditions(equations, equations.hamiltonians, equations.flux)
