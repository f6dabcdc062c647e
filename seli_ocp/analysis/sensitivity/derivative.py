"""`Derivative`: how each quantity of an equilibrium changes with one parameter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, check_index
from ...model.controls import FREE, UPPER
from ...model.values import check_times
from ...numerics import Array
from ...numerics.mesh import FIXED, JUNCTION
from ...storage.solution import Solution
from .variation import Variation


@dataclass(frozen=True, eq=False, repr=False)
class Derivative:
    """Has a `Solution`'s accessors, with the same shapes. Each returns that quantity's derivative.

    Time is held fixed, except that t = T moves with the horizon.
    """

    label: str
    level: float  # the parameter's value: its mean over time, and over the players concerned
    error_estimate: float
    _solution: Solution
    _variation: Variation  # in one direction
    _share: Array  # (classes,) the change in the shares

    def __repr__(self) -> str:
        return f"<Derivative by {self.label}: cost {self.cost:.8g}>"

    @property
    def class_costs(self) -> Array:
        return self._variation.class_costs[:, 0].copy()

    @property
    def cost(self) -> float:
        eq = self._solution
        return float(eq.share @ self.class_costs + self._share @ eq.class_costs)

    @property
    def shadow_prices(self) -> dict[str, Array]:
        prices = self._variation.price[..., 0].T.copy()
        return dict(zip(self._solution.shadow_prices, prices, strict=True))

    @property
    def junctions(self) -> list[Array]:
        """How fast each of the solution's junctions moves."""
        path, times = self._variation.trajectory, self._solution.junctions
        mesh, active_set = path.response.mesh, path.response.active_set
        changes = np.append(False, (active_set[1:, 0] != active_set[:-1, -1]).any(axis=1))
        changes[self._variation.jumps] = True
        changes |= mesh.origin == FIXED  # a step in a term can make a free control jump
        changes &= (mesh.start > 0) & np.isin(mesh.origin, (FIXED, JUNCTION))
        cells = []
        for class_index, own in enumerate(times):
            found = mesh.first[class_index] + np.flatnonzero(
                changes[mesh.class_index == class_index]
            )
            gaps = np.abs(own[:, None] - mesh.start[found])
            if (gaps.min(axis=1, initial=np.inf) > 1e-3 * mesh.horizon).any():
                raise InputError(
                    f"a junction of class {class_index + 1} vanishes when the game is solved more "
                    "exactly; solve with a smaller tol"
                )
            cells.append(found[gaps.argmin(axis=1)] if len(own) else found[:0])
        speeds = self._speeds(np.concatenate(cells))
        return np.split(speeds, np.cumsum([len(own) for own in times])[:-1])

    def mean_field(self, name: str, t: ArrayLike) -> Array:
        k = check_index("mean field", name, self._solution.mean_fields)
        times, variation = check_times(t, self._solution.horizon), self._variation
        drift = variation.trajectory.flow.field.derivative()(times)
        return (variation.field(times) + self._delay(times) * drift)[..., k]

    def control(self, name: str, t: ArrayLike) -> Array:
        """Away from its jumps, whose times are among the `junctions`."""
        return self._reported(t)[..., check_index("control", name, self._solution.controls)]

    def distribution(self, state: str, t: ArrayLike) -> Array:
        states = self._solution.states
        return self._state(t)[..., check_index("state", state, states) - len(states)]

    def value(self, state: str, t: ArrayLike) -> Array:
        return self._state(t)[..., check_index("state", state, self._solution.states)]

    def output(self, name: str, t: ArrayLike) -> Array:
        eq = self._solution
        return self._reported(t)[..., len(eq.controls) + check_index("output", name, eq.outputs)]

    def _delay(self, t: Array) -> Array:
        """How fast each of these times moves, (..., 1)."""
        is_end = t >= self._solution.horizon * (1 - 1e-14)
        return is_end[..., None] * self._variation.directions.stretch

    def _state(self, t: ArrayLike) -> Array:
        times, class_index = self._solution.times_and_classes(t)
        path = self._variation.trajectory
        place = path.at(times, class_index)
        return self._variation.state(place)[..., 0] + self._delay(times) * path.velocity(place)

    def _reported(self, t: ArrayLike) -> Array:
        times, class_index = self._solution.times_and_classes(t)
        path = self._variation.trajectory
        place = path.at(times, class_index)
        jet, delay = path.partials.reported(place), self._delay(times)
        change = self._variation.change(jet, place)[..., 0]
        return change + np.where(delay, path.rate(jet, place), 0.0) if delay.any() else change

    def _speeds(self, cells: Array) -> Array:
        """At a junction a free control meets its bound, or two controls' Hamiltonians cross."""
        variation, path = self._variation, self._variation.trajectory
        if not len(cells):
            return np.empty(0)
        before, after = path.around(cells)
        state = list(path.flow.system.equations.formulas.control_state)
        crossing = variation.root_speed(path.partials.dynamics, cells)[:, state, 0]
        meeting = variation.root_speed(path.partials.edges, cells)[..., 0]
        is_upper = (before.active_set == UPPER) | (after.active_set == UPPER)
        meeting = np.where(is_upper, *np.split(meeting[:, : 2 * len(state)], 2, axis=1)[::-1])
        is_bang = (
            (before.active_set != after.active_set)
            & (before.active_set != FREE)
            & (after.active_set != FREE)
        )
        jumps = is_bang | (np.abs(after.control - before.control) > 1e-3)
        speeds = np.where(jumps, crossing, meeting)
        is_fixed = path.response.mesh.origin[cells] == FIXED
        speeds[is_fixed] = variation.break_speed[cells[is_fixed]]
        each = np.ma.array(speeds, mask=~(jumps | (before.active_set != after.active_set)))
        low, high = each.min(axis=1).filled(np.nan), each.max(axis=1).filled(np.nan)
        if not (agree := high - low <= 1e-6 * np.maximum(np.abs(high), 1e-3)).all():
            raise InputError(
                f"the junction at t = {before.points.t[~agree][0, 0]:.4g} has no derivative by "
                f"{self.label}: two controls share it, or a control only grazes its bound"
            )
        return high
