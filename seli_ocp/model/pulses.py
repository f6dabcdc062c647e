"""Find the smooth features in time that a mesh could step over, and mesh points that show them.

A feature is a short stretch in which a function's curvature |g″| is far above that around it. That
covers pulses, steps and rounded corners, whatever trend they are on. There are three stages:

1. Divide time until interval bounds on g″ agree with samples of it. Nothing is then hidden.
2. From the samples, measure how long each level of curvature lasts. This ignores the bounds, which
   may be loose, so that an ordinary function asks for nothing.
3. Place the fewest points that make every cell short enough for a node to fall in that stretch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics import Array
from .pieces import Smooth
from .subdivision import Cells, first_cells

# Every adaptive mesh has at least this many equal parts of the horizon.
COARSEST = 4
# Where a cell is sampled. The spacing is uneven, so that no period fits it.
_FRACTIONS = np.array([0.0, 0.131, 0.293, 0.467, 0.659, 0.853, 1.0])
# A sample shows a curvature up to this many times its own.
_CONTRAST = 30.0
# A change of this fraction of the function's size is rounding.
_NEGLIGIBLE = 1e-14
# Where terms cancel, bounds tighten slowly. If the samples are even, a bound need only rule out a
# change of this fraction of the size; the terms that cancel are searched too.
_LOOSE = 1e-3
# A cell may be this many times as long as a feature, as no gap between its nodes exceeds a quarter
# of it. Nodes crowd towards its ends, so it may be longer still for a feature at t = 0 or T.
_INSIDE, _AT_END = 2.0, 16.0
# A last cell this much shorter than the one before it is evened out with that one.
_SLIVER = 1e-4


class Needs(NamedTuple):
    """A cell that overlaps the stretch from `start` to `end` may be no wider than `widest`."""

    start: Array
    end: Array
    widest: Array


def find_needs(function: Smooth, rows: Array, edges: Array) -> list[Needs]:
    """What a function with one formula between neighbouring `edges` needs, in all the `rows`."""
    with np.errstate(all="ignore"):
        return [
            _needs(*_survey(function, cells, edges[-1]), edges[-1])
            for cells in first_cells(function, rows, edges)
        ]


def _survey(function: Smooth, cells: Cells, horizon: float) -> tuple[Cells, Array, Array]:
    """Cells that hide nothing, in order; the greatest curvature in each; whether it matters."""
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
        is_even = (peak <= shown) | (peak * width**2 <= _NEGLIGIBLE * own)
        is_clear = is_even & ((bound <= shown) | (bound * width**2 <= _LOOSE * own))
        # Where g″ overflows, g may not. Where g does, the next function out is searched instead.
        is_clear |= is_even & ~is_defined[..., 1].any(axis=1) & (spread <= _LOOSE * own)
        is_clear |= (spread <= _NEGLIGIBLE * own) | ~is_defined[..., 0].any(axis=1)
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
    return cells, peak, peak * (cells.end - cells.start) ** 2 > _NEGLIGIBLE * size[cells.owner]


def _needs(cells: Cells, peak: Array, matters: Array, horizon: float) -> Needs:
    """Each cell's feature lasts for as long as the curvature stays high enough to show it."""
    width = cells.end - cells.start
    index = np.flatnonzero(matters & (_INSIDE * width < horizon / COARSEST))
    level = peak[index] / _CONTRAST
    last = _run_end(np.where(cells.start == 0, -1.0, peak), index, level)
    backwards = np.where(cells.end == horizon, -1.0, peak)[::-1]
    first = len(peak) - 1 - _run_end(backwards, len(peak) - 1 - index, level)
    start, end = cells.start[first], cells.end[last]
    widest = (end - start) * np.where((start == 0) | (end == horizon), _AT_END, _INSIDE)
    is_short = widest < horizon / COARSEST
    return Needs(cells.start[index][is_short], cells.end[index][is_short], widest[is_short])


def _run_end(values: Array, index: Array, level: Array) -> Array:
    """How far past each `index` the `values` stay at its `level` or above.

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
    """Further points between `edges` that meet the `needs`. It stops once there are over `most`."""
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
