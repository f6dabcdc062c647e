"""A solution's control, held against the best response of the HJ equations."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..numerics import Array
from ..results.names import MANY, NameChoice
from ..results.solution import Solution
from ..studies.differences import ControlGap
from . import sampling, style
from .sampling import ClassChoice

# Inside the cells only: at a jump, a switch that is late by rounding would show as a full-size gap.
_FRACTIONS = np.linspace(0.01, 0.99, 15)
_MARKS = 24


def plot_control_gap(
    solution: Solution,
    name: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    control_ax: Axes | None = None,
    classes: ClassChoice = None,
    response: Solution | None = None,
) -> Axes:
    """Draw the distance between a solution's control and the HJ equations' best response.

    The gap has a logarithmic axis, on which anything below 1e-16 is drawn at 1e-16. It is sampled
    inside the mesh's intervals, so a jump that is only slightly late does not show; the
    certificate covers that. Spans in which players are indifferent are shaded and left out.

    Parameters
    ----------
    solution : Solution
        The solution to check, typically one from the direct method.
    name : str or sequence of str, optional
        The control to draw. Of a list, the one with the largest gap is drawn. The default is the
        first control or, in a game with more than 24, the one with the largest gap.
    ax : matplotlib.axes.Axes, optional
        The axes for the gap. By default new ones from pyplot.
    control_ax : matplotlib.axes.Axes, optional
        Axes in which to draw the control as a line, and the best response as circles over it. If
        neither this nor `ax` is given, a new figure has both.
    classes : int, str or sequence of those, optional
        The classes to show, by name or by index from 0. By default all.
    response : Solution, optional
        The result of `best_response(game, solution, "indirect")`. By default it is computed, with
        a tolerance of a tenth of the solution's error estimate, kept between 1e-12 and 1e-6. A
        solution from `load` has no game, so it needs this argument.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the gap.

    Raises
    ------
    InputError
        If a name or a class is unknown, or `response` is needed and missing, or has other
        controls, classes or another horizon than the solution.
    ConvergenceError
        If the best response cannot be computed to the solution's own tolerance.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-3)
    >>> so.plotting.plot_control_gap(eq, "up").get_yscale()
    'log'
    """
    known = sampling.check_solution("solution", solution).controls
    candidates = sampling.chosen_names("control", name, known)
    if name is None and len(candidates) <= MANY:
        candidates = candidates[:1]
    chosen = sampling.chosen_classes(solution, classes)
    pair = ControlGap.of(solution) if response is None else ControlGap(solution, response)
    sampling.check_companion(
        "response", pair.response, solution, ["controls", "classes", "horizon"]
    )
    if ax is None and control_ax is None:
        control_ax, ax = style.stacked_axes(2)
    ax = style.axes(ax)

    mesh = sampling.class_mesh(solution, chosen)
    t, class_index = mesh.times(_FRACTIONS), mesh.class_index[:, None]
    places = solution.places("control", candidates)
    gap = pair.gap_at(t, class_index, places)
    worst = np.fmax.reduce(gap, axis=(0, 1), initial=0.0).argmax()
    name = candidates[worst]
    lines = sampling.by_class(mesh, t, np.maximum(gap[..., worst], style.LOG_FLOOR))
    names = [solution.class_names[k] for k in chosen]
    ax.set(yscale="log", xlabel="time", ylabel=f"gap in {style.plain(name)} (0 at 1e-16)")
    style.class_curves(ax, lines, names, linewidth=0.7, path_effects=[])
    limit = ax.axhline(solution.tol, color="0.3", linestyle=":", label=f"tol = {solution.tol:g}")
    shaded = style.shade(ax, sampling.mixed_spans(solution, chosen, [name]))
    top = 30 * max(np.fmax.reduce(line[:, 1], initial=solution.tol) for line in lines)
    ax.set(xlim=(0.0, solution.horizon), ylim=(style.LOG_FLOOR / 2, top))
    style.class_key(ax, names if control_ax is None else [], [limit, *shaded])
    if control_ax is not None:
        _draw_both(style.axes(control_ax), pair, name, chosen)
    return ax


def _draw_both(ax: Axes, pair: ControlGap, name: str, chosen: Array) -> None:
    """Draw the control as a line, and the best response as circles over it."""
    solution = pair.solution
    names = [solution.class_names[k] for k in chosen]
    style.class_curves(ax, sampling.class_lines(solution, sampling.CONTROL, name, chosen), names)
    marked = style.named_classes(len(chosen))
    colours, component = style.class_colours(len(chosen)), solution.controls.index(name)
    for turn, k in enumerate(marked):
        t = (np.arange(_MARKS) + (turn + 0.5) / len(marked)) / _MARKS * solution.horizon
        best = pair.best_at(t, chosen[k : k + 1], component)
        ax.plot(t, best, "o", markersize=4.5, markerfacecolor="white", color=colours[k], zorder=2.1)
    key = [
        Line2D([], [], color="0.3", label=style.plain(solution.method)),
        Line2D([], [], color="0.3", linestyle="", marker="o", fillstyle="none", label="HJ formula"),
    ]
    shaded = style.shade(ax, sampling.mixed_spans(solution, chosen, [name]))
    style.class_key(ax, names, [*key, *shaded])
    ax.set(xlabel="time", ylabel=style.plain(name), xlim=(0.0, solution.horizon))
