"""One player's best response as a collocation NLP, with the mesh and the class as parameters.

    minimise    Σ h b X·c(a) + x_K·g        over the controls a, stages X and interval ends x
    subject to  h b (Q(a)ᵀX + s) = D (X − x_k)          at every node
                x_k + r·(X − x_k) = x_{k+1}             for every interval

with b, D and r those of a `Scheme`. The multipliers of the first constraints are the value function
at the nodes, and those of the second are the value function at the intervals' ends.

X is not the population's distribution. A state with no mass would leave its control undetermined,
so players enter every state at the rate s all the time. The optimal feedback does not depend on who
enters when, and neither does the value function.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse

from ..model.equations import Equations
from ..numerics.schemes import Scheme
from .ipopt import Ipopt


@lru_cache(maxsize=32)
def transcription(equations: Equations, scheme: Scheme, intervals: int) -> Transcription:
    return Transcription(equations, scheme, intervals)


class Transcription:
    """The NLP for K intervals of d nodes, n states and A controls.

    Variables: (X, a) at each node, (K·d, n + A), then x (K, n). Parameters: `node_data` for each
    node, then x₀ and g. Constraints: (K·d, n), then (K, n).

    Only the terms at one node are nonlinear, so their derivatives are taken once and placed along
    the diagonal. That builds an NLP in milliseconds, where differentiating all of it takes seconds.
    """

    def __init__(self, equations: Equations, scheme: Scheme, intervals: int) -> None:
        terms, gradient, jacobian, hessian = _node_functions(equations)
        n, nodes = equations.value.numel(), intervals * scheme.degree
        width, rest = terms.size1_in(0), intervals * n
        z = ca.MX.sym("z", width * nodes + rest)
        p = ca.MX.sym("p", terms.size1_in(1) * nodes + 2 * n)
        at_nodes, ends = ca.vertsplit(z, [0, width * nodes, z.numel()])
        data, start, terminal = ca.vertsplit(p, [0, p.numel() - 2 * n, p.numel() - n, p.numel()])
        arguments = ca.reshape(at_nodes, width, nodes), ca.reshape(data, -1, nodes)

        def diagonal(function: ca.Function, shape: tuple[int, int], *more: ca.MX) -> ca.MX:
            pattern = ca.diagcat(*[function.sparsity_out(0)] * nodes)
            pattern.resize(*shape)
            return ca.sparsity_cast(function.map(nodes)(*arguments, *more), pattern)

        by_variables, by_start = _linear_part(scheme, intervals, n, width)
        flow, cost = terms.map(nodes)(*arguments)
        objective = ca.sum2(cost) + ca.dot(terminal, ends[rest - n :])
        constraints = ca.vertcat(ca.vec(flow), ca.MX(rest, 1)) + by_variables @ z + by_start @ start
        slope = ca.vertcat(ca.vec(gradient.map(nodes)(*arguments)), ca.DM.zeros(rest - n), terminal)
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", constraints.numel())
        multipliers = ca.reshape(lam_g[: n * nodes], n, nodes)
        curvature = diagonal(hessian, (z.numel(), z.numel()), lam_f, multipliers)
        matrix = by_variables + diagonal(jacobian, by_variables.shape)
        self._problem = {"x": z, "p": p, "f": objective, "g": constraints}
        self._derivatives = {
            "grad_f": ca.Function("grad_f", [z, p], [objective, slope]),
            "jac_g": ca.Function("jac_g", [z, p], [constraints, matrix]),
            "hess_lag": ca.Function("hess_lag", [z, p, lam_f, lam_g], [curvature]),
        }

    @cached_property
    def interior(self) -> Ipopt:
        """For controls within their bounds: IPOPT finds the active set itself."""
        return self._solver({"tol": 1e-10, "max_iter": 100, "mu_strategy": "adaptive"})

    @cached_property
    def active_set(self) -> Ipopt:
        """For controls that are each fixed or unbounded, from a warm start: no barrier is left."""
        return self._solver({"tol": 1e-13, "max_iter": 12, "warm_start_init_point": "yes"})

    def _solver(self, options: dict[str, Any]) -> Ipopt:
        return Ipopt(
            self._problem, self._derivatives | {f"ipopt.{k}": v for k, v in options.items()}
        )


@lru_cache(maxsize=16)
def _node_functions(equations: Equations) -> tuple[ca.Function, ...]:
    """Of (X, a) and `node_data` = (*points, h·b, s, the objective's scale)."""
    f = equations.formulas
    weight, source, scale = ca.SX.sym("weight"), ca.SX.sym("source"), ca.SX.sym("scale")
    variables = ca.vertcat(f.occupancy, f.control)
    inputs = [variables, ca.vertcat(*equations.point, weight, source, scale)]
    flow = weight * (equations.flow + source)
    cost = ca.densify(scale * weight * ca.dot(f.occupancy, equations.cost))
    lam_f, lam_g = ca.SX.sym("lam_f"), ca.SX.sym("lam_g", flow.numel())
    hessian = ca.triu(ca.hessian(lam_f * cost + ca.dot(lam_g, flow), variables)[0])
    options = {"cse": True}
    return (
        ca.Function("terms", inputs, [flow, cost], options),
        ca.Function("gradient", inputs, [ca.densify(ca.gradient(cost, variables))], options),
        ca.Function("jacobian", inputs, [ca.jacobian(flow, variables)], options),
        ca.Function("hessian", [*inputs, lam_f, lam_g], [hessian], options),
    )


def _linear_part(scheme: Scheme, intervals: int, n: int, width: int) -> tuple[ca.DM, ca.DM]:
    """The constraints' constant coefficients, of the variables and of x₀."""
    kron, eye = scipy.sparse.kron, scipy.sparse.eye
    each, previous = np.eye(intervals), np.eye(intervals, intervals + 1)
    by_stages = scipy.sparse.vstack(
        [kron(each, -scheme.derivative), kron(each, scheme.outflow[None])]
    )
    by_ends = np.vstack(
        [
            np.kron(previous, scheme.inflow[:, None]),
            scheme.carry * previous - np.eye(intervals, intervals + 1, 1),
        ]
    )
    parts = kron(by_stages, eye(n, width), "coo"), kron(by_ends[:, 1:], eye(n), "coo")
    matrices = scipy.sparse.hstack(parts, format="csc"), kron(by_ends[:, :1], eye(n), "csc")
    for matrix in matrices:
        matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
        matrix.eliminate_zeros()
    return ca.DM(scipy.sparse.csc_matrix(matrices[0])), ca.DM(scipy.sparse.csc_matrix(matrices[1]))
