"""What to try when the loop has stalled, or has converged to something that is refuted.

Each remedy looks at the setback, and either declines or gives a new iteration to go on with.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.failures import Breakdown
from ..numerics.history import History
from ..numerics.piecewise import Piecewise
from ..response.response import Response
from ..systems.reduced.fixed_point import FixedPoint
from ..systems.reduced.flatness import FLAT, bend_at_nodes, time_inside_while_flat
from ..systems.reduced.iteration import FixedPointIteration
from ..systems.reduced.marching import march
from ..systems.reduced.start import Start, cold_start
from .horizons import through_horizons
from .smoothing import smoothed_path

_MOST_RESTARTS = 12  # in deeper basins; the mean fields move after each, and may open another
# Smoothing by ε spreads a jump over some ε of the horizon. A singular arc does not shrink with ε.
_ROUNDED_JUMP, _SHORTEST_ARC = 30.0, 1e-4
_CLOSE_ENOUGH = 1e-4  # an ε whose equilibrium is a fair best iterate; smaller ones cost far more
_SEED = 1e-2  # a mean field that starts within this part of its range from either end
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
    is_singular: bool = False  # whether that equilibrium, or a search for arcs, shows one
    _has_smoothed: bool = False
    _has_lengthened: bool = False

    def after(self, setback: Setback) -> FixedPointIteration | None:
        """Two remedies stand twice: early, if there are signs for them, and again at the end."""
        for remedy in (
            self._deeper_basin,
            self._growth_from_a_seed,
            self._longer_horizons,
            self._smoothing,
            self._longer_horizons,
            self._growth_from_a_seed,
        ):
            if (iteration := remedy(setback)) is not None:
                return iteration
        return None

    def _deeper_basin(self, setback: Setback) -> FixedPointIteration | None:
        """Where H is not convex: start again in a basin that the certificate found deeper."""
        old = setback.iteration
        point, method = old.nearest if setback.has_stalled else old.point, old.method
        if setback.rival is None or method.restarts >= _MOST_RESTARTS:
            return None
        has_hints = setback.hints != old.problem.hints
        guess = method.better_start(point.flow, point.response, setback.rival, has_hints)
        if guess is None:
            return None
        problem = replace(old.problem, hints=setback.hints)
        method.restarts += 1
        # Coarse meshes would lose a short visit to that basin again.
        start = Start(point.flow, guess, tolerance=old.tolerance)
        return FixedPointIteration(problem, old.setup, method, start)

    def _growth_from_a_seed(self, setback: Setback) -> FixedPointIteration | None:
        """Step forward in time for a start, and hold small quantities to a relative tolerance."""
        old = setback.iteration
        is_growing = setback.has_stalled and old.amplification > _SEED_AMPLIFICATION
        # With no small mean field to start from, fast growth is a last guess.
        is_growing &= self._has_lengthened or _has_seed(old) or _is_flat(old)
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

    def _longer_horizons(self, setback: Setback) -> FixedPointIteration | None:
        """For strong interaction. Where H is flat in some control, smoothing comes first."""
        old = setback.iteration
        is_due = setback.has_stalled and old.problem.policy is None and old.problem.field is None
        if self._has_lengthened or self.is_singular or not is_due:
            return None
        if not self._has_smoothed and _is_flat(old):
            return None
        self._has_lengthened = True
        if (start := through_horizons(old, self.history)) is None:
            return None
        return FixedPointIteration(old.problem, old.setup, old.method, start)

    def _smoothing(self, setback: Setback) -> FixedPointIteration | None:
        """For a control that chatters: approach the game through smoother ones."""
        old, start = setback.iteration, None
        has_controls = old.problem.policy is None and old.problem.system.lower.size
        if self._has_smoothed or self.is_singular or not (setback.has_stalled and has_controls):
            return None
        self._has_smoothed = True
        for epsilon, point, predicted in smoothed_path(old, self.history):
            self.smoothed, start = point, predicted
            inside = time_inside_while_flat(old.problem.system, point)
            self.is_singular = inside > max(_ROUNDED_JUMP * epsilon, _SHORTEST_ARC)
            is_linear = time_inside_while_flat(old.problem.system, point, 0.0) >= inside
            if self.is_singular and is_linear and epsilon < _CLOSE_ENOUGH:
                return None  # no best response stays inside its bounds there
        if self.smoothed is None or start is None:
            return None
        # If the game itself chatters even from here, find that out cheaply.
        enough = 4 * self.smoothed.response.mesh.counts.max() + 200
        setup = replace(old.setup, max_intervals=min(old.setup.max_intervals, enough))
        return FixedPointIteration(old.problem, setup, old.method, start)


def may_hold_relatively(iteration: FixedPointIteration) -> bool:
    """Whether there are mean fields to find, with only an absolute tolerance on them so far."""
    return iteration.setup.relative is None and iteration.problem.field is None


def _has_seed(iteration: FixedPointIteration) -> bool:
    system, start = iteration.problem.system, np.zeros(())
    level = np.abs(iteration.point.flow.field(start) - np.array(system.field_range(start)))
    return bool((level <= _SEED * system.field_span).any())


def _is_flat(iteration: FixedPointIteration) -> bool:
    return bool((bend_at_nodes(iteration.problem.system, iteration.nearest) <= FLAT).any())
