"""Refine the NLP's solution phase by phase, and certify it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...certificate.check import SAFETY
from ...certificate.planned import certify_planned
from ...numerics.failures import Breakdown
from ...numerics.history import History
from ...numerics.polynomials import lobatto_points
from ...numerics.schemes import scheme
from ...results.certificate import Certificate
from .nlp import Optimum
from .phases.conditions import HIGHEST_ON_AN_ARC, Conditions
from .phases.extremal import Extremal
from .phases.finishing import converged, finished
from .phases.reading import first_extremal

_DEGREE = 7
_MARGIN = 30.0  # the first inner tolerance is this many times below `tol`; so is each next one
_LOOSEST, _TIGHTEST = 1e-6, 1e-14
_BLURRED = 2, 7  # in turn: over how many cells the NLP is taken to spread a junction
_WITHIN_REACH = 1e4  # an error of so many `tol`s may come from the mesh; a larger one does not
_ON_THE_CAP = 1e-4  # relative to its limit, in the NLP's solution
_SAMPLES = lobatto_points(17)


def refined_by_phases(
    conditions: Conditions, found: Optimum, tol: float, history: History
) -> tuple[Extremal, Certificate]:
    """The certificate may miss `tol`. Raises `Breakdown` if there is not even a candidate."""
    tolerance = max(min(tol / _MARGIN, _LOOSEST), _TIGHTEST)
    extremal = _first_that_holds(conditions, found, tolerance, history)
    while True:
        # The conditions say how nearly a result is optimal. Only a second solve shows how much the
        # problem magnifies that, so the result is one of a higher degree, and the first its error.
        finer = extremal.on(extremal.start, scheme("gauss", _DEGREE + 2))
        finer = converged(finer, tolerance, history.note)[0]
        certificate = certify_planned(conditions.problem, finer.candidate, tol)
        distance, place = _distance(extremal, finer)
        if SAFETY * distance > certificate.error_estimate:
            certificate = replace(certificate, error_estimate=SAFETY * distance, worst=place)
        is_hopeless = certificate.error_estimate > _WITHIN_REACH * tol or tolerance <= _TIGHTEST
        if certificate.error_estimate <= tol or is_hopeless:
            return finer, certificate
        tolerance = max(tolerance / _MARGIN, _TIGHTEST)
        extremal = finished(extremal, tolerance, history.note)


def _first_that_holds(
    conditions: Conditions, found: Optimum, tolerance: float, history: History
) -> Extremal:
    """The NLP leaves open whether a control jumps at a junction, and whether an arc is real."""
    failures, tried = [], []
    for blurred in _BLURRED:
        extremal = first_extremal(conditions, found, scheme("gauss", _DEGREE), blurred)
        if (regimes := extremal.schedule.regime.tolist()) in tried:
            continue
        tried.append(regimes)
        for is_wary in (True, False):
            try:
                return finished(extremal, tolerance, history.note, is_wary)
            except Breakdown as reason:
                failures.append(reason)
    raise Breakdown(f"{failures[0]}{_endless_touches(conditions, found)}")


def _endless_touches(conditions: Conditions, found: Optimum) -> str:
    """A sentence on the first cap that may be touched without end, if there is one."""
    problem = conditions.problem
    is_reached = (found.capped > problem.cap_limits - _ON_THE_CAP).any(axis=0)
    is_suspect = is_reached & conditions.is_steered & (conditions.order > HIGHEST_ON_AN_ARC)
    if not is_suspect.any():
        return ""
    cap = int(is_suspect.argmax())
    return (
        f". The controls reach {problem.limit_labels[cap]} only in its derivative of order "
        f"{conditions.order[cap]}, so the optimum may touch it infinitely often. Cap a quantity "
        "that they reach sooner, or replace the cap by a steep cost"
    )


def _distance(one: Extremal, other: Extremal) -> tuple[float, str]:
    """On cells that have moved with the junctions, whose own shifts count too."""
    if one.schedule.regime.shape != other.schedule.regime.shape or len(one.start) != len(
        other.start
    ):
        return np.inf, "the junctions"
    problem, shift = one.problem, np.abs(other.z.time - one.z.time)
    old, new = one.across(_SAMPLES), other.across(_SAMPLES)
    state = np.abs(new.state - old.state) / np.maximum(np.abs(new.state).max(axis=(0, 1)), 1.0)
    control = np.abs(new.control - old.control) * other.importance[:, None]
    errors = np.concatenate([state, control], axis=-1)
    labels = problem.limit_labels[len(problem.cap_limits) :] + problem.control_labels
    cell, sample, which = np.unravel_index(errors.argmax(), errors.shape)
    return max(
        (float(errors.max()), f"{labels[which]}, near t = {new.t[cell, sample, 0]:.4g}"),
        (float(shift.max()), f"the junction at t = {other.z.time[shift.argmax()]:.4g}"),
    )
