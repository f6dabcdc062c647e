"""Adapt the direct method to the `Method` interface that the reduced system calls."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...model.choices import normalised
from ...model.conditions import Conditions
from ...model.controls import FREE, LOWER, UPPER
from ...model.equations import Equations
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from ...numerics.failures import Breakdown
from ...numerics.mesh import Cuts
from ..method import Method
from ..outcome import outcome
from ..policy import Policy
from ..problem import Problem
from ..response import Response
from ..rounds import Guess, Request, in_blocks
from .active_set import DenseOutput
from .basins import has_hill
from .lagrangian import lagrangian_of, limits_of
from .nlp import Optimum
from .rounds import Rounds
from .scaling import Start, scaled
from .solver import ClassSolver

# A multiplier that is wrong by this many tolerances, relative to its terms, is no rounding.
_WRONG, _LEAST_TOLERANCE = 100.0, 1e-12


class Direct(Method):
    def respond(self, request: Request, guess: Guess) -> Response:
        results = list(in_blocks(partial(_respond, request), request.setup, guess))
        self.ipopt_iterations += sum(iterations for _, iterations in results)
        responses = []
        for result, _ in results:
            if isinstance(result, Breakdown):
                raise result
            responses.append(result)
        return Response.join(responses)

    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        """Correct the NLP's control to first order for the change in its data."""
        classes = np.arange(len(control))
        control = system.clip(control, classes)
        s = lagrangian_of(system.equations).slopes(points, value, control, control, control)
        with np.errstate(all="ignore"):
            moved = system.clip(control - s.slope / np.fmax(s.curvature, 0.0), classes)
        return normalised(system.choices, np.where(np.isfinite(moved), moved, control))

    def conditions(self, equations: Equations) -> Conditions:
        return lagrangian_of(equations).conditions

    def respond_on_arcs(self, request: Request, policy: Policy, is_mixed: Array) -> Response:
        solver = ClassSolver(request)
        try:
            return _held_on_arcs(solver, request, policy, is_mixed)
        finally:
            self.ipopt_iterations += solver.iterations

    def junctions(self, problem: Problem, flow: MeanFieldFlow, response: Response) -> Cuts:
        curves = response.value_curve, response.control_curve
        return DenseOutput(flow, *curves, response.scheme.nodes).junctions(0.0)

    def better_start(
        self, flow: MeanFieldFlow, own: Response, rival: Response, has_hints: bool
    ) -> Guess | None:
        """Return a guess from `rival` if it lies in a deeper local minimum, or else None.

        The NLP's own Lagrangian decides, so a rival that is simply wrong is never taken up.
        """
        system, mesh = flow.system, rival.mesh
        class_index, t = mesh.class_index[:, None], mesh.times(rival.scheme.nodes)
        points, u = flow.points(class_index, t), own.value_curve(t, class_index)
        mine = system.clip(own.control_curve(t, class_index), class_index)
        theirs = system.clip(rival.control, class_index)
        (height, rounding), (other, _) = (
            lagrangian_of(system.equations).heights(points, u, control)
            for control in (mine, theirs)
        )
        is_deeper = has_hill(flow, points, u, mine, theirs) & (other < height - 4 * rounding)
        if not is_deeper.any():
            return None
        cuts = own.mesh.cuts.take(own.mesh.origin > 0)
        return Guess(rival.value_curve, cuts, rival.control_curve)


def _respond(request: Request, guess: Guess) -> tuple[Response | Breakdown, int]:
    """Respond for some classes. A failure is returned, so a worker still reports iterations."""
    rounds = Rounds(request)
    try:
        return rounds.respond(guess), rounds.solver.iterations
    except np.linalg.LinAlgError:
        return Breakdown("the collocation equations are singular"), rounds.solver.iterations
    except Breakdown as failure:
        return failure, rounds.solver.iterations


def _held_on_arcs(
    solver: ClassSolver, request: Request, policy: Policy, is_mixed: Array
) -> Response:
    """Let IPOPT find the costates and the other free controls on a mixed equilibrium's arcs.

    On an arc the NLP has a whole line of solutions, so the mixed control is held where the
    equilibrium needs it. It is one of those solutions only if its multiplier is then zero.
    """
    flow, mesh, scheme = request.flow, policy.mesh, request.setup.scheme
    guess = outcome(request.setup, flow, policy, request.tolerance)
    limits = limits_of(flow.system, mesh, policy.points, guess.value, policy.control)
    control = limits.clip(policy.control)
    start = Start(mesh, policy.points, limits, control, guess.value, guess.value_end)
    nlps = scaled(flow, scheme, start)
    is_held = (policy.active_set != FREE) | is_mixed[:, None]
    by_class = enumerate(np.split(is_held, mesh.first[1:]))
    ends = (solver.holding(nlps.of_class(k), own) for k, own in by_class)
    found = Optimum(*map(np.concatenate, zip(*ends, strict=True)))

    slope, side = found.slope, policy.active_set
    wrong = np.select([side == LOWER, side == UPPER], [-slope, slope], np.abs(slope))
    wrong *= is_mixed.any(axis=0) & (limits.lower < limits.upper)
    size = np.maximum.reduceat(nlps.size.max(axis=1), mesh.first).repeat(mesh.counts, axis=0)
    is_wrong = wrong > _WRONG * max(request.tolerance, _LEAST_TOLERANCE) * size[:, None]
    if is_wrong.any():
        whose = f"class {mesh.class_index[is_wrong.any(axis=(1, 2))][0] + 1}"
        raise Breakdown(f"IPOPT's multipliers do not bear out the arcs of {whose}")
    policy = replace(policy, control=np.where(is_held, policy.control, found.control))
    return outcome(request.setup, flow, policy, request.tolerance, (found.value, found.value_end))
