"""Find the directions in which an equilibrium or a policy's outcome has no derivative."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...numerics import Array
from ...numerics.mesh import FIXED
from ...response.indirect.minimiser import minimiser_of
from ...systems.reduced.derivatives.linear import refusals
from ...systems.reduced.derivatives.partials import Place
from ...systems.reduced.derivatives.variation import Trajectory, Variation
from ...systems.reduced.field_jumps import are_tied, jumping_controls

# An edge is touched if this much of a large change in the parameter would carry us across it.
_TOUCHING = 1e-9
_NEGLIGIBLE = 1e-7


def corners(variation: Variation, is_policy: bool) -> dict[int, str]:
    """Give the reason for each direction in which the result has a corner or cannot be followed.

    A fixed policy does not respond to a parameter, so only the game's terms give it corners.
    """
    path, directions = variation.trajectory, variation.directions
    mesh, system, partials = path.response.mesh, path.flow.system, path.partials
    unit, controls = directions.unit(system.table), system.lower.shape[1]
    everywhere = np.ones(len(unit), dtype=bool)

    def touched(value: Array, change: Array) -> Array:
        size = np.abs(change) * unit
        return (size > _NEGLIGIBLE) & (np.abs(value)[..., None] < _TOUCHING * size)

    with np.errstate(all="ignore"):
        jet = partials.edges(nodes := path.nodes())
        # Three nodes tell an edge that is crossed from one that is followed.
        some = [0, jet.value.shape[1] // 2, -1]
        place = _at_nodes(nodes, some)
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
    of_terms = refusals(
        (lasting | at_ends)[4 * controls :].any(axis=0),
        "a term of the game has a kink or a step exactly here",
    ) | refusals(
        everywhere & (above & below).any(),
        "a term switches when a mean field or a control passes a threshold; smooth that term",
    )
    if is_policy:
        return of_terms | refusals(
            _leaves_a_policy_jump(variation),
            "it pulls a term's jump in time apart from one of the policy",
        )
    spare = system.limit - np.add.reduceat(path.response.spent, mesh.first)
    is_poised = (np.abs(spare) < 1e-8 * np.abs(system.limit)) & (path.flow.price < 1e-8)
    return {
        **refusals(
            lasting[: 3 * controls].any(axis=0),
            "players are indifferent about leaving a bound for a span of time, and it tips them",
        ),
        **refusals(
            at_ends[3 * controls : 4 * controls].any(axis=0),
            "a control is about to jump at t = 0 or at the horizon",
        ),
        **refusals(everywhere & is_poised.any(), "a budget is spent in full and yet has no price"),
        **refusals(
            everywhere & (~variation.field_jumps.weights.any(axis=1)).any(),
            "controls jump because a mean field does, so the time of that is not determined",
        ),
        **refusals(
            everywhere & _jumps_at_a_breakpoint(path),
            "a control jumps of its own accord just where a term has a step or a kink in time",
        ),
        **refusals(
            _parts_jumps(variation), "several controls jump at one time, and it may part them"
        ),
        **of_terms,
    }


def _leaves_a_policy_jump(variation: Variation) -> Array:
    """Tell for each direction whether it moves a term's jump that falls on one of the policy."""
    cells = np.flatnonzero(variation.break_speed.any(axis=1))
    before, after = variation.trajectory.around(cells)
    jumps = (np.abs(after.control - before.control) > _NEGLIGIBLE).any(axis=1)
    return np.asarray(variation.break_speed[cells[jumps]].any(axis=0))


def _jumps_at_a_breakpoint(path: Trajectory) -> bool:
    """Tell whether a control jumps at a breakpoint at which its players are indifferent.

    A jump that a term's step causes moves with that step. One among indifferent players may not.
    """
    system, r = path.flow.system, path.response
    cells = np.flatnonzero((r.mesh.origin == FIXED) & (r.mesh.start > 0))
    before, after = path.around(cells)
    both, state = np.array([before.control, after.control]), system.equations.formulas.control_state
    ties = (are_tied(r, cells, system.equations, x.points, both) for x in (before, after))
    return bool((np.logical_or(*ties)[:, list(state)] & jumping_controls(system, r, cells)).any())


def _parts_jumps(variation: Variation) -> Array:
    """Tell for each direction whether the order matters of jumps that now coincide."""
    path, cells = variation.trajectory, variation.jumps
    if not len(cells):
        return np.zeros(len(variation.directions), dtype=bool)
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
    with np.errstate(invalid="ignore"):
        across_classes = (np.abs(early - late) > 1e-6 * np.abs(early) + _NEGLIGIBLE).any(axis=0)
    for joint in (*minimiser_of(path.flow.system).searched, *path.flow.system.choices):
        jumping[:, joint] = False
    jump, control = np.nonzero(jumping)
    in_one_state = np.unique([jump, state[control]], axis=1).shape[1] < len(jump)
    return across_classes | in_one_state | _parts_causes(variation)


def _parts_causes(variation: Variation) -> Array:
    """Tell whether the classes that together make a mean field jump move at different speeds."""
    jumps, path = variation.field_jumps, variation.trajectory
    if not len(jumps.cells):
        return np.zeros(len(variation.directions), dtype=bool)
    speeds = variation.root_speed(path.partials.dynamics, jumps.cells)
    own = speeds[np.arange(len(jumps.cells)), jumps.states]
    mean = variation.field_delay[jumps.weights.argmax(axis=0)]
    return (np.abs(own - mean) > 1e-6 * np.abs(mean) + _NEGLIGIBLE).any(axis=0)


def _at_nodes(place: Place, nodes: list[int]) -> Place:
    points = place.points._replace(t=place.points.t[:, nodes], field=place.points.field[:, nodes])
    return Place(place.class_index, points, *(part[:, nodes] for part in place[2:]))
