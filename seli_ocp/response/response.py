"""Store the classes' response to mean fields as arrays with one row per cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..model.flow import MeanFieldFlow
from ..model.system import System
from ..numerics import Array
from ..numerics.mesh import JUNCTION, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.refinement import Lattice
from ..numerics.schemes import Scheme
from ..results.curves import Curves


@dataclass(frozen=True, eq=False)
class Response:
    """This holds the classes' controls, values and distributions on their meshes.

    Shapes use d nodes in a cell, n states, A controls and B budgets.
    """

    scheme: Scheme
    mesh: Mesh
    active_set: Array  # (cells, d, A)
    control: Array  # (cells, d, A)
    value: Array  # (cells, d, n)
    value_end: Array  # (cells, n)
    mass: Array  # (cells, d, n)
    mass_start: Array  # (cells, n)
    spent: Array  # (cells, B)
    gain: Array  # (cells,) how much the controls magnify an error in the mean fields
    value_unit: Array  # (cells,) errors in the values are relative to this, or to them if larger
    errors: Array  # (cells, 2) estimates: in the values and masses, and in the controls
    # (cells, d, n) The value function less the one that the controls were chosen for.
    policy_residual: Array
    factors: Array  # a `Propagator`'s, kept for the tangent; (cells, 0, 0) if too large to keep
    # The rest is for gradual controls; see gradual.py. If the mesh skips no junction, A is 0 here.
    is_gradual: Array  # (cells, A)
    beyond: Array  # (cells, d, A) how far each would go past its bound
    junctions: Array  # (cells,) of arrays: the times of their junctions, in each cell

    @cached_property
    def value_curve(self) -> Piecewise:
        return curve(self.mesh, self.scheme.backward_curve, self.value, self.value_end)

    @cached_property
    def mass_curve(self) -> Piecewise:
        return curve(self.mesh, self.scheme.forward_curve, self.mass, self.mass_start)

    @cached_property
    def control_curve(self) -> Piecewise:
        """The controls as polynomials. That of a gradual control must still be clipped."""
        control = self.control + self.beyond if self.beyond.size else self.control
        return curve(self.mesh, self.scheme.node_curve, control, control[:, 0])

    @property
    def intervals(self) -> int:
        """The number of intervals in the longest of the classes' meshes."""
        return int(self.mesh.counts.max())

    def curves(self, flow: MeanFieldFlow) -> Curves:
        """Return this response, with the mean fields and prices of `flow`, as a result's curves."""
        return Curves(flow.price, flow.field, self.mass_curve, self.value_curve, self.control_curve)

    def control_ends(self, system: System) -> Array:
        """Evaluate each cell's own control at its start and at its end, (cells, 2, A)."""
        ends = self.control_curve.ends()
        return system.clip(ends, self.mesh.class_index[:, None]) if self.beyond.size else ends

    @cached_property
    def skipped_junctions(self) -> Array:
        """The sorted times of the gradual controls' junctions, in all classes."""
        return np.unique(np.concatenate(self.junctions)) if self.beyond.size else np.empty(0)

    @cached_property
    def junction_times(self) -> Array:
        """The sorted times of all junctions, both on mesh points and inside cells."""
        return np.union1d(self.mesh.times_of(JUNCTION), self.skipped_junctions)

    def refined(self, lattice: Lattice, excess: Array, kinks: Array, coarsen: bool = False) -> Cuts:
        """Return the cuts of a finer mesh, for errors that are now `excess` times too large."""
        kinks = np.union1d(kinks, self.skipped_junctions) if self.beyond.size else kinks
        return lattice.adapt(self.mesh, excess, self.scheme.degree, kinks, coarsen=coarsen)

    def error(self, with_control: bool) -> Array:
        """Return each cell's estimated error, in the measure that `tol` bounds."""
        return self.errors.max(axis=1) if with_control else self.errors[:, 0]

    def has_stale_policy(self, tolerance: float) -> Array:
        """Tell whether each cell's control was chosen for a value function that has since moved."""
        size = np.abs(self.value).max(axis=(1, 2))
        rounding = 2e-13 * np.maximum.reduceat(size, self.mesh.first).repeat(self.mesh.counts)
        return (
            np.abs(self.policy_residual).max(axis=(1, 2))
            > tolerance * np.maximum(size, self.value_unit) + rounding
        )

    def take(self, cells: Array | slice) -> Response:
        arrays = (getattr(self, item.name)[cells] for item in fields(self)[2:])
        return Response(self.scheme, self.mesh.take(cells), *arrays)

    @staticmethod
    def join(parts: Sequence[Response]) -> Response:
        if len(parts) == 1:
            return parts[0]
        mesh = Mesh.join([part.mesh for part in parts])
        order = np.argsort(mesh.class_index, kind="stable")
        arrays = (
            np.concatenate([getattr(part, item.name) for part in parts])[order]
            for item in fields(Response)[2:]
        )
        return Response(parts[0].scheme, mesh.take(order), *arrays)


def curve(mesh: Mesh, matrix: Array, stages: Array, anchor: Array) -> Piecewise:
    """Return the polynomials anchor + matrix·(stages − anchor), for a matrix of a `Scheme`."""
    coefficients = matrix @ (stages - anchor[:, None])
    coefficients[:, 0] += anchor
    return Piecewise(mesh, coefficients)
