"""The reduced system as a function of one column of the game's table, for `follow_branch`.

Every parameter of a game is such a column. A homotopy that is no parameter becomes one by a
reformulation, as in `with_time_scale`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from ...model.derivatives import Derivatives
from ...model.equations import Equations
from ...model.formulas import Formulas
from ...model.system import System
from ...numerics import Array
from ...numerics.batch import Batch
from ...numerics.piecewise import Piecewise
from ...numerics.sparse import dense
from ...response.response import curve
from .system import ReducedSystem
from .tangent import Change

# The arclength is measured in the mean fields at these fractions of the horizon.
_SAMPLE_TIMES = np.linspace(0.0, 1.0, 17)[1:]


class Column(NamedTuple):
    """How a column of the table depends on the parameter p: as `unit` times p, or times exp(p).

    The tangent allows for the column in the rates, the costs, the bounds, the discount and the
    budgets. It does not allow for it in the horizon, in a step's time or in a mean field's weights.
    """

    place: int
    unit: Array  # (C,)
    is_logarithmic: bool = False

    def slope(self, parameter: float) -> Array:
        """Return the column's derivative by p, (C,)."""
        return self.unit * (math.exp(parameter) if self.is_logarithmic else 1.0)

    def applied(self, system: System, parameter: float) -> System:
        """Return the game in which the column has its values at this p."""
        table = system.table.copy()
        table[:, self.place] = self.slope(parameter) * (1.0 if self.is_logarithmic else parameter)
        lower, upper, limit, _ = system.equations.constants(table)
        return replace(system, table=table, lower=lower, upper=upper, limit=limit)


@dataclass(frozen=True, eq=False)
class Homotopy:
    """A `Branch`: the reduced system at one iterate and at one value of the parameter."""

    system: ReducedSystem
    column: Column
    parameter: float

    @property
    def intervals(self) -> int:
        return self.system.intervals

    def newton_step(self) -> Array:
        return self.system.newton_step()

    def step_size(self, step: Array) -> float:
        return self.system.step_size(step)

    def room(self, step: Array) -> float:
        return self.system.room(step)

    def moved(self, step: Array) -> Self:
        return replace(self, system=self.system.moved(step))

    @property
    def position(self) -> Array:
        flow = self.system.point.flow
        return self._coordinates(flow.field, flow.price)

    def displacement(self, step: Array) -> Array:
        point = self.system.point
        field, _, price = point.split(step[:, None])
        return self._coordinates(Piecewise(point.field_mesh, field[..., 0]), price[..., 0])

    def tangent(self) -> Array:
        point = self.system.point
        right = point.effect(self._direct_change)[:, 0]
        limit = self._by_parameter(_end_slopes(*self._key)[1], point.problem.system.table)
        right[len(right) - limit.size :] -= (limit * point.binding / point.scales[1]).ravel()
        return self.system.solve(right)

    def shifted(self, step: Array, parameter: float) -> Self:
        old, change = self.system, parameter - self.parameter
        if not change:
            return self.moved(step)
        landing, r, direct = old.point.move(step), old.point.response, self._direct_change
        drift = curve(
            r.mesh, r.scheme.backward_curve, direct.value[..., 0], direct.value_end[..., 0]
        )
        value = Piecewise(r.mesh, landing.value.coefficients + change * drift.coefficients)
        problem = replace(old.problem, system=self.column.applied(old.problem.system, parameter))
        new = replace(old, problem=problem).after(
            landing._replace(value=value), old.tolerance, old.is_polished
        )
        return replace(self, system=new, parameter=parameter)

    @cached_property
    def _direct_change(self) -> Change:
        """The response's derivative by p, with the mean fields and the prices held."""
        point = self.system.point
        tangent, mesh = point.tangent, point.response.mesh
        derivatives, terminal_slope = _derivatives(*self._key), _end_slopes(*self._key)[0]
        slope = self.column.slope(self.parameter)[mesh.class_index, None, None]
        _, _, hamiltonian, _, flux = tangent.node_derivatives(derivatives)
        at_the_end = point.flow.points(mesh.classes, np.array([mesh.horizon]))
        forcing = point.rest()._replace(
            hamiltonian=slope[:, None] * dense(hamiltonian),
            flux=slope[:, None] * dense(flux),
            terminal=self._by_parameter(terminal_slope, *at_the_end)[..., None],
        )
        if len(tangent.jumps):
            switch = dense(tangent.jump_derivatives(derivatives)[2])
            forcing = forcing._replace(switch=slope[tangent.jumps] * switch)
        return tangent(forcing)

    @property
    def _key(self) -> tuple[Equations, int]:
        return self.system.problem.system.equations, self.column.place

    def _by_parameter(self, by_column: Batch, *arguments: Array) -> Array:
        return by_column(*arguments)[0] * self.column.slope(self.parameter)[:, None]

    def _coordinates(self, field: Piecewise, price: Array) -> Array:
        """Scale mean fields and prices so that their Euclidean norm is a root mean square."""
        point, game = self.system.point, self.system.problem.system
        parts = field(_SAMPLE_TIMES * game.horizon) / game.field_unit(), price / point.scales[0]
        return np.concatenate([part.ravel() / math.sqrt(max(part.size, 1)) for part in parts])


@lru_cache(maxsize=16)
def _derivatives(equations: Equations, place: int) -> Derivatives:
    return Derivatives(equations, equations.formulas.row[place])


@lru_cache(maxsize=16)
def _end_slopes(equations: Equations, place: int) -> tuple[Batch, Batch]:
    """Compile the derivatives by a column of the terminal cost (n,) and of the limits (B,)."""
    f = equations.formulas
    terminal, limit = (ca.jacobian(x, f.row[place]) for x in (f.terminal_cost, f.limit))
    return Batch(equations.point, [terminal]), Batch([f.row], [limit])


def with_time_scale(system: System) -> tuple[System, Column]:
    """Add a factor exp(p) on all that happens per unit time, which stretches the horizon by it."""
    f, factor = system.equations.formulas, ca.SX.sym("time_scale")
    names = "rates", "running_cost", "usage", "temperature", "discount"
    scaled = replace(f, **{name: factor * getattr(f, name) for name in names})
    return _with_column(system, scaled, factor, np.ones(len(system.share)))


def with_smoothing(system: System, unit: Array) -> tuple[System, Column]:
    """Add a cost `unit`·exp(p)·(a − middle)² for each control a, measured against its range."""
    f = system.equations.formulas
    weight, lower, upper = ca.SX.sym("smoothing"), f.lower, f.upper
    is_bounded = ca.logic_and(upper - lower < math.inf, upper > lower)
    middle = ca.if_else(is_bounded, (lower + upper) / 2, ca.fmin(ca.fmax(0, lower), upper))
    penalty = weight * ((f.control - middle) / ca.if_else(is_bounded, upper - lower, 1)) ** 2
    penalty[f.options] = 0  # H must stay linear in the options of a choice
    smoothed = replace(f, running_cost=f.running_cost + f.owners @ penalty)
    return _with_column(system, smoothed, weight, unit)


def _with_column(
    system: System, formulas: Formulas, symbol: ca.SX, unit: Array
) -> tuple[System, Column]:
    """Return the game with these formulas, at p = 0, and its new last column for `symbol`."""
    old, formulas = system.equations, replace(formulas, row=ca.vertcat(formulas.row, symbol))
    if old.externalities:  # a planner's are not in the formulas, and keep their meaning
        new = Equations(formulas)
        new.added = ca.substitute(old.added, old.value, new.value)
        new.control_fields, new.externalities = old.control_fields, old.externalities
    else:
        new = Equations.of(formulas)
    table = np.column_stack([system.table, unit])
    return replace(system, equations=new, table=table), Column(table.shape[1] - 1, unit, True)
