"""`Solution`: a result as named functions of time."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import check_index
from ..model.game import Game
from ..model.values import check_times
from ..numerics import Array
from ..numerics.piecewise import Piecewise
from ..response.problem import Market
from ..version import __version__
from . import export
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """An equilibrium, a fixed policy's outcome or a best response, with its certificate.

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
    package_version: str = __version__  # of the release that computed it
    _names: Names
    _curves: Curves
    _bounds: tuple[Array, Array]  # of the controls, (classes, A)
    _field_range: tuple[Array, Array]  # (F,)
    # What a file keeps in place of the game: "outputs" and "parameters" as curves.
    _stored: Mapping[str, Piecewise] = field(default_factory=dict)
    _stored_parameters: tuple[str, ...] = ()  # the names of that curve's components

    def __repr__(self) -> str:
        return (
            f"<Solution of {self._names.game!r} by {self.method}: classes {self.classes}; "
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
        return dict(zip(self._names.budgets, self._curves.price.T.copy(), strict=True))

    @property
    def iterations(self) -> int:
        return self.history[-1].number if self.history else 0

    @property
    def intervals(self) -> int:
        """How many intervals the largest class's mesh has."""
        return int(self._curves.value.mesh.counts.max())

    @property
    def horizon(self) -> float:
        return self._curves.value.mesh.horizon

    @property
    def classes(self) -> int:
        return len(self.share)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self._names.classes

    @property
    def states(self) -> tuple[str, ...]:
        return self._names.states

    @property
    def controls(self) -> tuple[str, ...]:
        return self._names.controls

    @property
    def mean_fields(self) -> tuple[str, ...]:
        return self._names.mean_fields

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._names.outputs

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, "horizon" and "share" among them. `parameter` gives values."""
        return self._stored_parameters if self.game is None else self.game.parameters

    def mean_field(self, name: str, t: ArrayLike) -> Array:
        k = check_index("mean field", name, self.mean_fields)
        values = self._curves.field(check_times(t, self.horizon))[..., k]
        return np.clip(values, self._field_range[0][k], self._field_range[1][k])

    def control(self, name: str, t: ArrayLike) -> Array:
        k = check_index("control", name, self.controls)
        return self._controls(*self._where(t))[..., k]

    def distribution(self, state: str, t: ArrayLike) -> Array:
        """The probability of being in `state`."""
        k = check_index("state", state, self.states)
        return np.clip(self._curves.mass(*self._where(t))[..., k], 0.0, 1.0)

    def value(self, state: str, t: ArrayLike) -> Array:
        """The expected cost from `state` at `t` onward, with budgets charged at their prices."""
        k = check_index("state", state, self.states)
        return self._curves.value(*self._where(t))[..., k]

    def output(self, name: str, t: ArrayLike) -> Array:
        """One of the game's named expressions."""
        k = check_index("output", name, self.outputs)
        return self._outputs(*self._where(t))[..., k]

    def parameter(self, name: str, t: ArrayLike = 0.0) -> Array:
        """The value that a parameter of the game had in each class."""
        k = check_index("parameter", name, self.parameters)
        return self._parameters(*self._where(t))[..., k]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file for `load`. An existing file is replaced only by a whole new one."""
        from .archive import save  # which needs this class in order to load

        save(self, path)

    def to_csv(self, path: str | os.PathLike[str], t: ArrayLike | None = None) -> None:
        """Write a row for each class and time, and a column for each quantity and parameter.

        Without `t`, the times are 201 that are equally spaced from 0 to T.
        """
        export.to_csv(self, path, t)

    def to_pandas(self, t: ArrayLike | None = None) -> Any:
        """The table of `to_csv` as a pandas DataFrame."""
        return export.to_pandas(self, t)

    def _where(self, t: ArrayLike) -> tuple[Array, Array]:
        times = check_times(t, self.horizon)
        return times, np.arange(self.classes).reshape(-1, *[1] * times.ndim)

    def _controls(self, t: Array, owner: Array) -> Array:
        lower, upper = self._bounds
        return np.clip(self._curves.control(t, owner), lower[owner], upper[owner])

    def _outputs(self, t: Array, owner: Array) -> Array:
        if self.game is None:
            return self._stored["outputs"](t, owner)
        system, curves = self.game._system, self._curves
        points = Market(system, curves.field, curves.price).points(owner, t)
        return system.equations.outputs(*points, self._controls(t, owner), curves.mass(t, owner))[0]

    def _parameters(self, t: Array, owner: Array) -> Array:
        if self.game is None:
            return self._stored["parameters"](t, owner)
        system = self.game._system
        return system.equations.parameter_values(t[..., None], system.table[owner])[0]
