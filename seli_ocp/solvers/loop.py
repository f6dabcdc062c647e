"""The solve–estimate–refine loop that the direct and the indirect method share."""

from __future__ import annotations

from dataclasses import replace

from ..response.newton import FixedPoint
from ..response.problem import Breakdown, Exhausted, Market, Overgrown, Stalled
from ..response.respond import Optimiser
from ..solution.result import Solution
from .continuation import TIGHTEST, Continuation
from .run import Run
from .smoothing import smoothed_path
from .start import Start

_SINGULAR = "a control is nearly singular, and only smoothed versions of the game could be solved"
_SINGULAR_ADVICE = "Try adding a small cost that is quadratic in that control."


def iterate(run: Run, start: Start, optimiser: Optimiser | None = None) -> Solution:
    """Iterate until the certificate accepts the result, tightening the meshes when it does not."""
    problem, setup, floor = run.problem, run.setup, first_floor(run.tol)
    best: Solution | None = None
    state: Continuation | None = None
    smooth: FixedPoint | None = None  # the nearest smoothed game's equilibrium, once one is needed
    try:
        while True:
            if state is None:
                state = Continuation(problem, setup, start, optimiser)
                run.record(state.point.norm, state.point.response)
            try:
                for trial in state.settle(floor, run.check_limits):
                    run.record(trial.norm, trial.response)
            except Stalled:
                if best or smooth or problem.policy:
                    raise
                for found in smoothed_path(run, state.nearest, optimiser):
                    smooth, start = found
                if smooth is None:
                    raise
                # If the game itself chatters even from here, find that out cheaply.
                enough = 4 * smooth.response.mesh.counts.max() + 200
                state, setup = None, replace(setup, max_intervals=min(setup.max_intervals, enough))
                continue
            result = run.solution(state.point.market, state.point.response, floor)
            if result.converged or run.setup.edges is not None:
                return result
            best = better(best, result)
            floor = tightened(floor, result)
    except (Breakdown, Exhausted) as reason:
        if best is None and (last := smooth or (state and state.nearest)):
            market = Market(problem.system, last.market.field, last.market.price)
            best = run.solution(market, last.response, None)
        if best is not None and best.converged:
            return best
        if smooth and isinstance(reason, Stalled | Overgrown):
            raise run.failure(_SINGULAR, best, _SINGULAR_ADVICE) from None
        raise run.failure(reason, best) from None


def better(one: Solution | None, other: Solution) -> Solution:
    if one is None or other.certificate.error_estimate < one.certificate.error_estimate:
        return other
    return one


def first_floor(tol: float) -> float:
    """The local tolerance that usually gives a result within `tol`."""
    return max(tol / 8, TIGHTEST)


def tightened(floor: float, result: Solution) -> float:
    """The local tolerance to try after `floor` gave a result that missed its `tol`."""
    if floor <= TIGHTEST:
        raise Exhausted("double precision allows no better")
    ratio = result.tol / result.certificate.error_estimate
    return max(floor * min(max(0.3 * ratio, 1e-3), 0.2), TIGHTEST)
