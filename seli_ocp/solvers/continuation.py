"""The accelerated fixed-point iteration on the mean fields.

Plain iteration z ← Φ(z) can cycle, and Newton's method can diverge from a cold start. This follows
the flow dz/ds = Φ(z) − z by implicit Euler steps instead (pseudo-transient continuation). A short
step is damped iteration, and an infinite one is Newton's. Steps lengthen while the linearisation
predicts the next residual well, and are taken back when it does not.

Where the linearisation explodes, as it does ahead of an outbreak, no implicit step is of use, and a
plain one is taken: the nonlinear response saturates where the linear one does not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..response.newton import FixedPoint, Step
from ..response.problem import Breakdown, Discretisation, Problem, Stalled
from ..response.respond import Optimiser, respond
from .start import Start

TIGHTEST = 1e-14  # of the local tolerances
_LOOSEST = 1e-3


class Continuation:
    """The iteration's state: the last accepted iterate, and the length of the next step."""

    def __init__(
        self, problem: Problem, setup: Discretisation, start: Start, optimiser: Optimiser | None
    ) -> None:
        self.problem, self.setup, self.optimiser = problem, setup, optimiser
        self.damping, self.tolerance = start.damping, start.tolerance
        self.contraction = 0.0  # by how much the last step shrank the residual
        self.explicit = 1.0  # the length of an explicit step
        weight = 1.0 if start.tolerance < _LOOSEST else 0.0
        response = respond(
            problem, setup, start.market, start.value, start.cuts, self.tolerance, optimiser, weight
        )
        self.point = FixedPoint(problem, setup, start.market, response, self.tolerance)
        self.nearest = self.point  # the iterate with the least residual so far

    def settle(
        self, floor: float, check: Callable[[], None], patience: int = 12
    ) -> Iterator[FixedPoint]:
        """Step until the tolerance is `floor` and the residual within it; yield each trial.

        Give up after `patience` steps without progress, or thrice as many while still far away.
        """
        idle, mark = 0, self.point.norm
        while self.tolerance > floor or self.point.norm > self.point.tolerance:
            if idle >= 3 and mark < 1e-11 and self.tolerance <= floor:
                return  # only rounding is left
            if idle >= patience * (1 if self.nearest.norm < 2e-2 else 3):
                raise Stalled(f"the residual stalled at {self.nearest.norm:.1e}")
            check()
            trial = self.advance(floor) or self.point
            idle, mark = (0, trial.norm) if trial.norm < mark / 3 else (idle + 1, mark)
            if self.point.norm < max(self.nearest.norm, 1e-11):
                self.nearest = self.point
            yield trial

    def advance(self, floor: float) -> FixedPoint | None:
        """Try one step, on meshes as fine as its result deserves but no finer than `floor`."""
        point, norm = self.point, self.point.norm
        damping = self.damping if self.damping > 1e-3 else 0.0
        expected = norm * min(max(norm, damping, self.contraction**2 / 4), 1.0)
        # The step after this one can be no better than the response that this one ends with.
        tolerance = min(expected * min(max(expected, damping**2), 0.03), _LOOSEST)
        tolerance = floor if tolerance < 30 * floor else tolerance
        enough = max(0.01 * expected, 0.3 * point.tolerance * tolerance / self.tolerance)
        step = point.step(damping, min(max(enough / max(norm, TIGHTEST), 1e-8), 1e-2))
        if is_explosive := step.overshoot > 0.1:
            step, tolerance = point.move(self.explicit * point.residual), _LOOSEST
        try:
            trial = self._evaluate(step, tolerance, floor)
        except Breakdown:
            if self.damping > 1e6:
                raise
            self.damping, self.explicit = max(4 * self.damping, 1.0), self.explicit / 2
            return None
        if is_explosive:
            has_reversed = trial.distance(point, -point.residual) < trial.distance(
                point, point.residual
            )
            self.explicit *= 0.7 if has_reversed else 1.0
            self.damping = max(self.damping, 0.3)
        else:
            surprise = trial.distance(point, damping * step.shift)
            surprise /= point.size + 3 * self.tolerance
            if surprise > 2 and trial.size > point.size:
                self.damping = max(4 * self.damping, 0.1)
                return trial
            self.damping *= min(max(surprise, 0.02), 2.0) ** 1.5
            self.contraction = min(trial.size / (point.size + 3 * self.tolerance), 1.0)
            if surprise > 0.7 and self.contraction > 0.7:
                self.damping = max(1.5 * self.damping, 0.1)  # Newton's steps are going in circles
            self.damping *= self.contraction
        self.point, self.tolerance = trial, tolerance
        return trial

    def _evaluate(self, step: Step, tolerance: float, floor: float) -> FixedPoint:
        problem, setup, market, old = self.problem, self.setup, step.market, self.point.response
        coarsen = self.tolerance > floor
        # Only the final response needs its control between the nodes.
        weight = 1.0 if tolerance <= floor else 0.0
        excess, order = old.error(weight) / tolerance, setup.scheme.degree
        cuts = setup.lattice.adapt(old.mesh, excess, order, market.kinks, coarsen=coarsen)
        new = respond(problem, setup, market, step.value, cuts, tolerance, self.optimiser, weight)
        return FixedPoint(problem, setup, market, new, tolerance, self.point.scales, coarsen)
