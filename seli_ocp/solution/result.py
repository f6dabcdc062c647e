"""A result as named functions of time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import check_index
from ..model.game import Game
from ..model.values import check_times
from ..numerics import Array
from ..numerics.piecewise import Piecewise
from ..response.flow import MeanFieldFlow
from ..version import __version__
from .certificate import Certificate
from .curves import Curves, Names


class Iteration(NamedTuple):
    """One step of a solve, as kept in `Solution.history` and passed to `progress`."""

    number: int
    # The largest change that one more best response would make: to the mean fields or, in
    # Algorithm 1, to the control.
    residual: float
    intervals: int  # in the largest class's mesh
    seconds: float  # since the solve began


class Span(NamedTuple):
    """A stretch of time in which the players of one class are indifferent about a control."""

    control: str
    start: float
    end: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """All of a `Solution` but its files.

    Each function of time takes a number or an array `t` in [0, T]. A mean field has the shape of
    `t`; everything else has shape (classes,) + shape of `t`.
    """

    game: Game | None  # None if the solution was loaded from a file
    method: str
    tol: float
    certificate: Certificate
    history: tuple[Iteration, ...]
    seconds: float
    share: Array  # (classes,)
    class_costs: Array  # (classes,) a player's expected total cost
    junctions: list[Array]  # per class, when a control meets a bound, leaves one or jumps
    mixed: list[list[Span]]  # per class, when its players are indifferent
    package_version: str = __version__  # of the release that computed it
    ipopt_iterations: int = 0  # over all of the direct method's NLPs
    restarts: int = 0  # how often it was restarted in a deeper basin that the certificate found
    # The rest is the inner interface, for the package's other layers.
    names: Names
    curves: Curves
    control_bounds: tuple[Array, Array]  # of the controls, (classes, A)
    field_bounds: tuple[Array, Array]  # (F,)
    hints: tuple[Piecewise, ...] = ()  # those of `Problem` with which it was certified
    # What a file keeps in place of the game: "outputs" and "parameters" as curves.
    stored: Mapping[str, Piecewise] = field(default_factory=dict)
    stored_parameters: tuple[str, ...] = ()  # the names of that curve's components

    def __repr__(self) -> str:
        return (
            f"<Solution of {self.names.game!r} by {self.method}: classes {self.classes}; "
            f"error estimate {self.certificate.error_estimate:.1e}; cost {self.cost:.10g}>"
        )

    @property
    def converged(self) -> bool:
        """Whether the certificate's error estimate is within `tol`."""
        return self.certificate.error_estimate <= self.tol

    @property
    def cost(self) -> float:
        """The population's mean total cost."""
        return float(self.share @ self.class_costs)

    @property
    def shadow_prices(self) -> dict[str, Array]:
        """For each budget, what one more unit of it would save a player of each class."""
        return dict(zip(self.names.budgets, self.curves.price.T.copy(), strict=True))

    @property
    def iterations(self) -> int:
        return self.history[-1].number if self.history else 0

    @property
    def intervals(self) -> int:
        """How many intervals the largest class's mesh has."""
        return int(self.curves.value.mesh.counts.max())

    @property
    def horizon(self) -> float:
        return self.curves.value.mesh.horizon

    @property
    def classes(self) -> int:
        return len(self.share)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.names.classes

    @property
    def states(self) -> tuple[str, ...]:
        return self.names.states

    @property
    def controls(self) -> tuple[str, ...]:
        return self.names.controls

    @property
    def mean_fields(self) -> tuple[str, ...]:
        return self.names.mean_fields

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.names.outputs

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, "horizon" and "share" among them. `parameter` gives values."""
        return self.stored_parameters if self.game is None else self.game.parameters

    def mean_field(self, name: str, t: ArrayLike) -> Array:
        """A mean field at the times `t`, with the shape of `t`."""
        k = check_index("mean field", name, self.mean_fields)
        values = self.curves.field(check_times(t, self.horizon))[..., k]
        return np.clip(values, self.field_bounds[0][k], self.field_bounds[1][k])

    def control(self, name: str, t: ArrayLike) -> Array:
        """What a player of each class chooses while in the control's state.

        Parameters
        ----------
        name : str
            One of `controls`.
        t : float or array_like
            Times in [0, T]. At a jump, the control is the one that follows it.

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`.

        Raises
        ------
        InputError
            If the name is unknown or a time is outside the horizon.
        """
        k = check_index("control", name, self.controls)
        return self.controls_at(*self.times_and_classes(t))[..., k]

    def distribution(self, state: str, t: ArrayLike) -> Array:
        """The probability of being in `state`."""
        k = check_index("state", state, self.states)
        return np.clip(self.curves.mass(*self.times_and_classes(t))[..., k], 0.0, 1.0)

    def value(self, state: str, t: ArrayLike) -> Array:
        """The expected cost from `state` at `t` onward, with budgets charged at their prices."""
        k = check_index("state", state, self.states)
        return self.curves.value(*self.times_and_classes(t))[..., k]

    def output(self, name: str, t: ArrayLike) -> Array:
        """One of the game's named expressions."""
        k = check_index("output", name, self.outputs)
        return self.outputs_at(*self.times_and_classes(t))[..., k]

    def parameter(self, name: str, t: ArrayLike = 0.0) -> Array:
        """The value that a parameter of the game had in each class."""
        k = check_index("parameter", name, self.parameters)
        return self.parameters_at(*self.times_and_classes(t))[..., k]

    def times_and_classes(self, t: ArrayLike) -> tuple[Array, Array]:
        times = check_times(t, self.horizon)
        return times, np.arange(self.classes).reshape(-1, *[1] * times.ndim)

    def controls_at(self, t: Array, class_index: Array) -> Array:
        lower, upper = self.control_bounds
        return np.clip(self.curves.control(t, class_index), lower[class_index], upper[class_index])

    def outputs_at(self, t: Array, class_index: Array) -> Array:
        if self.game is None:
            return self.stored["outputs"](t, class_index)
        system, curves = self.game.system, self.curves
        points = MeanFieldFlow(system, curves.field, curves.price).points(class_index, t)
        return system.equations.outputs(
            *points, self.controls_at(t, class_index), curves.mass(t, class_index)
        )[0]

    def parameters_at(self, t: Array, class_index: Array) -> Array:
        if self.game is None:
            return self.stored["parameters"](t, class_index)
        system = self.game.system
        return system.equations.parameter_values(t[..., None], system.table[class_index])[0]
