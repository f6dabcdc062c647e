"""Compute the mean fields that a response produces, on a mesh of their own."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...model.flow import MeanFieldFlow
from ...model.system import System
from ...numerics import Array, interrupts
from ...numerics.mesh import FIXED, JUNCTION, KINK, Cuts, Mesh
from ...numerics.piecewise import Piecewise, field_nodes, sampler
from ...numerics.polynomials import truncation_error
from ...numerics.refinement import following
from ...response.accuracy import control_means, magnification
from ...response.problem import Discretisation, Problem
from ...response.response import Response
from ...response.rounds import MOST_ROUNDS
from .field_jumps import FieldJumps

_UNSEEN = 1e-3  # no node is within this fraction of a cell's ends, so a kink there is harmless
# An interval this much wider than a class's cell, and this far off at its start, hides a layer.
# What is less far off leaves a trace at the nodes, or is left to the certificate.
_MUCH_WIDER, _A_LAYER = 30.0, 1e-6
_MOST_PROBES = 10_000  # the most starts of intervals that are probed for layers, times the classes


def field_mesh(
    problem: Problem,
    setup: Discretisation,
    cuts: Cuts,
    junctions: Array,
    jumps: Array | None = None,
) -> Mesh:
    """Build a mesh through the breakpoints, `jumps` and `cuts`, which follow the `junctions`."""
    if setup.edges is not None:
        return Mesh.common(setup.edges)
    zero = np.zeros(1, dtype=int)
    parts = [
        following(cuts, junctions, zero, len(junctions) <= 24),
        Cuts.of(zero, problem.breakpoints, FIXED),
    ]
    parts += [] if jumps is None else [Cuts.of(zero, jumps, JUNCTION)]
    mesh = Mesh.cut(Cuts.join(parts), problem.system.horizon)
    setup.check_size(len(mesh) - len(problem.system.breakpoints))
    return mesh


class Averaging:
    """The linear map from a response's distributions to the mean fields on the mesh `target`."""

    def __init__(self, system: System, response: Response, target: Mesh, jumps: FieldJumps) -> None:
        source, self._scheme, self.target = response.mesh, response.scheme, target
        size = self._scheme.degree + 1
        nodes = field_nodes(size)[0]
        # (cells, 1 or size, F, n)
        self._parts = system.state_contributions(source.class_index[:, None], source.times(nodes))
        self._rows = system.equations.control_fields
        self._weight = system.weight[:, self._rows][source.class_index, None, :, None]
        self.times = jumps.outside(target.times(nodes))  # at which its nodes are read
        t = self.times.reshape(-1, 1)
        self._sums: list[tuple[slice, csr_array]] = []
        for block in source.blocks(1 << 13):
            part = source.take(block)
            self._sums.append((block, sampler(part, size, t, part.classes)))

    def __call__(self, mass: Array, of_controls: Array) -> Array:
        """Return the mean fields at the target's nodes, (intervals, size, F, R).

        `mass` is coefficients (cells, size, n, R). `of_controls` is each class's mean of the terms
        in the `control_fields`, at the scheme's nodes, (cells, d, X, R).
        """
        cells, size, _, columns = mass.shape
        if self._parts.shape[1] == 1:
            shares = self._parts @ mass
        else:
            _, to_coefficients, to_values = field_nodes(size)
            values = (to_values @ mass.reshape(cells, size, -1)).reshape(mass.shape)
            shares = to_coefficients @ (self._parts @ values).reshape(cells, size, -1)
        fields = self._parts.shape[2]
        shares = shares.reshape(cells, size, fields, columns)
        if self._rows:
            added = self._scheme.node_curve @ of_controls.reshape(cells, size - 1, -1)
            shares[:, :-1, self._rows] = self._weight * added.reshape(of_controls.shape)
        total = sum(
            matrix @ shares[block].reshape(matrix.shape[1], fields * columns)
            for block, matrix in self._sums
        )
        return np.reshape(total, (len(self.target), size, fields, columns))


def _missed_layers(system: System, response: Response, field: Piecewise) -> Array:
    """Measure the errors of `field` at t = 0 and after each breakpoint or jump, (intervals, F).

    Over a long horizon, all that happens there may be over before an interval's first node.
    """
    mesh, error = field.mesh, np.zeros((len(field.mesh), field.coefficients.shape[2]))
    cells, classes = np.flatnonzero(np.isin(mesh.origin, (FIXED, JUNCTION))), response.mesh.classes
    cells = cells[: max(_MOST_PROBES // len(classes), 1)]
    t = mesh.start[cells] + _UNSEEN**2 * mesh.width[cells]
    finest = response.mesh.width[response.mesh.locate(classes, t[:, None])[0]].min(axis=1)
    if (is_wide := mesh.width[cells] > _MUCH_WIDER * finest).any():
        cells, t, own = cells[is_wide], t[is_wide], error.shape[1] - system.equations.externalities
        mass, control = (
            x(t[:, None], classes) for x in (response.mass_curve, response.control_curve)
        )
        missed = np.abs(system.mean_fields(t, mass, control) - field(t))[:, :own]
        error[cells, :own] = missed * (missed > _A_LAYER * system.field_span[:own])
    return error


def average(
    problem: Problem,
    setup: Discretisation,
    flow: MeanFieldFlow,
    response: Response,
    jumps: FieldJumps,
    tolerance: float,
    coarsen: bool,
) -> tuple[Averaging, Array]:
    """Adapt the flow's mesh to the response's mean fields; return the map, and their values."""
    system, mass, mesh = problem.system, response.mass_curve, flow.field.mesh
    size, lattice, junctions = mass.size, setup.lattice, jumps.others(response.junction_times)
    of_controls = control_means(flow, response)[..., None]
    cuts = mesh.cuts.take((mesh.origin > 0) | (mesh.origin == KINK))
    # Controls follow the flow's mean fields at once, so their own means bend wherever those do.
    inherited = (
        jumps.others(flow.kinks) if system.equations.formulas.control_fields else np.empty(0)
    )
    for _ in range(MOST_ROUNDS):
        interrupts.check()
        mesh = field_mesh(problem, setup, cuts, junctions, jumps.time)
        averaging = Averaging(system, response, mesh, jumps)
        values = averaging(mass.coefficients[..., None], of_controls)[..., 0]
        field = Piecewise(mesh, field_nodes(size)[1] @ values)
        is_bent = mesh.holds(junctions)[1] > 0
        error = truncation_error(field.coefficients, is_bent)
        if is_bent.any():
            error[is_bent] = np.maximum(error, field.mismatch() / 2)[is_bent]
        error = np.maximum(error, _missed_layers(system, response, field))
        error /= (unit := system.field_unit(values))
        if setup.relative is not None:
            least, greatest = system.field_range(mesh.times(field_nodes(size)[0]))
            level = np.minimum(np.abs(values - least), np.abs(greatest - values)).max(axis=1)
            error *= magnification(level / unit, tolerance, setup.relative)
        excess = error.max(axis=1, initial=0.0) / tolerance * lattice.can_split(mesh)
        cell, place = mesh.locate(0, inherited)
        is_cause = (excess[cell] > 1) & (place > _UNSEEN) & (place < 1 - _UNSEEN)
        is_cause &= ~np.isin(inherited, junctions)
        by_halving = np.where(np.isin(np.arange(len(mesh)), cell[is_cause]), 1.0, excess)
        cuts = lattice.adapt(mesh, by_halving, size, junctions, coarsen=coarsen)
        cuts = Cuts.join([cuts, Cuts.of(np.zeros(1, dtype=int), inherited[is_cause], KINK)])
        junctions = np.union1d(junctions, inherited[is_cause])
        is_wasteful = coarsen and len(cuts.time) < 0.75 * len(mesh) - len(problem.breakpoints)
        if setup.edges is not None or not (excess.max() > 1 or is_wasteful):
            break
        coarsen = False
    return averaging, values
