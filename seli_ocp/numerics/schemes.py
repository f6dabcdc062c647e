"""Build implicit Runge–Kutta schemes, each paired with its adjoint on the same nodes.

Forward in time, an interval of width h that starts at y₀ has stages Y with

    Σ_j D_ij (Y_j − y₀) = h b_i f(Y_i)              D = diag(b) A⁻¹

and ends at y₀ + Σ_j r_j (Y_j − y₀), where r = A⁻ᵀ b. Backward in time the adjoint scheme has Dᵀ in
place of D. It is the scheme that the multipliers of a collocation NLP obey, which is why they are
the value function.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from . import Array
from .polynomials import basis, fitting, gauss_points, integrals, quadrature, radau_points


@dataclass(frozen=True, eq=False)
class Scheme:
    """A scheme with d nodes, whose solutions are polynomials of degree d."""

    name: str
    nodes: Array  # (d,) in [0, 1]
    weights: Array  # (d,) b
    derivative: Array  # (d, d) D
    inflow: Array  # (d,) D·1
    outflow: Array  # (d,) r = Dᵀ·1
    carry: float  # 1 − Σ r: what an infinitely stiff interval hands on; zero if L-stable
    forward_curve: Array  # (d + 1, d) from Y − y₀ to the coefficients of y(t) − y₀
    backward_curve: Array  # (d + 1, d) likewise, relative to the value at the interval's end
    node_curve: Array  # (d, d) from values at the nodes to the coefficients of their interpolant

    def __reduce__(self) -> tuple[Any, ...]:
        return scheme, (self.name, self.degree)

    @property
    def degree(self) -> int:
        return len(self.nodes)


@cache
def scheme(name: str, degree: int) -> Scheme:
    """Build collocation at "gauss" or "radau" points, or the "galerkin" method at Gauss points.

    Gauss has order 2d. Radau and discontinuous Galerkin have order 2d − 1 and are L-stable.
    """
    nodes = radau_points(degree) if name == "radau" else gauss_points(degree)
    weights = quadrature(nodes)
    if name == "galerkin":
        slopes = np.polynomial.chebyshev.chebder(np.eye(degree), scl=2)
        differentiation = basis(nodes, len(slopes)) @ slopes @ fitting(nodes)
        at_start = (basis(np.zeros(1), degree) @ fitting(nodes))[0]
        derivative = weights[:, None] * differentiation + np.outer(at_start, at_start)
    else:
        derivative = weights[:, None] * np.linalg.inv(integrals(nodes, nodes))
    samples = gauss_points(degree + 1)
    rising = integrals(nodes, samples) / weights
    return Scheme(
        name=name,
        nodes=nodes,
        weights=weights,
        derivative=derivative,
        inflow=derivative.sum(axis=1),
        outflow=derivative.sum(axis=0),
        carry=1.0 - derivative.sum(),
        forward_curve=fitting(samples) @ rising @ derivative,
        backward_curve=fitting(samples) @ (1 - rising) @ derivative.T,
        node_curve=fitting(nodes),
    )
