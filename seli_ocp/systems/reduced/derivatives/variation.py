"""Evaluate an equilibrium's trajectory, and its first-order changes in several directions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....model.derivatives import Directions
from ....model.flow import MeanFieldFlow
from ....numerics import Array
from ....numerics.piecewise import Piecewise
from ....response.response import Response
from ..field_jumps import FieldJumps
from ..tangent import JUST_BEFORE
from .partials import Expressions, Jet, Partials, Place, partials


@dataclass(frozen=True, eq=False)
class Trajectory:
    flow: MeanFieldFlow
    response: Response

    @cached_property
    def partials(self) -> Partials:
        return partials(self.flow.system.equations)

    def at(self, t: Array, class_index: Array) -> Place:
        r = self.response
        cell = r.mesh.locate(class_index, np.broadcast_to(t, np.broadcast(t, class_index).shape))[0]
        return self._place(t, class_index, r.control_curve(t, class_index), cell)

    def nodes(self, cells: slice = slice(None)) -> Place:
        """Return the collocation nodes of these cells, with leading axes (cells, d)."""
        r, mesh = self.response, self.response.mesh.take(cells)
        class_index = mesh.class_index[:, None]
        points = self.flow.points(class_index, mesh.times(r.scheme.nodes))
        own = (x[cells] for x in (r.value, r.control, r.mass, r.active_set))
        return Place(class_index, points, *own)

    @cached_property
    def ends(self) -> tuple[Place, Place]:
        """The places of each class at time 0, and at the horizon."""
        mesh = self.response.mesh
        return self._side(mesh.first, 0), self._side(mesh.last, 1)

    def around(self, cells: Array) -> tuple[Place, Place]:
        """Return the places just before the starts of `cells`, and just after."""
        return self._side(cells - 1, 1), self._side(cells, 0)

    def _side(self, cells: Array, fraction: float) -> Place:
        curve, fractions = self.response.control_curve.take(cells), np.array([float(fraction)])
        t = curve.mesh.times(fractions)[:, 0]
        return self._place(t, curve.mesh.class_index, curve.across(fractions)[:, 0], cells)

    def _place(self, t: Array, class_index: Array, control: Array, cell: Array) -> Place:
        r, control = self.response, self.flow.system.clip(control, class_index)
        return Place(
            class_index, self.flow.points(class_index, t), r.value_curve(t, class_index),
            control, r.mass_curve(t, class_index), r.active_set[cell, 0],
        )  # fmt: skip

    def velocity(self, place: Place, field_time: Array | None = None) -> Array:
        """Return the rate of change of what `Jet.by_state` differentiates by, (..., 2n + F + B)."""
        n = place.value.shape[-1]
        t = place.points.t[..., 0] if field_time is None else field_time
        rates = self.partials.dynamics(place).value
        drift = self.flow.field.derivative()(np.broadcast_to(t, rates.shape[:-1]))
        still = np.zeros((*rates.shape[:-1], self.flow.price.shape[1]))
        return np.concatenate([-rates[..., :n], drift, still, rates[..., n : 2 * n]], axis=-1)

    def rate(self, jet: Jet, place: Place, field_time: Array | None = None) -> Array:
        """Return the time derivative of `jet`'s expressions along the trajectory, (..., K)."""
        return jet.by_time + (jet.by_state @ self.velocity(place, field_time)[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Variation:
    """The changes in a trajectory at fixed times. Every array ends in an axis of R directions."""

    trajectory: Trajectory
    directions: Directions
    field: Piecewise  # coefficients (intervals, size, F·R)
    value: Piecewise  # (cells, size, n·R)
    mass: Piecewise  # (cells, size, n·R)
    price: Array  # (C, B, R)
    class_costs: Array  # (C, R)
    break_speed: Array  # (cells, R) how fast a cell's start moves, where a term jumps there
    jumps: Array  # the cells at whose starts a control jumps of its own accord
    field_jumps: FieldJumps
    field_delay: Array  # (J, R) how fast each of those moves

    def take(self, index: Array | slice) -> Variation:
        def part(curve: Piecewise) -> Piecewise:
            chosen = self.unfold(curve.coefficients)[..., index]
            return Piecewise(curve.mesh, chosen.reshape(*chosen.shape[:2], -1))

        return replace(
            self,
            directions=self.directions.take(index),
            field=part(self.field),
            value=part(self.value),
            mass=part(self.mass),
            price=self.price[..., index],
            class_costs=self.class_costs[..., index],
            break_speed=self.break_speed[..., index],
            field_delay=self.field_delay[..., index],
        )

    def unfold(self, values: Array) -> Array:
        """Reshape a curve's values from (..., k·R) to (..., k, R)."""
        count = len(self.directions)
        return values.reshape(*values.shape[:-1], values.shape[-1] // count, count)

    def state(self, place: Place, field_time: Array | None = None) -> Array:
        """Return the change in what `Jet.by_state` differentiates by, (..., 2n + F + B, R)."""
        t, class_index = np.broadcast_arrays(place.points.t[..., 0], place.class_index)
        field = self.field(t if field_time is None else field_time)
        value, field, mass = map(
            self.unfold, (self.value(t, class_index), field, self.mass(t, class_index))
        )
        return np.concatenate([value, field, self.price[class_index], mass], axis=-2)

    def change(self, jet: Jet, place: Place, field_time: Array | None = None) -> Array:
        """Return the change in `jet`'s expressions, (..., K, R)."""
        direct = self.directions.along(jet.by_row, place.class_index)
        return direct + jet.by_state @ self.state(place, field_time)

    def root_speed(self, expressions: Expressions, cells: Array, side: int = -1) -> Array:
        """Return how fast the junctions at the starts of `cells` move, (len(cells), K, R).

        A junction is taken to lie where an expression is equal under the controls of both sides.
        The mean fields may bend there, so they are read just before (`side` −1) or after (+1).
        """
        path = self.trajectory
        before, after = path.around(cells)
        after = before._replace(control=after.control, active_set=after.active_set)
        horizon = path.flow.system.horizon
        t = np.clip(before.points.t[:, 0] + side * JUST_BEFORE * horizon, 0.0, horizon)
        with np.errstate(all="ignore"):
            jet = expressions(after).less(expressions(before))
            return -self.change(jet, before, t) / path.rate(jet, before, t)[..., None]
