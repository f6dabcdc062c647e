"""The constant control from which IPOPT starts cold. No bound need show a control's unit."""

from __future__ import annotations

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

from ...model.choices import normalised
from ...model.controls import well_inside
from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.sparse import Matrices, Sparse, entries, row_sizes, shifted

_OFFSETS = 10.0 ** np.arange(-12, 13)  # from zero, or from the bound that is nearest to it
_MODERATE = 10.0  # the most moves that a control adds over the horizon; and costs, as a factor
_MORE = 10.0 ** np.arange(7)  # multiples of a moderate offset, among which the cheapest is taken
_ABOUT = 0.1  # a smaller control is preferred if it is dearer by no more than this part
_SHIFT = 1e-14  # of the diagonal, which keeps it dominant whatever the rounding


def first_control(flow: MeanFieldFlow, classes: Array) -> Array:
    """Inside the bounds, and of about the best order of magnitude; (classes, A)."""
    horizon, terminal = flow.system.horizon, flow.terminal(classes)[0]
    controls, generator, cost = _tried(flow, classes, _MORE[:, None, None] * _unit(flow, classes))
    # One implicit Euler step over the whole horizon ranks them well enough.
    is_finite = np.isfinite(np.abs(cost).sum(axis=-1) + row_sizes(generator).sum(axis=-1))
    entries(generator)[~is_finite] = 0.0
    generator = shifted(generator, -flow.system.discount[classes])
    right = np.where(is_finite[..., None], horizon * cost + terminal, 0.0)
    total = np.where(is_finite, _implicit_euler(generator, horizon, right).sum(axis=-1), np.inf)
    is_good = total <= total.min(axis=0) + _ABOUT * np.abs(total.min(axis=0))
    return controls[is_good.argmax(axis=0), np.arange(len(classes))]


def _implicit_euler(generator: Matrices, step: float, right: Array) -> Array:
    """(I − step·Q)⁻¹·right. A very fast rate can make that singular to rounding."""
    if not isinstance(generator, Sparse):
        return (np.linalg.pinv(np.eye(right.shape[-1]) - step * generator) @ right[..., None])[
            ..., 0
        ]
    moves = step * generator.along_the_diagonal
    matrix = diags_array(1 + _SHIFT * np.abs(moves.diagonal())) - moves
    return spsolve(matrix, right.ravel()).reshape(right.shape)


def _unit(flow: MeanFieldFlow, classes: Array) -> Array:
    """The largest offset that leaves a state's rates and costs moderate; or 1, if all do."""
    horizon = flow.system.horizon
    _, generator, cost = _tried(flow, classes, _OFFSETS[:, None, None])
    usual = np.abs(cost[0]).max(axis=-1) + np.ptp(flow.terminal(classes)[0], axis=-1) / horizon
    with np.errstate(invalid="ignore", over="ignore"):
        is_moderate = row_sizes(generator - generator[0]) * horizon <= _MODERATE
        is_moderate &= (
            np.abs(cost - cost[0]) <= np.where(usual > 0, _MODERATE * usual, 1e300)[:, None]
        )
    count = np.logical_and.accumulate(is_moderate).sum(axis=0)
    unit = np.where(count % len(_OFFSETS) == 0, 1.0, _OFFSETS[count - 1])
    return unit[:, list(flow.system.equations.formulas.control_state)]


def _tried(flow: MeanFieldFlow, classes: Array, offsets: Array) -> tuple[Array, Matrices, Array]:
    """The controls at these offsets, but no further than the middle; their generators and costs."""
    system = flow.system
    controls = well_inside(system.lower[classes], system.upper[classes], offsets)
    controls = normalised(system.choices, controls)
    points = flow.points(classes, np.array([system.horizon / 2]))
    generator, cost, _ = system.equations.generator(*points, controls)
    return controls, generator, cost
