"""Evaluate, fit and integrate polynomials on [0, 1] in the Chebyshev basis."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import roots_jacobi

from . import EPSILON, OPERATION_ROUNDING, Array


def basis(x: Array, size: int) -> Array:
    """Evaluate the first `size` Chebyshev polynomials of [0, 1] at `x`; x.shape + (size,)."""
    if x.size < 100:  # fewer calls, though more work for each point
        angles = np.arccos(np.minimum(np.maximum(2 * x - 1, -1.0), 1.0))
        return np.cos(angles[..., None] * np.arange(size))
    values = np.empty((max(size, 2), *x.shape))
    values[0], values[1] = 1.0, 2 * x - 1
    twice = 2 * values[1]
    for k in range(2, size):
        np.multiply(twice, values[k - 1], out=values[k])
        values[k] -= values[k - 2]
    return values[:size].transpose(*range(1, values.ndim), 0)


def fitting(x: Array) -> Array:
    """Return the matrix that takes values at `x` to the coefficients of their interpolant."""
    return np.linalg.inv(basis(x, len(x)))


def integrals(x: Array, upto: Array) -> Array:
    """Return the matrix from values at `x` to the interpolant's integral from 0 to each `upto`."""
    antiderivative = np.polynomial.chebyshev.chebint(fitting(x), lbnd=-1, scl=0.5)
    return basis(upto, len(x) + 1) @ antiderivative


def quadrature(x: Array) -> Array:
    """Return the weights that take values at `x` to the interpolant's integral over [0, 1]."""
    return integrals(x, np.ones(1))[0]


@cache
def gauss_points(count: int) -> Array:
    return (np.polynomial.legendre.leggauss(count)[0] + 1) / 2


@cache
def radau_points(count: int) -> Array:
    """Return the Radau points of [0, 1] that include its right end."""
    inner = roots_jacobi(count - 1, 1, 0)[0] if count > 1 else np.empty(0)
    return np.append((inner + 1) / 2, 1.0)


@cache
def lobatto_points(count: int) -> Array:
    """Return the Chebyshev points of [0, 1] that include both its ends."""
    return (1 - np.cos(np.linspace(0.0, np.pi, count))) / 2


def real_roots(series: Array) -> Array:
    """Return the real parts of all roots of each series (K, size), clipped to [0, 1] and sorted.

    They are the eigenvalues of its colleague matrix (Good, Q. J. Math. 12, 1961).
    """
    count, degree = series.shape[0], series.shape[1] - 1
    if not (count and degree):
        return np.empty((count, degree))
    # A last coefficient that is zero, or nearly, is raised to the rounding of the others.
    least = OPERATION_ROUNDING * np.abs(series).max(axis=1) + 1e-300
    last = np.where(np.abs(series[:, -1]) > least, series[:, -1], least)
    colleague = np.tile((np.eye(degree, k=1) + np.eye(degree, k=-1)) / 2, (count, 1, 1))
    colleague[:, 0, 1:2] = 1.0
    colleague[:, -1] -= series[:, :-1] / (last * min(degree, 2))[:, None]
    return np.sort(np.clip((np.linalg.eigvals(colleague).real + 1) / 2, 0.0, 1.0), axis=1)


def truncation_error(coefficients: Array, is_rough: Array | bool = False) -> Array:
    """Estimate what a series (cells, size, k) leaves out, from how its terms decay; (cells, k).

    Terms are taken in pairs, since every other one vanishes for an even or an odd function. In a
    cell that `is_rough`, a small kink may hide behind a fast decay, so none is assumed.
    """
    terms = np.abs(coefficients)
    rounding = 8 * EPSILON * terms[:, 0]
    if terms.shape[1] < 5:
        return np.maximum(terms[:, -1] - rounding, 0.0)
    last, earlier = terms[:, -1] + terms[:, -2], terms[:, -3] + terms[:, -4]
    decay = np.sqrt(last / np.maximum(earlier, last + 1e-300))
    beyond = np.maximum(2 * decay, np.reshape(is_rough, (-1, 1)))
    return np.maximum(beyond * np.maximum(terms[:, -1], decay * terms[:, -2]) - rounding, 0.0)
