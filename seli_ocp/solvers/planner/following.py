"""Follow a plan's local optimum to a problem whose numbers differ a little, with no search."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from ...errors import ConvergenceError
from ...model.control_problem import ControlProblem
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.failures import Breakdown, Exhausted
from ...numerics.piecewise import Piecewise
from ...results.solution import Places, Solution
from ...systems.multiphase.arcs import Arcs
from ...systems.multiphase.plan import PlanProblem
from ...systems.multiphase.schedule import Schedule
from ...systems.multiphase.solve import solve_on_arcs, solve_on_mesh
from ..options import discretisation
from .as_a_game import from_a_policy
from .results import UNCHECKED, of_extremal


def problem_of(plan: Solution) -> ControlProblem:
    """Return the problem that a plan solves. One that kept no extremal has only its game."""
    assert plan.game is not None
    return plan.extremal[0] if plan.extremal else ControlProblem(plan.game, {}, None, (), ())


def plan_near(plan: Solution, problem: ControlProblem, tol: float) -> Solution:
    """Solve the optimality conditions of `problem` from a plan, or raise `ConvergenceError`.

    The signs of the multipliers are checked, but the result need not have a certificate.
    """
    setup = discretisation(problem.game, tol)
    if not plan.extremal:
        start = replace(plan, curves=plan.curves.stretched(problem.horizon))
        if (found := from_a_policy(problem.game, start, setup, tol)) is None:
            raise ConvergenceError(f"the planner's conditions did not reach tol={tol:g}")
        return found
    old, arcs = plan.extremal
    try:
        arcs = solve_on_arcs(_carried_over(arcs, old.horizon, PlanProblem(problem)), setup, tol)
        arcs = solve_on_mesh(arcs, tol, tol)[0]
    except (Breakdown, Exhausted) as reason:
        raise ConvergenceError(str(reason)) from None
    found = of_extremal(problem.game, arcs, UNCHECKED, tol, sets_levers=False)
    own = {item.name: getattr(found, item.name) for item in fields(found)}
    own["field_bounds"] = np.full((2, len(found.mean_fields)), [[-np.inf], [np.inf]])
    return _LeversApart(**own, problem=problem, steering=arcs.iterate.curves[2])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _LeversApart(Solution):
    """A plan whose game has only a number for each lever, which its curves must override."""

    problem: ControlProblem
    steering: Piecewise  # the problem's controls, among which the levers come after the players'

    def parameters_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        equations = self.problem.system.equations
        (values,) = equations.parameter_values(*self._points(t, class_index)[:2])
        return values if places is None else values[..., places]

    def outputs_at(self, t: Array, class_index: Array, places: Places = None) -> Array:
        own = self.controls_at(t, class_index), self.masses_at(t, class_index)
        (values,) = self.problem.system.equations.outputs(*self._points(t, class_index), *own)
        return values if places is None else values[..., places]

    def _points(self, t: Array, class_index: Array) -> Points:
        problem, (t, class_index) = self.problem, np.broadcast_arrays(t, class_index)
        points = problem.system.points(class_index, t, self.fields_at(t), self.curves.price)
        row, first = points.row.copy(), len(problem.kept) * self.classes
        for k, name in enumerate(problem.levers, first):
            row[..., self.parameters.index(name)] = np.clip(
                self.steering.pick(k, t), *problem.bounds[:, k]
            )
        return points._replace(row=row)


def _carried_over(arcs: Arcs, horizon: float, problem: PlanProblem) -> Arcs[PlanProblem]:
    """Give the arcs another problem, and move their cells with its breakpoints and its horizon."""
    schedule = arcs.schedule
    old = np.append(schedule.start[schedule.is_fixed], horizon)
    new = np.concatenate([[0.0], problem.breakpoints, [problem.horizon]])
    anchors = (old, new) if len(old) == len(new) else (old[[0, -1]], new[[0, -1]])
    iterate = replace(arcs.iterate, problem=problem)
    iterate = iterate.changed(start=np.interp(iterate.z.start, *anchors))
    schedule = replace(schedule, start=np.interp(schedule.start, *anchors))
    arcs = replace(arcs, iterate=iterate, schedule=schedule).on_its_bounds()
    if len(old) == len(new):
        return arcs
    return arcs.rescheduled(Schedule.of(problem, schedule.start, schedule.table))
