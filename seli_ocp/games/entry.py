"""A market that firms enter until it is so crowded that they are indifferent. See docs/mixed.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game


def entry(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """A market whose firms dislike crowds, so that the equilibrium is mixed for a while.

    Each argument changes one parameter. Everyone starts `out` unless `initial` says otherwise.
    """
    return _default().changed(parameters, initial)


@cache
def _default() -> Game:
    m = Model(["out", "in"], name="entry")
    entry_rate = m.parameter("entry_rate", 2.0, bounds=(0, None))
    exit_rate = m.parameter("exit_rate", 0.5, bounds=(0, None))
    outside_cost = m.parameter("outside_cost", 1.0)
    entry_cost = m.parameter("entry_cost", 0.4)
    crowding_cost = m.parameter("crowding_cost", 2.0)

    inside = m.mean_field("inside", m.occupancy("in"))
    enter = m.control("enter", state="out", bounds=(0, 1))

    m.transition("out", "in", entry_rate * enter)
    m.transition("in", "out", exit_rate)
    m.running_cost("out", outside_cost + entry_cost * enter)
    m.running_cost("in", crowding_cost * inside)
    return m.build(horizon=4.0, initial="out")
