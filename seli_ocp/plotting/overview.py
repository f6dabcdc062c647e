"""What a result's `plot` draws: the command's figures, gathered into one that fits a screen."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.names import MANY, alone, families
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from . import plan, sampling, stationary, style
from .curves import plot_control, plot_distribution, plot_mean_field, plot_output, plot_value
from .report import has_values, states_share_axes
from .snapshot import grid_of, plot_snapshot

_COLUMNS = 3
_PANEL_INCHES = (4.0, 2.9)  # three fill the width of a notebook
_MOST_OF_A_KIND = 4  # panels; SELI's four states get one each
_FEWEST_LINES = 3  # in a panel that names share
_MOST_LIMITS = 6  # panels for a planner's caps, totals and levers


class _Part(NamedTuple):
    draw: Callable[[list[Axes]], object]
    panels: int = 1


class Overview(Figure):
    """A figure that a notebook shows once, whether or not it is the value of its cell."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        # The inline backend shows each open figure as the cell ends, and would show this one again.
        if plt.get_backend().endswith("inline"):
            plt.close(self)
        return {}

    def _repr_png_(self) -> bytes:
        """IPython asks for this only if the backend has not taught it to show figures."""
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


def overview(result: Any, baseline: Any) -> Figure:
    """Draw the figure of a `Solution` and its baseline, if any, or of a `StationarySolution`."""
    if isinstance(result, StationarySolution):
        return _of_stationary(result)
    return _of_solution(result, baseline)


def _of_solution(solution: Solution, baseline: Solution | None) -> Figure:
    if baseline is not None:
        sampling.check_companion("baseline", baseline, solution)
    return style.titled(_drawn(list(_parts(solution, baseline))), solution, solution.method)


def _of_stationary(result: StationarySolution) -> Figure:
    parts = []
    for quantity in ("control", "distribution", "mean_field", "output", "value"):
        names = getattr(result, sampling.KINDS[quantity].attribute)
        groups = stationary.grouped(names)
        for group in groups if len(groups) <= _MOST_OF_A_KIND else [names]:
            parts.append(_panel(partial(stationary.plot_stationary, result, quantity), group))
    return style.titled(_drawn(parts), result, "stationary")


def _parts(solution: Solution, baseline: Solution | None) -> Iterator[_Part]:
    is_grid = len(solution.states) > MANY and grid_of(solution.states) is not None
    if is_grid:
        times = np.linspace(0.0, solution.horizon, _COLUMNS)
        yield _Part(lambda axes: plot_snapshot(solution, times, ax=axes), _COLUMNS)
    if limits := plan.panels_of(solution)[:_MOST_LIMITS]:
        yield _Part(partial(plan.draw, solution, baseline, limits), len(limits))
    states = (
        [solution.states] if states_share_axes(solution) or is_grid else _groups(solution.states)
    )
    contents: list[tuple[Callable[..., Axes], Sequence[tuple[str, ...]]]] = [
        (plot_control, _groups(solution.controls)),
        (plot_distribution, states),
        (plot_mean_field, _groups(solution.mean_fields)),
        (plot_output, _groups(solution.outputs)),
    ]
    for plot, groups in contents:
        yield from (_panel(partial(plot, solution, baseline=baseline), x) for x in groups)
    if has_values(solution):
        yield _panel(partial(plot_value, solution), solution.states)


def _groups(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The names in each panel: one name or one family, unless that would take too many panels."""
    groups = families(names)
    if len(groups) <= _MOST_OF_A_KIND:
        return groups
    singles, large = tuple(alone(names)), [group for group in groups if len(group) > 1]
    if (room := _MOST_OF_A_KIND - len(large)) < 1:
        return [singles + sum(large, ())]
    size = max(math.ceil(len(singles) / room), _FEWEST_LINES)
    return [singles[first : first + size] for first in range(0, len(singles), size)] + large


def _panel(plot: Callable[..., object], names: tuple[str, ...]) -> _Part:
    return _Part(lambda axes: plot(names, ax=axes[0]))


def _drawn(parts: Sequence[_Part]) -> Figure:
    """The figure is pyplot's, so that `plt.show()` and notebooks show it."""
    count = sum(part.panels for part in parts)
    columns = 2 if count in (2, 4) and count == len(parts) else min(count, _COLUMNS)
    rows, (width, height) = -(-count // columns), _PANEL_INCHES
    size = width * columns, height * rows
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=Overview)
    try:
        grid = iter(figure.add_gridspec(rows, columns))
        for part in parts:
            part.draw([style.tidy(figure.add_subplot(next(grid))) for _ in range(part.panels)])
    except BaseException:
        plt.close(figure)  # a notebook would show the unfinished figure beneath the error
        raise
    return figure
