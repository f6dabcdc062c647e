"""A botnet defence game, after Kolokoltsov and Bensoussan. See docs/gallery.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game

_STATES = ("DI", "DS", "UI", "US")  # Defended or Undefended, Infected or Susceptible


def botnet(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """Computers under attack, whose owners choose when to switch a costly defence on or off.

    Each argument changes one parameter. `initial` replaces the uniform distribution.
    """
    return _default().changed(parameters, initial)


@cache
def _default() -> Game:
    m = Model(_STATES, name="botnet")

    def non_negative(name: str, value: float) -> Any:
        return m.parameter(name, value, bounds=(0, None))

    infected = m.mean_field("infected", m.occupancy("DI") + m.occupancy("UI"))
    m.transition("DI", "DS", non_negative("recovery_defended", 0.5))
    m.transition("UI", "US", non_negative("recovery_undefended", 0.4))
    m.transition("DS", "DI", non_negative("attack_defended", 0.24))
    m.transition("US", "UI", non_negative("attack_undefended", 0.18))
    m.transition("DS", "DI", non_negative("contact_defended", 0.4) * infected)
    m.transition("US", "UI", non_negative("contact_undefended", 0.3) * infected)

    switch_rate = non_negative("switch_rate", 0.8)
    for state, other in zip(_STATES, ("UI", "US", "DI", "DS"), strict=True):
        m.transition(state, other, switch_rate * m.control(f"switch_{state}", state, bounds=(0, 1)))

    defence_cost = non_negative("defence_cost", 0.3)
    infection_cost = non_negative("infection_cost", 0.5)
    m.running_cost("DI", defence_cost + infection_cost)
    m.running_cost("DS", defence_cost)
    m.running_cost("UI", infection_cost)
    return m.build(horizon=10.0, initial=dict.fromkeys(_STATES, 0.25))
