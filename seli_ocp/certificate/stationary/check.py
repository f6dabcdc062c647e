"""Measure a stationary candidate's distance from an equilibrium, and prove its controls optimal.

A residual can be far smaller than the error, as near a bifurcation or in a chain that mixes slowly.
So the check takes Newton's steps from the candidate and measures the distance to where they end. It
adds how far rounding in the equations could move that end, estimated from random perturbations
(Kenney and Laub, SIAM J. Sci. Comput. 15, 1994).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model.closed_sets import ClosedSets
from ...model.system import System
from ...numerics import EPSILON, Array
from ...numerics.failures import Breakdown
from ...response.indirect.minimiser import minimiser_of
from ...results.certificate import Certificate, unchecked
from ...results.names import Names
from ...results.stationary import Profile
from ..check import SAFETY
from ..distance import Largest
from ..optimality import check_optimality
from .conditions import Conditions, State, points_at
from .hidden import hidden_errors, sets_under_tied_policies

_MOST_STEPS = 12
_SETTLED = 0.02  # a step that is this part of the distance so far ends the iteration
_PROBES = 3  # random perturbations that estimate the effect of rounding
_MARGIN = 1e-9  # a minimum higher by this fraction of H is another one, and not a tie
_APART = 1e-6  # two controls that differ by this much and cost the same show indifference
_DOMINANT = 100.0  # an error that is so many times the others is the reason for a failure
_ABOUT_THE_MINIMUM = "Try narrower bounds, fewer coupled controls, or terms convex in them."


class Verdict(NamedTuple):
    """This is a certificate, with what the check found out on the way."""

    certificate: Certificate
    is_mixed: Array  # (C, A) whether players are indifferent about a control inside its bounds
    witness: Array  # (C, A) controls that are better than the candidate's, or NaN
    sets: ClosedSets  # where Newton's steps ended, or else the candidate's own
    doubt: str = ""  # what keeps the candidate from being certified, if a closer one would not help
    advice: str = ""  # what to do about that


def certify_stationary(system: System, profile: Profile, names: Names) -> Verdict:
    """Measure how far the numbers of a result are from a stationary equilibrium of a game."""
    origin = profile.value[:, :1] * (system.discount[:, None] > 0)
    gain = np.broadcast_to(system.discount[:, None] * origin, profile.value.shape)
    price = np.broadcast_to(profile.price, system.limit.shape)
    claimed = State(
        profile.value - origin, profile.control, profile.mass, price, gain, profile.field
    )
    try:
        with np.errstate(all="ignore"):
            return _verdict(system, claimed, origin, names)
    except Breakdown as reason:
        nothing = np.full(profile.control.shape, np.nan)
        sets = ClosedSets.of(system, profile.mass, profile.control)
        return Verdict(unchecked(reason), nothing > 0, nothing, sets)


def _verdict(system: System, claimed: State, origin: Array, names: Names) -> Verdict:
    unit = np.maximum(np.abs(claimed.value + origin), 1.0)
    classes = np.arange(len(unit))
    whose = classes if len(classes) > 1 else None  # a game's only class goes without a name

    def measure(change: State) -> Largest:
        found, size = Largest(names.classes), State(*map(np.abs, change))
        found.note(size.value / unit, "the value in", names.states, class_index=whose)
        found.note(size.mass, "the probability of", names.states, class_index=whose)
        found.note(size.control, "the control", names.controls, class_index=whose)
        price = size.price / np.maximum(claimed.price, 1.0)
        found.note(price, "the shadow price of", names.budgets, class_index=whose)
        found.note(size.field, "the mean field", names.mean_fields)
        return found

    first = Conditions(system, claimed)
    exact, conditions, blur = _refined(system, claimed, first, lambda x: measure(x).distance)
    centred = exact._replace(value=exact.value - _means(system, conditions, exact.value))
    uncertainty = claimed.like(np.abs(centred.flat() - claimed.flat()) + blur)
    # Where no price changes the usage, Newton's steps cannot show that a limit is missed.
    missed = np.where(exact.price > 0, conditions.overspending, conditions.overspending.clip(0))
    missed /= np.maximum(np.abs(system.limit) / system.horizon, 1.0)
    error = measure(uncertainty)
    error.note(np.abs(missed), "the budget", names.budgets, class_index=whose)
    sets = sets_under_tied_policies(system, exact, conditions)
    if sets.depends_on_path.any() or sets.is_contested.any():
        error.keep(math.inf, "the weights of the closed sets")

    points = points_at(system, exact.field, exact.price)
    witness, doubt = np.full(claimed.control.shape, np.nan), ""
    if claimed.control.size:
        proof = check_optimality(system, classes, points, exact.value, exact.control)
        witness = proof.witness
        distance = np.where(conditions.is_stationary, 0.0, proof.distance)
        distance = np.fmax(distance, np.abs(witness - claimed.control))
        distance, own = np.where(proof.is_open, np.inf, distance), Largest(names.classes)
        own.note(distance, "the control", names.controls, class_index=whose)
        error.keep(own.distance, own.place)
        error.keep(proof.off_the_bound.max() / unit.max(), "the values")
        if proof.is_open.any():
            doubt = f"the global minimum of the Hamiltonian is not established for {own.place}"
        for k, place in proof.kinks.items():
            doubt = (
                f"a term has a kink or a jump in the control {names.controls[k]}, at {place:.4g}"
            )

    gains, gap, is_indifferent = _deviation(system, claimed, first, exact, conditions, witness)
    scale = np.where(system.discount > 0, unit.max(axis=1), np.abs(exact.gain).max(axis=1))
    error.keep((gains / np.maximum(scale, 1.0)).max() / SAFETY, "the exploitability")
    advice = _ABOUT_THE_MINIMUM if doubt else ""
    field_error = SAFETY * uncertainty.field
    for hidden in hidden_errors(system, exact, conditions, field_error, measure, names):
        if hidden.error.distance > _DOMINANT * max(error.distance, EPSILON):
            doubt, advice = hidden.reason, hidden.advice
        error.keep(hidden.error.distance, hidden.error.place)
    low, high = system.clip(np.array([system.lower, system.upper]), classes)
    is_mixed = is_indifferent & (low < claimed.control) & (claimed.control < high)
    certificate = Certificate(SAFETY * error.distance, float(gains.max()), gap, error.place)
    return Verdict(certificate, is_mixed, witness, sets, doubt, advice)


def _refined(
    system: System, claimed: State, conditions: Conditions, length: Callable[[State], float]
) -> tuple[State, Conditions, Array]:
    """Return where Newton's steps end, the conditions there, and how far that is uncertain."""
    state, rng = claimed, np.random.default_rng(0)
    for _ in range(_MOST_STEPS):
        solve = conditions.inverse()
        step = solve(-conditions.residual)
        rounding = EPSILON * (abs(conditions.jacobian) @ conditions.sizes)
        probes = [solve(rounding * rng.uniform(-1, 1, len(step))) for _ in range(_PROBES)]
        blur = np.abs(probes).max(axis=0)
        state = claimed.like(state.flat() + step)
        state = state._replace(
            control=np.clip(state.control, system.lower, system.upper),
            mass=np.maximum(state.mass, 0.0),
            price=np.maximum(state.price, 0.0),
            field=np.clip(state.field, *system.field_range(np.zeros(()))),
        )
        conditions = Conditions(system, state)
        moved = length(claimed.like(state.flat() - claimed.flat()))
        if length(claimed.like(step)) <= _SETTLED * moved + length(claimed.like(blur)):
            return state, conditions, blur
    return state, conditions, blur + _MOST_STEPS * np.abs(step)


def _means(system: System, conditions: Conditions, value: Array) -> Array:
    """Return (C, n) each state's expected value in the long run, or zero with a discount."""
    if system.discount.all():
        return np.zeros_like(value)
    # The mean μ of w is the gain of a chain whose cost is w: w + Q·z = μ, and Q·μ = 0.
    right = np.zeros(len(conditions.residual))
    right[conditions.index.value] = -value
    return conditions.values_and_gains(right)[1] * (system.discount == 0)[:, None]


def _deviation(
    system: System,
    claimed: State,
    at_claimed: Conditions,
    exact: State,
    at_exact: Conditions,
    witness: Array,
) -> tuple[Array, float, Array]:
    """Return what each class can gain at most, the control gap, and where players mix.

    No deviation saves more per unit time than the largest excess of H over its minimum, at the
    values of the candidate's own policy against its own mean fields, plus the worth of any budget
    that has a price and is not used up.
    """
    classes = np.arange(len(system.share))
    if not claimed.control.size:
        return np.zeros(len(classes)), 0.0, np.zeros(claimed.control.shape, dtype=bool)
    value = claimed.value + at_claimed.values_and_gains(-at_claimed.residual)[0]
    points = points_at(system, claimed.field, claimed.price)
    best = minimiser_of(system)(points, value, hints=witness[:, None])

    def height(control: Array) -> Array:
        return system.equations.hamiltonian(*points, value, system.clip(control, classes))[0]

    # The search may miss the narrow basin that the candidate is in; and where H is flat, rounding
    # alone picks a bound, perhaps an infinite one.
    rival = np.where(np.isfinite(best.control), best.control, exact.control)
    own, least = height(exact.control), height(rival)
    margin = _MARGIN * (np.abs(own) + np.abs(least) + np.abs(exact.gain))
    state = list(system.equations.formulas.control_state)
    is_missed, is_level = (least - own > margin)[:, state], (abs(least - own) <= margin)[:, state]
    is_apart = ~(np.abs(best.control - exact.control) <= _APART) & is_level
    is_indifferent = at_exact.is_tied & ((best.curvature == 0) | is_apart)
    response = np.where(is_indifferent | is_missed, exact.control, best.control)
    excess = height(claimed.control) - np.fmin(own, least)
    excess = np.where(np.isnan(excess), np.inf, excess).max(axis=1, initial=0.0)
    excess += (claimed.price * np.maximum(-at_claimed.overspending, 0.0)).sum(axis=1)
    gains = excess / np.where(system.discount > 0, system.discount, 1.0)
    return gains, float(np.abs(response - claimed.control).max()), is_indifferent
