"""Scale the classes' NLPs around a start.

The NLP's mass is not the population's distribution, in which an empty state would leave its control
undetermined. Players enter every state all the time instead. The optimal feedback does not depend
on who enters when, and neither does the value function. That freedom scales the NLP:

- The inflow is whatever makes a positive mass feasible at the start.
- Where costs fade, ever more players enter, so that every interval counts.
- Each control has a unit in which its optimality condition is relative to its own terms, however
  short the interval and however small the mass.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...numerics import Array
from ...numerics.mesh import Mesh
from ...numerics.propagator import Propagator
from ...numerics.schemes import Scheme
from ...numerics.sparse import diagonal, row_sizes, shifted, times
from ..outcome import finite_terms
from .lagrangian import Limits, lagrangian_of

# A mass is at least this fraction of its largest in the cell, as collocation can undershoot.
_LEAST_MASS = 0.05
# Beside a wall at 1, a control's own rounding shows in its slope. With IPOPT's tightest tolerance,
# this allows for some five floats.
_CONTROL_ROUNDING = 1e-2
_COSTATE_ROUNDING = 1e-3  # likewise: a small costate has the rounding of the cell's largest
_NOTHING = 1e-150  # a scale that cannot be divided by
# The mass may grow by at most this factor from one interval to the next, as its rounding grows too.
_MOST_GROWTH = 1e3


@dataclass(frozen=True, eq=False)
class Start:
    """This is IPOPT's starting point for some classes, with d nodes, n states and A controls."""

    mesh: Mesh
    points: Points  # (cells, d, ·)
    limits: Limits
    control: Array  # (cells, d, A)
    value: Array  # (cells, d, n) the costates
    value_end: Array  # (cells, n)


@dataclass(frozen=True, eq=False)
class Scaled(Start):
    mass: Array  # (cells, d, n)
    mass_start: Array  # (cells, n)
    source: Array  # (cells, d, n) what keeps that mass under `control`
    cost_scale: Array  # (cells,)
    size: Array  # (cells, d, A) the magnitude of the terms in each control's optimality condition

    def of_class(self, k: int) -> Scaled:
        """Return the NLP of the k-th of these classes alone."""
        own = slice(self.mesh.first[k], self.mesh.last[k] + 1)
        arrays = (getattr(self, item.name)[own] for item in fields(self)[3:])
        points = Points(*(part[own] for part in self.points))
        return Scaled(self.mesh.take(own), points, self.limits.take(own), *arrays)


def scaled(flow: MeanFieldFlow, scheme: Scheme, start: Start, revalue: bool = False) -> Scaled:
    """Scale the NLPs around `start`. With `revalue`, its costates become those of its control."""
    mesh, points, control, system = start.mesh, start.points, start.control, flow.system
    generator, cost, _ = finite_terms(system, mesh, points, control)
    if system.discount.any():
        generator = shifted(generator, -system.discount[mesh.class_index, None])
    solver = Propagator(mesh, scheme, generator)
    value, value_end = start.value, start.value_end
    if revalue:
        terminal = flow.terminal(mesh.classes)[0]
        value, value_end = (
            x[..., 0] for x in solver.backward(terminal[..., None], cost[..., None])
        )

    # Begin with each state where its inflow and outflow balance, so that no layer forms.
    inflow = 1.0 / system.horizon
    balanced = inflow / (inflow - diagonal(generator[mesh.first, 0]))
    stages, starts = solver.forward(balanced[..., None], np.full((*cost.shape, 1), inflow))
    mass, mass_start = stages[..., 0], starts[..., 0]
    mass = np.maximum(mass, _LEAST_MASS * np.abs(mass).max(axis=1, keepdims=True))
    weight = (mesh.width[:, None] * scheme.weights)[..., None]
    flux = weight * times(generator.mT, mass)
    source = flux - scheme.derivative @ (mass - mass_start[:, None])

    magnitude = np.maximum(np.abs(value), mesh.width[:, None, None] * np.abs(cost)).max(axis=(1, 2))
    stiffness = (weight * row_sizes(generator)).max(axis=(1, 2))
    # A stiff cell's equations have larger terms, and so more rounding.
    cost_scale = np.maximum(np.maximum.reduceat(stiffness, mesh.first), 1.0).repeat(mesh.counts)
    by_class = np.split(np.maximum(magnitude, np.abs(value_end).max(axis=1)), mesh.first[1:])
    cost_scale *= np.concatenate([_from_here_on(own) for own in by_class])

    s = lagrangian_of(system.equations).slopes(points, value, control, control, control)
    bend = np.nan_to_num(np.abs(s.curvature), posinf=0.0)
    lever = np.minimum(np.abs(control), np.abs(start.limits.clearance(control)))
    size = np.nan_to_num(s.size + bend * lever, posinf=0.0).max(axis=1, keepdims=True)
    greatest = bend.max(axis=1, keepdims=True)
    size = np.where(size > _NOTHING, size, np.where(greatest > _NOTHING, greatest, 1.0))
    size = size + _CONTROL_ROUNDING * bend * np.abs(control)
    size += _COSTATE_ROUNDING * np.nan_to_num(s.leverage, posinf=0.0) * cost_scale[:, None, None]
    return Scaled(
        mesh,
        points,
        start.limits,
        control,
        value,
        value_end,
        mass,
        mass_start,
        source,
        cost_scale,
        size,
    )


def _from_here_on(magnitude: Array) -> Array:
    """Return the largest magnitude from each interval on, but let it fall only so fast."""
    later = np.maximum.accumulate(magnitude[::-1])[::-1]
    later = np.where(later > _NOTHING, later, later[later > _NOTHING].min(initial=1.0))
    slack = np.log(_MOST_GROWTH) * np.arange(len(later))
    return np.exp(np.maximum.accumulate(np.log(later) + slack) - slack)
