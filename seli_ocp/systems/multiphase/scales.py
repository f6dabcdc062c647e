"""The typical sizes in a game, so that nothing about its arcs depends on its units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.conditions import Inputs
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.sparse import row_sizes
from .iterate import Iterate


class Scales(NamedTuple):
    time: float  # in which a player typically moves; at most the horizon
    cost: Array  # (C, 1) per unit time: of the differences that decide a choice
    span: Array  # (C, A) of each control: its range, or else its size
    value: Array  # (C, 1) the largest value, which sets the rounding

    @classmethod
    def of(cls, iterate: Iterate) -> Scales:
        system, z = iterate.system, iterate.z
        at = Inputs(*iterate.arguments[2:])
        span = system.upper - system.lower
        size = np.abs(z.control).max(axis=(0, 1))
        span = np.where(np.isfinite(span) & (span > 0), span, np.where(size > 0, size, 1.0))
        middle = system.clip(z.control + span / 2, np.arange(len(span)))
        middle = (middle + system.clip(z.control - span / 2, np.arange(len(span)))) / 2
        points = Points(at.t, system.table, at.field, at.price)
        generator, cost, _ = system.equations.generator(*points, middle)

        def mean(array: Array) -> Array:
            return (at.quadrature[..., 0] * np.nan_to_num(array)).sum(axis=(0, 1)) / system.horizon

        leaving = mean(row_sizes(generator).mean(axis=-1)).mean()
        time = 1 / max(float(leaving), 1 / system.horizon)
        cost = np.maximum(mean(np.ptp(z.value, axis=-1)) / time, mean(np.ptp(cost, axis=-1)))
        value = np.abs(z.value).max(axis=(0, 1, 3))
        cost = np.where(cost > 0, cost, np.where(value > 0, value / system.horizon, 1.0))
        return cls(time, cost[:, None], span, np.maximum(value, cost * time)[:, None])

    @property
    def switch(self) -> Array:
        """Of the switching functions, (C, A)."""
        return self.cost / self.span
