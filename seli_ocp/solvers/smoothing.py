"""Reach a game that stalls through a chain of smoother ones.

Where a Hamiltonian has almost no curvature, the best response flips between its bounds at the least
change in the mean fields, and the iteration chatters. A cost ε·(a − middle)² gives it curvature.
Each equilibrium then starts the next, as ε falls to nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from ..model.derivatives import Derivatives
from ..model.equations import Equations
from ..model.system import System
from ..numerics import Array
from ..response.cells import curve
from ..response.newton import FixedPoint
from ..response.problem import Breakdown, Overgrown, Problem, Stalled
from ..response.respond import Optimiser
from .continuation import Continuation
from .run import Run
from .start import Start, cold_start

_TOLERANCE = 1e-5
_FIRST, _LAST = 0.1, 1e-7  # ε, relative to the typical cost per unit time


def smoothed_path(
    run: Run, stuck: FixedPoint, optimiser: Optimiser | None
) -> Iterator[tuple[FixedPoint, Start]]:
    """Yield the equilibria of ever less smoothed games, for as long as they can be found.

    With each comes the start that it predicts for the game itself.
    """
    system, setup, response = run.problem.system, run.setup, stuck.response
    equations = _smoothed(system)
    by_epsilon = Derivatives(equations, equations.formulas.row[-1])
    scale = np.maximum.reduceat(np.abs(response.value).max(axis=(1, 2)), response.mesh.first)
    scale = np.maximum(scale, 1e-3 * scale.max()) / system.horizon
    point, reached, ratio = None, _FIRST * 4, 4.0
    while reached > _LAST and ratio > (1.15 if point else 1e-3):
        epsilon = reached / ratio
        table = np.column_stack([system.table, epsilon * scale])
        problem = replace(run.problem, system=replace(system, equations=equations, table=table))
        before = len(run.history)
        try:
            if point is None:
                start = cold_start(problem, setup)
            else:
                start = _predicted(problem, point, by_epsilon, (epsilon - reached) * scale)
            state = Continuation(problem, setup, start, optimiser)
            for trial in state.settle(_TOLERANCE, run.check_limits, patience=4 if point else 12):
                run.record(trial.norm, trial.response)
                if point and trial.norm > 10 * state.nearest.norm + _TOLERANCE:
                    raise Stalled("the path was lost")
        except (Stalled, Overgrown, Breakdown):
            ratio = math.sqrt(ratio) if point else ratio / 30  # a shorter step, or a smoother start
            continue
        is_easy = len(run.history) - before <= 3
        ratio = min(ratio**1.5 if is_easy else ratio, 30.0) if point else 4.0
        point, reached = state.point, epsilon
        yield point, _predicted(run.problem, point, by_epsilon, -reached * scale)


def _predicted(
    problem: Problem, point: FixedPoint, by_epsilon: Derivatives, change: Array
) -> Start:
    """Follow the path's tangent from `point`, for a `change` in each class's ε."""
    tangent, response = point.tangent, point.response
    *_, hamiltonian, _, flow = tangent.node_derivatives(by_epsilon)
    amount = change[response.mesh.owner, None, None, None]
    direct = tangent(point.rest()._replace(hamiltonian=amount * hamiltonian, flow=amount * flow))
    step = point.move(*point.solve(point.residual + point.effect(direct)[:, 0], 0.0, 1e-6))
    moved = curve(
        response.mesh,
        response.scheme.backward_curve,
        direct.value[..., 0],
        direct.value_end[..., 0],
    )
    value = replace(moved, coefficients=moved.coefficients + step.value.coefficients)
    excess, order = response.error(with_control=False) / _TOLERANCE, response.scheme.degree
    market = replace(step.market, system=problem.system)
    cuts = point.setup.lattice.adapt(response.mesh, excess, order, market.kinks, coarsen=True)
    return Start(market, value, cuts, 0.0, _TOLERANCE)


def _smoothed(system: System) -> Equations:
    """The same equations, with ε as one more column of the table."""
    f = system.equations.formulas
    epsilon, cost = ca.SX.sym("epsilon"), ca.SX(f.running_cost)
    for k, state in enumerate(f.control_state):
        lower, upper = f.lower[k], f.upper[k]
        is_bounded = ca.logic_and(upper - lower < math.inf, upper > lower)
        middle = ca.if_else(is_bounded, (lower + upper) / 2, ca.fmin(ca.fmax(0, lower), upper))
        cost[state] += (
            epsilon * ((f.control[k] - middle) / ca.if_else(is_bounded, upper - lower, 1)) ** 2
        )
    return Equations.of(replace(f, row=ca.vertcat(f.row, epsilon), running_cost=cost))
