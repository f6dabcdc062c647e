"""`Derivative`: how each quantity of an equilibrium changes with one parameter."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ...errors import check_index
from ...model.values import check_times
from ...numerics import Array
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

    def mean_field(self, name: str, t: ArrayLike) -> Array:
        k = check_index("mean field", name, self._solution.mean_fields)
        return self._change.field(check_times(t, self._solution.horizon))[..., k]

    def control(self, name: str, t: ArrayLike) -> Array:
        """Away from its jumps, whose times are among the `junctions`."""
        k = check_index("control", name, self._solution.controls)
        return self._change.control(*self._solution.times_and_classes(t), k)

    def distribution(self, state: str, t: ArrayLike) -> Array:
        k = check_index("state", state, self._solution.states)
        return self._change.mass(*self._solution.times_and_classes(t), k)

    def value(self, state: str, t: ArrayLike) -> Array:
        k = check_index("state", state, self._solution.states)
        return self._change.value(*self._solution.times_and_classes(t))[..., k]

    def output(self, name: str, t: ArrayLike) -> Array:
        k = check_index("output", name, self._solution.outputs)
        return self._change.output(*self._solution.times_and_classes(t), k)
