"""Define the functions of time that make up a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..numerics import Array
from ..numerics.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Curves:
    """The unknowns of a game over time, for C classes.

    `mass`, `value` and `control` share one mesh, which has intervals for each class.
    """

    price: Array  # (C, B) the budgets' shadow prices
    field: Piecewise  # F components, on a mesh of their own
    mass: Piecewise  # n components
    value: Piecewise  # n components
    control: Piecewise  # A components

    def stretched(self, horizon: float) -> Curves:
        """Return the curves with their time axis rescaled to [0, horizon]."""
        timed = self.field, self.mass, self.value, self.control
        return Curves(self.price, *(curve.stretched(horizon) for curve in timed))


class Span(NamedTuple):
    """A stretch of time in which the players of one class are indifferent about a control.

    Attributes
    ----------
    control : str
        The control's name.
    start, end : float
        When the indifference begins and ends.
    """

    control: str
    start: float
    end: float
