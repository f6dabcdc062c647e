"""Linearise a timed result with polynomials of ever higher degree, until two in a row agree.

A mixed equilibrium is linearised on its arcs, and any other result in the reduced system. There,
every class's mesh gets every junction. So memory grows with the classes times the junctions, and on
a grid, which has about as many junctions as states, with the square of the states.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...errors import ConvergenceError, InputError
from ...model.conditions import hj_conditions
from ...model.derivatives import Directions
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array, memory
from ...numerics.failures import Breakdown, Exhausted
from ...numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ...numerics.newton import Trial, newton
from ...numerics.piecewise import interpolate
from ...numerics.polynomials import truncation_error
from ...numerics.refinement import Lattice
from ...numerics.schemes import scheme
from ...response.footprint import linearised_floats
from ...response.indirect.method import Indirect
from ...response.method import FixedPolicy, Method
from ...response.problem import Discretisation, Problem
from ...response.response import Response
from ...response.rounds import Guess, Request
from ...results.solution import Solution
from ...systems.multiphase.derivatives import ArcChange, arc_change, left_open
from ...systems.multiphase.game import arcs_of
from ...systems.multiphase.iterate import by_class
from ...systems.multiphase.solve import solve_on_arcs
from ...systems.multiphase.system import Multiphase
from ...systems.reduced.derivatives.linear import vary
from ...systems.reduced.derivatives.variation import Variation
from ...systems.reduced.fields import field_mesh
from ...systems.reduced.start import Start, warm_start
from ...systems.reduced.system import ReducedSystem
from .accuracy import DIVERGING, LEAST_CHANGE, sample_times
from .corners import corners
from .keys import Key, directions_of
from .pure import PureChange

_ROUNDS = 5
_MANY_JUNCTIONS = 16  # so many make the cells short enough for a low degree
_GMRES_ACCURACY = 1e-5  # of a Newton step that starts at a converged solution
_ARC_DEGREES = 9, 11, 13
_SAMPLES = np.array([0.0, 0.35, 0.7, 1.0])  # fractions of each cell on arcs

_MOST_BYTES = 4e9
# With dense matrices, the bytes in a cell for each pair of states; and each state and direction.
_FOR_A_PAIR, _FOR_A_DIRECTION = 1500, 1000
_SECOND_DEGREE = 7  # of the round that is always needed, when there are many junctions
_ADVICE = "name fewer parameters at a time, or use fewer classes or states"


def linearised(
    solution: Any, keys: list[Key], tol: float
) -> list[tuple[PureChange | ArcChange, float] | str]:
    """Return for each key its change with the estimated error, or the reason why there is none."""
    system, mixes = solution.game.system, _mixes(solution)
    _check_size(solution, system, len(keys), mixes)
    directions = directions_of(solution.game, keys)
    each_round = _arc_changes if mixes else _pure_changes
    rounds = each_round(solution, system, directions, tol)
    try:
        for changes, errors, refused in rounds:  # noqa: B007
            if np.delete(errors, list(refused)).max(initial=0.0) <= tol:
                break
    except (Breakdown, Exhausted, np.linalg.LinAlgError) as reason:
        raise ConvergenceError(f"the equilibrium cannot be differentiated: {reason}") from None
    return [refused.get(k) or (changes[k], float(errors[k])) for k in range(len(keys))]


def _pure_changes(
    solution: Solution, system: System, directions: Directions, tol: float
) -> Iterator[tuple[dict[int, PureChange], Array, dict[int, str]]]:
    """Yield the changes, their distance (R,) from the ones before, and the refusals."""
    policy = solution.curves.control if solution.method == "fixed policy" else None
    problem = Problem(system, policy, hints=solution.hints if policy is None else ())
    method = _ThroughKinks(Indirect() if policy is None else FixedPolicy(policy))
    lattice, previous = Lattice(solution.horizon), None
    lowest = 9 if sum(map(len, solution.junctions)) < _MANY_JUNCTIONS else 5
    # No node may lie on a junction, where the changes in the mean fields can jump.
    setups = [Discretisation(scheme("galerkin", lowest + 2 * k), lattice) for k in range(_ROUNDS)]
    tolerance, curves = min(tol / 100, 1e-9), solution.curves
    start = warm_start(problem, setups[0], curves, tolerance)
    cuts, field_cuts, field_cells = start.guess.cuts, start.flow.field.mesh.cuts, curves.field.mesh
    if not (field_cells.origin > 0).any():  # it was solved on arcs, whose cells are off the lattice
        field_cuts = Cuts.join([field_cuts, lattice.fill(field_cells, field_cells.width)])
    # The mean fields bend also at the junctions that the solution's own mesh skipped.
    junctions = np.concatenate([curves.value.mesh.times_of(JUNCTION), *solution.junctions])
    for setup in setups:
        degree, junctions = setup.scheme.degree, np.unique(junctions)
        _check_round(solution, system, len(directions), len(cuts.time), degree)
        jumps = curves.field.mesh.times_of(JUNCTION)
        mesh = field_mesh(problem, setup, _through(field_cuts, junctions, 1), junctions, jumps)
        flow = MeanFieldFlow(system, interpolate(mesh, degree + 1, curves.field), curves.price)
        start = Start(flow, Guess(curves.value, cuts), tolerance=tolerance)
        root = ReducedSystem.at(problem, setup, method, start)
        # Near a fold a tiny residual hides a large error. So each round after the first takes a
        # step in any case, and the distance between the rounds shows that error.
        if previous is not None or root.point.norm > tolerance:
            root = newton(root, tolerance, rule=partial(_short_step, solution.tol)).system
        variation, refused = vary(root.point, directions)
        sizes = _Sizes(variation)
        if previous is not None:
            each = (variation.take(slice(k, k + 1)) for k in range(len(directions)))
            changes = {k: PureChange(own, policy is not None) for k, own in enumerate(each)}
            yield (
                changes,
                sizes.distance(previous),
                corners(variation, policy is not None) | refused,
            )
        previous, tolerance = variation, max(tolerance / 10, 1e-14)
        curves = root.point.response.curves(root.point.flow)
        junctions = curves.value.mesh.times_of(JUNCTION)
        kept = ~np.isin(np.arange(len(directions)), list(refused))
        cuts, field_cuts = (
            lattice.adapt(
                mesh, _excess(error[:, kept], tol) * lattice.can_split(mesh), degree, np.empty(0)
            )
            for mesh, error in sizes.truncation()
        )


class _ThroughKinks(Method):
    """A method that responds on meshes with a point at every junction of every class.

    A solve can pass over another class's junctions. The changes are one derivative rougher there.
    """

    def __init__(self, method: Method) -> None:
        self._method = method

    def respond(self, request: Request, guess: Guess) -> Response:
        cuts = _through(guess.cuts, request.flow.kinks, len(request.flow.price))
        return self._method.respond(request, Guess(guess.value, cuts))

    def feedback(self, system: System, points: Points, value: Array, control: Array) -> Array:
        return self._method.feedback(system, points, value, control)


def _through(cuts: Cuts, junctions: Array, classes: int) -> Cuts:
    """Return the lattice points of `cuts`, and every junction for every class."""
    shared = Cuts.of(np.arange(classes)[:, None], junctions, KINK)
    return Cuts.join([cuts.take(cuts.origin > 0), shared])


def _short_step(tol: float, system: ReducedSystem, tolerance: float) -> Trial[ReducedSystem]:
    """Take Newton's step without coarsening a mesh. One far longer than `tol` is refused."""
    step = system.point.step(0.0, _GMRES_ACCURACY)
    if (distance := np.abs(step.shift).max(initial=0.0)) > 100 * max(tol, 1e-8):
        raise InputError(
            f"sensitivities need an equilibrium, from solve(); this solution is {distance:.1e} "
            "away from one"
        )
    moved = system.after(step, tolerance, polish=True, coarsen=False)
    return Trial(moved, moved.point.norm, moved.point.norm <= tolerance, may_end=True)


def _excess(errors: Array, tol: float) -> Array:
    """Return each cell's worst error over a tenth of `tol`, as the cells' errors add up."""
    return np.asarray(errors.max(axis=1, initial=0.0) / (tol / 10))


class _Sizes:
    """A measure of errors in each direction, against the largest change that it causes.

    Changes in a class's values count relative to max(1, |u|), as errors do for `solve`.
    """

    def __init__(self, variation: Variation) -> None:
        path = variation.trajectory
        self._variation, mesh = variation, path.response.mesh
        self._where = sample_times(mesh)
        largest = np.abs(path.response.value).max(axis=(1, 2))
        self._value_scale = np.maximum(np.maximum.reduceat(largest, mesh.first), 1.0)
        self._samples = self._sample(variation)
        least = LEAST_CHANGE / variation.directions.unit(path.flow.system.table)
        self._scale = np.maximum(np.abs(self._samples).max(axis=(0, 1, 2)), least)

    def _sample(self, variation: Variation) -> Array:
        path = variation.trajectory
        place = path.at(*self._where)
        state = variation.state(place)
        jet, controls = path.partials.reported(place), place.control.shape[-1]
        with np.errstate(all="ignore"):
            direct = variation.directions.along(jet.by_row, place.class_index)
            control = (direct + jet.by_state @ state)[..., :controls, :]
        n, (fields, budgets) = place.value.shape[-1], (p.shape[-1] for p in place.points[2:])
        state[..., :n, :] /= self._value_scale[place.class_index, None, None]
        price = np.maximum(place.points.price, 1.0)
        state[..., n + fields : n + fields + budgets, :] /= price[..., None]
        return np.concatenate([state, control], axis=-2)

    def distance(self, other: Variation) -> Array:
        distance = np.abs(self._samples - self._sample(other)).max(axis=(0, 1, 2)) / self._scale
        return np.nan_to_num(distance, nan=np.inf)

    def truncation(self) -> list[tuple[Mesh, Array]]:
        """Return the classes' mesh and the mean fields', each with its errors (cells, R)."""
        v = self._variation
        value, mass, field = (
            v.unfold(truncation_error(curve.coefficients)).max(axis=1, initial=0.0)
            / np.nan_to_num(self._scale, nan=np.inf)
            for curve in (v.value, v.mass, v.field)
        )
        value /= self._value_scale[v.value.mesh.class_index, None]
        return [(v.value.mesh, np.maximum(value, mass)), (v.field.mesh, field)]


def _mixes(solution: Solution) -> bool:
    """Tell whether some control lies inside its bounds while players are indifferent."""
    lower, upper = solution.control_bounds
    for c, spans in enumerate(solution.mixed):
        for name, start, end in spans:
            k, control = solution.controls.index(name), solution.control(name, (start + end) / 2)
            if min(control[c] - lower[c, k], upper[c, k] - control[c]) > solution.tol:
                return True
    return False


def _arc_changes(
    solution: Solution, system: System, directions: Directions, tol: float
) -> Iterator[tuple[dict[int, ArcChange], Array, dict[int, str]]]:
    """Yield the changes, their distance (R,) from those of the degree before, and the refusals."""
    own, conditions = solution.curves, hj_conditions(system.equations)
    curves, previous = (own.value, own.mass, own.control), None
    for degree in _ARC_DEGREES:
        # No node may lie on a breakpoint, which a parameter may move.
        setup = Discretisation(scheme("galerkin", degree), Lattice(system.horizon))
        arcs = arcs_of(conditions, system, setup.scheme, curves, own.price)
        solved = solve_on_arcs(arcs, setup, min(tol / 1e3, 1e-10))
        newton, changes, refused = Multiphase(solved), {}, {}
        is_open = left_open(newton)
        for index in range(len(directions)):
            found = arc_change(newton, directions.take(slice(index, index + 1)), is_open)
            if isinstance(found, str):
                refused[index] = found
            else:
                changes[index] = found
        errors = np.zeros(len(directions))
        if previous is not None:
            for index, change in changes.items():
                errors[index] = _distance(change, previous[index]) if index in previous else np.inf
            reason = "it would open or close an arc, and differently for the two signs"
            refused |= dict.fromkeys(np.flatnonzero(errors > DIVERGING).tolist(), reason)
            yield changes, errors, refused
        previous = changes


def _distance(one: ArcChange, other: ArcChange) -> float:
    """Measure how far apart two changes are, relative to the largest change."""
    arcs, mesh = one.arcs, one.curves[0].mesh
    # The two put a junction at slightly different times, so keep off the edges.
    where = mesh.times(1e-3 + 0.998 * _SAMPLES), mesh.class_index[:, None]
    value = np.maximum(arcs.scales.value, 1.0)[mesh.class_index]
    weights = 1 / value, 1.0, by_class(arcs.importance(1e-10))
    sizes, gaps = [LEAST_CHANGE / one.size], [0.0]
    for mine, theirs, weight, is_open in zip(
        one.curves, other.curves, weights, one.is_open, strict=True
    ):
        counted = (weight * ~is_open * (mesh.width > 1e-7 * mesh.horizon)[:, None])[:, None]
        sizes.append(np.abs(mine(*where) * counted).max(initial=0.0))
        gaps.append(np.abs((mine(*where) - theirs(*where)) * counted).max(initial=0.0))
    return float(max(gaps) / max(sizes))


def _check_size(solution: Solution, system: System, count: int, mixes: bool) -> None:
    """Estimate the memory from the solution's mesh, before any work."""
    junctions, states = sum(map(len, solution.junctions)), len(solution.states)
    cells = solution.classes * (solution.intervals + junctions)
    need: float = cells * states * (_FOR_A_PAIR * states + _FOR_A_DIRECTION * count)
    if system.equations.formulas.is_sparse and not mixes:
        need = 8 * linearised_floats(system, cells, _SECOND_DEGREE, count)
    if need > _MOST_BYTES:
        raise InputError(
            f"{_what(solution, count)} needs about {need / 1e9:.0f} GB, and the limit is "
            f"{_MOST_BYTES / 1e9:.0f}; {_ADVICE}"
        )
    memory.require(need / 8, _what(solution, count), _ADVICE)


def _check_round(solution: Solution, system: System, count: int, cells: int, degree: int) -> None:
    """Check the memory again, as the derivatives may need a finer mesh than the solution did."""
    if system.equations.formulas.is_sparse:
        floats = linearised_floats(system, cells, degree, count)
        memory.require(floats, _what(solution, count), f"give a larger tol, {_ADVICE}")


def _what(solution: Solution, count: int) -> str:
    return (
        f"differentiating (parameters: {count:,}; classes: {solution.classes:,}; states: "
        f"{len(solution.states):,}; junctions: {sum(map(len, solution.junctions)):,})"
    )
