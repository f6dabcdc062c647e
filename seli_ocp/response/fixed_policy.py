"""The response of players who keep to a given policy."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..model.controls import PINNED
from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array
from ..numerics.piecewise import Piecewise
from ..numerics.roots import sign_changes
from .gradual import may_be_gradual
from .method import Method
from .outcome import outcome
from .policy import Gradual, Policy, mesh_through, node_points, threshold_levels
from .response import Response
from .rounds import Guess, Request, in_blocks, settle


def follow_policy(request: Request, policy: Piecewise, guess: Guess) -> Response:
    """The values are the policy's own."""
    task = partial(settle, partial(_round, request, policy), request)
    return Response.join(list(in_blocks(task, request.setup, guess)))


def _round(request: Request, policy: Piecewise, guess: Guess) -> tuple[Response, Array]:
    setup, flow, system, old = request.setup, request.flow, request.flow.system, guess.value.mesh

    def levels(class_index: Array, t: Array) -> tuple[Array, Array]:
        points = flow.points(class_index, t)
        return threshold_levels(system, class_index, points, policy(t, class_index))

    crossings = None
    if setup.edges is None and system.has_thresholds:
        crossings = sign_changes(levels, old, guess.value.size + 1, request.precision)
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
    """This method optimises nothing: everyone keeps to the given policy."""

    def __init__(self, policy: Piecewise) -> None:
        self.policy = policy

    def respond(self, request: Request, guess: Guess) -> Response:
        return follow_policy(request, self.policy, guess)

    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        return control
