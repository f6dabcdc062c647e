"""Reach a game that stalls through ever longer horizons.

Over a short horizon players hardly affect one another, so the equilibrium is unique and easily
found. Each one, stretched in time, then starts the next: natural parameter continuation (Allgower
and Georg, Introduction to Numerical Continuation Methods, 2003).
"""

from __future__ import annotations

import math
from dataclasses import replace

from ..numerics.failures import Breakdown, Overgrown
from ..numerics.history import History
from ..numerics.lattice import Lattice
from ..response.problem import Discretisation, Problem
from ..systems.reduced.fixed_point import FixedPoint
from ..systems.reduced.iteration import FixedPointIteration
from ..systems.reduced.loop import converge
from ..systems.reduced.start import Start, cold_start, warm_start

_TOLERANCE = 1e-4  # inner: each equilibrium only starts the next
_SHORTENING, _SHORTEST = 8.0, 1e-3  # of the horizon, until a first equilibrium is found
_FIRST_GROWTH, _LEAST_GROWTH = 1.5, 1.04  # of the horizon in one step


def through_horizons(stuck: FixedPointIteration, history: History) -> Start | None:
    """A start at the game's own horizon, or None if the path is lost."""
    horizon, point = stuck.problem.system.horizon, None
    reached, growth = horizon, _FIRST_GROWTH
    while point is None and reached > _SHORTEST * horizon:
        reached /= _SHORTENING
        point = _equilibrium(stuck, reached, None, history)
    while point is not None and growth > _LEAST_GROWTH:
        if reached == horizon:
            return _stretched(point, stuck.problem, stuck.setup)
        wanted = min(reached * growth, horizon)
        if (found := _equilibrium(stuck, wanted, point, history)) is None:
            growth = math.sqrt(wanted / reached)
        else:
            point, reached = found, wanted
    return None


def _equilibrium(
    stuck: FixedPointIteration, horizon: float, shorter: FixedPoint | None, history: History
) -> FixedPoint | None:
    """The table keeps the game's own horizon, so its terms stay those that were checked."""
    problem = Problem(replace(stuck.problem.system, horizon=horizon))
    setup = replace(stuck.setup, lattice=Lattice(horizon))
    try:
        start = (
            cold_start(problem, setup) if shorter is None else _stretched(shorter, problem, setup)
        )
        iteration = FixedPointIteration(problem, setup, stuck.method, start)
        return iteration.point if converge(iteration, _TOLERANCE, history) else None
    except (Overgrown, Breakdown):
        return None


def _stretched(point: FixedPoint, problem: Problem, setup: Discretisation) -> Start:
    return warm_start(problem, setup, point.response.curves(point.flow), _TOLERANCE)
