"""Run Algorithm 1 until its control stops moving, and certify the result."""

from __future__ import annotations

from dataclasses import replace

from ..certificate.check import Verdict
from ..model.flow import MeanFieldFlow
from ..numerics.piecewise import Piecewise
from ..response.algorithm_1 import Algorithm1
from ..response.method import FixedPolicy
from ..response.problem import Problem
from ..response.rounds import Guess, Request
from ..results.solution import Solution
from ..systems.reduced.controller import TIGHTEST
from ..systems.reduced.pseudo_transient import PseudoTransient
from ..systems.reduced.start import cold_start
from ..systems.reduced.system import ReducedSystem
from . import diagnosis, tolerances
from .driver import Strategy, better, drive
from .run import Run
from .tightening import Candidate, Tightening

_FALL = 0.99  # an error below this part of the least so far shows that the sweeps still gain


def run_sweeps(run: Run, algorithm: Algorithm1, epsilon: float | None) -> Solution:
    """Stop at `epsilon` or on a fixed mesh, and otherwise once the certificate accepts."""
    sweeps = _Sweeps(run, algorithm, run.tol if epsilon is None else epsilon)
    is_final = epsilon is not None or run.setup.edges is not None
    strategy = Strategy("Algorithm 1", 1, sweeps.first_result if is_final else sweeps.results)
    report = drive([strategy], run.history, run.setup.deadline)
    best = report.best
    if best is not None and (is_final or best.converged):
        return best
    if sweeps.last is not None:
        best = better(best, sweeps.run.certified(*sweeps.last._replace(tolerance=None))[0])
    raise run.failure(report.limit or report.failures[strategy.name], best)


class _Sweeps(Tightening):
    """Sweep until the control changes by no more than `threshold`, which falls if need be."""

    def __init__(self, run: Run, algorithm: Algorithm1, threshold: float) -> None:
        super().__init__(run, tolerances.for_algorithm_1(min(run.tol, threshold)))
        self.algorithm, self.threshold = algorithm, threshold
        self.last: Candidate | None = None
        self._guess: Guess | None = None
        self._change = self._least_error = float("inf")

    def first_result(self) -> list[Solution]:
        return [next(self.results())]

    def converge(self) -> Candidate:
        run, algorithm, tolerance = self.run, self.algorithm, self.tolerance
        guess = self._guess = self._guess or cold_start(run.problem, run.setup).guess
        while True:
            run.history.check_limit()
            if last := self.last:
                algorithm.update(last.response.control_curve, tolerance)
                guess = replace(guess, value=last.response.value_curve)
            flow = forward(run, algorithm.policy, tolerance, last.flow if last else None)
            flow = algorithm.with_kinks(flow, tolerance)
            response = algorithm.respond(Request(run.problem, run.setup, flow, tolerance), guess)
            self.last = Candidate(flow, response, tolerance)
            self._change = algorithm.change_to(response.control_curve)
            run.history.note(self._change, response.intervals)
            if self._change <= max(self.threshold, tolerance):
                return self.last

    def amend(self, result: Solution, verdict: Verdict) -> bool:
        """Go on in any deeper basin that was found, and for as long as more sweeps may help."""
        run, error = self.run, result.certificate.error_estimate
        # A jump can move unseen between the times at which the change is measured.
        is_falling = error < _FALL * self._least_error
        self._least_error, self.threshold = min(error, self._least_error), self.threshold / 4
        if verdict.hints != run.problem.hints:
            self.run = replace(run, problem=replace(run.problem, hints=verdict.hints))
            return True
        if verdict.is_unproved:
            raise diagnosis.unproved(verdict)
        return self._change > self.tolerance or (is_falling and self.tolerance <= TIGHTEST)


def forward(
    run: Run, policy: Piecewise, tolerance: float, near: MeanFieldFlow | None = None
) -> MeanFieldFlow:
    """Return the mean fields of a population that follows `policy`."""
    problem = Problem(run.problem.system, policy)
    start = cold_start(problem, run.setup)
    start = replace(start, flow=near or start.flow)
    system = ReducedSystem.at(problem, run.setup, FixedPolicy(policy), start)
    return PseudoTransient(system).converge(tolerance).flow
