"""Measure the errors that no derivative shows, and that the certificate's Newton steps miss.

There are three kinds. A term may jump at a threshold that lies within the error of the mean fields.
A softmax's probabilities are clipped at a least value, which may change the long run. And players
with no discount may be able to stay for ever, at no loss, in states that they leave. The equations
then hold both for leaving and for staying, with other values, and H cannot tell which is better.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...model.calls import opened
from ...model.closed_sets import ClosedSets
from ...model.formulas import Formulas
from ...model.graph import column, depend_on, nodes, scalars
from ...model.system import System
from ...numerics import EPSILON, Array
from ...numerics.batch import Batch
from ...numerics.failures import Breakdown
from ...numerics.sparse import triplets
from ...results.names import Names
from ..distance import Largest
from .conditions import Conditions, State, points_at

_COMPARING = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
_AT_ZERO = {ca.OP_SIGN, ca.OP_NOT, ca.OP_IF_ELSE_ZERO}
_STAIRS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}
_STEPPING = {*_COMPARING, *_AT_ZERO, *_STAIRS, ca.OP_COPYSIGN, ca.OP_ATAN2}
_ROUNDING = 8 * EPSILON  # of a mean field, in its own sum and in the term that compares it
_DIGITS = 12  # decimals of a threshold in a message; the rest is rounding
_CLIPPED = 1.001  # times the least probability, as scaling a choice to sum to 1 moves it a little


class HiddenError(NamedTuple):
    """An error and its place, with the reason and the advice to give if it is the largest."""

    error: Largest
    reason: str
    advice: str


def hidden_errors(
    system: System,
    exact: State,
    conditions: Conditions,
    field_error: Array,
    measure: Callable[[State], Largest],
    names: Names,
) -> Iterator[HiddenError]:
    """Yield an error for each threshold within `field_error`, and one for clipped softmaxes."""
    for index, level, sides in _thresholds_within(system, exact, field_error):
        name = names.mean_fields[index]
        changes = (_change_from(system, exact, field) for field in sides)
        yield HiddenError(
            max(map(measure, changes), key=lambda error: error.distance),
            f"a term steps at the threshold {name} = {round(level, _DIGITS) + 0.0:g}, and {name} "
            "is too close to that to tell on which side it lies",
            "Move the threshold, or smooth the step.",
        )

    least = _clipped(system, exact.control)
    if least.any():
        if _clipping_decides(system, exact, least > 0, conditions.sets):
            error = Largest()
            error.keep(math.inf, "the weights of the closed sets")
        else:
            # Unequal parts, as probabilities that all fall alike may cancel.
            right = np.zeros(len(conditions.residual))
            parts = np.random.default_rng(0).uniform(1, 3, least.shape)
            right[conditions.index.control] = least * parts
            error = measure(exact.like(conditions.inverse()(right)))
        name = names.controls[least.max(axis=0).argmax()]
        yield HiddenError(
            error,
            f"the long run depends on probabilities below {least.max():g}, such as that of {name}, "
            "which are not resolved",
            "Raise the temperature, or add transitions that connect the states.",
        )


def _change_from(system: System, exact: State, field: Array) -> State:
    """Return the change from `exact` to the end of a Newton step from these other mean fields."""
    start = exact._replace(field=field)
    try:
        conditions = Conditions(system, start)
        step = conditions.inverse()(-conditions.residual)
    except Breakdown:
        step = np.full(len(start.flat()), np.inf)
    return exact.like(start.flat() - exact.flat() + step)


class _Threshold(NamedTuple):
    field: int  # the mean field that does most to cross it
    level: float  # that mean field's value there
    sides: Array  # (3, F) mean fields within the error: on it, and as far as can be to each side


def _thresholds_within(system: System, state: State, error: Array) -> Iterator[_Threshold]:
    """Yield the thresholds that lie within the `error` (F,) of the mean fields."""
    if (compiled := _compiled(system.equations.formulas)) is None:
        return
    error = error + _ROUNDING * np.abs(state.field)
    control = system.clip(state.control, np.arange(len(system.share)))
    gaps, by_field = compiled(np.zeros(1), system.table, state.field, control)
    row, place, slopes = triplets(by_field)
    reach = np.zeros_like(gaps)
    np.add.at(reach.T, row, np.nan_to_num(np.abs(slopes) * error[place]).T)
    seen = set()  # classes and terms often share one
    for class_index, k in np.argwhere((np.abs(gaps) <= reach) & (reach > 0)):
        slope = np.zeros(len(error))
        slope[place[row == k]] = slopes[class_index, row == k]
        across, part = np.sign(slope) * error, gaps[class_index, k] / reach[class_index, k]
        sides = state.field + np.outer([-part, -1.0, 1.0], across)
        sides = np.clip(sides, *system.field_range(np.zeros(())))
        if (key := sides.tobytes()) not in seen:
            seen.add(key)
            index = int(np.argmax(slope * across))
            yield _Threshold(index, float(sides[0, index]), sides)


@lru_cache(maxsize=16)
def _compiled(f: Formulas) -> Batch | None:
    """Compile the gap to each of the terms' jumps, and its slopes in the mean fields."""
    if f.operations.isdisjoint({*_STEPPING, ca.OP_CALL}):
        return None
    found = [_gap(x) for x in nodes(scalars(opened(f.running_terms))) if x.op() in _STEPPING]
    gaps = column(compress(found, depend_on(column(found), f.field)))
    if gaps.is_empty():
        return None
    outputs = [gaps, ca.sparsify(ca.jacobian(gaps, f.field))]
    return Batch([f.time, f.row, f.field, f.control], outputs, sparse=[1])


def _gap(node: ca.SX) -> ca.SX:
    """Return a function that is zero at the nearest jump of this operation."""
    operation, x = node.op(), node.dep(0)
    if operation in _COMPARING:
        return x - node.dep(1)
    if operation == ca.OP_COPYSIGN:
        return node.dep(1)
    if operation not in _STAIRS:
        return x
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        x = x / node.dep(1) + (0.5 if operation == ca.OP_REMAINDER else 0.0)
    return x - ca.floor(x + 0.5)


def _clipped(system: System, control: Array) -> Array:
    """Return (C, A) the least probability for each option that is clipped to it, and else 0."""
    least = system.clip(system.lower, np.arange(len(control)))
    is_tempered = np.zeros(control.shape, dtype=bool)
    for options, temperature in zip(system.choices, system.temperature.T, strict=True):
        is_tempered[:, options] = (temperature > 0)[:, None]
    return np.where(is_tempered & (control <= _CLIPPED * least), least, 0.0)


def _clipping_decides(system: System, state: State, is_clipped: Array, sets: ClosedSets) -> bool:
    """Tell whether only clipped options share out the players among some groups of states."""
    groups = ClosedSets.of(system, state.mass, np.where(is_clipped, 0.0, state.control)).anchor
    within = sets.member[groups]
    within = within[within >= 0]
    return bool(len(np.unique(within)) < len(within) or (sets.destination[groups] < 0).any())


def sets_under_tied_policies(system: System, state: State, conditions: Conditions) -> ClosedSets:
    """Return the closed sets of an equally good policy that has more of them, if one is found.

    Otherwise return the closed sets of the state's own policy.
    """
    own, classes = conditions.sets, np.arange(len(system.share))
    owner = np.array(system.equations.formulas.control_state, dtype=int)
    is_left = (own.member < 0).reshape(state.mass.shape) & (system.discount == 0)[:, None]
    if not is_left[:, owner].any():
        return own

    def height(control: Array) -> Array:
        points = points_at(system, state.field, state.price)
        return system.equations.hamiltonian(*points, state.value, system.clip(control, classes))[0]

    least = height(state.control)
    margin = conditions.hamiltonian_noise + np.abs(least - state.gain)
    policies = [(state.control, own.is_open)]
    for trial in _extremes(system, state.control, owner):
        is_as_good = is_left & (np.abs(height(trial) - least) <= margin)
        control = np.where(is_as_good[:, owner], trial, state.control)
        if (control != state.control).any():
            policies.append((control, ClosedSets.of(system, state.mass, control).is_open))
    if not any((own.is_open & ~is_open).any() for _, is_open in policies):
        return own

    # Drop the states that every such policy leads out of, until none is left to drop.
    source, target = np.array([own.ends(k) for k in range(own.is_open.shape[1])]).T
    can_stay = is_left
    while can_stay.any():
        control, stays = state.control, np.zeros_like(can_stay)
        for policy, is_open in policies:
            is_kept = can_stay.copy()
            class_index, transition = np.nonzero(is_open & ~can_stay[:, target])
            is_kept[class_index, source[transition]] = False
            control, stays = np.where(is_kept[:, owner], policy, control), stays | is_kept
        if np.array_equal(stays, can_stay):
            return ClosedSets.of(system, state.mass, control)
        can_stay = stays
    return own


def _extremes(system: System, control: Array, owner: Array) -> Iterator[Array]:
    """Yield policies that put all controls, or one in each state, where a rate is apt to vanish."""
    order = np.argsort(owner, kind="stable")
    rank = np.empty_like(owner)  # of each control among those of its state
    rank[order] = np.arange(len(owner)) - owner[order].searchsorted(owner[order])
    is_option = np.isin(np.arange(len(owner)), system.equations.formulas.options)
    for end in (system.lower, system.upper, np.clip(0.0, system.lower, system.upper)):
        for is_moved in (rank >= 0, *(rank == k for k in range(rank.max() + 1))):
            yield np.where(is_moved & ~is_option & np.isfinite(end), end, control)
    for k in np.unique(rank[is_option]):
        trial = control.copy()
        for options, temperature in zip(system.choices, system.temperature.T, strict=True):
            if k in rank[options]:  # with a temperature, no option is ever dropped
                trial[np.ix_(temperature == 0, options)] = rank[options] == k
        yield trial
