"""Turn the NLP's solution into a sequence of arcs, and a start for Newton's method on it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.controls import FREE, LOWER, UPPER
from ...numerics import Array
from ...numerics.schemes import Scheme
from ...systems.multiphase.arcs import Arcs
from ...systems.multiphase.caps import HIGHEST_ON_AN_ARC, touch
from ...systems.multiphase.identification import likely_schedules
from ...systems.multiphase.iterate import Iterate
from ...systems.multiphase.plan import PlanProblem, plan_scales
from ...systems.multiphase.schedule import Change, Schedule, runs
from .nlp import Optimum

_CELLS_IN_ONE = 8  # of the NLP's, in each of the first cells here
_SMALL_ATOM = 0.05  # of a cap's multiplier
_SPREAD = 1.6  # cells before the end of an arc, whose multipliers make up the atom at that end
_TOUCH = 3  # cells, on each side of a touch, whose multipliers belong to it
_TOO_LITTLE = 1e-7  # in a state with less mass, IPOPT's barrier hides what the controls should be


def first_arcs(
    problem: PlanProblem, found: Optimum, cost: float, scheme: Scheme, blurred: int
) -> Iterator[Arcs[PlanProblem]]:
    """Yield starts on likely schedules, if the NLP has spread each junction over `blurred` cells.

    `cost` is a typical cost.
    """
    mesh, arc_types = found.mesh, _active_bounds(problem, found)
    changes, is_touched_finally = _cap_changes(problem, found, arc_types, blurred)
    ends = [time for change in changes for time in change[:2] if 0 < time < mesh.horizon]
    anchors, edges = np.union1d(problem.breakpoints, ends), np.append(mesh.start, mesh.horizon)
    scaled_edges = np.arange(len(edges)) / (blurred + 0.5)
    is_binding = np.append(_spent_totals(problem, found), is_touched_finally)[None]
    for schedule in likely_schedules(problem, edges, scaled_edges, arc_types[:, None], anchors):
        schedule = schedule.changed(problem, changes).with_caps_held(problem)
        yield _on_schedule(problem, found, schedule, is_binding, cost, scheme)


def _typical_cost(problem: PlanProblem, found: Optimum) -> float:
    return float(np.abs(found.costate[:, problem.is_mass]).max(initial=abs(found.cost))) + 1e-300


def _active_bounds(problem: PlanProblem, found: Optimum) -> Array:
    """Return the arc types (K, A), where a bound is active if its slack is below its multiplier.

    Each of the two is measured in its own unit. The caps' multipliers are all left on zero.
    """
    (lower, upper), mass = problem.plan.bounds, problem.plan.occupied(found.state)
    mass = np.maximum(mass[1:], mass[:-1])
    span = np.where(np.isfinite(upper - lower), upper - lower, np.abs(found.control).max(axis=0))
    unit = np.abs(found.slope * span).max(axis=0)
    unit += 0.1 * _typical_cost(problem, found) / problem.horizon
    push = found.slope / np.maximum(mass, _TOO_LITTLE) * span**2 / unit
    on_lower = (found.control - lower < push) | (lower == upper)
    arc_types = np.select([on_lower, upper - found.control < -push], [LOWER, UPPER], FREE)
    for k in np.flatnonzero((mass < _TOO_LITTLE).any(axis=0)):
        if len(known := np.flatnonzero(mass[:, k] >= _TOO_LITTLE)):
            nearest = known[np.abs(known - np.arange(len(mass))[:, None]).argmin(axis=1)]
            arc_types[:, k] = arc_types[nearest, k]
        elif np.isfinite(problem.plan.bounds[:, k]).any():
            arc_types[:, k] = LOWER if np.isfinite(lower[k]) else UPPER
    return np.pad(arc_types, [(0, 0), (0, problem.caps.count)], constant_values=LOWER)


def _active_caps(problem: PlanProblem, found: Optimum) -> Array:
    """Tell in the same way whether each cap binds at the end of each cell, (K, J)."""
    slack = problem.caps.level - found.capped
    unit = np.maximum(slack.max(axis=0), np.abs(problem.caps.level)) + 1e-300
    is_active = slack / unit < found.cap_price * unit / _typical_cost(problem, found)
    return is_active & problem.caps.is_held_by.any(axis=1)


def _spent_totals(problem: PlanProblem, found: Optimum) -> Array:
    """Tell in the same way whether each budget and total is spent in full, (B,)."""
    slack, unit = problem.plan.final_limits - found.state[-1], np.abs(found.state).max(axis=0)
    return (slack < found.costate[0] * unit**2 / _typical_cost(problem, found))[~problem.is_mass]


def _cap_changes(
    problem: PlanProblem, found: Optimum, arc_types: Array, blurred: int
) -> tuple[list[Change], Array]:
    """Read each run of cells on a cap as an arc or a touch. Also say which are touched at T."""
    mesh, caps, is_active = found.mesh, problem.caps, _active_caps(problem, found)
    changes, is_touched_finally = [], np.zeros(caps.count, dtype=bool)
    for j, order in enumerate(caps.order.tolist()):
        able = np.flatnonzero(caps.is_held_by[j])
        for first, last in runs(is_active[:, j], blurred if order > 1 else 0):
            # A cap on which the state rests, with no control to hold it, binds only at the
            # breakpoint where it was reached, or else at T.
            is_unheld = last - first == 1 or _rests(arc_types[first + blurred : last - 1, able])
            is_brief = last - first <= blurred
            is_brief &= order > 1 or _rests(arc_types[max(first - 1, 0) : last + 1, able])
            start, end = _ends_of_an_arc(problem, found, j, first, last)
            if order and is_unheld and mesh.end[first] in problem.breakpoints:
                changes.append(touch(problem, j, mesh.end[first]))
            elif order and is_unheld and last == len(mesh):
                is_touched_finally[j] = True
            elif order and is_brief:
                time = np.average(mesh.end[first:last], weights=found.cap_price[first:last, j])
                changes.append(touch(problem, j, time))
            elif order > HIGHEST_ON_AN_ARC:  # the touches between these two are added by repair
                changes += [touch(problem, j, t) for t in (start, end) if 0 < t < mesh.horizon]
                is_touched_finally[j] |= last == len(mesh)
            else:
                holding = able[(arc_types[min(first + 1, last - 1) : last, able] == FREE).all(0)]
                columns = *holding, caps.multipliers.start + j
                changes += [Change(start, end, FREE, 0, column) for column in columns]
    return changes, is_touched_finally


def _rests(arc_types: Array) -> bool:
    """Tell whether each of some controls stays on one bound, over one cell or more."""
    return bool(len(arc_types) and (arc_types != FREE).all() and (arc_types == arc_types[0]).all())


def _ends_of_an_arc(
    problem: PlanProblem, found: Optimum, j: int, first: int, last: int
) -> tuple[float, float]:
    """Estimate when a cap begins and ends to bind, if it does at the ends of these cells."""
    mesh, breakpoints, order = found.mesh, problem.breakpoints, problem.caps.order[j]
    excess = problem.caps.excess(np.zeros(()), problem.plan.initial, found.control[0])[j]
    starts_on_it = abs(excess) <= max(1e-12 * abs(problem.caps.level[j]), 1e-15)
    start, end = mesh.start[first] + mesh.width[first] / 2, mesh.end[last - 1]
    if first == 0 and (not order or starts_on_it):
        start = 0.0
    elif (edge := mesh.end[first] if order else mesh.start[first]) in breakpoints:
        start = edge
    if last < len(mesh) and end not in breakpoints:
        end += mesh.width[last] / 2
    return float(start), float(end)


def _on_schedule(
    problem: PlanProblem,
    found: Optimum,
    schedule: Schedule,
    is_binding: Array,
    cost: float,
    scheme: Scheme,
) -> Arcs[PlanProblem]:
    """Sample the NLP's curves, with its multipliers converted to those of indirect adjoining."""
    mesh, caps = found.mesh, problem.caps

    def costate(t: Array, _: Array) -> Array:
        impulses = _integrated_prices(problem, found, schedule, t)[0]
        return found.costates(t) - problem.costate_jump(t, found.states(t), impulses)

    def control(t: Array, _: Array) -> Array:
        multiplier = _integrated_prices(problem, found, schedule, t)[1]
        return np.concatenate([found.policy(t), multiplier], axis=-1)

    coarse = mesh.take(slice(None, None, _CELLS_IN_ONE))
    start = schedule.cell_starts(coarse.start, 3 * coarse.width)
    curves = costate, lambda t, _: found.states(t), control
    iterate = Iterate.sampled(problem, scheme, start, curves, found.costate[-1:, ~problem.is_mass])
    arcs = Arcs(plan_scales(iterate, cost), iterate, schedule, is_binding).on_its_bounds()
    ends = iterate.mesh.end
    impulse = _integrated_prices(problem, found, schedule, ends)[0]
    # The NLP cannot show a small atom where a cap begins to bind, and there may well be one.
    impulse[:, :: caps.depth] *= 1 + _SMALL_ATOM * (caps.order == 1)
    is_near = np.abs(mesh.end - ends[:, None]) <= _TOUCH * mesh.width
    is_resting = np.logical_and.accumulate(_active_caps(problem, found)[::-1])[::-1]
    atoms = np.vstack([is_near[:-1] @ found.cap_price, (found.cap_price * is_resting).sum(axis=0)])
    np.copyto(impulse[:, :: caps.depth], atoms, where=arcs.cap_is_touched[:, 0])
    return replace(arcs, iterate=arcs.iterate.changed(impulse=impulse[:, None] * arcs.has_impulse))


def _integrated_prices(
    problem: PlanProblem, found: Optimum, schedule: Schedule, t: Array
) -> tuple[Array, Array]:
    """Integrate the NLP's multipliers of each cap, from the times `t` to the end of its arc.

    Returns the repeated integrals ν_1 to ν_q, laid out like the impulses, and the last, ν (..., J).
    """
    caps, mesh, edges = problem.caps, found.mesh, np.append(schedule.start, problem.horizon)
    cell = mesh.locate(0, t)[0]
    integrals = np.zeros((*t.shape, caps.count, caps.depth))
    multiplier = found.cap_price[cell] / mesh.width[cell, None]
    for j, order in enumerate(caps.order.tolist()):
        binds = schedule.table[:, 0, caps.multipliers.start + j] == FREE
        for first, last in runs(binds):
            end, is_on = edges[last], (t >= edges[first]) & (t < edges[last])
            if not order:  # ν may jump at either end, which blurs it in the cells there
                low, high = mesh.locate(0, edges[[first, last]])[0] + [1, -1]
                own = np.clip(cell[is_on], low, high) if low <= high else cell[is_on]
                multiplier[is_on, j] = found.cap_price[own, j] / mesh.width[own]
                continue
            # Each atom is spread about its cell's end, except the last ones, which are at `end`.
            is_last = mesh.end > end - _SPREAD * mesh.width
            ahead = np.where(is_last, end, mesh.end) - t[is_on, None]
            part = np.clip(ahead / mesh.width + 0.5, 0, 1)
            part = np.where(is_last, mesh.end <= end + mesh.width, part)
            atoms = found.cap_price[:, j] * part * np.exp(-caps.discount * np.abs(ahead))
            for i in range(order):
                integrals[is_on, j, i] = (atoms * ahead**i).sum(axis=-1) / math.factorial(i)
            multiplier[..., j] = integrals[..., j, order - 1]
    return integrals.reshape(*t.shape, caps.count * caps.depth), multiplier
