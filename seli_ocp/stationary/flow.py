"""Let the population move until it rests, while players best-respond to the present mean fields.

The steps are linearly implicit, and lengthen until they are Newton's: pseudo-transient continuation
(Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998). Long implicit steps are also drawn to a rest
point that the flow leaves, such as the disease-free state of a growing epidemic. So a step is kept
shorter than the time in which such a mode grows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model.closed_sets import reachable
from ..numerics import EPSILON
from ..numerics.failures import Breakdown
from .chains import by_class, without_totals
from .step import Linearisation, Scales, length
from .terms import Point, Terms
from .values import responded

# Steps, in units of the shortest stay in a state. Beyond the longest, rounding moves mass between
# closed sets.
_FIRST_WAIT, LONGEST_WAIT, _SHORTEST_WAIT = 1.0, 1e8, 1e-10
_CONSERVING = 1e6  # up to this step, rounding changes a class's total mass too little to matter
_MOST_STEPS = 400  # a seed of 10⁻³⁰ that doubles in every third step has grown by then
# A second iteration's length over the first's (Deuflhard, Newton Methods for Nonlinear Problems,
# 2004): below which a step is accepted, is lengthened, and is as good as linear.
_ACCEPTED, _GOOD, _LINEAR = 0.6, 0.25, 1e-2
_SHORTER, _LONGER, _FAR_LONGER = 0.25, 2.0, 10.0
_HARMLESS = 1e-3  # a correction this small is accepted anyway, or no step could cross a switch
_MOST_SWITCHES = 12  # so many steps of that kind are chattering
_ROUNDING = 100 * EPSILON  # of the flows, which a step multiplies by its length
_KEPT = 0.01  # the part of its mass that a state keeps in any step
_AT_REST, _NEARLY_AT_REST, _PATIENCE = 1e-11, 1e-5, 8  # lengths of steps; and so many of the second


class Outcome(NamedTuple):
    point: Point
    is_at_rest: bool


def settle(terms: Terms, point: Point, scales: Scales, is_near: bool = False) -> Outcome:
    """From a point that `is_near` a stable rest, only the longest steps are tried."""
    wait = LONGEST_WAIT if is_near else _FIRST_WAIT
    point = responded(terms, point, scales.impatience)
    switches = quiet_steps = 0
    longer = _FAR_LONGER
    for _ in range(_MOST_STEPS):
        if wait < _SHORTEST_WAIT or switches > _MOST_SWITCHES:
            break
        try:
            landed, size, correction = _step(terms, point, scales, wait / scales.rate)
        except Breakdown:
            landed, size, correction = point, 1.0, np.inf
        noise = _AT_REST + _ROUNDING * wait
        is_accepted = correction <= _ACCEPTED * size + noise
        is_quiet = wait == LONGEST_WAIT and max(size, correction) <= _NEARLY_AT_REST
        if is_accepted or correction <= _HARMLESS:
            point, switches = landed, switches + (not is_accepted and not is_quiet)
        quiet_steps += is_quiet
        if size == 0 or (is_quiet and (size <= _AT_REST or quiet_steps == _PATIENCE)):
            return Outcome(point, True)
        if not (is_accepted or is_quiet):
            if is_near and not correction <= _HARMLESS:
                break
            wait, longer = wait if is_near else wait * _SHORTER, _LONGER
        elif correction <= _GOOD * size + noise:
            is_linear = correction <= _LINEAR * size + noise
            wait = min(wait * (longer if is_linear else _LONGER), LONGEST_WAIT)
            longer = min(longer * _LONGER, _FAR_LONGER)
    return Outcome(point, False)


def _step(terms: Terms, point: Point, scales: Scales, wait: float) -> tuple[Point, float, float]:
    """Where a step lands, its length, and that of the correction which it would need."""
    norm = by_class(point.mass)
    if wait * scales.rate <= _CONSERVING:
        norm = without_totals(norm)
    linear = Linearisation(terms, point, scales, norm, wait)
    change = linear.step()
    if not point.mass.all():  # rounding must not seed an epidemic where there is none
        is_reached = reachable(linear.generator > 0, np.flatnonzero(point.mass))
        change.mass[~is_reached.reshape(point.mass.shape)] = 0.0
    size = length(terms, change)
    if size > 0 and not linear.is_stable:
        raise Breakdown("the step is longer than the time in which some mode grows")
    mass = np.maximum(point.mass + change.mass, _KEPT * point.mass)
    mass /= mass.sum(axis=1, keepdims=True)
    field = terms.fields(mass, point.control)
    lagging = terms.system.equations.formulas.control_fields
    field[lagging] = np.clip(point.field + change.field, *terms.field_range)[lagging]
    landed = point._replace(mass=mass, field=field)
    if terms.has_interaction:
        landed = landed._replace(value=point.value + change.value)
        landed = responded(terms, landed, scales.impatience)
    return landed, size, length(terms, linear.correction(landed))
