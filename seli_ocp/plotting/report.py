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
from .curves import plot_control, plot_distribution, plot_mean_field, plot_output, plot_value
from .snapshot import grid_of, plot_snapshot

_Content: TypeAlias = tuple[str, ...] | None  # the names in one panel; None for all
_Item = TypeVar("_Item")

_NAMES_PER_FIGURE = 6
_SNAPSHOTS = 6


def figures(
    solution: Solution, baseline: Solution | None = None, response: Solution | None = None
) -> Iterator[tuple[str, Figure]]:
    """Each figure with a stem for its file. `response` is the HJ best response, if there is one."""
    for page, panels in _pages("plan", plan.panels_of(solution)):
        figure, axes = style.panels(len(panels))
        plan.draw(solution, baseline, panels, axes)
        yield page, style.titled(figure, solution, solution.method)
    # Each name gets a panel, but a family of many gets one heat map.
    states = (None,) if states_share_axes(solution) else families(solution.states)
    controls = families(solution.controls)
    contents: list[tuple[str, Callable[..., object], Sequence[_Content], Solution | None]] = [
        ("controls", plot_control, controls, baseline),
        ("states", plot_distribution, states, baseline),
        ("mean_fields", plot_mean_field, families(solution.mean_fields), baseline),
        ("outputs", plot_output, families(solution.outputs), baseline),
        ("values", plot_value, states if has_values(solution) else (), None),
    ]
    for stem, plot, every_name, other in contents:
        for page, names in _pages(stem, every_name):
            # The baseline can be far off the solution's own scale, so it gets a second panel.
            sides = [None] if other is None else [None, other]
            figure, axes = style.panels(len(names) * len(sides))
            for ax, (name, side) in zip(axes, [(n, s) for n in names for s in sides], strict=True):
                plot(solution, name, ax=ax, baseline=side)
            if other is not None:
                axes[0].set_title("on its own scale", fontsize="medium")
                axes[1].set_title(
                    f"beside the {sampling.baseline_name(solution, other)}", fontsize="medium"
                )
            yield page, style.titled(figure, solution, solution.method)
    if len(solution.states) > MANY and grid_of(solution.states) is not None:
        figure, axes = style.panels(_SNAPSHOTS, columns=3)
        figure.set_figwidth(2 * style.PANEL_INCHES[0])  # a grid is narrower than a panel of curves
        plot_snapshot(solution, np.linspace(0.0, solution.horizon, _SNAPSHOTS), ax=axes)
        yield "snapshots", style.titled(figure, solution, solution.method)
    if response is not None:
        for page, names in _pages("control_gap", controls):
            figure, axes = style.panels(2 * len(names))
            for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
                plot_control_gap(solution, name, ax=right, control_ax=left, response=response)
            yield page, style.titled(figure, solution, solution.method)


def states_share_axes(solution: Solution) -> bool:
    """With one class, colour is free to tell the states apart."""
    return solution.classes == 1 and len(solution.states) <= len(style.PALETTE)


def has_values(solution: Solution) -> bool:
    """A planner's policy that was never refined has none."""
    return not np.isnan(solution.curves.value.coefficients).all()


def _pages(stem: str, names: Sequence[_Item]) -> Iterator[tuple[str, Sequence[_Item]]]:
    for page, first in enumerate(range(0, len(names), _NAMES_PER_FIGURE), start=1):
        yield stem if page == 1 else f"{stem}_{page}", names[first : first + _NAMES_PER_FIGURE]
