"""What every class takes as given."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics import Array
from ..numerics.mesh import JUNCTION, KINK
from ..numerics.piecewise import Piecewise
from .formulas import Points
from .system import System


@dataclass(frozen=True, eq=False)
class MeanFieldFlow:
    """The mean fields over time, and the multipliers of the budgets."""

    system: System
    field: Piecewise  # one polynomial curve with F components
    price: Array  # (C, B) the budgets' shadow prices
    # Where the classes last had junctions, sorted. The mean fields bend a little at each.
    junctions: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    @cached_property
    def kinks(self) -> Array:
        """The junctions at which the mean fields bend enough to show, or jump."""
        return np.union1d(self.field.mesh.times_of(KINK), self.jumps)

    @cached_property
    def jumps(self) -> Array:
        """The junctions at which a mean field of controls jumps."""
        return self.field.mesh.times_of(JUNCTION)

    @cached_property
    def cumulative(self) -> Piecewise:
        return self.field.antiderivative()

    def points(self, class_index: Array, t: Array) -> Points:
        least, greatest = self.system.field_range(t)
        # A polynomial overshoots a little, and a rate may be undefined out there.
        field = np.minimum(np.maximum(self.field(t), least), greatest)
        return self.system.points(class_index, t, field, self.price)

    def terminal(self, classes: Array) -> list[Array]:
        """The terminal cost (classes, n), and its derivative by the mean fields."""
        points = self.points(classes, np.array([self.system.horizon]))
        return self.system.equations.terminal(*points)
