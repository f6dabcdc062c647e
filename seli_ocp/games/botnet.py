"""A botnet defence game, after Kolokoltsov and Bensoussan. See docs/gallery.md."""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from .arguments import DEFAULT, Value, with_arguments

_STATES = ("DI", "DS", "UI", "US")  # Defended or Undefended, Infected or Susceptible


def botnet(
    *,
    recovery_defended: Value = DEFAULT,
    recovery_undefended: Value = DEFAULT,
    attack_defended: Value = DEFAULT,
    attack_undefended: Value = DEFAULT,
    contact_defended: Value = DEFAULT,
    contact_undefended: Value = DEFAULT,
    switch_rate: Value = DEFAULT,
    defence_cost: Value = DEFAULT,
    infection_cost: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    **unknown: Any,
) -> Game:
    """Computers under attack, whose owners choose when to switch a costly defence on or off.

    The game follows Kolokoltsov and Bensoussan. A computer is defended (D) or undefended (U), and
    infected (I) or susceptible (S). With the default values the defence does not pay.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    recovery_defended : float, default 0.5
        The rate from DI to DS.
    recovery_undefended : float, default 0.4
        The rate from UI to US.
    attack_defended : float, default 0.24
        The rate from DS to DI by direct attack.
    attack_undefended : float, default 0.18
        The rate from US to UI by direct attack.
    contact_defended : float, default 0.4
        This times the infected share of the computers adds to the rate from DS to DI.
    contact_undefended : float, default 0.3
        This times the infected share of the computers adds to the rate from US to UI.
    switch_rate : float, default 0.8
        The defence is switched on or off at this rate times the state's control.
    defence_cost : float, default 0.3
        The cost per unit time of being defended.
    infection_cost : float, default 0.5
        The cost per unit time of being infected.
    horizon : float, default 10
        The time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default uniform.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "DI", "DS", "UI" and "US". Each has a control in [0, 1], such as
        "switch_DI". The mean field "infected" is the share in DI and UI together.

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or lists differ in length.

    Examples
    --------
    >>> so.games.botnet(defence_cost=0.1, initial="US").controls
    ('switch_DI', 'switch_DS', 'switch_UI', 'switch_US')
    """
    return with_arguments(_default(), locals())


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
