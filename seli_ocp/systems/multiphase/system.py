"""Build the nonlinear system of a fixed sequence of arcs, whose junction times are unknowns.

A free control keeps its switching function σ at zero. On a singular arc σ does not contain the
control, so its derivative in time is kept at zero instead, and σ itself at one end of the arc. That
lowers the index of the differential-algebraic equations, and with it the effect of rounding (Hairer
and Wanner, Solving Ordinary Differential Equations II, 1996, section VII.2).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...model.controls import FREE
from ...numerics import Array
from ...numerics.failures import Breakdown
from .accuracy import value_units
from .arcs import Arcs
from .collocation import Collocation
from .iterate import Posed, Unknowns
from .junctions import Junction

MOST_MOVE = 0.3  # the most by which one step may change any probability
_MOST_SHRINKING = 0.8  # the largest fraction of its length that a phase may lose in one step
# Where the equations leave controls open, a term this small beside the others holds them still.
_REGULARISATION = 1e-10
_LEAST_MASS = 1e-3  # that term shrinks with the mixing players' mass, as their effect does, to here
_NO_MASS = 1e-15  # a planner's controls in a state with less have no effect, and are held


class _Controls(NamedTuple):
    """Which equation each control has at each node; all are (K, d, C, A)."""

    is_used: Array  # whether it has one at all, or else stays as it is
    by_rate: Array  # whether that keeps σ′ at zero, or else σ
    reference: Array  # for an option, the one that it is compared with


class Multiphase(Generic[Posed]):
    """This is the `NonlinearSystem` of a fixed sequence of arcs, at one iterate.

    The `tolerance` decides below which mass a state is so empty that its controls count for less.
    """

    def __init__(self, arcs: Arcs[Posed], tolerance: float = 1.0) -> None:
        self.arcs, self._tolerance = arcs, tolerance

    @property
    def intervals(self) -> int:
        return len(self.arcs.phase)

    def newton_step(self) -> Array:
        return self.step_for(self.residual).flat()

    def step_size(self, step: Array) -> float:
        arcs, change = self.arcs, self.arcs.iterate.z.like(step)
        parts = (
            change.start / min(arcs.scales.time, 1.0),
            change.mass / arcs.scales.state,
            change.value / value_units(arcs.iterate, arcs.scales, arcs.scales.value)[:, None],
            change.control / arcs.control_unit * arcs.importance(self._tolerance)[:, None],
        )
        return float(np.max([np.abs(part).max(initial=0.0) for part in parts]))

    def room(self, step: Array) -> float:
        move = np.abs(self.arcs.iterate.z.like(step).mass[..., self.arcs.problem.is_mass]).max()
        return 1 / max(1.0, self.shrinking(step).max() / _MOST_SHRINKING, move / MOST_MOVE)

    def shrinking(self, step: Array) -> Array:
        """Return the part of its length that each phase would lose in a step, (S,)."""
        arcs = self.arcs
        length = np.diff(arcs.schedule.start, append=arcs.problem.horizon)
        return -np.diff(arcs.iterate.z.like(step).start[arcs.first], append=0.0) / length

    def moved(self, step: Array) -> Multiphase[Posed]:
        arcs = self.arcs.moved(self.arcs.iterate.z.like(step))
        terms, is_free = arcs.iterate.terms, (self.arcs.arc_types == FREE)[:, None]
        is_finite = np.isfinite(terms.flux).all() and np.isfinite(terms.value_fall).all()
        if not is_finite or (np.isnan(terms.switch) & is_free).any():
            raise Breakdown("a rate or a cost is not finite")
        return Multiphase(arcs, self._tolerance)

    @property
    def residual(self) -> Array:
        return self._equations.residual

    def step_for(self, residual: Array) -> Unknowns:
        """Return the step that cancels `residual`, with no part in the Jacobian's null space.

        A regularised solve magnifies the rounding in just those directions, so they are taken out;
        and once more, for the rounding in doing that.
        """
        solution = self._solve(-residual)
        for _ in range(2):
            solution -= self._solve(self._regularisation @ solution)
        return self.arcs.iterate.z.like(solution)

    def null_part(self, change: Unknowns) -> Unknowns:
        """Return the part of `change` that no equation opposes."""
        return change.like(self._solve(self._regularisation @ change.flat()))

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        return self._equations.factorised(self._regularisation, on_arcs=True)

    @cached_property
    def _controls(self) -> _Controls:
        return _control_equations(self.arcs)

    @cached_property
    def _regularisation(self) -> csr_array:
        """A small term in each control's equation, which holds it where nothing else does."""
        arcs, scales, (is_used, by_rate, reference) = self.arcs, self.arcs.scales, self._controls
        # It has the sign of the control's effect on its own equation, so the two cannot cancel.
        sign = np.where(arcs.feedback(arcs.reference[:, 0])[1] > 0, 1.0, -1.0)[:, None]
        mass = (arcs.mass * arcs.is_singular[:, None]).max(axis=(2, 3), keepdims=True, initial=0.0)
        strength = np.where(by_rate, sign * np.maximum(mass, _LEAST_MASS) / scales.time, 1.0)
        if not arcs.problem.is_game:  # its switching functions are proportional to the masses
            strength *= arcs.mass
            strength[..., arcs.problem.caps.multipliers] = 0.0
        diagonal = _REGULARISATION * strength * scales.switch / scales.span
        return self._equations.diagonal_term(diagonal, reference, is_used)

    @cached_property
    def _equations(self) -> Collocation:
        arcs, (is_used, by_rate, reference) = self.arcs, self._controls
        edge_cells = np.union1d(np.nonzero(arcs.has_impulse)[0], [self.intervals - 1])
        equations = Collocation(arcs.iterate, arcs.scales, edge_cells)
        row, is_spent = equations.row, arcs.is_spent
        term = np.where(by_rate, equations.term.switch_rate, equations.term.switch)
        equations.balance(term, reference, is_used)
        equations.hold(row.control[~is_used])
        equations.add(row.price, equations.term.spending, is_spent)
        equations.level[row.price] = arcs.problem.limit
        equations.hold(row.price[~is_spent])
        equations.add(
            row.impulse[edge_cells], equations.edge.tangency, arcs.has_impulse[edge_cells]
        )
        equations.hold(row.impulse[~arcs.has_impulse])
        _add_cell_starts(arcs, equations)
        return equations


def _control_equations(arcs: Arcs) -> _Controls:
    """Choose between σ and σ′ for each free control."""
    is_used, is_in_switch = arcs.arc_types == FREE, arcs.feedback(arcs.reference[:, 0])[0] != 0
    by_rate = arcs.is_linear & ~is_in_switch & ~arcs.is_held_by_a_cap
    for options in arcs.problem.choices:  # whose terms are compared with each other
        is_alike = by_rate[..., options] | ~is_used[..., options]
        by_rate[..., options] &= is_alike.all(axis=-1, keepdims=True)
    if not arcs.problem.is_game:
        is_used &= arcs.mass.max(axis=1) > _NO_MASS
    parts = is_used[:, None], by_rate[:, None], arcs.reference
    return _Controls(*(np.broadcast_to(part, arcs.mass.shape) for part in parts))


def _add_cell_starts(arcs: Arcs, equations: Collocation) -> None:
    """Place each junction by its equation. The cells within a phase keep their proportions."""
    row, width = equations.row.start, arcs.iterate.mesh.width
    is_inner = np.ones(len(row), dtype=bool)
    is_inner[arcs.first] = False
    part = width[1:] / (width[1:] + width[:-1]) * is_inner[1:]
    equations.add(row, row, is_inner)
    equations.add(row[1:], row[:-1], -part)
    equations.add(row[1:-1], row[2:], (part - is_inner[1:])[:-1])
    equations.keep_satisfied(row[is_inner])
    equations.hold(row[arcs.first[arcs.schedule.is_fixed]])
    for cell in arcs.first[~arcs.schedule.is_fixed].tolist():
        places, factors, level = Junction(arcs, equations, cell).equation()
        equations.add(row[cell], places, factors)
        equations.level[row[cell]] = level
