"""The indirect method: solve the HJ equations under given mean fields, by policy iteration.

Improve the policy against the value function, solve the linear equation for that policy's value
function, and repeat (Howard, Dynamic Programming and Markov Processes, 1960). It is Newton's method
for the HJ equations (Puterman and Brumelle, Math. Oper. Res. 4, 1979), and converges from any
start.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...model.choices import one_option_each
from ...model.controls import FREE, LOWER, UPPER
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from ...numerics.failures import Breakdown
from ...numerics.mesh import Cuts, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.roots import settled_sign, sign_changes
from ..gradual import abrupt_controls, gradual_controls, needs_junctions
from ..method import Method
from ..outcome import outcome
from ..policy import (
    Gradual,
    Policy,
    mark_junctions,
    mesh_through,
    node_points,
    search_mesh,
    threshold_levels,
)
from ..problem import Problem
from ..response import Response
from ..rounds import Guess, Request, in_blocks, settle
from .minimiser import Choice, minimiser_of

_JUST_BEFORE_END = np.array([1 - 1e-4])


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


def solve_hj(request: Request, guess: Guess) -> Response:
    """Find every class's best response. The guess's control is not used."""
    task = partial(settle, partial(_round, request), request)
    return Response.join(list(in_blocks(task, request.setup, guess)))


def _round(request: Request, guess: Guess) -> tuple[Response, Array]:
    policy, guessed = improved_policy(request, guess)
    response = outcome(request.setup, request.flow, policy, request.tolerance)
    response.policy_residual[:] = response.value_curve.across(response.scheme.nodes) - guessed
    return response, response.has_stale_policy(max(request.policy_residual, request.tolerance))


def find_junctions(
    problem: Problem,
    flow: MeanFieldFlow,
    value: Piecewise,
    precision: float,
    accuracy: float = 0.0,
    controls: Array | slice = slice(None),
) -> Cuts:
    """Find the roots of these controls' switching functions and the thresholds along `value`."""

    def switching_functions(class_index: Array, t: Array) -> tuple[Array, Array]:
        points = flow.points(class_index, t)
        choice = minimiser_of(flow.system)(
            points, value(t, class_index), hints=problem.hints_at(class_index, t)
        )
        gaps, rounding = threshold_levels(flow.system, class_index, points, choice.control)
        switch = choice.switch[:, controls].reshape(len(t), -1)
        noise = choice.noise[:, controls].repeat(3, axis=-1)
        return np.hstack([switch, gaps]), np.hstack([noise, rounding])

    mesh = search_mesh(value.mesh, flow)
    if problem.hints:  # a basin may be the deepest only around the time of its hint
        mesh = Mesh.cut(Cuts.join([mesh.cuts, problem.fixed_cuts(mesh.classes)]), mesh.horizon)
    return sign_changes(switching_functions, mesh, value.size + 1, precision, accuracy)


def improved_policy(request: Request, guess: Guess) -> tuple[Policy, Array]:
    """Return the best policy against the guessed value function, and the guess at its nodes."""
    setup, flow, system, value = request.setup, request.flow, request.flow.system, guess.value
    minimiser = minimiser_of(system)
    is_gradual, junctions = gradual_controls(request, value), None
    abrupt = abrupt_controls(is_gradual)
    if needs_junctions(request, is_gradual):
        junctions = find_junctions(
            request.problem, flow, value, request.precision, request.tolerance, abrupt
        )
    mesh = mesh_through(request, guess, junctions)
    points = node_points(request, mesh, setup.scheme.nodes)
    class_index, t = mesh.class_index[:, None], points.t[..., 0]
    u = value(t, class_index)
    choice = minimiser(points, u, hints=request.problem.hints_at(class_index, t))
    may_jump = minimiser.may_jump or bool(request.problem.hints)
    if setup.edges is not None:
        by_node = Choice(*(part.reshape(t.size, 1, *part.shape[2:]) for part in choice))
        active_set = _active_set(system, mesh.class_index.repeat(t.shape[1]), by_node)
        active_set = active_set.reshape(choice.control.shape)
    else:
        active_set = _active_set(system, mesh.class_index, choice).repeat(t.shape[1], axis=1)
        keep = bool(minimiser.searched) or system.has_thresholds
        mesh = mark_junctions(mesh, active_set[:, 0, abrupt], keep)
        if may_jump and setup.scheme.nodes[-1] == 1:
            # On a junction two basins tie, so the last node takes the one just before it.
            early = mesh.times(_JUST_BEFORE_END)
            hints = request.problem.hints_at(class_index, early)
            near = minimiser(
                flow.points(class_index, early), value(early, class_index), hints=hints
            ).control
            at_end = flow.points(class_index, t[:, -1:])
            choice.control[:, -1:] = minimiser(at_end, u[:, -1:], near, hints).control
    gradual = None
    if is_gradual is not None:
        gradual, sides = _continued(choice, is_gradual)
        active_set = np.where(is_gradual, sides, active_set)

    # Hold a control on its bound for the whole cell, also at a node that lies on a junction. A
    # search knows better: it stops just short of a bound at which H is undefined.
    bound = np.where(active_set == LOWER, system.lower[class_index], system.upper[class_index])
    control = np.where((active_set == FREE) | minimiser.is_searched, choice.control, bound)
    options = system.equations.formulas.options
    control[..., options] = system.clip(control, class_index)[..., options]
    if not np.isfinite(control).all():
        cell, node, _ = np.argwhere(~np.isfinite(control))[0]
        raise Breakdown(
            f"the Hamiltonian of class {mesh.class_index[cell] + 1} has no minimum at t = "
            f"{t[cell, node]:.4g}; bound the control, or give it a convex cost"
        )
    compliance = (active_set == FREE) / np.maximum(choice.curvature, 1e-100)
    blur = (choice.noise * compliance).max(axis=1) / 4
    gain = (np.fmin(choice.cross_curvature, 1e100) * compliance).max(axis=(1, 2), initial=0.0)
    return Policy(mesh, points, control, active_set, blur, gain, gradual), u


def _continued(choice: Choice, is_gradual: Array) -> tuple[Gradual, Array]:
    """Return how far each parabola's vertex lies past a bound, and which bound that is."""
    below, above = (np.maximum(choice.switch[..., side], 0.0) for side in (0, 1))
    beyond = np.zeros_like(choice.control)
    np.divide(above - below, choice.curvature, beyond, where=is_gradual & (choice.curvature > 0))
    sides = np.int8(LOWER) * (below > 0) + np.int8(UPPER) * ((above > 0) & ~(below > 0))
    return Gradual(is_gradual, beyond, choice.curvature), sides


def _active_set(system: System, class_index: Array, choice: Choice) -> Array:
    """Choose one active set (rows, 1, A) for each row of a `Choice` of shape (rows, nodes, A)."""
    rows, nodes, controls = choice.control.shape
    switch = (choice.switch[..., :2] / nodes).sum(axis=1).reshape(rows, -1)
    noise = (choice.noise.sum(axis=1) / nodes).repeat(2, axis=-1)
    sign = settled_sign(class_index, switch, noise).reshape(rows, controls, 2)
    is_flat = ~(choice.curvature > 0).any(axis=1) & (sign[..., 0] == 0)
    active_set = np.where(
        (sign[..., 0] > 0) | is_flat, LOWER, np.where(sign[..., 1] > 0, UPPER, FREE)
    )
    active_set = one_option_each(system.choices, active_set, switch[:, ::2], noise[:, ::2])
    return active_set[:, None].astype(np.int8)
