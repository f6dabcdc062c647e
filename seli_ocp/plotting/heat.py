"""Draw many numbers as colours: their scale, and a heat map over names and time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ..numerics import Array
from . import style

# A crowd that starts in one state would leave all later times dark. So a scale leaves out this
# percentage of the values at either end, if that makes it `_OUTLYING` times shorter.
_TAIL, _OUTLYING = 1.0, 3.0
_FLAT = 1e-6  # relative differences that may be only the solver's error, and are not to be enlarged
_MOST_ROWS = 200  # thinner rows would fall between a panel's pixels, so neighbours are averaged
_TICKS = 7


def colour_scale(values: Array, is_difference: bool = False) -> tuple[dict[str, Any], str]:
    """The `cmap` and `norm` of an image, and the `extend` of its colour bar."""
    finite = values[np.isfinite(values)]
    least, low, high, most = np.percentile(
        finite if finite.size else 0.0, [0, _TAIL, 100 - _TAIL, 100]
    )
    is_flat = high - low <= _FLAT * max(most, -least)
    if is_flat or _OUTLYING * (high - low) >= most - least:
        low, high = least, most
    elif low - least <= high - low:
        low = least
    elif most - high <= high - low:
        high = most
    if is_difference:
        high = max(high, -low) or 1.0  # zero is white, also if there is no other value
        low = -high
    extend = [["neither", "max"], ["min", "both"]][int(least < low)][int(most > high)]
    return {"cmap": "RdBu_r" if is_difference else "viridis", "norm": Normalize(low, high)}, extend


def over_time(
    ax: Axes,
    t: Array,
    values: Array,
    names: Sequence[str],
    noun: str,
    label: str,
    *,
    is_difference: bool = False,
) -> None:
    """A row of `values` (names, times) for each name, from the bottom up, at increasing times."""
    starts = np.arange(0, len(names), -(-len(names) // _MOST_ROWS))
    row_edges = np.append(starts, len(names))
    rows = np.add.reduceat(values, starts) / np.diff(row_edges)[:, None]
    time_edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    colours, extend = colour_scale(rows, is_difference)
    ax.grid(False)
    cells = ax.pcolormesh(time_edges, row_edges - 0.5, rows, rasterized=True, **colours)
    ax.figure.colorbar(cells, ax=ax, label=label, pad=0.02, extend=extend)
    ticks = np.unique(np.linspace(0, len(names) - 1, _TICKS).round().astype(int))
    ax.set_yticks(ticks, [style.plain(names[k]) for k in ticks], fontsize="small")
    ax.set(xlabel="time", ylabel="" if label.startswith(noun) else noun)
