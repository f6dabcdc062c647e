"""A softmax's probabilities are kept above a floor. Find where that changes the long run."""

from __future__ import annotations

import numpy as np

from ...model.closed_sets import ClosedSets
from ...model.system import System
from ...numerics import Array
from .conditions import State

_ON_THE_FLOOR = 1.001  # times the floor, as scaling a choice to sum to 1 moves it a little


def floored(system: System, control: Array) -> Array:
    """(C, A) The floor, for each option whose true probability may be anything below; else 0."""
    floor = system.clip(system.lower, np.arange(len(control)))
    is_tempered = np.zeros(control.shape, dtype=bool)
    for options, temperature in zip(system.choices, system.temperature.T, strict=True):
        is_tempered[:, options] = (temperature > 0)[:, None]
    return np.where(is_tempered & (control <= _ON_THE_FLOOR * floor), floor, 0.0)


def floors_decide(system: System, state: State, sets: ClosedSets) -> bool:
    """Whether only such options share out the players among some groups of states."""
    is_floored = floored(system, state.control) > 0
    if not is_floored.any():
        return False
    groups = ClosedSets.of(system, state.mass, np.where(is_floored, 0.0, state.control)).anchor
    within = sets.member[groups]
    within = within[within >= 0]
    return bool(len(np.unique(within)) < len(within) or (sets.destination[groups] < 0).any())
