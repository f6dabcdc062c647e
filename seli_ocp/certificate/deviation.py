"""Hold a control against the best response to the same mean fields, and prove that response."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..hamiltonian.minimiser import minimiser_of
from ..model.formulas import Points
from ..numerics import Array
from ..numerics.mesh import FIXED, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import quadrature
from ..response.flow import MeanFieldFlow
from ..response.problem import Problem
from ..response.response import Response
from ..solution.curves import Curves, Names
from .distance import Largest, control_distance, overlay
from .optimality import check_optimality

_TIE = 1e-6  # of H; well below the depth at which a time between samples is suspected
_APART = 1e-2  # a control that differs by this part of its size lies in another basin


@dataclass(eq=False)
class Deviation:
    gain: Array  # (C,) what a player of each class gains by deviating
    gap: Largest  # between the control and the best response
    # How far the best response itself may be from the global minimum of H: infinite if unknown.
    doubt: Largest
    # The error in the values from stopping just short of a bound on which a slope is infinite.
    at_a_pole: float = 0.0
    # Classes (P,), times (P,) and controls (P, A) that beat the best response; NaN for the others.
    witnesses: list[tuple[Array, Array, Array]] = field(default_factory=list)
    times: list[Array] = field(default_factory=list)  # of those that lay between two samples

    def hint(self, classes: int, horizon: float) -> Piecewise:
        """For each class and control, the witness that is nearest in time."""
        class_index, t, control = map(np.concatenate, zip(*self.witnesses, strict=True))
        order = np.lexsort((t, class_index))
        class_index, t, control = class_index[order], t[order], control[order]
        is_next = np.append(False, np.diff(class_index) == 0)
        starts = np.where(is_next, (t + np.roll(t, 1)) / 2, 0.0)
        cuts = [
            Cuts.of(class_index, starts, KINK),
            Cuts.of(np.arange(classes), np.zeros(1), KINK),
            *(Cuts.of(np.zeros(1, dtype=int), times, FIXED) for times in self.times),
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
    response: Response,
    names: Names,
) -> Deviation:
    """`response` is the best one.

    A player's gain is the integral of the Hamiltonian's excess over its minimum, weighted by where
    the player is. Subtracting two costs would lose it in their rounding.
    """
    system, value = flow.system, response.value_curve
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
            suspect = _prove(found, flow, class_index, points, u, best, names)
            cell, sample = np.nonzero(~np.isnan(suspect))
            if len(cell):
                beside = np.array([best[cell, sample], best[cell, sample + 1]])[:, :, None]
                t = (t[cell, sample] + suspect[cell, sample] * np.diff(t)[cell, sample])[:, None]
                _look_between(found, problem, flow, response, class_index[cell], t, beside, names)
    return found


def _look_between(
    found: Deviation,
    problem: Problem,
    flow: MeanFieldFlow,
    response: Response,
    class_index: Array,
    t: Array,
    beside: Array,
    names: Names,
) -> None:
    """Sample where a basin may have passed by. If one has, all meshes need a point there.

    The search may find that basin by itself, now that it is asked at the right time. It is new
    only if the best controls at the two samples `beside` that time lie elsewhere.
    """
    system, known = flow.system, len(found.witnesses)
    points, u = flow.points(class_index, t), response.value_curve(t, class_index)
    best = minimiser_of(system)(points, u, hints=problem.hints_at(class_index, t)).control
    _prove(found, flow, class_index, points, u, best, names)
    used = system.clip(response.control_curve(t, class_index), class_index)
    ((own, least),) = system.equations.hamiltonian(*points, u, np.array([used, best]))
    nearest = np.abs(np.array([used, *beside]) - best).min(axis=0)
    is_apart = nearest > _APART * np.abs(response.control).max(axis=(0, 1))
    # Beside a jump that the response does have, the two controls are apart but all but tie.
    usual = np.abs(own) + np.abs(least) + np.ptp(u, axis=-1, keepdims=True) / system.horizon
    is_missed = (
        is_apart & (own - least > _TIE * usual)[..., system.equations.formulas.control_state]
    )
    if len(missed := np.flatnonzero(is_missed.any(axis=(1, 2)))):
        witness = np.where(is_missed, best, np.nan)[missed, 0]
        found.witnesses.append((class_index[missed, 0], t[missed, 0], witness))
        found.doubt.note(
            np.where(is_missed, np.inf, 0.0), "the control", names.controls, t, class_index
        )
    found.times += [times for _, times, _ in found.witnesses[known:]]


def _prove(
    found: Deviation,
    flow: MeanFieldFlow,
    class_index: Array,
    points: Points,
    u: Array,
    best: Array,
    names: Names,
) -> Array:
    """Arrays are (cells, samples, ·). Returns where to look between the samples, or NaN."""
    t, system = points.t[..., 0], flow.system

    def rows(array: Array) -> Array:
        whole = np.broadcast_to(array, (*t.shape, array.shape[-1]))
        return whole.reshape(t.size, array.shape[-1])

    classes, has_next = class_index.repeat(t.shape[1]), np.arange(1, t.size + 1) % t.shape[1] > 0
    optimality = check_optimality(
        system, classes, Points(*map(rows, points)), rows(u), rows(best), has_next
    )
    is_beaten = ~np.isnan(optimality.witness)
    if len(beaten := np.flatnonzero(is_beaten.any(axis=1))):
        found.witnesses.append((classes[beaten], t.ravel()[beaten], optimality.witness[beaten]))
    in_value = optimality.off_the_bound * system.horizon / np.abs(rows(u)).max(axis=1, initial=1.0)
    found.at_a_pole = max(found.at_a_pole, float(in_value.max()))
    doubt = np.where(optimality.is_open | is_beaten, np.inf, optimality.distance).reshape(
        best.shape
    )
    found.doubt.note(doubt, "the control", names.controls, t, class_index)
    return optimality.suspect.reshape(t.shape)
