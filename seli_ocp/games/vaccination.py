"""The SIR vaccination game of Doncel, Gast and Gaujal. See docs/gallery.md.

Source: their mean-field game analysis of SIR dynamics with vaccination.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game


def vaccination(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """An SIR epidemic in which each susceptible player chooses how fast to get vaccinated.

    Each argument changes one parameter. `initial` replaces the distribution (0.4, 0.4, 0.2).
    """
    return _default().changed(parameters, initial)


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
