"""Rank the parameters by how much they move one quantity."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError, brief, check_count, check_name
from ..studies.sensitivity import Sensitivities
from . import style


def plot_sensitivities(
    sensitivities: Sensitivities,
    quantity: str | Callable[[Any], Any] = "cost",
    *,
    scaled: bool = True,
    most: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Rank the parameters by their effect on one quantity, with a bar for each.

    Parameters
    ----------
    sensitivities : Sensitivities
        From `sensitivities`.
    quantity : str or callable, default "cost"
        "cost"; the name of a mean field, which is taken at the horizon; or a function that reads
        one number from a `Derivative`, such as `lambda d: d.output("qoi", 0.5)[3]`.
    scaled : bool, default True
        If True, show the change when a parameter rises by 1% of the size of its `level`, so that
        parameters in different units compare. If False, show the derivative itself.
    most : int, default 12
        How many parameters to show. The largest effect is at the top.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If there are no derivatives, or `quantity` is unknown or does not give one number.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-6)
    >>> by = so.sensitivities(eq, ["reward", "effort_cost"], tol=1e-3)
    >>> ax = so.plotting.plot_sensitivities(by, "mean")
    """
    if not isinstance(sensitivities, Sensitivities):
        raise InputError(f"give the result of so.sensitivities, got {brief(sensitivities)}")
    if not sensitivities:
        raise InputError("there are no derivatives to plot; see `unavailable` for the reasons")
    check_count("most", most)
    eq, derivatives = sensitivities.solution, list(sensitivities.values())
    if callable(quantity):
        name, heights = "the quantity", [_number(quantity(each)) for each in derivatives]
    elif check_name("quantity", quantity, ("cost", *eq.mean_fields)) == "cost":
        name, heights = "cost", [each.cost for each in derivatives]
    else:
        end = getattr(eq, "horizon", None)  # a stationary result has none
        name = style.plain(quantity) + ("(T)" if end else "")
        heights = [float(each.mean_field(quantity, end)) for each in derivatives]
    sizes = np.array(heights) * [abs(each.level) / 100 if scaled else 1.0 for each in derivatives]
    order = np.argsort(-np.abs(sizes), kind="stable")[:most]

    ax = style.axes(ax)
    colours = [style.PALETTE[int(size > 0)] for size in sizes[order]]
    bars = ax.barh(np.arange(len(order)), sizes[order], color=colours)
    ax.bar_label(bars, [f"{size:+z.1e}" for size in sizes[order]], padding=3, fontsize="small")
    labels = [style.plain(derivatives[k].label, 40) for k in order]
    ax.set_yticks(np.arange(len(order)), labels, fontsize="small")
    ax.yaxis.set_inverted(True)
    ax.yaxis.grid(False)
    ax.axvline(0.0, color="0.3", linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    ax.use_sticky_edges = False
    ax.margins(x=0.25, y=0.02)
    ax.set_xlabel(f"change in {name} for +1% in a parameter" if scaled else f"derivative of {name}")
    return ax


def _number(value: Any) -> float:
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiu":
        raise InputError(f"quantity must return one number; pick a class and time: {brief(value)}")
    return float(np.ravel(value)[0])
