"""Recover the multipliers of a planner's caps (path constraints), and find where they bind.

A cap g ≤ 0 has the order q if the controls first appear in its q-th derivative in time. While it
binds, that derivative is zero and has a multiplier ν, which is treated as one more control:

    H = L + λ·f + ν·g⁽q⁾

Where the cap begins to bind, the lower derivatives are zero too, and λ jumps by their gradients
times the impulses π. This is indirect adjoining (Bryson, Denham and Dreyfus, AIAA J. 1, 1963;
Hartl, Sethi and Vickson, SIAM Review 37, 1995, section 5). A plan has one class, whose index is 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.piecewise import Piecewise
from .arcs import Arcs
from .problem import BoundaryValueProblem
from .schedule import TOUCH, Change
from .violations import Stretch, Violations

# An optimum does not join an arc on a cap of a higher order in one piece. It touches the cap again
# and again, ever more closely (Robbins, J. Optim. Theory Appl. 31, 1980).
HIGHEST_ON_AN_ARC = 2
_LEAST_EXCESS = 1e-13  # of a cap's term: anything less is rounding
# Each derivative of ν loses about three digits. Even so, a density this negative is wrong.
_LOST_IN_A_DERIVATIVE, _SURELY_NEGATIVE = 1e3, 1e-2


class CapPrices(NamedTuple):
    """The multipliers that the caps would have if they themselves stood in H.

    With ν_q = ν and ν_{i−1} = ρν_i − dν_i/dt, that multiplier has the density ν_0, and an atom
    wherever ν_1 jumps. The costate of that form is λ + Σ ν_i·∂g⁽ⁱ⁻¹⁾/∂x.
    """

    density: Piecewise  # J components
    atoms: Array  # (K, J) at the end of each cell
    integrals: Piecewise  # ν_1 to ν_q of each cap, laid out like the impulses


def cap_prices(arcs: Arcs) -> CapPrices:
    """Differentiate each cap's ν as often as its order says."""
    caps, mesh = arcs.problem.caps, arcs.class_mesh
    chain = [arcs.iterate.curves[2].coefficients[..., caps.multipliers]]  # ν_q, ν_{q−1}, ...
    for _ in range(caps.depth):
        slope = Piecewise(mesh, chain[-1]).derivative().coefficients
        chain.append(caps.discount * chain[-1] - np.pad(slope, [(0, 0), (0, 1), (0, 0)]))
    density, integrals = np.zeros_like(chain[0]), np.zeros((*chain[0].shape, caps.depth))
    for j, order in enumerate(caps.order.tolist()):
        density[..., j] = chain[order][..., j]
        for i in range(order):
            integrals[..., j, i] = chain[order - i - 1][..., j]
    ends = Piecewise(mesh, integrals[..., 0]).ends()
    atoms = ends[:, 1] + arcs.iterate.z.impulse[:, 0, :: caps.depth]
    atoms[:-1] -= ends[1:, 0]
    flat = integrals.reshape(*density.shape[:2], caps.count * caps.depth)
    return CapPrices(Piecewise(mesh, density), atoms, Piecewise(mesh, flat))


def touch(problem: BoundaryValueProblem, cap: int, time: float) -> Change:
    """Return the change that adds a touch point of a cap at `time`, or removes one there."""
    return Change(time, problem.horizon, TOUCH, 0, problem.controls + cap)


def touched_at_the_horizon(broken: Violations) -> Array:
    """Tell which caps should bind at the horizon alone, (C, J)."""
    arcs, caps, allowed = broken.arcs, broken.arcs.problem.caps, broken.allowed.max()
    is_touched = arcs.cap_is_touched[-1]
    if not caps.count:
        return is_touched
    excess, size = _excess(broken)
    has_price = cap_prices(arcs).atoms[-1] * size > -allowed * arcs.scales.value
    is_passed = (excess[-1, -1] > allowed) & (caps.order > 0)
    return np.where(is_touched, has_price, is_passed) & ~arcs.cap_binds[-1]


def cap_changes(broken: Violations) -> Iterator[Change]:
    """Make each cap bind where it is passed, and let it go where its price is negative."""
    arcs, caps = broken.arcs, broken.arcs.problem.caps
    if not caps.count:
        return
    (excess, size), prices = _excess(broken), cap_prices(arcs)
    binds, is_touched = arcs.cap_binds[:, 0], arcs.cap_is_touched[:-1, 0]
    ends, steered = arcs.iterate.mesh.end[:-1], np.flatnonzero(caps.is_held_by.any(axis=1))
    for j in steered.tolist():
        # A touch that is left out moves the control by about the root of the excess there.
        only_touches = caps.order[j] > HIGHEST_ON_AN_ARC
        allowed = np.maximum(broken.allowed**2, _LEAST_EXCESS) if only_touches else broken.allowed
        for passed in broken.stretches(np.where(binds[:, [j]], -np.inf, excess[..., j]), allowed):
            yield from _held_on_the_cap(broken, j, passed, ends[is_touched[:, j]])
    atoms = prices.atoms[:-1] * size / arcs.scales.value
    for cell, j in np.argwhere(is_touched & (atoms < -broken.allowed.max())).tolist():
        yield touch(arcs.problem, j, ends[cell])
    density = prices.density.across(broken.fractions) * size / arcs.scales.cost
    for j in steered.tolist():
        lost = _LOST_IN_A_DERIVATIVE ** caps.order[j]
        allowed = np.full_like(broken.allowed, min(broken.allowed.max() * lost, _SURELY_NEGATIVE))
        for pull in broken.stretches(np.where(binds[:, [j]], -density[..., j], -np.inf), allowed):
            yield Change(pull.start, pull.end, LOWER, 0, caps.multipliers.start + j)
            yield from _left_by_a_pulse(broken, j, pull)


def _excess(broken: Violations) -> tuple[Array, Array]:
    """Return by how much each cap is passed at the samples, (K, samples, J), and its size (J,)."""
    iterate, caps = broken.arcs.iterate, broken.arcs.problem.caps
    mass, control = iterate.curves[1].across(broken.fractions), iterate.problem.clip(broken.control)
    excess = caps.excess(iterate.mesh.times(broken.fractions), mass, control[:, :, 0])
    size = np.maximum(np.abs(excess).max(axis=(0, 1)), np.abs(caps.level)) + 1e-300
    return excess / np.minimum(size, 1.0), size


def _held_on_the_cap(
    broken: Violations, j: int, passed: Stretch, touches: Array
) -> Iterator[Change]:
    """Where cap `j` is violated, add a touch point, or else a boundary arc.

    A boundary arc replaces any touch points nearby.
    """
    problem, caps = broken.arcs.problem, broken.arcs.problem.caps
    start, end, cell, sample, _ = passed
    order, worst = caps.order[j], broken.t[cell, sample]
    if order and worst == problem.horizon:
        return
    near = touches[(touches > 2 * start - end) & (touches < 2 * end - start)]
    may_touch = order > 1 or (order == 1 and broken.is_second_try)
    if order > HIGHEST_ON_AN_ARC or (may_touch and not len(near)):
        yield touch(problem, j, worst)
        return
    yield from (touch(problem, j, time) for time in near)
    start, end = np.append(near, start).min(), np.append(near, end).max()
    yield Change(start, end, FREE, 0, caps.multipliers.start + j)
    able = np.flatnonzero(caps.is_held_by[j])
    if not (broken.arcs.arc_types[cell, 0, able] == FREE).any():
        yield Change(
            start, end, FREE, 0, able[np.abs(broken.switch[cell, sample, 0, able]).argmin()]
        )


def _left_by_a_pulse(broken: Violations, j: int, pull: Stretch) -> Iterator[Change]:
    """Repair a boundary arc of linear controls whose multiplier is negative up to its exit.

    Such an arc has an atom at its exit. It should be left early, by a short pulse of each control
    that does as much as the control did on the rest of the arc. The cap is then touched once more.
    """
    arcs, problem, (start, end, cell, *_) = broken.arcs, broken.arcs.problem, pull
    able = np.flatnonzero(problem.caps.is_held_by[j])
    later = arcs.first[arcs.schedule.start == end]
    ends_the_arc = len(later) and not arcs.cap_binds[later[0], 0, j]
    if not (problem.caps.order[j] == 1 and ends_the_arc and arcs.is_linear[cell, 0, able].all()):
        return
    yield touch(problem, j, end)
    for k in able.tolist():
        if (after := int(arcs.arc_types[later[0], 0, k])) != FREE:
            lower, upper = problem.lower[0, k], problem.upper[0, k]
            control = broken.control[(broken.t >= start) & (broken.t <= end), 0, k]
            part = np.abs(control - (lower if after == LOWER else upper)).mean() / (upper - lower)
            yield Change(start, end, after, 0, k)
            yield Change(start, start + part * (end - start), LOWER + UPPER - after, 0, k)
