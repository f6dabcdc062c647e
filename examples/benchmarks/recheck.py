"""Recheck a SELI solution with SciPy and the equations typed in by hand."""

from itertools import pairwise

import numpy as np
from by_hand import best_response, hamilton_jacobi, kolmogorov, mean_fields, numbers_of
from scipy.integrate import solve_ivp


def recheck(solution, rtol: float = 1e-11) -> dict[str, float]:
    """How far the solution is from being an equilibrium, by two independent integrations.

    Backward: the HJ equations under its mean fields must give its values, and its control must
    attain their minimum. Forward: a population that follows its control must give its mean fields.
    """
    p, states = numbers_of(solution.game), solution.states
    edges = np.unique(np.concatenate([[0, p.horizon], *solution.junctions]))

    def fields(t):
        return solution.mean_field("theta", t), solution.mean_field("eta", t)

    def backward(t, y):
        u, now = y.reshape(4, -1, 1), fields(t)
        return np.ravel(hamilton_jacobi(p, *now, u, best_response(p, *now, u)))

    def forward(t, y):
        m = y.reshape(4, -1, 1)
        return np.ravel(kolmogorov(p, *mean_fields(p, m), m, solution.control("alpha", [t])))

    def integrate(function, y, edges):
        times, values = [], []
        for start, end in pairwise(edges):
            # Stay off the junctions themselves, where the control may be on either side.
            low, high = np.sort([start, end]) + 1e-14 * np.array([1, -1]) * p.horizon
            result = solve_ivp(
                lambda t, y, low=low, high=high: function(min(max(t, low), high), y),
                (start, end), y, method="DOP853", rtol=rtol, atol=rtol / 10,
            )  # fmt: skip
            y = result.y[:, -1]
            times.append(result.t.clip(low, high))
            values.append(result.y)
        return np.concatenate(times), np.hstack(values).reshape(4, p.classes, -1)

    t, u = integrate(backward, np.zeros(4 * p.classes), edges[::-1])
    scale = np.maximum(np.abs(u), 1)
    value = np.abs(u - [solution.value(state, t) for state in states]) / scale
    own, best = solution.control("alpha", t), best_response(p, *fields(t), u)
    excess = hamilton_jacobi(p, *fields(t), u, best)[0] - hamilton_jacobi(p, *fields(t), u, own)[0]
    t, m = integrate(forward, np.repeat([1.0, 0, 0, 0], p.classes), edges)
    return {
        "value": value.max(),
        "excess": (excess / scale[0]).max(),
        "distribution": np.abs(m - [solution.distribution(state, t) for state in states]).max(),
        "mean fields": np.abs(np.subtract(mean_fields(p, m), fields(t))).max(),
    }
