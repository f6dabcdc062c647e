"""One step of the population's motion, and how far it can be trusted.

A plain step is linearly implicit Euler's. A step that must follow the motion has a second stage
with the same factors, which makes it an L-stable Rosenbrock step of second order. It then covers
2 + √2 times its `wait`. Both become Newton's step as they lengthen.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...model.closed_sets import reachable
from ...numerics import Array
from ...numerics.failures import Breakdown
from .chains import by_class, without_totals
from .step import Linearisation, Scales, length
from .terms import Point, Terms
from .values import responded

_CONSERVING = 1e6  # up to this step, rounding changes a class's total mass too little to matter
_KEPT = 0.01  # the part of its mass that a state keeps in any step
_SECOND_STAGE = 1 + math.sqrt(2)  # times the first stage: where the second starts from
# The leading terms of two stages' error: times the second difference of the linearised motion's
# steps, and times the correction for what the linearisation leaves out.
_LINEAR_ERROR, _NONLINEAR_ERROR = 1.61, 1.14


class Advance(NamedTuple):
    """The sizes are lengths of steps."""

    landed: Point
    size: float
    correction: float  # what a second iteration would add
    error: float = 0.0  # the distance from the motion itself, for a step that follows it
    is_speeding_up: bool = False
    growing_error: Array | float = 0.0  # (F,) the error in each mean field that is speeding up


def advance(terms: Terms, point: Point, scales: Scales, wait: float, follows: bool) -> Advance:
    """Raises `Breakdown` if some mode grows at a rate above 1/`wait`."""
    norm = by_class(point.mass)
    if wait * scales.rate <= _CONSERVING:
        norm = without_totals(norm)
    is_empty = _stays_empty(terms, point)
    linear = Linearisation(terms, point, scales, norm, wait, is_empty=is_empty)
    change = first = linear.step()
    first.mass[is_empty] = 0.0  # rounding must not seed an epidemic where there is none
    if length(terms, first) > 0 and not linear.is_stable:
        raise Breakdown("the step is longer than the time in which some mode grows")
    if not follows:
        landed = _landed(terms, point, scales, change)
        return Advance(landed, length(terms, change), length(terms, linear.correction(landed)))

    second = linear.carried(first)
    change = _combined((1.0, first), (_SECOND_STAGE, second))
    change.mass[is_empty] = 0.0
    landed = _landed(terms, point, scales, change)
    correction = linear.correction(landed, _combined((1.0, point), (_SECOND_STAGE, first)))
    # Carried once more, the difference fades in the modes that are too fast to matter.
    bend = linear.carried(_combined((1.0, first), (-2.0, second), (1.0, linear.carried(second))))
    error = _LINEAR_ERROR * _moved(bend) + _NONLINEAR_ERROR * _moved(correction)
    sizes = length(terms, change), length(terms, correction)
    growing_error = (
        _LINEAR_ERROR * np.abs(bend.field) * (np.abs(second.field) > np.abs(first.field))
    )
    growing_error[terms.system.equations.formulas.control_fields] = 0.0  # their lag is made up
    return Advance(landed, *sizes, error, _moved(second) > _moved(first), growing_error)


def _stays_empty(terms: Terms, point: Point) -> Array:
    """(C, n) The states that nobody is in, or on the way to."""
    if point.mass.all():
        return np.zeros(point.mass.shape, dtype=bool)
    is_reached = reachable(terms.generator(point)[0] > 0, np.flatnonzero(point.mass))
    return ~is_reached.reshape(point.mass.shape)


def _landed(terms: Terms, point: Point, scales: Scales, change: Point) -> Point:
    mass = np.maximum(point.mass + change.mass, _KEPT * point.mass)
    mass /= mass.sum(axis=1, keepdims=True)
    field = terms.fields(mass, point.control)
    lagging = terms.system.equations.formulas.control_fields
    field[lagging] = np.clip(point.field + change.field, *terms.field_range)[lagging]
    landed = point._replace(mass=mass, field=field)
    if not terms.has_interaction:
        return landed
    return responded(terms, landed._replace(value=point.value + change.value), scales.impatience)


def _combined(*parts: tuple[float, Point]) -> Point:
    """The sum of these multiples."""
    scaled = ([factor * x for x in point] for factor, point in parts)
    return Point(*(np.sum(same, axis=0) for same in zip(*scaled, strict=True)))


def _moved(change: Point) -> float:
    """The most mass that a change moves in any class."""
    return float(np.abs(change.mass).sum(axis=1).max())
