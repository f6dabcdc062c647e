"""A sweep's results, as lines or as a heat map."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError, brief, check_name
from ..numerics import Array
from ..studies.sweeps import Sweep
from . import style

_MOST_MARKERS = 30
_MOST_TICKS = 7


def plot_sweep(
    sweep: Sweep, column: str | None = None, *, kind: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one column of a sweep against its parameters, as lines or a heat map.

    Crosses mark points that were not solved. An axis is logarithmic if its values span a factor
    of ten or more in roughly equal ratios.

    Parameters
    ----------
    sweep : Sweep
        From `sweep`.
    column : str, optional
        A column that holds numbers, such as "theta" or "qoi[3]". By default the cost.
    kind : {"line", "heatmap"}, optional
        By default a line for one parameter, and a heat map for two. With two parameters, "line"
        draws against the first, with a line for each value of the second.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If the column is unknown or holds text, or a heat map is asked of one parameter.

    Examples
    --------
    >>> grid = {"reward": [0.5, 0.75, 1.0]}
    >>> study = so.sweep(so.games.two_state(), grid, method="indirect", tol=1e-3, workers=1)
    >>> so.plotting.plot_sweep(study, "mean").get_ylabel()
    'mean at T'
    """
    if not isinstance(sweep, Sweep):
        raise InputError(f"sweep must be the result of so.sweep, got {brief(sweep)}")
    kinds = ("line", "heatmap")[: len(sweep.grid)]
    kind = kinds[-1] if kind is None else check_name("kind", kind, kinds)
    column = sweep.quantities[0] if column is None else column
    if sweep[column].dtype == object:
        raise InputError(f"the column {column!r} holds text; choose from {brief(sweep.quantities)}")
    order = np.ix_(*map(np.argsort, sweep.grid.values()))
    values, failed = sweep[column][order], ~sweep.solved[order]
    grid = {name: np.sort(own) for name, own in sweep.grid.items()}
    label = style.plain(sweep.title(column))

    ax = style.axes(ax)
    name, x = next(iter(grid.items()))
    ax.set(xlabel=style.plain(name), xscale=_scale(x))
    (_lines if kind == "line" else _heat_map)(ax, grid, values, failed, label)
    return ax


def _lines(ax: Axes, grid: dict[str, Array], values: Array, failed: Array, label: str) -> None:
    (_, x), *second = grid.items()
    names = [f"{name} = {value:g}" for name, own in second for value in own]
    lines = values.reshape(len(x), -1).T
    marker = "o" if len(x) <= _MOST_MARKERS else ""
    for line, colour in zip(lines, style.class_colours(len(lines)), strict=True):
        ax.plot(x, line, color=colour, marker=marker, markersize=3.5)
    ax.set_ylabel(label)
    crosses = []
    if failed.any():
        at = x[np.nonzero(failed)[0]]
        along_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        crosses = ax.plot(at, 0 * at, "kx", label="not solved", **along_axis)  # type: ignore[arg-type]
    style.class_key(ax, names, crosses)


def _heat_map(ax: Axes, grid: dict[str, Array], values: Array, failed: Array, label: str) -> None:
    (_, x), (name, y) = grid.items()
    ax.set(ylabel=style.plain(name), yscale=_scale(y))
    ax.grid(False)
    cells = ax.pcolormesh(_edges(x), _edges(y), np.ma.masked_invalid(values.T), rasterized=True)
    ax.figure.colorbar(cells, ax=ax, label=label, pad=0.02)
    for axis, own in ((ax.xaxis, x), (ax.yaxis, y)):
        if len(own) <= _MOST_TICKS:
            axis.set_ticks(own, labels=[f"{value:.4g}" for value in own])
            axis.set_ticks([], minor=True)
    if failed.any():
        i, j = np.nonzero(failed)
        ax.plot(x[i], y[j], "kx", label="not solved")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _scale(x: Array) -> str:
    """Logarithmic for values that span a decade or more in roughly equal ratios."""
    if len(x) < 3 or x[0] <= 0 or x[-1] < 10 * x[0]:
        return "linear"
    ratios, steps = np.diff(np.log(x)), np.diff(x)
    return "log" if ratios.max() / ratios.min() < steps.max() / steps.min() else "linear"


def _edges(x: Array) -> Array:
    """Cells meet halfway between the values, as the axis shows them."""
    if len(x) == 1:
        return x + np.array([-0.05, 0.05]) * (abs(x[0]) or 1.0)
    is_log = _scale(x) == "log"
    padded = np.pad(np.log(x) if is_log else x, 1, mode="reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if is_log else middles
