"""The controls that minimise the Hamiltonian, by a rule chosen from its symbols."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..model.equations import Equations
from ..model.formulas import Formulas, Points
from ..numerics import EPSILON, Array
from ..numerics.batch import Batch
from .search import Search


class Choice(NamedTuple):
    """The best response at some points, for A controls."""

    control: Array  # (..., A)
    # (..., A, 3) The switching functions. The first is positive while the control rests on its
    # lower bound, the second on its upper; the third changes sign when it jumps between two minima.
    switch: Array
    noise: Array  # (..., A) how large rounding alone can make a switching function
    curvature: Array  # (..., A) ∂²H/∂a²
    cross_curvature: Array  # (..., A) Σ |∂²H/∂a∂γ| over the mean fields γ


class Minimiser:
    """Minimise each state's Hamiltonian over that state's controls.

    Where H is a sum of parabolas, one for each control, the answer is the clipped vertex, or the
    better bound wherever the curvature is not positive: bang-bang control is that case throughout.
    Any other state gets a global numerical `Search`.
    """

    def __init__(self, equations: Equations) -> None:
        f, point, value = equations.formulas, equations.point, equations.value
        rows = [ca.SX(1, 7) for _ in f.control_state]
        self.searches: list[tuple[list[int], Search]] = []
        for state in sorted(set(f.control_state)):
            own = [k for k, i in enumerate(f.control_state) if i == state]
            control, hamiltonian = f.control[own], equations.hamiltonians[state]
            hessian, gradient = ca.hessian(hamiltonian, control)
            size = _size_of_terms(f, state, control, value)
            cross_curvature = ca.sum2(ca.fabs(ca.jacobian(gradient, f.field)))
            lower, upper = f.lower[own], f.upper[own]
            if _is_sum_of_parabolas(hessian, control):
                slope, size = ca.substitute([gradient, size], [control], [ca.SX.zeros(len(own))])
                for j, k in enumerate(own):
                    row = _parabola(hessian[j, j], slope[j], size[j], lower[j], upper[j])
                    rows[k] = ca.horzcat(row, ca.substitute(cross_curvature[j], control[j], row[0]))
            else:
                search = Search(
                    [*point, value], control, hamiltonian, size, cross_curvature, (lower, upper)
                )
                self.searches.append((own, search))
        searched = [k for own, _ in self.searches for k in own]
        self.is_searched = np.isin(np.arange(len(rows)), searched)
        self._closed_form = Batch([*point, value], [ca.vertcat(ca.SX(0, 7), *rows)], matrices=[0])

    def __call__(self, points: Points, value: Array, near: Array | None = None) -> Choice:
        """Minimise globally or, given controls `near`, within the basins that those lie in."""
        (table,) = self._closed_form(*points, value)
        for own, search in self.searches:
            table[..., own, :] = search(points, value, None if near is None else near[..., own])
        return Choice(table[..., 0], table[..., 1:4], table[..., 4], table[..., 5], table[..., 6])


@lru_cache(maxsize=16)
def minimiser_of(equations: Equations) -> Minimiser:
    return Minimiser(equations)


def _is_sum_of_parabolas(hessian: ca.SX, control: ca.SX) -> bool:
    return (hessian - ca.diag(ca.diag(hessian))).is_zero() and not ca.depends_on(hessian, control)


def _size_of_terms(f: Formulas, state: int, control: ca.SX, value: ca.SX) -> ca.SX:
    """The summed magnitudes of the terms in ∂H/∂a, which set the size of its rounding error."""
    cost = f.running_cost[state] + ca.dot(f.usage[:, state], f.price)
    rates = ca.jacobian(f.rates[state, :].T, control)
    magnitudes = ca.fabs(value) + ca.fabs(value[state])
    return ca.fabs(ca.gradient(cost, control)) + ca.fabs(rates).T @ magnitudes


def _parabola(curvature: ca.SX, slope: ca.SX, size: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """A row of a `Choice`, up to its curvature, for H = curvature·a²/2 + slope·a."""
    has_lower, has_upper = lower > -math.inf, upper < math.inf
    low, high = ca.if_else(has_lower, lower, 0), ca.if_else(has_upper, upper, 0)
    convex = curvature > 0
    # Without curvature the chord between the bounds decides, and its slope is that at the middle.
    chord = slope + curvature * (low + high) / 2
    at_lower = ca.if_else(convex, slope + curvature * low, chord)
    at_upper = ca.if_else(convex, -slope - curvature * high, -chord)
    vertex = ca.fmin(ca.fmax(-slope / curvature, lower), upper)
    resting = ca.if_else(has_lower, lower, ca.fmin(upper, 0))
    corner = ca.if_else(chord > 0, lower, ca.if_else(chord < 0, upper, resting))
    falls_forever = ca.logic_and(curvature < 0, ca.logic_not(ca.logic_and(has_lower, has_upper)))
    control = ca.if_else(convex, vertex, ca.if_else(falls_forever, math.inf, corner))
    return ca.horzcat(
        control,
        ca.if_else(has_lower, at_lower, -1e300),
        ca.if_else(has_upper, at_upper, -1e300),
        0,
        16 * EPSILON * size,
        curvature,
    )
