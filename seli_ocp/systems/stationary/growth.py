"""Whether the mean fields amplify a disturbance faster than a step can follow.

A chain by itself only damps, so every growing mode passes through the mean fields. Let G be their
response to themselves within one step; for an epidemic that is the next-generation matrix. A mode
outgrows the step where an eigenvalue of G has a real part above 1, which is where one of (I − G)⁻¹
has a negative one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics import Array

# Directions searched. That is all of them for up to so many mean fields. Among more, a mode that a
# lengthening step has just passed has an outlying eigenvalue, and those are found first.
_MOST_DIRECTIONS = 16
_EXHAUSTED = 1e-10  # of a response: a part this small outside the known directions is rounding
_TRUSTED = 0.1  # of an eigenvalue's real part: the largest residual at which its sign is believed


def has_growing_mode(response: Callable[[Array], Array], count: int) -> bool:
    """By Arnoldi's iteration on `response`, which applies (I − G)⁻¹ to `count` mean fields."""
    most = min(count, _MOST_DIRECTIONS)
    basis, projected = np.zeros((most, count)), np.zeros((most, most))
    direction = np.random.default_rng(0).normal(size=count)
    size, left = 0, float(np.linalg.norm(direction))
    while size < most:
        basis[size] = direction / left
        direction = response(basis[size])
        whole = np.linalg.norm(direction)
        for _ in range(2):  # the second pass removes the rounding of the first
            parts = basis @ direction
            projected[:, size] += parts
            direction = direction - parts @ basis
        size, left = size + 1, float(np.linalg.norm(direction))
        if size == most or left <= _EXHAUSTED * whole:
            break
        projected[size, size - 1] = left
    values, vectors = np.linalg.eig(projected[:size, :size])
    return bool((left * np.abs(vectors[-1:]) < -_TRUSTED * values.real).any())
