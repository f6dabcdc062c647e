"""A stationary result that can be saved, loaded and exported. docs/long-run.md has the format."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..files import write_csv
from ..numerics import Array
from .curves import Names
from .files.export import data_frame
from .files.header import STATIONARY_FORMAT, Header, check_path, common_entries, read_share, write
from .files.npz import Arrays
from .stationary import Profile, StationaryResult
from .tables import stationary_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUM_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StationarySolution(StationaryResult):
    """A stationary equilibrium, with its certificate.

    `solve_stationary` and `load` return one. It has the accessors of a `Solution`, less their
    argument `t`. A mean field is one number, and everything else has shape (classes,). A list of
    names in place of one name adds a leading axis. In a notebook it displays as a table.

    Functions that need a `Solution` refuse a stationary result.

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file that `load` reads.

        An existing file is replaced only by a whole new one. The file holds no code, and so not the
        game.

        Parameters
        ----------
        path : str or path-like
            The file's name. No extension is added.
        """
        check_path(path)
        numbers = {
            "share": self.share,
            "discount": self.discount,
            "class_costs": self.class_costs,
            "mean_field": self.profile.field,
            "control": self.profile.control,
            "distribution": self.profile.mass,
            "value": self.profile.value,
            "output": self.output_values,
            "parameter": self.parameter_values,
        }
        header = {**common_entries(STATIONARY_FORMAT, self), "mixed": self.mixed}
        write(path, header, {name: np.asarray(x, dtype="<f8") for name, x in numbers.items()})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each class, with the columns of a `Solution`'s table less "t".

        Parameters
        ----------
        path : str or path-like
            The file's name. No extension is added.
        """
        check_path(path)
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
        # Plots are built on results, so this import points upward and must wait for the call.
        from ..plotting import overview

        return overview.of_stationary(self)

    def _repr_html_(self) -> str:
        return stationary_table(self)

    def _columns(self) -> dict[str, Array]:
        """Those of a `Solution`'s table, less t."""
        profile = self.profile
        columns = {
            "class": np.arange(self.classes),
            "class name": np.array(self.class_names, dtype=object),
        }
        for names, values in (
            (self.mean_fields, np.tile(profile.field, (self.classes, 1))),
            (self.controls, profile.control),
            ([f"distribution[{state}]" for state in self.states], profile.mass),
            ([f"value[{state}]" for state in self.states], profile.value),
            (self.outputs, self.output_values),
            (self.parameters, self.parameter_values),
        ):
            columns |= zip(names, values.T, strict=True)
        return columns


def read(arrays: Arrays, header: Header) -> StationarySolution:
    names, parameters = header.all_names(), header.names("parameters")
    classes = len(names.classes)
    profile = Profile(
        field=arrays.finite("mean_field", len(names.mean_fields)),
        control=arrays.finite("control", classes, len(names.controls)),
        mass=arrays.finite("distribution", classes, len(names.states)),
        value=arrays.finite("value", classes, len(names.states)),
    )
    is_bounded = profile.mass.min() >= 0 and profile.mass.max() <= 1
    if not is_bounded or np.abs(profile.mass.sum(axis=1) - 1).max() > _SUM_TOLERANCE:
        raise InputError("distribution must be probabilities that sum to 1 in each class")
    if ((discount := arrays.finite("discount", classes)) < 0).any():
        raise InputError("discount must not be negative")
    return StationarySolution(
        game=None,
        tol=header.number("tol"),
        certificate=header.certificate(),
        seconds=header.number("seconds"),
        share=read_share(arrays, classes),
        discount=discount,
        class_costs=arrays.finite("class_costs", classes),
        mixed=_mixed(header, names),
        parameters=parameters,
        package_version=header.text("package_version"),
        names=names,
        profile=profile,
        output_values=arrays.read("output", "f", classes, len(names.outputs)),
        parameter_values=arrays.finite("parameter", classes, len(parameters)),
    )


def _mixed(header: Header, names: Names) -> list[list[str]]:
    rows: Any = header.entries.get("mixed")
    controls = set(names.controls)
    is_valid = isinstance(rows, list) and len(rows) == len(names.classes)
    is_valid = is_valid and all(isinstance(row, list) for row in rows)
    is_valid = is_valid and all(isinstance(x, str) and x in controls for row in rows for x in row)
    header.require(is_valid, "mixed", "a list of controls for each class")
    return rows
