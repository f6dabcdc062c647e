"""Minimise H over a group of controls, when no formula gives the answer.

A grid over the bounds finds the basins, and hints add those that are too narrow for it. A descent
goes down the deepest few, and the lowest wins.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ...model.controls import inset, well_inside
from ...model.families import Family
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.batch import Batch
from .descent import Descent
from .terms import NO_RIVAL, choice_rows, on_the_bound, unflattened

_GRID = {1: 65, 2: 13, 3: 7}  # points along each axis, by the number of controls; 3 for more
_BASINS = 4
_REACH = 1e4  # how far the grid goes where there is no bound
_BLOCK = 1024  # points at a time
_SAME_BASIN = 1e-5  # descents that end this close, relative to the control, share a basin


class Search:
    """This minimises H for a family of G groups of k controls, which share one formula.

    The family's `terms` are laid out as `flattened` returns them.
    """

    def __init__(self, inputs: Sequence[ca.SX], family: Family) -> None:
        self._data, self._terms = family.coefficients, unflattened(family.control, family.terms)
        self._coefficients = Batch(inputs, [family.parts], matrices=[0])
        self._bounds = Batch([self._data], [self._terms.lower, self._terms.upper])
        self._descent = Descent(self._data, self._terms)
        self._along = _GRID.get(family.control.numel(), 3)

    def coefficients(self, points: Points, value: Array) -> Array:
        """Evaluate the K coefficients of each group's H, shape (..., G, K).

        The other methods take these coefficients, for all of the groups or for some.
        """
        return self._coefficients(*points, value)[0]

    def descend(self, data: Array, start: Array | None) -> Array:
        """Return the rows of a `Choice`, (..., k, 7), at the local minimum downhill of `start`.

        Without a `start`, the descent begins well inside the bounds.
        """
        return self._at_each_point(self._local, data, start, axes=1)

    def minimise(self, data: Array, hints: Array | None) -> Array:
        """Return the rows of a `Choice`, (..., k, 7), at the deepest minimum that is found.

        The descents start from the grid and from the `hints` (..., m, k).
        """
        return self._at_each_point(self._global, data, hints, axes=2)

    def _at_each_point(
        self,
        find: Callable[..., tuple[Array, Array]],
        data: Array,
        starts: Array | None,
        axes: int,
    ) -> Array:
        shape = data.shape[:-1]
        data = data.reshape(math.prod(shape), data.shape[-1])
        if starts is not None:
            tail = starts.shape[-axes:]
            starts = np.broadcast_to(starts, shape + tail).reshape(len(data), *tail)
        rows = np.empty((len(data), self._terms.control.numel(), 7))
        with np.errstate(all="ignore"):
            for first in range(0, len(data), _BLOCK):
                block = slice(first, first + _BLOCK)
                lower, upper = self._bounds(data[block])
                own = None if starts is None else starts[block]
                control, lead = find(data[block], *inset(lower, upper), own)
                rows[block] = self._rows(data[block], control, (lower, upper), lead)
        return rows.reshape(shape + rows.shape[1:])

    def _rows(self, data: Array, control: Array, bounds: tuple[Array, Array], lead: Array) -> Array:
        _, gradient, hessian, size, cross_curvature = self._descent.shape(data, control)
        shape = [gradient, np.diagonal(hessian, axis1=1, axis2=2), size, cross_curvature]
        # Report the bound itself, unless H or its derivatives are undefined there.
        snapped = on_the_bound(control, bounds)
        height, slope, bend, *_ = self._descent.shape(data, snapped)
        is_defined = np.isfinite(height[:, 0] + slope.sum(axis=1) + bend.sum(axis=(1, 2)))
        control = np.where(is_defined[:, None], snapped, control)
        return choice_rows(control, bounds, shape, lead[:, None])

    def _local(
        self, data: Array, low: Array, high: Array, start: Array | None
    ) -> tuple[Array, Array]:
        if start is None:
            start, stride = well_inside(low, high), high - low
        else:
            start, stride = np.clip(start, low, high), (high - low) / (self._along - 1)
        return self._descent(data, start, low, high, stride)[0], np.full(len(data), NO_RIVAL)

    def _global(
        self, data: Array, low: Array, high: Array, hints: Array | None
    ) -> tuple[Array, Array]:
        """Return the controls at the deepest minimum, and its `_lead` over the next deepest."""
        grid = _spread(self._grid, low[:, None], high[:, None])
        heights = np.nan_to_num(self._heights(data, grid.reshape(len(data), -1))[0], nan=np.inf)
        cube = heights.reshape(len(data), *[self._along] * low.shape[1])
        is_minimum = np.ones(cube.shape, dtype=bool)
        for axis in range(1, cube.ndim):
            rise = np.diff(cube, axis=axis, prepend=np.inf, append=np.inf)
            is_minimum &= np.delete(rise, -1, axis) < 0
            is_minimum &= ~(np.delete(rise, 0, axis) < 0)
        is_minimum = is_minimum.reshape(heights.shape)
        deepest = np.argsort(np.where(is_minimum, heights, np.inf), axis=1)[:, :_BASINS]
        wanted = np.take_along_axis(is_minimum, deepest, axis=1)
        wanted[:, 0] = True
        every = np.arange(len(data))
        starts = grid[every[:, None], deepest]
        if hints is not None:
            starts = np.hstack([starts, np.clip(hints, low[:, None], high[:, None])])
            wanted = np.hstack([wanted, np.isfinite(hints.sum(axis=2))])
        point, rank = np.nonzero(wanted)
        controls, depths = starts.copy(), np.full(wanted.shape, np.inf)
        # A step no longer than the grid's spacing stays in the basin that it started in.
        stride = (high - low)[point] / (self._along - 1)
        controls[point, rank], depths[point, rank] = self._descent(
            data[point], starts[point, rank], low[point], high[point], stride
        )
        best = controls[every, depths.argmin(axis=1)]
        return best, _lead(best, controls, depths)

    @cached_property
    def _grid(self) -> Array:
        axis = np.linspace(0.0, 1.0, self._along)
        return np.array(list(itertools.product(axis, repeat=self._terms.control.numel())))

    @cached_property
    def _heights(self) -> Batch:
        """Compile H on the whole grid, so that terms without the control are computed only once."""
        data, control = self._data, self._terms.control
        grid = ca.SX.sym("grid", control.numel(), len(self._grid))
        heights = ca.Function("height", [data, control], [self._terms.height])(data, grid)
        return Batch([data, ca.vec(grid)], [heights.T])


def _lead(best: Array, controls: Array, depths: Array) -> Array:
    """Return the slope of the chord from the deepest minimum of H to the next deepest.

    It passes through zero as the two change places, so it serves as a switching function.
    """
    gap = np.nan_to_num(controls - best[:, None])
    is_apart = (np.abs(gap) > _SAME_BASIN * np.maximum(abs(controls), abs(best[:, None]))).any(
        axis=2
    )
    rivals = np.where(is_apart, depths, np.inf)
    every, second = np.arange(len(best)), rivals.argmin(axis=1)
    # Unequal weights keep the direction from being level between mirror images.
    distance = gap[every, second] @ np.pi ** -np.arange(best.shape[1])
    lead = (rivals[every, second] - depths.min(axis=1)) / distance
    return np.where(np.isfinite(lead), lead, NO_RIVAL)


def _spread(fraction: Array, low: Array, high: Array) -> Array:
    """Place fractions of [0, 1] between the bounds; geometrically towards a missing one."""
    stretch = np.arcsinh(10 * _REACH)
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    if has_low.all() and has_high.all():
        return low + (high - low) * fraction
    return np.select(
        [has_low & has_high, has_low, has_high],
        [
            low * (1 - fraction) + high * fraction,
            low + np.sinh(stretch * fraction) / 10,
            high - np.sinh(stretch * (1 - fraction)) / 10,
        ],
        np.sinh(stretch * (2 * fraction - 1)) / 10,
    )
