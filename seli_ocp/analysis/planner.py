"""The planner's optimum and the price of anarchy.

One collocation NLP over all classes finds the optimum, on a modest mesh. Its optimality conditions
are a game with externalities, so the usual loop then refines it to `tol` and certifies it.

With many states the NLP takes a hundred times as long as the loop. So there the loop first tries
alone, and the NLP is used only if that finds no minimum.
"""

from __future__ import annotations

import time
from dataclasses import replace

import casadi as ca
import numpy as np

from ..equilibrium.loop import History
from ..equilibrium.start import Start, cold_start
from ..errors import ConvergenceError, InputError, brief
from ..methods.indirect import Indirect
from ..model.externalities import with_externalities
from ..model.game import Game
from ..model.kinks import check_smooth
from ..model.system import System
from ..model.trials import trial_times, trials
from ..numerics import Array, interrupts, memory
from ..numerics.failures import Breakdown, Exhausted
from ..numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import gauss_points, quadrature
from ..numerics.schemes import scheme
from ..numerics.sparse import times
from ..response.flow import MeanFieldFlow
from ..response.problem import Discretisation, Problem
from ..solution.curves import Curves
from ..solvers.api import evaluate, solve
from ..solvers.given import Given
from ..solvers.options import check_game, check_tol, discretisation
from ..solvers.refinement import solve_to_tolerance
from ..solvers.run import Run
from ..storage.solution import Solution
from .footprint import linearised_floats
from .planner_nlp import FAINTEST, Optimum, optimise_population
from .planner_stability import is_stable

_SCHEME = scheme("radau", 3)
_INTERVALS = 40
_AT_ONCE = 1 << 17  # cells times states, which bounds the memory that summing the costs takes
_AN_INSTANT = 1e-9  # of time left, which must be positive
_ROUGH = 1e-4  # the tolerance of the policy that the NLP starts from
_ITERATIONS_ALONE = 60  # it took 4 to 10 on rings and tori, with and without budgets
_DAMPING_AFTER_NLP = 0.01
# The externalities triple the mean fields and need a finer mesh, so memory is 2 to 4 times as much.
_LARGER = 3


@interrupts.watched()
@memory.reported()
def solve_planner(
    game: Game, tol: float = 1e-8, *, guess: Given | None = None, max_seconds: float | None = None
) -> Solution:
    """The controls that minimise the population's mean cost, or `ConvergenceError`.

    The search descends from the policy `guess`, by default the equilibrium, to a local minimum.
    `value` is then the cost to the whole population of one more player in a state, and the
    certificate refers to the planner's own optimality conditions.
    """
    setup = discretisation(check_game(game), check_tol(tol), max_seconds=max_seconds)
    _check_control_fields(game)
    run = Run(game, Problem(game.system), setup, Indirect(), "planner's", tol)

    def seconds_left() -> float | None:
        return max_seconds and max(setup.deadline - time.perf_counter(), _AN_INSTANT)

    if guess is None:
        try:
            guess = solve(game, "indirect", _ROUGH, max_seconds=seconds_left())
        except ConvergenceError as error:
            guess = error.best or dict.fromkeys(game.controls, 0.0)
    try:
        with interrupts.until(setup.deadline):
            interrupts.check()
        before = evaluate(game, guess, _ROUGH, max_seconds=seconds_left())
        with interrupts.until(setup.deadline):
            mesh = _mesh_like(before.curves.field.mesh)
            is_faint = np.exp(-game.system.discount.max() * game.horizon) < FAINTEST
            is_sparse = game.system.equations.formulas.is_sparse
            if (is_sparse or is_faint) and (alone := _by_the_loop_alone(run, mesh, before)):
                return alone
            found = optimise_population(game.system, mesh, _SCHEME, before.curves)
            run.problem, start = _refinement(game.system, setup, mesh, found)
    except (Breakdown, Exhausted) as reason:
        raise run.failure(reason, None) from None
    try:
        result = _for_the_game(
            game, solve_to_tolerance(run, replace(start, damping=_DAMPING_AFTER_NLP))
        )
    except ConvergenceError as error:
        error.best = error.best and _for_the_game(game, error.best)
        raise
    reached = before.cost if found.cost is None else found.cost
    if result.cost > reached + 1e-2 * np.abs(result.class_costs).max() + tol:
        raise ConvergenceError(
            f"refining the planner's optimum raised its cost from {reached:.6g} to "
            f"{result.cost:.6g}, so it is another stationary point. Try another guess."
        )
    return result


def price_of_anarchy(equilibrium: Solution) -> float:
    """An equilibrium's mean cost over the planner's, who starts from that equilibrium."""
    if not isinstance(equilibrium, Solution) or equilibrium.game is None:
        raise InputError(f"price_of_anarchy needs the result of a solve, got {brief(equilibrium)}")
    if not equilibrium.converged:
        raise InputError("price_of_anarchy needs a solution that has converged")
    least = solve_planner(equilibrium.game, equilibrium.tol, guess=equilibrium).cost
    if least <= 0:
        raise InputError(
            f"the planner's cost is {least:.6g}, so a ratio means nothing; "
            "subtract solve_planner(game).cost from the equilibrium's instead"
        )
    return equilibrium.cost / least


def _check_control_fields(game: Game) -> None:
    """What a player takes as given, a planner optimises."""
    f = game.system.equations.formulas
    if f.control_fields:
        tried = trials(game.system, trial_times(game.system))
        check_smooth(game.spec, game.system, tried, for_a_planner=True)
    for k in f.control_fields:
        if ca.depends_on(f.terminal_cost, f.field[k]):
            raise InputError(
                f"a terminal cost depends on {game.mean_fields[k]}, a mean field of controls. A "
                "planner could set that at the last instant for nothing, so there is no optimum"
            )


def _by_the_loop_alone(run: Run, mesh: Mesh, before: Solution) -> Solution | None:
    """A stationary point near the policy `before`, if it is no dearer and no saddle."""
    system, curves, setup = run.game.system, before.curves, run.setup
    if system.equations.formulas.is_sparse:
        memory.require(
            _LARGER * linearised_floats(system, len(curves.mass.mesh), setup.scheme.degree),
            f"the planner's problem (classes: {before.classes:,}; states: {len(before.states):,})",
            "bin the classes, use fewer states or give a larger tol",
        )
    t, class_index = mesh.times(_SCHEME.nodes), np.arange(before.classes)
    at_nodes = (f(t[..., None], class_index) for f in (curves.mass, curves.control, curves.value))
    mass, control, value = at_nodes
    policy = Optimum(
        None, curves.field(t), mass, system.clip(control, class_index), value, curves.price
    )
    problem, start = _refinement(system, setup, mesh, policy)
    run = replace(run, problem=problem, history=History(_ITERATIONS_ALONE))
    try:
        found = solve_to_tolerance(run, start)
    except ConvergenceError:
        return None
    result = _for_the_game(run.game, found)
    slack = (_ROUGH + run.tol) * np.abs(before.class_costs).max(initial=1.0)
    is_minimum = result.cost <= before.cost + slack and is_stable(problem, setup, found.curves)
    return result if is_minimum else None


def _mesh_like(mesh: Mesh) -> Mesh:
    """Intervals no longer than an even share of the horizon, and as short as `mesh` has them."""
    parts = np.ceil(np.maximum(mesh.width / mesh.horizon * _INTERVALS, 1)).astype(int)
    positions = np.repeat(np.arange(len(mesh)), parts) + np.concatenate(
        [np.arange(k) / k for k in parts]
    )
    edges = np.interp(positions, np.arange(len(mesh) + 1), np.append(mesh.start, mesh.horizon))
    edges = edges[np.diff(edges, append=mesh.horizon) > 1e-5 * mesh.horizon]
    return Mesh.common(np.concatenate([[0.0], edges[1:], [mesh.horizon]]))


def _refinement(
    system: System, setup: Discretisation, mesh: Mesh, found: Optimum
) -> tuple[Problem, Start]:
    """The planner's optimality conditions, and the NLP's solution as a start for them."""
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
    """The quadrature goes through every junction, also those that the curves' mesh skips."""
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
