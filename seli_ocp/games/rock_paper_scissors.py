"""Rock, paper, scissors, played against a crowd by players who switch slowly. See docs/mixed.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments

_HANDS = ("rock", "paper", "scissors")  # each beats the one before


def rock_paper_scissors(
    *,
    revision_rate: Value = DEFAULT,
    win: Value = DEFAULT,
    loss: Value = DEFAULT,
    tie: Value = DEFAULT,
    temperature: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """Each player holds a hand against the crowd's, and now and then chooses the next one.

    With the default values, players leave rock until each hand is held by a third of them, and
    are indifferent from then on.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    revision_rate : float, default 1
        The rate at which a player's choice of the next hand takes effect.
    win : float, default 1
        Gained per unit time, times the share of players whose hand one's own beats.
    loss : float, default 1
        Paid per unit time, times the share of players whose hand beats one's own.
    tie : float, default 2
        Paid per unit time, times the share of players who hold the same hand.
    temperature : float, default 0
        The temperature of all three choices, as in `Model.choice`. It cannot vary in time.
    horizon : float, default 4
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default 0.6 hold rock,
        0.3 paper and 0.1 scissors.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "rock", "paper" and "scissors". Each has a choice of three options, such as
        "rock_to_paper", and a mean field for its share, such as "share_rock".

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    >>> so.games.rock_paper_scissors(tie=3).controls[:3]
    ('rock_to_rock', 'rock_to_paper', 'rock_to_scissors')
    """
    return with_arguments(_default(), locals())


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
