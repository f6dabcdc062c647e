"""Find where an equilibrium breaks its schedule, and mend the schedule there.

This is an active set step in continuous time. A control that passes a bound gets an arc on that
bound, and one whose switching function has the wrong sign leaves its bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ...model.choices import Choices
from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.polynomials import basis, lobatto_points
from .schedule import Schedule
from .scheduled import Arcs

_SAMPLES = 4  # for each node of a cell
# A singular control that would pass its bound must go there earlier and stay longer, to make up for
# what it cannot do. For a parabola the arc is √3 times as long.
_WIDENING = 0.4


class Violations(NamedTuple):
    """At each cell's samples, (K, samples, C, A); positive where a condition is broken."""

    t: Array  # (K, samples)
    sign: Array  # of a switching function, relative to the costs
    bound: Array  # relative to the control's span
    side: Array  # the bound that is nearer
    tie: Array  # the switching function on an arc, where it should be zero; signed

    @classmethod
    def of(cls, arcs: Arcs, tolerance: float) -> Violations:
        iterate, scales, system = arcs.iterate, arcs.scales, arcs.iterate.system
        fractions = lobatto_points(_SAMPLES * iterate.scheme.degree)
        sampling = basis(fractions, iterate.scheme.degree) @ iterate.scheme.node_curve
        control, switch = (
            np.einsum("sj,kjca->ksca", sampling, x)
            for x in (iterate.z.control, np.nan_to_num(arcs.switch) / scales.switch)
        )
        regime = arcs.regime[:, None]
        is_held = (regime != FREE) & (system.lower < system.upper)
        below, above = system.lower - control, control - system.upper
        above[..., system.equations.formulas.options] = -np.inf
        bound = np.maximum(below, above) / scales.span * arcs.importance(tolerance)[:, None]
        return cls(
            t=np.outer(iterate.mesh.start, 1 - fractions) + np.outer(iterate.mesh.end, fractions),
            sign=np.where(is_held, np.where(regime == LOWER, -switch, switch), -1.0),
            bound=np.where((regime == FREE) & ~_is_tempered(arcs), bound, -1.0),
            side=np.where(below > above, LOWER, UPPER),
            tie=switch * arcs.is_singular[:, None],
        )


_Change: TypeAlias = tuple[float, float, int, int, int]  # from, to, the regime, class and control


class _Stretch(NamedTuple):
    """Where one control breaks one condition."""

    start: float
    end: float
    worst: int  # the sample
    fades: tuple[bool, bool]  # whether it falls off towards its start, and towards its end


def repaired(arcs: Arcs, found: Violations, allowed: Array) -> Schedule | None:
    """None if no sign and no bound is broken by more than is `allowed` in its cell, (K,)."""
    t, changes = found.t.ravel(), list(_missing_exits(arcs, found, allowed.min()))
    if changes:  # the signs beside such an arc are off too, until it is mended
        return _changed(arcs, changes)
    for amount, mend in ((found.sign, _off_the_bound), (found.bound, _onto_the_bound)):
        is_clear = amount > allowed[:, None, None, None]
        for c, k in np.argwhere(is_clear.any(axis=(0, 1))).tolist():
            for stretch in _stretches(t, amount[..., c, k].ravel(), is_clear[..., c, k].ravel()):
                changes.append((*mend(arcs, found, stretch, c, k), c, k))
    return _changed(arcs, changes) if changes else None


def with_impulse(arcs: Arcs, cell: int) -> Schedule | None:
    """For a control whose error in `cell` grows as the cell shrinks: it stands in for a short arc.

    That arc lies on a bound, and moves as many players as the control's excess in the cell does.
    """
    iterate, system, mesh = arcs.iterate, arcs.iterate.system, arcs.iterate.mesh
    if cell + 1 == len(mesh) or arcs.phase[cell + 1] != arcs.phase[cell]:
        return None
    usual = iterate.z.control[cell + 1, 0]
    excess = np.einsum("j,jca->ca", iterate.scheme.weights, iterate.z.control[cell]) - usual
    excess *= arcs.is_singular[cell] * mesh.width[cell]
    is_option = arcs.reference[cell, 0] >= 0
    room = np.where(excess > 0, system.upper - usual, usual - system.lower)
    length = (
        np.abs(excess) / np.maximum(room, 1e-3 * arcs.scales.span) * ~(is_option & (excess > 0))
    )
    if not length.any():
        return None
    c, k = np.unravel_index(length.argmax(), length.shape)
    start, side = float(mesh.start[cell]), UPPER if excess[c, k] > 0 else LOWER
    return _changed(arcs, [(start, start + length[c, k], side, int(c), int(k))])


def _missing_exits(arcs: Arcs, found: Violations, allowed: float) -> Iterator[_Change]:
    """An arc that lasts to the horizon or a breakpoint, with σ level but not zero, ends before it.

    σ leaves zero like a parabola, so the missing arc is about as long as the root of that level.
    """
    schedule, horizon = arcs.schedule, arcs.iterate.system.horizon
    for c, k in np.argwhere((np.abs(found.tie) > allowed).any(axis=(0, 1))).tolist():
        cell = int(np.abs(found.tie[..., c, k]).min(axis=1).argmax())
        (first, last), level = _run(arcs, c, k, cell), found.tie[cell, :, c, k]
        is_level = np.ptp(level) < np.abs(level).min() / 2 and np.abs(level).min() > allowed
        if is_level and last in (horizon, *schedule.start[schedule.is_fixed]):
            length = min(2 * arcs.scales.time * np.sqrt(np.abs(level[0])), (last - first) / 2)
            reference = int(arcs.reference[cell, 0, c, k])
            if level[0] < 0 <= reference:
                yield last - length, last, LOWER, c, reference
            else:
                yield last - length, last, LOWER if level[0] > 0 else UPPER, c, k


def _changed(arcs: Arcs, changes: list[_Change]) -> Schedule:
    system, old = arcs.iterate.system, arcs.schedule
    times = np.union1d(old.start, [time for change in changes for time in change[:2]])
    times = times[times < system.horizon]
    regime = old.regime[old.phase_at(times)]
    for start, end, side, c, k in changes:
        phases = slice(times.searchsorted(start), times.searchsorted(end))
        _put(regime[phases, c], k, side, system.choices)
    return Schedule.of(system, times, regime)


def _onto_the_bound(
    arcs: Arcs, found: Violations, stretch: _Stretch, c: int, k: int
) -> tuple[float, float, int]:
    """From when to when, and which bound."""
    (start, end, worst, _), cell = stretch, stretch.worst // found.t.shape[1]
    first, last = _run(arcs, c, k, cell)
    margin = _WIDENING * (end - start) * arcs.is_linear[cell, c, k]
    side = int(found.side[..., c, k].ravel()[worst])
    return max(start - margin, first), min(end + margin, last), side


def _off_the_bound(
    arcs: Arcs, found: Violations, stretch: _Stretch, c: int, k: int
) -> tuple[float, float, int]:
    """A linear control goes to its other bound, unless that has been tried.

    It has if σ is zero at the control's own junction, and yet wrong just beside it.
    """
    (start, end, _, fades), cell = stretch, stretch.worst // found.t.shape[1]
    first, last = _run(arcs, c, k, cell)
    is_beside = 0 < first >= start, arcs.iterate.system.horizon > last <= end
    is_bang = arcs.is_linear[cell, c, k] and not np.logical_and(is_beside, fades).any()
    return start, end, LOWER + UPPER - int(arcs.regime[cell, c, k]) if is_bang else FREE


def _put(regime: Array, k: int, side: int, choices: Choices) -> None:
    """Change control `k` in some phases of one class, (phases, A). A choice keeps an option."""
    options = next((own for own in choices if k in own), None)
    if options is None:
        regime[:, k] = side
        return
    used = (regime[:, options] == FREE).sum(axis=1)
    if side == UPPER:
        regime[np.ix_(np.flatnonzero(used == 1), np.array(options))] = LOWER
    regime[:, k] = np.where((side == LOWER) & ((used > 1) | (regime[:, k] == LOWER)), LOWER, FREE)


def _stretches(t: Array, amount: Array, is_clear: Array) -> Iterator[_Stretch]:
    """Where `amount` is positive, and somewhere clearly so."""
    steps = np.diff((amount > 0).astype(int), prepend=0, append=0)

    def root(inside: int, outside: int) -> float:
        if not 0 <= outside < len(t):
            return float(t[inside])
        part = amount[inside] / (amount[inside] - amount[outside])
        return float(t[inside] + part * (t[outside] - t[inside]))

    for first, last in np.flatnonzero(steps).reshape(-1, 2).tolist():
        if is_clear[first:last].any():
            worst = first + amount[first:last].argmax()
            fades = amount[first] < amount[worst] / 2, amount[last - 1] < amount[worst] / 2
            yield _Stretch(root(first, first - 1), root(last - 1, last), int(worst), fades)


def _run(arcs: Arcs, c: int, k: int, cell: int) -> tuple[float, float]:
    """From when to when a control keeps the regime that it has in `cell`."""
    mesh = arcs.iterate.mesh
    other = np.flatnonzero(arcs.regime[:, c, k] != arcs.regime[cell, c, k])
    first = other[other < cell].max(initial=-1) + 1
    last = other[other > cell].min(initial=len(mesh)) - 1
    return float(mesh.start[first]), float(mesh.end[last])


def _is_tempered(arcs: Arcs) -> Array:
    return (arcs.reference >= 0) & ~arcs.is_linear[:, None]
