"""Global minimisation of one state's Hamiltonian when no formula gives it.

A grid over the bounds finds the basins; a projected Newton iteration with backtracking descends the
deepest few; the lowest wins. A basin narrower than the grid's spacing can be missed.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..model.controls import inset
from ..model.formulas import Points
from ..numerics import EPSILON, Array
from ..numerics.batch import Batch

_GRID = {1: 65, 2: 13, 3: 7}  # points along each axis, by the number of controls; 3 for more
_BASINS = 4
_REACH = 1e4  # how far the grid goes where there is no bound
_BLOCK = 4096


class Search:
    """Minimises `hamiltonian` over the k symbols `control`."""

    def __init__(
        self,
        inputs: Sequence[ca.SX],
        control: ca.SX,
        hamiltonian: ca.SX,
        size: ca.SX,
        cross_curvature: ca.SX,
        bounds: tuple[ca.SX, ca.SX],
    ) -> None:
        given = ca.vertcat(*inputs)
        hessian, gradient = ca.hessian(hamiltonian, control)
        self._bounds = Batch([given], bounds)
        self._height = Batch([given, control], [hamiltonian])
        self._shape = Batch(
            [given, control], [hamiltonian, gradient, hessian, size, cross_curvature], [2]
        )
        self._along = _GRID.get(control.numel(), 3)
        axis = np.linspace(0.0, 1.0, self._along)
        self._grid = np.array(list(itertools.product(axis, repeat=control.numel())))
        # One function for the whole grid computes what does not depend on the control only once.
        grid = ca.SX.sym("grid", control.numel(), len(self._grid))
        heights = ca.Function("height", [given, control], [hamiltonian])(given, grid)
        self._heights = Batch([given, ca.vec(grid)], [heights.T])

    def __call__(self, points: Points, value: Array, near: Array | None) -> Array:
        """The rows of a `Choice`, shape (..., k, 7)."""
        parts = (*points, value)
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        given = np.concatenate([np.broadcast_to(p, shape + p.shape[-1:]) for p in parts], axis=-1)
        given = given.reshape(-1, given.shape[-1])
        k = self._grid.shape[1]
        rows = np.empty((len(given), k, 7))
        with np.errstate(all="ignore"):
            for first in range(0, len(given), _BLOCK):
                block = slice(first, first + _BLOCK)
                start = None if near is None else near.reshape(-1, k)[block]
                rows[block] = self._minimise(given[block], start)
        return rows.reshape(*shape, k, 7)

    def _minimise(self, given: Array, start: Array | None) -> Array:
        lower, upper = self._bounds(given)
        low, high = inset(lower, upper)
        if start is None:
            control, basin = self._global(given, low, high)
        else:
            control, _ = self._descend(given, np.clip(start, low, high), low, high)
            basin = np.ones(len(given))
        _, gradient, hessian, size, cross_curvature = self._shape(given, control)
        curvature = np.diagonal(hessian, axis1=1, axis2=2)
        # Off a bound, the slope that H would have there if it were a parabola: this keeps the
        # switching function continuous when the control leaves the bound gradually.
        stiffness = np.clip(curvature, 1e-100, 1e100)
        inside = (control > low) & (control < high)
        at_lower = np.where(inside, 0.0, gradient) - stiffness * (control - low)
        at_upper = np.where(inside, 0.0, -gradient) - stiffness * (high - control)
        switches = np.clip([at_lower, at_upper], -1e300, 1e300)
        noise = 16 * EPSILON * size
        side = np.broadcast_to(basin[:, None], control.shape) * (1 + 2 * noise)
        # Report the bound itself, unless H is undefined there.
        snapped = np.where(inside, control, np.where(control <= low, lower, upper))
        height, slope, bend, *_ = self._shape(given, snapped)
        defined = np.isfinite(height[:, 0] + slope.sum(axis=1) + bend.sum(axis=(1, 2)))
        control = np.where(defined[:, None], snapped, control)
        control = np.where(np.abs(control) < 1e12, control, np.inf)
        return np.stack([control, *switches, side, noise, curvature, cross_curvature], axis=-1)

    def _global(self, given: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The best minimum, and ±1 by the parity of its place among the basins."""
        grid = _spread(self._grid, low[:, None], high[:, None])
        heights = np.nan_to_num(self._heights(given, grid.reshape(len(given), -1))[0], nan=np.inf)
        cube = heights.reshape(len(given), *[self._along] * low.shape[1])
        is_minimum = np.ones(cube.shape, dtype=bool)
        for axis in range(1, cube.ndim):
            rise = np.diff(cube, axis=axis, prepend=np.inf, append=np.inf)
            is_minimum &= np.delete(rise, -1, axis) < 0
            is_minimum &= ~(np.delete(rise, 0, axis) < 0)
        is_minimum = is_minimum.reshape(heights.shape)
        deepest = np.argsort(np.where(is_minimum, heights, np.inf), axis=1)[:, :_BASINS]
        wanted = np.take_along_axis(is_minimum, deepest, axis=1)
        wanted[:, 0] = True
        point, rank = np.nonzero(wanted)
        controls, depths = np.zeros((*wanted.shape, low.shape[1])), np.full(wanted.shape, np.inf)
        controls[point, rank], depths[point, rank] = self._descend(
            given[point], grid[point, deepest[point, rank]], low[point], high[point]
        )
        every, best = np.arange(len(given)), depths.argmin(axis=1)
        place = is_minimum.cumsum(axis=1)[every, deepest[every, best]]
        return controls[every, best], np.where(place % 2, 1.0, -1.0)

    def _descend(self, given: Array, start: Array, low: Array, high: Array) -> tuple[Array, Array]:
        control, depth = start.copy(), np.full(len(start), np.inf)
        todo = np.arange(len(start))
        for _ in range(100):
            here, lo, hi = control[todo], low[todo], high[todo]
            height, gradient, hessian, size, _ = self._shape(given[todo], here)
            depth[todo] = np.nan_to_num(height[:, 0], nan=np.inf)
            held = ((here <= lo) & (gradient >= 0)) | ((here >= hi) & (gradient <= 0))
            gradient = np.where(held, 0.0, gradient)
            # A step no longer than the grid's spacing stays in the basin that it started in.
            longest = np.where(np.isfinite(hi - lo), (hi - lo) / (self._along - 1), 1 + abs(here))
            step = _newton_step(gradient, hessian, held, longest)
            slack = 64 * EPSILON * (np.abs(depth[todo]) + (size * (1 + abs(here))).sum(axis=1))
            trial = np.clip(here + step, lo, hi)
            worse = np.arange(len(todo))
            for _ in range(30):
                after = self._height(given[todo[worse]], trial[worse])[0][:, 0]
                worse = worse[~(after <= depth[todo[worse]] + slack[worse])]
                if not len(worse):
                    break
                step[worse] /= 4
                trial[worse] = np.clip(here[worse] + step[worse], lo[worse], hi[worse])
            trial[worse] = here[worse]
            control[todo] = trial
            # Near a bound the step is judged against the distance to it, as log terms demand.
            scale = np.minimum(np.minimum(trial - lo, hi - trial), 1 + np.abs(trial))
            moving = np.abs(trial - here) > 1e-7 * scale + 2 * EPSILON * np.abs(trial)
            moving &= np.abs(gradient) > 4 * EPSILON * size
            todo = todo[moving.any(axis=1)]
            if not len(todo):
                break
        return control, depth


def _newton_step(gradient: Array, hessian: Array, held: Array, longest: Array) -> Array:
    """Newton's step in the free controls, with the curvature made positive."""
    if held.shape[1] == 1:
        least = np.abs(gradient) / np.maximum(longest, 1e-150) + 1e-300
        return np.nan_to_num(-gradient / np.fmax(hessian[:, 0], least))
    free = ~held[:, :, None] & ~held[:, None, :]
    hessian = np.nan_to_num(np.where(free, hessian, np.eye(held.shape[1])), posinf=1e150)
    curvature, axes = np.linalg.eigh(hessian)
    slope = np.nan_to_num(np.einsum("nij,ni->nj", axes, gradient))
    least = np.abs(slope) / np.maximum(np.einsum("nij,ni->nj", abs(axes), longest), 1e-150) + 1e-300
    return -np.einsum("nij,nj->ni", axes, slope / np.maximum(curvature, least)) * ~held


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
