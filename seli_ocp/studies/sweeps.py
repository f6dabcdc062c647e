"""`sweep`: solve a game over a grid of one or two parameters."""

from __future__ import annotations

import itertools
import math
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, check_count, check_name
from ..files import data_frame, write_csv
from ..model.game import Game
from ..model.spec import packed
from ..numerics import Array, memory
from ..results.loading import load
from ..solvers.api import solve
from ..solvers.options import check_game
from ..solvers.progress import check_progress, reporting
from ..text import few_rows, html_table, shortened
from ..version import __version__
from .chains import choose, run_chains
from .grid import Point, chain, read_grid
from .journal import Journal, fingerprint
from .points import FIGURES, SOLVED, Answer, Job, Record, own_name, read_columns
from .sweep_options import portable_options, solver_name, try_options

_MOST_QUANTITIES = 5  # columns of results that fit a notebook beside the grid and the status
_LONGEST_MESSAGE = 300  # letters


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep:
    """The result of `sweep`: a table with a row for each point of the grid.

    `sweep[column]` is an array with one axis for each parameter, in the order of the grid. In a
    notebook, a sweep displays its first and last rows.

    Attributes
    ----------
    grid : dict of numpy.ndarray
        Each parameter's values, in the order given.
    quantities : tuple of str
        The names of the columns that hold results: the cost, the mean fields and the entries of
        `report`. These columns are NaN where a point failed.
    solved : numpy.ndarray
        Whether each point met `tol`, in the shape of a column.
    resumed : int
        How many points were found already finished in the folder `out`.
    """

    grid: dict[str, Array]
    quantities: tuple[str, ...]
    solved: Array
    resumed: int
    _table: dict[str, Array]
    _solutions: Mapping[Point, Answer | Path] | None
    _final: frozenset[str]  # the columns that are taken at the horizon

    def __repr__(self) -> str:
        count = f"{self.solved.sum()} of {self.solved.size}"
        return f"<Sweep of {' and '.join(self.grid)}: {count} solved>"

    def _repr_html_(self) -> str:
        # These columns are found by their places, as the game may have taken their usual names.
        error, *_, status, message = self.columns[-len(FIGURES) - 2 :]
        # `report` comes last among the quantities, and is what the user asked to see.
        cost, *others = self.quantities
        shown = [*self.grid, cost, *others[1 - _MOST_QUANTITIES :]]

        def row(index: int) -> list[Any]:
            *numbers, estimate = (float(self._table[x].flat[index]) for x in (*shown, error))
            cells = [None if math.isnan(x) else x for x in numbers]
            known = None if math.isnan(estimate) else f"{estimate:.1e}"
            return [*cells, known, self._table[status].flat[index]]

        rows, notes = few_rows(self.solved.size, row), []
        if len(rows) < self.solved.size or len(self.quantities) > _MOST_QUANTITIES:
            notes.append(f"to_pandas() has every row, and all {len(self.columns):,} columns.")
        if not self.solved.all():
            first = self._table[message][~self.solved][0]
            notes.append(f"The first failure: {shortened(first, _LONGEST_MESSAGE)}")
        title = f"Sweep: {self.solved.sum():,} of {self.solved.size:,} points solved"
        header = [shortened(name) for name in (*shown, error, status)]
        return html_table(title, header, rows, labels=len(self.grid), notes=notes)

    def __getitem__(self, column: str) -> Array:
        return self._table[check_name("column", column, self.columns)].copy()

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of all columns.

        They are the grid's parameters, the `quantities`, and then "error_estimate",
        "exploitability", "iterations", "seconds", "status" and "message". Where the game uses
        one of these names, the column's name ends in an underscore.
        """
        return tuple(self._table)

    def title(self, column: str) -> str:
        """Describe a column for a plot.

        :meta private:
        """
        return f"{column} at T" if column in self._final else column

    def solution(self, *index: int) -> Any:
        """The solution at one point, if the sweep had `keep=True`.

        Parameters
        ----------
        *index : int
            For each parameter, the index of its value in the grid.

        Returns
        -------
        Solution or StationarySolution
            Its `game` is None.

        Raises
        ------
        InputError
            If the solutions were not kept, an index is out of range, or the point was not solved.
        """
        if self._solutions is None:
            raise InputError("the solutions were not kept; sweep with keep=True")
        if len(index) != len(self.grid):
            raise InputError(f"give one index for each of {', '.join(self.grid)}; got {index}")
        point = tuple(
            float(values[check_count(f"the index of {name}", k, -len(values), len(values) - 1)])
            for k, (name, values) in zip(index, self.grid.items(), strict=True)
        )
        if not self.solved[index]:
            raise InputError(f"the point {point} was not solved; the table says why")
        kept = self._solutions[point]
        return load(kept) if isinstance(kept, Path) else kept

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each point. A number that is not known is an empty cell.

        Parameters
        ----------
        path : str or path-like
            The file's name. No extension is added.
        """
        rows = zip(*(column.ravel().tolist() for column in self._table.values()), strict=True)
        write_csv(path, self.columns, (["" if x != x else x for x in row] for row in rows))

    def to_pandas(self) -> Any:
        """The table of `to_csv`, as a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with all of the `columns`.

        Raises
        ------
        ImportError
            If pandas is not installed.
        """
        return data_frame({name: column.ravel() for name, column in self._table.items()})


def sweep(
    game: Game,
    grid: Mapping[str, ArrayLike],
    *,
    solver: Callable[..., Any] = solve,
    method: str = "direct",
    tol: float = 1e-8,
    guess: Any = None,
    report: str | Sequence[str] = (),
    keep: bool = False,
    out: str | os.PathLike[str] | None = None,
    warm_start: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: Callable[[int, int], None] | bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve a game at every point of a grid of one or two parameters.

    A point that fails is recorded in the table, and the rest go on.

    Parameters
    ----------
    game : Game
        The game whose parameters to vary.
    grid : dict
        From one or two parameters to their values. The key "delay" sets that parameter in every
        class; "delay[3]" sets it in one, given by its index from 0 or by its name. "discount" is
        the game's discount, unless the game has a parameter of that name. "spread.limit" is the
        limit of a planner's cap or total named "spread".
    solver : function, default `solve`
        What to call at each point: `solve`, `solve_stationary`, `solve_planner` or `evaluate`.
    method : {"direct", "indirect", "sweep"}, default "direct"
        As for `solve`. "indirect" is the fastest. The other solvers have only one method.
    tol : float, default 1e-8
        As for the solver, at each point.
    guess : result or dict, optional
        As for the solver. Every point that has no solved neighbour starts from it, so it chooses
        the branch of equilibria. A dict may hold numbers and `Steps`, but no functions.
    report : str or sequence of str, optional
        More columns, taken at the horizon: a control, an output, a lever, "distribution[STATE]",
        "value[STATE]" or "shadow_price[NAME]". "qoi" is the population's mean, and "qoi[3]" or
        "cost[3]" is one class's.
    keep : bool, default False
        Keep every solution, for `Sweep.solution`: in memory or, with `out`, as a result file in
        that folder's `solutions/`.
    out : str or path-like, optional
        A folder to which points are written as they finish. The same sweep resumes from it.
    warm_start : bool, default True
        Start each point from its solved neighbours. If false, each point is solved by itself.
    workers : int, optional
        How many points to solve at once; by default, one for each core or Dask worker. With 1 and
        no executor, the points are solved in this process.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to solve the points, in place of new local processes. It is left running.
    progress : bool or callable, optional
        True shows a bar in a notebook or on a terminal, and nothing if standard error is piped.
        A function is called as `progress(done, total)` at the start and after each point.
    **options
        Any other arguments of the solver, such as a planner's `levers` or `evaluate`'s `policy`.

    Returns
    -------
    Sweep
        The table of results.

    Raises
    ------
    InputError
        Before any point is solved: if a name is unknown, a value is outside its parameter's
        bounds, an option is not valid, or `out` holds another sweep.

    Examples
    --------
    >>> grid = {"attack_rate": [0.1, 0.2]}
    >>> study = so.sweep(so.seli(), grid, method="indirect", tol=1e-5, workers=1)
    >>> study["theta"].round(4)
    array([0.0038, 0.0086])
    >>> grid = {"crowding_cost": [2, 3]}
    >>> so.sweep(so.games.entry(), grid, solver=so.solve_stationary, workers=1)["inside"].round(4)
    array([0.45, 0.3 ])
    """
    name, given = solver_name(solver), options | {"method": method, "tol": tol, "guess": guess}
    options = portable_options(check_game(game), name, given, sweep)
    limits = [*options.get("caps", ()), *options.get("totals", ())]
    axes, values = read_grid(game, grid, limits)
    try_options(game, name, options, axes, values)
    place, width = choose(executor, workers)
    check_progress(progress, "(done, total)")
    columns = read_columns(game, report, [*options.get("levers", ())], limits)
    job = Job(name, packed((vars(game.spec), options)), axes, columns, bool(keep), __version__)
    journal = None if out is None else Journal.of(out, fingerprint(game, job, options))
    records = journal.resume(job) if journal else {}
    points = chain(values)
    pending = [point for point in points if point not in records]
    resumed = len(points) - len(pending)
    kept: dict[Point, Answer | Path] = {}
    with (
        reporting(progress, "Sweeping", _describe) as count,
        place as pool,
        closing(run_chains(job, pending, pool, width, warm_start)) as finished,
    ):
        if count is not None:
            count(resumed, len(points))
        for done, (record, solution) in enumerate(finished, resumed + 1):
            records[record.point] = record
            if journal:
                journal.add(record, solution if keep else None)
            elif keep and solution is not None:
                if not kept:
                    _check_room(solution, len(points))
                kept[record.point] = solution
            if count is not None:
                count(done, len(points))
    if keep and journal:
        kept = {point: journal.solution_path(point) for point in points}
    table = _table(game, job, values, records)
    timeless = columns[0].name, "shadow_price"
    final = [x.label for x in columns if x.name.partition("[")[0] not in timeless]
    return Sweep(
        grid={axis.label: np.array(own) for axis, own in zip(axes, values, strict=True)},
        quantities=tuple(column.label for column in columns),
        solved=table[own_name(game, "status")] == SOLVED,
        resumed=resumed,
        _table=table,
        _solutions=kept if keep else None,
        _final=frozenset(() if name == "solve_stationary" else final),
    )


def _describe(done: int, total: int) -> tuple[float, str]:
    return done / total, f"{done}/{total} points"


def _check_room(solution: Answer, count: int) -> None:
    """Refuse to keep `count` solutions like this one if they would not fit in memory."""
    memory.require(
        count * len(pickle.dumps(solution)) / np.dtype(float).itemsize,
        f"keeping {count:,} solutions (classes: {solution.classes:,}; "
        f"states: {len(solution.states):,})",
        "give out= to keep them in files, or report= what you need",
    )


def _table(
    game: Game, job: Job, values: list[list[float]], records: dict[Point, Record]
) -> dict[str, Array]:
    rows = [records[point] for point in itertools.product(*values)]
    table: dict[str, list[Any]] = {
        axis.label: [row.point[k] for row in rows] for k, axis in enumerate(job.axes)
    }
    for column in job.columns:
        table[column.label] = [row.results.get(column.label, math.nan) for row in rows]
    for name in FIGURES:
        table[own_name(game, name)] = [row.figures.get(name, math.nan) for row in rows]
    arrays = {name: np.array(cells, dtype=float) for name, cells in table.items()}
    for name in ("status", "message"):
        arrays[own_name(game, name)] = np.array([getattr(row, name) for row in rows], dtype=object)
    return {name: cells.reshape([len(own) for own in values]) for name, cells in arrays.items()}
