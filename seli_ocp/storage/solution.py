"""`Solution`: a result that can be saved, loaded and exported."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..errors import naming
from ..numerics import Array
from ..solution.result import Result
from ..solution.tables import solution_table
from . import archive, export, stationary
from .header import STATIONARY_FORMAT, check_path, read_header
from .npz import open_arrays
from .tabulate import known_discount

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """An equilibrium, a fixed policy's outcome or a best response, with its certificate.

    Each function of time takes a number or an array `t` in [0, T]. A mean field has the shape of
    `t`; everything else has shape (classes,) + shape of `t`. A list of names in place of one
    name adds a leading axis.
    """

    @property
    def discount(self) -> Array | None:
        """Each class's discount rate; None if its file records none, or it changed over time."""
        return known_discount(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz file for `load`. An existing file is replaced only by a whole new one."""
        archive.save(self, path)

    def to_csv(self, path: str | os.PathLike[str], t: ArrayLike | None = None) -> None:
        """Write a row for each class and time, and a column for each quantity and parameter.

        Without `t`, the times are 201 that are equally spaced from 0 to T.
        """
        export.to_csv(self, path, t)

    def to_pandas(self, t: ArrayLike | None = None) -> Any:
        """The table of `to_csv` as a pandas DataFrame."""
        return export.to_pandas(self, t)

    def plot(self, *, baseline: Solution | None = None) -> Figure:
        """x"""
        # Plots are built on results, so this import points upward and must wait for the call.
        from ..plotting import overview

        return overview.of_solution(self, baseline)

    def _repr_html_(self) -> str:
        return solution_table(self)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that a result's `save` wrote: a `Solution`, or a stationary equilibrium.

    The result is as it was saved, but its `game` is None.
    """
    check_path(path)
    with naming(f"cannot load {path}"), open_arrays(path) as arrays:
        header = read_header(arrays)
        if header.text("format") == STATIONARY_FORMAT:
            return stationary.read(arrays, header)
        return Solution(**vars(archive.read(arrays, header)))
