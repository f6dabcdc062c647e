"""Draw the paper's figures at the width of a journal's column."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..studies.paper.figures import Chart
from ..studies.paper.runs import PLAYERS
from . import style

_INCHES = (3.5, 2.6)
# Publishers ask for TrueType (42) in place of Matplotlib's Type 3 fonts.
_SETTINGS: Any = {"font.size": 8, "legend.fontsize": 7, "axes.linewidth": 0.6, "pdf.fonttype": 42}
_MARKERS = "osD^"  # these tell the curves apart in grey print, and where they coincide
_KINDS: dict[str, dict[str, Any]] = {
    "equilibrium": {"label": "equilibrium"},
    "baseline": {"label": "baseline", "linestyle": "--"},
    "simulation": {
        "label": f"$N$ = {PLAYERS:,}",
        "linestyle": "none",
        "marker": "x",
        "markersize": 3.5,
        "markeredgewidth": 0.7,
        "markevery": 5,
    },
}


def write(chart: Chart, folder: Path) -> list[str]:
    """Save a chart as PNG and PDF, and give the files' names."""
    with mpl.rc_context(_SETTINGS):
        figure = draw(chart)
        style.save(figure, folder / f"{chart.stem}.png", dpi=300)
        figure.set_layout_engine(None)  # the layout is found once, for both files
        style.save(figure, folder / f"{chart.stem}.pdf", metadata={"CreationDate": None})
    return [f"{chart.stem}.png", f"{chart.stem}.pdf"]


def draw(chart: Chart) -> Figure:
    figure, (ax,) = style.panels()
    figure.set_size_inches(_INCHES)
    labels = {curve.label: curve.colour for curve in chart.curves if curve.label}
    kinds = list(dict.fromkeys(curve.kind for curve in chart.curves))
    looks: dict[str | None, dict[str, Any]] = {None: {"color": "0.15", "linewidth": 1.1}}
    for label, k in labels.items():
        looks[label] = looks[None] | {"color": style.PALETTE[k], "label": label}
        if "simulation" not in kinds:
            spacing = (0.04 + 0.05 * k, 0.2)
            looks[label] |= {"marker": _MARKERS[k], "markersize": 3, "markevery": spacing}
    for curve in chart.curves:
        look = looks[curve.label] | _KINDS[curve.kind]
        ax.plot(chart.t, curve.values, **look)
        if curve.band is not None:
            ax.fill_between(chart.t, *curve.band, color=look["color"], alpha=0.2, linewidth=0)

    key = [looks[label] for label in labels]
    unlabelled = [curve.kind for curve in chart.curves if curve.label is None]
    if len(kinds) > 1:
        key += [looks[None] | _KINDS[kind] for kind in unlabelled or kinds]
    handles = [Line2D([], [], **look) for look in key]
    ax.legend(handles=handles, frameon=False, ncols=-(-len(key) // 2) if chart.is_log else 1)
    ax.set(xlabel="time $t$ (s)", ylabel=chart.quantity, xlim=(0, chart.t[-1]))
    if chart.is_log:
        ax.set(yscale="log", ylim=(1e-5, 1.5))
    return figure
