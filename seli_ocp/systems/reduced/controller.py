"""Choose the length of the next step on the mean fields, and the accuracy of its response.

Plain iteration z ← Φ(z) can cycle, and Newton's method can diverge from a cold start. So we
follow dz/ds = Φ(z) − z by implicit Euler steps instead: pseudo-transient continuation (Kelley and
Keyes, SIAM J. Numer. Anal. 35, 1998). `damping` is one over a step's length, so a large one gives
damped iteration and zero gives Newton's method. It falls with the residual, as in their switched
evolution relaxation, and follows the agreement between the linear model and the outcome, as a trust
region does (Nocedal and Wright, Numerical Optimization, 2006, section 4.1). The tolerances are
forcing terms in the manner of Eisenstat and Walker (SIAM J. Sci. Comput. 17, 1996).

The rules are from those sources. The values are ours, tuned on examples/benchmarks/campaign.py.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...numerics import Array

LOOSEST = 1e-3  # the loosest tolerance of a response; beyond it Newton's steps point wrongly
TIGHTEST = 1e-14  # the tightest tolerance of a response, which is its rounding error
ROUNDING = 1e-11  # a residual below this that has stopped falling is all rounding

_NEGLIGIBLE_DAMPING = 1e-3  # below this a step is Newton's, which converges quadratically
_HOPELESS_DAMPING = 1e6  # if so short a step breaks down, then so will any
_RETREAT = 4.0  # the damping grows by this factor when a step is taken back
_DAMPING_AFTER_BREAKDOWN = 1.0  # at least: a step as long as one of plain iteration
_DAMPING_AFTER_EXPLOSION = 0.3
_DAMPING_AFTER_REJECTION = 0.1
# The agreement ratio is the linear model's miss over the old residual, so 0 is a perfect forecast.
_REJECTED_RATIO = 2.0
_TRUSTED_RATIO = 0.02  # one lucky forecast may cut the damping no more than this one does
_RATIO_EXPONENT = 1.5
_CIRCLING = 0.7  # a ratio and a contraction both above this: Newton's steps are going in circles
_CIRCLING_RETREAT = 1.5
# A residual that comes back to this part of an earlier one, within so many steps, shows a cycle.
_SAME_SIZE, _LONGEST_CYCLE = 0.02, 6
_CYCLE_DAMPING = 0.25, 2.0  # the least damping after one cycle, and after many
_CROWD_DAMPING = 8.0  # about 1 if a state gains three times the mean mass; tuned on rings and grids
_OSCILLATION_CUT = 0.7  # shortens the explicit step once the residual has changed direction
_LEAST_REFINEMENT = 0.03  # a response's tolerance is at most this part of the expected residual
_LAST_STRETCH = 30.0  # within this factor of the final tolerance, go there at once

_PRICE_GROWTH, _PRICE_CUT = 2.0, 0.4  # their product is below 1, so a bracket closes
_NEAR_RADIUS = 1 / 3  # a step this long, in radii, was held back by its radius


class Forecast(NamedTuple):
    damping: float
    residual: float  # expected after the step
    tolerance: float  # for the response at the step's end


@dataclass
class StepController:
    """This adapts the damping of the next step to how the earlier steps turned out."""

    damping: float
    explicit_length: float = 1.0  # of the explicit step, taken where the linear model explodes
    contraction: float = 0.0  # by how much the last step shrank the residual
    least_damping: float = 0.0  # raised by a cycle, and lowered only by a record low residual
    sizes: list[float] = field(default_factory=list)  # of the accepted steps' residuals

    def forecast(self, residual: float, final_tolerance: float) -> Forecast:
        """Predict the residual after the next step, and choose a tolerance that suits it."""
        damping = self.damping if self.damping > _NEGLIGIBLE_DAMPING else 0.0
        expected = residual * min(max(residual, damping, self.contraction**2 / 4), 1.0)
        # The step after this one can be no better than the response that this one ends with.
        tolerance = min(expected * min(max(expected, damping**2), _LEAST_REFINEMENT), LOOSEST)
        is_last = tolerance < _LAST_STRETCH * final_tolerance
        return Forecast(damping, expected, final_tolerance if is_last else tolerance)

    def note_crowd(self, residual: float) -> None:
        """Damp the first step of a game with many states, given the first residual.

        A crowd that piles up where it is cheapest is far outside the linear model, and Newton's
        steps only move the pile back and forth. So the damping starts as the residual does.
        """
        self.damping = max(self.damping, min(_CROWD_DAMPING * residual, _CYCLE_DAMPING[1]))

    def note_feedback(self, gain: float, residual: float) -> None:
        """Damp the next step so that no control crosses its range; see `instant_feedback`."""
        self.damping = max(self.damping, gain * residual - 1)

    def retreat(self) -> bool:
        """Shorten the next step after a response broke down, and say whether that may help."""
        if self.damping > _HOPELESS_DAMPING:
            return False
        self.damping = max(_RETREAT * self.damping, _DAMPING_AFTER_BREAKDOWN)
        self.explicit_length /= 2
        return True

    def note_explicit_step(self, has_turned: bool) -> None:
        self.explicit_length *= _OSCILLATION_CUT if has_turned else 1.0
        self.damping = max(self.damping, _DAMPING_AFTER_EXPLOSION)

    def accepts(self, miss: float, before: float, after: float, noise: float) -> bool:
        """Judge an implicit step by the residual's size, and by how far the model missed it."""
        agreement_ratio = miss / (before + noise)
        if agreement_ratio > _REJECTED_RATIO and after > before:
            self.damping = max(_RETREAT * self.damping, _DAMPING_AFTER_REJECTION)
            return False
        self.damping *= (
            min(max(agreement_ratio, _TRUSTED_RATIO), _REJECTED_RATIO) ** _RATIO_EXPONENT
        )
        self.contraction = min(after / (before + noise), 1.0)
        if min(agreement_ratio, self.contraction) > _CIRCLING:
            self.damping = max(_CIRCLING_RETREAT * self.damping, _DAMPING_AFTER_REJECTION)
        self.damping *= self.contraction
        is_same = [abs(after - old) < _SAME_SIZE * old for old in self.sizes[-_LONGEST_CYCLE:]]
        if any(is_same) and not is_same[-1]:  # a plateau, as while a price is sought, is no cycle
            self.least_damping = min(
                max(2 * self.least_damping, _CYCLE_DAMPING[0]), _CYCLE_DAMPING[1]
            )
        elif self.sizes and after < min(self.sizes):
            self.least_damping *= after / min(self.sizes)
        self.sizes.append(after)
        self.damping = max(self.damping, self.least_damping)
        return True


@dataclass
class PriceController:
    """This keeps a trust radius for each scaled shadow price, as spending may not react to it."""

    radius: Array

    def damping(self, slack: Array) -> Array:
        """Return the damping that keeps each step within its radius, even if spending stays put."""
        return np.abs(slack) / self.radius

    def update(self, moved: Array, has_passed: Array) -> None:
        """Grow each radius until spending crosses its limit, and shrink it at each crossing."""
        factor = np.where(has_passed, _PRICE_CUT, _PRICE_GROWTH)
        self.radius = self.radius * np.where(moved > _NEAR_RADIUS * self.radius, factor, 1.0)
