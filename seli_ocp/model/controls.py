"""Where a control lies in its range."""

from __future__ import annotations

import numpy as np

from ..numerics import Array

# The entries of an active set. PINNED is a control that nobody optimises.
FREE, LOWER, UPPER, PINNED = range(4)

_INSET = 1e-14  # some fifty floats at 1, and below the smallest `tol`


def inset(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds moved just inside, where terms such as a·log(a) are defined."""
    low, high = (_INSET * np.clip(np.abs(bound), 1.0, 1e300) for bound in (lower, upper))
    return np.minimum(lower + low, upper), np.maximum(upper - high, lower)
