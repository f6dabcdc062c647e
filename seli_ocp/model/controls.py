"""Where a control lies in its range."""

from __future__ import annotations

import numpy as np

from ..numerics import TERM_ROUNDING, Array

# The entries of an active set. PINNED is a control that nobody optimises.
FREE, LOWER, UPPER, PINNED = range(4)

_REACH = 10.0  # how far a control is tried where it has no bound
_INSET_AT_ZERO = 1e-40  # below any unit, and even its cube root is below any `tol`


def inset(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Move bounds just inside, where terms such as a·log(a) are defined."""
    low, high = (np.clip(TERM_ROUNDING * np.abs(x), _INSET_AT_ZERO, 1e280) for x in (lower, upper))
    return np.minimum(lower + low, upper), np.maximum(upper - high, lower)


def well_inside(lower: Array, upper: Array, offset: Array | float = 1.0) -> Array:
    """Return the point nearest zero that is `offset` from both bounds, or else their middle."""
    room = np.minimum((upper - lower) / 2, offset)
    return np.clip(0.0, lower + room, upper - room)


def made_finite(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the bounds, with a finite stand-in for each that is missing."""
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - _REACH)
    return lower, np.where(np.isfinite(upper), upper, np.maximum(lower, 0.0) + _REACH)
