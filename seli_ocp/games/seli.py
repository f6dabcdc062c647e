"""The SELI misinformation game of Abuzainab and Saad (arXiv:1802.06887). See docs/model.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments

# What takes the place of the paper's per-class values in any other set of classes.
_OTHER_CLASSES = {
    "share": None,
    "delay": 0.3,
    "accept_false": 0.2,
    "accept_true": 0.7,
    "infection_cost": lambda v: 1.5 * v.degree,
}


def seli(
    *,
    degree: Value = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    delay: Value = DEFAULT,
    accept_false: Value = DEFAULT,
    accept_true: Value = DEFAULT,
    infection_cost: Value = DEFAULT,
    attack_rate: Value = DEFAULT,
    target_qoi: Value = DEFAULT,
    recovery_rate: Value = DEFAULT,
    delay_weight: Value = DEFAULT,
    qoi_shift: Value = DEFAULT,
    horizon: float = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    r"""Misinformation in a network whose nodes may inspect what they receive before accepting it.

    This is the SELI game of Abuzainab and Saad (arXiv:1802.06887). A node is susceptible (S),
    inspecting false information (E), inspecting true information (L), or infected (I). In S it
    chooses the probability α of accepting information at once.

    With no arguments the game is the paper's scenario, which has four classes, and each argument
    changes one of its parameters. Giving `degree` starts a new set of classes instead, in which
    the parameters have the defaults marked "new classes". Every parameter but `share` and
    `horizon` takes a number, one number per class, `Steps`, or a function of `v`, as in
    `Game.with_parameters`.

    Parameters
    ----------
    degree : float or array_like, default (1, 10, 15, 20)
        k ≥ 0, the number of a node's neighbours. It cannot vary in time.
    share : array_like, default (0.4, 0.3, 0.2, 0.1)
        π, each class's part of the population. The shares sum to 1. Two or more new classes have
        no default.
    delay : float or array_like, default (0, 0.4, 0.3, 0.3)
        δ in [0, 1], the delay of an inspection, which ends at the rate 1 − δ. New classes: 0.3.
    accept_false : float or array_like, default (0.5, 0.3, 0.2, 0.1)
        β_E, the probability of accepting false information after inspecting it. New classes: 0.2.
    accept_true : float or array_like, default (0.5, 0.6, 0.7, 0.8)
        β_L, the probability of accepting true information after inspecting it. New classes: 0.7.
    infection_cost : float or array_like, default (1, 10, 20, 30)
        c ≥ 0, the cost per unit time of being infected. New classes: 1.5 times the degree.
    attack_rate : float or array_like, default 0.2
        λ in [0, 1], the rate at which the attacker sends a node false information.
    target_qoi : float or array_like, optional
        Q_T, the quality of information (QoI) that a node aims for. By default its degree.
    recovery_rate : float or array_like, default 0.4
        ν ≥ 0, the rate at which an infected node becomes susceptible again.
    delay_weight : float or array_like, optional
        κ ≥ 0, the QoI that is lost per unit of delay. By default the degree.
    qoi_shift : bool, default True
        Whether the QoI in the cost is shifted by s = k + 2, as in the paper's Appendix A. The
        output "qoi" is never shifted.
    horizon : float, default 0.9
        T > 0, the time at which the game ends.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default "S".
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "S", "E", "L" and "I", its control is "alpha", its mean fields are "theta"
        and "eta", and its output is "qoi".

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Notes
    -----
    The mean fields are the probabilities that a link leads to an infected node and to a
    susceptible one. With m the distribution of a class, and sums over the classes,

    .. math:: \Theta = \frac{\sum \pi k m_I}{\sum \pi k}, \quad
              \eta = \frac{\sum \pi k m_S}{\sum \pi k}.

    False information arrives at the rate R = λ + kΘ, and true information at the rate
    L = (1 − λ)(1 − Θ)^k. A node pays (Q − Q_T)² per unit time in S, where Q is its expected QoI,
    and c in I. `print(so.seli())` shows every rate and cost.

    The paper's set-up does not state ν, κ or s. Their defaults were inferred from its results.

    Examples
    --------
    >>> so.seli().class_names
    ('degree 1', 'degree 10', 'degree 15', 'degree 20')
    >>> so.seli(attack_rate=0.3).parameter("attack_rate")
    array([0.3, 0.3, 0.3, 0.3])

    Three classes of your own:

    >>> own = so.seli(degree=[2, 5, 40], share=[0.7, 0.25, 0.05])
    >>> own.parameter("infection_cost")
    array([ 3. ,  7.5, 60. ])

    To change the degrees of the paper's classes and keep their other values:

    >>> so.seli().with_parameters(degree=[2, 10, 15, 40]).parameter("infection_cost")
    array([ 1., 10., 20., 30.])
    """
    return with_arguments(_paper(), locals(), None if degree is DEFAULT else _OTHER_CLASSES)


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
