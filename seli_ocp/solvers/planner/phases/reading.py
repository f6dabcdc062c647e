"""Read a schedule, and a start for Newton's method, off the NLP's solution."""

from __future__ import annotations

import math

import numpy as np

from ....model.control_problem import ControlProblem, Terms
from ....model.controls import FREE, LOWER, UPPER
from ....numerics import Array
from ....numerics.schemes import Scheme
from ....systems.multiphase.schedule import Schedule
from ..nlp import Optimum
from .conditions import HIGHEST_ON_AN_ARC, Conditions, Inputs
from .extremal import Extremal, Regimes, Unknowns
from .schedules import Change, changed, runs, with_caps_held

_CELLS_IN_ONE = 8  # of the NLP's, in each of the first cells here
_TOUCH = 3  # cells, on each side of a touch, whose multipliers belong to it
_EMPTY = 1e-7  # in a state with less mass, the barrier hides what the controls should be


def first_extremal(
    conditions: Conditions, found: Optimum, scheme: Scheme, blurred: int
) -> Extremal:
    """`blurred` is the number of cells over which the NLP may have spread a junction."""
    problem, mesh = conditions.problem, found.mesh
    regime, binds = _controls(conditions, found), _caps(conditions, found)
    edges, count = np.append(mesh.start, mesh.horizon), regime.shape[1]
    changes, arcs, at_the_end = [], [], np.zeros(len(conditions.order), dtype=bool)
    for j, order in enumerate(conditions.order.tolist()):
        for first, last in runs(binds[:, j], blurred if order > 1 else 0):
            # A cap on which the state rests, with no control to hold it, binds where it was met in
            # time, or else where it would next be passed.
            is_let_be = _is_let_be(conditions, regime, j, first + blurred, last - 1)
            if (
                order
                and mesh.end[first] in problem.breakpoints
                and (is_let_be or last - first == 1)
            ):
                changes.append(Change.touch(problem, j, mesh.end[first]))
            elif order and last == len(mesh) and (is_let_be or last - first == 1):
                at_the_end[j] = True
            elif (
                order
                and last - first <= blurred
                and (order > 1 or _is_let_be(conditions, regime, j, first - 1, last + 1))
            ):
                weights = found.cap_price[first:last, j]
                changes.append(
                    Change.touch(
                        problem, j, np.average(edges[first + 1 : last + 1], weights=weights)
                    )
                )
            elif order > HIGHEST_ON_AN_ARC:  # the touches between these two are added by repair
                ends = _ends(problem, found, j, order, first, last)
                changes += [Change.touch(problem, j, t) for t in ends if 0 < t < mesh.horizon]
                at_the_end[j] |= last == len(mesh)
            else:
                arcs.append((j, *_ends(problem, found, j, order, first, last)))
                changes.append(Change(*arcs[-1][1:], count + j, 1))
    touches = [change.start for change in changes if change.column >= count + len(at_the_end)]
    for k in range(count):
        changes += _control_changes(conditions, found, regime[:, k], k, arcs, touches, blurred)
    blank = np.zeros((1, 1, count + 2 * len(at_the_end)), dtype=int)
    schedule = changed(problem, Schedule.of(problem, np.zeros(1), blank), changes)
    schedule = with_caps_held(conditions, schedule)
    room = problem.final_limits - found.state[-1]
    size = np.abs(found.costate[:, problem.is_mass]).max(initial=abs(found.cost))
    unit = np.abs(found.state).max(axis=0) + 1e-300
    is_spent = room / unit < found.costate[0] * unit / (size + 1e-300)
    coarse = mesh.start[::_CELLS_IN_ONE]
    is_clear = (
        np.abs(coarse[:, None] - schedule.start).min(axis=1) > 3 * mesh.width[::_CELLS_IN_ONE]
    )
    nothing = Unknowns(*np.empty((len(Unknowns._fields), 0)))
    like = Extremal(conditions, scheme, schedule, np.append(at_the_end, is_spent), coarse, nothing)
    return _with_multipliers(like, np.union1d(coarse[is_clear], schedule.start), found)


def _controls(conditions: Conditions, found: Optimum) -> Array:
    """A bound binds where its slack is smaller than its multiplier, each in its unit; (K, M)."""
    problem = conditions.problem
    (lower, upper), mass = problem.bounds, problem.occupied(found.state)
    mass = np.maximum(mass[1:], mass[:-1])
    slope = found.slope / np.maximum(mass, _EMPTY)
    span = np.where(np.isfinite(upper - lower), upper - lower, np.abs(found.control).max(axis=0))
    cost = max(np.abs(found.costate[:, problem.is_mass]).max(), abs(found.cost)) / problem.horizon
    push = slope * span**2 / (np.abs(found.slope * span).max(axis=0) + 0.1 * cost + 1e-300)
    on_lower = (found.control - lower < push) | (lower == upper)
    regime = np.select([on_lower, upper - found.control < -push], [LOWER, UPPER], FREE)
    for k in np.flatnonzero((mass < _EMPTY).any(axis=0)):
        if len(known := np.flatnonzero(mass[:, k] >= _EMPTY)):
            regime[:, k] = regime[known[np.abs(known - np.arange(len(mass))[:, None]).argmin(1)], k]
        elif np.isfinite(problem.bounds[:, k]).any():
            regime[:, k] = LOWER if np.isfinite(lower[k]) else UPPER
    return regime


def _caps(conditions: Conditions, found: Optimum) -> Array:
    """Likewise, (K, J)."""
    slack = conditions.problem.cap_limits - found.capped
    unit = np.maximum(slack.max(axis=0), np.abs(conditions.problem.cap_limits)) + 1e-300
    cost = max(np.abs(found.costate[:, conditions.problem.is_mass]).max(), abs(found.cost), 1e-300)
    return (slack / unit < found.cap_price * unit / cost) & conditions.is_steered


def _is_let_be(conditions: Conditions, regime: Array, j: int, first: int, last: int) -> bool:
    """Whether every control that could hold a cap stays on one bound over these cells."""
    own = regime[max(first, 0) : last, conditions.is_held_by[j]]
    return bool(len(own) and (own != FREE).all() and (own == own[0]).all())


def _ends(
    problem: ControlProblem, found: Optimum, j: int, order: int, first: int, last: int
) -> tuple[float, float]:
    """Of an arc on which a cap binds at the ends of the cells from `first` to before `last`."""
    mesh, breakpoints = found.mesh, problem.breakpoints
    at_first = Terms(*problem.evaluated(np.zeros(1), problem.initial, found.control[0])[:-1]).capped
    starts_on_it = math.isclose(at_first[j], problem.cap_limits[j], rel_tol=1e-12, abs_tol=1e-15)
    start, end = mesh.start[first] + mesh.width[first] / 2, mesh.end[last - 1]
    if first == 0 and (not order or starts_on_it):
        start = 0.0
    elif order and mesh.end[first] in breakpoints:
        start = mesh.end[first]
    elif not order and mesh.start[first] in breakpoints:
        start = mesh.start[first]
    if last < len(mesh) and end not in breakpoints:
        end += mesh.width[last] / 2
    return float(start), float(end)


def _control_changes(
    conditions: Conditions,
    found: Optimum,
    regime: Array,
    k: int,
    arcs: list[tuple[int, float, float]],
    touches: list[float],
    blurred: int,
) -> list[Change]:
    mesh, (lower, upper) = found.mesh, conditions.problem.bounds[:, k]
    edges = np.append(mesh.start, mesh.horizon)
    changes = [
        Change(edges[a], edges[b], k, side)
        for side in (LOWER, UPPER)
        for a, b in runs(regime == side)
    ]
    if not conditions.is_linear[k]:
        # One whose only use is to hold a cap comes to rest on its bound just as that cap ends.
        ends = np.array(
            [np.inf, *touches, *(t for arc in arcs for t in arc[1:] if 0 < t < mesh.horizon)]
        )

        def snapped(time: float) -> float:
            nearest, cell = ends[np.abs(ends - time).argmin()], mesh.locate(0, np.array(time))[0]
            is_near = abs(nearest - time) <= blurred * mesh.width[cell] and 0 < time < mesh.horizon
            return float(nearest if is_near else time)

        return [x._replace(start=snapped(x.start), end=snapped(x.end)) for x in changes]
    # A linear control is free on a singular arc, or where it holds a cap. Else it is mid-jump.
    own = np.array([ends for j, *ends in arcs if conditions.is_held_by[j, k]]).reshape(-1, 2)
    for first, last in runs(regime == FREE):
        start, end = edges[first], edges[last]
        before, after = regime[max(first - 1, 0)], regime[min(last, len(mesh) - 1)]
        if ((own[:, 0] < end) & (own[:, 1] > start)).any():
            for column, edge, side in ((0, first, before), (1, last, after)):
                near = edges[np.clip([edge - blurred - 1, edge + blurred + 1], 0, len(mesh))]
                for time in own[(own[:, column] >= near[0]) & (own[:, column] <= near[1]), column]:
                    is_inward = (time > edges[edge]) == (column == 0)
                    span = sorted([time, edges[edge]])
                    changes.append(Change(span[0], span[1], k, side if is_inward else FREE))
        elif last - first <= blurred and np.isfinite(upper - lower) and len(mesh) > last - first:
            high = (found.control[first:last, k] - lower) @ mesh.width[first:last] / (upper - lower)
            # Beside one bound it is mid-jump towards the other; amid one it makes a brief visit.
            is_early, is_late = before == UPPER or after == LOWER, after == UPPER or before == LOWER
            changes.append(Change(start, end, k, LOWER))
            if before == after == UPPER:
                changes += [
                    Change(start, start + high / 2, k, UPPER),
                    Change(end - high / 2, end, k, UPPER),
                ]
            else:
                begin = start + (end - start - high) * (0.5 if is_early and is_late else is_late)
                changes.append(Change(begin, begin + high, k, UPPER))
    return changes


def _with_multipliers(like: Extremal, start: Array, found: Optimum) -> Extremal:
    """The NLP's multipliers are those of the caps themselves. ν is their q-fold integral."""
    conditions, problem, mesh = like.conditions, like.problem, found.mesh
    regimes, depth = Regimes.of(problem, like.schedule.regime), conditions.depth
    time = np.append(like.schedule.start, problem.horizon)

    def integrals(t: Array, j: int, end: float, count: int) -> Array:
        """ν_1 to ν_count at times `t`, from the atoms between those and `end`; (..., count)."""
        # Each is spread about its cell's end, except the last ones, which are at `end` itself.
        is_last = mesh.end > end - 1.6 * mesh.width
        ahead = np.where(is_last, end, mesh.end) - t[..., None]
        part = np.where(
            is_last, mesh.end <= end + mesh.width, np.clip(ahead / mesh.width + 0.5, 0, 1)
        )
        atoms = found.cap_price[:, j] * part * np.exp(-problem.discount * np.abs(ahead))
        powers = [ahead**i / np.prod(np.arange(1, i + 1)) for i in range(count)]
        return np.stack([(atoms * power).sum(axis=-1) for power in powers], axis=-1)

    def chains(t: Array) -> tuple[Array, Array]:
        """Each cap's ν_1, ..., ν_q, (..., J, Q); and its ν."""
        found_here = np.zeros((*t.shape, len(conditions.order), depth))
        top = found.cap_price[mesh.locate(0, t)[0]] / mesh.width[mesh.locate(0, t)[0], None]
        for j, order in enumerate(conditions.order.tolist()):
            for first, last in runs(regimes.binds[:, j] > 0) if order else []:
                is_on = (t >= time[first]) & (t < time[last])
                found_here[is_on, j, :order] = integrals(t[is_on], j, time[last], order)
                top[..., j] = found_here[..., j, order - 1]
        return found_here, top

    def stages(t: Array) -> Array:
        state, (chain, top) = found.states(t), chains(t)
        flat = chain.reshape(*t.shape, len(conditions.order) * depth)
        at = Inputs(t[..., None], t[..., None], state, state, found.policy(t), top, flat)
        return np.concatenate([state, found.costates(t) - conditions(at).jump], axis=-1)

    def algebraic(t: Array) -> Array:
        return np.concatenate([found.policy(t), chains(t)[1]], axis=-1)

    impulse = np.zeros((len(time), len(conditions.order), depth))
    impulse[1:-1] = chains(time[1:-1])[0] * (np.diff(regimes.binds, axis=0) > 0)[..., None]
    for phase, j in np.argwhere(np.diff(regimes.touches, axis=0) != 0):
        is_near = np.abs(mesh.end - time[phase + 1]) <= _TOUCH * mesh.width
        impulse[phase + 1, j, 0] = found.cap_price[is_near, j].sum()
    resting = np.logical_and.accumulate(_caps(conditions, found)[::-1])[::-1]
    impulse[-1, :, 0] = (found.cap_price * resting).sum(axis=0) * like.binds_finally[
        : len(conditions.order)
    ]
    return Extremal.sampled(
        like, start, (stages, algebraic), impulse.reshape(len(time), len(conditions.order) * depth)
    )
