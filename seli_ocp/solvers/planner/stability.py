"""Tell a planner's minimum from a saddle, without the NLP.

At a saddle, some change in the mean fields pays for itself: the response to it, externalities
included, is a larger change of the same kind. So the fixed point's residual has an eigenvalue with
a positive real part. Those lie at the edge of the spectrum, which Arnoldi's method finds first.
"""

from __future__ import annotations

import numpy as np

from ...numerics import interrupts
from ...response.indirect.method import Indirect
from ...response.problem import Discretisation, Problem
from ...response.rounds import Request
from ...results.curves import Curves
from ...systems.reduced.fixed_point import FixedPoint
from ...systems.reduced.start import warm_start

_STEPS = 40  # about as many products as one Newton step takes
_ROUGH = 1e-4  # the tolerance of the response, which only has to give the eigenvalues' signs
_EXHAUSTED = 1e-10  # a new direction this short is rounding


def is_stable(problem: Problem, setup: Discretisation, curves: Curves) -> bool:
    """`problem` is the game with externalities, and `curves` is an equilibrium of it."""
    start = warm_start(problem, setup, curves, _ROUGH)
    response = Indirect().respond(Request(problem, setup, start.flow, _ROUGH), start.guess)
    point = FixedPoint(problem, setup, start.flow, response, _ROUGH)
    basis, hessenberg = np.zeros((_STEPS, len(point.residual))), np.zeros((_STEPS + 1, _STEPS))
    vector = np.random.default_rng(0).normal(size=basis.shape[1])
    steps = 0
    while steps < _STEPS and (length := np.linalg.norm(vector)) > _EXHAUSTED:
        interrupts.check()
        basis[steps] = vector / length
        vector = point.jacobian(basis[steps, :, None])[:, 0]
        for _ in range(2):  # Gram and Schmidt's method is accurate if done twice
            parts = basis @ vector
            vector -= parts @ basis
            hessenberg[:-1, steps] += parts
        hessenberg[steps + 1, steps] = np.linalg.norm(vector)
        steps += 1
    is_finite = np.isfinite(hessenberg).all()
    return bool(is_finite and (np.linalg.eigvals(hessenberg[:steps, :steps]).real < 0).all())
