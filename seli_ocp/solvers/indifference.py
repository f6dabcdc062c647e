"""The spans of time in which players are indifferent, as a result reports them."""

from __future__ import annotations

import numpy as np

from ..equilibrium.flatness import relative_slopes
from ..model.controls import FREE
from ..numerics.polynomials import lobatto_points
from ..response.flow import MeanFieldFlow
from ..response.response import Response
from ..solution.result import Span

# Where H bends by less than this part of the costs, a best response loses half its digits.
FLAT_TO_ROUNDING = 1e-8
_TIE = 1e-12  # a control on its bound whose slope is this part of the costs could as well leave it
_SAMPLES = 17  # in each cell
_INSTANT = 1e-9  # of the horizon


def indifferent_spans(
    flow: MeanFieldFlow, response: Response, controls: tuple[str, ...]
) -> list[list[Span]]:
    """For each class, in order of their starts."""
    mesh, system = response.mesh, flow.system
    spans: list[list[Span]] = [[] for _ in mesh.first]
    ends = relative_slopes(system, flow, response, np.array([0.0, 0.5, 1.0]))[1]
    if not (np.abs(ends) <= FLAT_TO_ROUNDING).any():
        return spans
    fractions = lobatto_points(_SAMPLES)
    rise, bend = np.abs(relative_slopes(system, flow, response, fractions))
    is_tied = (rise <= _TIE).all(axis=1, keepdims=True)
    is_flat = (bend <= FLAT_TO_ROUNDING) & ((response.active_set[:, :1] == FREE) | is_tied)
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
