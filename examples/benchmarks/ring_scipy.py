"""The ring game of many_states.py by SciPy alone: the peer for games with many states.

Two stiff integrations with sparse Jacobians, inside Anderson mixing. It certifies nothing.
Usage: python ring_scipy.py STATES RTOL
"""

import sys

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline


def solve(n, rtol, noise=0.05, shift=0.013, crowd=1.0, nodes=401):
    """Returns the mean cost, and the density n·m at T."""
    i = np.arange(n)
    right, left, hop = (i + 1) % n, (i - 1) % n, noise * n**2
    rent, start = np.cos(2 * np.pi * (i / n - shift)), 1 + 0.8 * np.sin(2 * np.pi * i / n)
    t = (1 - np.cos(np.linspace(0, np.pi, nodes))) / 2
    options = {"method": "BDF", "rtol": rtol, "atol": rtol}

    def speeds(u):
        return n * np.maximum(u - u[right], 0), n * np.maximum(u - u[left], 0)

    def generator(u):
        a, b = (hop + n * speed for speed in speeds(u))
        return sp.csc_matrix((np.r_[a, b, -a - b], (np.r_[i, i, i], np.r_[right, left, i])), (n, n))

    def sweep(path):
        density = CubicSpline(t, path)

        def backward(s, u):
            a, b = speeds(u)
            return (
                (a**2 + b**2) / 2 - hop * (u[right] + u[left] - 2 * u) - crowd * density(s) - rent
            )

        def forward(s, m):
            a, b = ((hop + n * speed) * m for speed in speeds(value(s)))
            return a[left] + b[right] - a - b

        value = solve_ivp(
            backward,
            (1, 0),
            np.zeros(n),
            jac=lambda s, u: -generator(u),
            dense_output=True,
            **options,
        ).sol
        run = solve_ivp(
            forward, (0, 1), start, jac=lambda s, m: generator(value(s)).T, t_eval=t, **options
        )
        return run.y.T, value

    path, paths, residuals = np.tile(start, (nodes, 1)), [], []
    for _ in range(80):
        new, value = sweep(path)
        residual = (new - path).ravel()
        if abs(residual).max() < 30 * rtol:
            return value(0) @ start / n, new[-1]
        paths, residuals = [*paths[-8:], path.ravel()], [*residuals[-8:], residual]
        step = residual / 2
        if len(paths) > 1:
            dx, dr = np.diff(paths, axis=0).T, np.diff(residuals, axis=0).T
            step -= (dx + dr / 2) @ np.linalg.lstsq(dr, residual, rcond=None)[0]
        path = path + step.reshape(path.shape)
    raise RuntimeError("no convergence")


if __name__ == "__main__":
    cost, density = solve(int(sys.argv[1]), float(sys.argv[2]))
    print(cost, density[len(density) // 2])
