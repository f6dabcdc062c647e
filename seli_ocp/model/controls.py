"""Where a control lies in its range."""

from __future__ import annotations

import numpy as np

from ..numerics import Array

# The entries of an active set. PINNED is a control that nobody optimises.
FREE, LOWER, UPPER, PINNED = range(4)

_INSET = 1e-14  # of a bound: some fifty floats
_INSET_AT_ZERO = 1e-40  # below any unit, and even its cube root is below any `tol`


def inset(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds moved just inside, where terms such as a·log(a) are defined."""
    low, high = (np.clip(_INSET * np.abs(x), _INSET_AT_ZERO, 1e280) for x in (lower, upper))
    return np.minimum(lower + low, upper), np.maximum(upper - high, lower)


def well_inside(lower: Array, upper: Array, offset: Array | float = 1.0) -> Array:
    """The point nearest zero that is `offset` from both bounds; or else their middle."""
    room = np.minimum((upper - lower) / 2, offset)
    return np.clip(0.0, lower + room, upper - room)
