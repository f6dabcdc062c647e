"""The methods side by side: how each converges, and what its accuracy costs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..errors import InputError, brief, check_name
from ..results.solution import Solution
from ..studies.comparison import Comparison
from . import style

_LOOKS: dict[str, dict[str, Any]] = {
    "direct": {"color": style.PALETTE[0], "marker": "o"},
    "indirect": {"color": style.PALETTE[1], "marker": "s", "linestyle": "--"},
    "sweep": {"color": style.PALETTE[2], "marker": "^"},
}


def plot_history(
    result: Comparison | Solution, *, against: str = "iteration", ax: Axes | None = None
) -> Axes:
    """Draw the residual of each iteration, with a line for each method.

    The residual of Algorithm 1 (`method="sweep"`) is the change in the control. That of the
    other methods is the change in the mean fields. A method that failed is labelled so, and is
    left out if it has no iterate.

    Parameters
    ----------
    result : Comparison or Solution
        From `compare`, or from `solve`.
    against : {"iteration", "seconds"}, default "iteration"
        What the horizontal axis shows.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If `result` is of another type, or `against` is unknown.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-3)
    >>> ax = so.plotting.plot_history(eq, against="seconds")
    """
    check_name("axis", against, ("iteration", "seconds"))
    if isinstance(result, Solution):
        runs = [(result, False)]
    elif isinstance(result, Comparison):
        trials = result.trials.values()
        runs = [(t.solution, t.failure is not None) for t in trials if t.solution is not None]
    else:
        raise InputError(f"result must come from compare or solve, got {brief(result)}")
    ax = style.axes(ax)
    for solution, has_failed in runs:
        x = [step.number if against == "iteration" else step.seconds for step in solution.history]
        residuals = np.maximum([step.residual for step in solution.history], style.LOG_FLOOR)
        label = style.plain(solution.method) + " (failed)" * has_failed
        size = 4 if len(x) < 60 else 0
        ax.plot(x, residuals, label=label, markersize=size, **_LOOKS.get(solution.method, {}))
    if against == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finish(ax, xlabel=against, ylabel="residual", yscale="log")


def plot_work_precision(comparisons: Iterable[Comparison], *, ax: Axes | None = None) -> Axes:
    """Draw each method's CPU time against its certified error, on logarithmic axes.

    The error is the certificate's estimate, and falls from left to right. A run that failed is
    left out.

    Parameters
    ----------
    comparisons : iterable of Comparison
        Results of `compare` at several tolerances or meshes. Each gives one point to each method.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If there is no comparison, or an item is not one.

    Examples
    --------
    >>> runs = [so.compare(so.games.two_state(), ["indirect"], tol) for tol in (1e-2, 1e-4)]
    >>> ax = so.plotting.plot_work_precision(runs)
    """
    given = list(comparisons) if isinstance(comparisons, Iterable) else [comparisons]
    if not given or not all(isinstance(item, Comparison) for item in given):
        raise InputError(f"comparisons must be a list of results of compare, got {brief(given)}")
    ax = style.axes(ax)
    for method, look in _LOOKS.items():
        trials = [item.trials[method] for item in given if method in item.trials]
        points = sorted(
            (max(trial.solution.certificate.error_estimate, style.LOG_FLOOR), trial.seconds)
            for trial in trials
            if trial.solution is not None and trial.failure is None
        )
        if points:
            ax.plot(*zip(*points, strict=True), label=method, markersize=4, **look)
    ax.xaxis.set_inverted(True)
    _finish(ax, xlabel="certified error", ylabel="CPU seconds", xscale="log", yscale="log")
    if ax.lines:
        ax.xaxis.set_major_locator(LogLocator(numticks=7))
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    return ax


def _finish(ax: Axes, **settings: str) -> Axes:
    if ax.lines:
        ax.set(**settings)
        style.legend(ax)
    return ax
