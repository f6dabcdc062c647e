"""A solution's functions of time.

Given a name, each function draws one line for each class. Without one, it draws the game's only
curve of that kind or, if there are several, each one's mean over the classes. `classes` picks some
classes by name or index. `baseline` is a second solution, drawn behind the first.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..numerics import Array
from ..storage.solution import Solution
from . import sampling, style
from .sampling import ClassChoice, Kind


def plot_control(
    solution: Solution,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw a control against time."""
    return _plot(sampling.CONTROL, solution, name, ax, classes, baseline)


def plot_distribution(
    solution: Solution,
    state: str | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw the probability of being in a state against time."""
    return _plot(sampling.DISTRIBUTION, solution, state, ax, classes, baseline)


def plot_value(
    solution: Solution,
    state: str | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw the expected cost from a state onward against time."""
    return _plot(sampling.VALUE, solution, state, ax, classes, baseline)


def plot_output(
    solution: Solution,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw one of the game's named expressions against time."""
    return _plot(sampling.OUTPUT, solution, name, ax, classes, baseline)


def plot_mean_field(
    solution: Solution,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw a mean field, or all of them, against time."""
    known = sampling.check_solution("solution", solution).mean_fields
    names = sampling.chosen_names("mean field", name, known)
    if baseline is not None:
        sampling.check_companion("baseline", baseline, solution, ["mean_fields"])

    def lines(shown: Solution) -> list[Array]:
        t = sampling.common_times(shown, np.arange(shown.classes))
        return [np.column_stack([t, shown.mean_field(name, t)]) for name in names]

    label = style.plain(names[0]) if len(names) == 1 else "mean field"
    behind = [] if baseline is None else lines(baseline)
    spans = sampling.mixed_spans(solution, np.arange(solution.classes))
    return _draw(ax, label, names, lines(solution), behind, spans)


def _plot(
    kind: Kind,
    solution: Solution,
    name: str | None,
    ax: Axes | None,
    classes: ClassChoice,
    baseline: Solution | None,
) -> Axes:
    known = getattr(sampling.check_solution("solution", solution), kind.attribute)
    names = sampling.chosen_names(kind.noun, name, known)
    chosen = sampling.chosen_classes(solution, classes)
    if baseline is not None:
        sampling.check_companion("baseline", baseline, solution, [kind.attribute, "classes"])

    def lines(shown: Solution) -> list[Array]:
        if len(names) == 1:
            return sampling.class_lines(shown, kind, names[0], chosen)
        return sampling.mean_lines(shown, kind, chosen)

    if len(names) == 1:
        label = kind.label.format(style.plain(names[0]))
        key = tuple(solution.class_names[k] for k in chosen)
    else:
        label = kind.title if len(chosen) == 1 else f"{kind.title}, mean over classes"
        key = names
    behind = [] if baseline is None else lines(baseline)
    spans = sampling.mixed_spans(solution, chosen, names if kind is sampling.CONTROL else None)
    return _draw(ax, label, key, lines(solution), behind, spans)


def _draw(
    ax: Axes | None,
    label: str,
    names: tuple[str, ...],
    lines: list[Array],
    behind: list[Array],
    spans: Array,
) -> Axes:
    ax = style.axes(ax)
    style.class_curves(ax, lines, names)
    key = [_draw_baseline(ax, behind)] if behind else []
    style.class_key(ax, names, [*key, *style.shade(ax, spans)])
    ax.set(xlabel="time", ylabel=label, xlim=(0.0, lines[0][-1, 0]))
    return ax


def _draw_baseline(ax: Axes, lines: list[Array]) -> Line2D:
    """Dashed lines for a few classes; for many, the band that they span. Returns its key."""
    if len(lines) <= len(style.PALETTE):
        style.class_curves(ax, lines, zorder=1.9, **style.DASHED)
        return Line2D([], [], color="0.2", label="baseline", **style.DASHED)
    t = np.unique(np.concatenate([lines[k][:, 0] for k in style.named_classes(len(lines))]))
    values = np.array([np.interp(t, *line.T) for line in lines])
    least, greatest = values.min(axis=0), values.max(axis=0)
    ax.fill_between(t, least, greatest, color="0.9", linewidth=0)
    return ax.plot(t, least, t, greatest, color="0.2", label="baseline's range", **style.DASHED)[0]
