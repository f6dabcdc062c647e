"""One class's optimality conditions at one node, and their exact derivatives."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..model.equations import Equations
from ..model.graph import column, scalars
from ..numerics.batch import Batch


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
        self._by = Inputs(f.time, quadrature, f.field, drift, f.price, u, f.occupancy, f.control)
        self._inputs = [f.row, weight, *self._by]
        # Where a control may change, H is stationary in it. So du/dt is not differentiated by it,
        # which would only add a term that vanishes at a solution and is unstable beside one.
        self._held = ca.SX.sym("held", f.control.numel())
        velocity = column([ca.SX(1), drift, -ca.substitute(hamiltonians, f.control, self._held)])
        switch = ca.gradient(ca.sum1(hamiltonians), f.control)
        part = weight * (f.quantity @ f.occupancy)
        self._terms = Terms(
            hamiltonian=quadrature * hamiltonians,
            flux=quadrature * flux,
            spending=quadrature * (f.usage @ f.occupancy),
            switch=switch,
            switch_rate=ca.jacobian(switch, column([f.time, f.field, u])) @ velocity,
            field=part,
            drift=ca.jacobian(part, f.time) + weight * (f.quantity @ flux),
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
        """→ Σ|∂switch/∂a| (A,), ∂switch/∂γ (A, F), and ∂drift/∂a (A, F)."""
        by, terms = self._by, self._terms
        bend = ca.sum2(ca.fabs(ca.jacobian(terms.switch, by.control)))
        couplings = ca.jacobian(terms.switch, by.field), ca.jacobian(terms.drift, by.control).T
        return self._batch([bend, *couplings], matrices=(1, 2))

    def _batch(self, outputs: list[ca.SX], matrices: tuple[int, ...] = ()) -> Batch:
        outputs = ca.substitute([ca.SX(x) for x in outputs], [self._held], [self._by.control])
        return Batch(self._inputs, outputs, matrices)


@lru_cache(maxsize=16)
def hj_conditions(equations: Equations) -> Conditions:
    """Those of the HJ and Kolmogorov equations."""
    return Conditions(equations, equations.hamiltonians, equations.flux)
