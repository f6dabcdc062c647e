"""The game whose equilibria are the planner's stationary points.

A planner minimises the population's mean cost, and so counts what each player does to the others
through the mean fields γ. The conditions for an optimum are those of a game in which every player
also pays for that: ψ·∂γ/∂m per unit time, and χ·∂γ/∂m at the horizon, where

    ψ = Σ π m·∂H/∂γ            χ = Σ π m·∂g/∂γ

These externalities are further mean fields, but ones that depend on values and controls too. They
are in the current terms of the most patient class. For one that discounts faster by δ, its part in
them shrinks like exp(−δt), and what it pays for them grows like exp(δt).
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ..numerics import Array
from .equations import Equations
from .system import System


def with_externalities(system: System, scale: Array) -> System:
    """Append ψ and χ to the mean fields, each divided by its `scale` (2F,)."""
    f = system.equations.formulas
    fields, n = f.quantity.shape
    toll, reach = ca.SX.sym("toll", 2 * fields), ca.SX.sym("reach", fields)
    unit = ca.DM(scale)
    impatience, excess = ca.SX.sym("impatience"), system.discount - system.discount.min()
    growth = ca.exp(impatience * f.time) if excess.any() else ca.SX(1)
    tolls = ca.vertsplit(toll * unit * growth, [0, fields, 2 * fields])
    tolls[1][f.control_fields] = 0  # no terminal cost of a planner's depends on those
    running, terminal = (f.quantity.T @ (reach * part) for part in tolls)
    equations = Equations(
        replace(
            f,
            row=ca.vertcat(f.row, reach, impatience),
            field=ca.vertcat(f.field, toll),
            running_cost=f.running_cost + running,
            terminal_cost=f.terminal_cost + terminal,
            quantity=ca.vertcat(f.quantity, ca.SX(2 * fields, n)),
        )
    )
    slopes = [ca.jacobian(x, f.field).T for x in (equations.hamiltonians, f.terminal_cost)]
    equations.added = ca.vertcat(
        equations.added[:fields, :], ca.diag(1 / unit) @ ca.vertcat(*slopes) / growth
    )
    equations.control_fields = [*f.control_fields, *range(fields, 3 * fields)]
    equations.externalities = 2 * fields
    # How much one player of each class counts in each mean field, relative to the average player.
    weight = system.equations.constants(system.table)[3]
    return replace(
        system,
        equations=equations,
        table=np.column_stack([system.table, weight / (system.share @ weight), excess]),
        weight=np.hstack([system.weight, system.share[:, None].repeat(2 * fields, axis=1)]),
    )
