"""A two-state game with several equilibria. See docs/gallery.md.

After Cecchin, Dai Pra, Fischer and Pelino (arXiv:1810.05492).
"""

from __future__ import annotations

from functools import cache
from typing import Any

from ..errors import InputError
from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from ..model.values import numbers


def two_state(
    *, initial: Initial | None = None, initial_mean: Any = None, **parameters: Any
) -> Game:
    """Players at −1 or +1 pay to flip, and gain by ending on the majority's side.

    Each argument changes one parameter. The population starts with mean 0.25; give `initial_mean`
    (m₀) or `initial` to change that. At horizon=2 there are three equilibria.
    """
    if initial_mean is not None:
        if initial is not None:
            raise InputError("give initial or initial_mean, not both")
        mean = numbers("initial_mean", initial_mean, (-1, 1))
        initial = {"minus": (1 - mean) / 2, "plus": (1 + mean) / 2}
    return _default().changed(parameters, initial)


@cache
def _default() -> Game:
    m = Model(["minus", "plus"], name="two_state")
    effort_cost = m.parameter("effort_cost", 1.0, bounds=(0, None))
    reward = m.parameter("reward", 1.0)

    mean = m.mean_field("mean", m.occupancy("plus") - m.occupancy("minus"))  # M
    for state, other, x, name in (("minus", "plus", -1, "up"), ("plus", "minus", 1, "down")):
        a = m.control(name, state, bounds=(0, None))
        m.transition(state, other, a)
        m.running_cost(state, effort_cost * a**2 / 2)
        m.terminal_cost(state, -x * reward * mean)
    return m.build(horizon=1.0, initial={"minus": 0.375, "plus": 0.625})
