"""Follow the central path of an interior-point method, as its barrier μ falls to zero.

This is long-step path following (Wright, Primal-Dual Interior-Point Methods, 1997, chapter 5). The
problem is continuous in time, so its mesh is refined as the solution steepens.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol, Self, TypeVar

from .failures import Breakdown, Stalled
from .newton import NonlinearSystem, newton

_HIGHEST, _LOWEST = 1e4, 1e-12  # μ, relative to the costs
# μ falls by up to the first factor from point to point. Below the second, the path counts as lost.
_FALL, _LEAST_FALL = 32.0, 1.3
_MOST_STEPS = 25  # Newton's steps for one point. Their sizes need not fall on the way
_MOST_REFINEMENTS = 4  # for one point


class Barrier(NonlinearSystem, Protocol):
    """These are the primal–dual equations at one iterate, centred once a step's size is ≤ 1."""

    @property
    def barrier(self) -> float:
        """The barrier parameter μ, relative to the costs."""

    @property
    def is_resolved(self) -> bool:
        """Whether the mesh is about fine enough for this barrier."""

    def at_barrier(self, barrier: float) -> Self:
        """Return the same iterate under another barrier."""

    def remeshed(self, coarsen: bool) -> Self:
        """Return the same iterate on a mesh that suits it."""


_Barrier = TypeVar("_Barrier", bound=Barrier)


def central_path(start: _Barrier) -> Iterator[_Barrier]:
    """Yield centred points with ever lower barriers, for as long as they can be found."""
    while (point := _centred(start)) is None and start.barrier < _HIGHEST:
        start = start.at_barrier(_FALL * start.barrier)
    fall = _FALL
    while point is not None and point.barrier > _LOWEST:
        trial = _centred(point.at_barrier(point.barrier / fall).remeshed(coarsen=True))
        for _ in range(1, _MOST_REFINEMENTS):
            if trial is not None and not trial.is_resolved:
                trial = _centred(trial.remeshed(coarsen=False))
        if trial is not None:
            point, fall = trial, min(fall**2, _FALL)
            yield point
        elif (fall := math.sqrt(fall)) < _LEAST_FALL:
            return


def _centred(point: _Barrier) -> _Barrier | None:
    try:
        return newton(point, 1.0, patience=_MOST_STEPS, most_steps=_MOST_STEPS).system
    except (Breakdown, Stalled):
        return None
