"""Pose a game's equilibrium as a multiphase problem, and convert to and from a result's curves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.conditions import Conditions, ControlEffects, Inputs
from ...model.controls import FREE, LOWER, UPPER, inset
from ...model.flow import MeanFieldFlow
from ...model.formulas import Points
from ...model.system import System
from ...numerics import Array
from ...numerics.mesh import FIXED, JUNCTION, RESOLUTION, Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.schemes import Scheme
from ...numerics.sparse import row_sizes, times
from ...response.policy import Policy
from .arcs import Arcs
from .iterate import Iterate, by_class
from .problem import BoundaryValueProblem, Caps, Scales, spans_of
from .schedule import Schedule

_ON_THE_BOUND = 4e-14, 1e-39  # relative and absolute: a control may stop just inside its bound


class GameProblem(BoundaryValueProblem):
    """The HJ and Kolmogorov equations of every class, coupled through the mean fields."""

    is_game = True

    def __init__(self, system: System, conditions: Conditions) -> None:
        self.system, self.conditions, equations = system, conditions, system.equations
        self.at_nodes, self.at_edges = conditions.at_nodes, conditions.at_edges
        self.node_data, self.edge_data = (system.table, system.weight), (system.table,)
        self.horizon, self.breakpoints = system.horizon, system.breakpoints
        self.initial, self.limit, self.field_span = system.initial, system.limit, system.field_span
        self.is_mass = np.ones(system.initial.shape[1], dtype=bool)
        self.lower, self.upper = bounds = system.lower, system.upper
        self.is_quadratic = equations.is_quadratic
        self.inner_bounds = bounds if self.is_quadratic else inset(*bounds)
        self.control_state = np.array(equations.formulas.control_state, dtype=int)
        self.choices, self.has_control_fields = system.choices, bool(equations.control_fields)
        # Here a control counts as linear only if it multiplies no other.
        self.is_coupled = np.zeros(len(self.control_state), dtype=bool)
        self.caps = Caps.none(len(self.control_state))

    def mean_fields(
        self, t: Array, value: Array, mass: Array, control: Array, price: Array
    ) -> Array:
        system = self.system
        fields = system.mean_fields(t, mass, control)
        if count := system.equations.externalities:
            classes = np.arange(len(system.share))
            points = system.points(classes, t[..., None], fields[..., None, :], price)
            (added,) = system.equations.control_quantity(*points, value, control)
            fields[..., -count:] = system.share @ times(added, mass)[..., -count:]
        return fields

    def in_range(self, field: Array, t: Array) -> Array:
        return np.clip(field, *self.system.field_range(t))

    def control_effects(self, inputs: Inputs) -> ControlEffects:
        return ControlEffects(*self.conditions.control_effects(*self.node_data, *inputs))


def game_scales(iterate: Iterate[GameProblem]) -> Scales:
    """Measure a game's typical sizes along an iterate."""
    problem, system, z, at = iterate.problem, iterate.problem.system, iterate.z, iterate.inputs
    span = spans_of(problem, z.control)
    middle = (problem.clip(z.control + span / 2) + problem.clip(z.control - span / 2)) / 2
    points = Points(at.t, system.table, at.field, at.price)
    generator, cost, _ = system.equations.generator(*points, middle)

    def mean(array: Array) -> Array:
        return (at.quadrature[..., 0] * np.nan_to_num(array)).sum(axis=(0, 1)) / system.horizon

    leaving = mean(row_sizes(generator).mean(axis=-1)).mean()
    time = 1 / max(float(leaving), 1 / system.horizon)
    cost = np.maximum(mean(np.ptp(z.value, axis=-1)) / time, mean(np.ptp(cost, axis=-1)))
    value = np.abs(z.value).max(axis=(0, 1, 3))
    cost = np.where(cost > 0, cost, np.where(value > 0, value / system.horizon, 1.0))
    return Scales(time, cost[:, None], span, np.maximum(value, cost * time)[:, None])


def arcs_of(
    conditions: Conditions,
    system: System,
    scheme: Scheme,
    curves: tuple[Piecewise, Piecewise, Piecewise],
    price: Array,
) -> Arcs[GameProblem]:
    """Take a result's value, mass and control as arcs, on its cells and with its schedule."""
    problem = GameProblem(system, conditions)
    schedule = _schedule_of(problem, curves[2])
    start = schedule.cell_starts(curves[2].mesh.start, RESOLUTION * system.horizon)
    iterate = Iterate.sampled(problem, scheme, start, curves, price)
    return Arcs(game_scales(iterate), iterate, schedule, price > 0).on_its_bounds()


def _schedule_of(problem: GameProblem, control: Piecewise) -> Schedule:
    """Identify the arcs: a control is on a bound wherever its polynomial is that constant."""
    mesh, level = control.mesh, control.coefficients[:, 0]
    arc_types = np.full(level.shape, FREE)
    is_constant = ~control.coefficients[:, 1:].any(axis=1)
    # A control on an arc may all but rest on a bound, and in some cell do so exactly.
    first = np.flatnonzero(np.isin(mesh.origin, (FIXED, JUNCTION)) | (mesh.start == 0))
    is_constant = np.logical_and.reduceat(is_constant, first)
    is_constant = is_constant.repeat(np.diff(first, append=len(mesh)), axis=0)
    for side, bound in ((UPPER, problem.upper), (LOWER, problem.lower)):
        arc_types[is_constant & np.isclose(level, bound[mesh.class_index], *_ON_THE_BOUND)] = side
    for options, temperature in zip(problem.choices, problem.system.temperature.T, strict=True):
        is_unused = (arc_types[:, options] == LOWER) & (temperature[mesh.class_index, None] == 0)
        arc_types[:, options] = np.where(is_unused, LOWER, FREE)
    start = np.unique(mesh.start)
    return Schedule.of(problem, start, arc_types[mesh.locate(mesh.classes, start[:, None])[0]])


def flow_of(iterate: Iterate[GameProblem], class_mesh: Mesh | None = None) -> MeanFieldFlow:
    """Return the mean fields and prices. Fields of controls jump at `class_mesh`'s junctions."""
    problem, price = iterate.problem, iterate.z.price

    def fields(t: Array) -> Array:
        value, mass, control = iterate.at(t)
        return problem.mean_fields(t, value, mass, control, price)

    field = interpolate(iterate.mesh, iterate.scheme.degree + 1, fields)
    if class_mesh is not None and problem.system.equations.formulas.control_fields:
        field = replace(field, mesh=class_mesh.take(slice(len(iterate.mesh))))
    return MeanFieldFlow(problem.system, field, price)


def policy_of(iterate: Iterate[GameProblem], mesh: Mesh, active_set: Array) -> Policy:
    """Return an iterate's control on a class `mesh`, with this `active_set` (K, d or 1, C, A)."""
    control = by_class(iterate.z.control)
    points = flow_of(iterate).points(mesh.class_index[:, None], mesh.times(iterate.scheme.nodes))
    active_set = np.broadcast_to(by_class(active_set), control.shape).astype(np.int8)
    held = iterate.problem.system.clip(control, mesh.class_index[:, None])
    control = np.where(active_set == FREE, control, held)
    return Policy(mesh, points, control, active_set, 0 * control[:, 0], np.zeros(len(mesh)))
