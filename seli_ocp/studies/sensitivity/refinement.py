"""Differentiate on finer and finer discretisations, until two in a row agree."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.polynomials import truncation_error
from ...numerics.refinement import Lattice
from ...numerics.schemes import scheme
from ...response.indirect.policy_iteration import solve_hj
from ...response.problem import Discretisation, Problem
from ...response.rounds import Guess, Request
from ...results.solution import Solution
from ...systems.reduced.fields import field_mesh
from ...systems.reduced.fixed_point import FixedPoint
from ...systems.reduced.start import warm_start
from .corners import corners
from .directions import Directions
from .linear import vary
from .size import check_round
from .variation import Variation

_ROUNDS = 5
_MANY_JUNCTIONS = 16  # so many make the cells short enough for a low degree
_MOST_NEWTON_STEPS = 8
_SAMPLES = np.array([0.02, 0.35, 0.7, 0.98])


def refinements(
    solution: Solution, problem: Problem, directions: Directions, tol: float
) -> Iterator[tuple[Variation, Array, dict[int, str]]]:
    """Yields the changes, their distance (R,) from the ones before, and the refusals."""
    lattice, previous = Lattice(solution.horizon), None
    lowest = 9 if sum(map(len, solution.junctions)) < _MANY_JUNCTIONS else 5
    # No node may lie on a junction, where the changes in the mean fields can jump.
    setups = [Discretisation(scheme("galerkin", lowest + 2 * k), lattice) for k in range(_ROUNDS)]
    tolerance = min(tol / 100, 1e-9)
    start = warm_start(problem, setups[0], solution.curves, tolerance)
    field, price, field_cuts = solution.curves.field, start.flow.price, start.flow.field.mesh.cuts
    value, cuts = start.guess.value, start.guess.cuts
    if not (field.mesh.origin > 0).any():  # it was solved on arcs, whose cells are off the lattice
        field_cuts = Cuts.join([field_cuts, lattice.fill(field.mesh, field.mesh.width)])
    # The mean fields bend also at the junctions that the solution's own mesh skipped.
    skipped: Array | list[float] = (
        np.concatenate(solution.junctions) if problem.system.equations.formulas.is_sparse else []
    )
    for setup in setups:
        check_round(
            solution, problem.system, len(directions.column), len(cuts.time), setup.scheme.degree
        )
        junctions = np.union1d(value.mesh.times_of(JUNCTION), skipped)
        jumps = field.mesh.times_of(JUNCTION)
        mesh = field_mesh(problem, setup, _through(field_cuts, junctions, 1), junctions, jumps)
        flow = MeanFieldFlow(
            problem.system, interpolate(mesh, setup.scheme.degree + 1, field), price
        )
        point = _polish(problem, setup, flow, value, cuts, tolerance, previous or solution)
        variation, refused = vary(point, directions)
        sizes = _Sizes(variation)
        if previous is not None:
            yield variation, sizes.distance(previous), corners(variation) | refused
        previous, tolerance = variation, max(tolerance / 10, 1e-14)
        field, price, value, skipped = (
            point.flow.field,
            point.flow.price,
            point.response.value_curve,
            [],
        )
        keep = ~np.isin(np.arange(len(directions.column)), list(refused))
        refined = []
        for mesh, error in sizes.truncation():
            excess = error[:, keep].max(axis=1, initial=0.0) / (tol / 10) * lattice.can_split(mesh)
            refined.append(lattice.adapt(mesh, excess, setup.scheme.degree, np.empty(0)))
        cuts, field_cuts = refined


def _through(cuts: Cuts, junctions: Array, classes: int) -> Cuts:
    """The lattice points of `cuts`, and every junction.

    A solve can pass over a light class's junctions. The changes are one derivative rougher there.
    """
    shared = Cuts.of(np.arange(classes)[:, None], junctions, KINK)
    return Cuts.join([cuts.take(cuts.origin > 0), shared])


def _polish(
    problem: Problem,
    setup: Discretisation,
    flow: MeanFieldFlow,
    value: Piecewise,
    cuts: Cuts,
    tolerance: float,
    source: Solution | Variation,
) -> FixedPoint:
    """Take Newton's steps until the residual is below `tolerance`, or stops falling.

    Near a fold a tiny residual hides a large error. So each round after the first takes one step at
    least, and the distance between the rounds shows that error.
    """
    last = np.inf
    for steps in range(_MOST_NEWTON_STEPS):
        cuts = _through(cuts, flow.kinks, len(flow.price))
        response = solve_hj(Request(problem, setup, flow, tolerance), Guess(value, cuts))
        point = FixedPoint(problem, setup, flow, response, tolerance)
        may_stop = steps or isinstance(source, Solution)
        if may_stop and (point.norm > last / 2 or point.norm <= tolerance):
            break
        step = point.step(0.0, 1e-5)
        if isinstance(source, Solution) and not steps:
            _check_equilibrium(source, step.shift)
        flow, value, last = step.flow, step.value, point.norm
        cuts = response.mesh.cuts
    return point


def _check_equilibrium(solution: Solution, shift: Array) -> None:
    if (distance := np.abs(shift).max(initial=0.0)) > 100 * max(solution.tol, 1e-8):
        raise InputError(
            f"sensitivities need an equilibrium, from solve(); this solution is {distance:.1e} "
            "away from one"
        )


class _Sizes:
    """Measures errors in each direction against the largest change that it causes.

    Changes in a class's values count relative to max(1, |u|), as errors do for `solve`.
    """

    def __init__(self, variation: Variation) -> None:
        path = variation.trajectory
        self._variation, mesh = variation, path.response.mesh
        # Two discretisations put a junction at slightly different times, so keep off the edges.
        wide = mesh.take(mesh.width > 1e-7 * mesh.horizon)
        self._where = wide.times(_SAMPLES), wide.class_index[:, None]
        largest = np.abs(path.response.value).max(axis=(1, 2))
        self._value_scale = np.maximum(np.maximum.reduceat(largest, mesh.first), 1.0)
        self._samples = self._sample(variation)
        least = 1e-4 / variation.directions.unit(path.flow.system.table)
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
        """The classes' mesh and the mean fields', each with its cells' errors (cells, R)."""
        v = self._variation
        value, mass, field = (
            v.unfold(truncation_error(curve.coefficients)).max(axis=1, initial=0.0)
            / np.nan_to_num(self._scale, nan=np.inf)
            for curve in (v.value, v.mass, v.field)
        )
        value /= self._value_scale[v.value.mesh.class_index, None]
        return [(v.value.mesh, np.maximum(value, mass)), (v.field.mesh, field)]
