"""Rock, paper, scissors, played against a crowd by players who switch slowly. See docs/mixed.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game

_HANDS = ("rock", "paper", "scissors")  # each beats the one before


def rock_paper_scissors(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """Each player holds a hand against the crowd's, and now and then chooses the next one.

    Each argument changes one parameter. `initial` replaces the distribution (0.6, 0.3, 0.1).
    """
    return _default().changed(parameters, initial)


@cache
def _default() -> Game:
    m = Model(_HANDS, name="rock_paper_scissors")
    revision = m.parameter("revision_rate", 1.0, bounds=(0, None))
    win, loss, tie = (m.parameter(*x) for x in (("win", 1.0), ("loss", 1.0), ("tie", 2.0)))
    temperature = m.parameter("temperature", 0.0, bounds=(0, None))

    crowd = [m.mean_field(f"share_{hand}", m.occupancy(hand)) for hand in _HANDS]
    for i, hand in enumerate(_HANDS):
        chances = m.choice([f"{hand}_to_{other}" for other in _HANDS], hand, temperature)
        for other, chance in zip(_HANDS, chances, strict=True):
            if other != hand:
                m.transition(hand, other, revision * chance)
        m.running_cost(hand, tie * crowd[i] + loss * crowd[(i + 1) % 3] - win * crowd[i - 1])
    return m.build(horizon=4.0, initial=dict(zip(_HANDS, (0.6, 0.3, 0.1), strict=True)))
