"""An iterate whose cells follow a schedule, and what is known of each control in each cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.choices import normalised
from ...model.conditions import Conditions, Terms
from ...model.controls import FREE, UPPER
from ...model.flow import MeanFieldFlow
from ...model.system import System
from ...numerics import Array
from ...numerics.mesh import FIXED, JUNCTION, KINK, RESOLUTION, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.schemes import Scheme
from .collocation import references, relative
from .iterate import Iterate, Unknowns, mean_fields
from .scales import Scales
from .schedule import Schedule

_ROUNDING = 1e-12  # a flow of players that the distribution's rounding hides
_ALL_BUT_EMPTY = 1e-3  # whatever the tolerance, a state with more mass than this is not
_NEAREST = 0.01  # a step leaves this part of the way to a bound at which a term may be undefined


@dataclass(frozen=True, eq=False)
class Arcs:
    conditions: Conditions
    scales: Scales
    iterate: Iterate
    schedule: Schedule
    is_binding: Array  # (C, B) whether each budget is spent in full

    @classmethod
    def following(
        cls,
        conditions: Conditions,
        system: System,
        scheme: Scheme,
        curves: tuple[Piecewise, Piecewise, Piecewise],
        price: Array,
    ) -> Arcs:
        """From a result's value, mass and control: on its cells, and with its schedule."""
        schedule, start = Schedule.followed_by(system, curves[2]), curves[2].mesh.start
        gaps = np.abs(np.unique(start)[:, None] - schedule.start).min(axis=1)
        start = np.union1d(np.unique(start)[gaps > RESOLUTION * system.horizon], schedule.start)
        iterate = Iterate.sampled(system, scheme, start, curves, price)
        return cls(conditions, Scales.of(iterate), iterate, schedule, price > 0).on(start, schedule)

    def on(self, start: Array, schedule: Schedule, iterate: Iterate | None = None) -> Arcs:
        """On cells with these starts, which include the schedule's."""
        source, system = iterate or self.iterate, self.iterate.system
        moved = replace(self, iterate=source.on(start, self.iterate.scheme), schedule=schedule)
        regime, control = moved.regime[:, None], moved.iterate.z.control
        control = np.choose(regime, [control, system.lower, system.upper])
        control = system.clip(normalised(system.choices, control), np.arange(len(system.share)))
        z = moved.iterate.z._replace(control=control, price=source.z.price * self.is_binding)
        moved = replace(moved, iterate=replace(moved.iterate, z=z))
        if system.equations.control_fields:
            z = z._replace(
                field=mean_fields(system, moved.iterate.times, z.value, z.mass, control, z.price)
            )
            moved = replace(moved, iterate=replace(moved.iterate, z=z))
        z = z._replace(drift=moved.terms.drift.sum(axis=2))
        return replace(moved, iterate=replace(moved.iterate, z=z))

    @cached_property
    def phase(self) -> Array:
        """Of each cell, (K,)."""
        return self.schedule.phase_at(self.iterate.z.start)

    @cached_property
    def first(self) -> Array:
        """Each phase's first cell, (S,)."""
        return self.iterate.z.start.searchsorted(self.schedule.start)

    @cached_property
    def regime(self) -> Array:
        """(K, C, A)"""
        return self.schedule.regime[self.phase]

    @cached_property
    def class_mesh(self) -> Mesh:
        origin = np.full(len(self.phase), KINK)
        origin[self.first] = np.where(self.schedule.is_fixed, FIXED, JUNCTION)
        return replace(self.iterate.class_mesh, origin=np.tile(origin, self.regime.shape[1]))

    @cached_property
    def reference(self) -> Array:
        """Each choice's likeliest option in each cell, (K, 1, C, A); −1 for other controls."""
        weight = np.where(self.regime == FREE, self.iterate.z.control.mean(axis=1), -np.inf)
        return references(self.iterate, weight)[:, None]

    @cached_property
    def active_set(self) -> Array:
        """The regimes as a response has them, where an option that is used alone is UPPER."""
        active_set = self.regime.astype(np.int8)
        for options in self.iterate.system.choices:
            is_used = self.regime[..., options] == FREE
            is_alone = is_used & (is_used.sum(axis=-1, keepdims=True) == 1)
            active_set[..., options] = np.where(is_alone, UPPER, active_set[..., options])
        return active_set

    @cached_property
    def terms(self) -> Terms:
        return Terms(*self.conditions.terms(*self.iterate.arguments))

    @cached_property
    def switch(self) -> Array:
        """The switching functions at the nodes; an option's is taken against its `reference`."""
        return relative(self.terms.switch, self.reference)

    @cached_property
    def _shape(self) -> list[Array]:
        return self.conditions.shape(*self.iterate.arguments)

    @cached_property
    def bend(self) -> Array:
        """How much H bends over each control's span, relative to the costs; (K, d, C, A)."""
        return np.nan_to_num(self._shape[0]) * self.scales.span / self.scales.switch

    @cached_property
    def is_linear(self) -> Array:
        """(K, C, A)"""
        return np.asarray(~self.bend.any(axis=1))

    @cached_property
    def is_singular(self) -> Array:
        """(K, C, A)"""
        return self.is_linear & (self.active_set == FREE)

    def feedback(self, reference: Array) -> tuple[Array, Array]:
        """∂σ/∂a and ∂σ′/∂a through the mean fields, for a control's move against its `reference`.

        Each is (K, C, A). The first is zero unless σ depends on a mean field of that control.
        """
        one, other, *later = (
            relative(np.moveaxis(x.mean(axis=1), -1, 0), reference) for x in self._shape[1:]
        )
        return (one * other).sum(axis=0), (later[0] * later[1]).sum(axis=0)

    @cached_property
    def flow(self) -> MeanFieldFlow:
        """Its iterate's, in which mean fields of controls may jump at the junctions."""
        flow, cells = self.iterate.flow, len(self.phase)
        if not self.iterate.system.equations.formulas.control_fields:
            return flow
        return replace(flow, field=replace(flow.field, mesh=self.class_mesh.take(slice(cells))))

    def importance(self, tolerance: float) -> Array:
        """How much an error in each control counts, (K, C, A).

        It is 1, except on an arc in a state that is all but empty. The arc fixes the flow out of
        that state, and rounding hides what the control does to that flow.
        """
        least = min(_ROUNDING / tolerance, _ALL_BUT_EMPTY)
        return np.where(self.is_singular, np.minimum(self.mass.min(axis=1) / least, 1.0), 1.0)

    @cached_property
    def mass(self) -> Array:
        """In each control's state, (K, d, C, A)."""
        states = list(self.iterate.system.equations.formulas.control_state)
        return np.abs(self.iterate.z.mass[..., states])

    def moved(self, step: Unknowns, length: float = 1.0) -> Arcs:
        iterate, system = self.iterate.moved(step, length), self.iterate.system
        if not system.equations.is_quadratic:
            old, new = self.iterate.z.control, iterate.z.control
            with np.errstate(all="ignore"):
                nearest = (x + _NEAREST * (old - x) for x in (system.lower, system.upper))
                inside = np.fmin(np.fmax(new, next(nearest)), next(nearest))
                # With a temperature, the step is linear in a probability's logarithm.
                scaled = old * np.exp(np.minimum(new / old - 1, -np.log(old)))
            inside = np.where(self.reference >= 0, scaled, inside)
            inside = system.clip(inside, np.arange(len(system.share)))
            iterate = iterate.with_control(np.where(self.is_linear[:, None], new, inside))
        schedule = replace(self.schedule, start=iterate.z.start[self.first])
        return replace(self, iterate=iterate, schedule=schedule)
