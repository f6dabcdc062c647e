"""An SIS epidemic with a choice of keeping one's distance. See docs/mixed.md.

The numbers are those of MFGLib's susceptible–infected game, taken as rates in continuous time.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game


def distancing(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """An SIS epidemic in which susceptible players choose between going out and staying away.

    Each argument changes one parameter. `initial` replaces the distribution (0.4, 0.6).
    """
    return _default().changed(parameters, initial)


@cache
def _default() -> Game:
    m = Model(["S", "I"], name="distancing")
    contact = m.parameter("contact_rate", 0.81, bounds=(0, None))
    recovery = m.parameter("recovery_rate", 0.3, bounds=(0, None))
    distancing_cost = m.parameter("distancing_cost", 0.5)
    infection_cost = m.parameter("infection_cost", 1.0)
    temperature = m.parameter("temperature", 0.0, bounds=(0, None))

    infected = m.mean_field("infected", m.occupancy("I"))
    distance, go_out = m.choice(["distance", "go_out"], state="S", temperature=temperature)

    m.transition("S", "I", contact * go_out * infected)
    m.transition("I", "S", recovery)
    m.running_cost("S", distancing_cost * distance)
    m.running_cost("I", infection_cost)
    return m.build(horizon=50.0, initial={"S": 0.4, "I": 0.6})
