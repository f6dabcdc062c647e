"""`Solution`: a result that can be saved, loaded and exported."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ..solution.result import Result
from . import archive, export


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """An equilibrium, a fixed policy's outcome or a best response, with its certificate.

    Each function of time takes a number or an array `t` in [0, T]. A mean field has the shape of
    `t`; everything else has shape (classes,) + shape of `t`. A list of names in place of one
    name adds a leading axis.
    """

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


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a file from `Solution.save`. The result is as it was saved, but its `game` is None."""
    return Solution(**vars(archive.read(path)))
