"""Firms whose price falls with the average of their sales. See docs/gallery.md."""

from __future__ import annotations

from functools import cache
from itertools import pairwise
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments

_STOCKS = ["s0", "s1", "s2", "s3"]  # how many units a firm holds
_FASTEST = 2.0  # the rate at which a firm can sell, or restock


def sales(
    *,
    demand: Value = DEFAULT,
    selling_cost: Value = DEFAULT,
    restocking_cost: Value = DEFAULT,
    holding_cost: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """Firms that sell from stock, at a price that falls with what all of them sell.

    A firm holds 0 to 3 units. It sells one at a rate q and restocks one at a rate h, both in
    [0, 2]. The price depends on the mean Q of q over all firms, which is a mean field of controls.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    demand : float, default 10
        The price is this divided by 1 + Q.
    selling_cost : float, default 1
        Selling costs this times q, plus q², per unit time, and earns the price times q.
    restocking_cost : float, default 1
        Restocking costs this times h, plus h²/2, per unit time.
    holding_cost : float, default 1
        The cost per unit time of each unit in stock.
    horizon : float, default 4
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default uniform.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "s0" to "s3", by the units in stock. Its controls are "sell_s1" to "sell_s3"
        and "restock_s0" to "restock_s2", its mean field is "Q", and its output is "price".

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    >>> game = so.games.sales(demand=so.Steps([2], [10, 5]))
    >>> game.parameter("demand", [1, 3])
    array([[10.,  5.]])
    """
    return with_arguments(_default(), locals())


@cache
def _default() -> Game:
    m = Model(_STOCKS, name="sales")
    demand = m.parameter("demand", 10.0)
    selling_cost = m.parameter("selling_cost", 1.0)
    restocking_cost = m.parameter("restocking_cost", 1.0)
    holding_cost = m.parameter("holding_cost", 1.0)

    sell = {stock: m.control(f"sell_{stock}", stock, bounds=(0, _FASTEST)) for stock in _STOCKS[1:]}
    sold = m.mean_field("Q", sum(rate * m.occupancy(stock) for stock, rate in sell.items()))
    price = m.output("price", demand / (1 + sold))

    for units, (fewer, stock) in enumerate(pairwise(_STOCKS), start=1):
        q, h = sell[stock], m.control(f"restock_{fewer}", fewer, bounds=(0, _FASTEST))
        m.transition(stock, fewer, q)
        m.running_cost(stock, (selling_cost - price) * q + q**2 + holding_cost * units)
        m.transition(fewer, stock, h)
        m.running_cost(fewer, restocking_cost * h + h**2 / 2)
    return m.build(horizon=4.0, initial=dict.fromkeys(_STOCKS, 1 / len(_STOCKS)))
