"""How a response changes because a mean field crosses a term's threshold earlier or later."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model.derivatives import derivatives_of
from ..numerics import Array
from ..numerics.mesh import JUNCTION
from ..numerics.sparse import row_of, row_sizes, times
from .flow import MeanFieldFlow
from .response import Response


class Crossings(NamedTuple):
    """The steps in u and in the flux per unit of delay, and what delays each crossing."""

    cells: Array  # (crossings,) the cells that start at one
    value: Array  # (crossings, n)
    flux: Array  # (crossings, n + B)
    delay: Array  # (crossings, F) per unit change in each mean field


def find_crossings(flow: MeanFieldFlow, response: Response) -> Crossings | None:
    """A threshold s is crossed −δs/s′ later, and for that long the terms before it still hold."""
    equations, mesh = flow.system.equations, response.mesh
    if equations.thresholds is None:
        return None
    cells = np.flatnonzero(mesh.origin == JUNCTION)
    inset = np.minimum(1e-7 * mesh.horizon, mesh.width / 2)
    controls = response.control_ends(flow.system)
    value, mass = response.value_end[cells - 1], response.mass_start[cells]
    sides = []
    for t, control in (
        (mesh.start[cells] - inset[cells - 1], controls[cells - 1, 1]),
        (mesh.start[cells] + inset[cells], controls[cells, 0]),
    ):
        points = flow.points(mesh.class_index[cells], t)
        hamiltonian, _, _, moves = derivatives_of(equations).sides(*points, value, control)
        flux = times(moves.mT, mass)
        sides.append((t, hamiltonian, flux, *equations.thresholds(*points, control)))
    (t, hamiltonian, flux, level, by_time, by_field), after = sides
    is_crossed = (level * after[3] < 0) & (row_sizes(by_field) != 0)
    rows = np.flatnonzero(is_crossed.any(axis=1))
    which = is_crossed[rows].argmax(axis=1)
    slope = row_of(by_field[rows], which)
    speed = by_time[rows, which] + (slope * flow.field.derivative()(t[rows])).sum(axis=1)
    delay = np.divide(-slope, speed[:, None], out=np.zeros_like(slope), where=speed[:, None] != 0)
    steps = (hamiltonian - after[1])[rows], (flux - after[2])[rows]
    return Crossings(cells[rows], *steps, delay)
