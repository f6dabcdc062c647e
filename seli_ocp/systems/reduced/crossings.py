"""How a response changes because a mean field crosses a term's threshold earlier or later."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.derivatives import derivatives_of
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.mesh import JUNCTION
from ...numerics.sparse import row_of, row_sizes, times
from ...response.response import Response


class Crossings(NamedTuple):
    """The steps in u and in the flux per unit of delay, and what delays each crossing."""

    cells: Array  # (crossings,) the cells that start at one
    value: Array  # (crossings, n)
    flux: Array  # (crossings, n + B)
    delay: Array  # (crossings, F) per unit change in each mean field


def find_crossings(flow: MeanFieldFlow, response: Response) -> Crossings | None:
    """Find the cells that start where a mean field crosses a threshold, and linearise there.

    A threshold s is crossed −δs/s′ later, and for that long the terms before it still hold. One
    that is crossed as the mean fields jump moves with that jump instead.
    """
    equations, mesh = flow.system.equations, response.mesh
    if equations.thresholds is None:
        return None
    cells = np.flatnonzero((mesh.origin == JUNCTION) & ~np.isin(mesh.start, flow.jumps))
    inset = np.minimum(1e-7 * mesh.horizon, mesh.width / 2)
    sides = _sides(flow, response, cells, inset)
    (level, by_time, by_field), after = (equations.thresholds(*x, control) for x, control in sides)
    is_crossed = (level * after[0] < 0) & (row_sizes(by_field) != 0)
    rows = np.flatnonzero(is_crossed.any(axis=1))
    which = is_crossed[rows].argmax(axis=1)
    slope, t = row_of(by_field[rows], which), sides[0][0].t[rows, 0]
    speed = by_time[rows, which] + (slope * flow.field.derivative()(t)).sum(axis=1)
    delay = np.divide(-slope, speed[:, None], out=np.zeros_like(slope), where=speed[:, None] != 0)
    return Crossings(cells[rows], *steps_per_delay(flow, response, cells[rows], inset), delay)


def steps_per_delay(
    flow: MeanFieldFlow, response: Response, cells: Array, inset: Array
) -> tuple[Array, Array]:
    """Return how far H (cells, n) and the flux (cells, n + B) drop across these cells' starts."""
    value, mass, terms = response.value_end[cells - 1], response.mass_start[cells], []
    for points, control in _sides(flow, response, cells, inset):
        hamiltonian, *_, moves = derivatives_of(flow.system.equations).sides(
            *points, value, control
        )
        terms.append((hamiltonian, times(moves.mT, mass)))
    return terms[0][0] - terms[1][0], terms[0][1] - terms[1][1]


def _sides(
    flow: MeanFieldFlow, response: Response, cells: Array, inset: Array
) -> list[tuple[Points, Array]]:
    """Return the points and controls on both sides of the cells' starts, `inset` away."""
    mesh, controls = response.mesh, response.control_ends(flow.system)
    before = mesh.take(cells - 1).times(np.ones(1))[:, 0] - inset[cells - 1]
    after = mesh.take(cells).times(np.zeros(1))[:, 0] + inset[cells]
    return [
        (flow.points(mesh.class_index[cells], before), controls[cells - 1, 1]),
        (flow.points(mesh.class_index[cells], after), controls[cells, 0]),
    ]
