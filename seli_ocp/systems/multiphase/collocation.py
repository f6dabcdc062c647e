"""Assemble the collocation equations of all classes as one sparse linear system.

The equations of the masses, the values and the mean fields are always the same. The caller adds
those that determine the controls, the prices, the impulses and the cells' starts.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ...errors import InputError
from ...model.conditions import EdgeInputs, EdgeTerms, Inputs, Terms
from ...model.system import System
from ...numerics import Array, interrupts, memory
from ...numerics.failures import Breakdown, Overgrown, Singular
from ...numerics.polynomials import basis
from .iterate import Iterate, Unknowns
from .problem import BoundaryValueProblem, Scales

_MOST_UNKNOWNS = 1_000_000  # whose factors take about 2 GB
# Our own order is two to four times as fast as SuperLU's. Relaxed supernodes only add fill.
_SUPERLU: dict[str, Any] = {
    "permc_spec": "NATURAL",
    "diag_pivot_thresh": 0.1,
    "relax": 1,
    "panel_size": 4,
}


class _Entries:
    """This collects the entries of a sparse matrix. Entries in the same place add up."""

    def __init__(self) -> None:
        self._parts: list[list[Array]] = []

    def add(self, rows: Array, columns: Array, values: Array | float) -> None:
        rows, columns, values = np.broadcast_arrays(rows, columns, np.asarray(values, dtype=float))
        is_entry = values != 0
        self._parts.append([x[is_entry] for x in (rows, columns, values)])

    def matrix(self, rows: int, columns: int) -> csr_array:
        i, j, values = map(np.concatenate, zip(*self._parts, strict=True))
        return csr_array((values, (i, j)), shape=(rows, columns))


def require_room_for_arcs(problem: System | BoundaryValueProblem, degree: int, cells: int) -> None:
    """Raise `Overgrown` unless the LU factors fit in memory, with dense blocks for each cell."""
    classes, n = problem.initial.shape
    try:
        memory.require(
            classes * cells * (degree * (2 * n + len(problem.field_span))) ** 2,
            f"the search for arcs among {n:,} states",
        )
    except InputError as error:
        raise Overgrown(str(error)) from None


class Collocation:
    """Equations that are linear in the *quantities*: the unknowns, and the terms that they give.

    `row`, `term` and `edge` hold the places among the quantities of the unknowns, of the terms at
    the nodes, and of the terms at the ends of the `edge_cells`. The last of those cells must end at
    the horizon. An unknown's place is also the row of its equation, whose right side is `level`.
    """

    def __init__(self, iterate: Iterate, scales: Scales, edge_cells: Array) -> None:
        self.iterate, self.scales, self.edge_cells = iterate, scales, edge_cells
        unknowns = iterate.z.flat()
        self.size = len(unknowns)
        if self.size > _MOST_UNKNOWNS:
            raise Overgrown(f"all classes together have more than {_MOST_UNKNOWNS:,} unknowns")
        require_room_for_arcs(iterate.problem, iterate.scheme.degree, len(iterate.z.start))
        self.row = iterate.z.like(np.arange(self.size))
        self.quantities = unknowns
        self._node_places, self.term = self._appended(Terms, iterate.terms)
        at_edges = iterate.problem.at_edges.values(*self._edge_arguments)
        self._edge_places, self.edge = self._appended(EdgeTerms, at_edges)
        self.level, self._is_held = np.zeros(self.size), np.zeros(self.size, dtype=bool)
        self._is_satisfied, self._factors = self._is_held.copy(), _Entries()
        self._add_kolmogorov()
        self._add_hamilton_jacobi()
        for own, parts in ((self.row.field, self.term.field), (self.row.drift, self.term.drift)):
            self.add(own, own, 1.0)
            self.add(own[:, :, None], parts, -1.0)

    def _appended(self, kind: Any, terms: Any) -> tuple[Array, Any]:
        """Append terms to the quantities. Return their places, side by side and by name."""
        values = np.concatenate(terms, axis=-1)
        places = len(self.quantities) + np.arange(values.size).reshape(values.shape)
        self.quantities = np.append(self.quantities, values)
        ends = np.cumsum([term.shape[-1] for term in terms])
        return places, kind(*np.split(places, ends[:-1], axis=-1))

    def add(self, rows: Array, places: Array, factors: Array | float) -> None:
        """Add multiples of the quantities at `places` to these equations. All three broadcast."""
        self._factors.add(rows, places, factors)

    def hold(self, places: Array) -> None:
        """Leave these unknowns as they are. They and their equations drop out."""
        self._is_held[places] = True
        self.keep_satisfied(places)

    def keep_satisfied(self, rows: Array) -> None:
        """Take these equations to hold already, so that they only tie the steps together."""
        self._is_satisfied[rows] = True

    def balance(self, term: Array, reference: Array, is_used: Array) -> None:
        """Add the equation `term` = 0 for each control that `is_used`; arrays are (K, d, C, A).

        An option's term must instead equal that of its choice's `reference`, whose own equation is
        that the probabilities sum to one.
        """
        row = self.row.control
        for sign, pick in _signs(reference, is_used):
            self.add(row, np.take_along_axis(term, pick, axis=-1), sign)
        for options in self.iterate.problem.choices:
            own = np.take_along_axis(row, reference[..., options[:1]], axis=-1)
            self.add(own, row[..., options], 1.0)
            self.level[own] = 1.0

    def diagonal_term(self, diagonal: Array, reference: Array, is_used: Array) -> csr_array:
        """Return what `diagonal`·(the control's step) in each term of `balance` adds to F′."""
        entries, row = _Entries(), self.row.control
        for sign, pick in _signs(reference, is_used):
            columns, values = (np.take_along_axis(x, pick, axis=-1) for x in (row, diagonal))
            entries.add(row, columns, sign * values)
        return entries.matrix(self.size, self.size)

    def _add_kolmogorov(self) -> None:
        row, scheme = self.row, self.iterate.scheme
        self._add_stages(row.mass, row.mass_start, scheme.derivative, self.term.flux)
        self.add(row.mass_start[1:], row.mass_start[:-1], -round(scheme.carry))
        self.add(row.mass_start[1:, None], row.mass[:-1], -_per_node(scheme.outflow))
        self.level[row.mass_start[0]] = self.iterate.problem.initial

    def _add_hamilton_jacobi(self) -> None:
        row, scheme = self.row, self.iterate.scheme
        self._add_stages(row.value, row.value_end, scheme.derivative.T, self.term.value_fall)
        self.add(row.value_end[:-1], row.value_end[1:], -round(scheme.carry))
        self.add(row.value_end[:-1, None], row.value[1:], -_per_node(scheme.inflow))
        self.add(row.value_end[self.edge_cells], self.edge.jump, -1.0)

    def _add_stages(self, stages: Array, anchors: Array, matrix: Array, term: Array) -> None:
        """Ask that matrix·(stages − anchor) = term, and begin each anchor's own equation."""
        self.add(stages[:, :, None], stages[:, None], matrix[..., None, None])
        self.add(stages, anchors[:, None], -_per_node(matrix.sum(axis=1)))
        self.add(stages, term, -1.0)
        self.add(anchors, anchors, 1.0)

    @cached_property
    def _matrix(self) -> csr_array:
        return self._factors.matrix(self.size, len(self.quantities))

    @cached_property
    def residual(self) -> Array:
        """The residual F, to be read only after all equations have been added.

        A singular control is a derivative of the stages, and magnifies their rounding. So their
        residuals are computed again, from differences.
        """
        z, row, terms = self.iterate.z, self.row, self.iterate.terms
        residual = self._matrix @ self.quantities - self.level
        derivative = self.iterate.scheme.derivative
        forward = np.einsum("ij,kjcn->kicn", derivative, z.mass - z.mass_start[:, None])
        backward = np.einsum("ji,kjcn->kicn", derivative, z.value - z.value_end[:, None])
        residual[row.mass], residual[row.value] = forward - terms.flux, backward - terms.value_fall
        residual[row.mass_start[1:]] = np.diff(z.mass_start, axis=0) - forward[:-1].sum(axis=1)
        residual[row.value_end[:-1]] = -np.diff(z.value_end, axis=0) - backward[1:].sum(axis=1)
        residual[row.value_end[self.edge_cells[:-1]]] -= self.quantities[self.edge.jump[:-1]]
        return np.where(self._is_satisfied, 0.0, residual)

    @cached_property
    def to_ends(self) -> Array:
        """The weights from values at the nodes to those at a cell's two ends, (2, d)."""
        scheme = self.iterate.scheme
        weights = basis(np.array([0.0, 1.0]), scheme.degree) @ scheme.node_curve
        return np.where(np.abs(weights) < 1e-13, 0.0, weights)

    @cached_property
    def _edge_arguments(self) -> tuple[Array, ...]:
        problem, z, cells = self.iterate.problem, self.iterate.z, self.edge_cells
        t, outflow = self.iterate.mesh.end[cells], self.iterate.scheme.outflow
        field = problem.in_range(self.to_ends[1] @ z.field[cells], t)
        rise = np.einsum("j,kjcn->kcn", outflow, z.mass[cells] - z.mass_start[cells, None])
        t = t[:, None, None]
        inputs = EdgeInputs(
            t, field[:, None], z.price, z.mass_start[cells] + rise, z.impulse[cells]
        )
        return *problem.edge_data, 1.0 * (t == problem.horizon), *inputs

    def factorised(self, extra: csr_array, on_arcs: bool) -> Callable[[Array], Array]:
        """Return a function that solves with F′ + `extra`. The cells move only if `on_arcs`."""
        interrupts.check()
        chain = _Entries()
        self._add_node_slopes(chain, on_arcs)
        self._add_edge_slopes(chain)
        by_unknowns = chain.matrix(len(self.quantities), self.size)
        matrix = self._matrix[:, : self.size] + extra + self._matrix @ by_unknowns
        if not (np.isfinite(matrix.data).all() and np.isfinite(self.residual).all()):
            raise Breakdown("a rate or a cost is not finite")
        order = self._elimination_order(on_arcs)
        order = order[~self._is_held[order]]
        unit = self._units().flat()[order]
        matrix = matrix[order][:, order]
        # Each column is scaled by its unknown's unit, and then each row by its largest entry.
        matrix.data *= unit[matrix.indices]
        rows, largest = (
            np.arange(len(order)).repeat(np.diff(matrix.indptr)),
            np.full(len(order), 1e-300),
        )
        np.maximum.at(largest, rows, np.abs(matrix.data))
        matrix.data *= (1 / largest)[rows]
        factors = _factors_of(matrix.tocsc(), self.iterate.problem)

        def solve(right: Array) -> Array:
            solution = np.zeros_like(right)
            solution[order] = unit * factors.solve(right[order] / largest)
            return solution

        return solve

    def _elimination_order(self, on_arcs: bool) -> Array:
        """Order the unknowns cell by cell: controls, each class's stages, mean fields, ends."""
        row = self.row
        stages = np.concatenate([row.mass, row.value], axis=1).swapaxes(1, 2)
        drift = [row.drift] if on_arcs else []  # only σ′ needs it
        ends = row.mass_start, row.value_end, row.impulse, row.start
        parts = [row.control, stages, *drift, row.field, *ends]
        return np.append(np.hstack([x.reshape(len(x), x[0].size) for x in parts]), row.price)

    def _add_node_slopes(self, chain: _Entries, on_arcs: bool) -> None:
        """Differentiate the terms at the nodes by the unknowns.

        On arcs, a node's time and weight follow its cell's start and end. And a game's H is then
        stationary in every control that moves; its rounding would blur what is left open.
        """
        iterate, row, scheme = self.iterate, self.row, self.iterate.scheme
        nonzeros, rows, columns = iterate.problem.at_nodes.jacobian
        values = finite(*nonzeros(*iterate.problem.node_data, *iterate.inputs))
        kind = np.repeat(Inputs._fields, iterate.problem.at_nodes.input_sizes)[columns]
        start, terms = row.start[:, None, None, None], self._node_places[..., rows]
        shared = (row.field[:, :, None], row.drift[:, :, None])
        rate = row.control[..., : iterate.inputs.control_rate.shape[-1]]
        places = Inputs(start, start, *shared, row.price, row.value, row.mass, row.control, rate)
        nodes = terms.shape[:3]
        by = np.concatenate([np.broadcast_to(x, (*nodes, x.shape[-1])) for x in places], axis=-1)
        by_time, by_rate = (kind == "t") | (kind == "quadrature"), kind == "control_rate"
        is_plain = ~(by_time | by_rate)
        if on_arcs and iterate.problem.is_game:
            is_plain &= ~((rows < row.value.shape[-1]) & (kind == "control"))
        chain.add(terms[..., is_plain], by[..., columns[is_plain]], values[..., is_plain])
        if not on_arcs:
            return
        is_time, slope = kind[by_time] == "t", values[..., by_time]
        by_end = np.where(is_time, _per_node(scheme.nodes), _per_node(scheme.weights))
        chain.add(terms[..., by_time], start, slope * (is_time - by_end))
        chain.add(terms[:-1, ..., by_time], start[1:], (slope * by_end)[:-1])
        if by_rate.any():
            controls = columns[by_rate] - (by.shape[-1] - rate.shape[-1])
            self._add_rate_slopes(chain, terms[..., by_rate], controls, values[..., by_rate])

    def _add_rate_slopes(
        self, chain: _Entries, terms: Array, controls: Array, slope: Array
    ) -> None:
        """Differentiate through a control's rate, which depends on its cell's nodes and width."""
        iterate, start = self.iterate, self.row.start[:, None, None, None]
        by_node = slope[:, :, None] * iterate.differentiation[..., None, None]
        chain.add(terms[:, :, None], self.row.control[:, None][..., controls], by_node)
        by_width = -slope * iterate.inputs.control_rate[..., controls]
        by_width /= iterate.mesh.width[:, None, None, None]
        chain.add(terms, start, -by_width)
        chain.add(terms[:-1], start[1:], by_width[:-1])

    def _add_edge_slopes(self, chain: _Entries) -> None:
        """Differentiate the terms at the edges, each of whose inputs is a sum of unknowns."""
        row, cells, scheme = self.row, self.edge_cells, self.iterate.scheme
        at_edges = self.iterate.problem.at_edges
        nonzeros, rows, columns = at_edges.jacobian
        values = finite(*nonzeros(*self._edge_arguments))[:, None]
        following = np.roll(row.start, -1)[cells, None, None, None]
        masses = np.concatenate([row.mass_start[cells, None], row.mass[cells]], axis=1)
        # The places (edges, summands, C, ·) of each input's summands, and their weights.
        sums = EdgeInputs(
            t=(following, following != row.start[0]),
            field=(row.field[cells, :, None], _per_node(self.to_ends[1])),
            price=(row.price, 1.0),
            mass=(masses, _per_node(np.append(round(scheme.carry), scheme.outflow))),
            impulse=(row.impulse[cells, None], 1.0),
        )
        for places, weights in sums:
            is_own = (columns >= 0) & (columns < places.shape[-1])
            terms = self._edge_places[:, None][..., rows[is_own]]
            chain.add(terms, places[..., columns[is_own]], weights * values[..., is_own])
            columns = columns - places.shape[-1]

    def _units(self) -> Unknowns:
        """Return the typical size of each unknown, by which its column is scaled."""
        scales, problem = self.scales, self.iterate.problem
        value = scales.cost * scales.time
        usage = np.maximum(np.abs(problem.limit), np.abs(self.iterate.spent))
        units: dict[str, Any] = {
            "start": scales.time,
            "mass_start": scales.state,
            "mass": scales.state,
            "field": problem.field_span,
            "drift": problem.field_span / scales.time,
            "control": scales.span,
            "value": value / scales.state,
            "value_end": value / scales.state,
            "impulse": value,
            "price": scales.value / np.where(usage > 0, usage, 1.0),
        }
        shapes = self.iterate.z._asdict()
        return Unknowns(
            **{name: np.broadcast_to(units[name], shapes[name].shape) for name in units}
        )


def _factors_of(matrix: csc_array, problem: BoundaryValueProblem) -> Any:
    """Factorise by SuperLU (Demmel et al., SIAM J. Matrix Anal. Appl. 20, 1999).

    That prints if a matrix is singular by its pattern, as a plan's is under redundant limits.
    """
    with suppress(RuntimeError):
        if problem.is_game or structural_rank(matrix) == matrix.shape[0]:
            return splu(matrix, **_SUPERLU)
    raise Singular("the optimality conditions are singular")


def relative(value: Array, reference: Array) -> Array:
    """Subtract from each option's value that of its reference. Other controls keep theirs."""
    reference = np.broadcast_to(reference, value.shape)
    return value - np.where(reference >= 0, np.take_along_axis(value, reference, axis=-1), 0.0)


def _signs(reference: Array, is_used: Array) -> list[tuple[Array, Array]]:
    """Return the factor and the place of each control's own term, and of its reference's."""
    own = np.broadcast_to(np.arange(reference.shape[-1]), reference.shape)
    is_balanced = 1.0 * (is_used & (reference != own))
    return [(is_balanced, own), (-is_balanced * (reference >= 0), reference)]


def finite(slopes: Array) -> Array:
    """Replace slopes that are not finite, such as that of √γ at γ = 0, by zero."""
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _per_node(vector: Array) -> Array:
    return vector[:, None, None]
