"""`Solution`: a result as named functions of time."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..files import check_path, data_frame, write_csv
from ..model.game import Game
from ..model.values import check_times
from ..numerics import Array, memory
from ..numerics.clipping import Clipped
from ..numerics.history import Iteration
from ..numerics.mesh import JUNCTION, Cuts, Mesh
from ..numerics.piecewise import Piecewise, interpolate
from ..text import shortened
from . import drawing, tabulate
from .curves import Curves, Span
from .expressions import Expressions
from .files import solution_file
from .names import NameChoice, names_first
from .plan import Constraint, LocalOptimum
from .result import MOST_SHOWN_FIELDS, Result, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The indices of some components among all of their kind; None stands for all.
Places: TypeAlias = int | Array | None

_COPIES = 4  # of a curve, as it is fitted and joined to others
_MOST_SHOWN_LIMITS = 3  # caps and totals in a notebook's table
_EXPORTED_TIMES = 201
_ROWS_AT_ONCE = 1 << 14
_NUMBERS_AT_ONCE = 1 << 20  # of a wide table; as Python floats, they take 32 bytes each


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """An equilibrium, or another result over time, with its certificate.

    `solve`, `evaluate`, `best_response`, `solve_planner` and `load` return one; do not construct it
    yourself. In a notebook it displays as a table.

    Each function of time takes a number or an array `t` in [0, T], and is as accurate between the
    mesh's points as on them. A mean field has the shape of `t`; everything else has shape
    (classes,) + shape of `t`. A list of names in place of one name adds a leading axis.

    Attributes
    ----------
    certificate : Certificate
        The error estimate, the exploitability and the control gap.
    class_costs : numpy.ndarray
        The expected total cost of a player of each class, discounted to time 0. For a planner,
        these are the game's own costs, without `planner_cost`.
    share : numpy.ndarray
        Each class's part of the population.
    junctions : list of numpy.ndarray
        For each class, the times at which a control meets a bound, leaves one or jumps. For a
        planner, also the times at which a lever does so, or a cap starts or ceases to bind.
    mixed : list of list of Span
        For each class, the `(control, start, end)` of each span of time in which its players are
        indifferent.
    game : Game or None
        The game. It is None after loading, sweeping or re-planning. A planner's has the levers in
        it, as functions of time.
    method : str
        "direct", "indirect" or "sweep"; "fixed policy" from `evaluate`; or "planner".
    tol : float
        The tolerance that was asked for.
    seconds : float
        How long the solve took.
    history : tuple of Iteration
        Each step's `number`, `residual`, `intervals` and `seconds`.
    ipopt_iterations : int
        IPOPT's iterations over all of the direct method's NLPs. It is 0 for the other methods.
    restarts : int
        How often the solve was restarted because the certificate found a deeper basin of the
        Hamiltonian.
    package_version : str
        The release that computed the result. The installed one is `seli_ocp.__version__`.
    levers : tuple of str
        The names of the parameters that a planner sets. `parameter` gives their values, for each
        class as for any parameter. It is empty unless the result is a planner's.
    caps, totals : dict of Constraint
        A planner's caps and totals by name. Each has `limit`, `shadow_price`, `binding` and
        `level(t)`. They are empty unless the result is a planner's.
    planner_cost : float
        The total of a planner's own `running_cost`; otherwise 0.
    local_optima : tuple of LocalOptimum
        The optima that a planner's search found, with this result's own first; otherwise empty.

    Examples
    --------
    >>> eq = so.solve(so.seli(), method="indirect", tol=1e-4)
    >>> t = np.linspace(0, eq.horizon, 50)
    >>> eq.mean_field("theta", t).shape
    (50,)
    >>> eq.control("alpha", t).shape
    (4, 50)
    >>> eq.distribution(["S", "I"], t).shape
    (2, 4, 50)
    """

    method: str
    history: tuple[Iteration, ...]
    junctions: list[Array]  # per class, when a control meets a bound, leaves one or jumps
    mixed: list[list[Span]]  # per class, when its players are indifferent
    ipopt_iterations: int = 0  # over all of the direct method's NLPs
    restarts: int = 0  # how often it was restarted in a deeper basin that the certificate found
    # Only a planner's result has these.
    levers: tuple[str, ...] = ()  # the parameters that it sets
    planner_cost: float = 0.0  # the total of its own running cost
    caps: Mapping[str, Constraint] = field(default_factory=dict)
    totals: Mapping[str, Constraint] = field(default_factory=dict)
    local_optima: tuple[LocalOptimum, ...] = ()  # this one first

    # The rest is the inner interface, for the package's other layers.
    curves: Curves
    control_bounds: tuple[Array, Array]  # of the controls, (classes, A)
    field_bounds: tuple[Array, Array]  # (F,)
    hints: tuple[Piecewise, ...] = ()  # those of `Problem` with which it was certified
    # A plan's problem and its arcs, from which solvers/planner/following.py solves nearby problems.
    extremal: Any = None
    # What a file keeps in place of the game: "outputs" and "parameters" as curves. With many
    # states also "separate_outputs", which tabulate.py describes.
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

    @property
    def discount(self) -> Array | None:
        """Each class's discount rate, as an array of shape (classes,).

        It is None if a loaded file does not record it, or if re-planned windows differ in it.
        """
        return tabulate.known_discount(self.stored) if self.game is None else self.game.discount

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file that `load` reads.

        An existing file is replaced only by a whole new one. The file holds no code, and so not the
        game.

        Parameters
        ----------
        path : str or path-like
            The file's name. No extension is added.

        Raises
        ------
        InputError
            If the file could not be loaded again: it would exceed 2 GiB, or the result did not
            converge and has, say, costs that are not finite.
        """
        check_path(path)  # before the outputs are tabulated, which may take a while
        solution_file.write(path, vars(self.without_game()))

    def to_csv(self, path: str | os.PathLike[str], t: ArrayLike | None = None) -> None:
        """Write a row for each class and time, and a column for each quantity and parameter.

        Parameters
        ----------
        path : str or path-like
            The file's name. No extension is added.
        t : float or array_like, optional
            One time or a list of times. By default, 201 that are equally spaced from 0 to T.

        Raises
        ------
        InputError
            If a time is outside the horizon.
        """
        times, classes = self._exported_times(t), np.arange(self.classes)
        header = list(self._columns(classes[:1], times[:1]))
        rows_at_once = min(1 + _NUMBERS_AT_ONCE // len(header), _ROWS_AT_ONCE)
        step = max(rows_at_once // len(times), 1)

        def rows() -> Iterator[tuple[Any, ...]]:
            # A block is several classes at all times or, in a wide table, one class at some times.
            for first, start in product(
                range(0, len(classes), step), range(0, len(times), rows_at_once)
            ):
                some_times = times[start : start + rows_at_once]
                block = self._columns(classes[first : first + step], some_times)
                yield from zip(*(column.tolist() for column in block.values()), strict=True)

        write_csv(path, header, rows())

    def to_pandas(self, t: ArrayLike | None = None) -> Any:
        """The table of `to_csv`, as a pandas DataFrame.

        Parameters
        ----------
        t : float or array_like, optional
            One time or a list of times. By default, 201 that are equally spaced from 0 to T.

        Returns
        -------
        pandas.DataFrame
            A row for each class and time. The first columns are "class", "class name" and "t".

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return data_frame(self._columns(np.arange(self.classes), self._exported_times(t)))

    def plot(self, *, baseline: Solution | None = None) -> Figure:
        """Draw an overview: the controls, states, mean fields, outputs and values in one figure.

        A planner's caps, totals and levers come first, up to six of them. A grid of states is also
        drawn from above, at three times. Many names share a panel or a heat map, which shows their
        means over the classes. To draw one quantity, use the functions of `seli_ocp.plotting`.

        Parameters
        ----------
        baseline : Solution, optional
            A second solution with the same names and classes, which is drawn dashed. A heat map
            then shows the difference from it.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it once. In a script, call its `savefig` or `matplotlib.pyplot.show`.

        Raises
        ------
        InputError
            If `baseline` does not match this solution.
        """
        return drawing.overview(self, baseline)

    def _exported_times(self, t: ArrayLike | None) -> Array:
        if t is None:
            return np.linspace(0.0, self.horizon, _EXPORTED_TIMES)
        times = np.atleast_1d(check_times(t, self.horizon))
        if times.ndim > 1 or not times.size:
            raise InputError(f"t must be a time or a list of times, got shape {times.shape}")
        return times

    def _columns(self, classes: Array, t: Array) -> dict[str, Array]:
        """Return the columns of the exported table's rows for these classes and times."""
        class_index = classes[:, None]
        columns = self._class_columns(class_index) | {"t": t} | self.quantities_at(t, class_index)
        if self.parameters:
            values = np.moveaxis(self.parameters_at(t, class_index), -1, 0)
            columns |= zip(self.parameters, values, strict=True)
        for kind, constraints in (("cap", self.caps), ("total", self.totals)):
            columns |= {f"{kind}[{name}]": item.level(t) for name, item in constraints.items()}
        shape = len(classes), len(t)
        return {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}

    def _repr_html_(self, *more: Row) -> str:
        """Make the table that a notebook shows. A subclass may pass `more` rows."""
        kind = {"planner": "Planner's optimum", "fixed policy": "Fixed policy"}.get(self.method)
        fields = self.mean_fields[:MOST_SHOWN_FIELDS]
        final = self.mean_field(fields, self.horizon).tolist()
        limits = [("cap", *item) for item in self.caps.items()]
        limits += [("total", *item) for item in self.totals.items()]
        rows: list[Row] = [
            ("mean cost", self.cost),
            *((f"{shortened(name)}(T)", x) for name, x in zip(fields, final, strict=True)),
            *(
                (f"{noun} {shortened(name)}", f"{x.limit:g}, at shadow price {x.shadow_price:.4g}")
                for noun, name, x in limits[:_MOST_SHOWN_LIMITS]
            ),
            *([("levers", shortened(", ".join(self.levers)))] if self.levers else []),
            *([("local optima found", len(self.local_optima))] if self.local_optima else []),
            *self._size_rows(self.mixed),
            ("horizon T", self.horizon),
            *more,
            (
                "method",
                f"{shortened(self.method)}, iterations {self.iterations}, {self.seconds:.2f} s",
            ),
        ]
        hidden = {"caps and totals": len(limits) - _MOST_SHOWN_LIMITS}
        return self._html_table(kind or "Solution", rows, hidden)

    # The inner interface. Each `..._at` takes times and classes that broadcast together, and the
    # places of some components, by default all. Those come last: shape (...,) + shape of `places`.

    def times_and_classes(self, t: ArrayLike) -> tuple[Array, Array]:
        """Check the times, and return them with the classes' indices in a shape that broadcasts.

        :meta private:
        """
        times = check_times(t, self.horizon)
        return times, np.arange(self.classes).reshape(-1, *[1] * times.ndim)

    def fields_at(self, t: Array, places: Places = None) -> Array:
        """Evaluate the mean fields, clipped to their range.

        :meta private:
        """
        k = _or_all(places, self.mean_fields)
        return np.clip(self.curves.field.pick(k, t), *(bound[k] for bound in self.field_bounds))

    def curves_within(self, bounds: tuple[Array, Array]) -> Curves:
        """Return curves whose controls keep within their own bounds when clipped to other `bounds`.

        A control's polynomial may go on past its bounds. If it does, and the others are wider, the
        mesh is cut at the junctions, and the control is held on its own bounds.

        :meta private:
        """
        (lower, upper), curves, mesh = self.control_bounds, self.curves, self.curves.control.mesh
        if not ((bounds[0] < lower).any() or (bounds[1] > upper).any()):
            return curves
        lower, upper = lower[mesh.class_index], upper[mesh.class_index]
        slack = np.full_like(lower, tabulate.fitting_tolerance(self.tol))
        clipped = Clipped(curves.control, lower, upper, slack)
        cells, times = clipped.junctions
        if not (len(times) or (clipped.clearance > slack).any()):
            return curves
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
        """Evaluate the controls, clipped to their bounds, which the polynomials may pass.

        :meta private:
        """
        k = _or_all(places, self.controls)
        lower, upper = (bound[:, k][class_index] for bound in self.control_bounds)
        return np.clip(self.curves.control.pick(k, t, class_index), lower, upper)

    def masses_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """Evaluate the states' probabilities, clipped to [0, 1].

        :meta private:
        """
        masses = self.curves.mass.pick(_or_all(places, self.states), t, class_index)
        return np.clip(masses, 0.0, 1.0)

    def values_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """Evaluate the states' values.

        :meta private:
        """
        return self.curves.value.pick(_or_all(places, self.states), t, class_index)

    def outputs_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """Evaluate the outputs, from the game or else from the stored curves.

        :meta private:
        """
        k = _or_all(places, self.outputs)
        if self.game is None:
            return self._stored_outputs(t, class_index, k)
        return self._expressions(self.game, "outputs", k)(t, class_index)

    def parameters_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        """Evaluate the parameters, from the game or else from the stored curves.

        :meta private:
        """
        k = _or_all(places, self.parameters)
        if self.game is None:
            return self.stored["parameters"].pick(k, t, class_index)
        return self._expressions(self.game, "parameters", k)(t, class_index)

    def quantities_at(self, t: Array, class_index: Array) -> dict[str, Array]:
        """Evaluate every function of time, under the name of its column in an exported table.

        :meta private:
        """
        by_class = self.controls_at, self.masses_at, self.values_at, self.outputs_at
        return self._quantity_columns(self.fields_at(t), *(at(t, class_index) for at in by_class))

    def without_game(self) -> Self:
        """Return a copy that holds only arrays, with stored curves in place of the game.

        Its outputs and parameters are within tol/100 of this solution's, or else NaN.

        :meta private:
        """
        if self.game is None:
            stored = tabulate.no_curves(self.classes, self.horizon) | dict(self.stored)
        else:
            expressions = partial(self._expressions, self.game)
            stored = tabulate.game_curves(self.game, self.curves, expressions, self.tol)
        return replace(
            self, game=None, extremal=None, stored=stored, stored_parameters=self.parameters
        )

    def _expressions(self, game: Game, kind: str, places: int | Array) -> Expressions:
        return Expressions(game.system, self.curves, self.control_bounds, kind, places)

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
