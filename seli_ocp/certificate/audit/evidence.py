"""Turn defects into a lower bound on a result's error, and say where that bound arose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...numerics import OPERATION_ROUNDING, SUM_ROUNDING, Array
from ...results.certificate import Certificate
from .terms import Measured, Point, RawGame

# The parts of its range at which a control is tried: both ends, and no round numbers in between.
_TRIALS = np.array([0.0, 1.0, 0.618, 0.236, 0.854, 0.472, 0.090])
# The probabilities may miss a sum of one by an error in each state, but in no more than this many.
# Every scheme conserves that sum, and over many states a loss in it hides in tiny probabilities.
_MOST_ERRORS_IN_A_SUM = 24


@dataclass
class Evidence:
    """This keeps the largest lower bound on the error so far, and where it arose."""

    error: float = 0.0
    place: str = ""

    def note(
        self, bound: Array, what: str, labels: Sequence[str] = ("",),
        class_index: Array | None = None, t: Array | None = None,
    ) -> None:  # fmt: skip
        """Keep the largest of `bound` (..., labels). An entry that is NaN shows nothing."""
        if not (largest := np.fmax.reduce(bound, axis=None, initial=0.0)) > self.error:
            return
        *where, k = np.argwhere(bound == largest)[0]
        self.error, self.place = float(largest), f"the audit of {what} {labels[k]}".rstrip()
        if class_index is not None:
            self.place += f" of class {np.broadcast_to(class_index, bound.shape[:-1])[*where] + 1}"
        if t is not None:
            self.place += f", near t = {t[*where]:.4g}"

    def added_to(self, certificate: Certificate) -> Certificate:
        """Raise the certificate's error estimate to this bound, less its own rounding."""
        if not (error := self.error - SUM_ROUNDING) > certificate.error_estimate:
            return certificate
        return replace(certificate, error_estimate=error, worst=self.place)


def broken_limits(used: Measured, limit: Array, price: Array) -> Array:
    """Bound the error if a limit is exceeded, is slack but priced, or has a negative price."""
    excess, price = (used.value - limit) / used.leverage, price / np.maximum(np.abs(price), 1.0)
    return np.fmax(np.fmax(excess, np.minimum(price, -excess)), -price)


def lost_probability(mass: Array) -> Array:
    """Bound the error if the probabilities (..., states) do not sum to one; (..., 1)."""
    count = min(mass.shape[-1], _MOST_ERRORS_IN_A_SUM)
    return np.abs(mass.sum(axis=-1, keepdims=True) - 1) / count


def infeasibility(game: RawGame, class_index: Array, control: Array) -> Array:
    """Measure how far each control is outside its bounds, or its choice from summing to one."""
    outside = np.maximum(game.lower[class_index] - control, control - game.upper[class_index])
    for options in game.equations.choices:
        missing = np.abs(control[..., options].mean(axis=-1, keepdims=True) - 1 / len(options))
        outside[..., options] = np.maximum(outside[..., options], missing)
    return outside


def unbalanced_slopes(game: RawGame, class_index: Array, at: Point) -> Array:
    """Bound the error if H slopes in a control, and no bound stops that control from moving."""
    slope, leverage = game.equations.slopes(at)
    lower, upper = (bound[class_index] for bound in game.inside)
    room = np.where(slope > 0, at.control - lower, upper - at.control)
    return np.minimum(np.abs(slope) / leverage, room)


def better_controls(game: RawGame, class_index: Array, at: Point) -> Array:
    """Bound the error if some other control has a lower H; (..., states).

    Each trial moves one control of every state. H is convex in the options of a choice, so their
    slopes suffice. A control without a bound is tried up to its own size, and one, away.
    """
    equations, own = game.equations, game.equations.heights(at)
    options = [k for choice in equations.choices for k in choice]
    movable = np.delete(np.arange(len(equations.owner)), options)
    movable = movable[np.argsort(equations.owner[movable], kind="stable")]
    _, first, count = np.unique(equations.owner[movable], return_index=True, return_counts=True)
    lower, upper, reach = game.lower[class_index], game.upper[class_index], 1 + np.abs(at.control)
    low = np.where(np.isfinite(lower), lower, at.control - reach)
    high = np.where(np.isfinite(upper), upper, at.control + reach)
    bound = np.zeros_like(own.value)
    for turn, part in enumerate(_TRIALS):
        control, moved = at.control.copy(), movable[first + turn % count]
        control[..., moved] = (low + part * (high - low))[..., moved]
        other = equations.heights(at._replace(control=control))
        saving = own.value - other.value - OPERATION_ROUNDING * np.abs(own.value)
        bound = np.fmax(bound, saving / (own.leverage + other.leverage))
    return bound
