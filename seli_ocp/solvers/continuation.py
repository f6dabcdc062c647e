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

import numpy as np

from ..numerics import Array
from ..numerics.mesh import Cuts
from ..numerics.piecewise import Piecewise
from ..response.cells import Response
from ..response.newton import FixedPoint, Step
from ..response.problem import Breakdown, Discretisation, Exhausted, Market, Problem, Stalled
from ..response.respond import Optimiser, respond
from .marching import march
from .start import LOOSEST, Start

TIGHTEST = 1e-14  # of the local tolerances
_MOST_LAG = 0.03
_HIGHEST_PRICE = 1e5  # relative to a class's whole cost per unit of its budget


class Continuation:
    """The iteration's state: the last accepted iterate, and the length of the next step."""

    def __init__(
        self, problem: Problem, setup: Discretisation, start: Start, optimiser: Optimiser | None
    ) -> None:
        self.problem, self.setup, self.optimiser = problem, setup, optimiser
        self.damping = start.damping  # one over the length of an implicit step
        self.explicit = 1.0  # the length of an explicit one
        self.amplification = 0.0  # the most by which a step has exceeded its residual
        self.contraction = 0.0  # by how much the last step shrank the residual
        self.tolerance = start.tolerance  # of the iterate's meshes
        self.is_polished = start.tolerance < LOOSEST  # whether it could serve as the result
        market, lag = start.market, _MOST_LAG
        response = self._respond(
            market, start.value, start.cuts, self.tolerance, self.is_polished, lag
        )
        self.point = FixedPoint(problem, setup, market, response, self.tolerance)
        self.reach = np.ones(len(self.point.slack))  # of each scaled price, in one step
        self.nearest = self.point  # the iterate with the least residual so far

    def settle(
        self, floor: float, check: Callable[[], None], patience: int = 12
    ) -> Iterator[FixedPoint]:
        """Step until the tolerance is `floor` and the residual within it; yield each trial.

        Give up after `patience` steps without progress, or thrice as many while still far away or
        while there are prices to bracket.
        """
        idle, mark = 0, self.point.norm
        while True:
            is_all_rounding = idle >= 3 and mark < 1e-11
            is_small = self.point.norm <= self.point.tolerance or is_all_rounding
            if is_small and self.is_polished and self.tolerance <= floor:
                return
            if idle >= patience * (1 if self.nearest.norm < 2e-2 and not len(self.reach) else 3):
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
        tolerance = min(expected * min(max(expected, damping**2), 0.03), LOOSEST)
        tolerance = floor if tolerance < 30 * floor else tolerance
        target = point.tolerance * tolerance / self.tolerance
        enough = max(0.01 * expected, 0.3 * target) / max(norm, TIGHTEST)
        # Spending may not respond to a price at all for a while, so each price has a longest step.
        extra = np.abs(point.slack) / self.reach
        dampings = damping + np.append(np.zeros(len(point.residual) - len(extra)), extra)
        step = point.step(dampings, min(max(enough, 1e-8), 1e-2))
        self.amplification = max(self.amplification, point.length(step.shift) / max(norm, 1e-12))
        is_explosive = step.overshoot > 0.1
        polish = tolerance <= floor and norm**2 < 10 * target and not is_explosive
        try:
            if is_explosive:
                self.amplification = max(self.amplification, step.overshoot / max(norm, 1e-12))
                step, tolerance = point.move(self.explicit * self._plain_step()), LOOSEST
            trial = self._evaluate(step, tolerance, polish, coarsen=self.tolerance > floor)
        except Breakdown:
            if self.damping > 1e6:
                raise
            self.damping, self.explicit = max(4 * self.damping, 1.0), self.explicit / 2
            return None
        self._bracket_prices(trial)
        if is_explosive:
            opposite, same = (trial.distance(point, sign * point.residual) for sign in (-1, 1))
            self.explicit *= 0.7 if opposite < same else 1.0
            self.damping = max(self.damping, 0.3)
        elif not self._judge(trial, dampings * step.shift):
            return trial
        self.point, self.tolerance, self.is_polished = trial, tolerance, polish
        return trial

    def _bracket_prices(self, trial: FixedPoint) -> None:
        """Lengthen a price's reach until its budget is passed, and shorten it each time that is."""
        price = (trial.market.price / trial.scales[0]).ravel()
        if np.any((price > _HIGHEST_PRICE) & (trial.slack > 0)):
            owner, budget = np.unravel_index(price.argmax(), trial.spent.shape)
            raise Exhausted(
                f"class {owner + 1} cannot keep its budget: at any price it spends "
                f"{trial.spent[owner, budget]:.6g}, against a limit of "
                f"{self.problem.system.limit[owner, budget]:.6g}",
                advice="Try a larger limit.",
            )
        has_passed = trial.slack * self.point.slack < 0
        moved = np.abs(price - (self.point.market.price / trial.scales[0]).ravel())
        is_held = moved > self.reach / 3
        self.reach *= np.where(is_held, np.where(has_passed, 0.4, 2.0), 1.0)

    def _plain_step(self) -> Array:
        point = self.point
        return point.residual if self.setup.relative is None else point.towards(march(point))

    def _judge(self, trial: FixedPoint, predicted: Array) -> bool:
        """Set the next step's length by how well this one was predicted; say whether to keep it."""
        size = self.point.size + 3 * self.tolerance
        surprise = trial.distance(self.point, predicted) / size
        if surprise > 2 and trial.size > self.point.size:
            self.damping = max(4 * self.damping, 0.1)
            return False
        self.damping *= min(max(surprise, 0.02), 2.0) ** 1.5
        self.contraction = min(trial.size / size, 1.0)
        if surprise > 0.7 and self.contraction > 0.7:
            self.damping = max(1.5 * self.damping, 0.1)  # Newton's steps are going in circles
        self.damping *= self.contraction
        return True

    def _evaluate(self, step: Step, tolerance: float, polish: bool, coarsen: bool) -> FixedPoint:
        market, old, setup = step.market, self.point.response, self.setup
        excess = old.error(with_control=polish) / tolerance
        cuts = setup.lattice.adapt(
            old.mesh, excess, setup.scheme.degree, market.kinks, coarsen=coarsen
        )
        lag = min(self.point.norm, _MOST_LAG)
        new = self._respond(market, step.value, cuts, tolerance, polish, lag)
        return FixedPoint(self.problem, setup, market, new, tolerance, self.point.scales, coarsen)

    def _respond(
        self,
        market: Market,
        value: Piecewise,
        cuts: Cuts,
        tolerance: float,
        polish: bool,
        lag: float,
    ) -> Response:
        """Only a result needs its control up to date, and accurate between the nodes."""
        return respond(
            self.problem, self.setup, market, value, cuts, tolerance, self.optimiser,
            with_control=polish, lag=0.0 if polish else lag,
        )  # fmt: skip
