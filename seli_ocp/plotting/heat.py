"""Draw many numbers as colours: a grid seen from above, or a heat map over names and time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..errors import InputError, brief, check_name, listing
from ..model.values import check_times
from ..numerics import Array
from ..results.solution import Solution
from . import sampling, style
from .sampling import ClassChoice

# A name's last two numbers, as in "3_7", "cell3_7" or "(3, 7)"; a sign would be lost, so has none.
_COORDINATES = re.compile(r"(?<![\d.-])(\d{1,6})[^\d.-]+(\d{1,6})\D*$")
_MOST_CELLS_PER_NAME = 10  # a grid that is emptier than this was probably not meant as one
_MOST_TIMES, _COLUMNS, _INCHES = 24, 4, 2.5
_WALL = "0.8"  # grey, which is in no colour scale
# A crowd that starts in one state would leave all later times dark. So a scale leaves out this
# percentage of the values at either end, if that makes it `_OUTLYING` times shorter.
_TAIL, _OUTLYING = 1.0, 3.0
_FLAT = 1e-6  # relative differences that may be only the solver's error, and are not to be enlarged
_MOST_ROWS = 200  # thinner rows would fall between a panel's pixels, so neighbours are averaged
_TICKS = 7


def plot_snapshot(
    solution: Solution,
    t: ArrayLike,
    grid: Any = None,
    *,
    quantity: str = "distribution",
    ax: Axes | Sequence[Axes] | None = None,
    classes: ClassChoice = None,
) -> Any:
    """Draw a grid of states from above, at one time or at several on one colour scale.

    Parameters
    ----------
    solution : Solution
        What to draw, from a solver or from `load`.
    t : float or sequence of float
        A time, or a list of up to 24. Each gets a panel.
    grid : rows of names, or (int, int), optional
        Each cell's name, with the top row first and None for a wall; or a shape (rows, columns),
        which all the names fill row by row. By default the two whole numbers that end each name,
        as in "cell_3_7" or "(3, 7)", are its row and column.
    quantity : {"distribution", "value", "control", "mean_field", "output"}, optional
        What to draw, by default the distribution. `grid` holds the names that the solution's
        method of this name takes.
    ax : matplotlib.axes.Axes or sequence of them, optional
        One for each time. By default new ones from pyplot.
    classes : int, str or sequence of those, optional
        The classes to average over, weighted by share, by name or index from 0. By default all.

    Returns
    -------
    matplotlib.axes.Axes or list of them
        The axes that were drawn into; a list if `t` is one.

    Raises
    ------
    InputError
        If a time is out of range, `grid` is needed and missing or does not fit the names, or `ax`
        has the wrong length.

    Examples
    --------
    >>> room = so.solve(so.games.crowd(size=3), method="indirect", tol=1e-2)
    >>> axes = so.plotting.plot_snapshot(room, [0, 0.5, 2])
    >>> [ax.get_title() for ax in axes]
    ['t = 0', 't = 0.5', 't = 2']
    """
    sampling.check_solution("solution", solution)
    kind = sampling.KINDS[check_name("quantity", quantity, sampling.KINDS)]
    times = check_times(t, solution.horizon)
    if times.ndim > 1 or not 1 <= times.size <= _MOST_TIMES:
        raise InputError(f"t must be a time or a list of 1 to {_MOST_TIMES}, got {brief(t)}")
    cells = _cells(grid, getattr(solution, kind.attribute), kind.noun)
    chosen = sampling.chosen_classes(solution, classes)
    is_open = np.array([[name is not None for name in row] for row in cells])
    images = np.full((times.size, *cells.shape), np.nan)
    names = cells[is_open].tolist()
    images[:, is_open] = sampling.class_mean(solution, kind, names, chosen, times.ravel()).T

    axes = _axes(ax, times.size, cells.shape)
    draw_grids(axes, images, sampling.mean_title(kind, chosen))
    for own, time in zip(axes, times.ravel(), strict=True):
        own.set_title(f"t = {time:.4g}", fontsize="medium")
    return axes if times.ndim else axes[0]


def draw_grids(axes: list[Axes], images: Array, label: str) -> None:
    """Draw an image in each of the axes, all on one colour scale. Cells that are NaN are walls."""
    colours, extend = colour_scale(images)
    for ax, image in zip(axes, images, strict=True):
        drawn = ax.imshow(image, origin="upper", interpolation="nearest", **colours)
        ax.set_facecolor(_WALL)
        ax.grid(False)
        ax.tick_params(labelsize="small")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    beside = axes if len(axes) > 1 else axes[0]  # `tight_layout` cannot place one beside a list
    axes[0].figure.colorbar(drawn, ax=beside, label=label, pad=0.02, extend=extend)


def grid_of(names: Sequence[str]) -> Array | None:
    """Arrange names by the row and column that end them, or return None if they make no grid."""
    matches = [_COORDINATES.search(name) for name in names]
    places = [(int(match[1]), int(match[2])) for match in matches if match]
    if not names or len(set(places)) < len(names):
        return None
    rows, columns = np.transpose(places - np.min(places, axis=0))
    shape = rows.max() + 1, columns.max() + 1
    if shape[0] * shape[1] > _MOST_CELLS_PER_NAME * len(names):
        return None
    cells = np.full(shape, None, dtype=object)
    cells[rows, columns] = names
    return cells


def _cells(grid: Any, known: tuple[str, ...], noun: str) -> Array:
    """Return a name or None for each cell, (rows, columns)."""
    if not known:
        raise InputError(f"the game has no {noun} to plot")
    if grid is None:
        if (found := grid_of(known)) is None:
            raise InputError(
                f"give grid, as rows of names or as (rows, columns): the {noun}s {listing(known)} "
                "do not each end in a row and a column of their own"
            )
        return found
    cells = np.array(grid, dtype=object)
    if cells.shape == (2,) and all(isinstance(size, int | np.integer) for size in cells):
        if cells.min() < 1 or cells.prod() != len(known):
            raise InputError(f"a grid of shape {brief(grid)} does not fit {len(known):,} {noun}s")
        return np.array(known, dtype=object).reshape(tuple(cells))
    if cells.ndim != 2 or all(name is None for name in cells.flat):
        raise InputError(
            f"grid must be rows of names, all of one length, or (rows, columns); got {brief(grid)}"
        )
    return cells


def _axes(ax: Any, count: int, shape: tuple[int, ...]) -> list[Axes]:
    """Return the caller's axes, or new ones from pyplot in about the grid's proportions."""
    if ax is not None:
        return style.several_axes(ax, count, f"of {count} times")
    if count == 1:
        return [style.axes(None)]
    import matplotlib.pyplot as plt

    rows = -(-count // _COLUMNS)
    columns = -(-count // rows)
    height = _INCHES * np.clip(shape[0] / shape[1], 0.5, 1.5)
    # The extra room is for the colour bar, and for each row's titles.
    size = _INCHES * columns + 1.0, (height + 0.3) * rows
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def colour_scale(values: Array, is_difference: bool = False) -> tuple[dict[str, Any], str]:
    """Return the `cmap` and `norm` of an image, and the `extend` of its colour bar."""
    finite = values[np.isfinite(values)]
    least, low, high, most = np.percentile(
        finite if finite.size else 0.0, [0, _TAIL, 100 - _TAIL, 100]
    )
    is_flat = high - low <= _FLAT * max(most, -least)
    if is_flat or _OUTLYING * (high - low) >= most - least:
        low, high = least, most
    elif low - least <= high - low:
        low = least
    elif most - high <= high - low:
        high = most
    if is_difference:
        high = max(high, -low) or 1.0  # zero is white, also if there is no other value
        low = -high
    extend = [["neither", "max"], ["min", "both"]][int(least < low)][int(most > high)]
    return {"cmap": "RdBu_r" if is_difference else "viridis", "norm": Normalize(low, high)}, extend


def over_time(
    ax: Axes,
    t: Array,
    values: Array,
    names: Sequence[str],
    noun: str,
    label: str,
    *,
    is_difference: bool = False,
) -> None:
    """Draw `values` (names, times) as a row for each name, from the bottom up."""
    starts = np.arange(0, len(names), -(-len(names) // _MOST_ROWS))
    row_edges = np.append(starts, len(names))
    rows = np.add.reduceat(values, starts) / np.diff(row_edges)[:, None]
    time_edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    colours, extend = colour_scale(rows, is_difference)
    ax.grid(False)
    cells = ax.pcolormesh(time_edges, row_edges - 0.5, rows, rasterized=True, **colours)
    ax.figure.colorbar(cells, ax=ax, label=label, pad=0.02, extend=extend)
    ticks = np.unique(np.linspace(0, len(names) - 1, _TICKS).round().astype(int))
    ax.set_yticks(ticks, [style.plain(names[k]) for k in ticks], fontsize="small")
    ax.set(xlabel="time", ylabel="" if label.startswith(noun) else noun)
