"""Tell a planner's minimum from a saddle, without the NLP.

At a saddle, some change in the mean fields pays for itself: the response to it, externalities
included, is a larger change of the same kind. So the fixed point's residual has an eigenvalue with
a positive real part. Those lie at the edge of the spectrum, which Arnoldi's method finds first.
"""

from __future__ import annotations

from ...numerics.arnoldi import ritz_values
from ...response.indirect.method import Indirect
from ...response.problem import Discretisation, Problem
from ...response.rounds import Request
from ...results.curves import Curves
from ...systems.reduced.fixed_point import FixedPoint
from ...systems.reduced.start import warm_start

_STEPS = 40  # about as many products as one Newton step takes
_ROUGH = 1e-4  # the tolerance of the response, which only has to give the eigenvalues' signs


def is_stable(problem: Problem, setup: Discretisation, curves: Curves) -> bool:
    """`problem` is the game with externalities, and `curves` is an equilibrium of it."""
    start = warm_start(problem, setup, curves, _ROUGH)
    response = Indirect().respond(Request(problem, setup, start.flow, _ROUGH), start.guess)
    point = FixedPoint(problem, setup, start.flow, response, _ROUGH)
    values, _ = ritz_values(lambda x: point.jacobian(x[:, None])[:, 0], len(point.residual), _STEPS)
    return bool((values.real < 0).all())
