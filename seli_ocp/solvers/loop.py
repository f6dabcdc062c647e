"""The solve–estimate–refine loop that the direct and the indirect method share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..response.newton import FixedPoint
from ..response.problem import Breakdown, Discretisation, Exhausted, Market, Overgrown, Stalled
from ..response.respond import Optimiser
from ..solution.result import Solution
from .continuation import TIGHTEST, Continuation
from .marching import march
from .run import Run
from .smoothing import smoothed_path
from .start import Start, cold_start

_SINGULAR = "a control is nearly singular, and only smoothed versions of the game could be solved"
_SINGULAR_ADVICE = "Try adding a small cost that is quadratic in that control."


def iterate(run: Run, start: Start, optimiser: Optimiser | None = None) -> Solution:
    """Iterate until the certificate accepts the result, tightening the meshes when it does not."""
    search = _Search(run, optimiser, first_floor(run))
    try:
        return search.finish(start)
    except (Breakdown, Exhausted) as reason:
        best, last = search.best, search.smooth or search.nearest
        if best is None and last is not None:
            market = Market(run.problem.system, last.market.field, last.market.price)
            best = run.solution(market, last.response, None)
        if best is not None and best.converged:
            return best
        if search.smooth and isinstance(reason, Stalled | Overgrown):
            raise run.failure(Exhausted(_SINGULAR, _SINGULAR_ADVICE), best) from None
        raise run.failure(reason, best) from None


@dataclass
class _Search:
    run: Run
    optimiser: Optimiser | None
    floor: float  # the local tolerance
    best: Solution | None = None  # of those that were certified
    nearest: FixedPoint | None = None  # of the latest attempt's iterates
    smooth: FixedPoint | None = None  # the least smoothed game's equilibrium, once one is needed

    def finish(self, start: Start) -> Solution:
        """Try from `start`; and after a stall, from wherever a remedy leads."""
        setup = self.run.setup
        while True:
            state = self._begin(start, setup)
            try:
                return self._attempt(state)
            except Stalled:
                if setup.edges is not None:  # a jump between fixed nodes may leave no fixed point
                    return self.run.solution(state.nearest.market, state.nearest.response, None)
                if (remedy := self._restart(state) or self._smoothed(state)) is None:
                    raise
                start, setup = remedy

    def _begin(self, start: Start, setup: Discretisation) -> Continuation:
        try:
            return Continuation(self.run.problem, setup, start, self.optimiser)
        except Breakdown:
            if start.market.price.all():
                raise
        # A budget may be all that bounds a control, and then it needs some price from the start.
        market = replace(start.market, price=np.ones_like(start.market.price))
        return Continuation(self.run.problem, setup, replace(start, market=market), self.optimiser)

    def _attempt(self, state: Continuation) -> Solution:
        run, self.nearest = self.run, state.point
        run.record(state.point.norm, state.point.response)
        while True:
            for trial in state.settle(self.floor, run.check_limits):
                run.record(trial.norm, trial.response)
                self.nearest = state.nearest
            result = run.solution(state.point.market, state.point.response, self.floor)
            if result.converged or run.setup.edges is not None:
                return result
            self.best = better(self.best, result)
            estimate = result.certificate.error_estimate
            if estimate > 30 * run.tol and self._may_restart():
                if estimate > 1e-3:  # it may be the solution without an outbreak
                    state.amplification = math.inf
                    raise Stalled("the mean fields magnify small errors too much")
                run.setup = state.setup = replace(run.setup, relative=0.0)
            self.floor = tightened(self.floor, result)

    def _may_restart(self) -> bool:
        return self.run.setup.relative is None and self.run.problem.field is None

    def _restart(self, state: Continuation) -> tuple[Start, Discretisation] | None:
        """For growth from a tiny seed: step forward in time, and control errors relatively."""
        run = self.run
        if not (self._may_restart() and state.amplification > 100):
            return None
        run.setup = replace(run.setup, relative=0.0)
        try:
            field = march(state.point)
        except Breakdown:
            field = state.point.market.field
        start = cold_start(run.problem, run.setup, field)
        market = replace(start.market, price=state.point.market.price)
        return replace(start, market=market, damping=0.0), run.setup

    def _smoothed(self, state: Continuation) -> tuple[Start, Discretisation] | None:
        """For a control that chatters: approach the game through smoother ones."""
        run, start = self.run, None
        if self.smooth or run.problem.policy or not run.game.controls:
            return None
        for found in smoothed_path(run, state.nearest, self.optimiser):
            self.smooth, start = found
        if self.smooth is None or start is None:
            return None
        # If the game itself chatters even from here, find that out cheaply.
        enough = 4 * self.smooth.response.mesh.counts.max() + 200
        return start, replace(run.setup, max_intervals=min(run.setup.max_intervals, enough))


def better(one: Solution | None, other: Solution) -> Solution:
    if one is None or other.certificate.error_estimate < one.certificate.error_estimate:
        return other
    return one


def first_floor(run: Run) -> float:
    """The local tolerance that usually gives a result within `tol`."""
    return max(min(run.tol / 8, 5e-4) / run.problem.system.field_span.max(initial=1.0), TIGHTEST)


def tightened(floor: float, result: Solution) -> float:
    """The local tolerance to try after `floor` gave a result that missed its `tol`."""
    if floor <= TIGHTEST:
        raise Exhausted("double precision allows no better")
    ratio = result.tol / result.certificate.error_estimate
    return max(floor * min(max(0.3 * ratio, 1e-3), 0.2), TIGHTEST)
