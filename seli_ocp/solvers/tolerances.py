"""Derive every inner tolerance of a timed solve or of a plan from the user's `tol`.

`tol` bounds the error of a result. An inner tolerance bounds a local error, such as one cell's or a
residual, which the game may magnify. The layers below the solvers see only inner tolerances.
"""

from __future__ import annotations

from ..model.system import System
from ..systems.reduced.controller import LOOSEST, TIGHTEST

ROUGH = 1e-4  # of a guess, and of an equilibrium that only serves to start another
_MARGIN = 8.0  # local errors usually add up to less than this many times their tolerance
# A tightening aims at this part of `tol`, and multiplies the tolerance by a factor in this range.
_AIM, _FACTORS = 0.3, (1e-3, 0.2)
_PLAN_MARGIN, _LOOSEST_FOR_A_PLAN = 30.0, 1e-6


def for_newton(tol: float, system: System) -> float:
    """Return the inner tolerance at which Newton's method usually meets `tol`."""
    span = system.field_unit().max(initial=1.0)
    return max(min(tol / _MARGIN, LOOSEST / 2) / span, TIGHTEST)


def for_arcs(tol: float, system: System) -> float:
    """Tighten Newton's tolerance for arcs, where a second certificate costs more than cells do."""
    return max(for_newton(tol, system) / 4, TIGHTEST)


def for_plan(last: float) -> float:
    """Return the next inner tolerance of a planner's arcs. At first, `last` is the user's `tol`."""
    return max(min(last / _PLAN_MARGIN, _LOOSEST_FOR_A_PLAN), TIGHTEST)


def for_algorithm_1(threshold: float) -> float:
    """Return an inner tolerance at which the sweeps' errors blur no change of `threshold`."""
    return max(threshold / 30, TIGHTEST)


def for_given_policy(tol: float) -> float:
    """Return the tolerance to which a user's policy is fitted."""
    return tol / 100


def for_given_fields(tol: float) -> float:
    """Return the tolerance for fitting a user's mean fields, whose errors the controls magnify."""
    return tol / 1000


def for_unconverged(tol: float, residual: float) -> float:
    """Return the inner tolerance that an iterate with this residual deserves to be checked at."""
    return max(tol, min(residual, LOOSEST)) / _MARGIN


def for_certificate(inner_tolerance: float) -> float:
    """Return the certificate's tolerance, which must resolve more than the solver's did."""
    return max(inner_tolerance / 2, TIGHTEST)


def tightened(inner_tolerance: float, tol: float, error: float = 0.0) -> float:
    """Return the inner tolerance to try after this one left an `error`; without one, the next."""
    least, most = _FACTORS
    factor = min(max(_AIM * tol / error, least), most) if error else most
    return max(inner_tolerance * factor, TIGHTEST)
