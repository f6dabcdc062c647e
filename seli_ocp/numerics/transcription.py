"""Transcribe an optimal control problem as a collocation NLP, with mesh and data as parameters.

    minimise    Σ cost(X, a) + x_K·g                  over controls a, stages X and interval ends x
    subject to  flux(X, a) − D (X − x_k) = s          at every node
                x_k + r·(X − x_k) − ρ_k x_{k+1} = s   for every interval

with D and r those of a `Scheme`. The cost and the flux include their node's quadrature weight. The
multipliers of the first constraints are the costates at the nodes, and those of the second are the
costates at the intervals' ends (Hager, Numer. Math. 87, 2000). ρ lets the units of X change from
one interval to the next, and s is a source.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from . import Array
from .ipopt import Ipopt
from .schemes import Scheme


class Node(NamedTuple):
    """The nonlinear terms at one node, as functions of its variables and its data."""

    states: int  # how many of the variables are stages; constraints past these are algebraic
    terms: ca.Function  # → the weighted flux, and the weighted cost
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function

    @classmethod
    def of(
        cls,
        states: int,
        variables: ca.SX,
        data: ca.SX,
        flux: ca.SX,
        cost: ca.SX,
        curvature: Callable[[ca.SX, ca.SX], ca.SX] | None = None,
    ) -> Node:
        """Compile the terms and their derivatives.

        `curvature` maps the multipliers of the cost and the flux to a stand-in for the Hessian.
        """
        inputs, cost, options = [variables, data], ca.densify(cost), {"cse": True}
        lam_f, lam_g = ca.SX.sym("lam_f"), ca.SX.sym("lam_g", flux.numel())
        if curvature is None:
            hessian = ca.triu(ca.hessian(lam_f * cost + ca.dot(lam_g, flux), variables)[0])
        else:
            hessian = ca.triu(curvature(lam_f, lam_g))
        return cls(
            states,
            ca.Function("terms", inputs, [ca.densify(flux), cost], options),
            ca.Function("gradient", inputs, [ca.densify(ca.gradient(cost, variables))], options),
            ca.Function("jacobian", inputs, [ca.jacobian(flux, variables)], options),
            ca.Function("hessian", [*inputs, lam_f, lam_g], [hessian], options),
        )


class Blocks(NamedTuple):
    """Named views of a flat vector: a number for each variable, or for each constraint."""

    nodes: Array  # (K, d, ·)
    ends: Array  # (K, n)

    def flat(self) -> Array:
        return np.append(self.nodes, self.ends)

    def like(self, flat: Array) -> Blocks:
        nodes, ends = flat[: self.nodes.size], flat[self.nodes.size :]
        return Blocks(nodes.reshape(self.nodes.shape), ends.reshape(self.ends.shape))


class Instance(NamedTuple):
    """The numbers of one NLP."""

    data: Array  # (K, d, ·)
    initial: Array  # (n,) x₀
    terminal: Array  # (n,) g
    growth: Array  # (K,) ρ
    source: Blocks
    lower: Blocks
    upper: Blocks


class Iterate(NamedTuple):
    variables: Blocks
    costates: Blocks
    bound_multipliers: Blocks


class Transcription:
    """The NLP for K intervals of d nodes and n states.

    Only the terms at one node are nonlinear, so their derivatives are taken once and placed along
    the diagonal. That builds an NLP in milliseconds, where differentiating all of it takes seconds.
    """

    def __init__(self, node: Node, scheme: Scheme, intervals: int) -> None:
        n, terms, gradient, jacobian, hessian = node
        nodes, rest = intervals * scheme.degree, intervals * n
        rows, width = jacobian.size_out(0)
        z = ca.MX.sym("z", width * nodes + rest)
        sizes = [0, terms.size1_in(1) * nodes, n, n, rest]
        p = ca.MX.sym("p", sum(sizes))
        at_nodes, ends = ca.vertsplit(z, [0, width * nodes, z.numel()])
        data, start, terminal, growth = ca.vertsplit(p, np.cumsum(sizes).tolist())
        arguments = ca.reshape(at_nodes, width, nodes), ca.reshape(data, -1, nodes)

        def diagonal(function: ca.Function, *more: ca.MX) -> ca.MX:
            pattern = ca.diagcat(*[function.sparsity_out(0)] * nodes)
            return ca.sparsity_cast(function.map(nodes)(*arguments, *more), pattern)

        by_variables, by_start = _linear_part(scheme, intervals, n, (rows, width))
        flux, cost = terms.map(nodes)(*arguments)
        objective = ca.sum2(cost) + ca.dot(terminal, ends[rest - n :])
        constraints = ca.vertcat(ca.vec(flux), -growth * ends) + by_variables @ z + by_start @ start
        slope = ca.vertcat(ca.vec(gradient.map(nodes)(*arguments)), ca.DM.zeros(rest - n), terminal)
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", constraints.numel())
        multipliers = ca.reshape(lam_g[: rows * nodes], rows, nodes)
        curvature = ca.diagcat(diagonal(hessian, lam_f, multipliers), ca.MX(rest, rest))
        matrix = by_variables + ca.diagcat(diagonal(jacobian), -ca.diag(growth))
        self._problem = {"x": z, "p": p, "f": objective, "g": constraints}
        self._derivatives = {
            "grad_f": ca.Function("grad_f", [z, p], [objective, slope]),
            "jac_g": ca.Function("jac_g", [z, p], [constraints, matrix]),
            "hess_lag": ca.Function("hess_lag", [z, p, lam_f, lam_g], [curvature]),
        }
        self._solvers: dict[tuple[Any, ...], Ipopt] = {}

    def solve(
        self, instance: Instance, start: Iterate, options: Mapping[str, Any]
    ) -> tuple[Iterate, str, int]:
        """Run IPOPT with these `options`; return its last iterate, status and iteration count."""
        if (key := tuple(options.items())) not in self._solvers:
            own = {f"ipopt.{name}": value for name, value in key}
            self._solvers[key] = Ipopt(self._problem, self._derivatives | own)
        source, growth = instance.source.flat(), instance.growth.repeat(len(instance.initial))
        output = self._solvers[key](
            p=np.concatenate([instance.data.ravel(), instance.initial, instance.terminal, growth]),
            lbx=instance.lower.flat(),
            ubx=instance.upper.flat(),
            lbg=source,
            ubg=source,
            x0=start.variables.flat(),
            lam_g0=start.costates.flat(),
            lam_x0=start.bound_multipliers.flat(),
        )
        end = Iterate(*(blocks.like(flat) for blocks, flat in zip(start, output[:3], strict=True)))
        return end, output.status, output.iterations


def _linear_part(scheme: Scheme, intervals: int, n: int, shape: tuple[int, int]) -> list[ca.DM]:
    """Return the constraints' constant Jacobians, by the variables and by x₀."""
    each, previous = ca.DM.eye(intervals), ca.DM(ca.Sparsity.band(intervals, 1), 1.0)
    pick, identity = ca.DM.eye(n), ca.DM.eye(n)
    pick.resize(*shape)
    carry = round(scheme.carry)
    outflow = ca.sparsify(ca.DM(scheme.outflow).T, 1e-13)
    by_stages = [ca.kron(-ca.DM(scheme.derivative), pick), ca.kron(outflow, pick[:n, :])]
    by_start = [ca.kron(ca.DM(scheme.inflow), pick[:, :n]), ca.sparsify(carry * identity)]
    by_ends = [ca.kron(previous, block) for block in by_start]
    blocks = [[ca.kron(each, stage), end] for stage, end in zip(by_stages, by_ends, strict=True)]
    return [ca.blockcat(blocks), ca.vertcat(*[ca.kron(each[:, 0], block) for block in by_start])]
