"""Let the population move until it rests, while players best-respond to the present mean fields.

The steps are linearly implicit, and lengthen until they are Newton's: pseudo-transient continuation
(Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998). Long implicit steps can land in another basin
than the motion does, so `follow` limits the error of each. They are also drawn to a rest point that
the flow leaves, such as the disease-free state of a growing epidemic. So a step is kept shorter
than the time in which such a mode grows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics import EPSILON, Array
from ...numerics.failures import Breakdown
from .advance import Advance, advance
from .step import Scales
from .terms import Point, Terms
from .values import responded

# Steps, in units of the shortest stay in a state. Beyond the longest, rounding moves mass between
# closed sets.
_FIRST_WAIT, LONGEST_WAIT, _SHORTEST_WAIT = 1.0, 1e8, 1e-10
_FIRST_FOLLOWING = 0.05  # a step that is likely to be accurate enough
_MOST_STEPS = 400  # a seed of 10⁻³⁰ that doubles in every third step has grown by then
# A second iteration's length over the first's (Deuflhard, Newton Methods for Nonlinear Problems,
# 2004): below which a step is accepted, is lengthened, and is as good as linear.
_ACCEPTED, _GOOD, _LINEAR = 0.6, 0.25, 1e-2
_SHORTER, _LONGER, _FAR_LONGER = 0.25, 2.0, 10.0
_HARMLESS = 1e-3  # a correction this small is accepted anyway, or no step could cross a switch
_MOST_SWITCHES = 12  # so many steps of that kind are chattering
# A following step is short at any switch, so there it counts how often one control jumps by this
# part of its range. Many controls may each do so once on the way.
_JUMP, _MOST_JUMPS = 0.25, 5
_FAR_LONGER_FOLLOWING = 100.0  # as the error shows when that is too much
_ROUNDING = 100 * EPSILON  # of the flows, which a step multiplies by its length
_AT_REST, _NEARLY_AT_REST, _PATIENCE = 1e-11, 1e-5, 8  # lengths of steps; and so many of the second
# The mass that a following step may misplace. While the motion speeds up, as where two seeds race,
# an error grows with it, and so may only be this part of the step, or of the seed.
_MISPLACED, _PART_MISPLACED = 4e-3, 0.04
_CAUTION = 0.9  # of the step at which the error, which goes as its cube, would be the most allowed


class Outcome(NamedTuple):
    point: Point
    is_at_rest: bool
    is_chattering: bool = False


def follow(terms: Terms, point: Point, scales: Scales) -> Outcome:
    """To the rest that the motion from `point` comes to."""
    if not terms.has_interaction:  # the motion is linear, so any steps lead to the same rest
        return settle(terms, point, scales)
    outcome = _flow(terms, point, scales, _FIRST_FOLLOWING, follows=True)
    if outcome.is_at_rest or outcome.is_chattering:
        return outcome
    return settle(terms, outcome.point, scales)  # long steps damp a motion that circles


def settle(terms: Terms, point: Point, scales: Scales, is_near: bool = False) -> Outcome:
    """To some stable rest. From a point that `is_near` one, only the longest steps are tried."""
    return _flow(terms, point, scales, LONGEST_WAIT if is_near else _FIRST_WAIT, is_near=is_near)


def _flow(
    terms: Terms,
    point: Point,
    scales: Scales,
    wait: float,
    follows: bool = False,
    is_near: bool = False,
) -> Outcome:
    point = responded(terms, point, scales.impatience)
    is_seeded = _seeds(terms, point) > 0
    switches = quiet_steps = 0
    jumps = np.zeros(point.control.shape, dtype=int)
    longer = farthest = _FAR_LONGER_FOLLOWING if follows else _FAR_LONGER
    for _ in range(_MOST_STEPS):
        is_chattering = switches > _MOST_SWITCHES or bool((jumps > _MOST_JUMPS).any())
        if wait < _SHORTEST_WAIT or is_chattering:
            return Outcome(point, False, is_chattering)
        try:
            step = advance(terms, point, scales, wait / scales.rate, follows)
        except Breakdown:
            step = Advance(point, 1.0, np.inf)
        size, correction, noise = step.size, step.correction, _AT_REST + _ROUNDING * wait
        is_accepted = correction <= _ACCEPTED * size + noise
        is_quiet = wait == LONGEST_WAIT and max(size, correction) <= _NEARLY_AT_REST
        room = _room(terms, step, is_seeded, noise, is_smooth=is_accepted)
        if room < 1 and not is_quiet:
            wait, longer = wait * max(_CAUTION * room, _SHORTER), _LONGER
            continue
        if is_accepted or correction <= _HARMLESS:
            has_jumped = follows & (
                np.abs(step.landed.control - point.control) > _JUMP * terms.width
            )
            switches += not (is_accepted or is_quiet or has_jumped.any())
            point, jumps = step.landed, jumps + (has_jumped & (not is_quiet))
        quiet_steps += is_quiet
        if size == 0 or (is_quiet and (size <= _AT_REST or quiet_steps == _PATIENCE)):
            return Outcome(point, True)
        if wait == LONGEST_WAIT and is_accepted and not terms.has_interaction:
            return Outcome(point, True)  # what is left of a linear motion is one Newton step
        if not (is_accepted or is_quiet):
            if is_near and not correction <= _HARMLESS:
                break
            wait, longer = wait if is_near else wait * _SHORTER, _LONGER
        elif correction <= _GOOD * size + noise and wait < LONGEST_WAIT:
            is_linear = correction <= _LINEAR * size + noise
            wait = min(wait * min(longer if is_linear else _LONGER, _CAUTION * room), LONGEST_WAIT)
            longer = min(longer * _LONGER, farthest)
    return Outcome(point, False)


def _room(terms: Terms, step: Advance, is_seeded: Array, noise: float, is_smooth: bool) -> float:
    """By what factor the step could be longer, for its error. Below 1 it is too long."""
    excess = step.error / _MISPLACED
    if is_smooth:
        if step.is_speeding_up:
            excess = max(excess, step.error / (_PART_MISPLACED * step.size + noise))
        # A seed may grow unseen beneath a larger motion.
        allowed = _PART_MISPLACED * _seeds(terms, step.landed) + noise * terms.system.field_span
        excess = (is_seeded * step.growing_error / allowed).max(initial=excess)
    return excess ** (-1 / 3) if excess > 0 else np.inf


def _seeds(terms: Terms, point: Point) -> Array:
    """(F,) How far each mean field is from the nearer end of its range."""
    least, greatest = terms.field_range
    return np.abs(np.minimum(point.field - least, greatest - point.field))
