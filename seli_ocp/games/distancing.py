"""An SIS epidemic with a choice of keeping one's distance. See docs/mixed.md.

The numbers are those of MFGLib's susceptible–infected game, taken as rates in continuous time.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments


def distancing(
    *,
    contact_rate: Value = DEFAULT,
    recovery_rate: Value = DEFAULT,
    distancing_cost: Value = DEFAULT,
    infection_cost: Value = DEFAULT,
    temperature: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """An SIS epidemic in which susceptible players choose between going out and staying away.

    The numbers are those of MFGLib's susceptible–infected game, taken as rates. At a temperature
    of zero, players mix the two actions for most of the time.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    contact_rate : float, default 0.81
        A player who goes out is infected at this rate times the infected share of the population.
    recovery_rate : float, default 0.3
        The rate from I to S.
    distancing_cost : float, default 0.5
        The cost per unit time of keeping one's distance.
    infection_cost : float, default 1
        The cost per unit time in I.
    temperature : float, default 0
        The temperature of the choice, as in `Model.choice`. It cannot vary in time.
    horizon : float, default 50
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default 0.4 in S and
        0.6 in I.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "S" and "I". The controls "distance" and "go_out" are the probabilities of
        the two actions, and the mean field "infected" is the share in I.

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    >>> so.games.distancing(temperature=0.1).controls
    ('distance', 'go_out')
    """
    return with_arguments(_default(), locals())


@cache
def _default() -> Game:
    m = Model(["S", "I"], name="distancing")
    contact = m.parameter("contact_rate", 0.81, bounds=(0, None))
    recovery = m.parameter("recovery_rate", 0.3, bounds=(0, None))
    distancing_cost = m.parameter("distancing_cost", 0.5)
    infection_cost = m.parameter("infection_cost", 1.0)
    temperature = m.parameter("temperature", 0.0, bounds=(0, None))

    infected = m.mean_field("infected", m.occupancy("I"))
    distance, go_out = m.choice(["distance", "go_out"], state="S", temperature=temperature)

    m.transition("S", "I", contact * go_out * infected)
    m.transition("I", "S", recovery)
    m.running_cost("S", distancing_cost * distance)
    m.running_cost("I", infection_cost)
    return m.build(horizon=50.0, initial={"S": 0.4, "I": 0.6})
