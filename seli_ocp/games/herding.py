"""Players who want to be where the others are. See docs/long-run.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game


def herding(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """Two opinions, and a cost for disagreeing with the others; three stationary equilibria.

    Each argument changes one parameter. 80% start in `a` unless `initial` says otherwise.
    """
    return _default().changed(parameters, initial)


@cache
def _default() -> Game:
    m = Model(["a", "b"], name="herding")
    noise = m.parameter("noise", 0.5, bounds=(0, None))
    conformity = m.parameter("conformity", 6.0)
    discount = m.parameter("discount", 1.0, bounds=(0, None))

    x = m.mean_field("x", m.occupancy("a"))
    p = m.control("p", state="a", bounds=(0, None))
    q = m.control("q", state="b", bounds=(0, None))

    m.transition("a", "b", noise + p)
    m.transition("b", "a", noise + q)
    m.running_cost("a", p**2 / 2 + conformity * (1 - x))
    m.running_cost("b", q**2 / 2 + conformity * x)
    return m.build(horizon=40.0, initial={"a": 0.8, "b": 0.2}, discount=discount)
