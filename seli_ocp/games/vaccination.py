"""The SIR vaccination game of Doncel, Gast and Gaujal. See docs/gallery.md.

Source: their mean-field game analysis of SIR dynamics with vaccination.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments


def vaccination(
    *,
    contact_rate: Value = DEFAULT,
    recovery_rate: Value = DEFAULT,
    max_vaccination_rate: Value = DEFAULT,
    vaccination_cost: Value = DEFAULT,
    infection_cost: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """An SIR epidemic in which each susceptible player chooses how fast to get vaccinated.

    The game is that of Doncel, Gast and Gaujal. Its cost is linear in the control, so the
    equilibrium is bang-bang: everyone vaccinates at full speed until some time, and then stops.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    contact_rate : float, default 73
        A player moves from S to I at this rate times the infected share of the population.
    recovery_rate : float, default 36.5
        The rate from I to R.
    max_vaccination_rate : float, default 10
        The control's upper bound. It cannot vary in time.
    vaccination_cost : float, default 0.5
        The cost of a vaccination: a player in S pays this times the control per unit time.
    infection_cost : float, default 36.5
        The cost per unit time in I.
    horizon : float, default 1
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default 0.4 in S, 0.4
        in I and 0.2 in R.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "S", "I" and "R". Its control "vaccination" is the rate from S to R, and its
        mean field "infected" is the share in I.

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    The time at which vaccination stops:

    >>> eq = so.solve(so.games.vaccination(), method="indirect", tol=1e-5)
    >>> eq.junctions[0].round(4)
    array([0.0247])
    """
    return with_arguments(_default(), locals())


@cache
def _default() -> Game:
    m = Model(["S", "I", "R"], name="vaccination")
    contact = m.parameter("contact_rate", 73.0, bounds=(0, None))
    recovery = m.parameter("recovery_rate", 36.5, bounds=(0, None))
    fastest = m.parameter("max_vaccination_rate", 10.0, bounds=(0, None))
    vaccination_cost = m.parameter("vaccination_cost", 0.5, bounds=(0, None))  # c_V
    infection_cost = m.parameter("infection_cost", 36.5, bounds=(0, None))

    infected = m.mean_field("infected", m.occupancy("I"))
    v = m.control("vaccination", state="S", bounds=(0, fastest))

    m.transition("S", "I", contact * infected)
    m.transition("I", "R", recovery)
    m.transition("S", "R", v)
    m.running_cost("S", vaccination_cost * v)
    m.running_cost("I", infection_cost)
    return m.build(horizon=1.0, initial={"S": 0.4, "I": 0.4, "R": 0.2})
