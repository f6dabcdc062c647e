"""Mend a schedule where its solution breaks it: an active-set step in continuous time.

What passes a bound, a budget or a cap is held on it, and what has a multiplier of the wrong sign
is let go.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.roots import sign_changes
from .arcs import Arcs
from .caps import cap_changes, touched_at_the_horizon
from .collocation import finite, relative
from .iterate import Posed
from .schedule import Change
from .violations import Violations

# A singular control that would pass its bound must go there earlier and stay longer, to make up for
# what it cannot do: by this part of that time on each side. The first try suits a parabola, for
# which the arc is √3 times as long.
_WIDENING = 0.4, 2.5
_FIRST_SAMPLES = 17  # in each cell, in the search for short arcs


def repaired(arcs: Arcs[Posed], broken: Violations) -> Arcs[Posed] | None:
    """Return the arcs on a better schedule, or None if no repair changes the sequence of arcs.

    One violation upsets the conditions that are tested after it, so only the first kind is mended.
    """
    is_binding = np.hstack([_spent_budgets(arcs, broken), touched_at_the_horizon(broken)])
    for cure in (cap_changes, _missing_exits, _signs_and_bounds, _jumps_to_bounds):
        if changes := list(cure(broken)):
            break
    return with_changes(arcs, changes, is_binding)


def with_changes(
    arcs: Arcs[Posed], changes: list[Change], is_binding: Array | None = None
) -> Arcs[Posed] | None:
    """Apply changes; or return None if they only move junctions, as Newton's method undoes that."""
    is_binding = arcs.is_binding if is_binding is None else is_binding
    schedule = arcs.schedule.changed(arcs.problem, changes).with_caps_held(arcs.problem)
    is_same = np.array_equal(schedule.table, arcs.schedule.table)
    if is_same and np.array_equal(is_binding, arcs.is_binding):
        return None
    return replace(arcs, is_binding=is_binding).rescheduled(schedule)


def _spent_budgets(arcs: Arcs, broken: Violations) -> Array:
    """Tell which budgets should bind, (C, B).

    A binding one should unless its price is negative, and a slack one should if it is overspent.
    """
    limit, spent = arcs.problem.limit, arcs.iterate.spent
    usage, allowed = np.maximum(np.abs(limit), np.abs(spent)), broken.allowed.max()
    has_price = arcs.iterate.z.price * usage >= -allowed * arcs.scales.value
    return np.where(arcs.is_spent, has_price, spent - limit > allowed * usage)


def _signs_and_bounds(broken: Violations) -> Iterator[Change]:
    arcs = broken.arcs
    for c, k, (start, end, cell, _, fades) in broken.by_control(broken.sign):
        # A linear control goes to its other bound, unless that has been tried. It has if σ is zero
        # at the control's own junction, and yet wrong just beside it.
        first, last = _arc_around(arcs, cell, c, k)
        at_entry = first > 0 and start <= first and fades[0]
        at_exit = last < arcs.problem.horizon and end >= last and fades[1]
        was_tried = broken.is_second_try or at_entry or at_exit
        yield Change(start, end, FREE if was_tried else _released(arcs, cell, c, k), c, k)
    for c, k, (start, end, cell, sample, _) in broken.by_control(broken.bound):
        first, last = _arc_around(arcs, cell, c, k)
        margin = _WIDENING[broken.is_second_try] * (end - start) * arcs.is_singular[cell, c, k]
        bound = int(broken.nearer_bound[cell, sample, c, k])
        yield Change(max(start - margin, first), min(end + margin, last), bound, c, k)
        caps = arcs.problem.caps
        is_holding = caps.is_held_by & (arcs.arc_types[cell, c] == FREE)
        for j in np.flatnonzero(is_holding[:, k] & (is_holding.sum(axis=1) == 1)).tolist():
            yield Change(start, end, LOWER, c, caps.multipliers.start + j)  # nothing else holds it


def _released(arcs: Arcs, cell: int, c: int, k: int) -> int:
    """Return the arc type of a control that leaves its bound: the other bound, if H is linear."""
    is_bounded = np.isfinite(arcs.problem.upper[c, k] - arcs.problem.lower[c, k])
    jumps = is_bounded and arcs.is_linear[cell, c, k] and not arcs.is_held_by_a_cap[cell, c, k]
    return LOWER + UPPER - int(arcs.arc_types[cell, c, k]) if jumps else FREE


def _missing_exits(broken: Violations) -> Iterator[Change]:
    """End a singular arc before the horizon or a breakpoint, if σ is constant on it but not zero.

    σ leaves zero like a parabola, so the missing arc is about as long as the square root of that
    constant.
    """
    arcs, allowed = broken.arcs, broken.allowed.min()
    fixed = (arcs.problem.horizon, *arcs.schedule.start[arcs.schedule.is_fixed])
    for c, k in np.argwhere((np.abs(broken.singular_switch) > allowed).any(axis=(0, 1))).tolist():
        cell = int(np.abs(broken.singular_switch[..., c, k]).min(axis=1).argmax())
        (first, last), level = _arc_around(arcs, cell, c, k), broken.singular_switch[cell, :, c, k]
        is_level = np.ptp(level) < np.abs(level).min() / 2 and np.abs(level).min() > allowed
        if is_level and last in fixed:
            length = min(2 * arcs.scales.time * np.sqrt(np.abs(level[0])), (last - first) / 2)
            reference = int(arcs.reference[cell, 0, c, k])
            if level[0] < 0 <= reference:
                yield Change(last - length, last, LOWER, c, reference)
            else:
                yield Change(last - length, last, LOWER if level[0] > 0 else UPPER, c, k)


def _jumps_to_bounds(broken: Violations) -> Iterator[Change]:
    """Put a free control on a bound where H, which need not be convex, is lower there."""
    arcs, problem = broken.arcs, broken.arcs.problem
    is_curved = (arcs.arc_types == FREE) & broken.may_move & (arcs.reference[:, 0] < 0)
    is_curved &= ~(arcs.is_linear | arcs.is_held_by_a_cap)
    if problem.is_quadratic or not is_curved.any():
        return
    t, own = arcs.iterate.mesh.times(broken.fractions), problem.clip(broken.control)
    height = arcs.iterate.terms_at(t, own).hamiltonian
    unit = arcs.scales.cost + np.abs(height).max(axis=(0, 1))
    for arc_type, bound in zip((LOWER, UPPER), problem.inner_bounds, strict=True):
        gain = np.full(own.shape, -np.inf)
        for k in np.flatnonzero((is_curved & np.isfinite(bound)).any(axis=(0, 1))).tolist():
            control = np.where(np.arange(own.shape[-1]) == k, bound, own)
            gain[..., [k]] = (height - arcs.iterate.terms_at(t, control).hamiltonian) / unit
        gain = np.where(is_curved[:, None] & np.isfinite(gain), gain, -np.inf)
        for c, k, stretch in broken.by_control(gain):
            yield Change(stretch.start, stretch.end, arc_type, c, k)


def short_arcs(arcs: Arcs, noise: float) -> Iterator[Change]:
    """Release a control where its σ has the wrong sign, but only between two of the samples.

    Below `noise`, relative to its size, a switching function has no sign.
    """
    problem, iterate, schedule = arcs.problem, arcs.iterate, arcs.schedule
    wrong_sign = np.choose(arcs.arc_types, [0.0, -1.0, 1.0]) * (problem.lower < problem.upper)
    wrong_sign[..., problem.caps.multipliers] = 0.0
    if not wrong_sign.any():
        return
    size = np.abs(arcs.switch).max(axis=(0, 1))
    wrong_sign /= size + arcs.scales.switch

    def violation(_: Array, t: Array) -> tuple[Array, Array]:
        cell = iterate.mesh.locate(0, t)[0]
        switch = relative(finite(iterate.terms_at(t).switch), arcs.reference[cell, 0])
        amount = (switch * wrong_sign[cell]).reshape(len(t), -1)
        return amount, np.full_like(amount, noise)

    roots = sign_changes(violation, iterate.mesh, _FIRST_SAMPLES, 0.0).time
    edges = np.union1d(roots, np.append(schedule.start, problem.horizon))
    middles = (edges[1:] + edges[:-1]) / 2
    is_wrong = violation(middles, middles)[0].reshape(len(middles), *size.shape) > noise
    is_junction = np.isin(edges, schedule.start[~schedule.is_fixed])
    is_wrong[is_junction[1:] | is_junction[:-1]] = False  # Newton's method has placed those
    for span, c, k in np.argwhere(is_wrong).tolist():
        cell = int(iterate.mesh.locate(0, middles[span])[0])
        yield Change(edges[span], edges[span + 1], _released(arcs, cell, c, k), c, k)


def hidden_bang_arc(arcs: Arcs, cell: int) -> Iterator[Change]:
    """Add the short arc on a bound that a singular control imitates by a spike in `cell`.

    That arc moves as many players as the control's excess in the cell does.
    """
    iterate, problem, mesh = arcs.iterate, arcs.problem, arcs.iterate.mesh
    if cell + 1 == len(mesh) or arcs.phase[cell + 1] != arcs.phase[cell]:
        return
    usual = iterate.z.control[cell + 1, 0]
    excess = np.einsum("j,jca->ca", iterate.scheme.weights, iterate.z.control[cell]) - usual
    excess *= arcs.is_singular[cell] * mesh.width[cell]
    room = np.where(excess > 0, problem.upper - usual, usual - problem.lower)
    length = np.abs(excess) / np.maximum(room, 1e-3 * arcs.scales.span)
    length[(arcs.reference[cell, 0] >= 0) & (excess > 0)] = 0.0  # another option falls instead
    if length.any():
        c, k = map(int, np.unravel_index(length.argmax(), length.shape))
        start = float(mesh.start[cell])
        yield Change(start, start + length[c, k], UPPER if excess[c, k] > 0 else LOWER, c, k)


def _arc_around(arcs: Arcs, cell: int, c: int, k: int) -> tuple[float, float]:
    """Return the start and end of the arc that one control is on in `cell`."""
    mesh = arcs.iterate.mesh
    other = np.flatnonzero(arcs.arc_types[:, c, k] != arcs.arc_types[cell, c, k])
    first = other[other < cell].max(initial=-1) + 1
    last = other[other > cell].min(initial=len(mesh)) - 1
    return float(mesh.start[first]), float(mesh.end[last])
