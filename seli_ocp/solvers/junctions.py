"""Find the junctions and the spans of indifference that a result reports."""

from __future__ import annotations

import numpy as np

from ..model.controls import FREE, LOWER, PINNED, UPPER
from ..model.flow import MeanFieldFlow
from ..numerics import Array
from ..numerics.mesh import FIXED, JUNCTION, RESOLUTION, Cuts, Mesh
from ..numerics.polynomials import lobatto_points
from ..response.gradual import crossings_of
from ..response.response import Response
from ..results.curves import Span
from ..systems.reduced.flatness import relative_slopes

_JUMP = 100.0  # a gap this many times `tol` is a jump, and no error
_LARGEST_ERROR = 1e-3  # of a control's size: no larger gap or arc is taken for an error
_INSTANT = 16 * RESOLUTION  # a jump may be spread over a few cells that last no longer
# Where H bends by less than this part of the costs, a best response loses half its digits.
FLAT_TO_ROUNDING = 1e-8
_TIE = 1e-12  # a control on its bound whose slope is this part of the costs could as well leave it
_SAMPLES = 17  # times in each cell at which the flatness of H is tested
_SHORTEST_SPAN = 1e-9  # of the horizon
# A tie must last this part of the horizon, as beside an arc the slope leaves zero like a parabola.
_BRIEF = 1e-3


def by_class(roots: Cuts, mesh: Mesh) -> list[Array]:
    """Split the times of `roots` into one array for each class of `mesh`."""
    cut = Mesh.cut(Cuts.join([roots, mesh.take(mesh.first).cuts]), mesh.horizon)
    return [times[1:] for times in np.split(cut.start, cut.first[1:])]


def at_boundaries(flow: MeanFieldFlow, response: Response, tol: float) -> list[Array]:
    """Return each class's cell boundaries at which a control meets or leaves a bound, or jumps.

    An arc counts only if it is clear in some cell, which means that an error of `tol` could not
    have made it. Junctions that the mesh skips are added from inside their cells.
    """
    mesh = response.mesh
    size = np.maximum.reduceat(np.abs(response.control).max(axis=1), mesh.first).repeat(
        mesh.counts, axis=0
    )
    unit = np.where(size > 0, np.minimum(size, 1.0), 1.0)
    error = np.maximum(min(tol, _LARGEST_ERROR) * unit, 1e-13 * size)
    active, is_clear = _active_sets(flow, response, error)
    if response.beyond.size:
        active, is_clear = (
            np.where(response.is_gradual, FREE, active),
            is_clear | response.is_gradual,
        )
    sides = response.control_ends(flow.system)
    is_jump = np.abs(sides[1:, 0] - sides[:-1, 1]) > min(_JUMP * tol, _LARGEST_ERROR) * unit[1:]
    may_jump = np.isin(mesh.origin, (JUNCTION, FIXED)) | np.isin(mesh.start, flow.jumps)
    is_jump &= (may_jump & (mesh.start > 0))[1:, None]
    # An arc that begins or ends with a jump is clear too, if it outlasts an error in that time.
    has_jump = np.pad(is_jump, [(1, 0), (0, 0)]) | np.pad(is_jump, [(0, 1), (0, 0)])
    arc = _arc_numbers(mesh, active)
    shortest = max(min(tol, _LARGEST_ERROR * mesh.horizon), _INSTANT * mesh.horizon)
    is_clear |= has_jump & (_arc_lengths(mesh, arc) > shortest)
    is_real = np.bincount(arc.ravel(), is_clear.ravel())[arc] > 0
    settled = _without_spurious_arcs(mesh, active, is_real)
    changes = settled[1:] != settled[:-1]
    is_jump &= (settled == active)[1:] & (settled == active)[:-1]
    cells = np.flatnonzero((changes | is_jump).any(axis=1) & (mesh.start[1:] > 0)) + 1
    apart = np.where(mesh.origin[cells] == FIXED, 0.0, min(tol, _INSTANT**0.5 * mesh.horizon))
    is_repeat = (
        np.abs(np.diff(mesh.start[cells], prepend=-np.inf)) < apart + _INSTANT * mesh.horizon
    )
    cells = cells[~(is_repeat & (np.diff(mesh.class_index[cells], prepend=-1) == 0))]
    times = np.split(mesh.start[cells], cells.searchsorted(mesh.first[1:]))
    if not response.beyond.size:
        return times
    # One state's control may stay far below the error that the others leave in it.
    error = np.maximum(error, np.minimum(tol, _LARGEST_ERROR * size.max(axis=1, keepdims=True)))
    cells, inside = crossings_of(flow.system, response, error).junctions
    skipped = np.split(inside, cells.searchsorted(mesh.first[1:]))
    joined = (np.union1d(*pair) for pair in zip(times, skipped, strict=True))
    gap = min(tol, _INSTANT**0.5 * mesh.horizon) + _INSTANT * mesh.horizon
    return [own[np.diff(own, prepend=-np.inf) >= gap] for own in joined]


def _active_sets(flow: MeanFieldFlow, response: Response, error: Array) -> tuple[Array, Array]:
    """Return each cell's active set (cells, A), and whether it holds despite an `error`.

    A free control must get further than that from its bounds. A held one must want to go further
    than that beyond its bound, which a control that merely tends to the bound never does.
    """
    system, mesh, control = flow.system, response.mesh, response.control
    class_index, error = mesh.class_index[:, None], error[:, None]
    lower, upper = system.lower[class_index], system.upper[class_index]
    active = response.active_set[:, 0]
    is_inside = (np.minimum(control - lower, upper - control) > error).any(axis=1)
    if (active == PINNED).all():
        is_upper = (upper - control <= error).all(axis=1)
        active = np.where(is_inside, FREE, np.where(is_upper, UPPER, LOWER))
        return active, np.ones(active.shape, dtype=bool)
    points = flow.points(class_index, mesh.times(response.scheme.nodes))
    inward = np.choose(active, [0.0, 1.0, -1.0])[:, None]
    on_bound = np.where(inward > 0, lower, np.where(inward < 0, upper, control))
    trials = np.array([system.clip(on_bound, class_index), on_bound, on_bound]) + 0 * control
    trials[2] = system.clip(trials[2] + inward * error, class_index)
    (push, exact, nearby), _ = system.equations.control_slopes(*points, response.value, trials)
    with np.errstate(invalid="ignore"):
        # An entropy's slope repels the control from the bound itself, however near it comes.
        is_pushed = inward * push > np.maximum(inward * (nearby - push), 0.0)
        is_pushed &= inward * exact != -np.inf
    is_lasting = mesh.width[:, None] > _INSTANT * mesh.horizon
    return active, np.where(active == FREE, is_inside, is_pushed.any(axis=1)) & is_lasting


def _arc_numbers(mesh: Mesh, active: Array) -> Array:
    """Number the runs of cells over which one class's column of `active` stays the same."""
    is_first = (active != np.roll(active, 1, axis=0)) | (mesh.start == 0)[:, None]
    return is_first.T.cumsum().reshape(active.T.shape).T


def _arc_lengths(mesh: Mesh, arc: Array) -> Array:
    """Return how long the arc lasts that each cell and control is on, (cells, A)."""
    return np.bincount(arc.ravel(), mesh.width.repeat(arc.shape[1]))[arc]


def _without_spurious_arcs(mesh: Mesh, active: Array, is_clear: Array) -> Array:
    """Give each arc that an error could explain the active set of the clear arc next to it."""
    cells = np.arange(len(mesh))[:, None]
    before = np.maximum.accumulate(np.where(is_clear, cells, 0), axis=0)
    after = np.minimum.accumulate(np.where(is_clear, cells, len(mesh) - 1)[::-1], axis=0)[::-1]
    settled = np.full(active.shape, FREE)
    for source in (after, before):
        is_valid = np.take_along_axis(is_clear, source, axis=0)
        is_valid &= mesh.class_index[source] == mesh.class_index[:, None]
        settled = np.where(is_valid, np.take_along_axis(active, source, axis=0), settled)
    return settled


def indifferent_spans(
    flow: MeanFieldFlow, response: Response, controls: tuple[str, ...]
) -> list[list[Span]]:
    """Return each class's spans in which H is flat in a control, in order of their starts."""
    mesh = response.mesh
    spans: list[list[Span]] = [[] for _ in mesh.first]
    ends = relative_slopes(flow, response, np.array([0.0, 0.5, 1.0]))[1]
    if not (np.abs(ends) <= FLAT_TO_ROUNDING).any():
        return spans
    fractions = lobatto_points(_SAMPLES)
    rise, bend = np.abs(relative_slopes(flow, response, fractions))
    is_free = response.active_set[:, 0] == FREE
    is_tied = (rise <= _TIE).all(axis=1) & ~is_free
    is_tied &= _arc_lengths(mesh, _arc_numbers(mesh, is_tied)) > _BRIEF * mesh.horizon
    is_flat = (bend <= FLAT_TO_ROUNDING) & (is_free | is_tied)[:, None]
    is_flat = (is_flat[:, 1:] & is_flat[:, :-1]).reshape(-1, len(controls))
    edges = mesh.start[:, None] + mesh.width[:, None] * fractions
    edges[:, -1] = mesh.end
    start, end = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    goes_on = np.roll(is_flat, 1, axis=0) & is_flat & (start > 0)[:, None]
    (k, first), (_, last) = (
        np.nonzero((is_flat & ~joined).T) for joined in (goes_on, np.roll(goes_on, -1, axis=0))
    )
    for index in np.argsort(start[first], kind="stable"):
        span = Span(controls[k[index]], float(start[first[index]]), float(end[last[index]]))
        if span.end - span.start > _SHORTEST_SPAN * mesh.horizon:
            spans[mesh.class_index[first[index] // (_SAMPLES - 1)]].append(span)
    return spans
