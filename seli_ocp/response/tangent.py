"""The exact linearisation of a response: one backward and one forward linear solve.

The HJ equations do not feel a change in the control, which is optimal already. The Kolmogorov
equations feel it through the free controls, and through the shift in the time of every jump.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..model.controls import LOWER, PINNED, UPPER
from ..model.derivatives import Derivatives, derivatives_of
from ..numerics import Array
from ..numerics.mesh import JUNCTION, Mesh
from ..numerics.piecewise import sampler
from ..numerics.propagator import propagator
from ..numerics.sparse import Matrices, entries, joined, times
from .crossings import find_crossings
from .flow import MeanFieldFlow
from .response import Response

_BLOCK = 4096
_COMPACT_ABOVE = 1 << 24  # entries in the cells' inverses
# The mean fields bend at a jump, so they are read this fraction of the horizon before it.
JUST_BEFORE = 1e-10


class Forcing(NamedTuple):
    """What drives the linearised equations, with n states, B budgets and R right-hand sides."""

    hamiltonian: Array  # (cells, d, n, R)
    flux: Array  # (cells, d, n + B, R)
    terminal: Array  # (classes, n, R)
    initial: Array  # (classes, n, R)
    jump: Array  # (jumps, n + B, R) added to the flux's integral at each of `Tangent.jumps`
    # Steps at the cells' starts: in u going backward (cells, n, R), and in the flux's integral.
    value_steps: Array | None = None
    flux_steps: Array | None = None  # (cells, n + B, R)


class Change(NamedTuple):
    """The change in each array of a `Response`, with a trailing axis of length R."""

    value: Array
    value_end: Array
    mass: Array
    mass_start: Array
    spent: Array  # (classes, B, R)
    external: Array  # (cells, d, X, R) a planner's externalities


class Tangent:
    """Linear in y: the mean fields, as polynomials on `field_mesh`, and the shadow prices.

    A large problem is linearised in single precision, unless `precise` is set.
    """

    def __init__(
        self, flow: MeanFieldFlow, response: Response, field_mesh: Mesh, precise: bool = False
    ) -> None:
        self.flow, self.response = flow, response
        mesh, scheme = response.mesh, response.scheme
        derivatives = derivatives_of(flow.system.equations)
        generator, self._usage, self._hamiltonian_by, self._flux_by_value, self._flux_by = (
            self.node_derivatives(derivatives)
        )
        is_large = response.value.size * response.value[0].size > _COMPACT_ABOVE
        kept = response.factors if response.factors.size else None
        self._propagator = propagator(
            mesh, scheme, generator, is_large and not precise, kept, flow.system.discount
        )
        self._terminal_by = flow.terminal(mesh.classes)[1]

        sides = response.control_ends(flow.system)
        cells = np.flatnonzero(
            (mesh.origin == JUNCTION) & (response.active_set != PINNED).any((1, 2))
        )
        self._crossings = find_crossings(flow, response)
        crossed = np.empty(0, dtype=int) if self._crossings is None else self._crossings.cells
        cells = np.setdiff1d(cells, crossed) if len(crossed) else cells
        old, new = response.active_set[cells - 1, -1], response.active_set[cells, 0]
        swaps = (np.minimum(old, new) == LOWER) & (np.maximum(old, new) == UPPER)
        if response.beyond.size:
            swaps &= ~response.is_gradual[cells]
        self.jumps = cells[(swaps | (np.abs(sides[cells, 0] - sides[cells - 1, 1]) > 1e-3)).any(1)]
        self._before, self._after = sides[self.jumps - 1, 1], sides[self.jumps, 0]
        self._jump_times = mesh.take(self.jumps - 1).times(np.ones(1))[:, 0]
        self._field_times = np.maximum(self._jump_times - JUST_BEFORE * mesh.horizon, 0.0)
        if len(self.jumps):
            self.kick, self._moves, self._switch_by = self._saltation(derivatives)
        instants = [mesh.times(scheme.nodes).ravel(), self._field_times]
        instants += [mesh.start[crossed] - JUST_BEFORE * mesh.horizon, np.array([mesh.horizon])]
        self._sample = sampler(field_mesh, scheme.degree + 1, np.concatenate(instants).clip(min=0))

    def node_derivatives(self, derivatives: Derivatives) -> list[Matrices]:
        """Q, and the outputs of `Derivatives.smooth`, at every node."""
        r, equations = self.response, self.flow.system.equations
        parts = []
        for first in range(0, len(r.mesh), _BLOCK):
            b = slice(first, first + _BLOCK)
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

    def jump_derivatives(self, derivatives: Derivatives) -> list[Any]:
        """The outputs of `Derivatives.sides` after each jump less those before it, and H before."""
        points = self.flow.points(self.response.mesh.class_index[self.jumps], self._jump_times)
        value = self.response.value_end[self.jumps - 1]
        before, after = (derivatives.sides(*points, value, a) for a in (self._before, self._after))
        return [new - old for new, old in zip(after, before, strict=True)] + before[:1]

    def _saltation(self, derivatives: Derivatives) -> tuple[Matrices, Matrices, Matrices]:
        """A state's control jumps where σ, its H after less its H before, falls through zero.

        So the jump moves by −δσ/σ′, and for that long the state's mass flows the other way.
        Returns the kick per unit of δσ, (jumps, n + B, n); the change in the moves, whose first n
        columns are σ's derivative by u; and σ's derivative by y.
        """
        _, by_time, by_y, moves, hamiltonian = self.jump_derivatives(derivatives)
        drift = self.flow.field.derivative()(self._field_times)
        rate = by_time - _leading(moves, hamiltonian[..., None])[..., 0]
        rate += _leading(by_y, drift[..., None])[..., 0]
        mass = self.response.mass_start[self.jumps]
        weight = np.divide(mass, rate, out=np.zeros_like(mass), where=rate < -1e-150)
        return moves.mT * weight[:, None, :], moves, by_y

    def forcing(self, field: Array, price: Array) -> Forcing:
        """From changes in field coefficients (intervals, d + 1, F, R) and prices (C, B, R)."""
        mesh = self.response.mesh
        cells, d, n = self.response.value.shape
        intervals, size, fields, columns = field.shape
        sampled = self._sample @ field.reshape(intervals * size, fields * columns)
        sampled = sampled.reshape(len(sampled), fields, columns)
        y = sampled[: cells * d].reshape(cells, d, fields, columns)
        at_jumps, at_crossings = np.split(sampled[cells * d : -1], [len(self.jumps)])
        steps: list[Array | None] = [None, None]
        if self._crossings is not None:
            delay = self._crossings.delay[:, None] @ at_crossings
            for k, by_delay in enumerate((self._crossings.value, self._crossings.flux)):
                steps[k] = step = np.zeros((cells, by_delay.shape[1], columns))
                step[self._crossings.cells] = by_delay[..., None] * delay
        if price.shape[1]:
            y = np.concatenate([y, price[mesh.class_index, None].repeat(d, axis=1)], axis=2)
            at_jumps = np.concatenate([at_jumps, price[mesh.class_index[self.jumps]]], axis=1)
        return Forcing(
            hamiltonian=_times(self._hamiltonian_by, y),
            flux=_times(self._flux_by, y),
            terminal=self._terminal_by @ sampled[-1],
            initial=np.zeros((len(mesh.first), n, columns)),
            jump=self.kick @ (self._switch_by @ at_jumps) if len(self.jumps) else np.empty(0),
            value_steps=steps[0],
            flux_steps=steps[1],
        )

    def catching_up(self, rest: Forcing) -> Forcing:
        """`rest`, which is zero, plus what the controls would do if chosen for the latest u."""
        r = self.response
        flux = _times(self._flux_by_value, r.policy_residual[..., None])
        if not len(self.jumps):
            return rest._replace(flux=flux)
        return rest._replace(
            flux=flux, jump=self._kicks(r.policy_residual[self.jumps - 1, -1, :, None])
        )

    def __call__(self, forcing: Forcing) -> Change:
        mesh, n = self.response.mesh, forcing.initial.shape[1]
        value, value_end = self._propagator.backward(
            forcing.terminal, forcing.hamiltonian, forcing.value_steps
        )
        flux = forcing.flux + _times(self._flux_by_value, value)
        rows = n + self.flow.price.shape[1]
        kicks = np.zeros_like(flux[:, 0, :rows])
        if len(self.jumps):
            kicks[self.jumps] = forcing.jump + self._kicks(value_end[self.jumps - 1])
        if forcing.flux_steps is not None:
            kicks += forcing.flux_steps
        mass, mass_start = self._propagator.forward(forcing.initial, flux[:, :, :n], kicks[:, :n])
        others = flux[:, :, n:] + self._usage @ mass if flux.shape[2] > n else flux[:, :, n:]
        quadrature = mesh.width[:, None] * self.response.scheme.weights
        spent = kicks[:, n:] + np.einsum("cj,cjbr->cbr", quadrature, others[:, :, : rows - n])
        spent = np.add.reduceat(spent, mesh.first)
        return Change(value, value_end, mass, mass_start, spent, others[:, :, rows - n :])

    def _kicks(self, value: Array) -> Array:
        """From a change in u at each jump."""
        return self.kick @ _leading(self._moves, value)


def _leading(matrices: Matrices, right: Array) -> Array:
    """The leading columns of `matrices` times `right`."""
    if missing := matrices.shape[-1] - right.shape[-2]:
        right = np.pad(right, [(0, 0), (0, missing), (0, 0)])
    return matrices @ right


def _times(matrices: Matrices, columns: Array) -> Array:
    """`matrices @ columns`; for single columns `einsum` is the faster."""
    if columns.shape[-1] > 1:
        return matrices @ columns
    return times(matrices, columns[..., 0])[..., None]
