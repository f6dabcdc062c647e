"""`load`: read a result of either kind from its file."""

from __future__ import annotations

import os
from typing import Any

from ..errors import naming
from ..files import check_path
from . import stationary
from .files import solution_file
from .files.header import STATIONARY_FORMAT, read_header
from .files.npz import open_arrays
from .solution import Solution


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that a result's `save` wrote.

    The file holds no code, so it is safe to open.

    Parameters
    ----------
    path : str or path-like
        The file's name. No extension is added.

    Returns
    -------
    Solution or StationarySolution
        The result as it was saved, but with None as its `game`. It plots, exports, and serves as a
        guess, a policy or a set of mean fields.

    Raises
    ------
    InputError
        If the file is missing, truncated, damaged, inconsistent, foreign or of a newer format.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-3)
    >>> eq.save("run.npz")
    >>> so.load("run.npz").cost == eq.cost
    True
    """
    check_path(path)
    with naming(f"cannot load {path}"), open_arrays(path) as arrays:
        header = read_header(arrays)
        if header.text("format") == STATIONARY_FORMAT:
            return stationary.read(arrays, header)
        return Solution(**solution_file.read(arrays, header))
