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
from ..numerics.failures import Breakdown, Overgrown
from ..numerics.history import History
from ..numerics.sparse import dense
from ..response.problem import Problem
from ..response.response import curve
from ..response.rounds import Guess
from ..systems.reduced.fixed_point import FixedPoint
from ..systems.reduced.iteration import FixedPointIteration
from ..systems.reduced.loop import converge
from ..systems.reduced.start import Start, cold_start

_TOLERANCE = 1e-5  # inner: each equilibrium only starts the next
_FIRST, _LAST = 0.1, 1e-7  # ε, relative to the typical cost per unit time
# The factor by which ε falls in one step: at first, at most, and when the path counts as lost.
_FIRST_RATIO, _MOST_RATIO, _LEAST_RATIO = 4.0, 30.0, 1.15
_SMOOTHEST_RATIO = 1e-3  # to find a first equilibrium, ε may rise by one over this
_EASY_STEPS = 3  # an equilibrium found in so few lets the ratio grow


def smoothed_path(
    stuck: FixedPointIteration, history: History
) -> Iterator[tuple[float, FixedPoint, Start]]:
    """Yield each ε and its equilibrium, for as long as those can be found.

    With each comes the start that it predicts for the game itself.
    """
    system, setup, response = stuck.problem.system, stuck.setup, stuck.nearest.response
    equations = _smoothed(system)
    by_epsilon = Derivatives(equations, equations.formulas.row[-1])
    scale = np.maximum.reduceat(np.abs(response.value).max(axis=(1, 2)), response.mesh.first)
    scale = np.maximum(scale, 1e-3 * scale.max()) / system.horizon
    point, reached, ratio = None, _FIRST * _FIRST_RATIO, _FIRST_RATIO
    while reached > _LAST and ratio > (_LEAST_RATIO if point else _SMOOTHEST_RATIO):
        epsilon = reached / ratio
        table = np.column_stack([system.table, epsilon * scale])
        problem = replace(stuck.problem, system=replace(system, equations=equations, table=table))
        before = len(history.steps)
        try:
            if point is None:
                start = cold_start(problem, setup)
            else:
                start = _predicted(problem, point, by_epsilon, (epsilon - reached) * scale)
            iteration = FixedPointIteration(problem, setup, stuck.method, start)
            is_found = converge(iteration, _TOLERANCE, history, is_predicted=point is not None)
        except (Overgrown, Breakdown):
            is_found = False
        if not is_found:  # so take a shorter step, or make a smoother start
            ratio = math.sqrt(ratio) if point else ratio / _MOST_RATIO
            continue
        is_easy = len(history.steps) - before <= _EASY_STEPS
        ratio = min(ratio**1.5 if is_easy else ratio, _MOST_RATIO) if point else _FIRST_RATIO
        point, reached = iteration.point, epsilon
        yield reached, point, _predicted(stuck.problem, point, by_epsilon, -reached * scale)


def _predicted(
    problem: Problem, point: FixedPoint, by_epsilon: Derivatives, change: Array
) -> Start:
    """Follow the path's tangent from `point`, for a `change` in each class's ε."""
    tangent, response = point.tangent, point.response
    *_, hamiltonian, _, flux = tangent.node_derivatives(by_epsilon)
    amount = change[response.mesh.class_index, None, None, None]
    direct = tangent(
        point.rest()._replace(hamiltonian=amount * dense(hamiltonian), flux=amount * dense(flux))
    )
    step = point.move(*point.solve(point.residual + point.effect(direct)[:, 0], 0.0, 1e-6))
    moved = curve(
        response.mesh,
        response.scheme.backward_curve,
        direct.value[..., 0],
        direct.value_end[..., 0],
    )
    value = replace(moved, coefficients=moved.coefficients + step.value.coefficients)
    excess, order = response.error(with_control=False) / _TOLERANCE, response.scheme.degree
    flow = replace(step.flow, system=problem.system)
    cuts = point.setup.lattice.adapt(response.mesh, excess, order, flow.kinks, coarsen=True)
    return Start(flow, Guess(value, cuts, response.control_curve), 0.0, _TOLERANCE)


def _smoothed(system: System) -> Equations:
    """The same equations, with ε as one more column of the table."""
    f = system.equations.formulas
    epsilon, lower, upper = ca.SX.sym("epsilon"), f.lower, f.upper
    is_bounded = ca.logic_and(upper - lower < math.inf, upper > lower)
    middle = ca.if_else(is_bounded, (lower + upper) / 2, ca.fmin(ca.fmax(0, lower), upper))
    penalty = epsilon * ((f.control - middle) / ca.if_else(is_bounded, upper - lower, 1)) ** 2
    penalty[f.options] = 0  # which must stay linear
    cost = f.running_cost + f.owners @ penalty
    return Equations.of(replace(f, row=ca.vertcat(f.row, epsilon), running_cost=cost))
