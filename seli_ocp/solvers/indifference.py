"""The spans of time in which players are indifferent, as a result reports them."""

from __future__ import annotations

import numpy as np

from ..model.controls import FREE
from ..model.flow import MeanFieldFlow
from ..numerics import Array
from ..numerics.mesh import Mesh
from ..numerics.polynomials import lobatto_points
from ..response.response import Response
from ..results.curves import Span
from ..systems.reduced.flatness import relative_slopes

# Where H bends by less than this part of the costs, a best response loses half its digits.
FLAT_TO_ROUNDING = 1e-8
_TIE = 1e-12  # a control on its bound whose slope is this part of the costs could as well leave it
_SAMPLES = 17  # in each cell
_INSTANT = 1e-9  # of the horizon
# Of the horizon. Beside an arc the slope leaves zero like a parabola, so a briefer tie is none.
_BRIEF = 1e-3


def indifferent_spans(
    flow: MeanFieldFlow, response: Response, controls: tuple[str, ...]
) -> list[list[Span]]:
    """For each class, in order of their starts."""
    mesh = response.mesh
    spans: list[list[Span]] = [[] for _ in mesh.first]
    ends = relative_slopes(flow, response, np.array([0.0, 0.5, 1.0]))[1]
    if not (np.abs(ends) <= FLAT_TO_ROUNDING).any():
        return spans
    fractions = lobatto_points(_SAMPLES)
    rise, bend = np.abs(relative_slopes(flow, response, fractions))
    is_free = response.active_set[:, 0] == FREE
    is_tied = _lasting((rise <= _TIE).all(axis=1) & ~is_free, mesh)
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
        if span.end - span.start > _INSTANT * mesh.horizon:
            spans[mesh.class_index[first[index] // (_SAMPLES - 1)]].append(span)
    return spans


def _lasting(holds: Array, mesh: Mesh) -> Array:
    """`holds`, (cells, controls), without its brief runs of cells."""
    begins = (holds != np.roll(holds, 1, axis=0)) | (mesh.start == 0)[:, None]
    run = begins.T.cumsum()
    length = np.bincount(run, np.tile(mesh.width, holds.shape[1]))[run]
    return holds & (length > _BRIEF * mesh.horizon).reshape(holds.T.shape).T
