"""Linearise a response exactly, by one backward and one forward linear solve.

The HJ equations do not feel a change in the control, which is optimal already. The Kolmogorov
equations feel it through the free controls, and through the shift in the time of every jump. Both
feel it when a mean field crosses a term's threshold earlier or later.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.derivatives import Derivatives, derivatives_of
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.mesh import JUNCTION, Mesh
from ...numerics.piecewise import sampler
from ...numerics.propagator import Propagator
from ...numerics.sparse import Matrices, entries, joined, row_of, row_sizes, times
from ...response.response import Response
from .field_jumps import FieldJumps, jumping_controls

BLOCK = 4096  # cells whose derivatives are evaluated at once, to bound the memory in use
_COMPACT_ABOVE = 1 << 24  # entries in the cells' inverses
# The mean fields bend at a jump, so they are read this fraction of the horizon before it.
JUST_BEFORE = 1e-10


class Forcing(NamedTuple):
    """These are the linearised equations' source terms, for n states, B budgets and R columns."""

    hamiltonian: Array  # (cells, d, n, R)
    flux: Array  # (cells, d, n + B + X, R), with X for the mean fields of controls
    terminal: Array  # (classes, n, R)
    initial: Array  # (classes, n, R)
    # (jumps, n, R) At each of `Tangent.jumps`, in H after it less H before it, with u held.
    switch: Array
    # (cells, 2n + B, R) At the cells' starts: in u going backward, and in the flux's integral.
    steps: Array | None = None
    crossing_delays: Array | None = None  # (crossings, R)


class Change(NamedTuple):
    """The change in each array of a `Response`, with a trailing axis of length R."""

    value: Array
    value_end: Array
    mass: Array
    mass_start: Array
    spent: Array  # (classes, B, R)
    control_means: Array  # (cells, d, X, R) of the terms in the `control_fields`
    delay: Array  # (J, R) of the `FieldJumps`


class Tangent:
    """The derivative of a response by y, and by the times at which the mean fields jump.

    y holds the mean fields, as polynomials on `field_mesh`, and the shadow prices.

    A large problem is linearised in single precision, unless `precise` is set.
    """

    def __init__(
        self,
        flow: MeanFieldFlow,
        response: Response,
        field_mesh: Mesh,
        field_jumps: FieldJumps,
        precise: bool = False,
    ) -> None:
        self.flow, self.response, self.field_jumps = flow, response, field_jumps
        mesh, scheme = response.mesh, response.scheme
        derivatives = derivatives_of(flow.system.equations)
        generator, self._usage, self._hamiltonian_by, self._flux_by_value, self._flux_by = (
            self._node_derivatives(derivatives)
        )
        is_large = response.value.size * response.value[0].size > _COMPACT_ABOVE
        kept = response.factors if response.factors.size else None
        self._propagator = Propagator(
            mesh, scheme, generator, is_large and not precise, kept, flow.system.discount
        )
        self._terminal_by = flow.terminal(mesh.classes)[1]

        sides = response.control_ends(flow.system)
        self._crossings = _find_crossings(flow, response)
        crossed = np.empty(0, dtype=int) if self._crossings is None else self._crossings.cells
        cells = np.setdiff1d(np.flatnonzero(mesh.origin == JUNCTION), crossed)
        self.jumps = cells[jumping_controls(flow.system, response, cells).any(axis=1)]
        self._before, self._after = sides[self.jumps - 1, 1], sides[self.jumps, 0]
        self._jump_times = mesh.take(self.jumps - 1).times(np.ones(1))[:, 0]
        self._field_times = np.maximum(self._jump_times - JUST_BEFORE * mesh.horizon, 0.0)
        if len(self.jumps):
            self._kick, self._lag, self._moves, self._switch_by = self._saltation(derivatives)
        self._with_the_fields = np.flatnonzero(np.isin(mesh.start, flow.jumps))
        instants = [mesh.times(scheme.nodes).ravel(), self._field_times]
        instants += [mesh.start[crossed] - JUST_BEFORE * mesh.horizon, np.array([mesh.horizon])]
        self._sample = sampler(field_mesh, scheme.degree + 1, np.concatenate(instants).clip(min=0))

    def _node_derivatives(self, derivatives: Derivatives) -> list[Matrices]:
        """Evaluate Q, and the outputs of `Derivatives.smooth`, at every node."""
        r, equations = self.response, self.flow.system.equations
        parts = []
        for first in range(0, len(r.mesh), BLOCK):
            b = slice(first, first + BLOCK)
            mesh = r.mesh.take(b)
            points = self.flow.points(mesh.class_index[:, None], mesh.times(r.scheme.nodes))
            generator = equations.generator(*points, r.control[b])[0]
            smooth = derivatives.smooth(
                *points, r.value[b], r.control[b], r.mass[b], r.active_set[b]
            )
            for x in map(entries, smooth):
                if not np.isfinite(x.sum()):  # such as √γ at γ = 0
                    x[~np.isfinite(x)] = 0.0
            parts.append([generator, *smooth])
        return [joined(arrays) for arrays in zip(*parts, strict=True)]

    def _saltation(self, derivatives: Derivatives) -> tuple[Matrices, Array, Matrices, Matrices]:
        """Linearise the times at which controls jump.

        A state's control jumps where σ, its H after less its H before, falls through zero. So the
        jump moves by −δσ/σ′, and for that long the state's mass flows the other way.
        Returns the kick per unit of δσ, (jumps, n + B, n); the delay per unit of δσ, (jumps, n);
        the change in the moves, whose first n columns are σ's derivative by u; and σ's derivative
        by y.
        """
        points = self.flow.points(self.response.mesh.class_index[self.jumps], self._jump_times)
        value = self.response.value_end[self.jumps - 1]
        before, after = (derivatives.sides(*points, value, a) for a in (self._before, self._after))
        _, by_time, by_y, moves = (new - old for new, old in zip(after, before, strict=True))
        drift = self.flow.field.derivative()(self._field_times)
        rate = by_time - _leading(moves, before[0][..., None])[..., 0]
        rate += _leading(by_y, drift[..., None])[..., 0]
        lag = np.divide(-1.0, rate, out=np.zeros_like(rate), where=rate < -1e-150)
        # Where the mean fields jump too, the flux changes when they do.
        is_own = ~np.isin(self.response.mesh.start[self.jumps], self.flow.jumps)
        weight = -lag * self.response.mass_start[self.jumps] * is_own[:, None]
        return moves.mT * weight[:, None, :], lag, moves, by_y

    @cached_property
    def _by_field_delay(self) -> tuple[Array, Array, Array]:
        """The steps in u and in the flux per unit of delay, at each cell that starts at a jump.

        The third array, (cells, J), says which of the `FieldJumps` that is.
        """
        cells = self._with_the_fields
        steps = _steps_per_delay(self.flow, self.response, cells, np.zeros(len(self.response.mesh)))
        return *steps, self.response.mesh.start[cells, None] == self.field_jumps.given

    def forcing(self, field: Array, delay: Array, price: Array) -> Forcing:
        """Return the forcing by changes in y and in the jumps' times, from `FixedPoint.split`."""
        mesh = self.response.mesh
        cells, d, n = self.response.value.shape
        intervals, size, fields, columns = field.shape
        sampled = self._sample @ field.reshape(intervals * size, fields * columns)
        sampled = sampled.reshape(len(sampled), fields, columns)
        y = sampled[: cells * d].reshape(cells, d, fields, columns)
        at_jumps, at_crossings = np.split(sampled[cells * d : -1], [len(self.jumps)])
        delayed, crossing_delays = [], None
        if (crossings := self._crossings) is not None:
            crossing_delays = (crossings.delay[:, None] @ at_crossings)[:, 0]
            delayed.append((crossings.cells, crossings.value, crossings.flux, crossing_delays))
        if len(self._with_the_fields):
            value, flux, which = self._by_field_delay
            delayed.append((self._with_the_fields, value, flux, which @ delay))
        steps = np.zeros((cells, 2 * n + price.shape[1], columns)) if delayed else None
        for own, value, flux, by in delayed:
            steps[own] = np.hstack([value, flux])[..., None] * by[:, None]  # type: ignore[index]
        if price.shape[1]:
            y = np.concatenate([y, price[mesh.class_index, None].repeat(d, axis=1)], axis=2)
            at_jumps = np.concatenate([at_jumps, price[mesh.class_index[self.jumps]]], axis=1)
        return Forcing(
            hamiltonian=_times(self._hamiltonian_by, y),
            flux=_times(self._flux_by, y),
            terminal=self._terminal_by @ sampled[-1],
            initial=np.zeros((len(mesh.first), n, columns)),
            switch=self._switch_by @ at_jumps if len(self.jumps) else np.empty(0),
            steps=steps,
            crossing_delays=crossing_delays,
        )

    def catching_up(self, rest: Forcing) -> Forcing:
        """Add to the zero forcing `rest` the effect of choosing the controls for the latest u."""
        r = self.response
        flux = _times(self._flux_by_value, r.policy_residual[..., None])
        if not len(self.jumps):
            return rest._replace(flux=flux)
        switch = _leading(self._moves, r.policy_residual[self.jumps - 1, -1, :, None])
        return rest._replace(flux=flux, switch=switch)

    def __call__(self, forcing: Forcing) -> Change:
        mesh, n = self.response.mesh, forcing.initial.shape[1]
        steps = forcing.steps
        value, value_end = self._propagator.backward(
            forcing.terminal, forcing.hamiltonian, None if steps is None else steps[:, :n]
        )
        flux = forcing.flux + _times(self._flux_by_value, value)
        rows = n + self.flow.price.shape[1]
        kicks = np.zeros_like(flux[:, 0, :rows])
        switch = forcing.switch
        if len(self.jumps):
            switch = switch + _leading(self._moves, value_end[self.jumps - 1])
            kicks[self.jumps] = self._kick @ switch
        if steps is not None:
            kicks += steps[:, n:]
        mass, mass_start = self._propagator.forward(forcing.initial, flux[:, :, :n], kicks[:, :n])
        others = flux[:, :, n:] + self._usage @ mass if flux.shape[2] > n else flux[:, :, n:]
        quadrature = mesh.width[:, None] * self.response.scheme.weights
        spent = kicks[:, n:] + np.einsum("cj,cjbr->cbr", quadrature, others[:, :, : rows - n])
        spent = np.add.reduceat(spent, mesh.first)
        delay = self._delays(switch, forcing.crossing_delays, value.shape[-1])
        return Change(value, value_end, mass, mass_start, spent, others[:, :, rows - n :], delay)

    def _delays(self, switch: Array, of_crossings: Array | None, columns: int) -> Array:
        """Return the delays of the `FieldJumps`, from those of the controls that cause them."""
        causes = self.field_jumps
        if not len(causes.cells):
            return np.zeros((len(causes.time), columns))
        by_cell, state = np.zeros((len(self.response.mesh), columns)), np.zeros_like(self.jumps)
        if len(self.jumps):
            _, own, cause = np.intersect1d(self.jumps, causes.cells, return_indices=True)
            state[own] = causes.states[cause]
            by_cell[self.jumps] = (self._lag[..., None] * switch)[np.arange(len(state)), state]
        if self._crossings is not None and of_crossings is not None:
            by_cell[self._crossings.cells] = of_crossings
        return causes.weights @ by_cell[causes.cells]


class _Crossings(NamedTuple):
    """These are the times at which a mean field crosses a threshold of a term.

    Each has its steps in u and in the flux per unit of delay, and its delay per unit of each field.
    """

    cells: Array  # (crossings,) the cells that start at one
    value: Array  # (crossings, n)
    flux: Array  # (crossings, n + B)
    delay: Array  # (crossings, F) per unit change in each mean field


def _find_crossings(flow: MeanFieldFlow, response: Response) -> _Crossings | None:
    """Find the cells that start where a mean field crosses a threshold, and linearise there.

    A threshold s is crossed −δs/s′ later, and for that long the terms before it still hold. One
    that is crossed as the mean fields jump moves with that jump instead.
    """
    equations, mesh = flow.system.equations, response.mesh
    if equations.thresholds is None:
        return None
    cells = np.flatnonzero((mesh.origin == JUNCTION) & ~np.isin(mesh.start, flow.jumps))
    inset = np.minimum(1e-7 * mesh.horizon, mesh.width / 2)
    sides = _sides(flow, response, cells, inset)
    (level, by_time, by_field), after = (equations.thresholds(*x, control) for x, control in sides)
    is_crossed = (level * after[0] < 0) & (row_sizes(by_field) != 0)
    rows = np.flatnonzero(is_crossed.any(axis=1))
    which = is_crossed[rows].argmax(axis=1)
    slope, t = row_of(by_field[rows], which), sides[0][0].t[rows, 0]
    speed = by_time[rows, which] + (slope * flow.field.derivative()(t)).sum(axis=1)
    delay = np.divide(-slope, speed[:, None], out=np.zeros_like(slope), where=speed[:, None] != 0)
    return _Crossings(cells[rows], *_steps_per_delay(flow, response, cells[rows], inset), delay)


def _steps_per_delay(
    flow: MeanFieldFlow, response: Response, cells: Array, inset: Array
) -> tuple[Array, Array]:
    """Return how far H (cells, n) and the flux (cells, n + B) drop across these cells' starts."""
    value, mass, terms = response.value_end[cells - 1], response.mass_start[cells], []
    for points, control in _sides(flow, response, cells, inset):
        hamiltonian, *_, moves = derivatives_of(flow.system.equations).sides(
            *points, value, control
        )
        terms.append((hamiltonian, times(moves.mT, mass)))
    return terms[0][0] - terms[1][0], terms[0][1] - terms[1][1]


def _sides(
    flow: MeanFieldFlow, response: Response, cells: Array, inset: Array
) -> list[tuple[Points, Array]]:
    """Return the points and controls on both sides of the cells' starts, `inset` away."""
    mesh, controls = response.mesh, response.control_ends(flow.system)
    before = mesh.take(cells - 1).times(np.ones(1))[:, 0] - inset[cells - 1]
    after = mesh.take(cells).times(np.zeros(1))[:, 0] + inset[cells]
    return [
        (flow.points(mesh.class_index[cells], before), controls[cells - 1, 1]),
        (flow.points(mesh.class_index[cells], after), controls[cells, 0]),
    ]


def _leading(matrices: Matrices, right: Array) -> Array:
    """Multiply the leading columns of `matrices` by `right`."""
    if missing := matrices.shape[-1] - right.shape[-2]:
        right = np.pad(right, [(0, 0), (0, missing), (0, 0)])
    return matrices @ right


def _times(matrices: Matrices, columns: Array) -> Array:
    """Return `matrices @ columns`, by `einsum` for single columns, where that is faster."""
    if columns.shape[-1] > 1:
        return matrices @ columns
    return times(matrices, columns[..., 0])[..., None]
