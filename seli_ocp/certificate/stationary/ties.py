"""Find players with no discount who could stay for ever, at no loss, in states that they leave.

The stationary equations then hold both for leaving and for staying, with other values, and H cannot
tell which is better.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...model.closed_sets import ClosedSets
from ...model.system import System
from ...numerics import Array
from .conditions import Conditions, State, points_at


def sets_under_tied_policies(system: System, state: State, conditions: Conditions) -> ClosedSets:
    """Return the closed sets of an equally good policy that has more, or else the state's own."""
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
