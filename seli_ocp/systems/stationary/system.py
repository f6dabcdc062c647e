"""The stationary equations as a nonlinear system, for Newton's method and for continuation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...model.choices import normalised
from ...model.closed_sets import ClosedSets
from ...model.system import System
from ...numerics import EPSILON, Array
from ...numerics.failures import Breakdown, Stalled
from ...numerics.history import History
from ...numerics.newton import Trial, damped_step, newton
from ...results.stationary import Profile
from .chains import Normalisation, by_closed_set, finite_control, full_values
from .linearisation import Linearisation
from .terms import Point, Terms

_EXACT = 64 * EPSILON  # a step that ends Newton's method. Every root is found to rounding
_NEAR_A_ROOT = 1e-2  # steps that get this short, and no shorter, are not merely far from a root
_OVERSHOOT = 1e-6  # of its range: a mixing control that passes a bound by more is held on it
_TOGETHER, _MOST_BLOCKINGS = 2.0, 12  # so are all that meet a bound within twice that distance
_FLAT = 1e-3  # a curvature that is this part of the stiffness leaves a best response too touchy
_STEERED_STEPS = 4  # bring Newton's method close to a root, even if a bound cuts the first short
FAR = 0.1  # of its range: a control or a mean field that differs by this much is another one


@dataclass(frozen=True, eq=False)
class StationarySystem:
    """The equations at one iterate: a `NonlinearSystem` and, given a `direction`, a `Branch`.

    A step is laid out as `Point.flat`. After a step, each control is set to minimise H, unless it
    is `mixing`: such a control is found from its players' indifference.
    """

    terms: Terms
    point: Point
    mixing: Array  # (C, A)
    # (C, columns) The change in the game's table for each unit of `parameter`. For one of the
    # game's parameters, it is zero outside that parameter's column.
    direction: Array | None = None
    parameter: float = 0.0
    intervals = 0

    @classmethod
    def at(cls, terms: Terms, point: Point, may_mix: bool = False) -> Self:
        """Start at a point. If players `may_mix`, find the controls in which they seem to."""
        none = np.zeros(point.control.shape, dtype=bool)
        return cls(terms, point, _mixing(terms, point) if may_mix else none)

    @classmethod
    def of(cls, system: System, profile: Profile, may_mix: bool = False) -> Self:
        """Start at the numbers of a stationary result."""
        origin = profile.value[:, :1] * (system.discount[:, None] > 0)
        gain = np.broadcast_to(system.discount[:, None] * origin, profile.value.shape)
        field = np.append(profile.field, profile.price)
        point = Point(profile.value - origin, gain, profile.control, profile.mass, field)
        return cls.at(Terms(system), point, may_mix)

    def solved(self) -> StationarySystem:
        """Return the root that Newton's method finds, or raise `Breakdown` or `Stalled`."""
        history = History()
        try:
            return newton(self, _EXACT, history, rule=_measured_step).system
        except Stalled as stall:
            if min(step.residual for step in history.steps) >= _NEAR_A_ROOT:
                raise
            raise Stalled(
                f"{stall}, as it does where rates or costs differ by too many orders of magnitude"
            ) from None

    def steered(self, binds: Array) -> Self:
        """Take a few steps in which players go on mixing, and just these budgets bind, (C·B,).

        Newton's own active set follows the players' incentives, which lead away from an unstable
        mix unless the iterate is very close to it.
        """
        system, terms, control = self, self.terms, self.point.control
        active_set = self.mixing & (terms.low < control) & (control < terms.high), binds
        for _ in range(_STEERED_STEPS):
            linear = Linearisation(
                terms, *system._anchored, mixing=self.mixing, active_set=active_set
            )
            system = system.moved(linear.step().flat())
        return system

    @cached_property
    def profile(self) -> Profile:
        """The iterate's numbers, as a result reports them."""
        terms, (point, norm) = self.terms, self._anchored
        generator, (_, _, field, price) = terms.generator(point)[0], terms.points(point)
        values = full_values(terms.system, generator, norm, point.value, point.gain)
        return Profile(field, point.control, point.mass, values, price)

    @property
    def linearisation(self) -> Linearisation:
        return self._feasible_step[1]

    @cached_property
    def is_stable(self) -> bool:
        """Whether the population's motion may come to rest here."""
        try:
            return self.linearisation.is_stable
        except Breakdown:
            return False

    def newton_step(self) -> Array:
        return self._feasible_step[0].flat()

    def step_size(self, step: Array) -> float:
        terms, point, change = self.terms, self.point, self.point.like(step)
        unit = np.ptp(point.value, axis=1) + terms.scales.cost / terms.scales.rate
        values = np.abs(change.value).max(axis=1) / unit
        controls = np.abs(change.control) / (terms.width + np.abs(point.control))
        return max(terms.length(change), float(values.max()), float(controls.max(initial=0.0)))

    def room(self, step: Array) -> float:
        return 1.0  # `shifted` clips each unknown to its range instead

    def moved(self, step: Array) -> Self:
        return self.shifted(step, self.parameter)

    @property
    def position(self) -> Array:
        return self.displacement(self.point.flat())

    def displacement(self, step: Array) -> Array:
        change = self.point.like(step)
        masses = change.mass / np.sqrt(len(change.mass))
        return np.append(masses, change.field / self.terms.scales.field)

    def tangent(self) -> Array:
        assert self.direction is not None
        return self.linearisation.derivative(self.direction).flat()

    def shifted(self, step: Array, parameter: float) -> Self:
        terms = self.terms
        if parameter != self.parameter:
            assert self.direction is not None
            change = (parameter - self.parameter) * self.direction
            terms = terms.with_table(terms.system.table + change)
        value, gain, control, mass, field = self.point.like(self._anchored[0].flat() + step)
        control = np.clip(control, terms.system.lower, terms.system.upper)
        mass = np.maximum(mass, 0.0)
        mass /= mass.sum(axis=1, keepdims=True)
        field, before = np.clip(field, *terms.field_range), self.point.field
        # A term may jump at zero. A step too short to be followed by another must not cross that.
        is_unseen = (field == 0) & (np.abs(before) <= _EXACT * terms.scales.field)
        is_unseen[terms.prices] = False
        point = Point(value, gain, control, mass, np.where(is_unseen, before, field))
        control = finite_control(np.where(self.mixing, control, terms.choice(point).control))
        point = point._replace(control=normalised(terms.system.choices, control))
        return replace(self, terms=terms, point=point, parameter=parameter)

    @cached_property
    def _anchored(self) -> tuple[Point, Normalisation]:
        """The iterate with one gain for each closed set, and values that are zero at its anchor."""
        terms, point = self.terms, self.point
        sets = ClosedSets.of(terms.system, point.mass, point.control)
        norm = by_closed_set(sets, terms.generator(point)[0], point.mass)
        origin, gain = (
            (norm.gain_share @ part.ravel()[norm.value_anchor]).reshape(part.shape)
            for part in (point.value, point.gain)
        )
        gain += terms.system.discount[:, None] * origin
        return point._replace(value=point.value - origin, gain=gain), norm

    @cached_property
    def _feasible_step(self) -> tuple[Point, Linearisation]:
        """Newton's step, with the mixing controls held that would be the first to pass a bound."""
        terms, (point, norm) = self.terms, self._anchored
        blocked = np.full(point.control.shape, np.nan)
        for _ in range(_MOST_BLOCKINGS):
            linear = Linearisation(terms, point, norm, mixing=self.mixing, blocked=blocked)
            change = linear.step()
            control = point.control + change.control
            within = np.clip(control, terms.system.lower, terms.system.upper)
            is_past = self.mixing & (np.abs(control - within) > _OVERSHOOT * terms.width)
            if not is_past.any():
                return change, linear
            fraction = np.where(is_past, (within - point.control) / change.control, np.inf)
            blocked = np.where(fraction <= _TOGETHER * max(fraction.min(), 0.0), within, blocked)
        raise Breakdown("no mix within a control's bounds makes its players indifferent")


def _measured_step(system: StationarySystem, tolerance: float) -> Trial[StationarySystem]:
    """Take Newton's step, and measure the move that it led to, as a best response may jump."""
    trial = damped_step(system, tolerance)
    size = system.step_size(trial.system.point.flat() - system._anchored[0].flat())
    return trial._replace(size=size, is_accurate=size <= tolerance)


def _mixing(terms: Terms, point: Point) -> Array:
    """Find (C, A) the controls in which H is flat, or that are far from their best response."""
    best, system = terms.choice(point), terms.system
    is_far = ~(np.abs(best.control - point.control) <= FAR * terms.width)
    # H may be flat along a combination of a state's controls, though curved in each.
    has_far = np.bincount(terms.control_state, is_far.ravel(), point.mass.size) > 0
    mixing = has_far[terms.control_state].reshape(is_far.shape)
    mixing = (mixing | (best.curvature <= _FLAT * terms.scales.stiffness)) & (best.curvature >= 0)
    for options, temperature in zip(system.choices, system.temperature.T, strict=True):
        mixing[:, options] = (temperature == 0)[:, None]
    return mixing
