"""What the reduced system asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..model.conditions import Conditions, hj_conditions
from ..model.equations import Equations
from ..model.flow import MeanFieldFlow
from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array
from ..numerics.mesh import Cuts
from .outcome import outcome
from .policy import Policy
from .problem import Problem
from .response import Response
from .rounds import Guess, Request


class Method(ABC):
    """One object serves one solve, and counts its work."""

    ipopt_iterations = 0
    restarts = 0

    @abstractmethod
    def respond(self, request: Request, guess: Guess) -> Response:
        """Every class's response, or `Breakdown`."""

    @abstractmethod
    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        """Roughly what all classes, who chose `control` (C, A) for `value`, would do at `points`.

        It serves to guess mean fields, so it affects only the speed.
        """

    def conditions(self, equations: Equations) -> Conditions:
        """Its optimality conditions, from which the arcs of a mixed equilibrium are found."""
        return hj_conditions(equations)

    def respond_on_arcs(self, request: Request, policy: Policy, is_mixed: Array) -> Response:
        """The response on the mesh and the active set of `policy`, or `Breakdown`.

        The controls that are marked in `is_mixed` (cells, A) stay as they are.
        """
        return outcome(request.setup, request.flow, policy, request.tolerance)

    def junctions(self, problem: Problem, flow: MeanFieldFlow, response: Response) -> Cuts:
        """Those inside the cells of a mesh that the user has fixed."""
        return response.mesh.cuts.take(response.mesh.first)

    def better_start(
        self, flow: MeanFieldFlow, own: Response, rival: Response, has_hints: bool
    ) -> Guess | None:
        """Where to start again, if `rival` lies in a deeper basin of H.

        `has_hints` says that the problem has gained hints of such basins.
        """
        return None
