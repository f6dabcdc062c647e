"""A planner's caps, totals and levers, a panel for each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..errors import InputError, brief, check_name
from ..numerics import Array
from ..results.levels import parameter_curve, with_levels
from ..results.plan import Constraint, Limits
from ..results.solution import Solution
from . import sampling, style

_OWN, _BEHIND, _LIMIT = style.PALETTE[0], "0.2", style.PALETTE[1]
_BINDING = "#fbe6d6"  # the limit's colour, paled
_LEAST_POINTS = 401  # about one for each pixel of a panel
_FRACTIONS = np.linspace(0.0, 1.0, 9)  # of every cell


class Panel(NamedTuple):
    kind: str  # "cap", "total" or "lever"
    name: str


def plot_plan(
    solution: Solution,
    *,
    baseline: Solution | None = None,
    caps: Limits | None = None,
    totals: Limits | None = None,
    ax: Axes | Iterable[Axes] | None = None,
) -> list[Axes]:
    """Draw a planner's caps, then its totals, then its levers, in a panel for each.

    A limit is dotted. A band marks each span in which a cap binds, and a dot marks a cap that is
    only touched or a total that is used up.

    Parameters
    ----------
    solution : Solution
        A result of `solve_planner` that has a cap, a total or a lever.
    baseline : Solution, optional
        A second solution, such as the equilibrium. It is drawn dashed in each panel whose cap,
        total or parameter it has.
    caps, totals : dict of str to (term, float), optional
        As given to `solve_planner`. A result keeps the curves of its caps and totals but not their
        terms, so pass these to have the terms measured on `baseline`, which must have its game.
    ax : matplotlib.axes.Axes or sequence of them, optional
        One for each panel. By default new ones from pyplot, one above the other.

    Returns
    -------
    list of matplotlib.axes.Axes
        The panels, in the order above.

    Raises
    ------
    InputError
        If the solution has no cap, total or lever; if `caps` or `totals` come without a `baseline`
        or have a name that the solution lacks; or if `ax` has the wrong length.
    """
    shown = panels_of(sampling.check_solution("solution", solution))
    if not shown:
        raise InputError(
            "this solution has no caps, totals or levers; plot_control draws a planner's controls"
        )
    given = _checked("cap", caps, solution.caps), _checked("total", totals, solution.totals)
    if baseline is not None:
        baseline = with_levels(sampling.check_solution("baseline", baseline), *given)
    elif any(given):
        raise InputError(
            "caps and totals are for measuring a baseline; give one, or leave them out"
        )
    if ax is None:
        ax = style.stacked_axes(len(shown))
    axes = style.several_axes(ax, len(shown), f"cap, total and lever, which is {len(shown)}")
    draw(solution, baseline, shown, axes)
    return axes


def panels_of(solution: Solution) -> list[Panel]:
    kinds = {"cap": solution.caps, "total": solution.totals, "lever": solution.levers}
    return [Panel(kind, name) for kind, names in kinds.items() for name in names]


def draw(
    solution: Solution, baseline: Solution | None, panels: Sequence[Panel], axes: Sequence[Axes]
) -> None:
    """The baseline appears wherever it has the same cap, total or parameter."""
    for panel, ax in zip(panels, axes, strict=True):
        key: list[Artist] = [*ax.plot(*_line(solution, panel), color=_OWN, zorder=2.2)]
        key[0].set_label(style.plain(solution.method))
        if baseline is not None and _has(baseline, panel):
            label = sampling.baseline_name(solution, baseline)
            key += ax.plot(*_line(baseline, panel), color=_BEHIND, label=label, **style.DASHED)
        if panel.kind != "lever":
            key += _draw_limit(ax, panel.kind, _constraints(solution, panel.kind)[panel.name])
        style.legend(ax, key)
        label = style.plain(panel.name) + {"total": ", so far", "lever": " (lever)"}.get(
            panel.kind, ""
        )
        ax.set(xlabel="time", ylabel=label, xlim=(0.0, solution.horizon))


def _checked(kind: str, given: Any, known: Mapping[str, Constraint]) -> Limits:
    """The terms that were given, each with the solution's own limit."""
    if given is None:
        return {}
    is_valid = isinstance(given, Mapping)
    if not is_valid or not all(isinstance(x, tuple | list) and len(x) == 2 for x in given.values()):
        raise InputError(f"{kind}s must be a dict of pairs (term, limit), got {brief(given)}")
    return {
        name: (term, known[check_name(kind, name, known)].limit)
        for name, (term, _) in given.items()
    }


def _constraints(solution: Solution, kind: str) -> Mapping[str, Constraint]:
    return solution.caps if kind == "cap" else solution.totals


def _has(solution: Solution, panel: Panel) -> bool:
    is_lever = panel.kind == "lever"
    return panel.name in (solution.parameters if is_lever else _constraints(solution, panel.kind))


def _line(solution: Solution, panel: Panel) -> tuple[Array, Array]:
    """Times and values. Both ends of every cell are sampled, so that a jump is upright."""
    if panel.kind == "lever":
        curve = parameter_curve(solution, panel.name)
    else:
        curve = _constraints(solution, panel.kind)[panel.name].curve
    t = np.union1d(curve.mesh.times(_FRACTIONS), np.linspace(0.0, solution.horizon, _LEAST_POINTS))
    return t, curve(t)[:, 0]


def _draw_limit(ax: Axes, kind: str, constraint: Constraint) -> list[Artist]:
    """The limit, and when it binds: a band for a span, and a dot for an instant. Returns a key."""
    limit, spans = constraint.limit, constraint.binding
    label = f"{'cap' if kind == 'cap' else 'limit'} {limit:g}"
    line = ax.axhline(limit, color=_LIMIT, linestyle=":", label=label)
    bands = [
        ax.axvspan(start, end, color=_BINDING, linewidth=0, zorder=0, label="binding")
        for start, end in spans
        if start < end
    ]
    key: list[Artist] = [line, *bands[:1]]
    if instants := [start for start, end in spans if start == end]:
        look: dict[str, Any] = {"color": _LIMIT, "markersize": 5, "zorder": 3, "clip_on": False}
        label = "touched" if kind == "cap" else "used up"
        key += ax.plot(instants, [limit] * len(instants), "o", label=label, **look)
    return key
