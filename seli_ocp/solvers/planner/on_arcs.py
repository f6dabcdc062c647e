"""Refine the NLP's solution on the multiphase system, and certify it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...certificate.check import SAFETY
from ...certificate.costates import Candidate
from ...certificate.planned import certify_planned
from ...numerics import memory
from ...numerics.failures import Breakdown, Overgrown, Singular
from ...numerics.history import History
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.polynomials import lobatto_points
from ...numerics.schemes import scheme
from ...response.problem import Discretisation
from ...results.certificate import Certificate
from ...systems.multiphase.arcs import Arcs
from ...systems.multiphase.caps import HIGHEST_ON_AN_ARC, cap_prices
from ...systems.multiphase.plan import PlanProblem
from ...systems.multiphase.solve import solve_on_arcs, solve_on_mesh
from ...systems.reduced.controller import TIGHTEST
from .. import tolerances
from .first_arcs import first_arcs
from .nlp import Optimum

_DEGREE = 7
_BLURRED = 2, 7  # in turn: over how many cells the NLP is taken to spread a junction
_WITHIN_REACH = 1e4  # an error of so many `tol`s may come from the mesh; a larger one does not
_ON_THE_CAP = 1e-4  # relative to its limit, in the NLP's solution
_FLOATS = 45  # for each entry of a cell's block: three in its factors, in some fifteen cells
_SAMPLES = lobatto_points(17)


def refined_on_arcs(
    problem: PlanProblem,
    found: Optimum,
    cost: float,
    setup: Discretisation,
    tol: float,
    history: History,
) -> tuple[Arcs[PlanProblem], Certificate]:
    """Return an extremal near `found`, with a certificate that may miss `tol`.

    `cost` is a typical cost. Raises `Breakdown` if no sequence of arcs holds.
    """
    states = problem.initial.size
    memory.require(
        _FLOATS * (_DEGREE * (2 * states + problem.controls)) ** 2,
        f"refining the planner's optimum, with {states:,} states in all classes",
        "bin the classes, or use fewer states",
    )
    tolerance = tolerances.for_plan(tol)
    arcs = _first_that_holds(problem, found, cost, setup, tolerance, history)
    while True:
        # The conditions say how nearly a result is optimal. Only a second solve shows how much the
        # problem magnifies that, so the result is one of a higher degree, and the first its error.
        finer = arcs.on(arcs.iterate.z.start, scheme=scheme("gauss", _DEGREE + 2))
        finer = solve_on_mesh(finer, tolerance, tolerance, history)[0]
        certificate = certify_planned(problem.plan, candidate_of(finer), tol)
        distance, place = _distance(arcs, finer, tol)
        if SAFETY * distance > certificate.error_estimate:
            certificate = replace(certificate, error_estimate=SAFETY * distance, worst=place)
        is_hopeless = certificate.error_estimate > _WITHIN_REACH * tol or tolerance <= TIGHTEST
        if certificate.error_estimate <= tol or is_hopeless:
            return finer, certificate
        tolerance = tolerances.for_plan(tolerance)
        arcs = solve_on_arcs(arcs, setup, tolerance, history)


def candidate_of(arcs: Arcs[PlanProblem]) -> Candidate:
    """Return the curves as the certificate takes them, with each cap itself standing in H."""
    problem, mesh, prices = arcs.problem, arcs.class_mesh, cap_prices(arcs)
    costate, state, control = (Piecewise(mesh, x.coefficients) for x in arcs.iterate.curves)
    added = interpolate(
        mesh, costate.size, lambda t: problem.costate_jump(t, state(t), prices.integrals(t))
    )
    return Candidate(
        state=state,
        costate=Piecewise(mesh, costate.coefficients + added.coefficients),
        control=control.components(np.arange(problem.caps.multipliers.start)),
        density=prices.density,
        atoms=np.pad(prices.atoms, [(1, 0), (0, 0)]),
    )


def _first_that_holds(
    problem: PlanProblem,
    found: Optimum,
    cost: float,
    setup: Discretisation,
    tolerance: float,
    history: History,
) -> Arcs[PlanProblem]:
    """Try the schedules that the NLP suggests, as it leaves open whether a short arc is real."""
    failures, tried = [], []
    for blurred in _BLURRED:
        for arcs in first_arcs(problem, found, cost, scheme("gauss", _DEGREE), blurred):
            if (table := arcs.schedule.table.tolist()) in tried:
                continue
            tried.append(table)
            for start in (arcs, replace(arcs, prefers_slacks=True))[: 1 + bool(problem.caps.count)]:
                try:
                    return solve_on_arcs(start, setup, tolerance, history)
                except (Breakdown, Overgrown) as reason:
                    failures.append(reason)
    kind = Singular if isinstance(failures[0], Singular) else Breakdown
    raise kind(f"{failures[0]}{_endless_touches(problem, found)}")


def _endless_touches(problem: PlanProblem, found: Optimum) -> str:
    """Return a sentence on the first cap that may be touched without end, if there is one."""
    caps = problem.caps
    is_reached = (found.capped > caps.level - _ON_THE_CAP).any(axis=0)
    if not (is_suspect := is_reached & (caps.order > HIGHEST_ON_AN_ARC)).any():
        return ""
    cap = int(is_suspect.argmax())
    return (
        f". The controls reach {problem.plan.limit_labels[cap]} only in its derivative of order "
        f"{caps.order[cap]}, so the optimum may touch it infinitely often. Cap a quantity "
        "that they reach sooner, or replace the cap by a steep cost"
    )


def _distance(one: Arcs[PlanProblem], other: Arcs[PlanProblem], tol: float) -> tuple[float, str]:
    """Measure how far apart two extremals are, cell by cell and in the times of their junctions."""
    if one.schedule.table.shape != other.schedule.table.shape or len(one.phase) != len(other.phase):
        return np.inf, "the junctions"
    plan, junctions = one.problem.plan, other.schedule.start
    old, new = ([x.across(_SAMPLES) for x in arcs.iterate.curves[1:]] for arcs in (one, other))
    state = np.abs(new[0] - old[0]) / np.maximum(np.abs(new[0]).max(axis=(0, 1)), 1.0)
    control = np.abs(new[1] - old[1]) * other.importance(tol)
    errors = np.concatenate([state, control[..., : plan.bounds.shape[1]]], axis=-1)
    labels = plan.limit_labels[len(plan.cap_limits) :] + plan.control_labels
    cell, sample, which = np.unravel_index(errors.argmax(), errors.shape)
    time, shift = other.iterate.mesh.times(_SAMPLES)[cell, sample], junctions - one.schedule.start
    worst = np.abs(shift).argmax()
    return max(
        (float(errors.max()), f"{labels[which]}, near t = {time:.4g}"),
        (float(abs(shift[worst])), f"the junction at t = {junctions[worst]:.4g}"),
    )
