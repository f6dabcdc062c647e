"""Firms whose price falls with the average of their sales. See docs/gallery.md."""

from __future__ import annotations

from functools import cache
from itertools import pairwise
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game

_STOCKS = ["s0", "s1", "s2", "s3"]  # how many units a firm holds
_FASTEST = 2.0  # the rate at which a firm can sell, or restock


def sales(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """Firms that sell from stock, at a price that falls with what all of them sell.

    Each argument changes one parameter. Stocks start evenly spread unless `initial` says otherwise.
    """
    return _default().changed(parameters, initial)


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
