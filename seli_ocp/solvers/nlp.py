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
from typing import Any, NamedTuple

import casadi as ca

from ..model.equations import Equations
from ..numerics.schemes import Scheme
from .ipopt import Ipopt


class Node(NamedTuple):
    """The nonlinear terms at one node, as functions of its variables and its data."""

    states: int  # how many of the variables are stages; constraints past these are algebraic
    terms: ca.Function  # → the weighted flow, and the weighted cost
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function

    @classmethod
    def of(cls, states: int, variables: ca.SX, data: ca.SX, flow: ca.SX, cost: ca.SX) -> Node:
        inputs, cost, options = [variables, data], ca.densify(cost), {"cse": True}
        lam_f, lam_g = ca.SX.sym("lam_f"), ca.SX.sym("lam_g", flow.numel())
        hessian = ca.triu(ca.hessian(lam_f * cost + ca.dot(lam_g, flow), variables)[0])
        return cls(
            states,
            ca.Function("terms", inputs, [ca.densify(flow), cost], options),
            ca.Function("gradient", inputs, [ca.densify(ca.gradient(cost, variables))], options),
            ca.Function("jacobian", inputs, [ca.jacobian(flow, variables)], options),
            ca.Function("hessian", [*inputs, lam_f, lam_g], [hessian], options),
        )


@lru_cache(maxsize=32)
def transcription(equations: Equations, scheme: Scheme, intervals: int) -> Transcription:
    """One player's NLP. A node's variables are (X, a); its data (*points, h·b, s, cost scale)."""
    return Transcription(_player_node(equations), scheme, intervals)


@lru_cache(maxsize=16)
def _player_node(equations: Equations) -> Node:
    f = equations.formulas
    weight, source, scale = ca.SX.sym("weight"), ca.SX.sym("source"), ca.SX.sym("scale")
    return Node.of(
        f.occupancy.numel(),
        ca.vertcat(f.occupancy, f.control),
        ca.vertcat(*equations.point, weight, source, scale),
        weight * (equations.flow + source),
        scale * weight * ca.dot(f.occupancy, equations.cost),
    )


class Transcription:
    """The NLP for K intervals of d nodes and n states.

    Variables: each node's, then x (K, n). Parameters: each node's data, then x₀ and g. Constraints:
    each node's, then (K, n).

    Only the terms at one node are nonlinear, so their derivatives are taken once and placed along
    the diagonal. That builds an NLP in milliseconds, where differentiating all of it takes seconds.
    """

    def __init__(self, node: Node, scheme: Scheme, intervals: int) -> None:
        n, terms, gradient, jacobian, hessian = node
        nodes, rest = intervals * scheme.degree, intervals * n
        rows, width = jacobian.size_out(0)
        z = ca.MX.sym("z", width * nodes + rest)
        p = ca.MX.sym("p", terms.size1_in(1) * nodes + 2 * n)
        at_nodes, ends = ca.vertsplit(z, [0, width * nodes, z.numel()])
        data, start, terminal = ca.vertsplit(p, [0, p.numel() - 2 * n, p.numel() - n, p.numel()])
        arguments = ca.reshape(at_nodes, width, nodes), ca.reshape(data, -1, nodes)

        def diagonal(function: ca.Function, shape: tuple[int, int], *more: ca.MX) -> ca.MX:
            pattern = ca.diagcat(*[function.sparsity_out(0)] * nodes)
            pattern.resize(*shape)
            return ca.sparsity_cast(function.map(nodes)(*arguments, *more), pattern)

        by_variables, by_start = _linear_part(scheme, intervals, n, (rows, width))
        flow, cost = terms.map(nodes)(*arguments)
        objective = ca.sum2(cost) + ca.dot(terminal, ends[rest - n :])
        constraints = ca.vertcat(ca.vec(flow), ca.MX(rest, 1)) + by_variables @ z + by_start @ start
        slope = ca.vertcat(ca.vec(gradient.map(nodes)(*arguments)), ca.DM.zeros(rest - n), terminal)
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", constraints.numel())
        multipliers = ca.reshape(lam_g[: rows * nodes], rows, nodes)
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
        return self._solver({"tol": 1e-10, "max_iter": 300, "mu_strategy": "adaptive"})

    @cached_property
    def active_set(self) -> Ipopt:
        """For controls that are each fixed or unbounded, from a warm start: no barrier is left."""
        return self._solver({"tol": 1e-13, "max_iter": 12, "warm_start_init_point": "yes"})

    def _solver(self, options: dict[str, Any]) -> Ipopt:
        return Ipopt(
            self._problem, self._derivatives | {f"ipopt.{k}": v for k, v in options.items()}
        )


def _linear_part(scheme: Scheme, intervals: int, n: int, shape: tuple[int, int]) -> list[ca.DM]:
    """The constraints' constant coefficients, of the variables and of x₀."""
    each, previous = ca.DM.eye(intervals), ca.DM(ca.Sparsity.band(intervals, 1), 1.0)
    pick, identity = ca.DM.eye(n), ca.DM.eye(n)
    pick.resize(*shape)
    carry = round(scheme.carry)
    outflow = ca.sparsify(ca.DM(scheme.outflow).T, 1e-13)
    by_stages = [ca.kron(-ca.DM(scheme.derivative), pick), ca.kron(outflow, pick[:n, :])]
    by_start = [ca.kron(ca.DM(scheme.inflow), pick[:, :n]), ca.sparsify(carry * identity)]
    by_ends = [ca.kron(previous, block) for block in by_start]
    by_ends[1] -= ca.DM.eye(intervals * n)
    blocks = [[ca.kron(each, stage), end] for stage, end in zip(by_stages, by_ends, strict=True)]
    return [ca.blockcat(blocks), ca.vertcat(*[ca.kron(each[:, 0], block) for block in by_start])]
