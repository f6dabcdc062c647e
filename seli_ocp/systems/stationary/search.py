"""The order in which a stationary equilibrium is sought. The certificate judges each candidate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...numerics import Array
from ...numerics.failures import Breakdown
from .chains import after_a_wait, by_class
from .flow import LONGEST_WAIT, Outcome, follow, settle
from .newton import Root, find_root, may_mix
from .smoothing import Smoothing
from .step import Linearisation, Scales
from .terms import Point, Terms
from .values import evaluated, responded

_NEAR = 0.1  # of a mean field's range: an equilibrium this close to the guess is the one meant
_FIRST_WEIGHT, _LAST_WEIGHT = 0.25, 1e-10  # of the smoothing, down to where rounding decides
_RATIO, _LEAST_RATIO = 4.0, 1.3  # of one weight to the next. Below the least, the path has a fold
_FINISHING = 0.02  # from this weight down, a smoothed game is close enough to try the game itself
_MOST_RESTLESS = 3  # smoothed games in a row in which the flow does not come to rest
_SEED = 1e-3  # times the weight: how much of its first mass a state gets back in each smoothed game
_BLEND = 0.01  # of the middling policy's masses, so that the flow from a guess has every seed
_NUDGE = 0.02  # of a mean field's range: enough to cross the switch at which the flow chatters
_ROUNDS = 20  # of damped iteration for the mean fields of a guessed policy, which may be rough


class Guess(NamedTuple):
    """What is known of the equilibrium, which is at least its mean fields or its controls."""

    field: Array | None = None
    control: Array | None = None
    mass: Array | None = None
    value: Array | None = None


class Search:
    def __init__(self, terms: Terms, guess: Guess | None) -> None:
        self._terms, self._guess = terms, guess
        mass, zero = terms.system.initial, np.zeros_like(terms.system.initial)
        # The latest point at which an attempt ended, and the latest reason why one failed.
        self.last = Point(zero, zero, terms.middle, mass, terms.fields(mass, terms.middle))
        self.reason = "the population does not come to rest"
        self.has_rested = False  # whether the flow was at rest at `last`
        self._restless: list[Point] = []  # where the flow gave up
        self._scales = Scales.at(terms, self.last)
        self._put_off: list[Root] = []

    def candidates(self) -> Iterator[Root]:
        """Those that the population would leave come last, unless the guess points at them."""
        start = self.last
        if self._guess is not None:
            start = self._completed(self._guess)
            yield from self._from_the_guess(start)
            middling = self._long_run(start._replace(control=self._terms.middle))
            mass = (1 - _BLEND) * start.mass + _BLEND * middling
            start = start._replace(mass=mass, field=self._terms.fields(mass, start.control))
        start = evaluated(
            self._terms, start._replace(control=self._terms.middle), self._scales.impatience
        )
        yield from self._by_the_flow(start)
        if start.control.size:
            yield from self._by_smoothing(start)
        yield from sorted(self._put_off, key=lambda root: not root.is_stable)
        yield from self._roots(self.last)
        yield from self._roots(self.last, is_mixed=True)
        if not self.has_rested:  # a population that circles may do so far from its centre
            even = np.full_like(start.mass, 1 / start.mass.shape[1])
            centre = start._replace(mass=even, field=self._terms.fields(even, start.control))
            with suppress(Breakdown):
                yield find_root(self._terms, centre, self._scales, None)

    def jumping_control(self) -> int | None:
        """One in which H is not convex, and whose best value jumps where the flow gave up."""
        found = map(self._jumping_at, self._restless if self.last.control.size else [])
        return next((k for k in found if k is not None), None)

    def _jumping_at(self, point: Point) -> int | None:
        terms, impatience = self._terms, self._scales.impatience
        with suppress(Breakdown):
            ahead = terms.fields(self._long_run(point), point.control) - point.field
            ahead *= _NUDGE / (np.abs(ahead) / terms.system.field_span).max(initial=_NUDGE)
            after = responded(terms, point._replace(field=point.field + ahead), impatience)
            between = after._replace(control=(point.control + after.control) / 2)
            ends = (terms.generator(after._replace(control=x.control))[2] for x in (point, after))
            has_ridge = terms.generator(between)[2] - sum(ends) / 2 > (
                _NUDGE**2 * self._scales.cost[:, None]
            )
            jump = np.abs(after.control - point.control) / terms.width
            jump *= has_ridge.ravel()[terms.control_state].reshape(jump.shape)
            if jump.max() > _NEAR:
                return int(jump.max(axis=0).argmax())
        return None

    def _completed(self, guess: Guess) -> Point:
        terms, point = self._terms, self.last
        if guess.control is not None:
            point = point._replace(control=guess.control)
        for _ in range(_ROUNDS if guess.field is None else 0):
            point = point._replace(field=terms.fields(point.mass, point.control))
            point = point._replace(mass=(point.mass + self._long_run(point)) / 2)
        if guess.field is not None:
            point = point._replace(field=np.clip(guess.field, *terms.field_range))
        if guess.value is None:
            point = evaluated(terms, point, self._scales.impatience)
        else:
            point = point._replace(value=guess.value - guess.value[:, :1])
        if guess.mass is not None:
            return point._replace(mass=guess.mass)
        best = point
        if guess.control is None:
            with suppress(Breakdown):
                best = responded(terms, point, self._scales.impatience)
        return point._replace(mass=self._long_run(best))

    def _from_the_guess(self, start: Point) -> Iterator[Root]:
        """By Newton's method. An unstable equilibrium counts only if no other is closer."""

        def distance(root: Root) -> float:
            change = np.abs(root.point.field - start.field) / self._terms.system.field_span
            return float(change.max(initial=0.0))

        unstable = []
        for root in self._roots_near(start):
            if distance(root) > _NEAR:
                self._put_off.append(root)
            elif root.is_stable:
                yield root
            else:
                unstable.append(root)
        yield from sorted(unstable, key=distance)

    def _roots_near(self, start: Point) -> Iterator[Root]:
        """With best responses, and with mixing; that first if the guess itself mixes."""
        terms, has_controls = self._terms, self._guess and self._guess.control is not None
        is_inside = (terms.low < start.control) & (start.control < terms.high)
        mixes = has_controls and (is_inside & (terms.choice(start).curvature == 0)).any()
        if mixes:
            yield from self._roots(start, is_mixed=True)
        with suppress(Breakdown):
            yield from self._roots(responded(terms, start, self._scales.impatience))
        if not mixes:
            mass = start.mass if has_controls else self._long_run(start)
            yield from self._roots(start._replace(mass=mass), is_mixed=True)

    def _by_the_flow(self, start: Point) -> Iterator[Root]:
        try:
            self.last, self.has_rested, _ = follow(self._terms, start, self._scales)
        except Breakdown as reason:
            self.reason = str(reason)
            return
        if self.has_rested:
            yield from self._roots(self.last)
        else:
            self._restless.append(self.last)

    def _by_smoothing(self, start: Point) -> Iterator[Root]:
        smoothed, scales = Smoothing(self._terms, self._scales), self._scales
        point, weight, ratio = start, _RATIO * _FIRST_WEIGHT, _RATIO
        is_at_rest, restless, finishing = False, 0, _FINISHING
        while weight > _LAST_WEIGHT and restless < _MOST_RESTLESS:
            is_near = is_at_rest and ratio >= _LEAST_RATIO
            lower = weight / (ratio if is_near else _RATIO)
            terms = smoothed(lower)
            trial = _predicted(terms, point, scales) if is_near else point
            # An epidemic that a smoother game has put out must be able to return.
            mass = np.maximum(trial.mass, _SEED * lower * start.mass)
            trial = trial._replace(mass=mass / mass.sum(axis=1, keepdims=True))
            try:
                outcome = settle(terms, trial, scales, is_near)
            except Breakdown as reason:
                self.reason, outcome = str(reason), Outcome(point, False)
            if is_near and not outcome.is_at_rest:
                ratio = math.sqrt(ratio)
                continue
            point, is_at_rest, weight = outcome.point, outcome.is_at_rest, lower
            ratio = min(ratio**1.5, _RATIO) if is_near else _RATIO
            restless = 0 if is_at_rest else restless + 1
            if is_at_rest:
                self.last, self.has_rested = point, True
            else:
                self._restless.append(point)
            if weight <= finishing:
                finishing = weight / math.sqrt(_RATIO)
                yield from self._stable(self._roots(point, is_mixed=True))

    def _roots(self, point: Point, is_mixed: bool = False) -> Iterator[Root]:
        """The one that Newton's method finds from here, if any."""
        try:
            mixing = may_mix(self._terms, point, self._scales) if is_mixed else None
            yield find_root(self._terms, point, self._scales, mixing)
        except Breakdown as reason:
            self.reason = str(reason)

    def _stable(self, roots: Iterator[Root]) -> Iterator[Root]:
        for root in roots:
            if root.is_stable:
                yield root
            else:
                self._put_off.insert(0, root)

    def _long_run(self, point: Point) -> Array:
        generator, initial = self._terms.generator(point)[0], self._terms.system.initial
        return after_a_wait(generator, initial, LONGEST_WAIT / self._scales.rate)


def _predicted(terms: Terms, point: Point, scales: Scales) -> Point:
    """One step from a smoother game's equilibrium, linearised at that game's controls."""
    with suppress(Breakdown):
        wait = LONGEST_WAIT / scales.rate
        change = Linearisation(terms, point, scales, by_class(point.mass), wait).step()
        control, mass = point.control + change.control, point.mass + change.mass
        overshoot = np.abs(control - np.clip(control, terms.low, terms.high)) / terms.width
        if max(overshoot.max(), -mass.min()) <= _NEAR:
            field = np.clip(point.field + change.field, *terms.field_range)
            return point._replace(value=point.value + change.value, mass=mass, field=field)
    return point
