"""A market that firms enter until it is so crowded that they are indifferent. See docs/mixed.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments


def entry(
    *,
    entry_rate: Value = DEFAULT,
    exit_rate: Value = DEFAULT,
    outside_cost: Value = DEFAULT,
    entry_cost: Value = DEFAULT,
    crowding_cost: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """A market whose firms dislike crowds, so that the equilibrium is mixed for a while.

    Firms first enter as fast as they can. Once the market is so crowded that they are indifferent,
    just enough enter to replace those that leave. Near the horizon, entry stops.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    entry_rate : float, default 2
        A firm enters at this rate times its control.
    exit_rate : float, default 0.5
        The rate at which a firm leaves the market.
    outside_cost : float, default 1
        The cost per unit time of being outside.
    entry_cost : float, default 0.4
        A firm outside also pays this times its control per unit time.
    crowding_cost : float, default 2
        A firm inside pays this times the share of firms that are inside, per unit time.
    horizon : float, default 4
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default "out".
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "out" and "in", its control is "enter" in [0, 1], and its mean field
        "inside" is the share in "in".

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    >>> so.games.entry(crowding_cost=3, horizon=6)
    <Game 'entry': states out, in; classes 1; horizon 6>
    """
    return with_arguments(_default(), locals())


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
