"""One class's optimality conditions at one node, and their exact derivatives."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..numerics.batch import Batch
from .equations import Equations
from .graph import column, scalars


class Inputs(NamedTuple):
    """What the terms are differentiated by: symbols, numbers, or places among the unknowns."""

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
    """Those that are integrated include the quadrature weight."""

    hamiltonian: Any  # (n,)
    flux: Any  # (n,)
    spending: Any  # (B,)
    switch: Any  # (A,) the switching functions ∂H/∂a
    switch_rate: Any  # (A,) their derivatives in time, for controls in which H is linear
    field: Any  # (F,) the class's part of the mean fields
    drift: Any  # (F,)


class Conditions:
    """Each method gives its own `hamiltonians` (n,) and `flux` (n,).

    Every function takes a class's row, its weights in the mean fields, and the `Inputs`.
    """

    def __init__(self, equations: Equations, hamiltonians: ca.SX, flux: ca.SX) -> None:
        f, u = equations.formulas, equations.value
        weight, drift = (ca.SX.sym(name, f.field.numel()) for name in ("weight", "drift"))
        quadrature = ca.SX.sym("quadrature")
        self._control_fields = equations.control_fields
        rate = ca.SX.sym("rate", f.control.numel() if equations.control_fields else 0)
        self._by = Inputs(
            f.time, quadrature, f.field, drift, f.price, u, f.occupancy, f.control, rate
        )
        self._inputs = [f.row, weight, *self._by]
        # Where a control may change, H is stationary in it. So du/dt is not differentiated by it,
        # which would only add a term that vanishes at a solution and is unstable beside one.
        self._held = ca.SX.sym("held", f.control.numel())
        velocity = column([ca.SX(1), drift, -ca.substitute(hamiltonians, f.control, self._held)])
        switch = ca.gradient(ca.sum1(hamiltonians), f.control)
        part, moving = weight * (equations.added @ f.occupancy), column([f.time, f.field, u])
        part_rate = ca.jacobian(part, moving) @ velocity + weight * (equations.added @ flux)
        if equations.control_fields:
            part_rate += ca.jacobian(part, f.control) @ rate
        self._terms = Terms(
            hamiltonian=quadrature * hamiltonians,
            flux=quadrature * flux,
            spending=quadrature * (f.usage @ f.occupancy),
            switch=switch,
            switch_rate=ca.jacobian(switch, moving) @ velocity,
            field=part,
            drift=part_rate,
        )
        self.sizes = [term.numel() for term in self._terms]
        self.terms = self._batch(list(self._terms))

    @cached_property
    def jacobian(self) -> tuple[Batch, Any, Any]:
        """The nonzeros of the `Terms`' derivatives by the `Inputs`; their rows; their columns."""
        matrix = ca.jacobian(column(self._terms), column(self._by))
        rows, columns = map(np.array, matrix.sparsity().get_triplet())
        return self._batch([column(scalars(matrix))]), rows, columns

    @cached_property
    def shape(self) -> Batch:
        """→ Σ|∂switch/∂a| (A,); and two pairs of matrices with a row for each control.

        A pair's product, summed along the row, is what that control does to its own switching
        function through the mean fields; and then what it does to that function's rate.
        """
        by, terms = self._by, self._terms
        bend = ca.sum2(ca.fabs(ca.jacobian(terms.switch, by.control)))
        rows = self._control_fields
        by_field, at_once = ca.jacobian(terms.switch, by.field), ca.SX(by.control.numel(), 0)
        sensed, rate_by_field = at_once, at_once
        if rows:
            sensed, at_once = by_field[:, rows], ca.jacobian(terms.field[rows], by.control).T
            rate_by_field = ca.jacobian(terms.switch_rate, by.field[rows])
        later = ca.jacobian(terms.drift, by.control).T
        pairs = sensed, at_once, ca.horzcat(by_field, rate_by_field), ca.horzcat(later, at_once)
        return self._batch([bend, *pairs], matrices=(1, 2, 3, 4))

    def _batch(self, outputs: list[ca.SX], matrices: tuple[int, ...] = ()) -> Batch:
        outputs = ca.substitute([ca.SX(x) for x in outputs], [self._held], [self._by.control])
        return Batch(self._inputs, outputs, matrices)


@lru_cache(maxsize=16)
def hj_conditions(equations: Equations) -> Conditions:
    """Those of the HJ and Kolmogorov equations."""
    return Conditions(equations, equations.hamiltonians, equations.flux)
