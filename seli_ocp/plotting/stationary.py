"""A stationary equilibrium: bars for a few names, and lines or a grid for many."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError, brief, check_name
from ..numerics import EPSILON, Array
from ..results.names import MANY, NameChoice, families
from ..results.stationary import StationarySolution
from . import sampling, style
from .heat import draw_grids, grid_of
from .sampling import ClassChoice

_GROUP_WIDTH = 0.8  # of the bars of one name, which are 1 apart
_LEVEL_LETTERS = 50  # in all labels together, beyond which they are slanted
_TICKS = 5  # along an axis of many names
_LAST_NUMBER = re.compile(r"\d{1,9}(?=\D*$)")


def plot_stationary(
    result: StationarySolution,
    quantity: str = "distribution",
    names: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
) -> Axes:
    """Draw one quantity of a stationary equilibrium, as bars, lines or a grid.

    Up to 24 names get a bar for each class, or one bar for the mean of more than eight classes.
    More names are averaged over the classes, weighted by share. They are drawn as a grid if each
    ends in a row and a column, and otherwise as a line for each family of names, such as "low_0",
    "low_1", ... and "high_0", "high_1", .... If everything that is drawn is smaller than the
    error estimate, it is drawn as zero.

    Parameters
    ----------
    result : StationarySolution
        From `solve_stationary` or `load`.
    quantity : {"distribution", "value", "control", "mean_field", "output"}, optional
        What to draw, by default the distribution.
    names : str or sequence of str, optional
        The states, controls, mean fields or outputs to draw. By default all.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.
    classes : int, str or sequence of those, optional
        The classes to show, by name or by index from 0. By default all.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If the result is not stationary, or the quantity, a name or a class is unknown.

    Examples
    --------
    >>> rest = so.solve_stationary(so.games.herding())
    >>> ax = so.plotting.plot_stationary(rest, "control")
    """
    if not isinstance(result, StationarySolution):
        raise InputError(f"result must come from solve_stationary or load; got {brief(result)}")
    kind = sampling.KINDS[check_name("quantity", quantity, sampling.KINDS)]
    shown = sampling.chosen_names(kind.noun, names, getattr(result, kind.attribute))
    chosen = sampling.chosen_classes(result, classes)
    values, label = getattr(result, quantity)(shown).reshape(len(shown), -1), kind.title
    key: list[str] = []
    if kind is not sampling.MEAN_FIELD:
        values, key = values[:, chosen], [result.class_names[k] for k in chosen]
    if len(key) > (len(style.PALETTE) if len(shown) <= MANY else 1):
        weights = result.share[chosen] if result.share[chosen].any() else None
        values, key = np.average(values, axis=1, weights=weights)[:, None], []
        label = sampling.mean_title(kind, chosen)
    noise = max(min(result.certificate.error_estimate, result.tol), EPSILON)
    if np.abs(values).max() <= noise:  # the axis would stretch it to full size
        values = np.zeros_like(values)

    ax = style.axes(ax)
    if len(shown) <= MANY:
        _bars(ax, shown, values, key)
    elif (cells := grid_of(shown)) is not None and min(cells.shape) > 1:
        by_name = dict(zip(shown, values[:, 0], strict=True))
        image = [[by_name.get(name, np.nan) for name in row] for row in cells]
        draw_grids([ax], np.array([image]), label)
        return ax
    else:
        _lines(ax, shown, values[:, 0], kind.noun)
    ax.set_ylabel(label)
    return ax


def _bars(ax: Axes, names: tuple[str, ...], values: Array, key: list[str]) -> None:
    places, count = np.arange(len(names)), values.shape[1]
    width = _GROUP_WIDTH / count
    for k, colour in enumerate(style.class_colours(count)):
        ax.bar(places + (k - (count - 1) / 2) * width, values[:, k], width, color=colour)
    labels = [style.plain(name) for name in names]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, labels, **(slant if sum(map(len, labels)) > _LEVEL_LETTERS else {}))
    ax.set_xlim(-0.75, len(names) - 0.25)
    ax.grid(False, axis="x")
    ax.axhline(0.0, color="0.2", linewidth=0.8)
    style.class_key(ax, key)


def _lines(ax: Axes, names: tuple[str, ...], values: Array, noun: str) -> None:
    """Draw against the number that ends each name if all have one, and otherwise in order."""
    groups: dict[str, list[tuple[int, float]]] = {}
    for name, value in zip(names, values, strict=True):
        if number := _LAST_NUMBER.search(name):
            groups.setdefault(_LAST_NUMBER.sub("k", name), []).append((int(number[0]), value))
    if sum(map(len, groups.values())) == len(names) and len(groups) <= len(style.PALETTE):
        style.class_curves(ax, [np.array(sorted(points)) for points in groups.values()])
        style.class_key(ax, list(groups))
        only = f" {style.plain(next(iter(groups)))}" if len(groups) == 1 else "'s name"
        ax.set_xlabel(f"k, in the {noun}{only}")
        return
    ax.plot(values, color=style.PALETTE[0])
    ticks = np.linspace(0, len(names) - 1, _TICKS).round().astype(int)
    ax.set_xticks(ticks, [style.plain(names[k]) for k in ticks], fontsize="small")
    ax.set_xlabel(noun)


def figures(result: StationarySolution) -> Iterator[tuple[str, Figure]]:
    """Yield the figures that the command writes, each with a stem for its file."""
    for quantity, kind in sampling.KINDS.items():
        if not (panels := grouped(getattr(result, kind.attribute))):
            continue
        figure, axes = style.panels(len(panels))
        for ax, names in zip(axes, panels, strict=True):
            plot_stationary(result, quantity, names, ax=ax)
            if len(panels) > 1 and ax.images:
                ax.set_title(style.plain(f"{names[0]}, ..."), fontsize="medium")
        yield kind.stem, style.titled(figure, result, "stationary")


def grouped(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Single names share one panel, as do the families that are lines. Each grid has its own."""
    singles: list[str] = []
    lines: list[str] = []
    grids = []
    for group in families(names):
        if len(group) > 1 and grid_of(group) is not None:
            grids.append(group)
        else:
            (singles if len(group) == 1 else lines).extend(group)
    return [tuple(panel) for panel in (singles, lines, *grids) if panel]
