"""Linearise the stationary equations of all classes in all unknowns, as one sparse system.

The controls stay among the unknowns. So a control in which H is flat needs no formula: it takes the
value that keeps its slope at zero, through its effect on the mean fields.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.choices import references
from ...numerics import Array
from ...numerics.arnoldi import ritz_values
from .chains import Normalisation, balanced_rows, value_rows, with_totals
from .linear import Factors, assembled, diagonal, entries, scaled_rows
from .terms import Point, Terms

# This part of its own scale is added to the equation of a control or a price, so that one which the
# equations leave open stays where it is. It changes the steps a little, and their limit not at all.
_PROXIMAL = 1e-9
# Directions searched for a growing mode. Among more mean fields than this, a mode that a
# lengthening step has just passed has an outlying eigenvalue, and those are found first.
_MOST_DIRECTIONS = 16
_TRUSTED = 0.1  # of an eigenvalue's real part: the largest residual at which its sign is believed


class Linearisation:
    """The factored equations of an implicit Euler step of length `wait`, or of Newton's if ∞.

    The controls that are `mixing` (C, A) are free unless their slopes push them past a bound. The
    others minimise H already, so they are free only inside their bounds. A control is also held
    wherever `blocked` (C, A) is not NaN. No change in a rate sends players to a state that
    `is_empty` (C, n), so an epidemic without a seed is no growing mode. An `active_set` overrides
    those rules: it gives (C, A) controls that are free, and (C·B,) whether each budget binds.
    """

    def __init__(
        self,
        terms: Terms,
        point: Point,
        norm: Normalisation,
        wait: float = np.inf,
        mixing: Array | None = None,
        blocked: Array | None = None,
        is_empty: Array | None = None,
        active_set: tuple[Array, Array] | None = None,
    ) -> None:
        self._terms, self._point, self._norm, self._wait = terms, point, norm, wait
        system, scales = terms.system, terms.scales
        slopes, size = terms.slopes(point), point.mass.size
        self.generator, _, hamiltonian = terms.generator(point)
        slight = scales.slight_discount * np.isfinite(wait)
        self._value_error = hamiltonian - slight[:, None] * point.value - point.gain
        # A price or a mean field of controls has no inertia of its own, so it is given some.
        self._lag = np.zeros(len(point.field))
        self._lag[terms.instant_fields] = 1 / (wait * scales.rate)

        # An option's slope is taken against the likeliest one, which makes room for it.
        count, places = point.control.size, np.arange(point.control.size)
        usable = point.control if blocked is None else np.where(blocked == 0, -1.0, point.control)
        reference = _references(terms, usable)
        is_option, is_reference = reference >= 0, reference == places
        totals = entries(reference[is_option], places[is_option], (count, count))
        rival = np.where(is_option, slopes.slope.ravel()[reference], 0.0)
        slope = slopes.slope - rival.reshape(point.control.shape)
        target = _targets(terms, point.control, slope, slopes.curvature, mixing).ravel()
        if blocked is not None:
            target = np.where(np.isnan(blocked.ravel()), target, blocked.ravel())
        if active_set is not None:
            target[active_set[0].ravel()] = np.nan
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
        free = self._free = entries(*ends, (count, count), signs)
        self._is_held = is_held.reshape(point.control.shape)
        hessian = slopes.hessian + diagonal(_PROXIMAL * scales.stiffness)

        by_value, anchors = value_rows(self.generator, system.discount + slight, norm)
        moves = np.where(is_held & (self._control_error == 0), 0.0, slopes.slope.ravel())
        self._unmoved_slope = (slopes.slope.ravel() - moves).reshape(point.control.shape)
        effect = entries(terms.control_state, places, (size, count), -moves)
        receives = balanced_rows(norm) * (1.0 if is_empty is None else ~is_empty.ravel())
        flux_by_control = scaled_rows(
            point.mass.ravel()[terms.control_state], slopes.slope_by_value
        )
        by_control = scaled_rows(-receives, flux_by_control.T)
        balance = with_totals(diagonal(np.full(size, 1 / wait)) - self.generator.T, norm)
        # A budget's row asks for its usage to meet the limit or, if it is slack, for no price.
        self._drift = terms.drift(point)
        self._response, own_field = np.ones((2, len(point.field)))
        binds = self._drift[terms.prices] > -point.field[terms.prices]
        if active_set is not None:
            binds, rise = active_set[1], scales.price_per_usage * terms.overspending(point)
            self._drift[terms.prices] = np.where(binds, rise, -point.field[terms.prices])
        self._response[terms.prices] = scales.price_per_usage * binds
        own_field[terms.prices] = np.where(binds, _PROXIMAL, 1.0)
        fields = [slopes.field_by_control, slopes.field_by_mass, slopes.field_by_field]
        fields = [scaled_rows(-self._response, matrix) for matrix in fields]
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
            [None, None, *fields[:2], fields[2] + diagonal(own_field + self._lag)],
        ]
        self._factors = Factors(assembled(blocks))

    @property
    def is_stable(self) -> bool:
        """Whether none of the flow's modes grows at a rate above 1/`wait`.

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
        """Return the change in each unknown."""
        flux, drift = self._imbalance(self._point, self._point)
        return self._solved(flux, drift, self._value_error, self._control_error)

    def correction(self, landed: Point, start: Point | None = None) -> Point:
        """Return what a second iteration would add at a point whose controls are optimal."""
        return self._solved(*self._imbalance(landed, self._point if start is None else start))

    def carried(self, change: Point) -> Point:
        """Return the change in the end of a step that this change in its start makes."""
        flux = change.mass.ravel() / self._wait
        flux[self._norm.mass_anchor] = 0.0
        return self._solved(flux, self._lag * change.field)

    def derivative(self, direction: Array) -> Point:
        """Return the rate at which a root moves as the table moves along `direction` (C, columns).

        It keeps the active set, and the probabilities of ending in each closed set.
        """
        terms, control = self._terms, self._point.control
        slopes = terms.table_slopes(self._point, direction)
        is_on = [self._is_held & (control <= terms.low), self._is_held & (control >= terms.high)]
        shift = np.select(is_on, [slopes.lower, slopes.upper])
        effect = np.where(shift != 0, shift * self._unmoved_slope, 0.0).ravel()
        effect = np.bincount(terms.control_state, effect, slopes.hamiltonian.size)
        return self._solved(
            balanced_rows(self._norm) * slopes.flux.ravel(),
            self._response * slopes.field,
            slopes.hamiltonian.ravel() + effect,
            shift.ravel() - self._free @ slopes.slope.ravel(),
        )

    def _imbalance(self, at: Point, start: Point) -> tuple[Array, Array]:
        """Return the residuals of the masses and the fields, for a step from `start` to `at`."""
        norm = self._norm
        generator = self.generator if at is self._point else self._terms.generator(at)[0]
        flux = generator.T @ at.mass.ravel() - (at.mass - start.mass).ravel() / self._wait
        if len(norm.mass_anchor):
            flux[norm.mass_anchor] = norm.weight - norm.absorption.T @ at.mass.ravel()
        drift = self._drift if at is self._point else self._terms.drift(at)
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
        # Rounding must not lift a control off the bound on which it is held.
        control = np.where(self._is_held.ravel(), control_error, control).reshape(at.control.shape)
        return Point(value.reshape(shape), gain.reshape(shape), control, mass.reshape(shape), field)


def _references(terms: Terms, control: Array) -> Array:
    """Return (C·A,) for each option the place of its choice's likeliest, and −1 for the rest."""
    own = references(terms.system.choices, control)
    return np.where(own >= 0, own + control.shape[1] * terms.classes[:, None], -1).ravel()


def _targets(
    terms: Terms, control: Array, slope: Array, curvature: Array, mixing: Array | None
) -> Array:
    """Return (C, A) where each control is held, or NaN if it is free.

    The rule for those that mix is the primal–dual active set method (Hintermüller, Ito and Kunisch,
    SIAM J. Optim. 13, 2002).
    """
    is_free = (terms.low < control) & (control < terms.high) & (curvature > 0)
    target = np.where(is_free, np.nan, control)
    if mixing is None:
        return target
    pushed = control - slope / np.fmax(curvature, terms.scales.stiffness)
    bounds = terms.system.lower, terms.system.upper
    return np.where(
        mixing, np.select([pushed <= terms.low, pushed >= terms.high], bounds, np.nan), target
    )


def has_growing_mode(response: Callable[[Array], Array], count: int) -> bool:
    """Tell whether the `count` mean fields amplify a disturbance faster than a step can follow.

    A chain by itself only damps, so every growing mode passes through the mean fields. Let G be
    their response to themselves within one step; for an epidemic that is the next-generation
    matrix. A mode outgrows the step where an eigenvalue of G has a real part above 1, which is
    where one of (I − G)⁻¹ has a negative one. `response` applies that inverse.
    """
    values, residuals = ritz_values(response, count, _MOST_DIRECTIONS)
    return bool((residuals < -_TRUSTED * values.real).any())
