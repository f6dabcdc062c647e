"""`Solution`: a result that can be saved, loaded and exported."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..errors import naming
from ..numerics import Array
from . import stationary_solution as stationary
from .files import archive, export
from .files.header import STATIONARY_FORMAT, check_path, read_header
from .files.npz import open_arrays
from .files.tabulate import known_discount
from .result import Result
from .tables import solution_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    @property
    def discount(self) -> Array | None:
        """Each class's discount rate, as an array of shape (classes,).

        It is None if a loaded file does not record it, or if re-planned windows differ in it.
        """
        return known_discount(self)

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
        archive.save(self, path)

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
        export.to_csv(self, path, t)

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
        return export.to_pandas(self, t)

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
        # Plots are built on results, so this import points upward and must wait for the call.
        from ..plotting import overview

        return overview.of_solution(self, baseline)

    def _repr_html_(self) -> str:
        return solution_table(self)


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
        return Solution(**vars(archive.read(arrays, header)))
