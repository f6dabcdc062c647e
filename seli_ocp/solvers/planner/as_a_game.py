"""Refine a plain planner's optimum as the equilibrium of a game with externalities.

The reduced system and its certificate then apply, at a cost linear in the classes and states.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ConvergenceError
from ...model.control_problem import ControlProblem
from ...model.externalities import with_externalities
from ...model.flow import MeanFieldFlow
from ...model.game import Game
from ...model.system import System
from ...numerics import Array, memory
from ...numerics.arnoldi import ritz_values
from ...numerics.history import History
from ...numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import gauss_points, quadrature
from ...numerics.refinement import equal_parts
from ...numerics.schemes import scheme
from ...numerics.sparse import times
from ...response.footprint import linearised_floats
from ...response.indirect.method import Indirect
from ...response.problem import Discretisation, Problem
from ...response.rounds import Request
from ...results.curves import Curves
from ...results.solution import Solution
from ...systems.reduced.fixed_point import FixedPoint
from ...systems.reduced.start import Start, cold_start, warm_start
from ..run import Run
from ..strategies import solve_to_tolerance
from ..tolerances import ROUGH
from .nlp import Optimum

_SCHEME = scheme("radau", 3)  # of the first mean fields
_INTERVALS = 40
_AT_ONCE = 1 << 17  # cells times states, which bounds the memory that summing the costs takes
_ITERATIONS_ALONE = 60  # it took 4 to 10 on rings and tori, with and without budgets
_DAMPING_AFTER_NLP = 0.01
# The externalities triple the mean fields and need a finer mesh, so memory is 2 to 4 times as much.
_LARGER = 3
_ARNOLDI_STEPS = 40  # about as many products as one Newton step takes


class _AtNodes(NamedTuple):
    """A start for that game, at the nodes of K cells and for C classes."""

    field: Array  # (K, d, F)
    mass: Array  # (K, d, C, n)
    control: Array  # (K, d, C, A)
    value: Array  # (K, d, C, n)
    price: Array  # (C, B)


def from_the_nlp(
    problem: ControlProblem, found: Optimum, setup: Discretisation, tol: float
) -> Solution:
    """Return the stationary point near the NLP's solution, or raise `ConvergenceError`."""
    game, t = problem.game, found.mesh.times(_SCHEME.nodes)
    growth = np.exp((game.discount - problem.discount)[:, None] * t[..., None, None])
    near = _AtNodes(
        found.fields(t),
        problem.masses(found.states(t)),
        problem.players_controls(found.policy(t)),
        problem.masses(found.costates(t)) * growth,
        np.maximum(problem.by_class(found.costate[0])[:, len(game.states) :], 0.0),
    )
    conditions, start = _refinement(game.system, setup, found.mesh, near)
    run = Run(game, conditions, setup, Indirect(), "planner's", tol)
    return _for_the_game(game, solve_to_tolerance(run, replace(start, damping=_DAMPING_AFTER_NLP)))


def from_a_policy(
    game: Game, before: Solution, setup: Discretisation, tol: float
) -> Solution | None:
    """Return a stationary point near the evaluated policy `before`, unless it is a saddle."""
    system, curves, mesh = game.system, before.curves, _mesh_like(before.curves.field.mesh)
    if system.equations.formulas.is_sparse:
        memory.require(
            _LARGER * linearised_floats(system, len(curves.mass.mesh), setup.scheme.degree),
            f"the planner's problem (classes: {before.classes:,}; states: {len(before.states):,})",
            "bin the classes, use fewer states or give a larger tol",
        )
    t, class_index = mesh.times(_SCHEME.nodes), np.arange(before.classes)
    at_nodes = (f(t[..., None], class_index) for f in (curves.mass, curves.control, curves.value))
    mass, control, value = at_nodes
    near = _AtNodes(curves.field(t), mass, system.clip(control, class_index), value, curves.price)
    conditions, start = _refinement(system, setup, mesh, near)
    run = Run(game, conditions, setup, Indirect(), "planner's", tol, History(_ITERATIONS_ALONE))
    try:
        found = solve_to_tolerance(run, start)
    except ConvergenceError:
        return None
    return _for_the_game(game, found) if is_stable(conditions, setup, found.curves) else None


def _mesh_like(mesh: Mesh) -> Mesh:
    """Divide the long intervals of `mesh`, and drop its slivers."""
    edges = equal_parts(mesh, np.full(len(mesh), mesh.horizon / _INTERVALS)).time
    edges = edges[np.diff(edges, append=mesh.horizon) > 1e-5 * mesh.horizon]
    return Mesh.common(np.concatenate([[0.0], edges[1:], [mesh.horizon]]))


def _refinement(
    system: System, setup: Discretisation, mesh: Mesh, found: _AtNodes
) -> tuple[Problem, Start]:
    """Pose the game with externalities, and turn `found` into a start for it."""
    classes, fields = system.weight.shape
    plain = with_externalities(system, np.ones(2 * fields))
    field = np.pad(found.field, [(0, 0), (0, 0), (0, 2 * fields)])
    t = mesh.times(_SCHEME.nodes)[..., None]
    points = plain.points(np.arange(classes), t, field[:, :, None], found.price)
    (parts,) = plain.equations.control_quantity(*points, found.value, found.control)
    external = system.share @ times(parts, found.mass)[..., -2 * fields :]
    scale = np.maximum(np.abs(external).max(axis=(0, 1)), 1.0)
    field[..., fields:] = external / scale
    problem = Problem(with_externalities(system, scale))
    start = cold_start(problem, setup, Piecewise(mesh, _SCHEME.node_curve @ field))
    return problem, replace(start, flow=replace(start.flow, price=found.price))


def _for_the_game(game: Game, result: Solution) -> Solution:
    """Drop the externalities, from the mean fields and from the costs."""
    curves, count = result.curves, len(game.mean_fields)
    curves = replace(
        curves, field=Piecewise(curves.field.mesh, curves.field.coefficients[..., :count])
    )
    least, greatest = result.field_bounds
    return replace(
        result,
        method="planner",
        class_costs=_costs(game.system, curves, result.junctions),
        curves=curves,
        field_bounds=(least[:count], greatest[:count]),
    )


def _costs(system: System, curves: Curves, junctions: list[Array]) -> Array:
    """Integrate each class's cost through every junction, also those that the mesh skips."""
    flow, own = MeanFieldFlow(system, curves.field, 0 * curves.price), curves.mass.mesh
    owner = own.classes.repeat([len(t) for t in junctions])
    kinks = Cuts.of(owner, np.concatenate(junctions), JUNCTION)
    fading = Cuts.of(own.classes[:, None], system.discount_times, KINK)
    mesh = Mesh.cut(Cuts.join([own.cuts, kinks, fading]), own.horizon)
    nodes = gauss_points(curves.mass.size + 2)
    means, together = np.empty(len(mesh)), max(_AT_ONCE // system.initial.shape[1], 1)
    for first in range(0, len(mesh), together):
        part = mesh.take(block := slice(first, first + together))
        t, class_index = part.times(nodes), part.class_index[:, None]
        control = system.clip(curves.control(t, class_index), class_index)
        _, running, _ = system.equations.generator(*flow.points(class_index, t), control)
        running *= np.exp(-system.discount[class_index] * t)[..., None]
        means[block] = (running * curves.mass(t, class_index)).sum(axis=-1) @ quadrature(nodes)
    final = curves.mass.take(own.last).across(np.ones(1))[:, 0]
    terminal = (final * flow.terminal(mesh.classes)[0]).sum(axis=1)
    return np.add.reduceat(mesh.width * means, mesh.first) + terminal * np.exp(
        -system.discount * own.horizon
    )


def is_stable(problem: Problem, setup: Discretisation, curves: Curves) -> bool:
    """Tell whether an equilibrium of the game with externalities is a minimum, and no saddle.

    At a saddle, some change in the mean fields pays for itself: the response to it, externalities
    included, is a larger change of the same kind. So the fixed point's residual has an eigenvalue
    with a positive real part. Those lie at the edge of the spectrum, which Arnoldi's method finds
    first. Only their signs matter, so a rough response will do.
    """
    start = warm_start(problem, setup, curves, ROUGH)
    response = Indirect().respond(Request(problem, setup, start.flow, ROUGH), start.guess)
    point = FixedPoint(problem, setup, start.flow, response, ROUGH)
    values, _ = ritz_values(
        lambda x: point.jacobian(x[:, None])[:, 0], len(point.residual), _ARNOLDI_STEPS
    )
    return bool((values.real < 0).all())
