"""Turn the planner's curves of states, costates and controls into a `Solution` of the game."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ...certificate.costates import Candidate
from ...model.control_problem import ControlProblem, Terms
from ...model.game import Game
from ...model.values import Steps
from ...numerics import Array
from ...numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.polynomials import gauss_points, quadrature
from ...results.certificate import Certificate, unchecked
from ...results.curves import Curves, Span
from ...results.names import Names
from ...results.plan import Constraint
from ...results.solution import Solution
from ...systems.multiphase.arcs import Arcs
from ...systems.multiphase.plan import PlanProblem
from ...systems.multiphase.schedule import runs
from ..run import field_bounds
from .on_arcs import candidate_of
from .policies import Outcome, inside

UNCHECKED = unchecked("it is only a start")


def of_extremal(
    game: Game,
    arcs: Arcs[PlanProblem],
    certificate: Certificate,
    tol: float,
    sets_levers: bool = True,
) -> Solution:
    """Make a result of the user's `game` from the solution of the planner's conditions.

    If it `sets_levers`, the result's game has them as formulas, which take a while to build.
    """
    problem, candidate = arcs.problem.plan, candidate_of(arcs)
    game = _with_levers(game, problem, candidate.control) if sets_levers else game
    result = _solution(game, problem, candidate[:3], _costs(problem, candidate), certificate, tol)
    edges = np.append(arcs.iterate.z.start, problem.horizon).tolist()
    caps = {}
    for j, (name, cap) in enumerate(result.caps.items()):
        spans = [(edges[first], edges[last]) for first, last in runs(arcs.cap_binds[:, 0, j])]
        spans += [(edges[k + 1],) * 2 for k in np.flatnonzero(arcs.cap_is_touched[:, 0, j])]
        price = _price(problem, candidate, j) * bool(spans)
        caps[name] = replace(cap, binding=sorted(spans), shadow_price=price)
    totals, prices = {}, candidate.costate(np.zeros(()))
    for k, (name, total) in enumerate(result.totals.items(), -len(problem.totals)):
        is_spent = bool(arcs.is_spent[0, k])
        price = max(float(prices[k] / problem.limit_units[k]), 0.0) * is_spent
        spans = [(problem.horizon, problem.horizon)] * is_spent
        totals[name] = replace(total, binding=spans, shadow_price=price)
    junctions, mixed = _junctions(arcs, tol), _mixed_spans(arcs)
    # Copies drop the compiled functions, which are large and cannot be pickled.
    extremal = replace(problem), replace(arcs, iterate=replace(arcs.iterate, problem=None))  # type: ignore[arg-type]
    return replace(
        result, caps=caps, totals=totals, junctions=junctions, mixed=mixed, extremal=extremal
    )


def _junctions(arcs: Arcs[PlanProblem], tol: float) -> list[Array]:
    """List each class's junctions: those of its own controls, of the levers and of the caps."""
    problem, times = arcs.problem.plan, arcs.schedule.start[1:]
    classes, count = problem.game.classes, len(problem.kept)
    own, shared = np.split(np.diff(arcs.schedule.table[:, 0], axis=0) != 0, [classes * count], 1)
    changes = own.reshape(len(times), classes, count).any(axis=2) | shared.any(1, keepdims=True)
    # A control that only tends to its bound at the horizon may seem to reach it a moment before.
    return [times[is_own & (times < problem.horizon - tol)] for is_own in np.transpose(changes)]


def _mixed_spans(arcs: Arcs[PlanProblem]) -> list[list[Span]]:
    """List each class's spans in which a control is off its bounds, though H is linear in it."""
    problem, game = arcs.problem.plan, arcs.problem.plan.game
    mixed: list[list[Span]] = [[] for _ in range(game.classes)]
    for _, k, start, end in arcs.schedule.interior_spans(arcs.problem):
        if k < game.classes * len(problem.kept) and arcs.problem.is_linear[k]:
            c, own = divmod(k, len(problem.kept))
            mixed[c].append(Span(game.controls[problem.kept[own]], start, end))
    return [sorted(spans, key=lambda span: span.start) for spans in mixed]


def of_outcome(game: Game, outcome: Outcome, tol: float) -> Solution:
    """Make an uncertified result from a policy that was not refined. Its values are NaN."""
    state = outcome.state
    unknown = Piecewise(state.mesh, np.full_like(state.coefficients[:, :1], np.nan))
    curves = state, unknown, outcome.control
    game = _with_levers(game, outcome.problem, outcome.control)
    return _solution(game, outcome.problem, curves, outcome.costs, UNCHECKED, tol)


def as_steps(problem: ControlProblem, policy: Piecewise) -> dict[str, Steps]:
    """Return a policy that is constant on its cells as `Steps`, for each control and lever."""
    w, times = policy.coefficients[:, 0], policy.mesh.start[1:].tolist()
    controls = np.clip(problem.players_controls(w), problem.system.lower, problem.system.upper)
    levels = [*np.moveaxis(controls, -1, 0), *w[:, w.shape[1] - len(problem.levers) :].T]
    names = *problem.game.controls, *problem.levers
    return {
        name: Steps(times, list(x)) for name, x in zip(names, levels, strict=True) if len(times)
    }


def _solution(
    game: Game,
    problem: ControlProblem,
    curves: tuple[Piecewise, ...],
    costs: Array,
    certificate: Certificate,
    tol: float,
) -> Solution:
    (state, costate, control), system = curves, problem.system
    mesh, size = state.mesh, state.size + 2

    def terms(t: Array) -> list[Array]:
        return problem.evaluated(t[..., None], state(t), inside(problem, control(t)))

    def value(t: Array) -> Array:
        growth = np.exp((system.discount - problem.discount)[:, None] * t[..., None, None])
        return problem.masses(costate(t)) * growth

    nodes, own = gauss_points(size), interpolate(mesh, control.size, control)
    if control.mesh is mesh:
        own = control  # in which a control on its bound is exactly constant
    is_first = np.arange(own.size)[:, None] == 0
    controls = problem.players_controls(own.coefficients, is_first * 1.0)
    values = interpolate(mesh, size, lambda t: value(t).reshape(*t.shape, -1)).coefficients
    may_jump = (mesh.origin == JUNCTION) & bool(system.equations.formulas.control_fields)
    field_mesh = replace(mesh, origin=np.where(may_jump, JUNCTION, KINK))
    prices = problem.by_class(np.nan_to_num(costate(np.zeros(()))))[:, len(game.states) :]
    capped = interpolate(mesh, len(nodes), lambda t: Terms(*terms(t)[:-1]).capped)
    first_total = len(problem.initial) - len(problem.totals)
    caps, totals = (
        {
            item.name: Constraint(
                item.most,
                math.nan,
                [],
                Piecewise(mesh, item.unit * curve.coefficients[..., [first + k]]),
            )
            for k, item in enumerate(limits)
        }
        for limits, curve, first in (
            (problem.caps, capped, 0),
            (problem.totals, state, first_total),
        )
    )
    return Solution(
        game=game,
        method="planner",
        tol=tol,
        certificate=certificate,
        history=(),
        seconds=0.0,
        share=system.share.copy(),
        class_costs=costs[:-1],
        junctions=[np.empty(0)] * game.classes,
        mixed=[[] for _ in range(game.classes)],
        names=Names.of(game),
        curves=Curves(
            price=np.maximum(prices, 0.0),
            field=interpolate(field_mesh, size, lambda t: terms(t)[-1]),
            mass=_by_class(mesh, problem.masses(state.coefficients)),
            value=_by_class(mesh, values.reshape(len(mesh), size, game.classes, -1)),
            control=_by_class(mesh, controls),
        ),
        control_bounds=(system.lower, system.upper),
        field_bounds=field_bounds(game.system),
        levers=tuple(problem.levers),
        planner_cost=float(costs[-1]),
        caps=caps,
        totals=totals,
    )


def _by_class(mesh: Mesh, coefficients: Array) -> Piecewise:
    """Give each class its own curve, from coefficients (K, size, C, k) on a mesh that all share."""
    cells, size, classes, count = coefficients.shape
    each = Mesh.join([replace(mesh, class_index=mesh.class_index + c) for c in range(classes)])
    return Piecewise(each, coefficients.transpose(2, 0, 1, 3).reshape(classes * cells, size, count))


def _discounted_integral(
    problem: ControlProblem, mesh: Mesh, size: int, function: Callable[[Array], Array]
) -> Array:
    """Return ∫ exp(−ρt)·function(t) dt, for a function that is smooth on the cells of `mesh`."""
    fading = Cuts.of(np.zeros(1, dtype=int), problem.system.discount_times, KINK)
    mesh, nodes = Mesh.cut(Cuts.join([mesh.cuts, fading]), mesh.horizon), gauss_points(size)
    t = mesh.times(nodes)
    weights = mesh.width[:, None] * quadrature(nodes) * np.exp(-problem.discount * t)
    return np.tensordot(weights, function(t), 2)


def _costs(problem: ControlProblem, candidate: Candidate) -> Array:
    def terms(t: Array) -> Terms:
        w = inside(problem, candidate.control(t))
        return Terms(*problem.evaluated(t[..., None], candidate.state(t), w)[:-1])

    mesh, end = candidate.state.mesh, np.array(problem.horizon)
    running = _discounted_integral(
        problem, mesh, candidate.state.size + 4, lambda t: terms(t).running
    )
    return running + np.exp(-problem.discount * end) * terms(end).terminal


def _price(problem: ControlProblem, candidate: Candidate, cap: int) -> float:
    """Return a cap's shadow price: its multiplier's density and atoms, discounted to t = 0."""
    density = candidate.density
    spread = _discounted_integral(problem, density.mesh, density.size + 4, density)
    edges, unit = np.append(density.mesh.start, problem.horizon), problem.caps[cap].unit
    return (
        max(float((spread + np.exp(-problem.discount * edges) @ candidate.atoms)[cap]), 0.0) / unit
    )


def _with_levers(game: Game, problem: ControlProblem, control: Piecewise) -> Game:
    """Return the game in which each lever's parameter follows the planner's polynomials."""
    first = problem.bounds.shape[1] - len(problem.levers)
    formulas = {
        name: partial(_formula, control.components(np.array([first + k])), bounds)
        for k, (name, bounds) in enumerate(problem.levers.items())
    }
    # The pieces are known, and searching long polynomials for them is slow.
    middles = control.mesh.start + control.mesh.width / 2
    return game.changed(formulas, None, np.union1d(problem.system.scan_times, middles))


def _formula(curve: Piecewise, bounds: tuple[float, float], v: Any) -> ca.SX:
    """Write a lever's curve as an expression in `v.t`, which finds its piece by bisection."""
    t, mesh, coefficients = ca.SX(v.t), curve.mesh, curve.coefficients[..., 0]

    def piece(cell: int) -> ca.SX:
        if not coefficients[cell, 1:].any():
            level = float(np.clip(coefficients[cell, 0], *bounds))
            met = (x for x in bounds if math.isclose(level, x, rel_tol=2e-14, abs_tol=1e-39))
            return ca.SX(next(met, level))  # a lever that is inset from its bound is put on it
        x = (2 * t - float(mesh.start[cell] + mesh.end[cell])) / float(mesh.width[cell])
        later = latest = ca.SX(0)
        for coefficient in coefficients[cell, :0:-1].tolist():  # Clenshaw's recurrence
            later, latest = coefficient + 2 * x * later - latest, later
        return ca.fmin(
            ca.fmax(float(coefficients[cell, 0]) + x * later - latest, bounds[0]), bounds[1]
        )

    def among(cells: Array) -> ca.SX:
        if len(cells) == 1:
            return piece(cells[0])
        half = len(cells) // 2
        return ca.if_else(
            t < float(mesh.start[cells[half]]), among(cells[:half]), among(cells[half:])
        )

    is_constant = ~coefficients[1:, 1:].any(axis=1)
    repeats = is_constant & (coefficients[1:] == coefficients[:-1]).all(axis=1)
    return among(np.flatnonzero(np.append(True, ~repeats)))
