"""Represent a sequence of arcs: which controls rest on which bounds, and when that changes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.mesh import snapped
from .problem import BoundaryValueProblem

_TOGETHER = 1e-12  # changes within this fraction of the horizon are one junction
TOUCH = -1  # in place of an arc type: make a cap bind for an instant, or undo that


class Change(NamedTuple):
    """This gives one control of one class another arc type between two times."""

    start: float
    end: float
    arc_type: int
    class_index: int
    column: int  # of a schedule's table


@dataclass(frozen=True, eq=False)
class Schedule:
    """This lists S phases, in each of which every control of every class keeps its arc type.

    An option of a choice is FREE while it is used, also if it is the only one, and LOWER otherwise.
    A cap's multiplier is FREE while the cap binds. After the A controls the table has a column for
    each cap, which alternates between 0 and 1 at the instants at which that cap is touched.
    """

    start: Array  # (S,)
    table: Array  # (S, C, A + J)
    is_fixed: Array  # (S,) whether the start is 0 or a breakpoint, and so no unknown

    @classmethod
    def of(cls, problem: BoundaryValueProblem, start: Array, table: Array) -> Schedule:
        """Make a schedule from rows that hold from each sorted `start` on, and that may repeat."""
        fixed, gap = np.append(0.0, problem.breakpoints), _TOGETHER * problem.horizon
        start = snapped(start, fixed, gap)
        is_apart = np.diff(start, prepend=-np.inf) > gap
        start = start[is_apart][is_apart.cumsum() - 1]
        times = np.union1d(start, fixed)
        table, is_fixed = table[start.searchsorted(times, "right") - 1], np.isin(times, fixed)
        keep = is_fixed | (table != np.roll(table, 1, axis=0)).any(axis=(1, 2))
        return cls(times[keep], table[keep], is_fixed[keep])

    def phase_at(self, t: Array) -> Array:
        return self.start.searchsorted(t, "right") - 1

    def cell_starts(self, points: Array, room: Array | float) -> Array:
        """Return the phases' starts, and the mesh `points` that are more than `room` from those."""
        is_clear = np.abs(points[:, None] - self.start).min(axis=1) > room
        return np.union1d(points[is_clear], self.start)

    def changed(self, problem: BoundaryValueProblem, changes: Iterable[Change]) -> Schedule:
        """Apply changes, of which later ones overrule earlier ones."""
        changes = list(changes)
        times = np.union1d(self.start, [time for change in changes for time in change[:2]])
        times = times[times < problem.horizon]
        table = self.table[self.phase_at(times)]
        for start, end, arc_type, class_index, column in changes:
            phases = table[times.searchsorted(start) : times.searchsorted(end), class_index]
            options = next((own for own in problem.choices if column in own), None)
            if options is not None:
                _change_option(phases, options, column, arc_type)
            else:
                phases[:, column] = 1 - phases[:, column] if arc_type == TOUCH else arc_type
        return Schedule.of(problem, times, table)

    def with_caps_held(self, problem: BoundaryValueProblem) -> Schedule:
        """Mend the schedule so that a cap binds only while a free control holds it there.

        Where that control meets its bound about when the cap ends, the two are made to coincide.
        """
        caps, table = problem.caps, self.table.copy()
        types = table[:, 0, : problem.controls]
        for column, is_able in enumerate(caps.is_held_by, caps.multipliers.start):
            for first, last in runs(types[:, column] == FREE):
                is_holding = (types[first:last] == FREE) & is_able
                if not len(held := np.flatnonzero(is_holding.any(axis=1))):
                    types[first:last, column] = LOWER
                    continue
                for phase in np.flatnonzero(~is_holding.any(axis=1)):
                    types[first + phase, is_holding[held[np.abs(held - phase).argmin()]]] = FREE
        return Schedule.of(problem, self.start, table)

    def interior_spans(self, problem: BoundaryValueProblem) -> list[tuple[int, int, float, float]]:
        """List the class, control, start and end of each span in which a control is off a bound."""
        is_inside = self.table[..., : problem.controls] == FREE
        for options in problem.choices:
            is_inside[..., options] &= is_inside[..., options].sum(axis=-1, keepdims=True) > 1
        edges = np.append(self.start, problem.horizon).tolist()
        return [
            (c, k, edges[first], edges[last])
            for c, k in np.ndindex(is_inside.shape[1:])
            for first, last in runs(is_inside[:, c, k])
        ]

    def after_crossing(self, problem: BoundaryValueProblem, phase: int, start: Array) -> Schedule:
        """Return the schedule once the two ends of `phase` have passed each other, to `start`.

        Changes in different controls swap their order. If any one control changes at both ends, or
        a choice would be left without an option, the phase is dropped instead.
        """
        start, table = start.copy(), self.table.copy()
        if phase + 1 == len(start):  # the changes have left the horizon
            return Schedule.of(problem, start[:-1], table[:-1])
        before, own, after = table[max(phase - 1, 0)], table[phase], table[phase + 1]
        swapped = np.where(after != own, after, before)
        pair = slice(phase, phase + 2)
        is_undone = ((before != own) & (own != after)).any()
        if phase and uses_every_choice(problem, swapped) and not is_undone:
            table[phase], start[pair] = swapped, start[pair][::-1]
        else:
            is_fixed = self.is_fixed[pair]
            start[pair] = start[pair][is_fixed][0] if is_fixed.any() else start[pair].mean()
        return Schedule.of(problem, start, table)


def uses_every_choice(problem: BoundaryValueProblem, table: Array) -> bool:
    """Tell whether each choice has an option in use, in every row of a table (..., A)."""
    return all((table[..., options] == FREE).any(axis=-1).all() for options in problem.choices)


def runs(holds: Array, gap: int = 0) -> list[tuple[int, int]]:
    """List where each run of true entries starts and stops. Runs only `gap` apart count as one."""
    first, last = np.flatnonzero(np.diff(holds.astype(int), prepend=0, append=0)).reshape(-1, 2).T
    is_apart = first[1:] - last[:-1] > gap
    first = first[np.append(True, is_apart)[: len(first)]]
    last = last[np.append(is_apart, True)[: len(last)]]
    return list(zip(first.tolist(), last.tolist(), strict=True))


def _change_option(phases: Array, options: list[int], k: int, arc_type: int) -> None:
    """Change option `k` in some phases of one class, (phases, A), so that one stays in use.

    UPPER replaces the option in use if there is only one, and otherwise joins the mix.
    """
    used = (phases[:, options] == FREE).sum(axis=1)
    if arc_type == UPPER:
        phases[np.ix_(np.flatnonzero(used == 1), np.array(options))] = LOWER
    is_dropped = (arc_type == LOWER) & ((used > 1) | (phases[:, k] == LOWER))
    phases[:, k] = np.where(is_dropped, LOWER, FREE)
