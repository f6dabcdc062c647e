"""Find where an equilibrium breaks its schedule, and mend the schedule there.

This is an active set step in continuous time. A control that passes a bound gets an arc on that
bound, and one whose switching function has the wrong sign leaves its bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arcs.schedule import Schedule
from ...arcs.scheduled import Arcs
from ...model.choices import Choices
from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.polynomials import basis, lobatto_points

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
    tie: Array  # how far players on an arc are from indifference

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
            t=iterate.mesh.start[:, None] + iterate.mesh.width[:, None] * fractions,
            sign=np.where(is_held, np.where(regime == LOWER, -switch, switch), -1.0),
            bound=np.where((regime == FREE) & ~_is_tempered(arcs), bound, -1.0),
            side=np.where(below > above, LOWER, UPPER),
            tie=np.abs(switch) * arcs.is_singular[:, None],
        )


def repaired(arcs: Arcs, found: Violations, allowed: Array) -> Schedule | None:
    """None if no sign and no bound is broken by more than is `allowed` in its cell, (K,)."""
    system, old, t = arcs.iterate.system, arcs.schedule, found.t.ravel()
    changes = []
    for amount in (found.sign, found.bound):
        is_clear = amount > allowed[:, None, None, None]
        for c, k in np.argwhere(is_clear.any(axis=(0, 1))).tolist():
            for start, end, worst in _stretches(t, amount[..., c, k].ravel(), is_clear[..., c, k]):
                cell = worst // found.t.shape[1]
                first, last = _run(old, c, k, int(arcs.phase[cell]), system.horizon)
                if amount is found.bound:
                    margin = _WIDENING * (end - start) * arcs.is_linear[cell, c, k]
                    side = int(found.side[..., c, k].ravel()[worst])
                    changes.append(
                        (max(start - margin, first), min(end + margin, last), c, k, side)
                    )
                else:
                    # Beside a jump, the other bound has been tried.
                    is_alone = first < start and end < last and arcs.is_linear[cell, c, k]
                    side = LOWER + UPPER - arcs.regime[cell, c, k] if is_alone else FREE
                    changes.append((start, end, c, k, side))
    if not changes:
        return None
    times = np.union1d(old.start, [time for change in changes for time in change[:2]])
    times = times[times < system.horizon]
    regime = old.regime[old.phase_at(times)]
    for start, end, c, k, side in changes:
        _put(
            regime[times.searchsorted(start) : times.searchsorted(end), c], k, side, system.choices
        )
    return Schedule.of(system, times, regime)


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


def _stretches(t: Array, amount: Array, is_clear: Array) -> list[tuple[float, float, int]]:
    """Where `amount` is positive and somewhere clearly so: from, to, and the worst sample."""
    steps = np.diff((amount > 0).astype(int), prepend=0, append=0)

    def root(inside: int, outside: int) -> float:
        if not 0 <= outside < len(t):
            return float(t[inside])
        part = amount[inside] / (amount[inside] - amount[outside])
        return float(t[inside] + part * (t[outside] - t[inside]))

    runs = zip(np.flatnonzero(steps > 0).tolist(), np.flatnonzero(steps < 0).tolist(), strict=True)
    return [
        (root(first, first - 1), root(last - 1, last), first + int(amount[first:last].argmax()))
        for first, last in runs
        if is_clear.ravel()[first:last].any()
    ]


def _run(schedule: Schedule, c: int, k: int, phase: int, horizon: float) -> tuple[float, float]:
    """From when to when a control keeps the regime that it has in `phase`."""
    other = np.flatnonzero(schedule.regime[:, c, k] != schedule.regime[phase, c, k])
    edges = np.append(schedule.start, horizon)
    first, last = (
        other[other < phase].max(initial=-1) + 1,
        other[other > phase].min(initial=len(edges) - 1),
    )
    return float(edges[first]), float(edges[last])


def _is_tempered(arcs: Arcs) -> Array:
    return (arcs.reference >= 0) & ~arcs.is_linear[:, None]
