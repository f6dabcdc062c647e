"""Evaluate the terms of a game, or of a smoothed one, and their slopes at a stationary point."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from ...model.choices import normalised
from ...model.controls import made_finite, well_inside
from ...model.equations import Equations
from ...model.formulas import Points
from ...model.graph import column, depend_on
from ...model.system import System
from ...numerics import Array
from ...numerics.batch import Batch
from ...numerics.failures import Breakdown
from ...numerics.sparse import Sparse, triplets
from ...response.indirect.minimiser import Choice, minimiser_of
from .linear import entries

_NOW = np.zeros(())  # no term depends on the time
_ALIKE = 1e-9  # costs that differ by less than this part of their size give no unit of cost
# A discount of this part of the fastest rate gives every policy values, whatever its closed sets.
_SLIGHT = 1e-8
_PROHIBITIVE = 1e6  # times a price's unit. Beyond it, rounding hides the game's own costs


class Point(NamedTuple):
    """The unknowns, or a change in them."""

    value: Array  # (C, n) relative values
    gain: Array  # (C, n) the same in all states, unless a class has several closed sets
    control: Array  # (C, A)
    mass: Array  # (C, n)
    field: Array  # (E,) the F mean fields, and then the B shadow prices of each class in turn

    @property
    def mass_moved(self) -> float:
        """The most mass that this change moves in any class."""
        return float(np.abs(self.mass).sum(axis=1).max())

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def like(self, vector: Array) -> Point:
        """Split a vector that is laid out as `flat` lays out this point."""
        parts = np.split(vector, np.cumsum([part.size for part in self[:-1]]))
        return Point(*(x.reshape(part.shape) for x, part in zip(parts, self, strict=True)))


class Scales(NamedTuple):
    """The units in which a game's steps are measured."""

    rate: float  # the fastest at which any state is left
    cost: Array  # (C,) how much the states' and the controls' costs differ
    stiffness: Array  # (C, A) the curvature at which a control's whole range would cost that much
    slight_discount: Array  # (C,) what the flow adds to the discount of a class that has none
    field: Array  # (E,) each mean field's range, and the price at which a budget costs `cost`
    price_per_usage: Array  # (C·B,) the scale s in the budgets' equations


class Slopes(NamedTuple):
    """The derivatives at a point. Each matrix has the rows and columns of all classes in turn.

    The last three are those of the mean fields that the population makes, and of its usage.
    """

    slope: Array  # (C, A) ∂H/∂a
    curvature: Array  # (C, A) ∂²H/∂a²
    hessian: csr_array  # (C·A, C·A)
    slope_by_value: csr_array  # (C·A, N), which is also ∂Q/∂a
    slope_by_field: csr_array  # (C·A, E)
    hamiltonian_by_field: csr_array  # (N, E)
    flux_by_field: csr_array  # (N, E)
    field_by_mass: csr_array  # (E, N)
    field_by_control: csr_array  # (E, C·A)
    field_by_field: csr_array  # (E, E)


class TableSlopes(NamedTuple):
    """The derivatives at a fixed point, as the game's table of numbers moves in one direction."""

    hamiltonian: Array  # (C, n)
    slope: Array  # (C, A)
    flux: Array  # (C, n)
    lower: Array  # (C, A)
    upper: Array  # (C, A)
    field: Array  # (E,) of the mean fields, and of the usage less its limit


class Terms:
    """The terms of one game. `hints` (C, k, A) lie in basins of H that a search could miss."""

    def __init__(
        self, system: System, hints: Array | None = None, scales: Scales | None = None
    ) -> None:
        self._use(system)
        self.hints, self.classes = hints, np.arange(len(system.share))
        self._minimiser, self._compiled = minimiser_of(system), _compiled(system.equations)
        n, formulas = system.initial.shape[1], system.equations.formulas
        own = np.array(formulas.control_state, dtype=int)
        self.control_state = (n * self.classes[:, None] + own).ravel()  # (C·A,) among N
        low, high = made_finite(system.lower, system.upper)
        self.width = np.where(high > low, high - low, 1.0)  # (C, A) of each control's range
        self.middle = normalised(system.choices, well_inside(system.lower, system.upper))
        count = system.weight.shape[1]
        self.prices = count + np.arange(system.limit.size)  # (C·B,) their places among E
        # These follow the controls at once, and not through the masses.
        self.instant_fields = np.append(formulas.control_fields, self.prices).astype(int)
        shared = np.broadcast_to(np.arange(count), system.weight.shape)
        self._seen = np.hstack([shared, self.prices.reshape(system.limit.shape)])  # (C, F + B)
        self.scales = scales or self._scales()

    def _use(self, system: System) -> None:
        self.system = system
        bounds = np.array([system.lower, system.upper])
        self.low, self.high = system.clip(bounds, np.arange(len(system.share)))
        vars(self).pop("field_range", None)

    def with_table(self, table: Array) -> Terms:
        """Return the terms of the same game with other numbers, in the same units."""
        other = copy(self)
        other._use(self.system.with_table(table))
        return other

    @cached_property
    def field_range(self) -> tuple[Array, Array]:
        least, greatest = self.system.field_range(_NOW)
        zero = np.zeros(len(self.prices))
        return np.append(least, zero), np.append(greatest, zero + np.inf)

    @property
    def has_interaction(self) -> bool:
        """Whether any rate or cost depends on a mean field or on a shadow price."""
        return self._compiled.has_interaction

    def start(self, mass: Array) -> Point:
        """Return the point with these masses, middling controls, and no values or prices."""
        zero, field = np.zeros_like(mass), self.mean_fields(mass, self.middle)
        return Point(zero, zero, self.middle, mass, np.append(field, np.zeros(len(self.prices))))

    def mean_fields(self, mass: Array, control: Array) -> Array:
        return self.system.mean_fields(_NOW, mass, control)

    def with_own_fields(self, point: Point) -> Point:
        """Give a point the mean fields that its masses and controls make, and keep its prices."""
        made = self.mean_fields(point.mass, point.control)
        return point._replace(field=np.append(made, point.field[self.prices]))

    def overspending(self, point: Point) -> Array:
        """Return (C·B,) each budget's usage per unit time, less the limit on that."""
        if not len(self.prices):
            return np.empty(0)
        used = self._usage(point) @ point.mass[..., None]
        return (used[..., 0] - self.system.limit / self.system.horizon).ravel()

    def drift(self, point: Point) -> Array:
        """Return (E,) the residuals of the mean fields' and the budgets' equations."""
        drift = self.with_own_fields(point).field - point.field
        rise = self.scales.price_per_usage * self.overspending(point)
        drift[self.prices] = np.maximum(rise, -point.field[self.prices])
        return drift

    def is_priced_out(self, point: Point) -> Array:
        """Tell (C·B,) which budgets are overspent even at a price that dwarfs all other costs."""
        is_dear = point.field[self.prices] > _PROHIBITIVE * self.scales.field[self.prices]
        return is_dear & (self.overspending(point) > 0) if is_dear.any() else is_dear

    def length(self, change: Point) -> float:
        """Measure a step by the mass that it moves in a class, or its part of a field's range."""
        fields = np.abs(change.field) / self.scales.field
        return float(max(change.mass_moved, fields.max(initial=0.0)))

    def generator(self, point: Point) -> tuple[csr_array, Array, Array]:
        """Return Q (N, N), the running costs with the budgets' charges (C, n), and H (C, n)."""
        rates, cost, hamiltonian = self._compiled.generator(*self._arguments(point))
        if not np.isfinite(hamiltonian).all():
            raise Breakdown("a rate or a cost is not finite at an iterate")
        return rates.along_the_diagonal, cost, hamiltonian

    def choice(self, point: Point) -> Choice:
        """Return the minimiser of H, which is infinite where H has no minimum."""
        return self._minimiser(self.points(point), point.value, hints=self.hints)

    def slopes(self, point: Point) -> Slopes:
        slope, curvature, *parts = self._compiled.slopes(*self._arguments(point), point.mass)
        blocks, by_field, (*averaged, by_itself) = parts[:2], parts[2:5], parts[5:]
        weight = np.hstack([self.system.weight, np.ones(self.system.limit.shape)])
        row, place, values = triplets(by_itself)
        ends = self._seen[:, row].ravel(), self._seen[:, place].ravel()
        matrices = [part.along_the_diagonal for part in blocks]
        matrices += map(self._stacked, by_field)
        matrices += [self._stacked(part, weight) for part in averaged]
        matrices.append(entries(*ends, (len(point.field),) * 2, values.ravel()))
        return Slopes(slope, curvature, *matrices)

    def table_slopes(self, point: Point, direction: Array) -> TableSlopes:
        """Differentiate the terms along `direction` (C, columns) in the game's table."""
        columns = np.flatnonzero(direction.any(axis=0))
        compiled = _by_table(self.system.equations, tuple(columns.tolist()))
        *own, by_part, by_weight, by_usage, part, weight = compiled(
            *self._arguments(point), point.mass, direction[:, columns]
        )
        mean = (self.system.weight * part).sum(axis=0)
        field = (weight * by_part + by_weight * (part - mean)).sum(axis=0) / weight.sum(axis=0)
        return TableSlopes._make([*own, np.append(field, by_usage)])

    def points(self, point: Point) -> Points:
        """Return the leading arguments of the game's compiled equations."""
        count = self.system.weight.shape[1]
        price = point.field[count:].reshape(self.system.limit.shape)
        return Points(_NOW[None], self.system.table, point.field[:count], price)

    def _arguments(self, point: Point) -> list[Array]:
        return [*self.points(point), point.value, np.clip(point.control, self.low, self.high)]

    def _usage(self, point: Point) -> Array:
        """Return (C, B, n) what a player in each state uses per unit time."""
        control = np.clip(point.control, self.low, self.high)
        return self.system.equations.generator(*self.points(point), control)[2]

    def _stacked(self, matrices: Sparse, weight: Array | None = None) -> csr_array:
        """Stack the classes' matrices, which have a column for each field that a class sees.

        With `weight` (C, F + B), multiply their columns by it, and transpose the result.
        """
        (classes, rows, _), pattern = matrices.shape, matrices.pattern
        row = (rows * self.classes[:, None] + pattern.rows).ravel()
        place = self._seen[:, pattern.columns].ravel()
        shape = classes * rows, self.system.weight.shape[1] + len(self.prices)
        if weight is None:
            return entries(row, place, shape, matrices.values.ravel())
        values = matrices.values * weight[:, pattern.columns]
        return entries(place, row, shape[::-1], values.ravel())

    def _scales(self) -> Scales:
        system, point = self.system, self.start(self.system.initial)
        generator, cost, _ = self.generator(point)
        effort = np.nan_to_num(np.abs(self.slopes(point).slope) * self.width, posinf=0.0)
        spread = np.maximum(np.ptp(cost, axis=1), effort.max(axis=1, initial=0.0))
        level = np.abs(cost).max(axis=1)
        spread = np.where(spread > _ALIKE * level, spread, np.where(level > 0, level, 1.0))
        rate = float(-generator.diagonal().min()) or 1.0
        usage = np.abs(system.limit) / system.horizon
        if usage.size:
            usage = np.maximum(usage, np.abs(self._usage(point)).max(axis=2))
        usage = np.where(usage > 0, usage, 1.0)
        price = spread[:, None] / usage
        return Scales(
            rate=rate,
            cost=spread,
            stiffness=spread[:, None] / self.width**2,
            slight_discount=np.where(system.discount > 0, 0.0, _SLIGHT * rate),
            field=np.append(system.field_span, price),
            price_per_usage=(price / usage).ravel(),
        )


class _Compiled:
    """The functions that games which differ only in their numbers share."""

    def __init__(self, equations: Equations) -> None:
        e, f = equations, equations.formulas
        inputs, seen = [*e.point, e.value, f.control], column([f.field, f.price])
        self.generator = Batch(inputs, [e.rate_matrix, e.cost, e.hamiltonians], sparse=[0])
        self.has_interaction = bool(depend_on(e.hamiltonians, seen).any())
        added = ca.vertcat(e.added, f.usage)
        matrices = [
            e.hessian,
            ca.jacobian(e.slope, e.value),
            *(ca.jacobian(term, seen) for term in (e.slope, e.hamiltonians, e.flux)),
            added.T,
            ca.jacobian(added @ f.occupancy, f.control).T,
            ca.jacobian(added @ f.occupancy, seen),
        ]
        outputs = [e.slope, e.curvature, *map(ca.sparsify, matrices)]
        self.slopes = Batch([*inputs, f.occupancy], outputs, sparse=range(2, len(outputs)))


_compiled = lru_cache(maxsize=16)(_Compiled)


@lru_cache(maxsize=16)
def _by_table(equations: Equations, columns: tuple[int, ...]) -> Batch:
    """Compile the derivatives of a class's terms along a direction in some columns of its row."""
    e, f, direction = equations, equations.formulas, ca.SX.sym("direction", len(columns))
    horizon, share = f.row[0], f.row[1]
    part, weight = e.added @ f.occupancy, f.weight * share
    overspending = f.usage @ f.occupancy - f.limit / horizon
    terms = e.hamiltonians, e.slope, e.flux, f.lower, f.upper, part, weight, overspending
    moved = column(f.row[k] for k in columns)
    slopes = [ca.jtimes(term, moved, direction) if term.numel() else term for term in terms]
    return Batch([*e.point, e.value, f.control, f.occupancy, direction], [*slopes, part, weight])


def smoothed(terms: Terms, weight: float) -> Terms:
    """Return the smoothed game's terms. At a weight of 1 it adds about as much cost as there was.

    Its best response is continuous, and it tends to the given game as the weight falls. Each
    control pays for its squared distance from the middle of its range, and each choice gets a
    higher temperature. Following the equilibrium as those fade is the logit tracing of McKelvey and
    Palfrey (Games and Economic Behavior 10, 1995). The weight is the last column of the table.
    """
    system, scales = terms.system, terms.scales
    added = terms.middle, scales.stiffness, scales.cost, np.full(len(system.table), weight)
    table = np.column_stack([system.table, *added])
    system = replace(system, equations=_smoothed(system.equations), table=table)
    return Terms(system, terms.hints, scales)


def with_weight(terms: Terms, weight: float) -> Terms:
    """Change the weight of a smoothed game."""
    table = terms.system.table.copy()
    table[:, -1] = weight
    return terms.with_table(table)


@lru_cache(maxsize=4)
def _smoothed(equations: Equations) -> Equations:
    """Extend the row by each control's middle and stiffness, the unit of cost, and the weight."""
    f = equations.formulas
    middle, stiffness = (ca.SX.sym(name, f.control.numel()) for name in ("middle", "stiffness"))
    cost, weight = ca.SX.sym("cost"), ca.SX.sym("weight")
    added = stiffness * (f.control - middle) ** 2 / 2
    if f.options:
        added[f.options] = cost * f.control[f.options] * ca.log(f.control[f.options])
    return Equations(
        replace(
            f,
            row=column([f.row, middle, stiffness, cost, weight]),
            running_cost=f.running_cost + f.owners @ (weight * added),
            temperature=f.temperature + weight * cost if f.choices else f.temperature,
        )
    )
