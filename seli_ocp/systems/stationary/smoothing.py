"""Make a game whose best response is continuous, and that tends to the given one as a weight falls.

Each control pays for its squared distance from the middle of its range, and each choice gets a
higher temperature. Following the equilibrium as those fade is the idea of the logit tracing of
McKelvey and Palfrey (Games and Economic Behavior 10, 1995).
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from ...model.equations import Equations
from ...model.graph import column
from .terms import Terms


def smoothed(terms: Terms, weight: float) -> Terms:
    """Return the smoothed game's terms. At a weight of 1 it adds about as much cost as there was.

    The weight is the last column of their table.
    """
    system, scales = terms.system, terms.scales
    added = terms.middle, scales.stiffness, scales.cost, np.full(len(system.table), weight)
    table = np.column_stack([system.table, *added])
    system = replace(system, equations=_smoothed(system.equations), table=table)
    return Terms(system, terms.hints, scales)


def with_weight(terms: Terms, weight: float) -> Terms:
    """Change the weight of a smoothed game."""
    table = terms.system.table.copy()
    table[:, -1] = weight
    return terms.with_table(table)


@lru_cache(maxsize=4)
def _smoothed(equations: Equations) -> Equations:
    """Extend the row by each control's middle and stiffness, the unit of cost, and the weight."""
    f = equations.formulas
    middle, stiffness = (ca.SX.sym(name, f.control.numel()) for name in ("middle", "stiffness"))
    cost, weight = ca.SX.sym("cost"), ca.SX.sym("weight")
    added = stiffness * (f.control - middle) ** 2 / 2
    if f.options:
        added[f.options] = cost * f.control[f.options] * ca.log(f.control[f.options])
    return Equations(
        replace(
            f,
            row=column([f.row, middle, stiffness, cost, weight]),
            running_cost=f.running_cost + f.owners @ (weight * added),
            temperature=f.temperature + weight * cost if f.choices else f.temperature,
        )
    )
