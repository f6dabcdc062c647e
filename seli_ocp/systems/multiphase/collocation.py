"""The collocation equations of all classes as one sparse linear system.

The HJ and Kolmogorov equations and the mean fields are always the same. What determines the
controls, the prices and the cells' starts is left to the caller.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from ...errors import InputError
from ...model.conditions import Conditions, Inputs, Terms
from ...model.system import System
from ...numerics import Array, interrupts, memory
from ...numerics.failures import Breakdown, Overgrown
from ...numerics.polynomials import basis
from ...numerics.sparse import triplets
from .iterate import Iterate, Unknowns
from .scales import Scales

_MOST_UNKNOWNS = 1_000_000  # whose factors take about 2 GB
# Our own order is two to four times as fast as SuperLU's. Relaxed supernodes only add fill.
_SUPERLU: dict[str, Any] = {
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 0.1,
    "relax": 1,
    "panel_size": 4,
}


class Entries:
    """Of a sparse matrix. Those in one place add up."""

    def __init__(self) -> None:
        self._parts: list[list[Array]] = []

    def add(self, rows: Array, columns: Array, values: Array | float) -> None:
        rows, columns, values = np.broadcast_arrays(rows, columns, np.asarray(values, dtype=float))
        self._parts.append([x[values != 0] for x in (rows, columns, values)])

    def matrix(self, rows: int, columns: int) -> csr_array:
        i, j, values = map(np.concatenate, zip(*self._parts, strict=True))
        return csr_array((values, (i, j)), shape=(rows, columns))


def require_room_for_arcs(system: System, degree: int, cells: int) -> None:
    """Raise `Overgrown` unless the factors fit. Each class's block in a cell fills up."""
    classes, n = system.initial.shape
    try:
        memory.require(
            classes * cells * (degree * (2 * n + system.weight.shape[1])) ** 2,
            f"the search for arcs among {n:,} states",
        )
    except InputError as error:
        raise Overgrown(str(error)) from None


class Collocation:
    """The residual at an iterate, and its Jacobian: `direct` by the unknowns, plus `through` the
    terms at the nodes. `row` and `term` hold the places of the unknowns and of those terms."""

    def __init__(self, conditions: Conditions, iterate: Iterate, scales: Scales) -> None:
        self.conditions, self.iterate, self.scales = conditions, iterate, scales
        self.row = iterate.z.places()
        self.size = sum(part.size for part in self.row)
        if self.size > _MOST_UNKNOWNS:
            raise Overgrown(f"all classes together have more than {_MOST_UNKNOWNS:,} unknowns")
        require_room_for_arcs(iterate.system, iterate.scheme.degree, len(iterate.z.start))
        self.terms = Terms(*conditions.terms(*iterate.arguments))
        shape = (*iterate.z.mass.shape[:3], sum(conditions.sizes))
        self.places = np.arange(np.prod(shape)).reshape(shape)
        self.term = Terms(*np.split(self.places, np.cumsum(conditions.sizes)[:-1], axis=-1))
        self.residual = Unknowns(*map(np.zeros_like, iterate.z))
        self.direct, self.through = Entries(), Entries()
        self._is_held = np.zeros(self.size, dtype=bool)
        self._kolmogorov()
        self._hamilton_jacobi()
        for name in ("field", "drift"):
            own = getattr(self.row, name)
            getattr(self.residual, name)[:] = getattr(iterate.z, name)
            getattr(self.residual, name)[:] -= getattr(self.terms, name).sum(axis=2)
            self.direct.add(own, own, 1.0)
            self.through.add(own[:, :, None], getattr(self.term, name), -1.0)

    def _kolmogorov(self) -> None:
        z, row, scheme = self.iterate.z, self.row, self.iterate.scheme
        ends = self._stages("mass", z.mass_start, row.mass_start, scheme.derivative, "flux")
        self.residual.mass_start[:] = z.mass_start - [self.iterate.system.initial, *ends[:-1]]
        self.direct.add(row.mass_start, row.mass_start, 1.0)
        self.direct.add(row.mass_start[1:], row.mass_start[:-1], -round(scheme.carry))
        self.direct.add(row.mass_start[1:, None], row.mass[:-1], -_per_node(scheme.outflow))

    def _hamilton_jacobi(self) -> None:
        z, row, scheme = self.iterate.z, self.row, self.iterate.scheme
        ends = self._stages("value", z.value_end, row.value_end, scheme.derivative.T, "hamiltonian")
        terminal, by_field = self.iterate.system.equations.terminal(*self.final_point)
        self.residual.value_end[:] = z.value_end - [*ends[1:], terminal]
        self.direct.add(row.value_end, row.value_end, 1.0)
        self.direct.add(row.value_end[:-1], row.value_end[1:], -round(scheme.carry))
        self.direct.add(row.value_end[:-1, None], row.value[1:], -_per_node(scheme.inflow))
        state, field, slope = triplets(by_field)
        by_node = -self.to_ends[1, :, None, None] * slope
        self.direct.add(row.value_end[-1][:, state], row.field[-1][:, None, field], by_node)

    def _stages(self, name: str, anchor: Array, anchors: Array, matrix: Array, term: str) -> Array:
        """matrix·(stages − anchor) = term. Returns the values at the cells' other ends."""
        rise, own = getattr(self.iterate.z, name) - anchor[:, None], getattr(self.row, name)
        slopes = np.einsum("ij,kjcn->kicn", matrix, rise)
        getattr(self.residual, name)[:] = slopes - getattr(self.terms, term)
        self.direct.add(own[:, :, None], own[:, None], matrix[..., None, None])
        self.direct.add(own, anchors[:, None], -_per_node(matrix.sum(axis=1)))
        self.through.add(own, getattr(self.term, term), -1.0)
        return anchor + slopes.sum(axis=1)

    @cached_property
    def to_ends(self) -> Array:
        """From values at the nodes to those at a cell's two ends, (2, d)."""
        scheme = self.iterate.scheme
        weights = basis(np.array([0.0, 1.0]), scheme.degree) @ scheme.node_curve
        return np.where(np.abs(weights) < 1e-13, 0.0, weights)

    @property
    def final_point(self) -> tuple[Array, ...]:
        system, t = self.iterate.system, np.array([self.iterate.system.horizon])
        field = np.clip(self.to_ends[1] @ self.iterate.z.field[-1], *system.field_range(t[0]))
        return t, system.table, field, self.iterate.z.price

    @property
    def spent(self) -> Array:
        return self.terms.spending.sum(axis=(0, 1))

    def hold(self, places: Array) -> None:
        """Leave these unknowns as they are. They and their equations drop out."""
        self._is_held[places] = True

    def balance(self, value: Array, term: Array, reference: Array, is_used: Array) -> None:
        """Ask that a term of the controls that are used be zero; all are (K, d, C, A).

        An option's term must instead equal that of its choice's `reference`, whose own equation is
        that the probabilities sum to one.
        """
        row, control = self.row.control, self.iterate.z.control
        self.residual.control[is_used] = relative(value, reference)[is_used]
        for sign, pick in _signs(reference, is_used):
            self.through.add(row, np.take_along_axis(term, pick, axis=-1), sign)
        for options in self.iterate.system.choices:
            own = reference[..., options[:1]]
            total = control[..., options].sum(axis=-1, keepdims=True)
            np.put_along_axis(self.residual.control, own, total - 1, axis=-1)
            self.direct.add(np.take_along_axis(row, own, axis=-1), row[..., options], 1.0)

    def stiffening(self, diagonal: Array, reference: Array, is_used: Array) -> csr_array:
        """What `diagonal`·(the control's step) in each term adds to the Jacobian of `balance`."""
        entries, row = Entries(), self.row.control
        for sign, pick in _signs(reference, is_used):
            columns, values = (np.take_along_axis(x, pick, axis=-1) for x in (row, diagonal))
            entries.add(row, columns, sign * values)
        return entries.matrix(self.size, self.size)

    def factorised(self, extra: csr_array, on_arcs: bool) -> Callable[[Array], Array]:
        """What solves with the Jacobian plus `extra`."""
        interrupts.check()
        matrix = self.direct.matrix(self.size, self.size) + extra
        matrix += self.through.matrix(self.size, self.places.size) @ self._by_unknowns(on_arcs)
        if not (np.isfinite(matrix.data).all() and np.isfinite(self.residual.flat()).all()):
            raise Breakdown("a rate or a cost is not finite")
        order = self._elimination_order(on_arcs)
        order = order[~self._is_held[order]]
        unit = self._units().flat()[order]
        matrix = matrix[order][:, order] @ diags_array(unit)
        weight = 1 / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)
        try:
            factors = splu((diags_array(weight) @ matrix).tocsc(), **_SUPERLU)
        except RuntimeError:
            raise Breakdown("the collocation equations are singular") from None

        def solve(right: Array) -> Array:
            solution = np.zeros_like(right)
            solution[order] = unit * factors.solve(weight * right[order])
            return solution

        return solve

    def _elimination_order(self, on_arcs: bool) -> Array:
        """Cell by cell: the controls, each class's stages, what the classes share, and the ends."""
        row = self.row
        stages = np.concatenate([row.mass, row.value], axis=1).swapaxes(1, 2)
        drift = [row.drift] if on_arcs else []  # only σ′ needs it
        parts = [row.control, stages, *drift, row.field, row.mass_start, row.value_end, row.start]
        by_cell = [part.reshape(len(part), part[0].size) for part in parts]
        return np.append(np.hstack(by_cell), row.price)

    def named(self, vector: Array) -> Unknowns:
        return Unknowns(*(vector[place] for place in self.row))

    def _by_unknowns(self, on_arcs: bool) -> csr_array:
        """The terms' Jacobian.

        On arcs, a node's time and weight follow its cell's start and end. And H is stationary in
        every control that moves; its rounding there would blur what the equations leave open.
        """
        nonzeros, rows, columns = self.conditions.jacobian
        (values,), row, scheme = nonzeros(*self.iterate.arguments), self.row, self.iterate.scheme
        # Such as that of √γ at γ = 0.
        values = np.where(np.isfinite(values), values, 0.0)
        start = row.start[:, None, None, None]
        shared = (row.field[:, :, None], row.drift[:, :, None])
        rate = row.control[..., : self.iterate.arguments[-1].shape[-1]]
        places = Inputs(start, start, *shared, row.price, row.value, row.mass, row.control, rate)
        nodes = self.places.shape[:3]
        by = np.concatenate([np.broadcast_to(x, (*nodes, x.shape[-1])) for x in places], axis=-1)
        entries, is_own, first_rate = Entries(), columns >= 2, by.shape[-1] - rate.shape[-1]
        of_h = rows < row.value.shape[-1]
        of_h_by_control = of_h & (columns >= first_rate - row.control.shape[-1])
        by_rate = columns >= first_rate
        kept = is_own & ~by_rate & ~(of_h_by_control & on_arcs)
        if on_arcs and by_rate.any():
            terms, controls = self.places[..., rows[by_rate]], columns[by_rate] - first_rate
            self._through_rates(entries, terms, controls, values[..., by_rate])
        entries.add(self.places[..., rows[kept]], by[..., columns[kept]], values[..., kept])
        if on_arcs:
            terms, values = self.places[..., rows[~is_own]], values[..., ~is_own]
            is_time = columns[~is_own] == 0
            by_end = np.where(is_time, _per_node(scheme.nodes), _per_node(scheme.weights))
            entries.add(terms, start, values * (is_time - by_end))
            entries.add(terms[:-1], start[1:], (values * by_end)[:-1])
        return entries.matrix(self.places.size, self.size)

    def _through_rates(self, entries: Entries, terms: Array, controls: Array, slope: Array) -> None:
        """A control's rate depends on all the nodes of its cell, and on the cell's width."""
        iterate, start = self.iterate, self.row.start[:, None, None, None]
        by_node = slope[:, :, None] * iterate.differentiation[..., None, None]
        entries.add(terms[:, :, None], self.row.control[:, None][..., controls], by_node)
        by_width = -slope * iterate.arguments[-1][..., controls]
        by_width /= iterate.mesh.width[:, None, None, None]
        entries.add(terms, start, -by_width)
        entries.add(terms[:-1], start[1:], by_width[:-1])

    def _units(self) -> Unknowns:
        scales, z, span = self.scales, self.iterate.z, self.iterate.system.field_span
        value = scales.cost * scales.time
        usage = np.maximum(np.abs(self.iterate.system.limit), np.abs(self.spent))
        price = scales.value / np.where(usage > 0, usage, 1.0)
        units: tuple[Any, ...] = (
            scales.time,
            1.0,
            1.0,
            span,
            span / scales.time,
            scales.span,
            value,
            value,
            price,
        )
        return Unknowns(*(np.broadcast_to(unit, x.shape) for unit, x in zip(units, z, strict=True)))


def relative(value: Array, reference: Array) -> Array:
    """Each option's value less that of its reference; a control that is no option keeps its own."""
    reference = np.broadcast_to(reference, value.shape)
    return value - np.where(reference >= 0, np.take_along_axis(value, reference, axis=-1), 0.0)


def references(iterate: Iterate, weight: Array) -> Array:
    """For each option the one of its choice with most `weight` (..., A); −1 for other controls."""
    reference = np.full(weight.shape, -1)
    for options in iterate.system.choices:
        reference[..., options] = np.array(options)[weight[..., options].argmax(axis=-1)][..., None]
    return reference


def _signs(reference: Array, is_used: Array) -> list[tuple[Array, Array]]:
    own = np.broadcast_to(np.arange(reference.shape[-1]), reference.shape)
    is_balanced = 1.0 * (is_used & (reference != own))
    return [(is_balanced, own), (-is_balanced * (reference >= 0), reference)]


def _per_node(vector: Array) -> Array:
    return vector[:, None, None]
