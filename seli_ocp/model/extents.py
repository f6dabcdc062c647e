"""The values that expressions of time, mean fields and controls can take in each class."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Interval
from .calls import enclosure
from .controls import made_finite
from .formulas import Formulas
from .graph import Inputs, nonzeros

_SAMPLES = 64  # enough for an order of magnitude, which is all that they are used for
# A bound this many times further out than the samples spread is as good as none: x/(y + 10⁻²⁰).
_LOOSEST = 1e4


class Box(NamedTuple):
    """Values of t, the mean fields and the controls; each is (C, 1 + F + A)."""

    least: Array
    greatest: Array
    typical: Array


class Extent(NamedTuple):
    """Values of k expressions; each is (C, k). The least and the greatest are finite."""

    least: Array
    greatest: Array
    typical: Array
    is_open_below: Array  # whether there is no bound, so that `least` is a guess
    is_open_above: Array


class Extents:
    """Takes a table and a `Box` to the `Extent` of a column of expressions."""

    def __init__(self, symbols: Inputs, expressions: ca.SX) -> None:
        """The `symbols` are a row's; and t, the mean fields and the controls."""
        used = symbols.used_by(expressions)
        self._columns, self._moving = used.places
        inputs = ca.vertsplit(used.symbols, [0, len(self._columns), used.symbols.numel()])
        self._values = Batch(inputs, [expressions])
        self._bounds = enclosure(inputs, expressions)

    def __call__(self, table: Array, box: Box) -> Extent:
        table, box = table[:, self._columns], Box(*(part[:, self._moving] for part in box))
        typical = np.nan_to_num(self._values(table, box.typical)[0], posinf=0.0, neginf=0.0)
        low, high = self._bounds((table, table), (box.least, box.greatest))
        lower, upper = made_finite(box.least, box.greatest)
        fractions = np.random.default_rng(0).uniform(size=(_SAMPLES, 1, lower.shape[1]))
        (samples,) = self._values(table, lower + (upper - lower) * fractions)
        samples = np.where(np.isfinite(samples), samples, typical)
        least, greatest = samples.min(axis=0), samples.max(axis=0)
        spread = greatest - least
        # Samples that are all equal may have missed a pulse, and say nothing against a bound.
        slack = np.where(spread > 0, _LOOSEST * spread, np.finfo(float).max)
        below, above = ~(least - low <= slack), ~(high - greatest <= slack)
        low = np.where(below, least - spread / 2, low)
        high = np.where(above, greatest + spread / 2, high)
        return Extent(low, high, typical, below, above)


def control_field_range(
    f: Formulas, t: Array, table: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Bound what one player of each class adds to the mean fields of controls, (..., C, X).

    The bounds come from interval arithmetic, so they may be too wide, or infinite.
    """
    (bounds, rows), time = _control_field_bounds(f), t[..., None, None]
    low, high = bounds((time, time), (table, table), (lower, upper))
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    # A state that has no entry adds zero.
    is_partial = np.diff(first, append=len(rows)) < f.occupancy.numel()
    low, high = np.minimum.reduceat(low, first, -1), np.maximum.reduceat(high, first, -1)
    return (
        np.where(is_partial, np.minimum(low, 0.0), low),
        np.where(is_partial, np.maximum(high, 0.0), high),
    )


@lru_cache(maxsize=16)
def _control_field_bounds(f: Formulas) -> tuple[Callable[..., Interval], Array]:
    """Compile bounds on the entries of `control_quantity`, row by row, and list each one's row."""
    by_rows = f.control_quantity.T
    rows = np.array(by_rows.sparsity().get_col())
    return enclosure([f.time, f.row, f.control], nonzeros(by_rows)), rows
