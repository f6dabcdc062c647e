"""The mean fields that a response produces, on a mesh of their own."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from ..model.system import System
from ..numerics import Array
from ..numerics.mesh import FIXED, JUNCTION, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise, sampler
from ..numerics.polynomials import basis, fitting, gauss_points, truncation_error
from .problem import Discretisation, Problem

# Up to this many junctions are all shared. Sharing makes the cost quadratic in the classes.
_ALWAYS_SHARED = 16


@cache
def field_nodes(size: int) -> tuple[Array, Array, Array]:
    """Where in an interval the mean fields are held; and the matrices to and from coefficients."""
    nodes = gauss_points(size)
    return nodes, fitting(nodes), basis(nodes, size)


def interpolate(mesh: Mesh, size: int, function: Callable[[Array], Array]) -> Piecewise:
    nodes, to_coefficients, _ = field_nodes(size)
    return Piecewise(mesh, to_coefficients @ function(mesh.times(nodes)))


def find_kinks(system: System, control: Piecewise, tolerance: float) -> Cuts:
    """The junctions that would spoil a polynomial for the mean fields.

    A junction bends the mean fields in proportion to its class's weight in them, and a jump in the
    control bends them one derivative lower. The factors are typical errors per unit of weight.
    """
    mesh = control.mesh
    cells = np.flatnonzero(mesh.origin == JUNCTION)
    if len(cells) > _ALWAYS_SHARED:
        ends = control.across(np.array([0.0, 1.0]))
        jumps = np.abs(ends[cells, 0] - ends[cells - 1, 1]).max(axis=1) > 1e-2
        weight = system.weight[mesh.owner[cells]].max(axis=1, initial=0.0)
        cells = cells[weight * np.where(jumps, 1e-2, 1e-5) > tolerance]
    return mesh.cuts.take(cells)


def field_mesh(problem: Problem, setup: Discretisation, cuts: Cuts, kinks: Cuts) -> Mesh:
    """The mesh through the lattice points `cuts`, the kinks and the problem's breakpoints."""
    if setup.edges is not None:
        return Mesh.common(setup.edges)
    zero = np.zeros(1, dtype=int)
    parts = [cuts, Cuts.of(zero, kinks.time, KINK), Cuts.of(zero, problem.breakpoints, FIXED)]
    mesh = Mesh.cut(Cuts.join(parts), problem.system.horizon)
    setup.check_limits(len(mesh))
    return mesh


class Averaging:
    """The linear map from the classes' distributions on `source` to the mean fields on `target`."""

    def __init__(self, system: System, source: Mesh, target: Mesh, size: int) -> None:
        self.target, self._size = target, size
        nodes = field_nodes(size)[0]
        self._parts = system.contributions(
            source.owner[:, None], source.times(nodes)
        )  # (cells, ·, F, n)
        t = target.times(nodes).reshape(-1, 1)
        self._sums: list[tuple[slice, csr_array]] = []
        for block in source.blocks(1 << 13):
            part = source.take(block)
            self._sums.append((block, sampler(part, size, t, part.classes)))

    def __call__(self, mass: Array) -> Array:
        """From coefficients (cells, size, n, R) to values at the nodes, (intervals, size, F, R)."""
        cells, size, _, columns = mass.shape
        if self._parts.shape[1] == 1:
            shares = self._parts @ mass
        else:
            _, to_coefficients, to_values = field_nodes(size)
            values = (to_values @ mass.reshape(cells, size, -1)).reshape(mass.shape)
            shares = to_coefficients @ (self._parts @ values).reshape(cells, size, -1)
        width = self._parts.shape[2] * columns
        total = sum(
            matrix @ shares[block].reshape(matrix.shape[1], width) for block, matrix in self._sums
        )
        return np.reshape(total, (len(self.target), size, self._parts.shape[2], columns))


def average(
    problem: Problem,
    setup: Discretisation,
    mass: Piecewise,
    mesh: Mesh,
    kinks: Cuts,
    tolerance: float,
    coarsen: bool,
) -> tuple[Averaging, Array]:
    """Adapt `mesh` to the mean fields of `mass`; return the map, and its (intervals, size, F)."""
    size, lattice = mass.size, setup.lattice
    cuts = mesh.cuts.take(mesh.origin > 0)
    while True:
        mesh = field_mesh(problem, setup, cuts, kinks)
        averaging = Averaging(problem.system, mass.mesh, mesh, size)
        values = averaging(mass.coefficients[..., None])[..., 0]
        error = truncation_error(field_nodes(size)[1] @ values).max(axis=1, initial=0.0)
        excess = error / tolerance * lattice.can_split(mesh)
        cuts = lattice.adapt(mesh, excess, size, coarsen=coarsen)
        is_same = (
            excess.max() <= 1 and len(cuts.time) > 0.75 * np.count_nonzero(mesh.origin > 0) - 1
        )
        if setup.edges is not None or is_same:
            return averaging, values
        coarsen = False
