"""The indirect method: the control minimises H by formula, and u solves the HJ equations."""

from __future__ import annotations

from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from ...numerics.mesh import Cuts
from ..method import Method
from ..problem import Problem
from ..response import Response
from ..rounds import Guess, Request
from .improvement import find_junctions
from .minimiser import minimiser_of
from .policy_iteration import solve_hj


class Indirect(Method):
    def respond(self, request: Request, guess: Guess) -> Response:
        return solve_hj(request, guess)

    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        return minimiser_of(system)(points, value).control

    def junctions(self, problem: Problem, flow: MeanFieldFlow, response: Response) -> Cuts:
        return find_junctions(problem, flow, response.value_curve, 0.0)

    def better_start(
        self, flow: MeanFieldFlow, own: Response, rival: Response, has_hints: bool
    ) -> Guess | None:
        return (
            Guess(rival.value_curve, own.mesh.cuts.take(own.mesh.origin > 0)) if has_hints else None
        )
