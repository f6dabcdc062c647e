"""A two-state game with several equilibria. See docs/gallery.md.

After Cecchin, Dai Pra, Fischer and Pelino (arXiv:1810.05492).
"""

from __future__ import annotations

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.builder import Model
from ..model.edits import Initial
from ..model.game import Game
from ..model.values import numbers
from .arguments import DEFAULT, Value, with_arguments


def two_state(
    *,
    effort_cost: Value = DEFAULT,
    reward: Value = DEFAULT,
    horizon: float = DEFAULT,
    share: ArrayLike | None = DEFAULT,
    initial: Initial | None = None,
    initial_mean: ArrayLike | None = None,
    **unknown: Any,
) -> Game:
    """Players at −1 or +1 pay to flip, and gain by ending on the majority's side.

    The game follows Cecchin, Dai Pra, Fischer and Pelino (arXiv:1810.05492). It has one
    equilibrium at the default horizon, and three at `horizon=2`.

    Each argument changes one parameter, and takes whatever `Game.with_parameters` does: a number,
    one number per class, `Steps`, or a function of `v`.

    Parameters
    ----------
    effort_cost : float, default 1
        Flipping at the rate a costs this times a²/2 per unit time.
    reward : float, default 1
        A player who ends at x gains this times x·M, where M is the population's mean at the
        horizon.
    horizon : float, default 1
        T, the time at which the game ends.
    share : array_like, optional
        Each class's part of the population. Needed once a parameter has one value per class.
    initial : str or dict, optional
        The state in which everyone starts, or each state's probability. By default 0.375 in
        "minus" and 0.625 in "plus", so that the mean is 0.25.
    initial_mean : float or array_like, optional
        m₀ in [−1, 1], the mean at time 0. It is a shorthand for `initial`, and not a parameter of
        the game.
    **unknown
        Any other name is refused, with a suggestion of the one that was probably meant.

    Returns
    -------
    Game
        Its states are "minus" and "plus". The controls "up" and "down" are the rates of leaving
        them, and have no upper bound. The mean field is "mean".

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, lists differ in length, or both `initial`
        and `initial_mean` are given.

    Notes
    -----
    With the default costs, the equilibria's values of M are the roots of

    .. math:: T^2 M^3 + T (2 - T) M |M| + (1 - 2T) M - m_0 = 0.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-5)
    >>> print(f"{eq.mean_field('mean', 1.0):.4f}")
    0.7571
    """
    if initial_mean is not None:
        if initial is not None:
            raise InputError("give initial or initial_mean, not both")
        mean = numbers("initial_mean", initial_mean, (-1, 1))
        initial = {"minus": (1 - mean) / 2, "plus": (1 + mean) / 2}
    return with_arguments(_default(), locals())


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
