"""Where the iteration starts: cold, from guessed mean fields, or from an earlier solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.mesh import Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..response.fields import field_mesh, find_kinks, interpolate
from ..response.problem import Discretisation, Market, Problem
from ..solution.curves import Curves

_NO_CUTS = Cuts.of(np.empty(0, dtype=int), np.empty(0), 0)


@dataclass(frozen=True, eq=False)
class Start:
    market: Market
    value: Piecewise  # a guess at every class's value function
    cuts: Cuts  # lattice points for the classes' meshes
    damping: float  # of the first step


def cold_start(problem: Problem, setup: Discretisation, field: Piecewise | None = None) -> Start:
    """Without a `field`, suppose that everyone stays in their initial state."""
    system, lattice = problem.system, setup.lattice
    classes, whole = np.arange(len(system.share)), np.array([0.0, system.horizon])
    quarter = np.array([system.horizon / 4])

    def staying(t: np.ndarray) -> np.ndarray:
        parts = system.contributions(classes, t[..., None]) @ system.initial[..., None]
        return np.broadcast_to(parts[..., 0].sum(axis=-2), (*t.shape, system.weight.shape[1]))

    mesh = Mesh.common(whole) if field is None else field.mesh
    grid = lattice.fill(mesh, np.minimum(mesh.width, quarter))
    field = problem.field or interpolate(
        field_mesh(problem, setup, grid, _NO_CUTS), setup.scheme.degree + 1, field or staying
    )
    market = Market(system, field, np.zeros_like(system.limit))
    mesh = Mesh.common(whole, len(classes))
    value = Piecewise(
        mesh, market.terminal(classes)[0][:, None].repeat(4, axis=1) * [[1], [0], [0], [0]]
    )
    return Start(market, value, lattice.fill(mesh, quarter.repeat(len(classes))), 0.3)


def warm_start(problem: Problem, setup: Discretisation, curves: Curves) -> Start:
    """An earlier solution's mean fields and, if it has as many classes, its meshes and values."""
    system = problem.system
    field, value, control = (
        curve.stretched(system.horizon) for curve in (curves.field, curves.value, curves.control)
    )
    if (
        curves.price.shape[0] != len(system.share)
        or value.coefficients.shape[2] != system.initial.shape[1]
    ):
        return cold_start(problem, setup, field)
    price = (
        curves.price if curves.price.shape == system.limit.shape else np.zeros_like(system.limit)
    )
    kinks = find_kinks(system, control, 1e-8)
    grid, cuts = (_lattice_points(setup, curve.mesh) for curve in (field, value))
    field = problem.field or interpolate(
        field_mesh(problem, setup, grid, kinks), setup.scheme.degree + 1, field
    )
    return Start(Market(system, field, price), value, cuts, 0.0)


def _lattice_points(setup: Discretisation, mesh: Mesh) -> Cuts:
    return setup.lattice.fill(mesh, np.minimum(1.5 * mesh.width, mesh.horizon / 4))
