"""Define the interface of a response method, and the method that follows a fixed policy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.conditions import Conditions, hj_conditions
from ..model.controls import PINNED
from ..model.equations import Equations
from ..model.flow import MeanFieldFlow
from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array
from ..numerics.mesh import Cuts
from ..numerics.piecewise import Piecewise
from ..numerics.roots import sign_changes
from .gradual import may_be_gradual
from .outcome import outcome
from .policy import Gradual, Policy, mesh_through, node_points, threshold_levels
from .problem import Problem
from .response import Response
from .rounds import Guess, Request, in_blocks, settle


class Method(ABC):
    """A way to find the classes' responses. One object serves one solve, and counts its work."""

    ipopt_iterations = 0
    restarts = 0

    @abstractmethod
    def respond(self, request: Request, guess: Guess) -> Response:
        """Return every class's response, or raise `Breakdown`."""

    @abstractmethod
    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        """Guess what the classes, who chose `control` (C, A) for `value`, would do at `points`.

        It serves to guess mean fields, so it affects only the speed.
        """

    def conditions(self, equations: Equations) -> Conditions:
        """Return the optimality conditions from which a mixed equilibrium's arcs are found."""
        return hj_conditions(equations)

    def respond_on_arcs(self, request: Request, policy: Policy, is_mixed: Array) -> Response:
        """Respond on the mesh and the active set of `policy`, or raise `Breakdown`.

        The controls that are marked in `is_mixed` (cells, A) stay as they are.
        """
        return outcome(request.setup, request.flow, policy, request.tolerance)

    def junctions(self, problem: Problem, flow: MeanFieldFlow, response: Response) -> Cuts:
        """Find the junctions inside the cells of a mesh that the user has fixed."""
        return response.mesh.cuts.take(response.mesh.first)

    def better_start(
        self, flow: MeanFieldFlow, own: Response, rival: Response, has_hints: bool
    ) -> Guess | None:
        """Return a guess to start again from, if `rival` lies in a deeper basin of H.

        `has_hints` says that the problem has gained hints of such basins.
        """
        return None


def follow_policy(request: Request, policy: Piecewise, guess: Guess) -> Response:
    """Return the response of players who keep to `policy`. Its values are the policy's own."""
    task = partial(settle, partial(_round, request, policy), request)
    return Response.join(list(in_blocks(task, request.setup, guess)))


def _round(request: Request, policy: Piecewise, guess: Guess) -> tuple[Response, Array]:
    setup, flow, system, old = request.setup, request.flow, request.flow.system, guess.value.mesh

    def threshold_gaps(class_index: Array, t: Array) -> tuple[Array, Array]:
        points = flow.points(class_index, t)
        return threshold_levels(system, class_index, points, policy(t, class_index))

    crossings = None
    if setup.edges is None and system.has_thresholds:
        crossings = sign_changes(threshold_gaps, old, guess.value.size + 1, request.precision)
    mesh = mesh_through(request, guess, crossings)
    points, class_index = node_points(request, mesh, setup.scheme.nodes), mesh.class_index
    wanted = policy(points.t[..., 0], class_index[:, None])
    control = system.clip(wanted, class_index[:, None])
    pinned, zero = np.full(control.shape, PINNED, dtype=np.int8), np.zeros(len(mesh))
    at_nodes = Policy(mesh, points, control, pinned, np.zeros_like(control[:, 0]), zero)
    if setup.skips_junctions:
        is_gradual = may_be_gradual(system.equations)
        at_nodes = replace(at_nodes, gradual=Gradual(is_gradual, (wanted - control) * is_gradual))
    return outcome(setup, flow, at_nodes, request.tolerance), zero.astype(bool)


class FixedPolicy(Method):
    """This method optimises nothing: everyone keeps to the policy that the user supplied."""

    def __init__(self, policy: Piecewise) -> None:
        self.policy = policy

    def respond(self, request: Request, guess: Guess) -> Response:
        return follow_policy(request, self.policy, guess)

    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        return control
