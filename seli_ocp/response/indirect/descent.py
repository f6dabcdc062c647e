"""Descend to a local minimum of H within the bounds, at many points at once.

This is a projected Newton method with backtracking (Bertsekas, SIAM J. Control Optim. 20, 1982).
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...numerics import EPSILON, Array
from ...numerics.batch import Batch
from .terms import Terms

_MOST_STEPS, _MOST_CUTS = 100, 30
_CLOSE = 1e-7  # the error after a step this short, relative to the control, is its square
_SHRINKING = 1e-2  # a step at most this fraction of the last shows quadratic convergence


class Descent:
    def __init__(self, data: ca.SX, terms: Terms) -> None:
        self._height = Batch([data, terms.control], [terms.height])
        # This maps the coefficients and the control to H (1,), its gradient, its Hessian,
        # `Terms.size` and `Terms.cross_curvature`.
        self.shape = Batch([data, terms.control], terms[3:], matrices=[2])

    def __call__(
        self, data: Array, start: Array, low: Array, high: Array, stride: Array
    ) -> tuple[Array, Array]:
        """Descend from `start`, and return the controls (points, k) and H at the minimum.

        No step is longer than `stride` or, where that is infinite, than 1 + |control|.
        """
        control, depth = start.copy(), np.full(len(start), np.inf)
        todo, last = np.arange(len(start)), np.zeros_like(start)
        for _ in range(_MOST_STEPS):
            if not len(todo):
                break
            here, lo, hi = control[todo], low[todo], high[todo]
            height, gradient, hessian, size, _ = self.shape(data[todo], here)
            depth[todo] = np.nan_to_num(height[:, 0], nan=np.inf)
            longest = np.where(np.isfinite(stride[todo]), stride[todo], 1 + abs(here))
            held = ((here <= lo) & (gradient >= 0)) | ((here >= hi) & (gradient <= 0))
            step = _newton_step(gradient, hessian, size, held, longest)
            if (is_blocked := ((here <= lo) & (step < 0)) | ((here >= hi) & (step > 0))).any():
                step = _newton_step(gradient, hessian, size, held | is_blocked, longest)
            slack = 64 * EPSILON * (np.abs(depth[todo]) + (size * abs(here)).sum(axis=1))
            trial = self._backtrack(data[todo], here, step, (lo, hi), depth[todo] + slack)
            control[todo] = trial
            # Near a bound the step is judged against the distance to it, as log terms demand.
            scale = np.minimum(np.minimum(trial - lo, hi - trial), _CLOSE + np.abs(trial))
            moved = np.abs(trial - here)
            # A short step ends the descent only if it also shows Newton's quadratic convergence.
            is_moving = (moved > _CLOSE * scale) | (moved > _SHRINKING * last[todo])
            is_moving &= moved > EPSILON * (2 * np.abs(trial) + _CLOSE * np.minimum(scale, longest))
            last[todo] = moved
            todo = todo[is_moving.any(axis=1)]
        return control, depth

    def _backtrack(
        self, data: Array, here: Array, step: Array, bounds: tuple[Array, Array], ceiling: Array
    ) -> Array:
        """Return the first trial control whose H is at most `ceiling`, or else `here`.

        The trials are the whole step, clipped; the step as far as the first bound; and then ever
        shorter steps.
        """
        trial = np.clip(here + step, *bounds)
        room = np.fmin.reduce(np.where(step != 0, (trial - here) / step, 1.0), axis=1)
        worse, cut = np.arange(len(here)), np.where((room < 0.99) & (step.shape[1] > 1), room, 0.25)
        for _ in range(_MOST_CUTS):
            after = self._height(data[worse], trial[worse])[0][:, 0]
            if not len(worse := worse[~(after <= ceiling[worse])]):
                break
            step[worse] *= cut[worse, None] * (1 + 8 * EPSILON)
            cut[:] = 0.25
            trial[worse] = np.clip(here[worse] + step[worse], bounds[0][worse], bounds[1][worse])
        trial[worse] = here[worse]
        return trial


def _newton_step(
    gradient: Array, hessian: Array, size: Array, held: Array, longest: Array
) -> Array:
    """Return Newton's step in the free controls, with the curvature made positive.

    Along a direction whose slope is all rounding there is no step, so a flat one stays put.
    """
    gradient = np.nan_to_num(np.where(held, 0.0, gradient))
    if held.shape[1] == 1:
        least = np.abs(gradient) / np.maximum(longest, 1e-150) + 1e-300
        step = np.nan_to_num(-gradient / np.fmax(hessian[:, 0], least))
        return step * (np.abs(gradient) > EPSILON * size)
    free = ~held[:, :, None] & ~held[:, None, :]
    hessian = np.nan_to_num(np.where(free, hessian, np.eye(held.shape[1])), posinf=1e150)
    diagonal = np.abs(np.diagonal(hessian, axis1=1, axis2=2))
    unit = 1 / np.sqrt(np.fmax(diagonal, np.abs(gradient) / np.maximum(longest, 1e-150)) + 1e-200)
    unit = np.where(held | (unit > 1e99), 0.0, unit)
    curvature, axes = np.linalg.eigh(unit[:, :, None] * hessian * unit[:, None, :])
    axes = axes * unit[:, :, None]
    slope = np.einsum("nij,ni->nj", axes, gradient)
    slope *= np.abs(slope) > 8 * EPSILON * np.einsum(
        "nij,ni->nj", np.abs(axes), np.nan_to_num(size)
    )
    reach = (np.abs(axes) / np.maximum(longest, 1e-150)[:, :, None]).max(axis=1)
    return -np.einsum(
        "nij,nj->ni", axes, slope / np.fmax(curvature, np.abs(slope) * reach + 1e-300)
    )
