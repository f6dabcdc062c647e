"""Numbers that users give: one for all classes, one per class, or steps in time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..numerics import TERM_ROUNDING, Array


@dataclass(frozen=True)
class Steps:
    """A parameter's value that jumps at given times, and is constant in between.

    The value is `values[0]` before `times[0]`, `values[1]` from then until `times[1]`, and so on.
    The solvers put a mesh point on every jump, so even a short pulse is not stepped over.

    Parameters
    ----------
    times : sequence of float
        The times of the jumps, in increasing order.
    values : sequence
        One more value than there are times. Each is a number, or one number per class.

    Raises
    ------
    InputError
        If the times do not increase, the number of values is wrong, or a number is not finite.

    Examples
    --------
    An attack that is four times as heavy from t = 0.3 until t = 0.5:

    >>> game = so.seli(attack_rate=so.Steps([0.3, 0.5], [0.2, 0.8, 0.2]))
    >>> game.parameter("attack_rate", [0.1, 0.3, 0.4, 0.5])[0]
    array([0.2, 0.8, 0.8, 0.2])
    """

    times: Sequence[float]
    values: Sequence[Any]

    def __post_init__(self) -> None:
        times = np.atleast_1d(numbers("the times of Steps", self.times))
        if np.any(np.diff(times) <= 0):
            raise InputError(f"the times of Steps must increase, got {brief(self.times)}")
        if not hasattr(self.values, "__len__") or len(self.values) != len(times) + 1:
            raise InputError(
                f"Steps with {len(times)} times needs {len(times) + 1} values, "
                f"got {brief(self.values)}"
            )
        arrays = (numbers("a value of Steps", value) for value in self.values)
        levels = tuple(tuple(x.tolist()) if x.ndim else float(x) for x in arrays)
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "values", levels)


def numbers(name: str, value: Any, bounds: tuple[float, float] = (-math.inf, math.inf)) -> Array:
    """A read-only array of shape () or (classes,), finite and within `bounds`."""
    try:
        array = np.array(value)
    except Exception:  # ragged lists; CasADi raises a bare Exception for symbols
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a number or a list of numbers, got {brief(value)}")
    array = array.astype(float)
    lower, upper = bounds
    bad = ~(np.isfinite(array) & (array >= lower) & (array <= upper))
    if bad.any():
        index = int(np.argmax(bad))
        where = f" (entry {index + 1} of {array.size})" if array.size > 1 else ""
        raise InputError(f"{name} must be {describe(bounds)}, got {array.flat[index]}{where}")
    array.flags.writeable = False
    return array


def describe(bounds: tuple[float, float]) -> str:
    lower, upper = bounds
    if math.isfinite(lower) and math.isfinite(upper):
        return f"in [{lower:g}, {upper:g}]"
    if math.isfinite(lower):
        return f"finite and at least {lower:g}"
    return f"finite and at most {upper:g}" if math.isfinite(upper) else "finite"


def check_times(t: Any, horizon: float) -> Array:
    """Convert times to floats. Only rounding may put one outside [0, horizon]."""
    try:
        times = np.asarray(t, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"t must be a number or an array of numbers, got {brief(t)}") from None
    outside = ~((times >= -TERM_ROUNDING * horizon) & (times <= horizon * (1 + TERM_ROUNDING)))
    if outside.any():
        raise InputError(f"t must be in [0, {horizon:g}], got {times[outside].flat[0]}")
    return np.clip(times, 0.0, horizon)
