"""A solution's functions of time, as lines or, for many names, as a heat map."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..numerics import Array
from ..results.names import MANY, NameChoice
from ..results.solution import Solution
from . import heat, sampling, style
from .sampling import ClassChoice, Kind

_HEAT_MAP_TIMES = 401  # about one for each pixel of a panel
_ZERO, _AROUND_ZERO = 1e-30, 0.055  # the latter is the range that Matplotlib gives an exact zero


def plot_control(
    solution: Solution,
    name: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw a control against time.

    One name gives a line for each class: up to eight with a legend, and more with a colour bar.
    Several names give each one's mean over the classes, weighted by share: up to 24 as lines, and
    more as a heat map. A pale band behind lines marks each span in which players are indifferent.

    Parameters
    ----------
    solution : Solution
        What to draw, from a solver or from `load`.
    name : str or sequence of str, optional
        A control's name, or a list of them. By default all.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.
    classes : int, str or sequence of those, optional
        The classes to show, by name or by index from 0. By default all.
    baseline : Solution, optional
        A second solution with the same names and number of classes, drawn dashed. A heat map shows
        the solution minus the baseline.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If a name or a class is unknown, or `baseline` does not match the solution.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-3)
    >>> ax = so.plotting.plot_control(eq, "up")
    >>> ax.figure.savefig("up.png")
    """
    return plot_kind(sampling.CONTROL, solution, name, ax, classes, baseline)


def plot_distribution(
    solution: Solution,
    state: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw the probability of being in a state against time.

    One name gives a line for each class: up to eight with a legend, and more with a colour bar.
    Several names give each one's mean over the classes, weighted by share: up to 24 as lines, and
    more as a heat map. A pale band behind lines marks each span in which players are indifferent.

    Parameters
    ----------
    solution : Solution
        What to draw, from a solver or from `load`.
    state : str or sequence of str, optional
        A state's name, or a list of them. By default all.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.
    classes : int, str or sequence of those, optional
        The classes to show, by name or by index from 0. By default all.
    baseline : Solution, optional
        A second solution with the same names and number of classes, drawn dashed. A heat map shows
        the solution minus the baseline.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If a name or a class is unknown, or `baseline` does not match the solution.

    Examples
    --------
    >>> trusting = so.evaluate(so.seli(), {"alpha": 1.0}, tol=1e-3)
    >>> ax = so.plotting.plot_distribution(trusting, "I", classes=["degree 1", "degree 20"])
    """
    return plot_kind(sampling.DISTRIBUTION, solution, state, ax, classes, baseline)


def plot_value(
    solution: Solution,
    state: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw a state's value, the expected cost from that state onward, against time.

    One name gives a line for each class: up to eight with a legend, and more with a colour bar.
    Several names give each one's mean over the classes, weighted by share: up to 24 as lines, and
    more as a heat map. A pale band behind lines marks each span in which players are indifferent.

    Parameters
    ----------
    solution : Solution
        What to draw, from a solver or from `load`.
    state : str or sequence of str, optional
        A state's name, or a list of them. By default all.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.
    classes : int, str or sequence of those, optional
        The classes to show, by name or by index from 0. By default all.
    baseline : Solution, optional
        A second solution with the same names and number of classes, drawn dashed. A heat map shows
        the solution minus the baseline.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If a name or a class is unknown, or `baseline` does not match the solution.
    """
    return plot_kind(sampling.VALUE, solution, state, ax, classes, baseline)


def plot_output(
    solution: Solution,
    name: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw one of the game's named expressions, such as SELI's "qoi", against time.

    One name gives a line for each class: up to eight with a legend, and more with a colour bar.
    Several names give each one's mean over the classes, weighted by share: up to 24 as lines, and
    more as a heat map. A pale band behind lines marks each span in which players are indifferent.

    Parameters
    ----------
    solution : Solution
        What to draw, from a solver or from `load`.
    name : str or sequence of str, optional
        An output's name, or a list of them. By default all.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.
    classes : int, str or sequence of those, optional
        The classes to show, by name or by index from 0. By default all.
    baseline : Solution, optional
        A second solution with the same names and number of classes, drawn dashed. A heat map shows
        the solution minus the baseline.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If the game has no output, a name or a class is unknown, or `baseline` does not match the
        solution.
    """
    return plot_kind(sampling.OUTPUT, solution, name, ax, classes, baseline)


def plot_mean_field(
    solution: Solution,
    name: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    baseline: Solution | None = None,
) -> Axes:
    """Draw mean fields against time: up to 24 as lines, and more as a heat map.

    A pale band behind lines marks each span in which players are indifferent.

    Parameters
    ----------
    solution : Solution
        What to draw, from a solver or from `load`.
    name : str or sequence of str, optional
        A mean field's name, or a list of them. By default all.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.
    baseline : Solution, optional
        A second solution with the same mean fields, drawn dashed. Its classes may differ. A heat
        map shows the solution minus the baseline.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If the game has no mean field, a name is unknown, or `baseline` has other mean fields.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-3)
    >>> idle = so.evaluate(eq.game, {"up": 0, "down": 0}, tol=1e-3)
    >>> ax = so.plotting.plot_mean_field(eq, "mean", baseline=idle)
    """
    return plot_kind(sampling.MEAN_FIELD, solution, name, ax, None, baseline)


def plot_kind(
    kind: Kind,
    solution: Solution,
    name: NameChoice | None,
    ax: Axes | None,
    classes: ClassChoice,
    baseline: Solution | None,
) -> Axes:
    """Draw curves of any `kind`. The other arguments are those of `plot_control`."""
    known = getattr(sampling.check_solution("solution", solution), kind.attribute)
    names = sampling.chosen_names(kind.noun, name, known)
    chosen = sampling.chosen_classes(solution, classes)
    is_field = kind is sampling.MEAN_FIELD
    if baseline is not None:
        shared = [kind.attribute] if is_field else [kind.attribute, "classes"]
        sampling.check_companion("baseline", baseline, solution, shared)
    if len(names) > MANY:
        return _plot_many(kind, solution, names, ax, chosen, baseline)
    is_by_class = len(names) == 1 and not is_field

    def lines(shown: Solution) -> list[Array]:
        if is_by_class:
            return sampling.class_lines(shown, kind, names[0], chosen)
        return sampling.mean_lines(
            shown, kind, names, np.arange(shown.classes) if is_field else chosen
        )

    label = sampling.mean_title(kind, chosen)
    if len(names) == 1:
        label = kind.label.format(style.plain(names[0]))
    key = tuple(solution.class_names[k] for k in chosen) if is_by_class else names
    ax, own, extra = style.axes(ax), lines(solution), []
    style.class_curves(ax, own, key)
    if baseline is not None:
        extra = [_draw_baseline(ax, lines(baseline), sampling.baseline_name(solution, baseline))]
    spans = sampling.mixed_spans(solution, chosen, names if kind is sampling.CONTROL else None)
    style.class_key(ax, key, [*extra, *style.shade(ax, spans)])
    ax.set(xlabel="time", ylabel=label, xlim=(0.0, own[0][-1, 0]))
    # A control on a bound of zero stops just short of it, which the axis would magnify.
    if np.abs(ax.get_ylim()).max() < _ZERO:
        ax.set_ylim(-_AROUND_ZERO, _AROUND_ZERO, auto=True)
    return ax


def _plot_many(
    kind: Kind,
    solution: Solution,
    names: tuple[str, ...],
    ax: Axes | None,
    classes: Array,
    baseline: Solution | None,
) -> Axes:
    end = solution.horizon if baseline is None else min(solution.horizon, baseline.horizon)
    t, label = np.linspace(0.0, end, _HEAT_MAP_TIMES), sampling.mean_title(kind, classes)
    values = sampling.class_mean(solution, kind, names, classes, t)
    if baseline is not None:
        values -= sampling.class_mean(baseline, kind, names, classes, t)
        label += f" − {sampling.baseline_name(solution, baseline)}"
    ax = style.axes(ax)
    heat.over_time(ax, t, values, names, kind.noun, label, is_difference=baseline is not None)
    return ax


def _draw_baseline(ax: Axes, lines: list[Array], name: str) -> Line2D:
    """Draw dashed lines for a few classes, or the band that many span. Return the key's entry."""
    if len(lines) <= len(style.PALETTE):
        style.class_curves(ax, lines, zorder=1.9, **style.DASHED)
        return Line2D([], [], color="0.2", label=name, **style.DASHED)
    t = np.unique(np.concatenate([lines[k][:, 0] for k in style.named_classes(len(lines))]))
    values = np.array([np.interp(t, *line.T) for line in lines])
    least, greatest = values.min(axis=0), values.max(axis=0)
    ax.fill_between(t, least, greatest, color="0.9", linewidth=0)
    return ax.plot(t, least, t, greatest, color="0.2", label=f"{name}'s range", **style.DASHED)[0]
