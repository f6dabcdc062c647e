"""Find many bracketed roots at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import Array


def bracketed_roots(
    function: Callable[[Array, Array], Array],
    ends: tuple[Array, Array],
    values: tuple[Array, Array],
    tolerance: float,
) -> Array:
    """Where each function changes sign between its two `ends`, at which it has `values`.

    `function(index, x)` evaluates the functions numbered `index`. This is Chandrupatla's method:
    inverse quadratic interpolation where that is safe, else bisection, so a jump is located too.
    SciPy's version spends more on bookkeeping in each step than a step costs here.
    """
    (a, b), (fa, fb) = ends, values
    roots = np.empty(len(a))
    index = np.arange(len(a))
    with np.errstate(all="ignore"):
        fraction = np.nan_to_num(fa / (fa - fb), nan=0.5)
        for _ in range(200):
            margin = np.minimum(tolerance / (2 * np.abs(b - a)), 0.5)
            x = a + np.minimum(np.maximum(fraction, margin), 1 - margin) * (b - a)
            fx = function(index, x)
            same = (fx > 0) == (fa > 0)
            c, fc = np.where(same, a, b), np.where(same, fa, fb)
            b, fb = np.where(same, b, a), np.where(same, fb, fa)
            a, fa = x, fx
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            is_safe = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
            quadratic = fa / (fb - fa) * fc / (fb - fc)
            quadratic += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            fraction = np.where(is_safe, quadratic, 0.5)
            roots[index] = a + fraction * (b - a)
            more = np.abs(fraction * (b - a)) > tolerance / 2
            if not more.any():
                break
            index, a, b, fa, fb, fraction = (x[more] for x in (index, a, b, fa, fb, fraction))
    return roots
