"""Households that save against the risk of a low wage. See docs/long-run.md."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import check_count
from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game

_ASSETS = -0.15, 5.0  # the borrowing limit, and the top of the grid
_MOST_SAVED = 0.95  # of income, which keeps consumption positive
_MOST_DRAWN = 1.0  # per unit time


def households(*, size: int = 200, initial: Initial | None = None, **parameters: Any) -> Game:
    """Huggett's economy: households save and borrow at a given interest rate, as wages switch.

    Assets lie on `size` nodes, and states are named "low_NODE" and "high_NODE". Each other argument
    changes one parameter. Everyone starts with about no assets unless `initial` says otherwise.
    """
    return _default(check_count("size", size, least=2)).changed(parameters, initial)


@lru_cache(maxsize=2)  # a large game takes much memory
def _default(size: int) -> Game:
    grid, step = np.linspace(*_ASSETS, size, retstep=True)
    states = [f"{wage}_{node}" for wage in ("low", "high") for node in range(size)]
    m = Model(states, name="households")
    interest = m.parameter("interest", 0.03)
    low_wage = m.parameter("low_wage", 0.1, bounds=(0, None))
    high_wage = m.parameter("high_wage", 0.2, bounds=(0, None))
    switching_rate = m.parameter("switching_rate", 1.2, bounds=(0, None))
    discount = m.parameter("discount", 0.05, bounds=(0, None))

    holdings = zip(np.tile(grid, 2).tolist(), states, strict=True)
    m.mean_field("assets", sum(assets * m.occupancy(state) for assets, state in holdings))
    for own, other, wage in (("low", "high", low_wage), ("high", "low", high_wage)):
        for node, assets in enumerate(grid.tolist()):
            state = f"{own}_{node}"
            consumption = income = wage + interest * assets
            m.transition(state, f"{other}_{node}", switching_rate)
            if node + 1 < size:
                up = m.control(f"up_{state}", state, bounds=(0, _MOST_SAVED * income))
                m.transition(state, f"{own}_{node + 1}", up / step)
                consumption = consumption - up
            if node > 0:
                down = m.control(f"down_{state}", state, bounds=(0, _MOST_DRAWN))
                m.transition(state, f"{own}_{node - 1}", down / step)
                consumption = consumption + down
            m.running_cost(state, 1 / consumption)

    poor = int(np.abs(grid).argmin())
    start = {f"low_{poor}": 0.5, f"high_{poor}": 0.5}
    return m.build(horizon=100.0, initial=start, discount=discount)
