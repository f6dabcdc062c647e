"""The solve–estimate–refine loop on the mean fields.

Plain iteration z ← Φ(z) can cycle, and Newton's method can diverge from a cold start. The loop
follows the flow dz/ds = Φ(z) − z by implicit Euler steps instead (pseudo-transient continuation).
A short step is damped iteration, and an infinite one is Newton's. Steps lengthen while the
linearisation predicts the next residual well, and are taken back when it does not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..response.newton import FixedPoint, Step
from ..response.problem import Breakdown, Discretisation, Exhausted, Problem
from ..response.respond import Optimiser, respond
from ..solution.result import Solution
from .run import Run
from .start import Start

_LOOSEST = 1e-3
TIGHTEST = 1e-14


class Continuation:
    """The iteration's state: the last accepted iterate, and the length of the next step."""

    def __init__(
        self, problem: Problem, setup: Discretisation, start: Start, optimiser: Optimiser | None
    ) -> None:
        self.problem, self.setup, self.optimiser = problem, setup, optimiser
        self.damping = start.damping
        self.tolerance = _LOOSEST
        response = respond(
            problem, setup, start.market, start.value, start.cuts, _LOOSEST, optimiser
        )
        self.point = self.nearest = FixedPoint(problem, setup, start.market, response, _LOOSEST)

    def settle(self, floor: float, check: Callable[[], None]) -> Iterator[FixedPoint]:
        """Step until the residual is below `floor`, or is all rounding. Yields every trial."""
        stalled = 0
        while max(self.tolerance, self.point.norm) > floor and stalled < 3:
            check()
            trial = self.advance(floor) or self.point
            is_rounding = self.tolerance <= floor and self.nearest.norm < 1e-11
            stalled += is_rounding and trial.norm > self.nearest.norm / 2
            if self.point.norm < max(self.nearest.norm, 1e-11):
                self.nearest = self.point
            yield trial

    def advance(self, floor: float) -> FixedPoint | None:
        """Try one step, on meshes as fine as its result deserves but no finer than `floor`."""
        point, norm = self.point, self.point.norm
        damping = self.damping if self.damping > 1e-3 else 0.0
        expected = norm * min(max(norm, damping), 1.0)
        tolerance = min(0.03 * expected, _LOOSEST)
        tolerance = floor if tolerance < 30 * floor else tolerance
        step = point.step(damping, min(max(0.3 * tolerance / max(norm, floor), 1e-8), 1e-2))
        try:
            trial = self._evaluate(step, tolerance, coarsen=self.tolerance > floor)
        except Breakdown:
            if self.damping > 1e6:
                raise
            self.damping = max(4 * self.damping, 1.0)
            return None
        mismatch = trial.distance(point, damping * step.shift) / (point.size + 3 * self.tolerance)
        if mismatch > 1 and trial.size > point.size:
            self.damping = max(4 * self.damping, 0.1)
            return trial
        self.damping *= min(max(2 * mismatch, 0.02), 2.0) ** 1.5
        self.point, self.tolerance = trial, tolerance
        return trial

    def _evaluate(self, step: Step, tolerance: float, coarsen: bool) -> FixedPoint:
        problem, setup, old = self.problem, self.setup, self.point
        response = old.response
        excess = response.error / tolerance
        cuts = setup.lattice.adapt(response.mesh, excess, setup.scheme.degree, coarsen=coarsen)
        new = respond(problem, setup, step.market, step.value, cuts, tolerance, self.optimiser)
        return FixedPoint(problem, setup, step.market, new, tolerance, old.scales, coarsen)


def iterate(run: Run, start: Start, optimiser: Optimiser | None = None) -> Solution:
    """Iterate until the certificate accepts the result, tightening the meshes when it does not."""
    floor = max(run.tol / 8, TIGHTEST)
    best: Solution | None = None
    state: Continuation | None = None
    try:
        state = Continuation(run.problem, run.setup, start, optimiser)
        run.record(state.point.norm, state.point.response)
        while True:
            for trial in state.settle(floor, run.check_limits):
                run.record(trial.norm, trial.response)
            result = run.solution(state.point.market, state.point.response)
            if result.converged or run.setup.edges is not None:
                return result
            best = better(best, result)
            floor = tightened(floor, result)
    except (Breakdown, Exhausted) as reason:
        if best is None and state is not None:
            best = run.solution(state.nearest.market, state.nearest.response)
        if best is not None and best.converged:
            return best
        raise run.failure(reason, best) from None


def better(one: Solution | None, other: Solution) -> Solution:
    if one is None or other.certificate.error_estimate < one.certificate.error_estimate:
        return other
    return one


def tightened(floor: float, result: Solution) -> float:
    """The local tolerance to try after `floor` gave a result that missed its `tol`."""
    if floor <= TIGHTEST:
        raise Exhausted("double precision allows no better")
    ratio = result.tol / result.certificate.error_estimate
    return max(floor * min(max(0.3 * ratio, 1e-3), 0.2), TIGHTEST)
