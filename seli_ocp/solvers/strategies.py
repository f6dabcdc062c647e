"""The strategies that find a timed equilibrium, a best response or a policy's outcome."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..model.flow import MeanFieldFlow
from ..model.system import System
from ..numerics.continuation import follow_branch
from ..numerics.failures import Breakdown, OutOfSteps, OutOfTime, Overgrown, Stalled
from ..numerics.history import History
from ..results.solution import Solution
from ..systems.reduced.homotopy import Column, Homotopy, with_smoothing, with_time_scale
from ..systems.reduced.pseudo_transient import PseudoTransient
from ..systems.reduced.start import Start, cold_start, warm_start
from ..systems.reduced.system import ReducedSystem
from . import diagnosis, tolerances
from .driver import Report, Strategy, better, drive
from .mean_fields import MeanFieldNewton
from .mixed import ArcSearch, is_cheap
from .options import MAX_ITERATIONS
from .run import Run
from .user_curves import Given

_BRIEF_PATIENCE = 3  # where H is linear. If players mix there, no number of steps would help.
_SEED = 1e-2  # a mean field that starts within this part of its range from either end
_SEED_AMPLIFICATION = 100.0  # steps this much longer than their residuals show fast growth
# The parts of the horizon, and the smoothing costs, at which a branch's first point is sought.
_SHORT_HORIZONS, _SMOOTHINGS = (1 / 8, 1 / 64, 1 / 512), (0.1, 10.0)
_LEAST_SMOOTHING = 1e-6
# In the logarithm of that factor: the shortest step along a branch, and the jumps off it to try.
_SHORTEST_STEP, _JUMPS = 0.2, (0.4, 0.2)
_CORRECTION = 1e-2  # a corrector ends with a step this short, which leaves about its square


def solve_to_tolerance(run: Run, start: Start, guess: Given | None = None) -> Solution:
    """Return a result that meets `tol` or is on the user's own mesh, or raise `ConvergenceError`.

    `guess` is the user's, from which `start` was made.
    """
    search = _Search(run, start, guess)
    report = drive(search.strategies(), run.history, run.setup.deadline, MAX_ITERATIONS)
    if report.best is not None and report.has_succeeded:
        return report.best
    reason = search.reason(report)
    # A jump between the nodes of a fixed mesh may leave no fixed point, so a stall is no failure.
    if report.best is not None and run.setup.edges is not None and isinstance(reason, Stalled):
        return report.best
    best = search.best_iterate(report)
    if best is not None and best.converged:
        return best
    raise run.failure(reason, best)


class _Search:
    """What the strategies of one solve share. Each yields nothing where it does not apply."""

    def __init__(self, run: Run, start: Start, guess: Given | None) -> None:
        self.run, self.start, self.arcs = run, start, ArcSearch(run, guess)
        self.first: MeanFieldNewton | None = None  # from `start`; its stall guides the others
        self.is_paused = False  # whether that has made way for the interior-point path
        self.restarted: dict[str, MeanFieldNewton] = {}  # from each other strategy's start
        self.branches: dict[str, Homotopy] = {}  # the furthest point on each

    def strategies(self) -> list[Strategy[Solution]]:
        """List the strategies in order. The interior-point path comes last if it is costly."""
        is_early = is_cheap(self.run.problem.system)
        interior = [
            Strategy("the interior-point path", 7 if is_early else 2, self.interior_point),
            Strategy("Newton's method, resumed", 2, self.resumed),
        ]
        marching = Strategy("forward marching", 1, self.marching)
        horizon = Strategy("continuation in the horizon", 3, self.horizon)
        restarts = [marching, horizon] if _has_seed(self.start.flow) else [horizon, marching]
        restarts.append(Strategy("continuation in a smoothing cost", 1, self.smoothing))
        others = interior + restarts if is_early else restarts + interior
        return [
            Strategy("the arcs of the guess", 1, self.arcs.from_guess),
            Strategy("Newton's method", sum(other.share for other in others), self.newton),
            *others,
        ]

    def newton(self) -> Iterator[Solution]:
        """Iterate from the start, but pause at a stall that suggests that players mix."""
        if (first := self.first) is None:
            first = self.first = MeanFieldNewton(self.run, self.start)
            if is_cheap(self.run.problem.system):
                first.iterate(_BRIEF_PATIENCE if self.arcs.are_likely(first.nearest) else None)
                self.is_paused = bool(first.stall) and self.arcs.are_possible(first.nearest)
        if not self.is_paused:
            yield from first.results()

    def interior_point(self) -> Iterator[Solution]:
        """Search for arcs, if the first iteration stalled where H is weakly curved."""
        first, has_begun = self.first, self.arcs.search is not None
        if first and (has_begun or (first.stall and self.arcs.are_possible(first.nearest))):
            yield from self.arcs.from_interior_path(first.run, first.nearest)

    def resumed(self) -> Iterator[Solution]:
        """Go on with the first iteration, if it paused for a search that found nothing."""
        if self.first and self.is_paused:
            yield from self.first.results()

    def marching(self) -> Iterator[Solution]:
        """Restart from one forward integration, if the stall looks like growth from a seed."""
        first = self._stalled()
        if first and first.may_be_relative and first.amplification > _SEED_AMPLIFICATION:
            if "marching" not in self.restarted:
                self.restarted["marching"] = MeanFieldNewton(*first.marched())
            yield from self.restarted["marching"].results()

    def horizon(self) -> Iterator[Solution]:
        """Start from a short horizon, over which players hardly affect one another."""
        first, problem = self._stalled(), self.run.problem
        if first and problem.policy is None and problem.field is None and not self.arcs.were_seen:
            homotopy = with_time_scale(problem.system)
            yield from self._continued("horizon", first.run, homotopy, _SHORT_HORIZONS, 1.0)

    def smoothing(self) -> Iterator[Solution]:
        """Start with a cost that gives H curvature, so that no control chatters."""
        first, system = self._stalled(), self.run.problem.system
        has_controls = system.lower.shape[1] > len(system.equations.formulas.options)
        if first and has_controls and self.run.problem.policy is None and not self.arcs.were_seen:
            r = first.nearest.response
            cost = np.maximum.reduceat(np.abs(r.value).max(axis=(1, 2)), r.mesh.first)
            homotopy = with_smoothing(system, np.maximum(cost, 1e-3 * cost.max()) / system.horizon)
            yield from self._continued("smooth", first.run, homotopy, _SMOOTHINGS, _LEAST_SMOOTHING)

    def _stalled(self) -> MeanFieldNewton | None:
        """Return the first iteration if another start might mend it."""
        is_stalled = self.first is not None and isinstance(self.first.stall, Stalled)
        return self.first if is_stalled and self.run.setup.edges is None else None

    def _continued(
        self,
        name: str,
        run: Run,
        homotopy: tuple[System, Column],
        easy: tuple[float, ...],
        end: float,
    ) -> Iterator[Solution]:
        """Follow equilibria from an `easy` factor to `end`, and restart from the last of them."""
        if name not in self.branches:
            self.branches[name] = _first_root(run, *homotopy, easy)
        while self.branches[name].parameter != math.log(end):
            for point in _towards(self.branches[name], math.log(end), run.history):
                self.branches[name] = point
        if name not in self.restarted:
            last = self.branches[name].point
            curves = last.response.curves(last.flow)
            start = warm_start(run.problem, run.setup, curves, tolerances.ROUGH)
            self.restarted[name] = MeanFieldNewton(run, start)
        yield from self.restarted[name].results()

    def reason(self, report: Report[Solution]) -> Exception:
        """Choose the failure that tells the user most."""
        if isinstance(report.limit, OutOfTime):
            return report.limit
        stall = self.first and self.first.stall
        reason = report.limit or stall or [*report.failures.values()][-1]
        if stall and isinstance(reason, OutOfSteps):
            reason = diagnosis.out_of_steps_after(stall, reason)
        return self.arcs.failure() or reason

    def best_iterate(self, report: Report[Solution]) -> Solution | None:
        """Return the most accurate result, and certify an unfinished iterate if none is close."""
        best = report.best
        if best is not None and best.certificate.error_estimate < diagnosis.FAR_OFF:
            return best
        if (mixed := self.arcs.best_iterate()) is not None:
            return mixed
        if self.first is None or (best is not None and not report.limit):
            return best
        newton = min([self.first, *self.restarted.values()], key=lambda x: x.nearest.norm)
        return better(
            best, newton.run.certified(newton.nearest.flow, newton.nearest.response, None)[0]
        )


def _has_seed(flow: MeanFieldFlow) -> bool:
    """Say whether some mean field starts near an end of its range, as an outbreak does."""
    system, start = flow.system, np.zeros(())
    level = np.abs(flow.field(start) - np.array(system.field_range(start)))
    return bool((level <= _SEED * system.field_span).any())


def _first_root(run: Run, system: System, column: Column, factors: tuple[float, ...]) -> Homotopy:
    """Solve from a cold start at the first of these factors at which that succeeds."""
    for parameter in map(math.log, factors):
        problem = replace(run.problem, system=column.applied(system, parameter))
        with suppress(Breakdown, Overgrown, Stalled):
            start = ReducedSystem.at(problem, run.setup, run.method, cold_start(problem, run.setup))
            return _settled(Homotopy.through(start, column, parameter), run.history)
    raise Stalled("even the easiest game on the branch stalled")


def _towards(point: Homotopy, end: float, history: History) -> Iterator[Homotopy]:
    """Follow a branch for as long as it nears `end`, and then jump to one that lies beyond.

    A branch can snake through a fold for each lap that a crowd makes over the horizon. Going round
    them all would take hundreds of steps, and any equilibrium will do.
    """
    with suppress(Breakdown, Stalled):
        for ahead in follow_branch(point, end, _CORRECTION, history, shortest=_SHORTEST_STEP):
            if abs(end - ahead.parameter) > abs(end - point.parameter):
                break
            yield (point := ahead)
        else:
            return
    for jump in _JUMPS:
        parameter = float(np.clip(end, point.parameter - jump, point.parameter + jump))
        with suppress(Breakdown, Overgrown, Stalled):
            yield _settled(point.shifted(0 * point.point.residual, parameter), history)
            return
    raise Stalled("the branch of equilibria was lost")


def _settled(point: Homotopy, history: History) -> Homotopy:
    """Converge by pseudo-transient continuation, with the parameter held."""
    iteration = PseudoTransient(point)
    iteration.converge(tolerances.ROUGH, history)
    return iteration.system
