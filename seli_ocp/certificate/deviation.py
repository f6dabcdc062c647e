"""Hold a control against the best response to the same mean fields, and prove that response."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..model.flow import MeanFieldFlow
from ..model.formulas import Points
from ..numerics import Array
from ..numerics.mesh import FIXED, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import quadrature
from ..response.problem import Problem
from ..response.response import Response
from ..results.curves import Curves
from ..results.names import Names
from .bounding import distinct_rows
from .distance import Largest, best_at, control_distance, imbalance, overlay
from .optimality import GroupProof, check_optimality, proved_range

# Between the samples, the best response's polynomial may miss the minimum of H by this many times
# as much as it does at any of them.
_INTERPOLATION = 4.0


@dataclass(eq=False)
class Deviation:
    """What a player could do better than the result, and how sure that best response is."""

    gain: Array  # (C,) what a player of each class gains by deviating
    gap: Largest  # between the control and the best response
    # How far the best response itself may be from the global minimum of H: infinite if unknown.
    doubt: Largest
    # The error in the values from stopping just short of a bound on which a slope is infinite.
    at_a_pole: float = 0.0
    # Classes (P,), times (P,) and controls (P, A) that beat the best response; NaN for the others.
    witnesses: list[tuple[Array, Array, Array]] = field(default_factory=list)
    times: list[Array] = field(default_factory=list)  # of those that lay between two samples
    kinks: dict[int, float] = field(default_factory=dict)  # as in `Optimality`

    def hint(self, classes: int, horizon: float) -> Piecewise:
        """Make a curve that holds, for each class and control, the witness nearest in time."""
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
    indifference: float = 0.0,
) -> Deviation:
    """Compare the control of `curves` with the best `response`, and prove that one to be the best.

    Where the `imbalance` of a control is within `indifference`, that counts as its gap.
    A player's gain is the integral of the Hamiltonian's excess over its minimum, discounted and
    weighted by where the player is. Subtracting two costs would lose it in their rounding.
    """
    system, value = flow.system, response.value_curve
    allowance = (flow.price * system.limit).sum(axis=1)
    found = Deviation(allowance, Largest(names.classes), Largest(names.classes))
    for mesh, fractions in overlay(curves.value, value, through=system.discount_times):
        t, class_index = mesh.times(fractions), mesh.class_index[:, None]
        points, u = flow.points(class_index, t), value(t, class_index)
        control = system.clip(curves.control(t, class_index), class_index)
        if indifference < np.inf:
            distance, best = control_distance(problem, flow, value, u, control, t, class_index)
        else:
            best = best_at(problem, flow, value, class_index, t).control
            distance = np.abs(control - best)
        if indifference:
            error = imbalance(system, points, u, control, best)
            distance = np.where(error <= indifference, np.minimum(distance, error), distance)
        found.gap.note(distance, "the control", names.controls, t, class_index)
        own, least = (system.equations.hamiltonian(*points, u, a)[0] for a in (control, best))
        excess = np.where(np.isfinite(best).all(axis=-1, keepdims=True), own - least, 0.0)
        excess *= np.exp(-system.discount[class_index] * t)[..., None]
        if flow.price.any():
            usage = system.equations.generator(*points, control)[2]
            excess -= (points.price[..., None, :] @ usage)[..., 0, :]
        mean = (curves.mass(t, class_index) * excess).sum(axis=-1) @ quadrature(fractions)
        np.add.at(found.gain, mesh.class_index, mesh.width * mean)
        if not names.controls:
            continue
        not_convex = _prove(found, flow, class_index, points, u, best, names)
        if not_convex and not found.witnesses:
            used = system.clip(response.control_curve(t, class_index), class_index)
            missed = np.nan_to_num(system.equations.hamiltonian(*points, u, used)[0] - least)
            for proof, margin in not_convex:
                slack = _INTERPOLATION * np.maximum(missed[..., proof.states], 0.0).max(axis=1)
                margin = slack + np.fmax.reduce(margin.reshape(*t.shape, -1), axis=1)
                _look_between(found, proof, flow, response, mesh, margin, names)
    return found


def _look_between(
    found: Deviation,
    proof: GroupProof,
    flow: MeanFieldFlow,
    response: Response,
    mesh: Mesh,
    margin: Array,
    names: Names,
) -> None:
    """Look for a basin that passes by between the samples. All meshes then need a point there.

    `margin` is (cells, groups), and NaN where there is no need to look.
    """
    system, (cell, member) = flow.system, np.nonzero(~np.isnan(margin))
    cells, own = mesh.take(cell), proof.controls[member]

    def path(index: Array, t: Array) -> tuple[Array, Array]:
        spans = np.column_stack([cells.class_index[index], t])
        spans, span = distinct_rows(spans)  # groups share most of them
        class_index, t = spans[:, :1].astype(int), spans[:, 1:]
        control = system.clip(response.control_curve(t, class_index), class_index)
        u = response.value_curve(t, class_index)
        (coefficients,) = proof.coefficients(*flow.points(class_index, t), u, control)
        used = control[span[:, None], :, own[index]].swapaxes(1, 2)
        return coefficients[span, :, member[index]], used

    low, high = (end[cell[:, None], own] for end in proved_range(system, mesh.class_index))
    passage = proof.search.over_time(path, cells, (low, high), margin[cell, member])
    is_beaten, doubt = passage.gain > 0, np.zeros((len(mesh), 1, len(names.controls)))
    is_doubted = is_beaten | passage.is_open
    doubt[cell[is_doubted, None], :, own[is_doubted]] = np.inf
    t = mesh.times(np.array([0.0, 1.0]))
    found.doubt.note(doubt, "the control", names.controls, t, mesh.class_index[:, None])
    if is_beaten.any():
        witness = np.full((is_beaten.sum(), len(names.controls)), np.nan)
        np.put_along_axis(witness, own[is_beaten], passage.witness[is_beaten], axis=1)
        found.times.append(passage.time[is_beaten])
        found.witnesses.append((cells.class_index[is_beaten], found.times[-1], witness))


def _prove(
    found: Deviation,
    flow: MeanFieldFlow,
    class_index: Array,
    points: Points,
    u: Array,
    best: Array,
    names: Names,
) -> list[tuple[GroupProof, Array]]:
    """Prove `best` (cells, samples, A) the minimum of H, and return `Optimality.not_convex`."""
    t, system = points.t[..., 0], flow.system

    def rows(array: Array) -> Array:
        whole = np.broadcast_to(array, (*t.shape, array.shape[-1]))
        return whole.reshape(t.size, array.shape[-1])

    classes = class_index.repeat(t.shape[1])
    optimality = check_optimality(system, classes, Points(*map(rows, points)), rows(u), rows(best))
    found.kinks |= optimality.kinks
    is_beaten = ~np.isnan(optimality.witness)
    if len(beaten := np.flatnonzero(is_beaten.any(axis=1))):
        found.witnesses.append((classes[beaten], t.ravel()[beaten], optimality.witness[beaten]))
    in_value = optimality.off_the_bound * system.horizon / np.abs(rows(u)).max(axis=1, initial=1.0)
    found.at_a_pole = max(found.at_a_pole, float(in_value.max()))
    doubt = np.where(optimality.is_open | is_beaten, np.inf, optimality.distance).reshape(
        best.shape
    )
    found.doubt.note(doubt, "the control", names.controls, t, class_index)
    return optimality.not_convex
