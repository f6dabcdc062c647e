"""The cells on which a schedule is solved: their errors, and how they are divided."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.controls import FREE
from ...numerics import EPSILON, Array
from ...numerics.polynomials import truncation_error
from .iterate import Iterate, by_cell
from .scales import Scales
from .schedule import Schedule
from .scheduled import Arcs

# The first cells follow the smoothed values and distributions this well; and likewise a control
# whose own cost shapes it.
_FIRST_TOLERANCE, _STEEP = 1e-4, 1e-2
_MOST_HALVINGS, _MOST_PARTS = 20, 3
_LEAST_SEED = 1e-6  # a smaller mass is held to no finer an error, unless it starts smaller
_FLOATS = 30.0  # of rounding in a switching function
# A singular control is a derivative of the distribution, so it has this many times its rounding in
# a cell that is as wide as the game's time scale.
_DIFFERENTIATION = 300.0


def first_cells(smoothed: Iterate, arcs: Arcs, shortest: float) -> Array:
    """The phases, halved until polynomials follow the smoothed values and distributions."""
    start = arcs.schedule.start
    for _ in range(_MOST_HALVINGS):
        iterate = smoothed.on(start, arcs.iterate.scheme)
        trial = replace(arcs, iterate=iterate)
        control = by_cell(truncation_error(iterate.curves[2].coefficients), len(arcs.scales.cost))
        is_steep = (control > _STEEP * arcs.scales.span) & (trial.regime == FREE) & ~trial.is_linear
        is_poor = (state_error(iterate, arcs.scales) > _FIRST_TOLERANCE) | is_steep.any(axis=(1, 2))
        is_poor &= iterate.mesh.width > shortest
        if not is_poor.any():
            break
        start = divided(iterate, 2.0 * is_poor)
    return start


def rescheduled(arcs: Arcs, schedule: Schedule) -> Arcs:
    """On the old cells, less any point that would leave a sliver beside a junction."""
    mesh = arcs.iterate.mesh
    room = np.minimum(mesh.width, np.roll(mesh.width, 1)) / 3
    is_clear = np.abs(mesh.start[:, None] - schedule.start).min(axis=1) > room
    is_clear[arcs.first] = False
    return arcs.on(np.union1d(mesh.start[is_clear], schedule.start), schedule)


def state_error(iterate: Iterate, scales: Scales) -> Array:
    """An error in a small mass counts for more if that mass grows later, as an outbreak's does."""
    classes, level = len(scales.cost), np.abs(iterate.z.mass).max(axis=1)
    value, mass = (by_cell(truncation_error(x.coefficients), classes) for x in iterate.curves[:2])
    is_seeded = iterate.system.initial > 0
    least = np.where(is_seeded, np.minimum(iterate.system.initial, _LEAST_SEED), _LEAST_SEED)
    growth = np.maximum.accumulate(level[::-1])[::-1] / np.maximum(level, least)
    mass *= np.maximum(growth, 1.0)
    return np.maximum(value / (scales.cost * scales.time), mass).max(axis=(1, 2))


def cell_error(arcs: Arcs, tolerance: float) -> Array:
    """Each cell's. The switching functions count too, as they place the junctions."""
    iterate, scales = arcs.iterate, arcs.scales

    def truncation(nodes: Array, is_rough: bool = False) -> Array:
        flat = np.nan_to_num(nodes).reshape(*nodes.shape[:2], -1)
        coefficients = iterate.scheme.node_curve @ (flat - flat[:, :1])
        return truncation_error(coefficients, is_rough).reshape(nodes[:, 0].shape)

    rounding = EPSILON * scales.value / (scales.cost * scales.time)
    noise = _DIFFERENTIATION * rounding * scales.time / iterate.mesh.width[:, None, None]
    # A singular control is off by about its last term, as it is a derivative.
    control = np.where(
        arcs.is_singular, truncation(iterate.z.control, True), truncation(iterate.z.control)
    )
    control *= arcs.importance(tolerance)
    control = (control - noise * scales.span * (arcs.regime == FREE)) / np.minimum(scales.span, 1.0)
    switch = truncation(arcs.switch) / scales.switch - _FLOATS * rounding
    error = np.maximum(control, switch * (arcs.is_linear | (arcs.regime != FREE)))
    # At a node the values are only as good as their last term. The next cell's singular control
    # must make up for that, and the more so the shorter that cell is.
    last = by_cell(np.abs(iterate.curves[0].coefficients[:, -1]), len(rounding)).max(axis=-1)
    last = np.maximum(last[..., None] / (scales.cost * scales.time) - 4 * rounding, 0.0)
    handed_on = last[:-1] * (arcs.is_singular * noise / rounding / _FLOATS)[1:]
    error[:-1] = np.maximum(error[:-1], handed_on * np.maximum(scales.span, 1.0))
    return np.maximum(state_error(iterate, scales), error.max(axis=(1, 2)))


def divided(iterate: Iterate, excess: Array) -> Array:
    """The cells' starts, with each cut into as many parts as its error over the tolerance asks."""
    mesh = iterate.mesh
    parts = np.clip(np.ceil(excess ** (1 / iterate.scheme.degree)), 1, _MOST_PARTS).astype(int)
    fractions = np.concatenate([np.arange(count) / count for count in parts])
    return mesh.start.repeat(parts) + mesh.width.repeat(parts) * fractions
