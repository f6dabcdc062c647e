"""Make the reduced system a function of one column of the game's table, for `follow_branch`.

Every parameter of a game is such a column. A homotopy that is no parameter becomes one by a
reformulation, as in `with_time_scale`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from ...model.derivatives import Directions
from ...model.equations import Equations
from ...model.formulas import Formulas
from ...model.system import System
from ...numerics import Array
from ...numerics.piecewise import Piecewise
from ...response.response import curve
from .derivatives.linear import direct_effect
from .system import ReducedSystem
from .tangent import Change

# The arclength is measured in the mean fields at these fractions of the horizon.
_SAMPLE_TIMES = np.linspace(0.0, 1.0, 17)[1:]


class Column(NamedTuple):
    """How a column of the table depends on the parameter p: as `unit` times exp(p).

    The column must not be the horizon, a share or part of a mean field's weight, as `applied`
    leaves those as they are.
    """

    place: int
    unit: Array  # (C,)

    def slope(self, parameter: float) -> Array:
        """Return the column's derivative by p, (C,)."""
        return self.unit * math.exp(parameter)

    def applied(self, system: System, parameter: float) -> System:
        """Return the game in which the column has its values at this p."""
        table = system.table.copy()
        table[:, self.place] = self.unit * math.exp(parameter)
        lower, upper, limit, _ = system.equations.constants(table)
        return replace(system, table=table, lower=lower, upper=upper, limit=limit)


@dataclass(frozen=True, eq=False)
class Homotopy(ReducedSystem):
    """A `Branch`: the reduced system at one iterate and at one value of the parameter."""

    column: Column
    parameter: float

    @classmethod
    def through(cls, system: ReducedSystem, column: Column, parameter: float) -> Self:
        """Extend a system whose game has the values that `column` takes at this `parameter`."""
        return cls(**vars(system), column=column, parameter=parameter)

    @property
    def position(self) -> Array:
        return self._coordinates(self.point.flow.field, self.point.flow.price)

    def displacement(self, step: Array) -> Array:
        field, _, price = self.point.split(step[:, None])
        return self._coordinates(Piecewise(self.point.field_mesh, field[..., 0]), price[..., 0])

    def tangent(self) -> Array:
        return self.solve(self._direct_effect[1][:, 0])

    def shifted(self, step: Array, parameter: float) -> Self:
        if parameter == self.parameter:
            return self.moved(step)
        landing, r, direct = self.point.move(step), self.point.response, self._direct_effect[0]
        stages, ends = direct.value[..., 0], direct.value_end[..., 0]
        slope = curve(r.mesh, r.scheme.backward_curve, stages, ends).coefficients
        value = Piecewise(r.mesh, landing.value.coefficients + (parameter - self.parameter) * slope)
        problem = replace(self.problem, system=self.column.applied(self.problem.system, parameter))
        there = replace(self, problem=problem, parameter=parameter)
        return there.after(landing._replace(value=value), self.tolerance, self.is_polished)

    @cached_property
    def _direct_effect(self) -> tuple[Change, Array]:
        """The derivatives of the response and of the residual by p, with the unknowns held."""
        slope = self.column.slope(self.parameter)[:, None]
        return direct_effect(self.point, Directions(np.array([self.column.place]), slope))[:2]

    def _coordinates(self, field: Piecewise, price: Array) -> Array:
        """Scale mean fields and prices so that their Euclidean norm is a root mean square."""
        game, price_unit = self.problem.system, self.point.scales[0]
        parts = field(_SAMPLE_TIMES * game.horizon) / game.field_unit(), price / price_unit
        return np.concatenate([part.ravel() / math.sqrt(max(part.size, 1)) for part in parts])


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
    return replace(system, equations=new, table=table), Column(table.shape[1] - 1, unit)
