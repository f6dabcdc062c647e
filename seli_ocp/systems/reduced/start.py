"""Make first guesses for the reduced system: cold, from an earlier solution, or by marching."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from ...model.choices import normalised
from ...model.controls import well_inside
from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.failures import Breakdown
from ...numerics.mesh import JUNCTION, Cuts, Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.polynomials import truncation_error
from ...numerics.sparse import times
from ...response.method import Method
from ...response.problem import Discretisation, Problem
from ...response.rounds import Guess
from ...results.curves import Curves
from .controller import LOOSEST
from .fields import field_mesh
from .fixed_point import FixedPoint

_GUESS_DAMPING = 0.3  # of the first step from guessed mean fields, which may be far off
# Marching only gives a guess, so it may take little work and is fitted on few intervals.
_MOST_EVALUATIONS, _MOST_INTERVALS = 6000, 100


@dataclass(frozen=True, eq=False)
class Start:
    """The first iterate, and a guess at the response to it."""

    flow: MeanFieldFlow
    guess: Guess
    damping: float = 0.0  # of the first step
    tolerance: float = LOOSEST  # of the first response


def cold_start(problem: Problem, setup: Discretisation, field: Piecewise | None = None) -> Start:
    """Start from `field`, or else from the mean fields of players who never change state."""
    system, is_cold = problem.system, field is None
    classes, whole = np.arange(len(system.share)), np.array([0.0, system.horizon])

    def initial_fields(t: Array) -> Array:
        control = normalised(system.choices, well_inside(system.lower, system.upper))
        if problem.policy is not None and system.equations.formulas.control_fields:
            control = problem.policy(t[..., None], classes)
        fields = system.mean_fields(t, system.initial, control)
        return np.broadcast_to(fields, (*t.shape, system.weight.shape[1]))

    cuts = _like(setup, Mesh.common(whole) if field is None else field.mesh)
    jumps = None if field is None else field.mesh.times_of(JUNCTION)
    mesh = field_mesh(problem, setup, cuts, np.empty(0), jumps)
    field = problem.field or interpolate(mesh, setup.scheme.degree + 1, field or initial_fields)
    flow = MeanFieldFlow(system, field, np.zeros_like(system.limit))
    mesh = Mesh.common(whole, len(classes))
    constant = np.eye(4, 1) * flow.terminal(classes)[0][:, None]
    guess = Guess(Piecewise(mesh, constant), _like(setup, mesh))
    return Start(flow, guess, 0.0 if is_cold else _GUESS_DAMPING)


def warm_start(problem: Problem, setup: Discretisation, curves: Curves, tolerance: float) -> Start:
    """Reuse an earlier solution's mean fields and, with as many classes, its meshes and values."""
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


def march(point: FixedPoint, method: Method) -> Piecewise:
    """Guess mean fields by one forward integration, in which players react as they unfold.

    Players keep to the point's value function, or to the problem's fixed policy. An outbreak from a
    tiny seed grows by many orders of magnitude. Iteration gains only one e-folding a step on it,
    and Newton's method is drawn to the solution without an outbreak. Marching has neither trouble.
    """
    problem, value, price = point.problem, point.response.value_curve, point.flow.price
    system, equations = problem.system, problem.system.equations
    policy = problem.policy or point.response.control_curve
    classes, evaluations = np.arange(len(system.share)), 0

    def fields(t: Array, mass: Array) -> Array:
        """Return the mean fields of masses (..., C, n)."""
        own = system.mean_fields(t, mass, policy(t[..., None], classes))
        ordinary = own.shape[-1] - equations.externalities
        if ordinary < own.shape[-1]:
            own[..., ordinary:] = point.flow.field(t)[..., ordinary:]
        return np.clip(own, *system.field_range(t))

    def flux(time: float, flat: Array) -> Array:
        nonlocal evaluations
        if (evaluations := evaluations + 1) > _MOST_EVALUATIONS:
            raise Breakdown("the population is too stiff to step forward explicitly")
        t, mass = np.array(time), flat.reshape(system.initial.shape)
        points = system.points(classes, t, fields(t, mass), price)
        control = method.feedback(system, points, value(t, classes), policy(t, classes))
        return times(equations.generator(*points, control)[0].mT, mass).ravel()

    with np.errstate(all="ignore"):
        path = solve_ivp(
            flux, (0.0, system.horizon), system.initial.ravel(),
            rtol=1e-4, atol=1e-16, max_step=system.horizon / 20, dense_output=True,
        )  # fmt: skip
    if not path.success:
        raise Breakdown("the population could not be stepped forward")
    edges = np.append(path.t[: -1 : max(2, len(path.t) // _MOST_INTERVALS)], system.horizon)

    def along(t: Array) -> Array:
        return fields(t, path.sol(t.ravel()).T.reshape(*t.shape, *system.initial.shape))

    return interpolate(Mesh.common(edges), point.setup.scheme.degree + 1, along)


def _like(setup: Discretisation, mesh: Mesh) -> Cuts:
    """Return lattice points about as dense as `mesh`, at most a quarter of the horizon apart."""
    return setup.lattice.fill(mesh, np.minimum(1.5 * mesh.width, mesh.horizon / 4))


def _reused(
    setup: Discretisation, curve: Piecewise, parts: list[Piecewise], tolerance: float
) -> Cuts:
    """Return the cuts of an earlier curve's mesh that `parts`, curves on that mesh, need."""
    mesh = setup.lattice.recognise(curve.mesh)
    errors = [
        truncation_error(part.coefficients) / np.maximum(np.abs(part.coefficients[:, 0]), 1.0)
        for part in parts
    ]
    excess = np.minimum(np.concatenate(errors, axis=1).max(axis=1, initial=0.0) / tolerance, 1.0)
    quarters = setup.lattice.fill(mesh, np.full(len(mesh), mesh.horizon / 4))
    kept = setup.lattice.adapt(mesh, excess, setup.scheme.degree, np.empty(0), coarsen=True)
    return Cuts.join([quarters, kept])
