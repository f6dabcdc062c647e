"""A point of the search, and the game's terms and their derivatives there."""

from __future__ import annotations

from copy import copy
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from ...model.choices import normalised
from ...model.controls import made_finite, well_inside
from ...model.equations import Equations
from ...model.formulas import Points
from ...model.graph import depend_on
from ...model.system import System
from ...numerics import Array
from ...numerics.batch import Batch
from ...numerics.failures import Breakdown
from ...numerics.sparse import Sparse
from ...response.indirect.minimiser import Choice, minimiser_of
from .chains import by_class
from .linear import entries

_NOW = np.zeros(())  # no term depends on the time


class Point(NamedTuple):
    value: Array  # (C, n) relative values
    gain: Array  # (C, n) the same in all states, unless a class has several closed sets
    control: Array  # (C, A)
    mass: Array  # (C, n)
    field: Array  # (F,)


class Slopes(NamedTuple):
    """Derivatives at a point. Each matrix has the rows and columns of all classes in turn."""

    slope: Array  # (C, A) ∂H/∂a
    curvature: Array  # (C, A) ∂²H/∂a²
    hessian: csr_array  # (C·A, C·A)
    slope_by_value: csr_array  # (C·A, N), which is also ∂Q/∂a
    slope_by_field: csr_array  # (C·A, F)
    hamiltonian_by_field: csr_array  # (N, F)
    flux_by_field: csr_array  # (N, F)
    field_by_mass: csr_array  # (F, N)
    field_by_control: csr_array  # (F, C·A)


class Terms:
    """Of one game. `hints` (C, k, A) are controls in basins of H that a search could miss."""

    def __init__(self, system: System, hints: Array | None = None) -> None:
        self.system, self.table, self.hints = system, system.table, hints
        self._minimiser, self._compiled = minimiser_of(system), _compiled(system.equations)
        classes, n = system.initial.shape
        own = np.array(system.equations.formulas.control_state, dtype=int)
        self.control_state = (n * np.arange(classes)[:, None] + own).ravel()  # (C·A,) among N
        self.low, self.high = system.clip(np.array([system.lower, system.upper]), self.classes)
        low, high = made_finite(system.lower, system.upper)
        self.width = np.where(high > low, high - low, 1.0)  # (C, A) of each control's range
        self.middle = normalised(system.choices, well_inside(system.lower, system.upper))
        self.initial_normalisation = by_class(system.initial)

    def with_table(self, table: Array) -> Terms:
        """For numbers that leave the bounds, the weights and the discounts as they are."""
        other = copy(self)
        other.table = table
        return other

    @property
    def classes(self) -> Array:
        return np.arange(len(self.table))

    @cached_property
    def field_range(self) -> tuple[Array, Array]:
        return self.system.field_range(_NOW)

    @property
    def has_interaction(self) -> bool:
        """Whether any rate or cost depends on a mean field."""
        return self._compiled.has_interaction

    def fields(self, mass: Array, control: Array) -> Array:
        return self.system.mean_fields(_NOW, mass, control)

    def generator(self, point: Point) -> tuple[csr_array, Array, Array]:
        """Q (N, N), the running costs (C, n) and H (C, n)."""
        rates, cost, hamiltonian = self._compiled.generator(*self._arguments(point))
        if not np.isfinite(hamiltonian).all():
            raise Breakdown("a rate or a cost is not finite at an iterate")
        return rates.along_the_diagonal, cost, hamiltonian

    def choice(self, point: Point) -> Choice:
        """The minimiser of H, which is infinite where H has no minimum."""
        return self._minimiser(self._points(point), point.value, hints=self.hints)

    def slopes(self, point: Point) -> Slopes:
        slope, curvature, *parts = self._compiled.slopes(*self._arguments(point), point.mass)
        blocks, by_field, averaged = parts[:2], parts[2:5], parts[5:]
        return Slopes(
            slope,
            curvature,
            *(part.along_the_diagonal for part in blocks),
            *map(_stacked, by_field),
            *(_stacked(_weighted(part, self.system.weight), transposed=True) for part in averaged),
        )

    def _points(self, point: Point) -> Points:
        return Points(_NOW[None], self.table, point.field, np.zeros(0))

    def _arguments(self, point: Point) -> list[Array]:
        return [*self._points(point), point.value, np.clip(point.control, self.low, self.high)]


class _Compiled:
    def __init__(self, equations: Equations) -> None:
        e, f = equations, equations.formulas
        inputs = [*e.point, e.value, f.control]
        self.generator = Batch(inputs, [e.rate_matrix, e.cost, e.hamiltonians], sparse=[0])
        self.has_interaction = bool(depend_on(e.hamiltonians, f.field).any())
        matrices = [
            e.hessian,
            ca.jacobian(e.slope, e.value),
            *(ca.jacobian(term, f.field) for term in (e.slope, e.hamiltonians, e.flux)),
            e.added.T,
            ca.jacobian(e.added @ f.occupancy, f.control).T,
        ]
        outputs = [e.slope, e.curvature, *map(ca.sparsify, matrices)]
        self.slopes = Batch([*inputs, f.occupancy], outputs, sparse=range(2, len(outputs)))


_compiled = lru_cache(maxsize=16)(_Compiled)


def _weighted(by_field: Sparse, weight: Array) -> Sparse:
    """Matrices with a column for each mean field, times each class's part in it."""
    return Sparse(by_field.pattern, by_field.values * weight[:, by_field.pattern.columns])


def _stacked(matrices: Sparse, transposed: bool = False) -> csr_array:
    """The classes' matrices, one below the other."""
    (classes, rows, columns), pattern = matrices.shape, matrices.pattern
    row = (rows * np.arange(classes)[:, None] + pattern.rows).ravel()
    column, values = np.tile(pattern.columns, classes), matrices.values.ravel()
    if transposed:
        return entries(column, row, (columns, classes * rows), values)
    return entries(row, column, (classes * rows, columns), values)
