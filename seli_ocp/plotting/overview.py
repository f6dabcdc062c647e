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

from ..results.names import alone, families
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from . import plan, sampling, stationary, style
from .curves import plot_kind
from .heat import plot_snapshot
from .report import contents, has_grid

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
        return style.titled(_drawn(list(_stationary_parts(result))), result, "stationary")
    if baseline is not None:
        sampling.check_companion("baseline", baseline, result)
    return style.titled(_drawn(list(_parts(result, baseline))), result, result.method)


def _stationary_parts(result: StationarySolution) -> Iterator[_Part]:
    for quantity, kind in sampling.KINDS.items():
        groups = stationary.grouped(names := getattr(result, kind.attribute))
        for group in groups if len(groups) <= _MOST_OF_A_KIND else [names]:
            yield _panel(partial(stationary.plot_stationary, result, quantity), group)


def _parts(solution: Solution, baseline: Solution | None) -> Iterator[_Part]:
    if is_grid := has_grid(solution):
        times = np.linspace(0.0, solution.horizon, _COLUMNS)
        yield _Part(lambda axes: plot_snapshot(solution, times, ax=axes), _COLUMNS)
    if limits := plan.panels_of(solution)[:_MOST_LIMITS]:
        yield _Part(partial(plan.draw, solution, baseline, limits), len(limits))
    for kind, groups, other in contents(solution, baseline, _groups):
        if kind is sampling.VALUE or (is_grid and kind is sampling.DISTRIBUTION):
            groups = [solution.states]
        plot = partial(plot_kind, kind, solution, classes=None, baseline=other)
        yield from (_panel(plot, names) for names in groups)


def _groups(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Give each name or family a panel of its own, unless that would take too many panels."""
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
