"""What to try when the loop has stalled, or has converged to something that is refuted.

Each remedy looks at the setback, and either declines or gives a new iteration to go on with.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..numerics.failures import Breakdown
from ..numerics.piecewise import Piecewise
from ..response.fixed_point import FixedPoint
from ..response.response import Response
from .iteration import FixedPointIteration
from .loop import History
from .marching import march
from .smoothing import smoothed_path
from .start import Start, cold_start

_MOST_RESTARTS = 12  # in deeper basins; the mean fields move after each, and may open another
_SEED_AMPLIFICATION = 100.0  # steps this much longer than their residuals show fast growth


@dataclass(frozen=True, eq=False)
class Setback:
    iteration: FixedPointIteration
    has_stalled: bool = False
    is_far_off: bool = False  # the residual is small, yet the certificate finds a large error
    rival: Response | None = None  # the certificate's best response to the same mean fields
    hints: tuple[Piecewise, ...] = ()  # the basins that it needed for that


@dataclass
class Remedies:
    history: History
    smoothed: FixedPoint | None = None  # the least smoothed game's equilibrium, once one is needed

    def after(self, setback: Setback) -> FixedPointIteration | None:
        for remedy in (self._deeper_basin, self._growth_from_a_seed, self._smoothing):
            if (iteration := remedy(setback)) is not None:
                return iteration
        return None

    def _deeper_basin(self, setback: Setback) -> FixedPointIteration | None:
        """Where H is not convex: start again in a basin that the certificate found deeper."""
        old = setback.iteration
        point, method = old.nearest if setback.has_stalled else old.point, old.method
        if setback.rival is None or method.restarts >= _MOST_RESTARTS:
            return None
        problem, has_hints = (
            replace(old.problem, hints=setback.hints),
            setback.hints != old.problem.hints,
        )
        if (
            guess := method.better_start(point.flow, point.response, setback.rival, has_hints)
        ) is None:
            return None
        method.restarts += 1
        # Coarse meshes would lose a short visit to that basin again.
        start = Start(point.flow, guess, tolerance=old.tolerance)
        return FixedPointIteration(problem, old.setup, method, start)

    def _growth_from_a_seed(self, setback: Setback) -> FixedPointIteration | None:
        """Step forward in time for a start, and hold small quantities to a relative tolerance."""
        old = setback.iteration
        is_growing = setback.has_stalled and old.amplification > _SEED_AMPLIFICATION
        if not (may_hold_relatively(old) and (is_growing or setback.is_far_off)):
            return None
        setup = replace(old.setup, relative=0.0)
        try:
            field = march(old.point, old.method)
        except Breakdown:
            field = old.point.flow.field
        start = cold_start(old.problem, setup, field)
        start = replace(start, flow=replace(start.flow, price=old.point.flow.price), damping=0.0)
        return FixedPointIteration(old.problem, setup, old.method, start)

    def _smoothing(self, setback: Setback) -> FixedPointIteration | None:
        """For a control that chatters: approach the game through smoother ones."""
        old, start = setback.iteration, None
        has_controls = old.problem.policy is None and old.problem.system.lower.size
        if self.smoothed or not (setback.has_stalled and has_controls):
            return None
        for found in smoothed_path(old, self.history):
            self.smoothed, start = found
        if self.smoothed is None or start is None:
            return None
        # If the game itself chatters even from here, find that out cheaply.
        enough = 4 * self.smoothed.response.mesh.counts.max() + 200
        setup = replace(old.setup, max_intervals=min(old.setup.max_intervals, enough))
        return FixedPointIteration(old.problem, setup, old.method, start)


def may_hold_relatively(iteration: FixedPointIteration) -> bool:
    """Whether there are mean fields to find, with only an absolute tolerance on them so far."""
    return iteration.setup.relative is None and iteration.problem.field is None
