"""Let the population move until it rests, while players best-respond to the present mean fields.

The steps are linearly implicit, and lengthen until they are Newton's: pseudo-transient continuation
(Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998). So the flow is a step rule for Newton's loop.

Long implicit steps can land in another basin than the motion does, so a flow that follows the
motion limits the error of each. They are also drawn to a rest point that the motion leaves, such as
the disease-free state of a growing epidemic. So a step is kept shorter than the time in which such
a mode grows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...model.closed_sets import reachable
from ...numerics import EPSILON, Array
from ...numerics.failures import Breakdown, Stalled
from ...numerics.history import History
from ...numerics.newton import Trial, newton
from .chains import LONGEST_WAIT, by_class, responded, without_totals
from .linearisation import Linearisation
from .system import StationarySystem
from .terms import Point, Terms

_FIRST_WAIT, _SHORTEST_WAIT = 0.05, 1e-10  # time steps, in units of the shortest stay in a state
_CONSERVING = 1e6  # up to this step, rounding changes a class's total mass too little to matter
_MOST_STEPS = 400  # a seed of 10⁻³⁰ that doubles in every third step has grown by then
# A second iteration's length over the first's (Deuflhard, Newton Methods for Nonlinear Problems,
# 2004): below which a step is accepted, and is lengthened.
_ACCEPTED, _GOOD = 0.6, 0.25
# Factors on the time step. After a rejection the factor itself doubles with each good step.
_SHORTER, _LONGER, _FAR_LONGER = 0.25, 2.0, 100.0
_HARMLESS = 1e-3  # a correction this small is accepted anyway, or no step could cross a switch
_MOST_SWITCHES = 12  # so many steps of that kind are chattering
# A following step is short at any switch, so there it counts how often one control jumps by this
# part of its range. Many controls may each do so once on the way.
_JUMP, _MOST_JUMPS = 0.25, 5
_ROUNDING = 100 * EPSILON  # of the flows, which a step multiplies by its length
_AT_REST, _NEARLY_AT_REST = 1e-11, 1e-5  # lengths of the longest step; the second may be rounding
# The mass that a following step may misplace. While the motion speeds up, as where two seeds race,
# an error grows with it, and so may only be this part of the step, or of the seed.
_MISPLACED, _PART_MISPLACED = 4e-3, 0.04
_CAUTION = 0.9  # of the step at which the error, which goes as its cube, would be the most allowed
_KEPT = 0.01  # the part of its mass that a state keeps in any step
_SECOND_STAGE = 1 + math.sqrt(2)  # times the first stage: where the second starts from
# The leading terms of two stages' error: times the second difference of the linearised motion's
# steps, and times the correction for what the linearisation leaves out.
_LINEAR_ERROR, _NONLINEAR_ERROR = 1.61, 1.14


class Flow:
    """The motion from one point. `point` is how far it has come, also after a failure.

    If it `follows` the motion, it comes to the rest that the motion does. Otherwise it comes to
    some stable rest, in longer steps.
    """

    def __init__(self, terms: Terms, point: Point, follows: bool = False) -> None:
        self.terms, self.point = terms, responded(terms, point)
        # Without interaction the motion is linear, so any steps lead to the same rest.
        self._follows = follows and terms.has_interaction
        self._wait, self._longer = _FIRST_WAIT, _FAR_LONGER
        self._is_seeded = _seeds(terms, self.point) > 0
        self._switches, self._jumps = 0, np.zeros(point.control.shape, dtype=int)

    def comes_to_rest(self, history: History) -> bool:
        """Move on, and tell whether the population then rests. It can go on after `OutOfShare`."""

        def step(system: StationarySystem, tolerance: float) -> Trial[StationarySystem]:
            history.check_share()  # Newton's loop leaves this out while it has patience to spare
            return self._step(tolerance)

        start = StationarySystem.at(self.terms, self.point)
        limits = {"patience": math.inf, "noise": _NEARLY_AT_REST, "most_steps": _MOST_STEPS}
        try:
            newton(start, _AT_REST, history, rule=step, **limits)
        except Stalled:
            if not self._follows or self._is_chattering:
                return False
            # Long steps damp a motion that circles. A fresh response frees one stuck at a switch.
            self._follows, self._wait, self._switches = False, _FIRST_WAIT, 0
            self.point = responded(self.terms, self.point)
            return self.comes_to_rest(history)
        return True

    @property
    def _is_chattering(self) -> bool:
        return self._switches > _MOST_SWITCHES or bool((self._jumps > _MOST_JUMPS).any())

    def _step(self, tolerance: float) -> Trial[StationarySystem]:
        """Try one time step, and choose the next. Only the longest steps can show a rest."""
        terms, wait = self.terms, self._wait
        if wait < _SHORTEST_WAIT or self._is_chattering or terms.is_priced_out(self.point).any():
            raise Stalled("the population does not come to rest")
        try:
            step = advance(terms, self.point, wait / terms.scales.rate, self._follows)
        except Breakdown:
            step = Advance(self.point, 1.0, np.inf)
        size, correction, noise = step.size, step.correction, tolerance + _ROUNDING * wait
        is_accepted = correction <= _ACCEPTED * size + noise
        is_quiet = wait == LONGEST_WAIT and max(size, correction) <= _NEARLY_AT_REST
        # What is left of a linear motion after the longest step is one Newton step.
        is_over = size == 0 or (wait == LONGEST_WAIT and is_accepted and not terms.has_interaction)
        if is_quiet or is_over:
            self.point, size = step.landed, 0.0 if is_over else size
            return Trial(StationarySystem.at(terms, self.point), size, size <= tolerance, True)
        room = self._room(step, noise, is_smooth=is_accepted)
        if room >= 1 and (is_accepted or correction <= _HARMLESS):
            has_jumped = np.abs(step.landed.control - self.point.control) > _JUMP * terms.width
            has_jumped &= self._follows
            self._switches += not (is_accepted or has_jumped.any())
            self.point, self._jumps = step.landed, self._jumps + has_jumped
        if room < 1 or not is_accepted:
            self._wait *= max(_CAUTION * room, _SHORTER) if room < 1 else _SHORTER
            self._longer = _LONGER
        elif correction <= _GOOD * size + noise:
            self._wait = min(wait * min(self._longer, _CAUTION * room), LONGEST_WAIT)
            self._longer = min(self._longer * _LONGER, _FAR_LONGER)
        return Trial(StationarySystem.at(terms, self.point), math.inf, False, False)

    def _room(self, step: Advance, noise: float, is_smooth: bool) -> float:
        """Return the factor by which a step's error lets it be longer. Below 1 it is too long."""
        excess = step.error / _MISPLACED
        if is_smooth:
            if step.is_speeding_up:
                excess = max(excess, step.error / (_PART_MISPLACED * step.size + noise))
            # A seed may grow unseen beneath a larger motion.
            allowed = _PART_MISPLACED * _seeds(self.terms, step.landed)
            allowed += noise * self.terms.scales.field
            excess = (self._is_seeded * step.growing_error / allowed).max(initial=excess)
        return excess ** (-1 / 3) if excess > 0 else np.inf


class Advance(NamedTuple):
    """One time step, and how far it can be trusted. The sizes are lengths of steps."""

    landed: Point
    size: float
    correction: float  # what a second iteration would add
    error: float = 0.0  # the distance from the motion itself, for a step that follows it
    is_speeding_up: bool = False
    growing_error: Array | float = 0.0  # (E,) the error in each mean field that is speeding up


def advance(terms: Terms, point: Point, wait: float, follows: bool) -> Advance:
    """Take one time step, or raise `Breakdown` if some mode grows at a rate above 1/`wait`.

    A plain step is linearly implicit Euler's. A step that `follows` the motion has a second stage
    with the same factors, which makes it an L-stable Rosenbrock step of second order. It then
    covers 2 + √2 times its `wait`. Both become Newton's step as they lengthen.
    """
    norm, length = by_class(point.mass), terms.length
    if wait * terms.scales.rate <= _CONSERVING:
        norm = without_totals(norm)
    is_empty = _stays_empty(terms, point)
    linear = Linearisation(terms, point, norm, wait, is_empty=is_empty)
    first = linear.step()
    first.mass[is_empty] = 0.0  # rounding must not seed an epidemic where there is none
    if length(first) > 0 and not linear.is_stable:
        raise Breakdown("the step is longer than the time in which some mode grows")
    if not follows:
        landed = _landed(terms, point, first)
        return Advance(landed, length(first), length(linear.correction(landed)))

    second = linear.carried(first)
    change = point.like(first.flat() + _SECOND_STAGE * second.flat())
    change.mass[is_empty] = 0.0
    landed = _landed(terms, point, change)
    correction = linear.correction(landed, point.like(point.flat() + _SECOND_STAGE * first.flat()))
    # Carried once more, the difference fades in the modes that are too fast to matter.
    difference = first.flat() - 2 * second.flat() + linear.carried(second).flat()
    bend = linear.carried(point.like(difference))
    error = _LINEAR_ERROR * bend.mass_moved + _NONLINEAR_ERROR * correction.mass_moved
    growing = _LINEAR_ERROR * np.abs(bend.field) * (np.abs(second.field) > np.abs(first.field))
    growing[terms.instant_fields] = 0.0  # their lag is made up
    is_speeding_up = second.mass_moved > first.mass_moved
    return Advance(landed, length(change), length(correction), error, is_speeding_up, growing)


def _stays_empty(terms: Terms, point: Point) -> Array:
    """Find (C, n) the states that nobody is in, or on the way to."""
    if point.mass.all():
        return np.zeros(point.mass.shape, dtype=bool)
    is_reached = reachable(terms.generator(point)[0] > 0, np.flatnonzero(point.mass))
    return ~is_reached.reshape(point.mass.shape)


def _landed(terms: Terms, point: Point, change: Point) -> Point:
    """Move the masses, keep them positive, and let the players respond to what they make."""
    mass = np.maximum(point.mass + change.mass, _KEPT * point.mass)
    landed = terms.with_own_fields(point._replace(mass=mass / mass.sum(axis=1, keepdims=True)))
    lagging = terms.instant_fields
    landed.field[lagging] = np.clip(point.field + change.field, *terms.field_range)[lagging]
    if not terms.has_interaction:
        return landed
    return responded(terms, landed._replace(value=point.value + change.value))


def _seeds(terms: Terms, point: Point) -> Array:
    """Return (E,) how far each mean field is from the nearer end of its range."""
    least, greatest = terms.field_range
    return np.abs(np.minimum(point.field - least, greatest - point.field))
