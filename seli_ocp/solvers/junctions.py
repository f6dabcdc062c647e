"""The junctions that a result reports."""

from __future__ import annotations

import numpy as np

from ..model.controls import FREE
from ..numerics import Array
from ..numerics.mesh import FIXED, JUNCTION, RESOLUTION, Cuts, Mesh
from ..response.flow import MeanFieldFlow
from ..response.response import Response


def by_class(roots: Cuts, mesh: Mesh) -> list[Array]:
    """The times of `roots`, for each class of `mesh`."""
    cut = Mesh.cut(Cuts.join([roots, mesh.take(mesh.first).cuts]), mesh.horizon)
    return [times[1:] for times in np.split(cut.start, cut.first[1:])]


def at_boundaries(flow: MeanFieldFlow, response: Response, tol: float) -> list[Array]:
    """The cell boundaries across which a control changes the active set, or jumps."""
    mesh, system = response.mesh, flow.system
    bounds = system.lower[mesh.class_index, None], system.upper[mesh.class_index, None]
    # A search that stops just short of a bound has not met it.
    on_bound = ((response.control == bounds[0]) | (response.control == bounds[1])).any(axis=1)
    active_set = np.where(on_bound, response.active_set[:, 0], FREE)
    sides = response.control_curve.ends()
    changes = (active_set[1:] != active_set[:-1]).any(axis=1)
    gaps = np.abs(sides[1:, 0] - sides[:-1, 1]).max(axis=1, initial=0.0)
    changes |= (gaps > min(100 * tol, 1e-3)) & np.isin(mesh.origin[1:], (JUNCTION, FIXED))
    cells = np.flatnonzero(changes & (mesh.start[1:] > 0)) + 1
    # A jump may be spread over a few cells that last an instant.
    is_repeat = np.abs(np.diff(mesh.start[cells], prepend=-1.0)) < 16 * RESOLUTION * mesh.horizon
    cells = cells[~(is_repeat & (np.diff(mesh.class_index[cells], prepend=-1) == 0))]
    return np.split(mesh.start[cells], cells.searchsorted(mesh.first[1:]))
