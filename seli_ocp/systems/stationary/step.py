"""The stationary equations of all classes, linearised in all unknowns as one sparse system.

The controls stay among the unknowns. So a control in which H is flat needs no formula: it takes the
value that keeps its slope at zero, through its effect on the mean fields.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics import Array
from .chains import Normalisation, balanced_rows, with_totals
from .growth import has_growing_mode
from .linear import Factors, assembled, diagonal, entries, scaled_rows
from .terms import Point, Terms
from .values import value_rows

# This part of `Scales.stiffness` is added to H's curvature, so that a control which the equations
# leave open stays where it is. It changes the steps a little, and their limit not at all.
_PROXIMAL = 1e-9
# A discount of this part of the fastest rate gives every policy values, whatever its closed sets.
_SLIGHT = 1e-8


class Scales(NamedTuple):
    rate: float  # the fastest at which any state is left
    cost: Array  # (C,) how much the states' and the controls' costs differ
    stiffness: Array  # (C, A) the curvature at which a control's whole range would cost that much
    impatience: Array  # (C,) a slight discount for each class that has none

    @classmethod
    def at(cls, terms: Terms, point: Point) -> Scales:
        point = point._replace(value=np.zeros_like(point.mass), control=terms.middle)
        generator, cost, _ = terms.generator(point)
        effort = np.nan_to_num(np.abs(terms.slopes(point).slope) * terms.width, posinf=0.0)
        spread = np.maximum(np.ptp(cost, axis=1), effort.max(axis=1, initial=0.0))
        level = np.abs(cost).max(axis=1)
        spread = np.where(spread > _PROXIMAL * level, spread, np.where(level > 0, level, 1.0))
        rate = float(-generator.diagonal().min()) or 1.0
        impatience = np.where(terms.system.discount > 0, 0.0, _SLIGHT * rate)
        return cls(rate, spread, spread[:, None] / terms.width**2, impatience)


class Linearisation:
    """At `point`, for an implicit Euler step of length `wait` in the masses; or Newton's, if ∞.

    The controls that are `mixing` (C, A) are free unless their slopes push them past a bound. The
    others minimise H already, so they are free only inside their bounds. A control is also held
    wherever `blocked` (C, A) is not NaN. No change in a rate sends players to a state that
    `is_empty` (C, n), so an epidemic without a seed is no growing mode.
    """

    def __init__(
        self,
        terms: Terms,
        point: Point,
        scales: Scales,
        norm: Normalisation,
        wait: float = np.inf,
        mixing: Array | None = None,
        blocked: Array | None = None,
        is_empty: Array | None = None,
    ) -> None:
        self._terms, self._point, self._norm, self._wait = terms, point, norm, wait
        system, slopes, size = terms.system, terms.slopes(point), point.mass.size
        self.generator, _, hamiltonian = terms.generator(point)
        impatience = scales.impatience * np.isfinite(wait)
        self._value_error = hamiltonian - impatience[:, None] * point.value - point.gain
        # A mean field of controls has no inertia of its own, so it is given some.
        self._lag = np.zeros(len(point.field))
        self._lag[system.equations.formulas.control_fields] = 1 / (wait * scales.rate)

        # An option's slope is taken against the likeliest one, which makes room for it.
        count, places = point.control.size, np.arange(point.control.size)
        usable = point.control if blocked is None else np.where(blocked == 0, -1.0, point.control)
        reference = _references(terms, usable)
        is_option, is_reference = reference >= 0, reference == places
        totals = entries(reference[is_option], places[is_option], (count, count))
        rival = np.where(is_option, slopes.slope.ravel()[reference], 0.0)
        slope = slopes.slope - rival.reshape(point.control.shape)
        target = _targets(terms, point.control, slope, slopes.curvature, scales, mixing).ravel()
        if blocked is not None:
            target = np.where(np.isnan(blocked.ravel()), target, blocked.ravel())
        is_free = np.isnan(target) & ~is_reference
        is_held = ~is_free & ~is_reference
        self._control_error = np.select(
            [is_free, is_held],
            [-slope.ravel(), target - point.control.ravel()],
            1 - totals @ point.control.ravel(),
        )
        own, rivalled = places[is_free], places[is_free & is_option]
        signs = np.repeat([1.0, -1.0], [len(own), len(rivalled)])
        ends = np.append(own, rivalled), np.append(own, reference[rivalled])
        free = entries(*ends, (count, count), signs)
        hessian = slopes.hessian + diagonal(_PROXIMAL * scales.stiffness)

        by_value, anchors = value_rows(self.generator, system.discount + impatience, norm)
        moves = np.where(is_held & (self._control_error == 0), 0.0, slopes.slope.ravel())
        effect = entries(terms.control_state, places, (size, count), -moves)
        receives = balanced_rows(norm) * (1.0 if is_empty is None else ~is_empty.ravel())
        flux_by_control = scaled_rows(
            point.mass.ravel()[terms.control_state], slopes.slope_by_value
        )
        by_control = scaled_rows(-receives, flux_by_control.T)
        balance = with_totals(diagonal(np.full(size, 1 / wait)) - self.generator.T, norm)
        # The columns are the values, the gains, the controls, the masses and the mean fields.
        blocks = [
            [by_value, norm.gain_share, effect, None, -slopes.hamiltonian_by_field],
            [anchors, None, None, None, None],
            [
                free @ slopes.slope_by_value,
                None,
                free @ hessian + diagonal(is_held) + totals,
                None,
                free @ slopes.slope_by_field,
            ],
            [None, None, by_control, balance, scaled_rows(-receives, slopes.flux_by_field)],
            [None, None, -slopes.field_by_control, -slopes.field_by_mass, diagonal(1 + self._lag)],
        ]
        self._factors = Factors(assembled(blocks))

    @property
    def is_stable(self) -> bool:
        """False if any of the flow's modes grows at a rate above 1/`wait`.

        The determinant's sign shows an odd number of them, which suffices for one mean field.
        """
        if not self._factors.has_positive_determinant:
            return False
        count = len(self._lag)
        if count < 2 or not self._terms.has_interaction:
            return True
        others = np.zeros(self._factors.size - count)
        return not has_growing_mode(
            lambda drift: self._factors.solve(np.append(others, drift))[-count:], count
        )

    def step(self) -> Point:
        """The change in each unknown."""
        flux, drift = self._imbalance(self._point, self._point)
        return self._solved(flux, drift, self._value_error, self._control_error)

    def correction(self, landed: Point, start: Point | None = None) -> Point:
        """What a second iteration would add, for a point whose controls are best responses."""
        return self._solved(*self._imbalance(landed, self._point if start is None else start))

    def carried(self, change: Point) -> Point:
        """What a change in the start of a step makes of its end."""
        flux = change.mass.ravel() / self._wait
        flux[self._norm.mass_anchor] = 0.0
        return self._solved(flux, self._lag * change.field)

    def _imbalance(self, at: Point, start: Point) -> tuple[Array, Array]:
        """Of the masses and of the mean fields, for a step from `start` that ends `at` a point."""
        norm = self._norm
        generator = self.generator if at is self._point else self._terms.generator(at)[0]
        flux = generator.T @ at.mass.ravel() - (at.mass - start.mass).ravel() / self._wait
        if len(norm.mass_anchor):
            flux[norm.mass_anchor] = norm.weight - norm.absorption.T @ at.mass.ravel()
        drift = self._terms.fields(at.mass, at.control) - at.field
        return flux, drift - self._lag * (at.field - start.field)

    def _solved(
        self,
        flux: Array,
        drift: Array,
        value_error: Array | None = None,
        control_error: Array | None = None,
    ) -> Point:
        at, norm, shape = self._point, self._norm, self._point.mass.shape
        value_error = np.zeros(shape) if value_error is None else value_error
        control_error = np.zeros(at.control.size) if control_error is None else control_error
        parts = value_error.ravel(), np.zeros(len(norm.value_anchor)), control_error, flux, drift
        value, gain, control, mass, field = np.split(
            self._factors.solve(np.concatenate(parts)), np.cumsum([len(x) for x in parts[:-1]])
        )
        gain = norm.gain_share @ gain
        control = control.reshape(at.control.shape)
        return Point(value.reshape(shape), gain.reshape(shape), control, mass.reshape(shape), field)


def _references(terms: Terms, control: Array) -> Array:
    """(C·A,) For each option the place of its choice's likeliest, and −1 for other controls."""
    reference = np.full(control.shape, -1)
    for options in terms.system.choices:
        likeliest = np.array(options)[control[:, options].argmax(axis=1)]
        reference[:, options] = (control.shape[1] * terms.classes + likeliest)[:, None]
    return reference.ravel()


def _targets(
    terms: Terms,
    control: Array,
    slope: Array,
    curvature: Array,
    scales: Scales,
    mixing: Array | None,
) -> Array:
    """(C, A) Where each control is held, or NaN if it is free.

    The rule for those that mix is the primal–dual active set method (Hintermüller, Ito and Kunisch,
    SIAM J. Optim. 13, 2002).
    """
    is_free = (terms.low < control) & (control < terms.high) & (curvature > 0)
    target = np.where(is_free, np.nan, control)
    if mixing is None:
        return target
    pushed = control - slope / np.fmax(curvature, scales.stiffness)
    bounds = terms.system.lower, terms.system.upper
    return np.where(
        mixing, np.select([pushed <= terms.low, pushed >= terms.high], bounds, np.nan), target
    )


def length(terms: Terms, change: Point) -> float:
    """Of a step: the mass that it moves in any class, or its part of a mean field's range."""
    fields = np.abs(change.field) / terms.system.field_span
    return float(max(np.abs(change.mass).sum(axis=1).max(), fields.max(initial=0.0)))
