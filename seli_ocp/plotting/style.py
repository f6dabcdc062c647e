"""What all plots share: axes, the classes' colours and key, users' text, and saving."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ..errors import InputError, brief
from ..files import atomic_write
from ..numerics import Array
from ..results.result import Result
from ..text import printable, shortened

_INDIFFERENT = "#f5efd8"  # pale, and like no colour of a curve
# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
PANEL_INCHES = (5.6, 3.7)
DASHED: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1}  # a baseline, or a limit
LOG_FLOOR = 1e-16  # a logarithmic axis has no place for an exact zero, so draws it here
_LONGEST_LABEL = 32
_HALO = withStroke(linewidth=3, foreground="white")


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones from pyplot, so that `plt.show()` and notebooks show them."""
    if ax is None:
        return stacked_axes(1)[0]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, got {brief(ax)}")
    return ax


def several_axes(ax: Any, count: int, each: str) -> list[Axes]:
    """Check that the caller gave `count` axes. `each` says in a message what needs one."""
    given = [axes(own) for own in np.array(ax, dtype=object).flat]
    if len(given) != count:
        raise InputError(f"ax must hold one Axes for each {each}; got {len(given)}")
    return given


def stacked_axes(count: int) -> list[Axes]:
    """New axes from pyplot, one above the other."""
    import matplotlib.pyplot as plt

    width, height = PANEL_INCHES
    figure = plt.figure(figsize=(width, height * (1 + 0.7 * (count - 1))), layout="constrained")
    return [tidy(figure.add_subplot(count, 1, k + 1)) for k in range(count)]


def panels(count: int = 1, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure for a file, with `count` axes. It needs no display, and no closing."""
    columns = min(columns, count)
    rows = -(-count // columns)
    width, height = PANEL_INCHES
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [tidy(figure.add_subplot(rows, columns, k + 1)) for k in range(count)]


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def plain(text: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's text as a label that Matplotlib draws as written, shortened in the middle."""
    text = shortened(printable(text), longest)
    # A legend skips labels that begin with an underscore; a zero-width space hides that.
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def class_colours(count: int) -> Array:
    """RGBA for each class, (count, 4): distinct colours for a few, and a gradient for many."""
    if count <= len(PALETTE):
        return to_rgba_array(PALETTE[:count])
    return mpl.colormaps["viridis"](np.linspace(0.0, 0.92, count))


def named_classes(count: int) -> list[int]:
    """The classes that a key names: all of a few, or six of many."""
    if count <= len(PALETTE):
        return list(range(count))
    return np.linspace(0, count - 1, 6).round().astype(int).tolist()


def class_curves(
    ax: Axes, lines: Sequence[Array], names: Sequence[str] = (), **options: Any
) -> None:
    """Draw each class's line, (points, 2), in its colour.

    Many become one thin collection, in which the classes that the colour bar names stand out.
    """
    colours = class_colours(len(lines))
    if len(lines) > len(PALETTE):
        width = min(max(8 / len(lines) ** 0.5, 0.5), 1.3)
        ax.add_collection(LineCollection(lines, colors=colours, **{"linewidth": width} | options))
        options = {"linewidth": 1.3, "path_effects": [_HALO]} | options
    for k in named_classes(len(lines)):
        label = plain(names[k]) if names else None
        ax.plot(*lines[k].T, color=colours[k], label=label, **options)


def class_key(ax: Axes, names: Sequence[str], extra: Sequence[Artist] = ()) -> None:
    """Say which colour is which class: a legend for a few, and a colour bar for many.

    The labelled artists in `extra` go into the legend either way.
    """
    colours, handles = class_colours(len(names)), list(extra)
    if len(names) > len(PALETTE):
        scale = ScalarMappable(Normalize(-0.5, len(names) - 0.5), ListedColormap(colours))
        ticks = named_classes(len(names))
        bar = ax.figure.colorbar(scale, ax=ax, pad=0.02, aspect=30)
        bar.set_ticks(ticks, labels=[plain(names[k]) for k in ticks], fontsize="small")
    elif len(names) > 1:
        pairs = zip(colours, names, strict=True)
        handles[:0] = [Line2D([], [], color=colour, label=plain(name)) for colour, name in pairs]
    if handles:
        legend(ax, handles)


def shade(ax: Axes, spans: Array) -> list[Artist]:
    """Mark the spans (count, 2) in which players are indifferent. Returns their key, if any."""
    style: dict[str, Any] = {"color": _INDIFFERENT, "linewidth": 0, "label": "indifferent"}
    patches: list[Artist] = [ax.axvspan(start, end, zorder=0, **style) for start, end in spans]
    return patches[:1]


def legend(ax: Axes, handles: Sequence[Any] | None = None) -> None:
    ax.legend(handles=handles, loc="best", fontsize="small", framealpha=0.85, edgecolor="none")


def titled(figure: Figure, result: Result, method: str) -> Figure:
    title = plain(f"{result.names.game}, {method}", 60)
    title += f": error estimate {result.certificate.error_estimate:.1e}"
    if result.converged:
        figure.suptitle(title)
    else:
        figure.suptitle(f"NOT CONVERGED\n{title}", color=PALETTE[1])
    return figure


def save(drawing: Figure | Axes, path: str | os.PathLike[str], **options: Any) -> None:
    """Write a figure, or the one that holds some axes, in the format that `path` ends in."""
    figure: Any = drawing.figure
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:], **{"dpi": 150} | options)
