"""`Derivative`: how each quantity of an equilibrium changes with one parameter."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ...model.values import check_times
from ...numerics import Array
from ...solution.names import NameChoice, names_first
from ...storage.solution import Solution
from .mixed import ArcChange
from .pure import PureChange


@dataclass(frozen=True, eq=False, repr=False)
class Derivative:
    """Has a `Solution`'s accessors, with the same shapes. Each returns that quantity's derivative.

    Time is held fixed, except that t = T moves with the horizon.
    """

    label: str
    level: float  # the parameter's value: its mean over time, and over the players concerned
    error_estimate: float
    _solution: Solution
    _change: PureChange | ArcChange
    _share: Array  # (classes,) the change in the shares

    def __repr__(self) -> str:
        return f"<Derivative by {self.label}: cost {self.cost:.8g}>"

    @property
    def class_costs(self) -> Array:
        return self._change.class_costs.copy()

    @property
    def cost(self) -> float:
        eq = self._solution
        return float(eq.share @ self.class_costs + self._share @ eq.class_costs)

    @property
    def shadow_prices(self) -> dict[str, Array]:
        prices = self._change.price.T.copy()
        return dict(zip(self._solution.shadow_prices, prices, strict=True))

    @property
    def junctions(self) -> list[Array]:
        """How fast each of the solution's junctions moves."""
        return self._change.junctions(self._solution.junctions, self.label)

    def mean_field(self, name: NameChoice, t: ArrayLike) -> Array:
        k = self._solution.places("mean field", name)
        return names_first(self._change.field(check_times(t, self._solution.horizon))[..., k], k)

    def control(self, name: NameChoice, t: ArrayLike) -> Array:
        """Away from its jumps, whose times are among the `junctions`."""
        k = self._solution.places("control", name)
        return names_first(self._change.control(*self._solution.times_and_classes(t), k), k)

    def distribution(self, state: NameChoice, t: ArrayLike) -> Array:
        k = self._solution.places("state", state)
        return names_first(self._change.mass(*self._solution.times_and_classes(t), k), k)

    def value(self, state: NameChoice, t: ArrayLike) -> Array:
        k = self._solution.places("state", state)
        return names_first(self._change.value(*self._solution.times_and_classes(t))[..., k], k)

    def output(self, name: NameChoice, t: ArrayLike) -> Array:
        k = self._solution.places("output", name)
        return names_first(self._change.output(*self._solution.times_and_classes(t), k), k)
