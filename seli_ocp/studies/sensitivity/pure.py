"""The change in an equilibrium whose control is the best response, as `Derivative` reads it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...model.controls import FREE, UPPER
from ...numerics import Array
from ...numerics.mesh import FIXED, JUNCTION
from ...systems.reduced.derivatives.variation import Variation


@dataclass(frozen=True, eq=False)
class PureChange:
    _variation: Variation  # in one direction
    _is_policy: bool  # whether the controls are given, and so stay as they are

    @property
    def price(self) -> Array:
        return self._variation.price[..., 0]

    @property
    def class_costs(self) -> Array:
        return self._variation.class_costs[:, 0]

    def junctions(self, times: list[Array], label: str) -> list[Array]:
        """Return how fast each of these junctions moves, for each class."""
        if self._is_policy:
            return [np.zeros_like(own) for own in times]
        path = self._variation.trajectory
        mesh, active_set = path.response.mesh, path.response.active_set
        changes = np.append(False, (active_set[1:, 0] != active_set[:-1, -1]).any(axis=1))
        changes[self._variation.jumps] = True
        changes |= mesh.origin == FIXED  # a step in a term can make a free control jump
        changes &= (mesh.start > 0) & np.isin(mesh.origin, (FIXED, JUNCTION))
        changes |= np.isin(mesh.start, path.flow.jumps)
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
        speeds = self._speeds(np.concatenate(cells), label)
        return np.split(speeds, np.cumsum([len(own) for own in times])[:-1])

    def field(self, t: Array) -> Array:
        drift = self._variation.trajectory.flow.field.derivative()(t)
        return self._variation.field(t) + self._delay(t) * drift

    def value(self, t: Array, class_index: Array, k: int) -> Array:
        return self._state(t, class_index)[..., k]

    def mass(self, t: Array, class_index: Array, k: int) -> Array:
        return self._state(t, class_index)[
            ..., k - self._variation.trajectory.response.mass.shape[2]
        ]

    def control(self, t: Array, class_index: Array, k: int) -> Array:
        return self._reported(t, class_index)[..., k]

    def output(self, t: Array, class_index: Array, k: int) -> Array:
        controls = self._variation.trajectory.response.control.shape[2]
        return self._reported(t, class_index)[..., controls + k]

    def _delay(self, t: Array) -> Array:
        """Return how fast each of these times moves, (..., 1)."""
        is_end = t >= self._variation.trajectory.flow.system.horizon * (1 - 1e-14)
        return is_end[..., None] * self._variation.directions.stretch

    def _state(self, times: Array, class_index: Array) -> Array:
        path = self._variation.trajectory
        place = path.at(times, class_index)
        return self._variation.state(place)[..., 0] + self._delay(times) * path.velocity(place)

    def _reported(self, times: Array, class_index: Array) -> Array:
        path = self._variation.trajectory
        place = path.at(times, class_index)
        jet, delay = path.partials.reported(place), self._delay(times)
        change = self._variation.change(jet, place)[..., 0]
        return change + np.where(delay, path.rate(jet, place), 0.0) if delay.any() else change

    def _speeds(self, cells: Array, label: str) -> Array:
        """Follow each junction, where a free control meets its bound or two Hamiltonians cross."""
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
        # Other controls jump when the mean fields do.
        follows, jump = np.nonzero(
            path.response.mesh.start[cells, None] == variation.field_jumps.given
        )
        speeds[follows], jumps[follows] = variation.field_delay[jump], True
        each = np.ma.array(speeds, mask=~(jumps | (before.active_set != after.active_set)))
        low, high = each.min(axis=1).filled(np.nan), each.max(axis=1).filled(np.nan)
        if not (agree := high - low <= 1e-6 * np.maximum(np.abs(high), 1e-3)).all():
            raise InputError(
                f"the junction at t = {before.points.t[~agree][0, 0]:.4g} has no derivative by "
                f"{label}: two controls share it, or a control only grazes its bound"
            )
        return high
