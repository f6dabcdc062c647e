"""Where the game is not smooth: how such places move, and when they leave no derivative."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...numerics import Array
from ...numerics.mesh import FIXED
from ...numerics.sparse import row_sizes
from ...response.indirect.minimiser import minimiser_of
from ...systems.reduced.field_jumps import are_tied, jumping_controls
from .directions import Directions
from .partials import Place
from .variation import Trajectory, Variation

# An edge is touched if this much of a large change in the parameter would carry us across it.
_TOUCHING = 1e-9
_NEGLIGIBLE = 1e-7


def break_speeds(path: Trajectory, directions: Directions) -> tuple[Array, dict[int, str]]:
    """How fast the jumps in time of the game's terms move, (cells, R); and any refusals."""
    mesh, system, partials = path.response.mesh, path.flow.system, path.partials
    speed = np.zeros((len(mesh), len(directions.column)))
    cells = np.flatnonzero((mesh.origin == FIXED) & (mesh.start > 0))
    if not (len(cells) and len(partials.is_step)):
        return speed, {}
    before, after = path.around(cells)
    first = 4 * system.lower.shape[1]
    jet = partials.edges(before)
    value, by_time = jet.value[:, first:], jet.by_time[:, first:]
    is_here = (np.abs(value) < 1e-12 * system.horizon * np.abs(by_time)) & ~partials.is_endogenous
    with np.errstate(all="ignore"):
        each = -directions.along(jet.by_row, before.class_index)[:, first:] / by_time[..., None]
    is_here, is_step = is_here[..., None], (is_here & partials.is_step)[..., None]
    # A kink that moves matters only to the time of a junction on it.
    each = np.ma.array(each, mask=np.broadcast_to(
        ~np.where(is_step.any(axis=1, keepdims=True), is_step, is_here), each.shape
    ))  # fmt: skip
    speed[cells] = each.max(axis=1).filled(0.0)
    parting = speed[cells] - each.min(axis=1).filled(0.0) > 1e-12 * np.abs(speed[cells])
    old, new = (
        system.state_contributions(side.class_index, side.points.t[:, 0])
        for side in (before, after)
    )
    is_redefined = row_sizes(new - old).max(axis=1, initial=0.0) > 1e-12
    at_redefinition = np.isin(mesh.start[cells], mesh.start[cells[is_redefined]])
    moved = (speed[cells[at_redefinition]] != 0).any(axis=0)
    return speed, {
        **_each(parting.any(axis=0), "it pulls apart two jumps that happen at the same time"),
        **_each(moved, "it moves a time at which the definition of a mean field jumps"),
    }


def corners(variation: Variation) -> dict[int, str]:
    """The directions in which the equilibrium has a corner or cannot be followed, and why."""
    path, directions = variation.trajectory, variation.directions
    mesh, system, partials = path.response.mesh, path.flow.system, path.partials
    unit, controls = directions.unit(system.table), system.lower.shape[1]
    everywhere = np.ones(len(unit), dtype=bool)

    def touched(value: Array, change: Array) -> Array:
        size = np.abs(change) * unit
        return (size > _NEGLIGIBLE) & (np.abs(value)[..., None] < _TOUCHING * size)

    with np.errstate(all="ignore"):
        jet = partials.edges(path.nodes)
        # Three nodes tell an edge that is crossed from one that is followed.
        some = [0, jet.value.shape[1] // 2, -1]
        place = _at_nodes(path.nodes, some)
        lasting: Any = touched(jet.value[:, some], variation.change(partials.edges(place), place))
        lasting = lasting.all(axis=1)[mesh.width > 1e-4 * mesh.horizon].any(axis=0)
        at_ends = np.zeros_like(lasting)
        for place, stretch in zip(path.ends, (0 * unit, directions.stretch), strict=True):
            end = partials.edges(place)
            later = np.where(stretch, path.rate(end, place)[..., None], 0.0)
            at_ends |= touched(end.value, variation.change(end, place) + later).any(axis=0)

    terms = jet.value[..., 4 * controls :][..., partials.is_step & partials.is_endogenous]
    above, below = (
        np.logical_or.reduceat(side.any(axis=1), mesh.first) for side in (terms > 0, terms < 0)
    )
    spare = system.limit - np.add.reduceat(path.response.spent, mesh.first)
    is_poised = (np.abs(spare) < 1e-8 * np.abs(system.limit)) & (path.flow.price < 1e-8)
    return {
        **_each(
            lasting[: 3 * controls].any(axis=0),
            "players are indifferent about leaving a bound for a span of time, and it tips them",
        ),
        **_each(
            at_ends[3 * controls : 4 * controls].any(axis=0),
            "a control is about to jump at t = 0 or at the horizon",
        ),
        **_each(
            (lasting | at_ends)[4 * controls :].any(axis=0),
            "a term of the game has a kink or a step exactly here",
        ),
        **_each(everywhere & is_poised.any(), "a budget is spent in full and yet has no price"),
        **_each(
            everywhere & (~variation.field_jumps.weights.any(axis=1)).any(),
            "controls jump because a mean field does, so the time of that is not determined",
        ),
        **_each(
            everywhere & _jumps_at_a_breakpoint(path),
            "a control jumps of its own accord just where a term has a step or a kink in time",
        ),
        **_each(_parts_jumps(variation), "several controls jump at one time, and it may part them"),
        **_each(
            everywhere & (above & below).any(),
            "a term switches when a mean field or a control passes a threshold; smooth that term",
        ),
    }


def _jumps_at_a_breakpoint(path: Trajectory) -> bool:
    """One that the step causes moves with it. One at which players are indifferent may not."""
    system, r = path.flow.system, path.response
    cells = np.flatnonzero((r.mesh.origin == FIXED) & (r.mesh.start > 0))
    before, after = path.around(cells)
    both, state = np.array([before.control, after.control]), system.equations.formulas.control_state
    ties = (are_tied(r, cells, system.equations, x.points, both) for x in (before, after))
    return bool((np.logical_or(*ties)[:, list(state)] & jumping_controls(system, r, cells)).any())


def _parts_jumps(variation: Variation) -> Array:
    """Whether it matters in which order jumps happen that now coincide, (R,)."""
    path, cells = variation.trajectory, variation.jumps
    if not len(cells):
        return np.zeros(len(variation.directions.column), dtype=bool)
    equations = path.flow.system.equations
    state = np.array(equations.formulas.control_state)
    before, after = path.around(cells)
    jumping = before.active_set != after.active_set
    # Those that jump only because the mean fields do are not indifferent, and have no own time.
    both = np.array([before.control, after.control])
    is_tied = are_tied(path.response, cells, equations, before.points, both)[:, state]
    jumping &= is_tied | ~np.isin(path.response.mesh.start[cells], path.flow.jumps)[:, None]
    early, late = (
        variation.root_speed(path.partials.dynamics, cells, side)[:, state][jumping]
        for side in (-1, 1)
    )
    across_classes = (np.abs(early - late) > 1e-6 * np.abs(early) + _NEGLIGIBLE).any(axis=0)
    for joint in (*minimiser_of(path.flow.system).searched, *path.flow.system.choices):
        jumping[:, joint] = False
    jump, control = np.nonzero(jumping)
    in_one_state = np.unique([jump, state[control]], axis=1).shape[1] < len(jump)
    return across_classes | in_one_state | _parts_causes(variation)


def _parts_causes(variation: Variation) -> Array:
    """Whether the classes that make the mean fields jump together move at different speeds."""
    jumps, path = variation.field_jumps, variation.trajectory
    if not len(jumps.cells):
        return np.zeros(len(variation.directions.column), dtype=bool)
    speeds = variation.root_speed(path.partials.dynamics, jumps.cells)
    own = speeds[np.arange(len(jumps.cells)), jumps.states]
    mean = variation.field_delay[jumps.weights.argmax(axis=0)]
    return (np.abs(own - mean) > 1e-6 * np.abs(mean) + _NEGLIGIBLE).any(axis=0)


def _at_nodes(place: Place, nodes: list[int]) -> Place:
    points = place.points._replace(t=place.points.t[:, nodes], field=place.points.field[:, nodes])
    return Place(place.class_index, points, *(part[:, nodes] for part in place[2:]))


def _each(is_refused: Any, reason: str) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(is_refused).tolist(), reason)
