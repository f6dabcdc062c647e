"""Converge, certify, and tighten the inner tolerance, until the certificate accepts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..certificate.check import Verdict
from ..equilibrium.controller import TIGHTEST
from ..equilibrium.iteration import FixedPointIteration
from ..equilibrium.loop import converge
from ..equilibrium.remedies import Remedies, Setback, may_hold_relatively
from ..equilibrium.start import Start
from ..numerics import interrupts
from ..numerics.failures import Breakdown, Exhausted, Overgrown, Stalled
from ..response.fixed_point import FixedPoint
from ..storage.solution import Solution
from .run import Run

_SINGULAR = "a control is nearly singular, and only smoothed versions of the game could be solved"
_SINGULAR_ADVICE = "Try adding a small cost that is quadratic in that control."

_MAGNIFIED = 30.0  # an error this many times `tol` shows that the game magnifies small errors
_FAR_OFF = 1e-3  # with such an error too, the result may be the solution without an outbreak
# An error that is this many inner tolerances, and stays within this part of itself when the meshes
# are refined, comes neither from the meshes nor from rounding.
_BEYOND_MESHES, _REPRODUCED = 1e3, 0.02


def solve_to_tolerance(run: Run, start: Start) -> Solution:
    """A result that meets `tol`, or that is on the user's own mesh; or `ConvergenceError`."""
    search = _Search(run, Remedies(run.history), first_inner_tolerance(run))
    try:
        with interrupts.until(run.setup.deadline):
            return search.finish(start)
    except (Breakdown, Exhausted) as reason:
        best, smoothed = search.best, search.remedies.smoothed
        if best is None and (last := smoothed or search.nearest) is not None:
            best, _ = run.certified(
                replace(last.flow, system=run.problem.system), last.response, None
            )
        if best is not None and best.converged:
            return best
        if smoothed and isinstance(reason, Stalled | Overgrown):
            raise run.failure(Exhausted(_SINGULAR, _SINGULAR_ADVICE), best) from None
        raise run.failure(reason, best) from None


@dataclass
class _Search:
    run: Run
    remedies: Remedies
    inner_tolerance: float
    best: Solution | None = None  # of those that converged and were certified
    iteration: FixedPointIteration | None = None
    estimates: list[float] = field(default_factory=list)  # of this iteration's refuted results

    @property
    def nearest(self) -> FixedPoint | None:
        return None if self.iteration is None else self.iteration.nearest

    def finish(self, start: Start) -> Solution:
        run = self.run
        iteration = self._adopt(FixedPointIteration(run.problem, run.setup, run.method, start))
        while True:
            has_stalled = not converge(iteration, self.inner_tolerance, run.history)
            point = iteration.nearest if has_stalled else iteration.point
            reached = None if has_stalled else self.inner_tolerance
            result, verdict = run.certified(point.flow, point.response, reached)
            if result.converged:
                return result
            is_far_off = result.certificate.error_estimate > max(_MAGNIFIED * run.tol, _FAR_OFF)
            if run.setup.edges is None:
                setback = Setback(iteration, has_stalled, is_far_off and not has_stalled)
            else:  # a jump between fixed nodes may leave no fixed point, and nothing mends that
                setback = Setback(iteration)
            self.best = self.best if has_stalled else better(self.best, result)
            if remedy := self.remedies.after(
                replace(setback, rival=verdict.best_response, hints=verdict.hints)
            ):
                iteration = self._adopt(remedy)
            elif run.setup.edges is not None:
                return result
            elif has_stalled:
                raise Stalled(f"the residual stalled at {point.norm:.1e}")
            else:
                self._tighten(iteration, result, verdict)

    def _adopt(self, iteration: FixedPointIteration) -> FixedPointIteration:
        run, self.iteration, self.estimates = self.run, iteration, []
        run.setup = replace(run.setup, relative=iteration.setup.relative)
        run.problem = iteration.problem
        run.history.record(iteration.point.norm, iteration.point.response)
        return iteration

    def _tighten(self, iteration: FixedPointIteration, result: Solution, verdict: Verdict) -> None:
        run, estimate = self.run, result.certificate.error_estimate
        is_reproduced = any(abs(old / estimate - 1) < _REPRODUCED for old in self.estimates[-1:])
        if is_reproduced and estimate > _BEYOND_MESHES * self.inner_tolerance:
            raise _disagreement(run, verdict)
        self.estimates.append(estimate)
        if estimate > _MAGNIFIED * run.tol and may_hold_relatively(iteration):
            run.setup = iteration.setup = replace(run.setup, relative=0.0)
        self.inner_tolerance = tightened(self.inner_tolerance, result)


def _disagreement(run: Run, verdict: Verdict) -> Exhausted:
    check = verdict.certificate
    if run.problem.policy is None and check.control_gap > run.tol:
        size, place = check.control_gap, verdict.gap_place
    else:
        size, place = check.error_estimate, check.worst
    return Exhausted(
        f"it and the HJ equations disagree, by {size:.1e} in {place}, and finer meshes do not "
        "change that",
        advice="One of the two is wrong there. Try so.compare, and check the game's terms.",
    )


def better(one: Solution | None, other: Solution) -> Solution:
    if one is None or other.certificate.error_estimate < one.certificate.error_estimate:
        return other
    return one


def first_inner_tolerance(run: Run) -> float:
    """The one that usually gives a result within `tol`."""
    return max(min(run.tol / 8, 5e-4) / run.problem.system.field_span.max(initial=1.0), TIGHTEST)


def tightened(inner_tolerance: float, result: Solution) -> float:
    """The inner tolerance to try after this one gave a result that missed its `tol`."""
    if inner_tolerance <= TIGHTEST:
        raise Exhausted("double precision allows no better")
    ratio = result.tol / result.certificate.error_estimate
    return max(inner_tolerance * min(max(0.3 * ratio, 1e-3), 0.2), TIGHTEST)
