"""A game whose best response is continuous, and that tends to the given one as a weight falls.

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
from .step import Scales
from .terms import Terms


class Smoothing:
    def __init__(self, terms: Terms, scales: Scales) -> None:
        self._exact, self._scales = terms, scales
        equations = _smoothed(terms.system.equations)
        system = replace(terms.system, equations=equations, table=self._table(0.0))
        self._terms = Terms(system, terms.hints)

    def __call__(self, weight: float) -> Terms:
        """At a weight of 1, the added costs are about as large as the game's own."""
        return self._terms.with_table(self._table(weight))

    def _table(self, weight: float) -> np.ndarray:
        exact, scales = self._exact, self._scales
        added = exact.middle, weight * scales.stiffness, weight * scales.cost[:, None]
        return np.hstack([exact.table, *added])


@lru_cache(maxsize=4)
def _smoothed(equations: Equations) -> Equations:
    """Its row goes on with each control's middle, each one's stiffness, and the temperature."""
    f = equations.formulas
    middle, stiffness = (ca.SX.sym(name, f.control.numel()) for name in ("middle", "stiffness"))
    heat = ca.SX.sym("heat")
    added = stiffness * (f.control - middle) ** 2 / 2
    if f.options:
        added[f.options] = heat * f.control[f.options] * ca.log(f.control[f.options])
    return Equations(
        replace(
            f,
            row=column([f.row, middle, stiffness, heat]),
            running_cost=f.running_cost + f.owners @ added,
            temperature=f.temperature + heat if f.choices else f.temperature,
        )
    )
