"""`StationarySolution`: a stationary equilibrium as named numbers, and its file.

docs/long-run.md defines the file's format.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..files import data_frame, write_csv
from ..numerics import Array
from ..text import shortened
from . import drawing
from .files.header import (
    STATIONARY_FORMAT,
    Header,
    are_distributions,
    common_arrays,
    common_entries,
    common_fields,
    write_file,
)
from .files.npz import Arrays
from .names import NameChoice, Names, names_first
from .result import MOST_SHOWN_FIELDS, Result, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Profile(NamedTuple):
    """The unknowns of a stationary equilibrium."""

    field: Array  # (F,)
    control: Array  # (C, A)
    mass: Array  # (C, n)
    value: Array  # (C, n)
    price: Array = np.zeros((1, 0))  # (C, B) the budgets' shadow prices


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StationarySolution(Result):
    """A stationary equilibrium, with its certificate.

    `solve_stationary` and `load` return one. It has the accessors of a `Solution`, less their
    argument `t`. A mean field is one number, and everything else has shape (classes,). A list of
    names in place of one name adds a leading axis. In a notebook it displays as a table.

    It serves as a game's `initial`, and as a `guess`, a policy or mean fields that stay constant.

    Attributes
    ----------
    certificate : Certificate
        The error estimate, the exploitability and the control gap.
    class_costs : numpy.ndarray
        The mean running cost per unit time of a player of each class.
    share : numpy.ndarray
        Each class's part of the population.
    discount : numpy.ndarray
        Each class's discount rate.
    mixed : list of list of str
        For each class, the names of the controls that its players mix.
    parameters : tuple of str
        The parameters' names, which `parameter` takes.
    game : Game or None
        The game. It is None after loading.
    tol : float
        The tolerance that was asked for.
    seconds : float
        How long the solve took.
    package_version : str
        The release that computed the result.

    Examples
    --------
    >>> rest = so.solve_stationary(so.games.herding(), tol=1e-6)
    >>> print(rest.mean_field("x").round(4), rest.control("q").round(4))
    0.7802 [1.2749]
    """

    discount: Array  # (classes,)
    mixed: list[list[str]]  # per class, the controls about which its players are indifferent
    parameters: tuple[str, ...]
    # The rest is the inner interface, for the package's other layers.
    profile: Profile
    output_values: Array  # (classes, outputs)
    parameter_values: Array  # (classes, parameters)

    def __repr__(self) -> str:
        return (
            f"<Stationary equilibrium of {self.names.game!r}: classes {self.classes}; error "
            f"estimate {self.certificate.error_estimate:.1e}; cost {self.cost:.10g} per unit time>"
        )

    @property
    def cost(self) -> float:
        """The population's mean running cost per unit time."""
        return float(self.share @ self.class_costs)

    @property
    def shadow_prices(self) -> dict[str, Array]:
        """What one more unit of each budget would save a player of each class, as a dict by name.

        Each array has shape (classes,). The usage and the saving are both per unit time.
        """
        return dict(zip(self.names.budgets, self.profile.price.T.copy(), strict=True))

    def as_initial(self) -> dict[str, Array]:
        """Return the distribution by state, in the form of a game's `initial`.

        :meta private:
        """
        mass = self.profile.mass
        return dict(zip(self.states, mass.T if self.classes > 1 else mass[0], strict=True))

    def mean_field(self, name: NameChoice) -> Array:
        """A mean field, which all classes share.

        Parameters
        ----------
        name : str or sequence of str
            One of `mean_fields`, or a list of them.

        Returns
        -------
        numpy.ndarray
            One number; for a list, shape (names,).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("mean field", name, self.profile.field)

    def control(self, name: NameChoice) -> Array:
        """What a player of each class chooses while in the control's state.

        Parameters
        ----------
        name : str or sequence of str
            One of `controls`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("control", name, self.profile.control)

    def distribution(self, state: NameChoice) -> Array:
        """The probability that a player of each class is in a state.

        Parameters
        ----------
        state : str or sequence of str
            One of `states`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("state", state, self.profile.mass)

    def value(self, state: NameChoice) -> Array:
        """A player's discounted cost from a state onward.

        With no discount only the differences between states matter, so the values are given with
        mean zero under the class's distribution.

        Parameters
        ----------
        state : str or sequence of str
            One of `states`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("state", state, self.profile.value)

    def output(self, name: NameChoice) -> Array:
        """One of the game's named expressions.

        Parameters
        ----------
        name : str or sequence of str
            One of `outputs`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("output", name, self.output_values)

    def parameter(self, name: NameChoice) -> Array:
        """The value that a parameter of the game had in each class.

        Parameters
        ----------
        name : str or sequence of str
            One of `parameters`, or a list of them.

        Returns
        -------
        numpy.ndarray
            Shape (classes,); for a list, (names, classes).

        Raises
        ------
        InputError
            If a name is unknown.
        """
        return self._picked("parameter", name, self.parameter_values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file that `load` reads.

        An existing file is replaced only by a whole new one. The file holds no code, and so not the
        game.

        Parameters
        ----------
        path : str or path-like
            The file's name. No extension is added.
        """
        numbers = {
            "discount": self.discount,
            "mean_field": self.profile.field,
            "control": self.profile.control,
            "distribution": self.profile.mass,
            "value": self.profile.value,
            "output": self.output_values,
            "parameter": self.parameter_values,
        }
        if self.names.budgets:
            numbers["shadow_prices"] = self.profile.price
        entries = common_entries(STATIONARY_FORMAT, vars(self), self.parameters)
        write_file(path, entries | {"mixed": self.mixed}, common_arrays(vars(self), numbers))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each class, with the columns of a `Solution`'s table less "t".

        Parameters
        ----------
        path : str or path-like
            The file's name. No extension is added.
        """
        columns = self._columns()
        write_csv(path, list(columns), zip(*(x.tolist() for x in columns.values()), strict=True))

    def to_pandas(self) -> Any:
        """The table of `to_csv`, as a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            A row for each class, and a column for each quantity and parameter.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return data_frame(self._columns())

    def plot(self) -> Figure:
        """Draw an overview: the controls, states, mean fields, outputs and values in one figure.

        To draw one quantity, use `seli_ocp.plotting.plot_stationary`.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it once. In a script, call its `savefig` or `matplotlib.pyplot.show`.
        """
        return drawing.overview(self, None)

    def _repr_html_(self) -> str:
        fields = self.mean_fields[:MOST_SHOWN_FIELDS]
        rows: list[Row] = [
            ("mean cost per unit time", self.cost),
            *zip(map(shortened, fields), self.mean_field(fields).tolist(), strict=True),
            *(
                (f"mean shadow price of {shortened(name)}", float(self.share @ price))
                for name, price in list(self.shadow_prices.items())[:MOST_SHOWN_FIELDS]
            ),
            *self._size_rows(self.mixed),
            ("solved in", f"{self.seconds:.2f} s"),
        ]
        hidden = {"budgets": len(self.names.budgets) - MOST_SHOWN_FIELDS}
        return self._html_table("Stationary equilibrium", rows, hidden)

    def _columns(self) -> dict[str, Array]:
        """Return the exported table's columns, which are those of a `Solution` less "t"."""
        profile = self.profile
        fields = np.tile(profile.field, (self.classes, 1))
        quantities = fields, profile.control, profile.mass, profile.value, self.output_values
        parameters = dict(zip(self.parameters, self.parameter_values.T, strict=True))
        columns = self._class_columns(np.arange(self.classes))
        return columns | self._quantity_columns(*quantities) | parameters

    def _picked(self, kind: str, names: NameChoice, values: Array) -> Array:
        places = self.places(kind, names)
        return names_first(np.take(values, places, axis=-1), places)


def read(arrays: Arrays, header: Header) -> StationarySolution:
    """Read and check a stationary result's file."""
    common = common_fields(arrays, header)
    names, parameters = common["names"], header.names("parameters")
    classes = len(names.classes)
    profile = Profile(
        field=arrays.finite("mean_field", len(names.mean_fields)),
        control=arrays.finite("control", classes, len(names.controls)),
        mass=arrays.finite("distribution", classes, len(names.states)),
        value=arrays.finite("value", classes, len(names.states)),
    )
    if names.budgets:
        profile = profile._replace(
            price=arrays.finite("shadow_prices", classes, len(names.budgets))
        )
    if not are_distributions(profile.mass):
        raise InputError("distribution must be probabilities that sum to 1 in each class")
    if ((discount := arrays.finite("discount", classes)) < 0).any():
        raise InputError("discount must not be negative")
    return StationarySolution(
        **common,
        discount=discount,
        mixed=_mixed(header, names),
        parameters=parameters,
        profile=profile,
        output_values=arrays.read("output", "f", classes, len(names.outputs)),
        parameter_values=arrays.finite("parameter", classes, len(parameters)),
    )


def _mixed(header: Header, names: Names) -> list[list[str]]:
    controls = set(names.controls)

    def is_valid(row: Any) -> bool:
        return isinstance(row, list) and all(isinstance(x, str) and x in controls for x in row)

    return header.items("mixed", is_valid, "a list of controls for each class", len(names.classes))
