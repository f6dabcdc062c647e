"""The SELI misinformation game of Abuzainab and Saad (arXiv:1802.06887). See docs/model.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game

# What takes the place of the paper's per-class values in any other set of classes.
_OTHER_CLASSES = {
    "share": None,
    "delay": 0.3,
    "accept_false": 0.2,
    "accept_true": 0.7,
    "infection_cost": lambda v: 1.5 * v.degree,
}


def seli(*, initial: Initial | None = None, **parameters: Any) -> Game:
    """Misinformation in a network whose nodes may inspect what they receive before accepting it.

    With no arguments this is the paper's four-class scenario, and each argument changes one of its
    parameters. Giving `degree` starts your own set of classes instead: give `share` too, and the
    rest take defaults. Everyone starts in S unless `initial` says otherwise.
    """
    values = _OTHER_CLASSES | parameters if "degree" in parameters else parameters
    return _paper().changed(values, initial)


@cache
def _paper() -> Game:
    m = Model(["S", "E", "L", "I"], name="seli")
    k = m.parameter("degree", [1, 10, 15, 20], bounds=(0, None))
    delay = m.parameter("delay", [0.0, 0.4, 0.3, 0.3], bounds=(0, 1))  # δ
    accept_false = m.parameter("accept_false", [0.5, 0.3, 0.2, 0.1], bounds=(0, 1))  # β_E
    accept_true = m.parameter("accept_true", [0.5, 0.6, 0.7, 0.8], bounds=(0, 1))  # β_L
    infection_cost = m.parameter("infection_cost", [1, 10, 20, 30], bounds=(0, None))  # c
    attack = m.parameter("attack_rate", 0.2, bounds=(0, 1))  # λ
    target = m.parameter("target_qoi", k)  # Q_T
    recovery = m.parameter("recovery_rate", 0.4, bounds=(0, None))  # ν
    delay_weight = m.parameter("delay_weight", k, bounds=(0, None))  # κ
    shifted = m.parameter("qoi_shift", True)

    theta = m.mean_field("theta", m.occupancy("I"), weight=k)
    eta = m.mean_field("eta", m.occupancy("S"), weight=k)
    alpha = m.control("alpha", state="S", bounds=(0, 1))

    false_rate = attack + k * theta  # R
    true_rate = (1 - attack) * (1 - theta) ** k  # L
    m.transition("S", "I", alpha * false_rate)
    m.transition("S", "E", (1 - alpha) * false_rate)
    m.transition("S", "L", (1 - alpha) * true_rate)
    m.transition("E", "I", (1 - delay) * accept_false)
    m.transition("E", "S", (1 - delay) * (1 - accept_false))
    m.transition("L", "S", 1 - delay)
    m.transition("I", "S", recovery)

    def qoi(shift: Any) -> Any:
        true_value = k * eta + 1 + shift  # V
        false_value = attack * k * eta - k * theta - attack + shift  # F
        ageing = delay_weight * delay  # κδ
        at_once = true_rate * true_value + false_value  # Q₁
        inspected = (  # Q₀
            true_rate * accept_true * (true_value - ageing)
            + accept_false * (false_value - ageing * (1 - true_rate))
        )
        return alpha * at_once + (1 - alpha) * inspected

    m.output("qoi", qoi(0))
    m.running_cost("S", (qoi(shifted * (k + 2)) - target) ** 2)
    m.running_cost("I", infection_cost)
    return m.build(horizon=0.9, initial="S", share=[0.4, 0.3, 0.2, 0.1], label_by="degree")
