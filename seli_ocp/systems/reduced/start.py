"""Where the iteration starts: cold, from guessed mean fields, or from an earlier solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.choices import normalised
from ...model.controls import well_inside
from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.mesh import JUNCTION, Cuts, Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.polynomials import truncation_error
from ...response.problem import Discretisation, Problem
from ...response.rounds import Guess
from ...results.curves import Curves
from .controller import LOOSEST
from .fields import field_mesh

_GUESS_DAMPING = 0.3  # of the first step from guessed mean fields, which may be far off


@dataclass(frozen=True, eq=False)
class Start:
    flow: MeanFieldFlow
    guess: Guess
    damping: float = 0.0  # of the first step
    tolerance: float = LOOSEST  # of the first response


def cold_start(problem: Problem, setup: Discretisation, field: Piecewise | None = None) -> Start:
    """Without a `field`, suppose that everyone stays in their initial state, and does a little."""
    system, is_cold = problem.system, field is None
    classes, whole = np.arange(len(system.share)), np.array([0.0, system.horizon])

    def staying(t: Array) -> Array:
        control = normalised(system.choices, well_inside(system.lower, system.upper))
        if problem.policy is not None and system.equations.formulas.control_fields:
            control = problem.policy(t[..., None], classes)
        fields = system.mean_fields(t, system.initial, control)
        return np.broadcast_to(fields, (*t.shape, system.weight.shape[1]))

    cuts = _like(setup, Mesh.common(whole) if field is None else field.mesh)
    jumps = None if field is None else field.mesh.times_of(JUNCTION)
    mesh = field_mesh(problem, setup, cuts, np.empty(0), jumps)
    field = problem.field or interpolate(mesh, setup.scheme.degree + 1, field or staying)
    flow = MeanFieldFlow(system, field, np.zeros_like(system.limit))
    mesh = Mesh.common(whole, len(classes))
    constant = np.eye(4, 1) * flow.terminal(classes)[0][:, None]
    guess = Guess(Piecewise(mesh, constant), _like(setup, mesh))
    return Start(flow, guess, 0.0 if is_cold else _GUESS_DAMPING)


def warm_start(problem: Problem, setup: Discretisation, curves: Curves, tolerance: float) -> Start:
    """An earlier solution's mean fields and, if it has as many classes, its meshes and values."""
    system = problem.system
    field, value = curves.field.stretched(system.horizon), curves.value.stretched(system.horizon)
    if (len(curves.price), value.coefficients.shape[2]) != system.initial.shape:
        return cold_start(problem, setup, field)
    price = curves.price if curves.price.shape == system.limit.shape else 0 * system.limit
    junctions = value.mesh.times_of(JUNCTION)
    cuts, jumps = _reused(setup, field, [field], tolerance / 30), field.mesh.times_of(JUNCTION)
    mesh = field_mesh(problem, setup, cuts, junctions, jumps)
    field = problem.field or interpolate(mesh, setup.scheme.degree + 1, field)
    cuts = _reused(setup, value, [curves.value, curves.mass, curves.control], tolerance)
    has_same_controls = curves.control.coefficients.shape[2] == system.lower.shape[1]
    control = curves.control.stretched(system.horizon) if has_same_controls else None
    flow = MeanFieldFlow(system, field, price, junctions)
    return Start(flow, Guess(value, cuts, control), 0.0, tolerance)


def _like(setup: Discretisation, mesh: Mesh) -> Cuts:
    """Lattice points about as dense as `mesh`, and no sparser than a quarter of the horizon."""
    return setup.lattice.fill(mesh, np.minimum(1.5 * mesh.width, mesh.horizon / 4))


def _reused(
    setup: Discretisation, curve: Piecewise, parts: list[Piecewise], tolerance: float
) -> Cuts:
    """The cuts of an earlier curve's mesh, less those that `parts`, on that mesh, do not need."""
    mesh = setup.lattice.recognise(curve.mesh)
    errors = [
        truncation_error(part.coefficients) / np.maximum(np.abs(part.coefficients[:, 0]), 1.0)
        for part in parts
    ]
    excess = np.minimum(np.concatenate(errors, axis=1).max(axis=1, initial=0.0) / tolerance, 1.0)
    quarters = setup.lattice.fill(mesh, np.full(len(mesh), mesh.horizon / 4))
    kept = setup.lattice.adapt(mesh, excess, setup.scheme.degree, np.empty(0), coarsen=True)
    return Cuts.join([quarters, kept])
