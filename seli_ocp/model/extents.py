"""The values that expressions of time, mean fields and controls can take in each class."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ..errors import InputError
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.intervals import Enclosure
from .controls import made_finite
from .graph import Inputs
from .inlining import inlined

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
        self._bounds: Enclosure | None
        try:
            self._bounds = Enclosure(inputs, inlined(expressions), "a term")
        except InputError:  # a call that cannot be written out
            self._bounds = None

    def __call__(self, table: Array, box: Box) -> Extent:
        table, box = table[:, self._columns], Box(*(part[:, self._moving] for part in box))
        typical = np.nan_to_num(self._values(table, box.typical)[0], posinf=0.0, neginf=0.0)
        low, high = np.full_like(typical, -np.inf), np.full_like(typical, np.inf)
        if self._bounds is not None:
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
