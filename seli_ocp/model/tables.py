"""Write an interpolant of several arguments in plain operations, as a tensor product.

Along one axis, a continuous piecewise polynomial is a constant plus powers of how far the argument
has come through each piece. Products of those functions span the interpolant.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ..numerics import Array
from ..numerics.polynomials import lobatto_points
from .interpolants import Axis

_MOST_TERMS = 20_000  # beyond this, bounding the sum would take minutes


def as_tensor_product(
    function: ca.Function, axes: list[Axis], arguments: list[ca.SX]
) -> ca.SX | None:
    """None unless the interpolant is continuous and small, with numbers for knots and data."""
    is_linear = function.class_name() == "LinearInterpolant"
    sizes = [1 + (len(knots) - 1) * degree for knots, degree in axes]
    is_plain = (is_linear or function.class_name() == "BSplineInterpolant") and len(arguments) == 1
    if not is_plain or min(sizes) < 2 or math.prod(sizes) > _MOST_TERMS:
        return None
    samples, x = [_samples(axis) for axis in axes], ca.vertsplit(arguments[0])
    grid = np.reshape(np.meshgrid(*samples, indexing="ij"), (len(axes), -1))
    factors = function.call([ca.DM(grid)])[0].full().T.reshape(*sizes, -1)
    for k, (axis, own) in enumerate(zip(axes, samples, strict=True)):
        matrix = ca.DM(ca.horzcat(*[_basis(ca.SX(point), axis, is_linear) for point in own])).full()
        factors = np.moveaxis(np.tensordot(np.linalg.inv(matrix.T), factors, (1, k)), 0, k)
    total = ca.SX(ca.DM(factors.ravel()))
    for argument, axis, size in zip(x, axes, sizes, strict=True):
        total = ca.reshape(total, -1, size) @ _basis(argument, axis, is_linear)
        if not is_linear:  # a spline is zero beyond its knots
            total *= ca.logic_and(axis.knots[0] <= argument, argument <= axis.knots[-1])
    return total


def _samples(axis: Axis) -> Array:
    fractions = lobatto_points(axis.degree + 1)[1:]
    inner = axis.knots[:-1, None] * (1 - fractions) + axis.knots[1:, None] * fractions
    return np.append(axis.knots[0], inner)


def _basis(x: ca.SX, axis: Axis, extrapolates: bool) -> ca.SX:
    lowest, highest = axis.knots[:-1].copy(), axis.knots[1:].copy()
    if extrapolates:
        lowest[0], highest[-1] = -np.inf, np.inf
    fraction = (
        ca.fmin(ca.fmax(x, ca.DM(lowest)), ca.DM(highest)) - ca.DM(axis.knots[:-1])
    ) / ca.DM(np.diff(axis.knots))
    return ca.vertcat(1, *[fraction**power for power in range(1, axis.degree + 1)])
