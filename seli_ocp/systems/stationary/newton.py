"""Newton's method on the game's own equations, from a point near an equilibrium."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.choices import normalised
from ...model.closed_sets import ClosedSets
from ...numerics import EPSILON, Array
from ...numerics.failures import Breakdown
from .chains import Normalisation, by_closed_set, full_values
from .step import Linearisation, Scales, length
from .terms import Point, Terms

_MOST_STEPS = 60  # at a double root each step only halves the error
_MOST_SETBACKS, _PROGRESS = 5, 0.8  # steps that are no shorter than this part of the shortest yet
_EXACT, _NOISY = 64 * EPSILON, 1e-7  # a step that ends the iteration; and one that may be rounding
_STUCK = 1e-2  # steps that get this short, and no shorter, are not merely far from a root
_OVERSHOOT = 1e-6  # of its range: a mixing control that passes a bound by more is held on it
_TOGETHER, _MOST_BLOCKINGS = 2.0, 12  # so are all that meet a bound within twice that distance
_FLAT = 1e-3  # a curvature that is this part of the stiffness leaves a best response too touchy
_FAR = 0.1  # of its range: a smoothed control this far from the best response may be mixing


class Root(NamedTuple):
    point: Point
    values: Array  # (C, n) as a result reports them
    is_stable: bool  # whether the flow may come to rest here


def may_mix(terms: Terms, point: Point, scales: Scales) -> Array:
    """(C, A) The controls to be found from their players' indifference, and not by minimising H."""
    best, system = terms.choice(point), terms.system
    is_far = ~(np.abs(best.control - point.control) <= _FAR * terms.width)
    # H may be flat along a combination of a state's controls, though curved in each.
    has_far = np.bincount(terms.control_state, is_far.ravel(), point.mass.size) > 0
    mixing = has_far[terms.control_state].reshape(is_far.shape)
    mixing = (mixing | (best.curvature <= _FLAT * scales.stiffness)) & (best.curvature >= 0)
    for options, temperature in zip(system.choices, system.temperature.T, strict=True):
        mixing[:, options] = (temperature == 0)[:, None]
    return mixing


def find_root(terms: Terms, point: Point, scales: Scales, mixing: Array | None = None) -> Root:
    """Raises `Breakdown` unless the steps shrink to the level of rounding."""
    mixing = np.zeros(point.control.shape, dtype=bool) if mixing is None else mixing
    shortest, setbacks = np.inf, 0
    for _ in range(_MOST_STEPS):
        point, norm = _normalised(terms, point)
        change, linear = _feasible_step(terms, point, scales, norm, mixing)
        before, point = point, _moved(terms, point, change, mixing)
        size = _distance(terms, before, point, scales)
        if size <= _EXACT or shortest / 1.5 <= size <= _NOISY:
            point, norm = _normalised(terms, point)
            generator = terms.generator(point)[0]
            values = full_values(terms.system, generator, norm, point.value, point.gain)
            return Root(point, values, linear.is_stable)
        shortest, setbacks = min(shortest, size), setbacks + (size >= _PROGRESS * shortest)
        if setbacks > _MOST_SETBACKS:
            break
    if shortest < _STUCK:
        raise Breakdown(
            f"Newton's steps stop shrinking at {shortest:.0e}, as they do where rates or costs "
            "differ by too many orders of magnitude"
        )
    raise Breakdown("Newton's method does not converge")


def _normalised(terms: Terms, point: Point) -> tuple[Point, Normalisation]:
    """With one gain for each closed set, and relative values that are zero at its anchor."""
    sets = ClosedSets.of(terms.system, point.mass, point.control)
    norm = by_closed_set(sets, terms.generator(point)[0], point.mass)
    origin, gain = (
        (norm.gain_share @ part.ravel()[norm.value_anchor]).reshape(part.shape)
        for part in (point.value, point.gain)
    )
    gain += terms.system.discount[:, None] * origin
    return point._replace(value=point.value - origin, gain=gain), norm


def _feasible_step(
    terms: Terms, point: Point, scales: Scales, norm: Normalisation, mixing: Array
) -> tuple[Point, Linearisation]:
    """Hold the mixing controls that would be the first to pass a bound, until none would."""
    blocked = np.full(point.control.shape, np.nan)
    for _ in range(_MOST_BLOCKINGS):
        linear = Linearisation(terms, point, scales, norm, mixing=mixing, blocked=blocked)
        change = linear.step()
        control = point.control + change.control
        within = np.clip(control, terms.system.lower, terms.system.upper)
        is_past = mixing & (np.abs(control - within) > _OVERSHOOT * terms.width)
        if not is_past.any():
            return change, linear
        fraction = np.where(is_past, (within - point.control) / change.control, np.inf)
        blocked = np.where(fraction <= _TOGETHER * max(fraction.min(), 0.0), within, blocked)
    raise Breakdown("no mix within a control's bounds makes its players indifferent")


def _moved(terms: Terms, point: Point, change: Point, mixing: Array) -> Point:
    value, gain, control, mass, field = (x + dx for x, dx in zip(point, change, strict=True))
    within = np.clip(control, terms.system.lower, terms.system.upper)
    mass = np.maximum(mass, 0.0)
    mass /= mass.sum(axis=1, keepdims=True)
    point = Point(value, gain, within, mass, np.clip(field, *terms.field_range))
    control = np.where(mixing, within, terms.choice(point).control)
    if not np.isfinite(control).all():
        raise Breakdown("the Hamiltonian has no minimum, as some control can grow without bound")
    return point._replace(control=normalised(terms.system.choices, control))


def _distance(terms: Terms, before: Point, after: Point, scales: Scales) -> float:
    change = Point(*(x - y for x, y in zip(after, before, strict=True)))
    unit = np.ptp(after.value, axis=1) + scales.cost / scales.rate
    values = np.abs(change.value).max(axis=1) / unit
    controls = np.abs(change.control) / (terms.width + np.abs(after.control))
    return max(length(terms, change), float(values.max()), float(controls.max(initial=0.0)))
