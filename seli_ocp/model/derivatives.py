"""How the HJ and Kolmogorov equations respond to small changes, the control following along."""

from __future__ import annotations

from functools import cached_property, lru_cache

import casadi as ca

from ..numerics.batch import Batch
from .control_groups import control_groups
from .controls import FREE, LOWER, UPPER
from .equations import Equations
from .formulas import column

# Keeps the response finite along a flat direction of H, and is too small to show in any other.
_STIFFENING = 1e-12


class Derivatives:
    """Exact derivatives by the value function u and by Y further symbols y.

    The flux g has n + B rows: dm/dt, and then the rate at which each budget is spent. Only
    `control_response` allows for bounds that depend on y.
    """

    def __init__(self, equations: Equations, y: ca.SX) -> None:
        self._equations, self._y = equations, y
        f = equations.formulas
        self._moves = ca.horzcat(equations.rate_matrix, f.usage.T)  # (n, n + B): g = movesᵀ·m
        self.active_set = ca.SX.sym("active_set", f.control.numel())

    @cached_property
    def control_response(self) -> ca.SX:
        """∂a/∂(u, y), (A, n + Y). A free control keeps ∂H/∂a = 0; one on a bound stays on it."""
        e, f, active_set = self._equations, self._equations.formulas, self.active_set
        both = column([e.value, self._y])
        response = ca.SX(f.control.numel(), both.numel())
        for _, own, gradient, hessian, _ in control_groups(e):
            if len(own) > 1:
                hessian = hessian + _STIFFENING * ca.diag(ca.diag(hessian))
            matrix, right = ca.SX.eye(len(own)), ca.SX(len(own), both.numel())
            for j, k in enumerate(own):
                is_free = ca.logic_and(active_set[k] == FREE, hessian[j, j] > 0)
                bound = ca.if_else(active_set[k] == LOWER, ca.jacobian(f.lower[k], both), 0)
                bound += ca.if_else(active_set[k] == UPPER, ca.jacobian(f.upper[k], both), 0)
                matrix[j, :] = ca.if_else(is_free, hessian[j, :], matrix[j, :])
                right[j, :] = ca.if_else(is_free, -ca.jacobian(gradient[j], both), bound)
            response[own, :] = ca.solve(matrix, right)
        for options, temperature in zip(f.choices, ca.vertsplit(f.temperature), strict=False):
            if not temperature.is_zero():  # τ·log p + the rest of the slope is the same for all
                p, state = f.control[options], f.control_state[options[0]]
                change = ca.jacobian(ca.gradient(e.hamiltonians[state], p), both)
                change = (p @ p.T - ca.diag(p)) @ change / temperature
                response[options, :] = ca.if_else(temperature > 0, change, 0)
        return response

    @cached_property
    def smooth(self) -> Batch:
        """*points, u, control, m, active set → ∂H/∂y (n, Y), ∂g/∂u (n + B, n), ∂g/∂y (n + B, Y).

        For a planner, g has a further row for each externality.
        """
        e, f = self._equations, self._equations.formulas
        both, response = column([e.value, self._y]), self.control_response
        n = e.value.numel()
        flux = ca.horzcat(self._moves, e.external.T).T @ f.occupancy
        flux_by = ca.jacobian(flux, both) + ca.jacobian(flux, f.control) @ response
        hamiltonian_by = ca.jacobian(e.hamiltonians, self._y)
        inputs = [*e.point, e.value, f.control, f.occupancy, self.active_set]
        return Batch(inputs, [hamiltonian_by, flux_by[:, :n], flux_by[:, n:]], matrices=[0, 1, 2])

    @cached_property
    def sides(self) -> Batch:
        """*points, u, control → H (n,), ∂H/∂t (n,), ∂H/∂y (n, Y), moves (n, n + B).

        Evaluated with the controls on either side of a jump, these say how its time shifts.
        """
        e, f = self._equations, self._equations.formulas
        partials = [ca.jacobian(e.hamiltonians, by) for by in (f.time, self._y)]
        outputs = [e.hamiltonians, *partials, self._moves]
        return Batch([*e.point, e.value, f.control], outputs, matrices=[2, 3])


@lru_cache(maxsize=16)
def derivatives_of(equations: Equations) -> Derivatives:
    """By y = (mean fields, shadow prices)."""
    return Derivatives(equations, column([equations.formulas.field, equations.formulas.price]))
