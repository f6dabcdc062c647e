"""Newton's step for an extremal whose schedule is known, and whose junctions are not.

States and costates are collocated at Gauss points. A free control keeps ∂H/∂w at zero. If neither H
nor a cap fixes it, the derivative of that in time is kept at zero instead, which lowers the index
of the differential-algebraic equations.

H must be continuous across a junction. For a bound or a cap that begins or ends to bind there, that
means that either its multiplier is zero on the side where it binds, or its slack is zero on the
other. The smaller of the two is the junction's equation, which makes this a semismooth Newton
method (Qi and Sun, Math. Programming 58, 1993).
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ....model.controls import FREE, LOWER, inset
from ....numerics import Array, interrupts, memory
from ....numerics.failures import Breakdown
from ....numerics.polynomials import basis
from ....systems.multiphase.collocation import Entries
from .conditions import Inputs, Outputs
from .extremal import Extremal, Regimes, Unknowns

_EMPTY = 1e-15  # the controls of a state with less mass have no effect, and stay as they are
_SMALL_SLACK = 0.05  # of its unit: far from a solution, such a slack is taken to be the zero one
_ON_THE_WAY = np.linspace(0, 1, 17)[:-1]  # from a bound to a free control
_CLEARLY_DOWN = 1e-3  # a slope beyond a hill, relative to the one at its foot
_FILL = 3  # floats in the factors, for each entry of a cell's block


class _Sum(NamedTuple):
    """Σ factors·quantities[places] − level."""

    places: list[int]
    factors: list[float]
    level: float = 0.0


def newton_step(extremal: Extremal, is_near: bool) -> Unknowns:
    """Raises `Breakdown` if there is none. Multipliers are trusted only if it `is_near`."""
    z = extremal.z
    memory.require(
        _FILL * len(z.anchor) * (z.stages[0].size + z.algebraic[0].size) ** 2,
        f"refining the planner's optimum, with {z.anchor.shape[1] // 2:,} states in all classes",
        "bin the classes, or use fewer states",
    )
    return _Equations(extremal, is_near).step()


class _Equations:
    """Each is linear in the *quantities*: the unknowns, and the inputs and outputs at the points.

    A cell's points are its start, its nodes and its end. `row`, `given` and `term` hold the places
    of the three kinds among the quantities; an unknown's place is also that of its equation.
    """

    def __init__(self, extremal: Extremal, is_near: bool) -> None:
        self.least_multiplier = -np.inf if is_near else _SMALL_SLACK
        self.extremal, self.conditions, z = extremal, extremal.conditions, extremal.z
        self.size = z.flat().size
        self.row = z.like(np.arange(self.size))
        fractions = np.concatenate([[0.0], extremal.scheme.nodes, [1.0]])
        self.inputs = extremal.across(fractions)
        self.is_before = self._touches_before()
        self.inputs.impulse[extremal.first, 0] = z.impulse[:-1] * ~self.is_before
        self.inputs.impulse[extremal.first - 1, -1] = z.impulse[:-1] * self.is_before
        self.inputs.impulse[-1, -1] = z.impulse[-1]
        values = [np.concatenate(x, axis=-1) for x in (self.inputs, self.conditions(self.inputs))]
        self.quantities = np.concatenate([z.flat(), *(x.ravel() for x in values)])
        self.input_places = np.arange(values[0].size).reshape(values[0].shape)
        self.output_places = np.arange(values[1].size).reshape(values[1].shape)
        self.given = Inputs(*_split(self.size + self.input_places, self.conditions.input_sizes))
        first = self.size + values[0].size
        self.term = Outputs(*_split(first + self.output_places, self.conditions.output_sizes))
        self.levels = self.conditions.by_cap(self.term.levels)
        self.entries, self.level = Entries(), np.zeros(self.size)
        self.is_held = np.zeros(self.size, dtype=bool)  # by its own equation, and so exactly
        self.by_unknowns = self._inputs_by_unknowns(fractions)
        self._collocation()
        self._algebraic()
        self._impulses()
        self._junctions()

    def _touches_before(self) -> Array:
        """Where a cap's own term steps down, what comes before that touches it; (S, J·Q)."""
        extremal, cells = self.extremal, self.extremal.first
        level = self.conditions.by_cap(self.conditions(self.inputs).levels)[..., 0]
        touches = extremal.regimes.touches[cells]
        is_touch = np.diff(touches, axis=0, prepend=touches[:1]) != 0
        is_higher = (level[cells - 1, -1] > level[cells, 0]) & extremal.schedule.is_fixed[:, None]
        return (is_touch & is_higher).repeat(self.conditions.depth, axis=1)

    def step(self) -> Unknowns:
        interrupts.check()
        equations = self.entries.matrix(self.size, len(self.quantities))
        used = np.unique(equations.indices)
        if not np.isfinite(self.quantities[used]).all():
            raise Breakdown("a rate or a cost is not finite")
        residual = equations @ np.nan_to_num(self.quantities) - self.level
        nonzeros, rows, columns = self.conditions.jacobian
        slopes, (values,) = Entries(), nonzeros(*self.inputs)
        values = np.where(np.isfinite(values), values, 0.0)  # such as that of √γ at γ = 0
        slopes.add(self.output_places[..., rows], self.input_places[..., columns], values)
        by_inputs = slopes.matrix(self.output_places.size, self.input_places.size)
        chain = vstack([eye_array(self.size), self.by_unknowns, by_inputs @ self.by_unknowns])
        unit = np.minimum(self.extremal.units.flat(), 1e30)
        unit[self.row.algebraic[..., : len(self.extremal.spans)]] = self.extremal.spans
        matrix = equations @ csr_array(chain) @ diags_array(unit)
        weight = 1 / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)
        matrix = (diags_array(weight) @ matrix).tocsc()
        matrix.eliminate_zeros()
        with suppress(RuntimeError):
            # SuperLU prints if it meets a matrix that is singular by its pattern.
            if structural_rank(matrix) == self.size:
                step = -unit * splu(matrix).solve(weight * residual)
                return self.extremal.z.like(np.where(self.is_held, 0.0, step))
        raise Breakdown("the optimality conditions are singular")

    def _inputs_by_unknowns(self, fractions: Array) -> csr_array:
        extremal, row, scheme, entries = self.extremal, self.row, self.extremal.scheme, Entries()
        given = Inputs(*(place - self.size for place in self.given))
        of_stages = basis(fractions, scheme.degree + 1) @ scheme.forward_curve
        of_nodes = basis(fractions, scheme.degree) @ scheme.node_curve
        for matrix in (of_stages, of_nodes):
            matrix[1:-1] = np.eye(scheme.degree)
        of_stages[0] = 0.0
        both = np.concatenate([given.state, given.costate], axis=-1)
        entries.add(both[:, :, None], row.stages[:, None], of_stages[..., None])
        entries.add(both, row.anchor[:, None], 1 - of_stages.sum(axis=1)[:, None])
        both = np.concatenate([given.control, given.multiplier], axis=-1)
        entries.add(both[:, :, None], row.algebraic[:, None], of_nodes[..., None])
        entries.add(given.impulse[extremal.first, 0], row.impulse[:-1], ~self.is_before)
        entries.add(given.impulse[extremal.first - 1, -1], row.impulse[:-1], self.is_before)
        entries.add(given.impulse[-1, -1], row.impulse[-1], 1.0)
        phase, time = extremal.phase[:, None, None], extremal.z.time
        length = np.diff(time)[phase]
        part, width = (self.inputs.t - time[phase]) / length, self.inputs.width / length
        for places, by_start, by_end in ((given.t, 1 - part, part), (given.width, -width, width)):
            entries.add(places, row.time[phase], by_start)
            entries.add(places, row.time[phase + 1], by_end)
        return entries.matrix(self.input_places.size, self.size)

    def _collocation(self) -> None:
        extremal, row, given, add = self.extremal, self.row, self.given, self.entries.add
        scheme, problem = extremal.scheme, extremal.problem
        add(row.stages[:, :, None], row.stages[:, None], scheme.derivative[..., None])
        add(row.stages, row.anchor[:, None], -scheme.inflow[:, None])
        add(row.stages, self.term.rise[:, 1:-1], -scheme.weights[:, None])
        state, costate = np.split(row.anchor, 2, axis=-1)
        add(state, state, 1.0)
        add(state[1:], given.state[:-1, -1], -1.0)
        self.level[state[0]] = problem.initial
        add(costate[:-1], given.costate[:-1, -1], 1.0)
        add(costate[:-1], costate[1:], -1.0)
        add(costate[:-1], self.term.jump[1:, 0], -1.0)
        add(costate[:-1], self.term.jump[:-1, -1], -1.0)
        is_spent = extremal.binds_finally[len(problem.cap_limits) :]
        add(costate[-1], given.state[-1, -1], is_spent)
        self.level[costate[-1]] = np.where(is_spent, problem.final_limits, 0.0)
        for places, sign in ((given.costate, 1), (self.term.terminal, -1), (self.term.jump, -1)):
            add(costate[-1], places[-1, -1], sign * ~is_spent)

    def _algebraic(self) -> None:
        extremal, add, count = self.extremal, self.entries.add, len(self.extremal.spans)
        problem, regimes, order = extremal.problem, extremal.regimes, self.conditions.order
        control, multiplier = np.split(self.row.algebraic, [count], axis=-1)
        is_used = problem.occupied(self.inputs.state).max(axis=1) > _EMPTY
        is_used &= ~self.conditions.is_idle
        is_free = ((regimes.control == FREE) & is_used)[:, None]
        term = np.where(extremal.is_singular[:, None], self.term.slope_rate, self.term.slope)
        add(control, np.where(is_free, term[:, 1:-1], control), 1.0)
        self.level[control] = np.where(is_free, 0.0, extremal.z.algebraic[..., :count])
        self.is_held[control] = ~is_free
        binds, held = regimes.binds[:, None] > 0, self.levels[:, 1:-1, np.arange(len(order)), order]
        add(multiplier, np.where(binds, held, multiplier), 1.0)
        self.is_held[multiplier] = ~binds & ~extremal.z.algebraic[..., count:].any(
            axis=1, keepdims=True
        )
        self.level[multiplier] = binds * (order == 0) * problem.cap_limits

    def _impulses(self) -> None:
        extremal, order, depth = self.extremal, self.conditions.order, self.conditions.depth
        regimes = Regimes.of(extremal.problem, extremal.schedule.regime)
        row = self.row.impulse.reshape(len(self.row.time), len(order), depth)
        is_used, cells = np.zeros(row.shape, dtype=bool), extremal.first[1:]
        enters = np.diff(regimes.binds, axis=0) > 0
        is_used[1:-1] = enters[..., None] & (np.arange(depth) < order[:, None])
        is_used[1:-1, :, 0] |= np.diff(regimes.touches, axis=0) != 0
        is_used[-1, :, 0] = extremal.binds_finally[: len(order)]
        levels = self.levels[..., :depth]
        places = np.concatenate([levels[:1, 0], levels[cells, 0], levels[-1:, -1]])
        is_before = self.is_before[1:].reshape(places[1:-1].shape)
        places[1:-1] = np.where(is_before, levels[cells - 1, -1], places[1:-1])
        self.entries.add(row, np.where(is_used, places, row), 1.0)
        self.level[row[..., 0]] = is_used[..., 0] * extremal.problem.cap_limits

    def _junctions(self) -> None:
        is_fixed = np.append(self.extremal.schedule.is_fixed, True)
        self.is_held[self.row.time] = is_fixed
        for phase, row in enumerate(self.row.time.tolist()):
            held = _Sum([row], [1.0], self.extremal.z.time[phase])
            places, factors, level = held if is_fixed[phase] else self._junction(phase)
            self.entries.add(np.array(row), np.array(places), np.array(factors))
            self.level[row] = level

    def _junction(self, phase: int) -> _Sum:
        """Of several changes at one time, one places it, and the others follow."""
        extremal, term, cell = self.extremal, self.term, int(self.extremal.first[phase])
        old, new = (Regimes(*(x[k] for x in extremal.regimes)) for k in (cell - 1, cell))
        before, after = (cell - 1, -1), (cell, 0)
        is_singular = extremal.is_singular[cell - 1 : cell + 1]
        if (k := _first(is_singular[1] & ~is_singular[0])) is not None:
            return _Sum([term.slope_rate[after][k]], [1.0])
        if (j := _first(old.binds != new.binds)) is not None:
            return self._of_a_cap(phase, j, bool(new.binds[j]))
        if (j := _first(old.touches != new.touches)) is not None:
            return _Sum([self.levels[after][j, 1]], [1.0])
        if (k := _first(is_singular[0] & ~is_singular[1])) is not None:
            return _Sum([term.slope[before][k]], [1.0])
        changes = old.control != new.control
        if (changes & (old.control != FREE) & (new.control != FREE)).any():
            return _Sum([term.height[before][0], term.height[after][0]], [1.0, -1.0])
        k = int(changes.argmax())
        free, held = (before, after) if old.control[k] == FREE else (after, before)
        side = max(old.control[k], new.control[k])
        bound = inset(*extremal.problem.bounds)[int(side != LOWER)][k]
        if self._has_a_hill(k, free, bound):
            return _Sum([term.height[before][0], term.height[after][0]], [1.0, -1.0])
        inward = 1.0 if side == LOWER else -1.0
        slack = _Sum([self.given.control[free][k]], [inward], inward * bound)
        multiplier = _Sum([term.slope[held][k]], [inward])
        return self._smaller(slack, extremal.spans[k], multiplier, self._size(term.slope[..., k]))

    def _has_a_hill(self, k: int, point: tuple[int, int], bound: float) -> bool:
        """Whether a hill of H parts a free control from its bound, so that it must jump there."""
        at = Inputs(*(part[point] for part in self.inputs))
        control = np.repeat(at.control[None], len(_ON_THE_WAY), axis=0)
        control[:, k] = bound + _ON_THE_WAY * (at.control[k] - bound)
        slope = self.conditions(at._replace(control=control)).slope[:, k] * (at.control[k] - bound)
        is_inside = (
            control[:, k] == np.clip(control[:, k], *self.extremal.problem.bounds[:, k])
        ).all()
        return bool(is_inside and slope[0] > 0 and slope.min() < -_CLEARLY_DOWN * slope[0])

    def _of_a_cap(self, phase: int, j: int, enters: bool) -> _Sum:
        cell, order = int(self.extremal.first[phase]), int(self.conditions.order[j])
        inside, outside = ((cell, 0), (cell - 1, -1))[:: 1 if enters else -1]
        multiplier = _Sum([self.given.multiplier[inside][j]], [1.0])
        if enters and order:
            impulse = self.row.impulse[phase, j * self.conditions.depth + order - 1]
            multiplier = _Sum([impulse, *multiplier.places], [1.0, -1.0])
        if order > 1:  # only the cap itself may have an atom, and no derivative of it
            return multiplier
        level, limit = self.levels[..., j, order], self.extremal.problem.cap_limits[j] * (not order)
        slack = _Sum([level[outside]], [1.0 if enters and order else -1.0], -limit)
        size = self._size(np.append(self.given.multiplier[..., j], multiplier.places))
        return self._smaller(slack, self._size(level, limit), multiplier, size)

    def _size(self, places: Array, level: float = 0.0) -> float:
        return float(np.nanmax(np.abs(self.quantities[places] - level), initial=1e-300))

    def _smaller(self, one: _Sum, unit: float, other: _Sum, other_unit: float) -> _Sum:
        """Of a slack and a multiplier, each in its unit."""
        values = [self.quantities[x.places] @ x.factors - x.level for x in (one, other)]
        return (
            other if max(values[1] / other_unit, self.least_multiplier) < values[0] / unit else one
        )


def _split(places: Array, sizes: list[int]) -> list[Array]:
    return np.split(places, np.cumsum(sizes)[:-1], axis=-1)


def _first(holds: Array) -> int | None:
    return int(holds.argmax()) if holds.any() else None
