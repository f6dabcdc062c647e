"""Converge, certify, and tighten the inner tolerance, until the certificate accepts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..certificate.check import Verdict
from ..numerics import interrupts
from ..numerics.failures import Breakdown, Exhausted, OutOfSteps, OutOfTime, Overgrown, Stalled
from ..results.solution import Solution
from ..systems.reduced.controller import TIGHTEST
from ..systems.reduced.iteration import FixedPointIteration
from ..systems.reduced.loop import converge
from ..systems.reduced.start import Start
from . import diagnosis
from .mixed import Mixing
from .remedies import Remedies, Setback, may_hold_relatively
from .run import Run
from .user_curves import Given

_MAGNIFIED = 30.0  # an error this many times `tol` shows that the game magnifies small errors
_FAR_OFF = 1e-3  # with such an error too, the result may be the solution without an outbreak
# An error that is this many inner tolerances, and stays within this part of itself when the meshes
# are refined, comes neither from the meshes nor from rounding.
_BEYOND_MESHES, _REPRODUCED = 1e3, 0.02


def solve_to_tolerance(run: Run, start: Start, guess: Given | None = None) -> Solution:
    """A result that meets `tol`, or that is on the user's own mesh; or `ConvergenceError`.

    `guess` is the user's, from which `start` was made.
    """
    inner_tolerance, mixing = run.first_inner_tolerance, Mixing(run, guess)
    search = _Search(run, Remedies(run.history), mixing, inner_tolerance)
    try:
        with interrupts.until(run.setup.deadline):
            return mixing.from_the_guess() or search.finish(start)
    except (Breakdown, Exhausted) as reason:
        best = search.best_iterate()
        if best is not None and best.converged:
            return best
        if search.stall is not None and isinstance(reason, OutOfSteps):
            reason = Stalled(f"{search.stall}, and no remedy had helped when {reason}")
        if not isinstance(reason, OutOfTime):
            reason = search.mixing.failure() or reason
        raise run.failure(reason, best) from None


@dataclass
class _Search:
    run: Run
    remedies: Remedies
    mixing: Mixing
    inner_tolerance: float
    best: Solution | None = None  # of those that converged and were certified
    unsettled: Solution | None = None  # the latest attempt's nearest iterate, if that was certified
    stall: Exception | None = None  # the latest
    iteration: FixedPointIteration | None = None
    estimates: list[float] = field(default_factory=list)  # of this attempt's refuted results

    def finish(self, start: Start) -> Solution:
        run = self.run
        iteration = self._adopt(FixedPointIteration(run.problem, run.setup, run.method, start))
        while True:
            if self.mixing.is_due_early(iteration):
                stall = self._converge(iteration, may_mix=True)
                if stall and (mixed := self._mixed(iteration)):
                    return mixed
            stall = self._converge(iteration)
            if stall and self.mixing.is_due(iteration) and (mixed := self._mixed(iteration)):
                return mixed
            point = iteration.nearest if stall else iteration.point
            reached = None if stall else self.inner_tolerance
            result, verdict = run.certified(point.flow, point.response, reached)
            if result.converged:
                return result
            if stall:
                self.unsettled, self.stall = result, stall
            else:
                self.best = better(self.best, result)
            if remedy := self.remedies.after(self._setback(iteration, stall, verdict)):
                iteration = self._adopt(remedy)
            elif run.setup.edges is not None and not isinstance(stall, Breakdown):
                return result  # a jump between fixed nodes may leave no fixed point
            elif stall:
                is_due = self.mixing.is_due(iteration, is_last=True)
                if is_due and (mixed := self._mixed(iteration)):
                    return mixed
                raise stall
            else:
                self._tighten(iteration, result, verdict)

    def best_iterate(self) -> Solution | None:
        run, smoothed = self.run, self.remedies.smoothed
        if self.best is not None or self.iteration is None:
            return self.best
        if (mixed := self.mixing.best_iterate()) is not None:
            return mixed
        if smoothed is None and self.unsettled is not None:
            return self.unsettled
        last = smoothed or self.iteration.nearest
        return run.certified(replace(last.flow, system=run.problem.system), last.response, None)[0]

    def _mixed(self, iteration: FixedPointIteration) -> Solution | None:
        result = self.mixing.solve(iteration)
        self.remedies.is_singular |= result is None and self.mixing.has_seen_arcs
        return result

    def _converge(self, iteration: FixedPointIteration, may_mix: bool = False) -> Exception | None:
        """What kept the loop from converging, if that is something a remedy may mend."""
        try:
            if converge(iteration, self.inner_tolerance, self.run.history, may_mix=may_mix):
                return None
        except (Breakdown, Overgrown) as reason:
            return reason
        return Stalled(f"the residual stalled at {iteration.nearest.norm:.1e}")

    def _setback(
        self, iteration: FixedPointIteration, stall: Exception | None, verdict: Verdict
    ) -> Setback:
        is_adaptive, estimate = self.run.setup.edges is None, verdict.certificate.error_estimate
        is_large = estimate > max(_MAGNIFIED * self.run.tol, _FAR_OFF) and not verdict.is_unproved
        # A small gap may be a jump that finer meshes will place, so those are tried first.
        size = np.abs(iteration.point.response.control).max(initial=0.0)
        is_apart = verdict.certificate.control_gap > _FAR_OFF * size or bool(
            stall or self.estimates
        )
        return Setback(
            iteration,
            has_stalled=is_adaptive and isinstance(stall, Stalled),
            is_far_off=is_adaptive and is_large and stall is None,
            rival=verdict.best_response if is_apart or not is_adaptive else None,
            hints=verdict.hints,
        )

    def _adopt(self, iteration: FixedPointIteration) -> FixedPointIteration:
        run, self.iteration, self.unsettled, self.estimates = self.run, iteration, None, []
        run.setup = replace(run.setup, relative=iteration.setup.relative)
        run.problem = iteration.problem
        run.history.note(iteration.point.norm, iteration.point.response.intervals)
        return iteration

    def _tighten(self, iteration: FixedPointIteration, result: Solution, verdict: Verdict) -> None:
        """Ask for finer meshes, unless the verdict shows that they would not help."""
        run, estimate = self.run, result.certificate.error_estimate
        if isinstance(verdict.failure, Exhausted):
            raise verdict.failure
        if verdict.is_unproved:
            raise diagnosis.unproved(verdict)
        floor = diagnosis.rounding_floor(iteration.point.response, iteration.amplification)
        is_reproduced = any(abs(old / estimate - 1) < _REPRODUCED for old in self.estimates[-1:])
        if is_reproduced and estimate > max(_BEYOND_MESHES * self.inner_tolerance, floor):
            raise diagnosis.disagreement(verdict, run.tol, run.problem.policy is not None)
        self.estimates.append(estimate)
        if estimate > _MAGNIFIED * run.tol and may_hold_relatively(iteration):
            run.setup = iteration.setup = replace(run.setup, relative=0.0)
        self.inner_tolerance = tightened(self.inner_tolerance, result, floor)


def better(one: Solution | None, other: Solution) -> Solution:
    if one is None or other.certificate.error_estimate < one.certificate.error_estimate:
        return other
    return one


def tightened(inner_tolerance: float, result: Solution, floor: float) -> float:
    """The inner tolerance to try after this one gave a result that missed its `tol`."""
    if inner_tolerance <= TIGHTEST:
        raise diagnosis.at_the_finest_meshes(result.certificate.error_estimate, floor)
    ratio = result.tol / result.certificate.error_estimate
    return max(inner_tolerance * min(max(0.3 * ratio, 1e-3), 0.2), TIGHTEST)
