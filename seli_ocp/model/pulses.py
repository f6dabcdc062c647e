"""Find the smooth features in time that a mesh could step over, and mesh points that show them.

A feature is a short stretch in which a function's curvature |g″| is far above that around it. That
covers pulses, steps and rounded corners, whatever trend they are on. There are three stages:

1. Divide time until interval bounds on g″ agree with samples of it. Nothing is then hidden.
2. From the samples, measure how long each level of curvature lasts. This ignores the bounds, which
   may be loose, so that an ordinary function asks for nothing.
3. Place the fewest points that make every cell short enough for a node to fall in that stretch.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics import TERM_ROUNDING, Array
from .pieces import Smooth
from .subdivision import Cells, first_cells

# Every adaptive mesh has at least this many equal parts of the horizon.
COARSEST = 4
# Where a cell is sampled. The spacing is uneven, so that no period fits it.
_FRACTIONS = np.array([0.0, 0.131, 0.293, 0.467, 0.659, 0.853, 1.0])
# A sample shows a curvature up to this many times its own.
_CONTRAST = 30.0
# Where terms cancel, bounds tighten slowly. If the samples are even, a bound need only rule out a
# change of this fraction of the size; the terms that cancel are searched too.
_LOOSE = 1e-3
# A cell may be this many times as long as a feature, as no gap between its nodes exceeds a quarter
# of it. Nodes crowd towards its ends, so it may be longer still for a feature at t = 0 or T.
_INSIDE, _AT_END = 2.0, 16.0
# A last cell this much shorter than the one before it is evened out with that one.
_SLIVER = 1e-4
# Some node comes this near to any value of an argument, as a fraction of its range; and nodes crowd
# nearer to an end of the range, which the argument can only start from or turn at.
_NEAR, _NEAR_END = 1 / 16, 1 / 48
# Refinement follows a tail to its feature if |g″|·length³, which measures the error of an integral,
# is at most this many times larger for the feature. For 1/x, whose scales are all alike, it is 400.
_FAINTEST = 1e3


class Needs(NamedTuple):
    """A cell that overlaps the stretch from `start` to `end` may be no wider than `widest`."""

    start: Array
    end: Array
    widest: Array


def find_needs(function: Smooth, rows: Array, edges: Array) -> list[Needs]:
    """Find the mesh widths that a function needs in all `rows`. It is smooth between `edges`."""
    with np.errstate(all="ignore"):
        return [
            _needs(*_survey(function, cells, edges[-1]), edges[-1])[0]
            for cells in first_cells(function, rows, edges)
        ]


def hidden_needs(function: Smooth, rows: Array, edges: Array) -> Iterator[tuple[int, Needs]]:
    """Yield each row that has a feature in [0, 1] which its tails do not give away, with its needs.

    They do give away log(x + 10⁻²⁰) and (1 − x)⁴⁰⁰ at x = 0, and a pole at either end.
    """
    for first in first_cells(function, rows, edges):
        with np.errstate(all="ignore"):
            cells, peak, matters = _survey(function, first, 1.0)
            needs, index, length = _needs(cells, peak, matters, 1.0)
            if not len(index):
                continue
            own = cells.take(index)
            middle = (own.start + own.end) / 2
            is_hidden = peak[index] * length**3 > _FAINTEST * _tail(function, cells, own)
            low, high = _regular_part(function, cells)
        # Close to a singular end, only a feature that stands apart from it counts.
        is_regular = np.minimum(middle - low[own.owner], high[own.owner] - middle) > length
        is_top = (own.start == 0) | (peak[index] >= peak[index - 1])
        is_top &= (own.end == 1) | (peak[index] >= np.roll(peak, -1)[index])
        for row in np.unique(own.owner[is_top & is_hidden & is_regular]).tolist():
            yield row, Needs(*(part[is_regular & (own.owner == row)] for part in needs))


def _tail(function: Smooth, cells: Cells, own: Cells) -> Array:
    """|g″|·distance³ at the nearest node to each of `own`, on the side where it is fainter."""
    middle = np.select([own.start == 0, own.end == 1], [0.0, 1.0], (own.start + own.end) / 2)
    near = np.where(np.minimum(own.start, 1 - own.end) < _NEAR_END, _NEAR_END, _NEAR)
    beside = np.clip(middle + np.array([[-1], [1]]) * near, 0.0, 1.0)
    # NumPy orders complex numbers by real and then by imaginary part.
    at = (cells.owner + 1j * cells.start).searchsorted(own.owner + 1j * beside, "right") - 1
    (samples,) = function.values(beside[..., None], cells.constants[at])
    is_side = (beside > 0) & (beside < 1) & ~np.isnan(samples[..., 0])
    return np.where(is_side, np.nan_to_num(np.abs(samples[..., 1])), np.inf).min(axis=0) * near**3


def _regular_part(function: Smooth, cells: Cells) -> tuple[Array, Array]:
    """Find where each row's function ceases to be singular at either end; infinite if it is not.

    It is singular where it has no bounds, and in an end cell that is too short to divide.
    """
    low, high = cells.bounds(function)
    is_unresolved = cells.is_finest(1.0) & ((cells.start == 0) | (cells.end == 1))
    regular = cells.take(np.isfinite(high[:, 0] - low[:, 0]) & ~is_unresolved)
    start, end = np.ones(cells.owner[-1] + 1), np.zeros(cells.owner[-1] + 1)
    np.minimum.at(start, regular.owner, regular.start)
    np.maximum.at(end, regular.owner, regular.end)
    return np.where(start > 0, start, -np.inf), np.where(end < 1, end, np.inf)


def _survey(function: Smooth, cells: Cells, horizon: float) -> tuple[Cells, Array, Array]:
    """Divide until no cell hides a feature. Return cells, peak curvatures, and which matter."""
    roots, size = len(cells.owner), np.zeros(cells.owner[-1] + 1)
    done, peaks = [], []
    while len(cells.owner):
        width = cells.end - cells.start
        t = cells.start[:, None] + width[:, None] * _FRACTIONS
        (samples,) = function.values(t[..., None], cells.constants[:, None])
        is_defined = np.isfinite(samples)
        samples = np.where(is_defined, samples, 0.0)
        np.maximum.at(size, cells.owner, np.abs(samples[..., 0]).max(axis=1))
        own, curvature = size[cells.owner], np.sort(np.abs(samples[..., 1]), axis=1)
        # The least sample is passed over, as it may lie on an inflection.
        shown, peak = _CONTRAST * curvature[:, 1], curvature[:, -1]
        low, high = cells.bounds(function)
        spread, bound = high[:, 0] - low[:, 0], np.maximum(-low[:, 1], high[:, 1])
        is_even = (peak <= shown) | (peak * width**2 <= TERM_ROUNDING * own)
        is_clear = is_even & ((bound <= shown) | (bound * width**2 <= _LOOSE * own))
        # Where g″ overflows, g may not. Where g does, the next function out is searched instead.
        is_clear |= is_even & ~is_defined[..., 1].any(axis=1) & (spread <= _LOOSE * own)
        is_clear |= (spread <= TERM_ROUNDING * own) | ~is_defined[..., 0].any(axis=1)
        is_finest = cells.is_finest(horizon)
        # A pole has no bounds, and is left to the solver, which cannot overlook it.
        is_abrupt = is_finest & ~is_clear & np.isfinite(bound) & (spread > own / 2)
        # A step is as good as a jump, once it has a cell to itself.
        peak = np.where(is_abrupt, np.maximum(peak, spread / width**2), peak)
        is_lost = is_abrupt & (np.abs(samples[:, -1, 0] - samples[:, 0, 0]) < spread / 4)
        if is_lost.any():
            raise InputError(
                f"a term has a smooth pulse near t = {cells.start[is_lost][0]:.6g} that is "
                "too short to resolve in double precision; widen it"
            )
        is_done = is_clear | is_finest
        done.append(cells.take(is_done))
        peaks.append(peak[is_done])
        cells = cells.take(~is_done).divided(roots)
    cells = Cells(*map(np.concatenate, zip(*done, strict=True)))
    order = np.lexsort((cells.start, cells.owner))
    cells, peak = cells.take(order), np.concatenate(peaks)[order]
    return cells, peak, peak * (cells.end - cells.start) ** 2 > TERM_ROUNDING * size[cells.owner]


def _needs(cells: Cells, peak: Array, matters: Array, horizon: float) -> tuple[Needs, Array, Array]:
    """Return the needs, the cell that has each, and how long its feature lasts.

    That is for as long as the curvature stays high enough to show it.
    """
    width = cells.end - cells.start
    index = np.flatnonzero(matters & (_INSIDE * width < horizon / COARSEST))
    level = peak[index] / _CONTRAST
    last = _run_end(np.where(cells.start == 0, -1.0, peak), index, level)
    backwards = np.where(cells.end == horizon, -1.0, peak)[::-1]
    first = len(peak) - 1 - _run_end(backwards, len(peak) - 1 - index, level)
    start, end = cells.start[first], cells.end[last]
    # A feature is at an end only if its top is, and not just its tail.
    top = np.zeros(cells.owner[-1] + 1)
    np.maximum.at(top, cells.owner, peak)
    is_high = _CONTRAST * peak >= top[cells.owner]
    is_last = (end == horizon) & is_high[last]
    widest = (end - start) * np.where((start == 0) & is_high[first] | is_last, _AT_END, _INSIDE)
    is_short = widest < horizon / COARSEST
    index = index[is_short]
    # Points are placed from the left, and one just before a feature at T would cut off its tail.
    lead = np.where(is_last, horizon - widest / 2, horizon)[is_short]
    needs = Needs(np.minimum(cells.start[index], lead), cells.end[index], widest[is_short])
    return needs, index, (end - start)[is_short]


def _run_end(values: Array, index: Array, level: Array) -> Array:
    """Find how far past each `index` the `values` stay at its `level` or above.

    The steps halve, with a table of the minima over runs of each length (Bender and Farach-Colton,
    The LCA problem revisited, 2000).
    """
    minima = [np.append(values, -1.0)]
    while len(index) and (step := 1 << len(minima) - 1) < len(values):
        minima.append(np.minimum(minima[-1], np.append(minima[-1][step:], np.full(step, -1.0))))
    for power in reversed(range(len(minima))):
        index = index + (minima[power][index + 1] >= level) * (1 << power)
    return index


def mesh_points(needs: list[Needs], edges: Array, most: int) -> Array:
    """Add points between `edges` to meet the `needs`, and stop once there are over `most`."""
    if not any(len(need.start) for need in needs):
        return np.empty(0)
    start, end, widest = map(np.concatenate, zip(*needs, strict=True))
    order = np.argsort(start)
    start, end, widest = start[order], end[order], widest[order]
    passed = np.maximum.accumulate(end)
    points: list[float] = []
    here = 0.0
    while here < edges[-1] and len(points) <= most:
        # Go as far as every need allows: up to its start, or else no further than its width.
        edge = edges[edges.searchsorted(here, side="right")]
        near = slice(passed.searchsorted(here, side="right"), start.searchsorted(edge))
        allowed = np.maximum(start[near], here + widest[near])[end[near] > here]
        stop = allowed.min(initial=edge)
        if stop < edge:
            is_sliver = edge - stop < _SLIVER * (stop - here) and (start[near] < stop).any()
            points.append((here + edge) / 2 if is_sliver else stop)
        here = points[-1] if stop < edge else edge
    return np.array(points)
