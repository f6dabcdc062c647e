"""Represent a control at the nodes of a mesh, and build such a mesh for any method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..model.flow import MeanFieldFlow
from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array
from ..numerics.mesh import FIXED, JUNCTION, KINK, RESOLUTION, Cuts, Mesh, snapped
from ..numerics.refinement import following
from .footprint import require_room
from .rounds import Guess, Request

# Giving every class every kink of the mean fields saves a search, but the cost is their product.
_MOST_SHARED_KINKS = 200


class Gradual(NamedTuple):
    """The controls whose junctions the mesh skips. See gradual.py."""

    is_gradual: Array  # (A,)
    beyond: Array  # (cells, d, A) how far each would go past its bound
    curvature: Array | None = None  # (cells, d, A) of H, if the controls minimise it


@dataclass(frozen=True, eq=False)
class Policy:
    """This is a control at the nodes of a mesh. Shapes use d nodes in a cell and A controls."""

    mesh: Mesh
    points: Points  # (cells, d, ·)
    control: Array  # (cells, d, A)
    active_set: Array  # (cells, d, A)
    blur: Array  # (cells, A) how far rounding alone can move the control
    gain: Array  # (cells,) how much the controls magnify an error in the mean fields
    gradual: Gradual | None = None


def search_mesh(mesh: Mesh, flow: MeanFieldFlow) -> Mesh:
    """Return the mesh on which to look for junctions: `mesh`, cut where the mean fields jump.

    The switching functions may jump at those times too.
    """
    if not len(flow.jumps):
        return mesh
    jumps = Cuts.of(mesh.classes[:, None], flow.jumps, FIXED)
    return Mesh.cut(Cuts.join([mesh.cuts, jumps]), mesh.horizon)


def mesh_through(request: Request, guess: Guess, junctions: Cuts | None) -> Mesh:
    """Build a mesh through the guess's cuts, the `junctions`, the breakpoints and the kinks.

    If the user has fixed a mesh, return that one instead.
    """
    problem, setup, kinks = request.problem, request.setup, request.flow.kinks
    classes = guess.value.mesh.classes
    if setup.edges is not None:
        parts = [Cuts.of(classes[:, None], setup.edges[:-1], FIXED)]
    else:
        take_all = len(problem.system.share) * len(kinks) <= _MOST_SHARED_KINKS
        if len(guess.skipped):
            kinks, take_all = np.union1d(kinks, guess.skipped), False
        parts = [following(guess.cuts, kinks, classes, take_all), problem.fixed_cuts(classes)]
        parts += [] if junctions is None else [_onto(junctions, request.flow)]
        parts.append(Cuts.of(classes[:, None], request.flow.jumps, KINK))
    mesh = Mesh.cut(Cuts.join(parts), problem.system.horizon)
    setup.check_size(mesh.counts.max() - len(problem.system.breakpoints))
    if problem.system.equations.formulas.is_sparse:
        require_room(problem.system, setup.scheme.degree, len(mesh) / len(classes))
    return mesh


def _onto(junctions: Cuts, flow: MeanFieldFlow) -> Cuts:
    """Move each junction that all but coincides with a jump of the mean fields onto that jump.

    Otherwise a node at the end of a cell would see the other side of that jump.
    """
    if not len(jumps := flow.jumps):
        return junctions
    gap = 4 * RESOLUTION * flow.system.horizon
    return junctions._replace(time=snapped(junctions.time, jumps, gap))


def node_points(request: Request, mesh: Mesh, fractions: Array) -> Points:
    """Return the equations' arguments at these fractions of each cell.

    If the terms have thresholds, the times move slightly inward, so that a point on a threshold
    sees its own cell's side of it.
    """
    t = mesh.times(fractions)
    if request.flow.system.equations.thresholds is not None:
        inset = np.minimum(3 * (request.precision + RESOLUTION * mesh.horizon), mesh.width / 4)
        t = np.clip(t, (mesh.start + inset)[:, None], (mesh.end - inset)[:, None])
    return request.flow.points(mesh.class_index[:, None], t)


def threshold_levels(
    system: System, class_index: Array, points: Points, control: Array
) -> tuple[Array, Array]:
    """Evaluate functions that change sign at the thresholds, and their rounding; (..., k)."""
    gaps = system.thresholds(class_index, points, control)
    return np.nan_to_num(gaps, posinf=1e300, neginf=-1e300), np.full_like(gaps, 1e-15)


def mark_junctions(mesh: Mesh, active_set: Array, keep: bool) -> Mesh:
    """Mark as junctions the boundaries at which the cells' `active_set` (cells, A) does change.

    That can be the neighbour of a root, when the cell between them is too short to classify. With
    `keep`, roots stay marked in any case: neither a jump between two minima nor a threshold
    changes the active set.
    """
    changes = np.append(False, (active_set[1:] != active_set[:-1]).any(axis=1))
    others = mesh.origin if keep else np.where(mesh.origin == JUNCTION, KINK, mesh.origin)
    return replace(mesh, origin=np.where(changes & (mesh.origin != FIXED), JUNCTION, others))
