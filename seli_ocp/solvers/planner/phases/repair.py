"""Find where an extremal breaks its schedule, and mend the schedule there.

This is an active set step in continuous time. What passes a bound or a cap is held on it, and what
has a negative multiplier is let go.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....model.controls import FREE, LOWER, UPPER, inset
from ....numerics import Array
from ....numerics.polynomials import lobatto_points
from ....numerics.roots import sign_changes
from .conditions import HIGHEST_ON_AN_ARC, Inputs
from .extremal import Extremal, Regimes
from .schedules import Change, changed, rescheduled, runs, with_caps_held

_ROUNDING = 1e-13  # of a cap's term or a slope, relative to its size
_FIRST_SAMPLES = 17  # in each cell, in the search for short arcs
_CLEARLY = 10.0  # times the error: a smaller slope has no sign
_SAMPLES = 4  # for each node of a cell
# A singular control that would pass its bound must go there earlier and stay longer, to make up for
# what it cannot do: by this part of that time on each side, at the first try and at the second.
_WIDENING = 0.6, 2.5


def repaired(extremal: Extremal, allowed: float, is_second_try: bool) -> Extremal | None:
    """None if nothing is broken by more than `allowed`, relative to its size.

    A fault may have two cures. On a second try at the same schedule, the rarer one is taken.
    """
    samples = _Samples(extremal, allowed, is_second_try)
    finally_ = samples.binds_finally()
    changes = [*samples.caps_passed(), *samples.caps_let_go()] or [*samples.controls()]
    changes = (
        changes or [*samples.jumps_to_bounds()] or [*_short_arcs(extremal, samples.slope_unit)]
    )
    schedule = changed(extremal.problem, extremal.schedule, changes)
    schedule = with_caps_held(extremal.conditions, schedule)
    is_same = np.array_equal(schedule.regime, extremal.schedule.regime)
    # With the same regimes, Newton's method would only move the junctions back.
    if is_same and np.array_equal(finally_, extremal.binds_finally):
        return None
    return rescheduled(replace(extremal, binds_finally=finally_), schedule)


def _short_arcs(extremal: Extremal, slope_unit: Array) -> Iterator[Change]:
    """Spans within a phase, too short for the samples, in which a held control would move."""
    problem, count, (lower, upper) = extremal.problem, len(extremal.spans), extremal.problem.bounds
    sides = Regimes.of(problem, extremal.schedule.regime).control
    outward = np.select([sides == LOWER, sides == UPPER], [-1.0, 1.0]) * (lower < upper)
    if not outward.any():
        return
    noise = slope_unit * max(_CLEARLY * extremal.errors.max(), _ROUNDING)

    def pull(_: Array, t: Array) -> tuple[Array, Array]:
        state, costate = np.split(extremal.curves[0](t), 2, axis=-1)
        control, multiplier = np.split(extremal.curves[1](t), [count], axis=-1)
        control, nothing = np.clip(control, *inset(lower, upper)), 0 * extremal.z.impulse[0]
        at = Inputs(t[:, None], t[:, None], state, costate, control, multiplier, nothing)
        slope = np.nan_to_num(extremal.conditions(at).slope, posinf=0.0, neginf=0.0)
        return slope * outward[extremal.schedule.phase_at(t)], noise + 0 * slope

    roots = np.unique(sign_changes(pull, extremal.mesh, _FIRST_SAMPLES, 0.0).time)
    edges = np.union1d(roots, extremal.z.time)
    pulls, _ = pull(edges, (edges[1:] + edges[:-1]) / 2)
    is_junction = np.isin(edges, extremal.z.time[:-1][~extremal.schedule.is_fixed])
    is_apart = ~(is_junction[1:] | is_junction[:-1])[:, None]
    for span, k in np.argwhere((pulls > noise) & is_apart).tolist():
        side = sides[extremal.schedule.phase_at(edges[span]), k]
        jumps = extremal.conditions.is_linear[k] and upper[k] - lower[k] < np.inf
        yield Change(edges[span], edges[span + 1], k, LOWER + UPPER - side if jumps else FREE)


class _Samples:
    """Arrays have a row for each sample, in order of time."""

    def __init__(self, extremal: Extremal, allowed: float, is_second_try: bool) -> None:
        self.is_second_try = is_second_try
        self.extremal, self.problem, self.allowed = extremal, extremal.problem, allowed
        fractions = lobatto_points(_SAMPLES * extremal.scheme.degree)
        at, mesh = extremal.across(fractions), extremal.mesh
        at = at._replace(control=np.clip(at.control, *self.problem.bounds))
        outputs, limits = extremal.conditions(at), self.problem.cap_limits
        self.at, self.height = at, outputs.height

        def rows(array: Array) -> Array:
            whole = np.broadcast_to(array, (len(mesh), len(fractions), array.shape[-1]))
            return whole.reshape(len(mesh) * len(fractions), array.shape[-1])

        self.t = (np.outer(mesh.start, 1 - fractions) + np.outer(mesh.end, fractions)).ravel()
        self.regimes = Regimes(*(rows(part[:, None]) for part in extremal.regimes))
        self.control = rows(extremal.across(fractions).control)
        self.importance = rows(extremal.importance[:, None])
        # The size of the costs per unit time, which is that of H's terms.
        self.cost = float(extremal.units.stages[0, 0, len(self.problem.initial)]) / mesh.horizon
        slope = np.nan_to_num(rows(outputs.slope), posinf=0.0, neginf=0.0) * extremal.spans
        self.slope_unit = (np.abs(slope).max(axis=0) + self.cost) / extremal.spans
        self.slope = slope / (self.slope_unit * extremal.spans)
        excess = rows(extremal.conditions.by_cap(outputs.levels)[..., 0]) - limits
        self.cap_unit = np.maximum(np.abs(excess).max(axis=0), np.abs(limits)) + 1e-300
        self.excess = excess / np.minimum(self.cap_unit, 1.0)
        self.density = (
            rows(extremal.candidate.density.across(fractions)) * self.cap_unit / self.cost
        )

    def _stretches(self, amount: Array, allowed: float) -> Iterator[tuple[float, float, int]]:
        """Where `amount` is positive, and somewhere clearly so; with its worst sample."""

        def root(inside: int, outside: int) -> float:
            if not (0 <= outside < len(self.t) and np.isfinite(amount[outside])):
                return float(self.t[inside])
            part = amount[inside] / (amount[inside] - amount[outside])
            return float(self.t[inside] + part * (self.t[outside] - self.t[inside]))

        for first, last in runs(amount > 0):
            if amount[worst := first + int(amount[first:last].argmax())] > allowed:
                yield root(first, first - 1), root(last - 1, last), worst

    def _run(self, holds: Array, start: float, end: float) -> tuple[float, float]:
        """From when to when something holds that does so between these times."""
        middle = self.t.searchsorted((start + end) / 2)
        first, last = next(
            ((a, b) for a, b in runs(holds) if a <= middle < b), (middle, middle + 1)
        )
        return min(float(self.t[first]), start), max(float(self.t[last - 1]), end)

    def _is_singular(self, control: int, start: float, end: float) -> bool:
        cell = self.extremal.mesh.locate(0, np.array((start + end) / 2))[0]
        return bool(self.extremal.is_singular[cell, control])

    def binds_finally(self) -> Array:
        extremal, problem, count = self.extremal, self.problem, len(self.cap_unit)
        state, costate = np.split(extremal.curves[0].ends()[-1, 1] / extremal.units.anchor[-1], 2)
        over = state - problem.final_limits / extremal.units.anchor[-1, : len(state)]
        atoms = extremal.candidate.atoms[-1] * self.cap_unit / (self.cost * problem.horizon)
        is_passed = (self.excess[-1] > self.allowed) & (extremal.conditions.order > 0)
        is_passed = np.append(is_passed & (self.regimes.binds[-1] == 0), over > self.allowed)
        is_kept = np.append(atoms, costate) > -self.allowed
        binds = np.where(extremal.binds_finally, is_kept, is_passed)
        binds[:count] &= self.regimes.binds[-1] == 0
        return binds

    def caps_passed(self) -> Iterator[Change]:
        conditions, problem, count = self.extremal.conditions, self.problem, len(self.slope.T)
        for j in np.flatnonzero(conditions.is_steered).tolist():
            excess = np.where(self.regimes.binds[:, j] > 0, -np.inf, self.excess[:, j])
            touches = self.t[1:][np.diff(self.regimes.touches[:, j]) != 0]
            only_touches = conditions.order[j] > HIGHEST_ON_AN_ARC
            # A touch that is left out moves the control by about the root of the excess there.
            allowed = max(self.allowed**2, _ROUNDING) if only_touches else self.allowed
            for start, end, worst in self._stretches(excess, allowed):
                if conditions.order[j] and worst == len(self.t) - 1:
                    continue  # it is to bind at the horizon
                near = touches[(touches > 2 * start - end) & (touches < 2 * end - start)]
                able = np.flatnonzero(conditions.is_held_by[j])
                may_touch = conditions.order[j] > 1 or (
                    conditions.order[j] == 1 and self.is_second_try
                )
                if only_touches or (may_touch and not len(near)):
                    yield Change.touch(problem, j, self.t[worst])
                    continue
                yield from (Change.touch(problem, j, time) for time in near)
                start, end = np.append(near, start).min(), np.append(near, end).max()
                yield Change(start, end, count + j, 1)
                if not (self.regimes.control[worst, able] == FREE).any():
                    yield Change(start, end, able[np.abs(self.slope[worst, able]).argmin()], FREE)

    def caps_let_go(self) -> Iterator[Change]:
        extremal, problem, count = self.extremal, self.problem, len(self.slope.T)
        atoms = extremal.candidate.atoms[extremal.first[1:]] * self.cap_unit
        is_touch = np.diff(Regimes.of(problem, extremal.schedule.regime).touches, axis=0) != 0
        is_pulling = atoms < -self.allowed * self.cost * problem.horizon
        for phase, j in np.argwhere(is_touch & is_pulling).tolist():
            yield Change.touch(problem, j, extremal.z.time[phase + 1])
        for j, order in enumerate(extremal.conditions.order.tolist()):
            pull = np.where(self.regimes.binds[:, j] > 0, -self.density[:, j], -np.inf)
            # Each derivative of ν loses about three digits.
            for start, end, _ in self._stretches(pull, min(self.allowed * 1e3**order, 1e-2)):
                yield Change(start, end, count + j, 0)
                # An arc whose own end still pushes is left early, by a short pulse of its control,
                # and met again for an instant.
                if (
                    order == 1
                    and self._ends_an_arc(j, end)
                    and extremal.conditions.is_linear[extremal.conditions.is_held_by[j]].all()
                ):
                    yield Change.touch(problem, j, end)
                    for k in np.flatnonzero(extremal.conditions.is_held_by[j]).tolist():
                        after = self.regimes.control[self.t.searchsorted(end, "right"), k]
                        if after != FREE:
                            yield Change(start, end, k, after)
                            stop = start + self._pulse(k, start, end, after)
                            yield Change(start, stop, k, LOWER + UPPER - after)

    def _pulse(self, k: int, start: float, end: float, side: int) -> float:
        """How long a control must be on its other bound to do what it did in this span."""
        bounds, is_within = self.problem.bounds[:, k], (self.t >= start) & (self.t <= end)
        away = np.abs(self.control[is_within, k] - bounds[int(side != LOWER)]).mean()
        return float((end - start) * away / np.ptp(bounds))

    def _ends_an_arc(self, cap: int, time: float) -> bool:
        later = self.regimes.binds[self.t > time, cap]
        return bool(len(later) and not later[0] and time in self.extremal.z.time)

    def jumps_to_bounds(self) -> Iterator[Change]:
        """Where H is not convex, it may be lower on a bound than at a free control."""
        conditions, bounds = self.extremal.conditions, self.problem.bounds
        is_held = self.regimes.binds @ conditions.is_held_by > 0
        is_free = (self.regimes.control == FREE) & ~is_held & ~conditions.is_linear
        unit = self.cost + np.abs(self.height).max()
        for end, k in np.argwhere(np.isfinite(bounds) & is_free.any(axis=0)).tolist():
            control = self.at.control.copy()
            control[..., k] = inset(*bounds)[end][k]
            gain = (self.height - conditions(self.at._replace(control=control)).height).ravel()
            gain = np.where(is_free[:, k] & np.isfinite(gain), gain / unit, -np.inf)
            for start, stop, _ in self._stretches(gain, self.allowed):
                yield Change(start, stop, k, (LOWER, UPPER)[end])

    def controls(self) -> Iterator[Change]:
        extremal, (lower, upper) = self.extremal, self.problem.bounds
        for k in np.flatnonzero(lower < upper).tolist():
            regime, weight = self.regimes.control[:, k], self.importance[:, k]
            for side, beyond in (
                (LOWER, lower[k] - self.control[:, k]),
                (UPPER, self.control[:, k] - upper[k]),
            ):
                beyond = beyond * weight / min(extremal.spans[k], 1.0)
                for start, end, _ in self._stretches(
                    np.where(regime == FREE, beyond, -np.inf), self.allowed
                ):
                    margin = (
                        (end - start)
                        * _WIDENING[self.is_second_try]
                        * self._is_singular(k, start, end)
                    )
                    first, last = self._run(regime == FREE, start, end)
                    yield Change(max(start - margin, first), min(end + margin, last), k, side)
                pull = np.where(
                    regime == side, self.slope[:, k] * (-1 if side == LOWER else 1), -np.inf
                )
                for start, end, worst in self._stretches(pull, self.allowed):
                    is_held = self.regimes.binds[worst] @ extremal.conditions.is_held_by[:, k] > 0
                    jumps = extremal.conditions.is_linear[k] and upper[k] - lower[k] < np.inf
                    yield Change(
                        start,
                        end,
                        k,
                        LOWER + UPPER - side
                        if jumps and not (is_held or self.is_second_try)
                        else FREE,
                    )
