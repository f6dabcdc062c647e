"""A crowd that walks through a door in a wall to a target, on a grid. See docs/gallery.md."""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from typing import Any

import casadi as ca

from ..errors import check_count
from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game

_MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}  # in (row, column)
_TARGET = 0.2, 0.85  # from the top and from the left, in a room whose sides have length 1
_DOOR = 0.5, 0.75  # the part of the wall that is open, from the top


def crowd(*, size: int = 10, initial: Initial | None = None, **parameters: Any) -> Game:
    """A crowd on a grid that squeezes through a door, to a target behind the wall.

    The room has `size` by `size` cells, named "ROW_COLUMN". Each other argument changes one
    parameter. The crowd starts evenly spread left of the wall unless `initial` says otherwise.
    """
    return _default(check_count("size", size, least=3)).changed(parameters, initial)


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
