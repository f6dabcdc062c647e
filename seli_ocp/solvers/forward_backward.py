"""Run Algorithm 1 until its control stops moving, and certify the result."""

from __future__ import annotations

from dataclasses import replace

from ..model.flow import MeanFieldFlow
from ..numerics.failures import Breakdown, Exhausted, Stalled
from ..numerics.piecewise import Piecewise
from ..response.algorithm_1 import Algorithm1
from ..response.fixed_policy import FixedPolicy
from ..response.problem import Problem
from ..response.response import Response
from ..response.rounds import Request
from ..results.solution import Solution
from ..systems.reduced.controller import TIGHTEST
from ..systems.reduced.iteration import FixedPointIteration
from ..systems.reduced.loop import converge
from ..systems.reduced.start import cold_start
from .diagnosis import rounding_floor, unproved
from .refinement import better, tightened
from .run import Run

_FALL = 0.99  # an error below this part of the least so far shows that the sweeps still gain


def run_sweeps(run: Run, algorithm: Algorithm1, epsilon: float | None) -> Solution:
    """Without `epsilon`, go on until the certificate accepts the result."""
    threshold = run.tol if epsilon is None else epsilon
    tolerance = max(min(run.tol, threshold) / 30, TIGHTEST)
    best: Solution | None = None
    last: tuple[MeanFieldFlow, Response] | None = None
    try:
        guess = cold_start(run.problem, run.setup).guess
        while True:
            run.history.check_limit()
            flow = forward(run, algorithm.policy, tolerance, last[0] if last else None)
            flow = algorithm.with_kinks(flow, tolerance)
            response = algorithm.respond(Request(run.problem, run.setup, flow, tolerance), guess)
            last, guess = (flow, response), replace(guess, value=response.value_curve)
            change = algorithm.change_to(response.control_curve)
            run.history.note(change, response.intervals)
            if change <= threshold:
                result, verdict = run.certified(flow, response, tolerance)
                if result.converged or epsilon is not None or run.setup.edges is not None:
                    return result
                # A jump can move unseen between the times at which the change is measured.
                error = result.certificate.error_estimate
                is_falling = best is not None and error < _FALL * best.certificate.error_estimate
                best = better(best, result)
                if verdict.hints != run.problem.hints:  # go on in the deeper basins that it found
                    run.problem = replace(run.problem, hints=verdict.hints)
                elif verdict.is_unproved:
                    raise unproved(verdict)
                elif change <= tolerance and not (is_falling and tolerance <= TIGHTEST):
                    tolerance = tightened(tolerance, result, rounding_floor(response, 1.0))
                threshold = max(threshold / 4, tolerance)
            algorithm.update(response.control_curve, tolerance)
    except (Breakdown, Exhausted) as reason:
        if last is not None:
            best = better(best, run.certified(*last, None)[0])
        raise run.failure(reason, best) from None


def forward(
    run: Run, policy: Piecewise, tolerance: float, near: MeanFieldFlow | None = None
) -> MeanFieldFlow:
    """The mean fields of a population that follows `policy`."""
    problem = Problem(run.problem.system, policy)
    start = cold_start(problem, run.setup)
    start = replace(start, flow=near or start.flow)
    iteration = FixedPointIteration(problem, run.setup, FixedPolicy(policy), start)
    if not converge(iteration, tolerance, None):
        raise Stalled(f"the residual stalled at {iteration.nearest.norm:.1e}")
    return iteration.point.flow
