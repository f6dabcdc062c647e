"""Players who want to be where the others are. See docs/long-run.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments


def herding(
    *,
    noise: Value = DEFAULT,
    conformity: Value = DEFAULT,
    discount: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """Two opinions, and a cost for disagreeing with the others; three stationary equilibria.

    A player changes opinion at the rate `noise` plus an effort of their own choosing, and pays
    half the effort's square per unit time.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    noise : float, default 0.5
        The rate at which a player changes opinion without any effort.
    conformity : float, default 6
        Paid per unit time, times the share of players who hold the other opinion.
    discount : float, default 1
        The rate at which costs are discounted. It cannot vary in time.
    horizon : float, default 40
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default 0.8 in "a" and
        0.2 in "b".
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "a" and "b". The controls "p" and "q" are the efforts to leave them, and the
        mean field "x" is the share in "a".

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    >>> rest = so.solve_stationary(so.games.herding())
    >>> print(f"{rest.mean_field('x'):.4f}")
    0.7802
    """
    return with_arguments(_default(), locals())


@cache
def _default() -> Game:
    m = Model(["a", "b"], name="herding")
    noise = m.parameter("noise", 0.5, bounds=(0, None))
    conformity = m.parameter("conformity", 6.0)
    discount = m.parameter("discount", 1.0, bounds=(0, None))

    x = m.mean_field("x", m.occupancy("a"))
    p = m.control("p", state="a", bounds=(0, None))
    q = m.control("q", state="b", bounds=(0, None))

    m.transition("a", "b", noise + p)
    m.transition("b", "a", noise + q)
    m.running_cost("a", p**2 / 2 + conformity * (1 - x))
    m.running_cost("b", q**2 / 2 + conformity * x)
    return m.build(horizon=40.0, initial={"a": 0.8, "b": 0.2}, discount=discount)
