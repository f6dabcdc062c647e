"""A result as named functions of time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..model import formulas
from ..model.flow import MeanFieldFlow
from ..model.game import Game
from ..model.system import System
from ..model.values import check_times
from ..numerics import Array, memory
from ..numerics.clipping import Clipped
from ..numerics.history import Iteration
from ..numerics.mesh import JUNCTION, Cuts, Mesh
from ..numerics.piecewise import Piecewise, interpolate
from ..version import __version__
from .certificate import Certificate
from .curves import Curves, Names
from .expressions import Expressions
from .named import Named
from .names import NameChoice, names_first
from .plan import Constraint, LocalOptimum

# Of some components among all of their kind; None stands for all.
Places: TypeAlias = int | Array | None

_COPIES = 4  # of a curve, as it is fitted and joined to others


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Named):
    """All of a `Solution` but its files.

    Each function of time takes a number or an array `t` in [0, T]. A mean field has the shape of
    `t`; everything else has shape (classes,) + shape of `t`. A list of names in place of one
    name adds a leading axis.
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
    # A planner's.
    levers: tuple[str, ...] = ()  # the parameters that it sets
    planner_cost: float = 0.0  # the total of its own running cost
    caps: Mapping[str, Constraint] = field(default_factory=dict)
    totals: Mapping[str, Constraint] = field(default_factory=dict)
    local_optima: tuple[LocalOptimum, ...] = ()  # this one first

    # The rest is the inner interface, for the package's other layers.
    names: Names
    curves: Curves
    control_bounds: tuple[Array, Array]  # of the controls, (classes, A)
    field_bounds: tuple[Array, Array]  # (F,)
    hints: tuple[Piecewise, ...] = ()  # those of `Problem` with which it was certified
    # What a file keeps in place of the game: "outputs" and "parameters" as curves. With many
    # states also "separate_outputs", which storage/tabulate.py describes.
    stored: Mapping[str, Piecewise] = field(default_factory=dict)
    stored_parameters: tuple[str, ...] = ()  # the names of that curve's components

    def __repr__(self) -> str:
        return (
            f"<Solution of {self.names.game!r} by {self.method}: classes {self.classes}; "
            f"error estimate {self.certificate.error_estimate:.1e}; cost {self.cost:.10g}>"
        )

    @property
    def cost(self) -> float:
        """The population's mean total cost. A planner's includes `planner_cost`."""
        return float(self.share @ self.class_costs) + self.planner_cost

    @property
    def shadow_prices(self) -> dict[str, Array]:
        """What one more unit of each budget, cap or total would save, as a dict by name.

        A budget has an array of shape (classes,): the saving to a player of each class. A planner's
        cap or total has one number: the saving to the planner.
        """
        own = {name: np.array(x.shadow_price) for name, x in {**self.caps, **self.totals}.items()}
        return dict(zip(self.names.budgets, self.curves.price.T.copy(), strict=True)) | own

    @property
    def iterations(self) -> int:
        """How many steps the solve took on the mean fields."""
        return self.history[-1].number if self.history else 0

    @property
    def intervals(self) -> int:
        """How many intervals the largest class's mesh has."""
        return int(self.curves.value.mesh.counts.max())

    @property
    def horizon(self) -> float:
        """The final time, T."""
        return self.curves.value.mesh.horizon

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, "horizon" and "share" among them. `parameter` gives values."""
        return self.stored_parameters if self.game is None else self.game.parameters

    def mean_field(self, name: NameChoice, t: ArrayLike) -> Array:
        """A mean field, which all classes share.

        Parameters
        ----------
        name : str or sequence of str
            One of `mean_fields`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            The shape of `t`; for a list, (names,) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self.places("mean field", name)
        return names_first(self.fields_at(check_times(t, self.horizon), k), k)

    def control(self, name: NameChoice, t: ArrayLike) -> Array:
        """What a player of each class chooses while in the control's state.

        Parameters
        ----------
        name : str or sequence of str
            One of `controls`, or a list of them.
        t : float or array_like
            Times in [0, T]. At a jump, the control is the one that follows it.

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self.places("control", name)
        return names_first(self.controls_at(*self.times_and_classes(t), k), k)

    def distribution(self, state: NameChoice, t: ArrayLike) -> Array:
        """The probability that a player of each class is in a state.

        Parameters
        ----------
        state : str or sequence of str
            One of `states`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self.places("state", state)
        return names_first(self.masses_at(*self.times_and_classes(t), k), k)

    def value(self, state: NameChoice, t: ArrayLike) -> Array:
        """A player's expected cost from a state at time `t` onward.

        Budgets are charged at their shadow prices, and a discount runs from `t`. In a planner's
        result, the value is the cost to the whole population of one more player in that state.

        Parameters
        ----------
        state : str or sequence of str
            One of `states`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self.places("state", state)
        return names_first(self.values_at(*self.times_and_classes(t), k), k)

    def output(self, name: NameChoice, t: ArrayLike) -> Array:
        """One of the game's named expressions, such as SELI's "qoi".

        Parameters
        ----------
        name : str or sequence of str
            One of `outputs`, or a list of them.
        t : float or array_like
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self.places("output", name)
        return names_first(self.outputs_at(*self.times_and_classes(t), k), k)

    def parameter(self, name: NameChoice, t: ArrayLike = 0.0) -> Array:
        """The value that a parameter of the game, or a planner's lever, had in each class.

        Parameters
        ----------
        name : str or sequence of str
            One of `parameters`, or a list of them.
        t : float or array_like, default 0
            Times in [0, T].

        Returns
        -------
        numpy.ndarray
            Shape (classes,) + shape of `t`; for a list, (names, classes) + shape of `t`.

        Raises
        ------
        InputError
            If a name is unknown or a time is outside the horizon.
        """
        k = self.places("parameter", name)
        return names_first(self.parameters_at(*self.times_and_classes(t), k), k)

    # The inner interface. Each `..._at` takes times and classes that broadcast together, and the
    # places of some components, by default all. Those come last: shape (...,) + shape of `places`.

    def times_and_classes(self, t: ArrayLike) -> tuple[Array, Array]:
        """The checked times, and the classes' indices in a shape that broadcasts with them.

        :meta private:
        """
        times = check_times(t, self.horizon)
        return times, np.arange(self.classes).reshape(-1, *[1] * times.ndim)

    def fields_at(self, t: Array, places: Places = None) -> Array:
        """The mean fields, clipped to their range.

        :meta private:
        """
        k = _or_all(places, self.mean_fields)
        return np.clip(self.curves.field.pick(k, t), *(bound[k] for bound in self.field_bounds))

    def curves_within(self, bounds: tuple[Array, Array]) -> Curves:
        """Its curves, such that a control clipped to other `bounds` stays within its own.

        With many states a control's polynomial goes on past its bounds. So if the others are wider,
        the mesh is cut at the junctions, and the control is held on its own bounds.

        :meta private:
        """
        (lower, upper), curves, mesh = self.control_bounds, self.curves, self.curves.control.mesh
        is_wider = (bounds[0] < lower).any() or (bounds[1] > upper).any()
        if not is_wider or len(self.states) <= formulas.MOST_DENSE_STATES:
            return curves
        lower, upper = lower[mesh.class_index], upper[mesh.class_index]
        cells, times = Clipped(curves.control, lower, upper, np.zeros_like(lower)).junctions
        kinks = Cuts.of(mesh.class_index[cells], times, JUNCTION)
        mesh, size = Mesh.cut(Cuts.join([mesh.cuts, kinks]), mesh.horizon), curves.value.size
        memory.require(
            _COPIES * len(mesh) * size * (2 * len(self.states) + len(self.controls)),
            f"using a solution with {len(times):,} junctions under wider bounds on its controls",
            "keep the bounds as they were",
        )
        mass, value, control = (
            interpolate(mesh, size, partial(function, class_index=mesh.class_index[:, None]))
            for function in (curves.mass, curves.value, self.controls_at)
        )
        return replace(curves, mass=mass, value=value, control=control)

    def controls_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """The polynomials go beyond the bounds, with many states on purpose; these are clipped.

        :meta private:
        """
        k = _or_all(places, self.controls)
        lower, upper = (bound[:, k][class_index] for bound in self.control_bounds)
        return np.clip(self.curves.control.pick(k, t, class_index), lower, upper)

    def masses_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """The states' probabilities, clipped to [0, 1].

        :meta private:
        """
        masses = self.curves.mass.pick(_or_all(places, self.states), t, class_index)
        return np.clip(masses, 0.0, 1.0)

    def values_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """The states' values.

        :meta private:
        """
        return self.curves.value.pick(_or_all(places, self.states), t, class_index)

    def outputs_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """The outputs, from the game or else from the stored curves.

        :meta private:
        """
        k = _or_all(places, self.outputs)
        if self.game is None:
            return self._stored_outputs(t, class_index, k)
        system, curves = self.game.system, self.curves
        if system.equations.formulas.is_sparse:
            return self._expressions(system, "outputs", k, t, class_index)
        points = MeanFieldFlow(system, curves.field, curves.price).points(class_index, t)
        return system.equations.outputs(
            *points, self.controls_at(t, class_index), curves.mass(t, class_index)
        )[0][..., k]

    def parameters_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """The parameters, from the game or else from the stored curves.

        :meta private:
        """
        k = _or_all(places, self.parameters)
        if self.game is None:
            return self.stored["parameters"].pick(k, t, class_index)
        system = self.game.system
        if system.equations.formulas.is_sparse:
            return self._expressions(system, "parameters", k, t, class_index)
        return system.equations.parameter_values(t[..., None], system.table[class_index])[0][..., k]

    def _expressions(
        self, system: System, kind: str, places: int | Array, t: Array, class_index: Array
    ) -> Array:
        values = Expressions(system, self.curves, kind, np.ravel(places))(t, class_index)
        return values.reshape(values.shape[:-1] + np.shape(places))

    def _stored_outputs(self, t: Array, class_index: Array, places: int | Array) -> Array:
        values = self.stored["outputs"].pick(places, t, class_index)
        if "separate_outputs" in self.stored and (is_missing := np.isnan(values)).any():
            new_axes = (..., *[None] * np.ndim(places))
            track = np.asarray(class_index)[new_axes] * len(self.outputs) + places
            at = (
                np.broadcast_to(x, values.shape)[is_missing]
                for x in (np.asarray(t)[new_axes], track)
            )
            values[is_missing] = self.stored["separate_outputs"](*at)[:, 0]
        return values


def _or_all(places: Places, names: tuple[str, ...]) -> int | Array:
    return np.arange(len(names)) if places is None else places
