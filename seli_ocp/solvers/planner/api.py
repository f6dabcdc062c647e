"""The entry points for planners: `solve_planner` and `price_of_anarchy`."""

from __future__ import annotations

import numpy as np

from ...certificate.planned import audited
from ...errors import InputError, brief
from ...model.control_problem import ControlProblem, Terms
from ...model.game import Game
from ...model.graph import depend_on
from ...model.terms import Term
from ...numerics import SOLVE_ROUNDING, interrupts, memory
from ...numerics.failures import Breakdown, Exhausted
from ...results.plan import Limits
from ...results.solution import Solution
from .. import diagnosis
from ..options import check_game, check_tol, discretisation
from ..user_curves import Given
from .arguments import Levers, posed
from .planning import Planning


@interrupts.watched()
@memory.reported()
def solve_planner(
    game: Game,
    tol: float = 1e-8,
    *,
    guess: Given | None = None,
    levers: Levers | None = None,
    running_cost: Term | None = None,
    caps: Limits | None = None,
    totals: Limits | None = None,
    max_seconds: float | None = None,
) -> Solution:
    """Find the controls and levers that minimise the population's mean cost.

    The search descends from several starts, and returns the best of the local optima that it finds.

    Parameters
    ----------
    game : Game
        Its players' controls, if it has any, are the planner's to choose.
    tol : float
        Bounds the error as for `solve`, and by what part of itself a cap or a total may be passed.
        For a limit near zero, that is a part of a hundredth of its term's size.
    guess : Solution or dict, optional
        One more start: a policy as for `evaluate`, which may name levers too, and then leave the
        controls out.
    levers : dict, optional
        Parameters that the planner sets for everyone, over time; each with its (lower, upper).
        A bound of None is the parameter's own.
    running_cost : term, optional
        Paid once per unit time, on top of the players' mean cost.
    caps, totals : dict, optional
        Each is a pair (term, limit). A cap's term is at most its limit at every t; a total's
        integral over time is. A term that differs between classes counts by its mean over them.
    max_seconds : float, optional
        For the whole call.

    Returns
    -------
    Solution
        `parameter` gives the levers; see also `caps`, `totals` and `local_optima`. `value` is the
        cost to the whole population of one more player in a state.

    Raises
    ------
    InputError
        If a lever is unknown or its bounds are not within its parameter's, or if the initial state
        breaks a cap.
    ConvergenceError
        If no policy is found that keeps the limits, or the best optimum cannot be certified. Its
        `best` is the cheapest policy found that keeps them.

    Examples
    --------
    >>> planned = so.solve_planner(
    ...     so.seli(degree=10, horizon=3),
    ...     tol=1e-5,
    ...     levers={"recovery_rate": (0.4, 20)},
    ...     running_cost=lambda v: (v.recovery_rate - 0.4) ** 2,
    ...     caps={"spread": (lambda v: v.theta, 0.01)},
    ... )
    >>> np.round(planned.caps["spread"].binding, 3)
    array([[1.721, 3.   ]])
    """
    setup = discretisation(check_game(game), check_tol(tol), max_seconds=max_seconds)
    problem = posed(game, levers, running_cost, caps, totals)
    _check_initial_state(problem)
    planning = Planning(game, problem, setup, tol)
    try:
        with interrupts.until(setup.deadline):
            result = planning.result(guess)
    except (Breakdown, Exhausted) as reason:
        best = planning.best_iterate()
        raise diagnosis.error("planner's", tol, reason, best and audited(problem, best)) from None
    if not (result := audited(problem, result)).converged:
        raise diagnosis.error("planner's", tol, Breakdown("the audit refutes its optimum"), result)
    return result


def price_of_anarchy(equilibrium: Solution, *, max_seconds: float | None = None) -> float:
    """Divide an equilibrium's mean cost by the least that `solve_planner` finds.

    It is a lower bound: a cheaper policy, or a dearer equilibrium, would make it larger.

    Parameters
    ----------
    equilibrium : Solution
        From `so.solve`. It is among the planner's starts. Of several equilibria, pass the dearest.
    max_seconds : float, optional
        When to give up.

    Returns
    -------
    float
        The ratio, which is 1 where selfish play costs nothing.

    Raises
    ------
    InputError
        If the solution has not converged or was loaded from a file, or if the planner's cost is not
        positive, so that a ratio means nothing.
    ConvergenceError
        If the planner's optimum cannot be certified.
    """
    if not isinstance(equilibrium, Solution) or equilibrium.game is None:
        raise InputError(f"price_of_anarchy needs the result of a solve, got {brief(equilibrium)}")
    if not equilibrium.converged:
        raise InputError("price_of_anarchy needs a solution that has converged")
    least = solve_planner(
        equilibrium.game, equilibrium.tol, guess=equilibrium, max_seconds=max_seconds
    ).cost
    if least <= 0:
        raise InputError(
            f"the planner's cost is {least:.6g}, so a ratio means nothing; "
            "subtract solve_planner(game).cost from the equilibrium's instead"
        )
    return equilibrium.cost / least


def _check_initial_state(problem: ControlProblem) -> None:
    if not problem.caps:
        return
    w = np.clip(0.0, *problem.bounds)
    capped = Terms(*problem.evaluated(np.zeros(1), problem.initial, w)[:-1]).capped
    is_steered = depend_on(problem.terms.capped, problem.symbols[2])
    for cap, level, may_fall in zip(problem.caps, capped, is_steered, strict=False):
        level *= cap.unit
        if not may_fall and not level <= cap.most + SOLVE_ROUNDING * abs(cap.most):
            raise InputError(
                f"the initial state already breaks the cap {cap.name!r}: it is at {level:.6g}, "
                f"which passes the limit of {cap.most:.6g} by {level - cap.most:.4g}"
            )
