"""Pair an iterate with its sequence of arcs, and classify each control in each cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np

from ...model.choices import normalised, references
from ...model.conditions import ControlEffects
from ...model.controls import FREE, UPPER
from ...numerics import Array
from ...numerics.mesh import FIXED, JUNCTION, KINK, Mesh
from ...numerics.schemes import Scheme
from .collocation import finite, relative
from .iterate import Iterate, Posed, Unknowns
from .problem import Scales
from .schedule import Schedule

_HIDDEN_FLOW = 1e-12  # a flow of players that the distribution's rounding hides
# A state with more mass than this is never taken for empty, in a game and in a plan.
_OCCUPIED, _OCCUPIED_IN_A_PLAN = 1e-3, 1e-5
_NEAREST = 0.01  # a step leaves this part of the way to a bound at which a term may be undefined


@dataclass(frozen=True, eq=False)
class Arcs(Generic[Posed]):
    """This is an iterate whose cells follow a schedule of arcs.

    Shapes use K cells of d nodes, and S phases.
    """

    scales: Scales
    iterate: Iterate[Posed]
    schedule: Schedule
    is_binding: Array  # (C, B + J) whether each budget is spent, and each cap is touched, at T
    # Whether a small slack places a junction even if H is linear, as its multiplier may be rough.
    prefers_slacks: bool = False

    @property
    def problem(self) -> Posed:
        return self.iterate.problem

    def on(
        self, start: Array, schedule: Schedule | None = None, scheme: Scheme | None = None
    ) -> Arcs[Posed]:
        """Return the same curves on cells with these starts, which include the schedule's."""
        iterate = self.iterate.on(start, scheme)
        moved = replace(self, iterate=iterate, schedule=schedule or self.schedule).on_its_bounds()
        return replace(moved, iterate=moved.iterate.changed(impulse=self._impulses_for(moved)))

    def on_its_bounds(self) -> Arcs[Posed]:
        """Put the active controls on their bounds, and set each slack budget's price to zero."""
        problem, z = self.problem, self.iterate.z
        control = np.choose(self.arc_types[:, None], [z.control, problem.lower, problem.upper])
        iterate = self.iterate.changed(
            control=problem.clip(normalised(problem.choices, control)),
            price=z.price * self.is_spent,
        )
        if problem.has_control_fields:
            iterate = iterate.with_own_fields()
        return replace(self, iterate=iterate.changed(drift=iterate.terms.drift.sum(axis=2)))

    def rescheduled(self, schedule: Schedule) -> Arcs[Posed]:
        """Move to another schedule, less any mesh point that would leave a sliver of a cell."""
        mesh, schedule = self.iterate.mesh, schedule.with_caps_held(self.problem)
        room = np.minimum(mesh.width, np.roll(mesh.width, 1)) / 3
        room[self.first] = np.inf
        return self.on(schedule.cell_starts(mesh.start, room), schedule)

    def _impulses_for(self, other: Arcs[Posed]) -> Array:
        """Hand each impulse to the nearest junction of `other` that has one of its kind."""
        impulse, ends = np.zeros(other.has_impulse.shape), other.iterate.mesh.end
        for cell, c, k in np.argwhere(self.iterate.z.impulse * other.has_impulse.any(axis=0)):
            distance = np.abs(ends - self.iterate.mesh.end[cell])
            nearest = np.where(other.has_impulse[:, c, k], distance, np.inf).argmin()
            impulse[nearest, c, k] += self.iterate.z.impulse[cell, c, k]
        return impulse

    def moved(self, step: Unknowns) -> Arcs[Posed]:
        """Take a step. In a game it keeps a curved control where its terms are defined."""
        iterate, problem = self.iterate.moved(step), self.problem
        if problem.is_game and not problem.is_quadratic:
            old, new = self.iterate.z.control, iterate.z.control
            with np.errstate(all="ignore"):
                low, high = (x + _NEAREST * (old - x) for x in (problem.lower, problem.upper))
                inside = np.fmin(np.fmax(new, low), high)
                # With a temperature, the step is linear in a probability's logarithm.
                scaled = old * np.exp(np.minimum(new / old - 1, -np.log(old)))
            inside = problem.clip(np.where(self.reference >= 0, scaled, inside))
            iterate = iterate.changed(control=np.where(self.is_linear[:, None], new, inside))
        schedule = replace(self.schedule, start=iterate.z.start[self.first])
        return replace(self, iterate=iterate, schedule=schedule)

    @cached_property
    def phase(self) -> Array:
        """The phase of each cell, (K,)."""
        return self.schedule.phase_at(self.iterate.z.start)

    @cached_property
    def first(self) -> Array:
        """The first cell of each phase, (S,)."""
        return self.iterate.z.start.searchsorted(self.schedule.start)

    @cached_property
    def class_mesh(self) -> Mesh:
        """The iterate's mesh for all classes, with its junctions and breakpoints marked."""
        origin = np.full(len(self.phase), KINK)
        origin[self.first] = np.where(self.schedule.is_fixed, FIXED, JUNCTION)
        return replace(self.iterate.class_mesh, origin=np.tile(origin, self.problem.classes))

    @cached_property
    def arc_types(self) -> Array:
        """The schedule's FREE, LOWER or UPPER for each control in each cell, (K, C, A)."""
        return self.schedule.table[self.phase, :, : self.problem.controls]

    @cached_property
    def active_set(self) -> Array:
        """The arc types as a response has them, where an option that is used alone is UPPER."""
        active_set = self.arc_types.astype(np.int8)
        for options in self.problem.choices:
            is_used = self.arc_types[..., options] == FREE
            is_alone = is_used & (is_used.sum(axis=-1, keepdims=True) == 1)
            active_set[..., options] = np.where(is_alone, UPPER, active_set[..., options])
        return active_set

    @property
    def is_spent(self) -> Array:
        """Whether each budget is spent in full, (C, B)."""
        return self.is_binding[:, : self.problem.limit.shape[1]]

    @property
    def cap_binds(self) -> Array:
        """Whether each cap binds throughout each cell, (K, C, J)."""
        return np.asarray(self.arc_types[..., self.problem.caps.multipliers] == FREE)

    @cached_property
    def cap_is_touched(self) -> Array:
        """Whether each cap binds for an instant at the end of each cell, (K, C, J)."""
        columns = self.schedule.table[self.phase, :, self.problem.controls :]
        at_the_horizon = self.is_binding[None, :, self.problem.limit.shape[1] :]
        return np.concatenate([np.diff(columns, axis=0) != 0, at_the_horizon])

    @cached_property
    def has_impulse(self) -> Array:
        """Which impulses may act at the end of each cell, (K, C, I)."""
        caps, binds = self.problem.caps, self.cap_binds
        begins = np.concatenate([binds[1:] & ~binds[:-1], np.zeros_like(binds[:1])])
        acts = begins[..., None] & (np.arange(caps.depth) < caps.order[:, None])
        acts[..., 0] |= self.cap_is_touched
        return acts.reshape(self.iterate.z.impulse.shape)

    @cached_property
    def is_held_by_a_cap(self) -> Array:
        """Whether a cap that binds bears on each control, (K, C, A)."""
        return np.asarray(self.cap_binds @ self.problem.caps.is_held_by)

    @cached_property
    def reference(self) -> Array:
        """The index of the likeliest option in each option's choice, (K, 1, C, A); otherwise −1."""
        weight = np.where(self.arc_types == FREE, self.iterate.z.control.mean(axis=1), -np.inf)
        return references(self.problem.choices, weight)[:, None]

    @cached_property
    def switch(self) -> Array:
        """The switching functions at the nodes, or 0 where they are not finite.

        An option's is taken against its `reference`.
        """
        return relative(finite(self.iterate.terms.switch), self.reference)

    @cached_property
    def _effects(self) -> ControlEffects:
        return self.problem.control_effects(self.iterate.inputs)

    @cached_property
    def bend(self) -> Array:
        """How much H bends over each control's span, relative to the costs; (K, d, C, A)."""
        return np.nan_to_num(self._effects.curvature) * self.scales.span / self.scales.switch

    @cached_property
    def is_linear(self) -> Array:
        """Whether H is linear in each control, (K, C, A)."""
        return np.asarray(~self.bend.any(axis=1))

    @cached_property
    def is_singular(self) -> Array:
        """Whether each control is free, though neither H nor a cap determines it; (K, C, A)."""
        return self.is_linear & (self.active_set == FREE) & ~self.is_held_by_a_cap

    @cached_property
    def _mean_effects(self) -> list[Array]:
        """The effects through the mean fields, averaged over each cell; each is (F, K, C, A)."""
        return [np.moveaxis(x.mean(axis=1), -1, 0) for x in self._effects[1:]]

    def feedback(self, reference: Array) -> tuple[Array, Array]:
        """Return ∂σ/∂a and ∂σ′/∂a through the mean fields, for a move against the `reference`.

        Each is (K, C, A). The first is zero unless σ depends on a mean field of that control.
        """
        switch, field, rate, drift = (relative(x, reference) for x in self._mean_effects)
        return (switch * field).sum(axis=0), (rate * drift).sum(axis=0)

    @cached_property
    def mass(self) -> Array:
        """The mass in each control's state, and 1 for a control that has none; (K, d, C, A)."""
        states = self.problem.control_state
        return np.where(states < 0, 1.0, np.abs(self.iterate.z.mass[..., states]))

    def importance(self, tolerance: float) -> Array:
        """Return how much an error in each control counts, (K, C, A).

        It is 1, except in a state that is all but empty. A singular arc fixes only the flow out of
        that state, and a planner cares only for that flow, so rounding hides the control.
        """
        mass = self.mass.min(axis=1)
        if not self.problem.is_game:
            return np.minimum(mass / _OCCUPIED_IN_A_PLAN, 1.0)
        least = min(_HIDDEN_FLOW / tolerance, _OCCUPIED)
        return np.where(self.is_singular, np.minimum(mass / least, 1.0), 1.0)

    @cached_property
    def control_unit(self) -> Array:
        """The unit of each control's error, (C, A): at most 1, or a multiplier's own size."""
        unit, own = np.minimum(self.scales.span, 1.0), self.problem.caps.multipliers
        size = np.abs(self.iterate.z.control[..., own]).max(axis=(0, 1))
        unit[:, own] = np.where(size > 0, size, self.scales.value)
        return unit
