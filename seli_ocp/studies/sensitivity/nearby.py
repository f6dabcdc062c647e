"""Solve a result's problem again with one parameter moved a little, for differences."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ...errors import InputError
from ...model.control_problem import ControlProblem
from ...model.game import Game
from ...numerics import EPSILON
from ...results.solution import Solution
from ...solvers.api import evaluate, solve
from ...solvers.options import SMALLEST_TOL
from ...solvers.planner.following import plan_near, problem_of
from ...solvers.stationary import solve_stationary
from ..settings import LIMIT
from .finite_differences import Differences, differentiate
from .keys import Key, directions_of, level, moved

_TIGHTER = 1e-4  # than `tol`, for the solves: a difference divides their errors by the step
_NUDGE = 1e-9  # a parameter that cannot move by this part of its size is on its bound


def by_differences(result: Any, key: Key, tol: float) -> Differences:
    """Differentiate a result by differences of solves that start from it."""
    is_limit = key.name.endswith(LIMIT)
    size = abs(level(result, key)) if is_limit else _size(result.game, key)
    problem_at: Callable[[float], Any] = partial(moved, result.game, key)
    if isinstance(result, Solution) and result.method == "planner":
        problem_at = partial(_moved_plan, problem_of(result), key)
    tight = max(_TIGHTER * tol, SMALLEST_TOL)
    accuracy = tight if isinstance(result, Solution) else EPSILON
    return differentiate(result, problem_at, partial(_solve, tight), size, tol, accuracy)


def may_be_one_sided(result: Any, key: Key) -> bool:
    """Tell whether a change of one sign in the parameter would make the game invalid.

    That includes a declared bound, a control's bounds that coincide, and a rate of zero. It leaves
    out a temperature of zero, as raising that rounds off every jump, in ever thinner layers.
    """
    game, valid = result.game, []
    for sign in (-1, 1):
        with suppress(InputError):
            valid.append(moved(game, key, sign * _NUDGE * max(_size(game, key), 1.0)).system)
    return len(valid) == 1 and not valid[0].temperature[game.system.temperature == 0].any()


def _size(game: Game, key: Key) -> float:
    return float(directions_of(game, [key]).size(game.system.table)[0])


def _moved_plan(problem: ControlProblem, key: Key, amount: float) -> ControlProblem:
    if not key.name.endswith(LIMIT):
        return replace(problem, game=moved(problem.game, key, amount))
    caps, totals = (
        tuple(x._replace(most=x.most + amount * (x.name + LIMIT == key.name)) for x in limits)
        for limits in (problem.caps, problem.totals)
    )
    return replace(problem, caps=caps, totals=totals)


def _solve(tol: float, start: Any, problem: Any) -> Any:
    """Solve a nearby problem in the way in which `start` was solved."""
    if not isinstance(start, Solution):
        # Newton's method goes on to rounding whatever the tolerance, so the start's own will do.
        return solve_stationary(problem, start.tol, guess=start)
    if start.method == "planner":
        return plan_near(start, problem, tol)
    if start.method == "fixed policy":
        return evaluate(problem, start, tol)
    return solve(problem, "indirect", tol, guess=start)
