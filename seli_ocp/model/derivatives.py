"""How the HJ and Kolmogorov equations respond to small changes, the control following along."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.sparse import Matrices, columns_of
from .controls import FREE, LOWER, UPPER
from .equations import Equations, control_groups
from .graph import by_row, column, nonzeros, scalars, taken

# Keeps the response finite along a flat direction of H, and is too small to show in any other.
_STIFFENING = 1e-12
_HORIZON = 0  # its column in the table of numbers


@dataclass(frozen=True, eq=False)
class Directions:
    """R changes, each to one column of the table of numbers, which has a row for each class."""

    column: Array  # (R,)
    weight: Array  # (C, R) how far each class's entry moves

    def __len__(self) -> int:
        return len(self.column)

    @property
    def stretch(self) -> Array:
        """How far the horizon moves, (R,)."""
        return (self.column == _HORIZON).astype(float)

    def take(self, index: Array | slice) -> Directions:
        return Directions(self.column[index], self.weight[:, index])

    def along(self, by_row: Matrices, class_index: Array) -> Array:
        """Turn derivatives (..., K, columns) in the classes `class_index` into (..., K, R)."""
        weight = self.weight[class_index][..., None, :]
        return np.where(weight == 0, 0.0, columns_of(by_row, self.column)) * weight

    def size(self, table: Array) -> Array:
        """Return the size of each parameter, (R,), in the classes in which it moves."""
        return np.abs(table[:, self.column] * self.weight).max(axis=0)

    def unit(self, table: Array) -> Array:
        """Return a large change in each parameter, (R,): its size, or 1 if that is more."""
        return np.maximum(self.size(table), 1.0)


class Derivatives:
    """Exact derivatives by the value function u and by Y further symbols y.

    The flux g has n + B rows: dm/dt, and then the rate at which each budget is spent. Only
    `control_response` allows for bounds that depend on y.
    """

    def __init__(self, equations: Equations, y: ca.SX) -> None:
        self._equations, self._y = equations, y
        f = equations.formulas
        self._moves = ca.horzcat(equations.rate_matrix, f.usage.T)  # (n, n + B): g = movesᵀ·m
        self.active_set = ca.SX.sym("active_set", f.control.numel())

    @cached_property
    def control_response(self) -> ca.SX:
        """∂a/∂(u, y), (A, n + Y). A free control keeps ∂H/∂a = 0; one on a bound stays on it."""
        e, f, active_set = self._equations, self._equations.formulas, self.active_set
        both = column([e.value, self._y])
        if f.control.is_empty():
            return ca.SX(0, both.numel())
        is_free = ca.logic_and(active_set == FREE, e.curvature > 0)
        for options, temperature in zip(f.choices, scalars(f.temperature), strict=True):
            is_free[options] = temperature > 0
        right = _where(is_free, -ca.jacobian(e.slope, both))
        for side, bound in ((LOWER, f.lower), (UPPER, f.upper)):
            right += _where(active_set == side, ca.jacobian(bound, both))
        return self._compliance(is_free) @ right

    def _compliance(self, is_free: ca.SX) -> ca.SX:
        """(A, A) The inverse of H's Hessian in the free controls; 1 for a control on its bound."""
        e, f = self._equations, self._equations.formulas
        groups = [group.controls for group in control_groups(e)]
        order = [own[0] for own in groups if len(own) == 1]
        blocks = [ca.diag(1 / taken(ca.if_else(is_free, e.curvature, 1), order))] if order else []
        for own in (own for own in groups if len(own) > 1):
            hessian = e.hessian[own, own]
            hessian += _STIFFENING * ca.diag(ca.diag(hessian))
            rows = ca.repmat(is_free[own], 1, len(own))
            blocks.append(ca.inv(ca.if_else(rows, hessian, ca.SX.eye(len(own)))))
            order += own
        for options, temperature in zip(f.choices, scalars(f.temperature), strict=True):
            p = f.control[options]  # τ·log p + the rest of the slope is the same for all
            spread = ca.if_else(temperature > 0, (ca.diag(p) - p @ p.T) / temperature, 0)
            blocks.append(ca.sparsify(spread))
            order += options
        back = np.argsort(order).tolist()
        return ca.diagcat(*blocks)[back, back]

    @cached_property
    def smooth(self) -> Batch:
        """*points, u, control, m, active set → four `Matrices`.

        They are the last B rows of ∂g/∂m (B, n), ∂H/∂y (n, Y), ∂g/∂u (n + B, n) and ∂g/∂y
        (n + B, Y). g has a further row for each of the `control_fields`.
        """
        e, f = self._equations, self._equations.formulas
        both, response = column([e.value, self._y]), self.control_response
        n = e.value.numel()
        # Each flow is differentiated before they are summed. A sum over all states beside a mean
        # field that all states see would take CasADi one sweep for each state.
        moves = ca.horzcat(self._moves, e.control_terms.T)
        flows, into = nonzeros(moves * by_row(f.occupancy, moves)), moves.sparsity().get_col()
        summing = ca.Sparsity.triplet(moves.size2(), len(into), into, list(range(len(into))))
        flows_by = ca.jacobian(flows, both) + ca.jacobian(flows, f.control) @ response
        flux_by = ca.SX.ones(summing) @ flows_by
        hamiltonian_by = ca.jacobian(e.hamiltonians, self._y)
        inputs = [*e.point, e.value, f.control, f.occupancy, self.active_set]
        outputs = [moves[:, n:].T, hamiltonian_by, flux_by[:, :n], flux_by[:, n:]]
        return e.compile(inputs, outputs, wide=range(4))

    @cached_property
    def sides(self) -> Batch:
        """*points, u, control → H (n,), ∂H/∂t (n,), ∂H/∂y (n, Y), moves (n, n + B).

        Evaluated with the controls on either side of a jump, these say how its time shifts.
        """
        e, f = self._equations, self._equations.formulas
        partials = [ca.jacobian(e.hamiltonians, by) for by in (f.time, self._y)]
        outputs = [e.hamiltonians, *partials, self._moves]
        return e.compile([*e.point, e.value, f.control], outputs, wide=[2, 3])


def _where(holds: ca.SX, matrix: ca.SX) -> ca.SX:
    """The rows for which the condition holds, and zero in the others even if they are NaN."""
    kept = ca.if_else(nonzeros(by_row(holds, matrix)), nonzeros(matrix), 0)
    return ca.SX(matrix.sparsity(), ca.densify(kept)) if matrix.nnz() else matrix


@lru_cache(maxsize=16)
def derivatives_of(equations: Equations) -> Derivatives:
    """Return the derivatives by y = (mean fields, shadow prices), compiled once for each game."""
    return Derivatives(equations, column([equations.formulas.field, equations.formulas.price]))
