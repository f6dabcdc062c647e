"""Hold a control against the best response to the same mean fields, and prove that response."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..model.formulas import Points
from ..numerics import Array
from ..numerics.mesh import FIXED, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import quadrature
from ..response.flow import MeanFieldFlow
from ..response.problem import Problem
from ..solution.curves import Curves, Names
from .distance import Largest, control_distance, overlay
from .optimality import check_optimality


@dataclass(eq=False)
class Deviation:
    gain: Array  # (C,) what a player of each class gains by deviating
    gap: Largest  # between the control and the best response
    # How far the best response itself may be from the global minimum of H: infinite if unknown.
    doubt: Largest
    # Classes (P,), times (P,) and controls (P, A) that beat the best response; NaN for the others.
    witnesses: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def hint(self, classes: int, horizon: float) -> Piecewise:
        """For each class and control, the witness that is nearest in time."""
        class_index, t, control = map(np.concatenate, zip(*self.witnesses, strict=True))
        is_next = np.append(False, np.diff(class_index) == 0)
        starts = np.where(is_next, (t + np.roll(t, 1)) / 2, 0.0)
        cuts = [
            Cuts.of(class_index, starts, FIXED),
            Cuts.of(np.arange(classes), np.zeros(1), FIXED),
        ]
        mesh = Mesh.cut(Cuts.join(cuts), horizon)
        # Another class's witness is better than none, so classes only lie far apart on one axis.
        wanted = 3 * horizon * mesh.class_index + mesh.start + mesh.width / 2
        values = np.full((len(mesh), 1, control.shape[1]), np.nan)
        for k, column in enumerate(control.T):
            if len(known := np.flatnonzero(~np.isnan(column))):
                place = (3 * horizon * class_index + t)[known]
                values[:, 0, k] = column[known][((place[1:] + place[:-1]) / 2).searchsorted(wanted)]
        return Piecewise(mesh, values)


def measure_deviation(
    problem: Problem,
    flow: MeanFieldFlow,
    curves: Curves,
    value: Piecewise,
    names: Names,
    tolerance: float,
) -> Deviation:
    """`value` is the best response's value function.

    A player's gain is the integral of the Hamiltonian's excess over its minimum, weighted by where
    the player is. Subtracting two costs would lose it in their rounding.
    """
    system = flow.system
    found = Deviation((flow.price * system.limit).sum(axis=1), Largest(names), Largest(names))
    for mesh, fractions in overlay(curves.value, value):
        t, class_index = mesh.times(fractions), mesh.class_index[:, None]
        points, u = flow.points(class_index, t), value(t, class_index)
        control = system.clip(curves.control(t, class_index), class_index)
        distance, best = control_distance(problem, flow, value, u, control, t, class_index)
        found.gap.note(distance, "the control", names.controls, t, class_index)
        own, least = (system.equations.hamiltonian(*points, u, a)[0] for a in (control, best))
        excess = np.where(np.isfinite(best).all(axis=-1, keepdims=True), own - least, 0.0)
        if flow.price.any():
            usage = system.equations.generator(*points, control)[2]
            excess -= (points.price[..., None, :] @ usage)[..., 0, :]
        mean = (curves.mass(t, class_index) * excess).sum(axis=-1) @ quadrature(fractions)
        found.gain[mesh.classes] += np.add.reduceat(mesh.width * mean, mesh.first)
        if names.controls:
            _prove(found, flow, mesh, points, u, best, names, tolerance)
    return found


def _prove(
    found: Deviation,
    flow: MeanFieldFlow,
    mesh: Mesh,
    points: Points,
    u: Array,
    best: Array,
    names: Names,
    tolerance: float,
) -> None:
    t, shape = points.t[..., 0], best.shape

    def rows(array: Array) -> Array:
        whole = np.broadcast_to(array, (*t.shape, array.shape[-1]))
        return whole.reshape(t.size, array.shape[-1])

    class_index = mesh.class_index.repeat(t.shape[1])
    optimality = check_optimality(
        flow.system, class_index, Points(*map(rows, points)), rows(u), rows(best), tolerance
    )
    is_beaten = ~np.isnan(optimality.witness)
    if len(beaten := np.flatnonzero(is_beaten.any(axis=1))):
        found.witnesses.append((class_index[beaten], t.ravel()[beaten], optimality.witness[beaten]))
    in_value = optimality.off_the_bound * mesh.horizon / np.abs(rows(u)).max(axis=1, initial=1.0)
    doubt = np.maximum(optimality.distance, in_value[:, None])
    doubt = np.where(optimality.is_open | is_beaten, np.inf, doubt).reshape(shape)
    found.doubt.note(doubt, "the control", names.controls, t, mesh.class_index[:, None])
