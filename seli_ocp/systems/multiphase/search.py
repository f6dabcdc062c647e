"""Search for a game's arcs: follow the central path, and try each schedule that it suggests."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.choices import normalised
from ...model.conditions import Conditions
from ...model.controls import FREE, well_inside
from ...numerics.barrier import central_path
from ...numerics.failures import Breakdown, Stalled
from ...numerics.history import History
from ...numerics.mesh import Mesh
from ...numerics.piecewise import Piecewise
from ...numerics.polynomials import truncation_error
from ...numerics.refinement import refined_starts
from ...numerics.schemes import scheme
from ...response.method import FixedPolicy
from ...response.problem import Discretisation, Problem
from ..reduced.controller import LOOSEST
from ..reduced.fixed_point import FixedPoint
from ..reduced.pseudo_transient import PseudoTransient
from ..reduced.start import cold_start
from ..reduced.system import ReducedSystem
from .accuracy import state_error
from .arcs import Arcs
from .game import GameProblem, game_scales
from .identification import likely_schedules
from .interior import Interior, through_breakpoints
from .iterate import Iterate, by_cell
from .schedule import Schedule
from .solve import solve_on_arcs

_SCHEME = scheme("radau", 3)  # on the central path: a higher degree would ring beside each jump
_FEWEST_CELLS, _MOST_CELLS = 8, 64  # in the mesh at the start of the central path
_LEGIBLE = 5e-5  # a barrier above this blurs too many arcs for a schedule to be worth trying
# In resolutions of the barrier: the length over which it blurs a junction; and the shortest of the
# first cells on a schedule, which are not to follow that blur.
_BLUR, _SHORTEST_CELL = 3.0, 30.0
# Those cells follow the values and the distributions this well, and a curved control this well.
_FIRST_TOLERANCE, _FIRST_CONTROL_TOLERANCE = 1e-4, 1e-2


@dataclass
class MixedSearch:
    """This runs one search for arcs, and remembers what it saw in order to explain a failure."""

    conditions: Conditions
    setup: Discretisation
    history: History
    point: Interior | None = None  # the one with the lowest barrier so far
    schedules: list[Schedule] = field(default_factory=list)  # the likeliest at each barrier

    def singular_spans(self) -> list[tuple[int, int, float, float]]:
        """List the latest schedule's spans in which H is linear in a control off its bounds."""
        if self.point is None or not self.schedules:
            return []
        iterate, problem = self.point.iterate, self.point.iterate.problem
        bend = problem.control_effects(iterate.inputs).curvature.max(axis=(0, 1))
        return [span for span in self.schedules[-1].interior_spans(problem) if bend[span[:2]] == 0]

    def candidates(self, near: FixedPoint, tolerance: float) -> Iterator[Arcs[GameProblem] | None]:
        """Yield each equilibrium that is found, for the certificate to judge.

        None follows each schedule that was tried, so that the caller can check its share of time.
        """
        problem = GameProblem(near.flow.system, self.conditions)
        for point in central_path(_first_point(problem, near, self.setup)):
            self.point = point
            self.history.check_limit()
            self.history.note(point.barrier, point.intervals)
            found = list(_schedules_at(point)) if point.barrier < _LEGIBLE else []
            self.schedules += found[:1]
            for schedule in found:
                with suppress(Breakdown):
                    yield solve_on_arcs(_first_arcs(point, schedule), self.setup, tolerance)
                yield None


def _first_point(problem: GameProblem, near: FixedPoint, setup: Discretisation) -> Interior:
    """Build the first interior point, in which every control is midway between its bounds."""
    system, response = problem.system, near.response
    size = np.maximum.reduceat(np.abs(response.control).max(axis=1), response.mesh.first)
    offset = np.where(np.isfinite(system.upper - system.lower), np.inf, size + (size == 0))
    middle = normalised(system.choices, well_inside(system.lower, system.upper, offset))
    whole = Mesh.common(np.array([0.0, system.horizon]), len(middle))
    policy = Piecewise(whole, middle[:, None])
    following = Problem(system, policy)
    start = cold_start(following, setup, near.flow.field)
    reduced = ReducedSystem.at(following, setup, FixedPolicy(policy), start)
    iteration = PseudoTransient(reduced, start.damping)
    with suppress(Stalled):
        iteration.converge(LOOSEST)
    response, even = iteration.nearest.response, np.arange(_MOST_CELLS) / _MOST_CELLS
    curves = response.value_curve, response.mass_curve, policy
    scales = game_scales(
        Iterate.sampled(problem, _SCHEME, even * system.horizon, curves, near.flow.price)
    )
    count = np.clip(system.horizon / scales.time, _FEWEST_CELLS, _MOST_CELLS)
    cuts = setup.lattice.fill(whole.take(slice(1)), whole.width[:1] / count)
    mesh, usage = through_breakpoints(problem, cuts), np.abs(system.limit) + (system.limit == 0)
    price = np.maximum(near.flow.price, scales.cost * system.horizon / usage)
    iterate = Iterate.sampled(problem, _SCHEME, mesh.start, curves, price)
    free = np.full(iterate.z.control.shape, FREE)
    point = Interior(setup, scales, iterate, mesh, 1.0, np.empty(0), usage, free, usage > 0)
    return replace(point, multiplier=point.barrier_force)


def _schedules_at(point: Interior) -> Iterator[Schedule]:
    problem, t = point.iterate.problem, point.iterate.times.ravel()
    edges = np.concatenate([[0.0], (t[1:] + t[:-1]) / 2, [problem.horizon]])
    arc_types = point.arc_types.reshape(len(t), *problem.lower.shape)
    scaled_edges = edges / (_BLUR * point.resolution)
    return likely_schedules(problem, edges, scaled_edges, arc_types, problem.breakpoints)


def _first_arcs(point: Interior, schedule: Schedule) -> Arcs[GameProblem]:
    """Put the point on a schedule, and halve its phases until polynomials follow the point."""
    start, scales = schedule.start, point.scales
    while True:
        iterate = point.iterate.on(start, point.setup.scheme)
        arcs = Arcs(scales, iterate, schedule, point.is_binding)
        control = by_cell(truncation_error(iterate.curves[2].coefficients), iterate.problem.classes)
        is_steep = control > _FIRST_CONTROL_TOLERANCE * scales.span
        is_steep &= (arcs.arc_types == FREE) & ~arcs.is_linear
        is_poor = (state_error(iterate, scales) > _FIRST_TOLERANCE) | is_steep.any(axis=(1, 2))
        is_poor &= iterate.mesh.width > _SHORTEST_CELL * point.resolution
        if not is_poor.any():
            return arcs.on_its_bounds()
        start = refined_starts(iterate.mesh, 2.0 * is_poor, iterate.scheme.degree)
