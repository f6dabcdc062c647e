"""Solve on a sequence of arcs, mending that sequence and refining the mesh along the way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic

import numpy as np

from ...numerics import Array
from ...numerics.failures import Breakdown, Stalled
from ...numerics.history import History
from ...numerics.newton import Trial, damped_step, newton
from ...numerics.refinement import refined_starts
from ...response.problem import Discretisation
from .accuracy import SWITCH_ROUNDINGS, cell_error, relative_rounding, state_error
from .arcs import Arcs
from .iterate import Posed
from .repair import hidden_bang_arc, repaired, short_arcs, with_changes
from .schedule import Schedule
from .system import Multiphase
from .violations import Violations

_MOST_ROUNDS, _MOST_REPAIRS, _MOST_CROSSINGS = 30, 8, 15
_NEAR = 1e-3  # after a step this short, the mesh and the signs can be judged
_DIVERGED = 1e3  # a step this many times the controls' spans
_CLEARLY = 10.0  # a violation this many times the error is the schedule's fault
_WHOLE_SPAN = 1.0  # and so is a control that lies this far beyond its bound, whatever the error
# A singular control is a second derivative, so rounding alone may leave this much in it.
_NOISE = 1e-6
_PROGRESS = 0.7  # a refinement that leaves more of the error is futile
_MOST_FUTILE, _MOST_FUTILE_IN_NOISE = 6, 2  # refinements in a row
_GROWING = 3.5  # two refinements that multiply the error by this show a spike in a control
_VANISHING = 0.98  # a phase that would lose more of its length in a step is taken to vanish
_NO_LENGTH = 1e-7  # a phase shorter than this fraction of the horizon counts as empty


def solve_on_arcs(
    arcs: Arcs[Posed], setup: Discretisation, tolerance: float, history: History | None = None
) -> Arcs[Posed]:
    """Return arcs whose errors are within `tolerance` or are rounding, and that no repair changes.

    Each round runs Newton's method, and then mends the schedule, refines the mesh or ends. Raises
    `Breakdown` if that leads nowhere, and `Overgrown` if the mesh outgrows its limit.
    """
    failed_tables: list[list] = []
    refinements, newton_tolerance = _Refinements(arcs), _NEAR
    for _ in range(_MOST_ROUNDS):
        arcs, size = solve_on_mesh(arcs, newton_tolerance, tolerance, history)
        error, table = cell_error(arcs, tolerance), arcs.schedule.table.tolist()
        is_spike = refinements.futile > 0 and error.max() > _GROWING * max(
            refinements.error, _NOISE
        )
        if better := _mended(arcs, error, size, tolerance, table in failed_tables, is_spike):
            failed_tables.append(table)
            if len(failed_tables) > _MOST_REPAIRS or failed_tables.count(table) > 2:
                raise Breakdown("no sequence of arcs was found that holds")
            arcs, refinements, newton_tolerance = better, _Refinements(better), _NEAR
            continue
        excess = error / tolerance * setup.lattice.can_split(arcs.iterate.mesh)
        if excess.max() <= 1:
            # Newton's next step would be about the square of its last.
            if newton_tolerance == tolerance or size**2 < tolerance / 100:
                return arcs
            newton_tolerance = tolerance
            continue
        refinements.note(arcs, error.max())
        if refinements.futile >= _MOST_FUTILE_IN_NOISE and refinements.error < _NOISE:
            return solve_on_mesh(refinements.best, tolerance, tolerance, history)[0]
        if refinements.futile == _MOST_FUTILE:
            break
        start = refined_starts(arcs.iterate.mesh, excess, arcs.iterate.scheme.degree)
        setup.check_size(len(start) - len(arcs.problem.breakpoints))
        arcs = arcs.on(start)
    raise Breakdown("the controls are not resolved by finer cells")


@dataclass
class _Refinements(Generic[Posed]):
    """This tracks one schedule's best mesh, its error, and the futile refinements since."""

    best: Arcs[Posed]
    error: float = np.inf
    futile: int = 0

    def note(self, arcs: Arcs[Posed], error: float) -> None:
        if error < _PROGRESS * self.error:
            self.best, self.error, self.futile = arcs, error, 0
        else:
            self.futile += 1


def _mended(
    arcs: Arcs[Posed],
    error: Array,
    size: float,
    tolerance: float,
    is_second_try: bool,
    is_spike: bool,
) -> Arcs[Posed] | None:
    """Return the arcs on a better schedule if they violate more than their errors explain."""
    # An error in the values or masses spreads over all times, and one in a control does not.
    everywhere = max(state_error(arcs.iterate, arcs.scales).max(), size**2)
    allowed = np.minimum(_CLEARLY * np.maximum(error, max(everywhere, tolerance)), _WHOLE_SPAN)
    broken = Violations(arcs, tolerance, allowed, is_second_try)
    if better := repaired(arcs, broken):
        return better
    if is_spike and (better := with_changes(arcs, [*hidden_bang_arc(arcs, int(error.argmax()))])):
        return better
    if np.abs(broken.singular_switch).max(initial=0.0) > allowed.max():
        raise Breakdown("a switching function is not zero on its singular arc")
    if error.max() > max(tolerance, _NOISE):
        return None
    rounding = SWITCH_ROUNDINGS * relative_rounding(arcs.scales).max()
    noise = _CLEARLY * max(error.max(), everywhere, rounding)
    return with_changes(arcs, list(short_arcs(arcs, noise)))


def solve_on_mesh(
    arcs: Arcs[Posed], enough: float, tolerance: float, history: History | None = None
) -> tuple[Arcs[Posed], float]:
    """Run Newton's method until a step is shorter than `enough`; return that step's size too.

    A phase that shrinks to nothing on the way is dropped, or swaps its ends.
    """
    for _ in range(_MOST_CROSSINGS):
        rule = _WatchingPhases()
        try:
            trial = newton(Multiphase(arcs, tolerance), enough, history, rule=rule, noise=_NOISE)
        except Stalled as reason:
            raise Breakdown(f"{reason} on the sequence of arcs") from None
        arcs = trial.system.arcs
        if (schedule := rule.crossed or _without_empty_phases(arcs)) is None:
            return arcs, trial.size
        arcs = arcs.rescheduled(schedule)
    raise Breakdown("the sequence of arcs keeps changing under Newton's method")


class _WatchingPhases:
    """A step rule that ends the iteration once a phase vanishes, as the system then changes."""

    def __init__(self) -> None:
        self.crossed: Schedule | None = None  # the schedule to go on with
        self._shrunk = -1  # the phase that the last step would have turned over

    def __call__(self, system: Multiphase[Posed], enough: float) -> Trial[Multiphase[Posed]]:
        step, scales = system.newton_step(), system.arcs.scales
        size, loss = system.step_size(step), system.shrinking(step)
        if not size < _DIVERGED * max(scales.time, scales.span.max(initial=1.0)):
            raise Stalled("Newton's method diverged")
        phase = int(loss.argmax()) if loss.max() > _VANISHING else -1
        if phase >= 0 and (phase == self._shrunk or size < _NEAR):
            self.crossed = _past_a_crossing(system.arcs, step, phase)
            return Trial(system, size, is_accurate=True, may_end=True)  # only to end the loop
        self._shrunk = phase
        return damped_step(system, enough, step)


def _past_a_crossing(arcs: Arcs, step: Array, phase: int) -> Schedule:
    """Move the two ends of `phase` along the step until they meet, and a little further."""
    old, pair = arcs.schedule, slice(phase, phase + 2)
    edges = np.append(old.start, arcs.problem.horizon)
    shift = np.append(arcs.iterate.z.like(step).start[arcs.first], 0.0)
    length = np.diff(edges[pair])[0]
    part_to_meet = length / -np.diff(shift[pair])[0]
    # Changes that end up together, as by symmetry, become one junction.
    part_taken = part_to_meet if part_to_meet > _VANISHING else min(1.0, 1.5 * part_to_meet)
    low, high = edges[max(phase - 1, 0)], edges[min(phase + 2, len(old.start))]
    ends = np.clip(
        edges[pair] + part_taken * shift[pair], low + length / 1000, high - length / 1000
    )
    start = old.start.copy()
    start[pair] = np.where(old.is_fixed[pair], start[pair], ends[: len(start[pair])])
    return old.after_crossing(arcs.problem, phase, start)


def _without_empty_phases(arcs: Arcs) -> Schedule | None:
    """Drop any phase of a plan that has no length, and that lies between two equal phases.

    Such a phase, which may leave a cap and meet it again, satisfies its equations wherever it lies.
    A game has no such false roots, and its arcs may be as short as the user's `tol`.
    """
    schedule, horizon = arcs.schedule, arcs.problem.horizon
    is_empty = np.diff(schedule.start, append=horizon) < _NO_LENGTH * horizon
    is_empty &= ~(schedule.is_fixed | np.roll(schedule.is_fixed, -1))
    is_empty &= (np.roll(schedule.table, 1, axis=0) == np.roll(schedule.table, -1, axis=0)).all(
        (1, 2)
    )
    if arcs.problem.is_game or not is_empty.any():
        return None
    start = np.where(np.roll(is_empty, 1), np.roll(schedule.start, 1), schedule.start)
    return Schedule.of(arcs.problem, start, schedule.table)
