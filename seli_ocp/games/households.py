"""Households that save against the risk of a low wage. See docs/long-run.md."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import check_count
from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments

_ASSETS = -0.15, 5.0  # the borrowing limit, and the top of the grid
_MOST_SAVED = 0.95  # of income, which keeps consumption positive
_MOST_DRAWN = 1.0  # per unit time


def households(
    *,
    size: int = 200,
    interest: Value = DEFAULT,
    low_wage: Value = DEFAULT,
    high_wage: Value = DEFAULT,
    switching_rate: Value = DEFAULT,
    discount: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """Huggett's economy: households save and borrow at a given interest rate, as wages switch.

    The numbers are those of Achdou, Han, Lasry, Lions and Moll. Assets lie on a grid from −0.15
    to 5. A household's income y is its wage plus the interest on its assets. It saves at a rate
    "up" in [0, 0.95y], draws on its assets at a rate "down" in [0, 1], and consumes the rest. Its
    cost per unit time is one over its consumption, y − up + down.

    Each argument but `size` and `initial` changes one parameter, and takes whatever
    `Game.with_parameters` does. Only `switching_rate` may vary in time.

    Parameters
    ----------
    size : int, default 200
        The number of nodes in the grid of assets, at least 2. It is not a parameter of the game,
        so scenario files, sweeps and the command cannot set it.
    interest : float, default 0.03
        The interest rate on assets and on debts.
    low_wage : float, default 0.1
        The wage in the states "low_0", "low_1" and so on.
    high_wage : float, default 0.2
        The wage in the states "high_0", "high_1" and so on.
    switching_rate : float, default 1.2
        The rate at which a household's wage changes to the other one.
    discount : float, default 0.05
        The rate at which costs are discounted.
    horizon : float, default 100
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default everyone starts
        at the node nearest to zero assets, half of them with each wage.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are named by wage and node. The state "low_3" has the controls "up_low_3" and
        "down_low_3"; no control leads off the grid. The mean field "assets" is the mean of all
        households' assets.

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    >>> so.games.households(size=3, interest=0.02).states
    ('low_0', 'low_1', 'low_2', 'high_0', 'high_1', 'high_2')
    """
    return with_arguments(_default(check_count("size", size, least=2)), locals())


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
