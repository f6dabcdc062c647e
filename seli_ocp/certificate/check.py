"""Check a result against an independent integration of the HJ and Kolmogorov equations.

The check has its own scheme (discontinuous Galerkin, two degrees higher), its own adaptive meshes
on a lattice that has no point in common with a solver's, and it finds the junctions for itself.

One such integration gives a residual, which can be far smaller than the error: errors in the mean
fields feed back through every class. So the check also takes Newton's step from the result towards
the exact equilibrium, and measures the distance to where that lands.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..model.flow import MeanFieldFlow
from ..numerics import Array
from ..numerics.failures import Exhausted
from ..numerics.mesh import FIXED, JUNCTION, KINK, Cuts
from ..numerics.piecewise import Piecewise, interpolate
from ..numerics.refinement import Lattice
from ..numerics.schemes import scheme
from ..response.gradual import has_many_controls
from ..response.indirect.method import solve_hj
from ..response.method import follow_policy
from ..response.problem import Discretisation, Problem
from ..response.response import Response
from ..response.rounds import Guess, Request
from ..results.certificate import Certificate
from ..results.curves import Curves
from ..results.names import Names
from ..systems.reduced.fields import field_mesh
from ..systems.reduced.fixed_point import FixedPoint
from .deviation import Deviation, measure_deviation
from .distance import Largest, largest_error, rounding_blur

# This factor covers what sampling misses of the largest error, and the check's own error.
SAFETY = 2.0
# The unit of the check's lattice, in horizons, is irrational, so no point is also a solver's.
_UNIT = 3 / math.pi
# Small quantities are resolved this well at least, or a coarse mesh could hide their growth.
_RELATIVE = 1e-2
# One check solves the HJ equations at most this often; and this many hints are kept in all.
_MOST_ATTEMPTS, _MOST_HINTS = 6, 8


@dataclass(frozen=True, eq=False)
class Verdict:
    """This is a certificate, with what a solver needs in order to act on it."""

    certificate: Certificate
    gap_place: str = ""  # where the control is furthest from the best response
    best_response: Response | None = None  # to the candidate's mean fields
    hints: tuple[Piecewise, ...] = ()  # the problem's, and any deeper basins that the check found
    is_unproved: bool = False  # whether the global minimum of H could not be established
    failure: Exception | None = None  # why no finer mesh could do better, if that is known
    is_by_audit: bool = False  # whether the check accepted the result, and the audit refused it


def certify(
    problem: Problem,
    curves: Curves,
    tolerance: float,
    tol: float,
    names: Names,
    limits: Discretisation | None = None,
    rival_price: Array | None = None,
    latest: float = 0.0,
) -> Verdict:
    """Certify `curves` by an integration with the local `tolerance`, well below their `tol`.

    A fixed policy pays no shadow price, but a deviating player does; that is `rival_price`. A
    bang-bang control that jumps early or late by up to `latest` is wrong by just that time.
    """
    request, guess = own_request(problem, curves, tolerance, limits)
    flow = request.flow
    price = curves.price if rival_price is None else rival_price
    free = replace(problem, policy=None)
    if problem.policy is not None and problem.system.equations.formulas.control_fields:
        free = replace(free, field=flow.field)  # which jumps and bends wherever the policy does
    optimising = replace(request, problem=free, flow=replace(flow, price=price))
    # A policy that mixes can be right, though the formula picks a bound by the last digits of σ.
    indifference = 0.0 if problem.policy is None else tol
    best, deviation, hints = _best_response(optimising, guess, curves, names, indifference)
    problem = replace(problem, hints=hints)
    response = best if problem.policy is None else follow_policy(request, problem.policy, guess)
    error = distance_to_equilibrium(
        replace(request, problem=problem), response, curves, names, latest
    )

    exploitability, doubt, failure = max(float(deviation.gain.max()), 0.0), deviation.doubt, None
    if problem.policy is not None:
        exploitability = exploitability if math.isfinite(doubt.distance) else math.inf
    else:
        blur = rounding_blur(best, flow, problem, names)
        error.keep(relative_gain(deviation, best), deviation.gap.place)
        error.keep(doubt.distance, doubt.place)
        error.keep(blur.distance, blur.place)
        error.keep(deviation.at_a_pole, "the values")
        failure = _beyond_meshes(deviation, error.distance, names)
    gap = deviation.gap
    certificate = Certificate(SAFETY * error.distance, exploitability, gap.distance, error.place)
    is_unproved = problem.policy is None and math.isinf(doubt.distance)
    return Verdict(certificate, gap.place, best, hints, is_unproved, failure)


def relative_gain(deviation: Deviation, response: Response) -> float:
    """Turn the gain from deviating into an error in the values, which must be at least as large."""
    size = np.maximum.reduceat(np.abs(response.value).max(axis=(1, 2)), response.mesh.first)
    return float((deviation.gain / np.maximum(size, 1.0)).max()) / SAFETY


def _beyond_meshes(deviation: Deviation, error: float, names: Names) -> Exhausted | None:
    """Say why no finer mesh could lower this `error`, if that is known."""
    for k, place in deviation.kinks.items():
        return Exhausted(
            f"a term has a kink or a jump in the control {names.controls[k]!r}, at {place:.4g}, "
            "and a better control may lie beyond it",
            "Smooth it, or use one control for each side.",
        )
    if deviation.at_a_pole == error > 0:
        return Exhausted(
            "a term is so steep on a control's bound that stopping just short of it shows",
            "Try a larger tol, or move that bound a little way in.",
        )
    return None


def own_request(
    problem: Problem, curves: Curves, tolerance: float, limits: Discretisation | None
) -> tuple[Request, Guess]:
    """Set up a response to the mean fields of `curves`, on the check's own scheme and meshes."""
    system, mesh, known = problem.system, curves.value.mesh, curves.field.mesh
    setup = Discretisation(
        scheme("galerkin", max(curves.control.size + 2, 7)),
        Lattice(_UNIT * system.horizon),
        max_intervals=4 * max(mesh.counts.max(), limits.max_intervals if limits else 2000),
        relative=_RELATIVE,
        skips_junctions=has_many_controls(system.equations),
    )
    if limits is not None:
        setup = replace(
            setup,
            relative=_RELATIVE if limits.relative is None else limits.relative,
            deadline=limits.deadline,
            executor=limits.executor,
            workers=limits.workers,
        )
    # The result's step sizes are the first guess at the check's, so no feature is stepped over.
    cuts = setup.lattice.fill(mesh, np.minimum(2 * mesh.width, system.horizon / 3))
    field_cuts = [
        setup.lattice.fill(known, 1.5 * known.width),
        known.cuts.take(known.origin == KINK),
    ]
    junctions = mesh.times_of(JUNCTION)
    if setup.skips_junctions:  # those that matter are the kinks of the mean fields
        junctions = np.union1d(junctions, known.times_of(KINK))
    jumps = known.times_of(JUNCTION)
    if system.equations.formulas.control_fields:  # on a user's mesh, they may jump at any edge
        jumps = np.union1d(jumps, known.times_of(FIXED))
    own = field_mesh(problem, setup, Cuts.join(field_cuts), junctions, jumps)
    field = problem.field or interpolate(own, setup.scheme.degree + 1, curves.field)
    flow = MeanFieldFlow(system, field, curves.price, junctions)
    return Request(problem, setup, flow, tolerance, with_control=False), Guess(curves.value, cuts)


def _best_response(
    request: Request, guess: Guess, curves: Curves, names: Names, indifference: float
) -> tuple[Response, Deviation, tuple[Piecewise, ...]]:
    """Solve the HJ equations, and repeat with a hint while the proof finds a lower minimum of H."""
    problem, system = request.problem, request.flow.system
    claimed = MeanFieldFlow(system, curves.field, request.flow.price)
    for attempts_left in reversed(range(_MOST_ATTEMPTS)):
        best = solve_hj(replace(request, problem=problem), guess)
        deviation = measure_deviation(problem, claimed, curves, best, names, indifference)
        if deviation.kinks or not (deviation.witnesses and attempts_left):
            break
        hint = deviation.hint(len(system.share), system.horizon)
        problem = replace(problem, hints=(*problem.hints, hint)[-_MOST_HINTS:])
    return best, deviation, problem.hints


def distance_to_equilibrium(
    request: Request, response: Response, curves: Curves, names: Names, latest: float = 0.0
) -> Largest:
    """Measure how far the curves are from where Newton's step lands, and say where most."""
    point = FixedPoint(request.problem, request.setup, request.flow, response, request.tolerance)
    step = point.step(0.0, 1e-7)
    largest = largest_error(request.problem, curves, step, names, latest)
    # Where the step is cut short or cannot be taken, its length says nothing about the error.
    if step.unsolved > 1e-2 and step.unsolved * point.norm > 1e-14:
        largest.keep(math.inf, largest.place)
    largest.keep(max(step.overshoot, np.abs(point.slack).max(initial=0.0)), largest.place)
    return largest
