"""Measure a stationary candidate's distance from an equilibrium, and prove its controls optimal.

A residual can be far smaller than the error, as near a bifurcation or in a chain that mixes slowly.
So the check takes Newton's steps from the candidate and measures the distance to where they end. It
adds how far rounding in the equations could move that end, estimated from random perturbations
(Kenney and Laub, SIAM J. Sci. Comput. 15, 1994).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...model.closed_sets import ClosedSets
from ...model.system import System
from ...numerics import EPSILON, Array
from ...numerics.failures import Breakdown
from ...response.indirect.minimiser import minimiser_of
from ...results.certificate import Certificate
from ...results.names import Names
from ...results.stationary import Profile
from ..check import SAFETY
from ..optimality import check_optimality
from .algebra import Solver
from .conditions import Conditions, State, points_at
from .hidden import hidden_errors
from .ties import sets_under_tied_policies

_MOST_STEPS = 12
_SETTLED = 0.02  # a step that is this part of the distance so far ends the iteration
_PROBES = 3  # of rounding
_MARGIN = 1e-9  # of H: a minimum that is higher by this is another one, and not a tie
_APART = 1e-6  # two controls that differ by this much and cost the same show indifference
_DOMINANT = 100.0  # an error that is so many times the others is the reason for a failure
_ABOUT_THE_MINIMUM = "Try narrower bounds, fewer coupled controls, or terms convex in them."


class Verdict(NamedTuple):
    """A certificate, and what the check found out on the way."""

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
    given = State(profile.value - origin, profile.control, profile.mass, price, gain, profile.field)
    try:
        with np.errstate(all="ignore"):
            return _verdict(system, given, origin, names)
    except Breakdown as reason:
        unknown = Certificate(math.inf, math.inf, math.inf, f"not checked, as {reason}")
        nothing = np.full(profile.control.shape, np.nan)
        sets = ClosedSets.of(system, profile.mass, profile.control)
        return Verdict(unknown, nothing > 0, nothing, sets)


def _verdict(system: System, given: State, origin: Array, names: Names) -> Verdict:
    unit = np.maximum(np.abs(given.value + origin), 1.0)

    def measure(change: State) -> tuple[float, str]:
        price = change.price / np.maximum(given.price, 1.0)
        return _largest(change._replace(value=change.value / unit, price=price), names)

    first = Conditions(system, given)
    exact, conditions, blur = _refined(system, given, first, lambda change: measure(change)[0])
    centred = exact._replace(value=exact.value - _means(system, conditions, exact.value))
    uncertainty = given.like(np.abs(centred.flat() - given.flat()) + blur)
    # Where no price changes the usage, Newton's steps cannot show that a limit is missed.
    missed = np.where(exact.price > 0, conditions.overspending, conditions.overspending.clip(0))
    missed /= np.maximum(np.abs(system.limit) / system.horizon, 1.0)
    errors = [measure(uncertainty), _worst("the budget", missed, names)]
    sets = sets_under_tied_policies(system, exact, conditions)
    if sets.depends_on_path.any() or sets.is_contested.any():
        errors.append((math.inf, "the weights of the closed sets"))

    classes, points = np.arange(len(unit)), points_at(system, exact.field, exact.price)
    witness, doubt = np.full(given.control.shape, np.nan), ""
    if given.control.size:
        proof = check_optimality(system, classes, points, exact.value, exact.control)
        witness = proof.witness
        distance = np.where(conditions.is_stationary, 0.0, proof.distance)
        distance = np.fmax(distance, np.abs(witness - given.control))
        errors.append(_worst("the control", np.where(proof.is_open, np.inf, distance), names))
        errors.append((float(proof.off_the_bound.max() / unit.max()), "the values"))
        if proof.is_open.any():
            doubt = f"the global minimum of the Hamiltonian is not established for {errors[-2][1]}"
        for k, place in proof.kinks.items():
            doubt = (
                f"a term has a kink or a jump in the control {names.controls[k]}, at {place:.4g}"
            )

    gains, gap, is_indifferent = _deviation(system, given, first, exact, conditions, witness)
    scale = np.where(system.discount > 0, unit.max(axis=1), np.abs(exact.gain).max(axis=1))
    errors.append((float((gains / np.maximum(scale, 1.0)).max()) / SAFETY, "the exploitability"))
    error, worst = max(errors, key=itemgetter(0))
    advice = _ABOUT_THE_MINIMUM if doubt else ""
    field_error = SAFETY * uncertainty.field
    for hidden in hidden_errors(system, exact, conditions, field_error, measure, names):
        if hidden.error > _DOMINANT * max(error, EPSILON):
            doubt, advice = hidden.reason, hidden.advice
        error, worst = max((error, worst), (hidden.error, hidden.place), key=itemgetter(0))
    low, high = system.clip(np.array([system.lower, system.upper]), classes)
    is_mixed = is_indifferent & (low < given.control) & (given.control < high)
    certificate = Certificate(SAFETY * error, float(gains.max()), gap, worst)
    return Verdict(certificate, is_mixed, witness, sets, doubt, advice)


def _refined(
    system: System, given: State, conditions: Conditions, length: Callable[[State], float]
) -> tuple[State, Conditions, Array]:
    """Return where Newton's steps end, the conditions there, and how far that is uncertain."""
    state, rng = given, np.random.default_rng(0)
    for _ in range(_MOST_STEPS):
        solve = conditions.inverse()
        step = solve(-conditions.residual)
        rounding = EPSILON * (abs(conditions.jacobian) @ conditions.sizes)
        probes = [solve(rounding * rng.uniform(-1, 1, len(step))) for _ in range(_PROBES)]
        blur = np.abs(probes).max(axis=0)
        state = given.like(state.flat() + step)
        state = state._replace(
            control=np.clip(state.control, system.lower, system.upper),
            mass=np.maximum(state.mass, 0.0),
            price=np.maximum(state.price, 0.0),
            field=np.clip(state.field, *system.field_range(np.zeros(()))),
        )
        conditions = Conditions(system, state)
        moved = length(given.like(state.flat() - given.flat()))
        if length(given.like(step)) <= _SETTLED * moved + length(given.like(blur)):
            return state, conditions, blur
    return state, conditions, blur + _MOST_STEPS * np.abs(step)


def _means(system: System, conditions: Conditions, value: Array) -> Array:
    """Return (C, n) each state's expected value in the long run, or zero with a discount."""
    if system.discount.all():
        return np.zeros_like(value)
    # The mean μ of w is the gain of a chain whose cost is w: w + Q·z = μ, and Q·μ = 0.
    index, size = conditions.index, len(conditions.residual)
    own = np.append(index.value, index.gain)
    right = np.zeros(size)
    right[index.value] = -value
    mean = Solver(conditions.jacobian[own][:, own])(right[own])[value.size :]
    return mean.reshape(value.shape) * (system.discount == 0)[:, None]


def _deviation(
    system: System,
    given: State,
    at_given: Conditions,
    exact: State,
    at_exact: Conditions,
    witness: Array,
) -> tuple[Array, float, Array]:
    """Return what each class can gain at most, the control gap, and where players mix.

    No deviation saves more per unit time than the largest excess of H over its minimum, at the
    values of the candidate's own policy against its own mean fields, plus the worth of any budget
    that has a price and is not used up.
    """
    index, classes = at_given.index, np.arange(len(system.share))
    if not given.control.size:
        return np.zeros(len(classes)), 0.0, np.zeros(given.control.shape, dtype=bool)
    rows = np.append(index.value, index.gain)
    change = Solver(at_given.jacobian[rows][:, rows])(-at_given.residual[rows])
    value = given.value + change[: index.value.size].reshape(index.value.shape)
    points = points_at(system, given.field, given.price)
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
    excess = height(given.control) - np.fmin(own, least)
    excess = np.where(np.isnan(excess), np.inf, excess).max(axis=1, initial=0.0)
    excess += (given.price * np.maximum(-at_given.overspending, 0.0)).sum(axis=1)
    gains = excess / np.where(system.discount > 0, system.discount, 1.0)
    return gains, float(np.abs(response - given.control).max()), is_indifferent


def _largest(change: State, names: Names) -> tuple[float, str]:
    found = [
        _worst("the value in", change.value, names),
        _worst("the probability of", change.mass, names),
        _worst("the control", change.control, names),
        _worst("the shadow price of", change.price, names),
        _worst("the mean field", change.field[None], names),
    ]
    return max(found, key=itemgetter(0))


def _worst(what: str, errors: Array, names: Names) -> tuple[float, str]:
    """Return the largest of `errors` (C, ·), and its place in words."""
    if not errors.size:
        return 0.0, ""
    errors = np.nan_to_num(np.abs(errors), nan=np.inf, posinf=np.inf)
    class_index, k = np.unravel_index(errors.argmax(), errors.shape)
    known = {"the control": names.controls, "the mean field": names.mean_fields}
    known |= dict.fromkeys(("the budget", "the shadow price of"), names.budgets)
    place = f"{what} {known.get(what, names.states)[k]}"
    return float(errors.max()), place + (f" of class {class_index + 1}" if len(errors) > 1 else "")
