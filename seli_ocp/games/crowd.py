"""A crowd that walks through a door in a wall to a target, on a grid. See docs/gallery.md."""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from ..errors import check_count
from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments

_MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}  # in (row, column)
_TARGET = 0.2, 0.85  # from the top and from the left, in a room whose sides have length 1
_DOOR = 0.5, 0.75  # the part of the wall that is open, from the top


def crowd(
    *,
    size: int = 10,
    effort_cost: Value = DEFAULT,
    crowding_cost: Value = DEFAULT,
    distance_cost: Value = DEFAULT,
    noise: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """A crowd on a grid that squeezes through a door, to a target behind the wall.

    The room is a square with sides of length 1. A wall runs down its middle, and the target is at
    the top right. A player moves to each open neighbouring cell at the rate w·a, where a ≥ 0 is a
    control and w is `noise` times `size` squared. Solve the game with `method="indirect"`.

    Each argument but `size` and `initial` changes one parameter, and takes whatever
    `Game.with_parameters` does: a number, one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    size : int, default 10
        The number of cells along each side, at least 3. It is not a parameter of the game, so
        scenario files, sweeps and the command cannot set it.
    effort_cost : float, default 0.1
        Each move costs this times w·(a log a − a + 1) per unit time.
    crowding_cost : float, default 0.05
        Paid per unit time, times the density in one's own cell.
    distance_cost : float, default 2
        Paid per unit time, times the squared distance from the target in a straight line.
    noise : float, default 0.03
        The diffusion coefficient of a player who makes no effort, so that every a is 1.
    horizon : float, default 2
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default the crowd is
        spread evenly over the cells left of the wall.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are the open cells, named by row and column from "0_0" at the top left. The cell
        "3_4" has the mean field "density_3_4" and, where the way is open, the controls "up_3_4",
        "down_3_4", "left_3_4" and "right_3_4". The output "through" is the share of the crowd
        that is right of the wall.

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    In the smallest room, the door is the cell "1_1":

    >>> so.games.crowd(size=3).states
    ('0_0', '0_2', '1_0', '1_1', '1_2', '2_0', '2_2')
    """
    return with_arguments(_default(check_count("size", size, least=3)), locals())


@lru_cache(maxsize=2)  # a large game takes much memory
def _default(size: int) -> Game:
    wall, door = size // 2, range(int(_DOOR[0] * size), int(_DOOR[1] * size))
    cells = {
        (row, column): f"{row}_{column}"
        for row, column in product(range(size), repeat=2)
        if column != wall or row in door
    }
    m = Model(list(cells.values()), name="crowd")
    effort_cost = m.parameter("effort_cost", 0.1, bounds=(0, None))
    crowding_cost = m.parameter("crowding_cost", 0.05, bounds=(0, None))
    distance_cost = m.parameter("distance_cost", 2.0)
    noise = m.parameter("noise", 0.03, bounds=(0, None))
    # The rate of each move for a player who makes no effort, so a = 1. It is that of a diffusion.
    wandering = noise * size**2

    for (row, column), cell in cells.items():
        density = m.mean_field(f"density_{cell}", size**2 * m.occupancy(cell))
        y, x = (row + 0.5) / size - _TARGET[0], (column + 0.5) / size - _TARGET[1]
        m.running_cost(cell, distance_cost * (x**2 + y**2) + crowding_cost * density)
        for move, (down, right) in _MOVES.items():
            if (neighbour := cells.get((row + down, column + right))) is not None:
                a = m.control(f"{move}_{cell}", cell, bounds=(0, None))
                m.transition(cell, neighbour, wandering * a)
                m.running_cost(cell, effort_cost * wandering * (a * ca.log(a) - a + 1))

    m.output("through", sum(m.occupancy(cell) for (_, k), cell in cells.items() if k > wall))
    start = [cell for (_, column), cell in cells.items() if column < wall]
    return m.build(horizon=2.0, initial=dict.fromkeys(start, 1 / len(start)))
