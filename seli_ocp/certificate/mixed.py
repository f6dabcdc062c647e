"""Certify a mixed equilibrium, whose control is not determined by the best response.

Two checks, of which the first shares nothing with the search for arcs:

- Everyone follows the result's control, by the check's own integration. That must give its
  distributions, mean fields and values; and by the formula, no other control may lower H by more
  than an error of `tol` in those could explain. So players are indifferent on the arcs.
- A control on an arc is a first or second derivative of what keeps them so. Its own error, and that
  of the junctions, is Newton's step on another scheme. After that step, the formula's switching
  functions must be zero on the arcs and have the right signs elsewhere, or an arc is missing.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..model.conditions import hj_conditions
from ..model.controls import LOWER, UPPER
from ..model.flow import MeanFieldFlow
from ..numerics import TERM_ROUNDING, Array
from ..numerics.mesh import Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import lobatto_points
from ..numerics.roots import sign_changes
from ..response.indirect.minimiser import minimiser_of
from ..response.method import follow_policy
from ..response.problem import Discretisation, Problem
from ..results.certificate import Certificate
from ..results.curves import Curves
from ..results.names import Names
from ..systems.multiphase.arcs import Arcs
from ..systems.multiphase.game import arcs_of, flow_of
from ..systems.multiphase.iterate import Unknowns, by_class
from ..systems.multiphase.system import Multiphase
from .check import SAFETY, Verdict, distance_to_equilibrium, own_request, relative_gain
from .deviation import measure_deviation
from .distance import Largest, best_at

# A switching function is known to this many times its change in the step, plus the rounding of the
# largest value per unit time. A wrong sign within that is indifference.
_STEPS = 4.0


def certify_mixed(
    problem: Problem,
    curves: Curves,
    tolerance: float,
    tol: float,
    names: Names,
    limits: Discretisation | None = None,
    start: Piecewise | None = None,
) -> Verdict:
    """Certify mixed `curves` by an integration with the local `tolerance`, well below `tol`.

    If a control is given as `start`, Newton's step takes its arcs from that one and starts there.
    The distance is still measured from `curves`.
    """
    system = problem.system
    request, guess = own_request(replace(problem, policy=curves.control), curves, tolerance, limits)
    response = follow_policy(request, curves.control, guess)
    found = distance_to_equilibrium(request, response, curves, names)
    claimed = MeanFieldFlow(system, curves.field, curves.price)
    deviation = measure_deviation(problem, claimed, curves, response, names, indifference=math.inf)
    spent = np.add.reduceat(response.spent, response.mesh.first)
    overspent = (spent - system.limit) / np.maximum(np.abs(system.limit), np.abs(spent) + 1e-300)
    gap, doubt = deviation.gap, deviation.doubt
    found.keep(gap.distance, gap.place)
    found.keep(relative_gain(deviation, response), gap.place)
    missed = np.where(curves.price > 0, np.abs(overspent), overspent)
    found.keep(missed.max(initial=0.0), "a budget")
    if is_unproved := math.isinf(doubt.distance):
        found.keep(doubt.distance, doubt.place)

    conditions = hj_conditions(system.equations)
    own = curves.value, curves.mass, curves.control if start is None else start
    arcs = arcs_of(conditions, system, request.setup.scheme, own, curves.price)
    step = arcs.iterate.z.like(Multiphase(arcs).newton_step())
    moved = arcs.moved(step)
    _note_step(found, arcs, step, moved, curves, tol, names)
    if moved.iterate.mesh.width.min() > 0:
        _note_wrong_signs(found, problem, moved, curves, names)
    else:  # so the signs cannot be judged
        found.keep(tol, "two junctions that change places")
    exploitability = max(float(deviation.gain.max()), 0.0)
    certificate = Certificate(SAFETY * found.distance, exploitability, gap.distance, found.place)
    return Verdict(certificate, gap.place, None, problem.hints, is_unproved)


def _note_step(
    found: Largest,
    arcs: Arcs,
    step: Unknowns,
    moved: Arcs,
    curves: Curves,
    tol: float,
    names: Names,
) -> None:
    """Measure Newton's step at fixed times, though the cells have moved with the junctions."""
    mesh, fractions = arcs.class_mesh, lobatto_points(2 * arcs.iterate.scheme.degree)
    t, class_index = mesh.times(fractions), mesh.class_index[:, None]
    delay = step.delay(fractions)

    def error(new: Piecewise, old: Piecewise) -> Array:
        return (
            new.across(fractions) - old(t, class_index) - delay * old.derivative()(t, class_index)
        )

    own = curves.value, curves.mass, curves.control
    value, mass, control = map(error, moved.iterate.curves, own)
    found.note(np.abs(mass), "the probability of", names.states, t, class_index)
    value = np.abs(value) / np.maximum(np.abs(curves.value(t, class_index)), 1.0)
    found.note(value, "the value in", names.states, t, class_index)
    cells = slice(len(arcs.phase))  # of one class
    field = flow_of(moved.iterate).field.across(fractions) - curves.field(t[cells])
    field = np.abs(field - delay[cells] * curves.field.derivative()(t[cells]))
    found.note(field[..., : len(names.mean_fields)], "the mean field", names.mean_fields, t[cells])
    price = np.abs(step.price) / np.maximum(curves.price, 1.0)
    found.note(price, "the shadow price", names.budgets, class_index=np.arange(len(price)))

    raw = curves.control(t, class_index)
    control = np.abs(control + raw - arcs.problem.system.clip(raw, class_index))
    control *= by_class(arcs.importance(tol))[:, None]
    # Where a control that is linear on either side changes its arc type, that time counts too.
    changes = arcs.arc_types != np.roll(arcs.arc_types, 1, axis=0)
    changes &= arcs.is_linear | np.roll(arcs.is_linear, 1, axis=0)
    control[:, 0] = np.maximum(control[:, 0], by_class(changes) * np.abs(delay[:, 0]))
    found.note(control, "the control", names.controls, t, class_index)


def _note_wrong_signs(
    found: Largest, problem: Problem, arcs: Arcs, curves: Curves, names: Names
) -> None:
    """Measure for how long a switching function has the wrong sign, as `tol` measures a jump."""
    system, mesh, active_set = problem.system, arcs.class_mesh, by_class(arcs.active_set)
    flow, value = flow_of(arcs.iterate), arcs.iterate.curves[0]

    def switch(flow: MeanFieldFlow, value: Piecewise, class_index: Array, t: Array) -> Array:
        return best_at(problem, flow, value, class_index, t).switch[..., :2]

    where = mesh.class_index[:, None], mesh.times(lobatto_points(value.size + 2))
    claimed = MeanFieldFlow(system, curves.field, curves.price)
    change = np.abs(switch(flow, value, *where) - switch(claimed, curves.value, *where))
    allowed = _STEPS * np.maximum.reduceat(np.nan_to_num(change).max(axis=(1, 3)), mesh.first)
    rounding = TERM_ROUNDING * arcs.scales.value / arcs.scales.time / arcs.scales.span
    allowed += rounding

    def margin(class_index: Array, t: Array) -> tuple[Array, Array]:
        lower, upper = np.moveaxis(switch(flow, value, class_index, t), -1, 0)
        side = active_set[mesh.locate(class_index, t)[0]]
        right = np.select([side == LOWER, side == UPPER], [lower, upper], -np.maximum(lower, upper))
        right = np.where((system.lower < system.upper)[class_index], right, 1.0)
        return right + allowed[class_index], allowed[class_index] / 2

    roots = sign_changes(margin, mesh, value.size + 1, 0.0)
    pieces = Mesh.cut(Cuts.join([mesh.cuts, roots]), mesh.horizon)
    t, class_index = pieces.times(np.array([0.0, 0.5, 1.0])), pieces.class_index
    is_wrong = margin(class_index, t[:, 1])[0] < 0
    # At T the values are the terminal costs, so a tie there is often known to rounding. If it does
    # not hold, an arc is missing whose length goes with the root of the difference.
    classes, end = np.arange(len(system.share)), np.full(len(system.share), mesh.horizon)
    minimiser = minimiser_of(system)
    new, old = (
        minimiser(x.points(classes, end), x.terminal(classes)[0]).switch[..., :2].max(axis=-1)
        for x in (flow, claimed)
    )
    is_last = np.append(np.diff(class_index) != 0, True)
    is_wrong[is_last] |= arcs.is_singular[-1] & (new == old) & (new > rounding)
    duration = (is_wrong * pieces.width[:, None])[:, None]
    found.note(duration, "the control", names.controls, t, class_index[:, None])
