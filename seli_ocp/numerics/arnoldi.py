"""Estimate the outlying eigenvalues of a linear map from a few products with it.

This is Arnoldi's iteration (Saad, Numerical Methods for Large Eigenvalue Problems, 2011, section
6.2). Unlike ARPACK it takes a fixed number of products, and serves maps of any size.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import Array, interrupts

_ROUNDING = 1e-10  # a product adds no direction if less than this fraction of it is new


def ritz_values(apply: Callable[[Array], Array], size: int, most: int) -> tuple[Array, Array]:
    """Return estimates of the eigenvalues, and the residual of each, from `most` products at most.

    `apply` maps a vector of this `size` to another. If it gives no finite one, all are NaN.
    """
    most = min(size, most)
    basis, hessenberg = np.zeros((most, size)), np.zeros((most, most))
    direction = np.random.default_rng(0).normal(size=size)
    count, left = 0, float(np.linalg.norm(direction))
    while count < most:
        interrupts.check()
        basis[count] = direction / left
        direction = apply(basis[count])
        if not np.isfinite(whole := np.linalg.norm(direction)):
            return np.full(1, np.nan), np.full(1, np.nan)
        for _ in range(2):  # the second pass of Gram–Schmidt removes the rounding of the first
            parts = basis @ direction
            hessenberg[:, count] += parts
            direction = direction - parts @ basis
        count, left = count + 1, float(np.linalg.norm(direction))
        if count == most or left <= _ROUNDING * whole:
            break
        hessenberg[count, count - 1] = left
    values, vectors = np.linalg.eig(hessenberg[:count, :count])
    return values, left * np.abs(vectors[-1:]).ravel()
