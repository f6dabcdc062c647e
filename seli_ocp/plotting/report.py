"""The set of figures that the command writes for one solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from matplotlib.figure import Figure

from ..results.names import MANY, families
from ..results.solution import Solution
from . import plan, sampling, style
from .control_gap import plot_control_gap
from .curves import plot_kind
from .heat import grid_of, plot_snapshot

_Names: TypeAlias = tuple[str, ...]  # in one panel
_Item = TypeVar("_Item")

_NAMES_PER_FIGURE = 6
_SNAPSHOTS = 6


def figures(
    solution: Solution, baseline: Solution | None = None, response: Solution | None = None
) -> Iterator[tuple[str, Figure]]:
    """Yield each figure with a stem for its file. `response` is the HJ best response, if any."""
    for page, panels in _pages("plan", plan.panels_of(solution)):
        figure, axes = style.panels(len(panels))
        plan.draw(solution, baseline, panels, axes)
        yield page, style.titled(figure, solution, solution.method)
    for kind, groups, other in contents(solution, baseline, families):
        for page, names in _pages(kind.stem, groups):
            # The baseline can be far off the solution's own scale, so it gets a second panel.
            sides = [None] if other is None else [None, other]
            figure, axes = style.panels(len(names) * len(sides))
            for ax, (name, side) in zip(axes, [(n, s) for n in names for s in sides], strict=True):
                plot_kind(kind, solution, name, ax, None, side)
            if other is not None:
                axes[0].set_title("on its own scale", fontsize="medium")
                axes[1].set_title(
                    f"beside the {sampling.baseline_name(solution, other)}", fontsize="medium"
                )
            yield page, style.titled(figure, solution, solution.method)
    if has_grid(solution):
        figure, axes = style.panels(_SNAPSHOTS, columns=3)
        figure.set_figwidth(2 * style.PANEL_INCHES[0])  # a grid is narrower than a panel of curves
        plot_snapshot(solution, np.linspace(0.0, solution.horizon, _SNAPSHOTS), ax=axes)
        yield "snapshots", style.titled(figure, solution, solution.method)
    if response is not None:
        for page, names in _pages("control_gap", families(solution.controls)):
            figure, axes = style.panels(2 * len(names))
            for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
                plot_control_gap(solution, name, ax=right, control_ax=left, response=response)
            yield page, style.titled(figure, solution, solution.method)


def contents(
    solution: Solution, baseline: Solution | None, grouped: Callable[[_Names], list[_Names]]
) -> Iterator[tuple[sampling.Kind, list[_Names], Solution | None]]:
    """Yield each kind of curve, the names in each of its panels, and the baseline to draw there."""
    # With one class, colour is free to tell the states apart.
    share_axes = solution.classes == 1 and len(solution.states) <= len(style.PALETTE)
    for kind in sampling.KINDS.values():
        names = getattr(solution, kind.attribute)
        groups = [names] if share_axes and kind.attribute == "states" else grouped(names)
        if kind is not sampling.VALUE:
            yield kind, groups, baseline
        elif not np.isnan(solution.curves.value.coefficients).all():  # an unrefined plan has none
            yield kind, groups, None


def has_grid(solution: Solution) -> bool:
    """Tell whether the states are many and form a grid, which is then drawn from above."""
    return len(solution.states) > MANY and grid_of(solution.states) is not None


def _pages(stem: str, names: Sequence[_Item]) -> Iterator[tuple[str, Sequence[_Item]]]:
    for page, first in enumerate(range(0, len(names), _NAMES_PER_FIGURE), start=1):
        yield stem if page == 1 else f"{stem}_{page}", names[first : first + _NAMES_PER_FIGURE]
