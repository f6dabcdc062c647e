"""Check a result against an independent integration of the HJ and Kolmogorov equations.

The check has its own scheme (discontinuous Galerkin, two degrees higher), its own adaptive meshes
on a lattice that has no point in common with a solver's, and it finds the junctions for itself.

One such integration gives a residual, which can be far smaller than the error: errors in the mean
fields feed back through every class. So the check also takes Newton's step from the result towards
the exact equilibrium, and measures the distance to where that lands.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..hamiltonian.policy_iteration import solve_hj
from ..numerics import Array
from ..numerics.lattice import Lattice
from ..numerics.mesh import JUNCTION, KINK, Cuts
from ..numerics.schemes import scheme
from ..response.fields import field_mesh, interpolate
from ..response.fixed_point import FixedPoint
from ..response.fixed_policy import follow_policy
from ..response.flow import MeanFieldFlow
from ..response.problem import Discretisation, Problem
from ..response.response import Response
from ..response.rounds import Guess, Request
from ..solution.certificate import Certificate
from ..solution.curves import Curves, Names
from .distance import deviation, largest_error

# Covers what sampling misses of the largest error, and the check's own error.
_SAFETY = 2.0
# Of the check's lattice, in horizons. It is irrational, so no point is also one of a solver's.
_UNIT = 3 / math.pi
# Small quantities are resolved this well at least, or a coarse mesh could hide their growth.
_RELATIVE = 1e-2


@dataclass(frozen=True, eq=False)
class Verdict:
    certificate: Certificate
    gap_place: str = ""  # where the control is furthest from the best response
    best_response: Response | None = None  # to the candidate's mean fields


def certify(
    problem: Problem,
    curves: Curves,
    tolerance: float,
    names: Names,
    *,
    limits: Discretisation | None = None,
    rival_price: Array | None = None,
) -> Verdict:
    """Certify `curves` by an integration with the local `tolerance`, well below their own.

    A fixed policy pays no shadow price, but a deviating player does; that is `rival_price`.
    """
    system, mesh, known = problem.system, curves.value.mesh, curves.field.mesh
    setup = Discretisation(
        scheme("galerkin", max(curves.control.size + 2, 7)),
        Lattice(_UNIT * system.horizon),
        max_intervals=4 * max(mesh.counts.max(), limits.max_intervals if limits else 2000),
        relative=_RELATIVE,
    )
    if limits is not None:
        setup = replace(
            setup,
            relative=_RELATIVE if limits.relative is None else limits.relative,
            deadline=limits.deadline,
            executor=limits.executor,
            workers=limits.workers,
        )
    # The result's step sizes are the first guess at the check's, so no feature is stepped over.
    cuts = setup.lattice.fill(mesh, np.minimum(2 * mesh.width, system.horizon / 3))
    hints = [setup.lattice.fill(known, 1.5 * known.width), known.cuts.take(known.origin == KINK)]
    junctions = mesh.times_of(JUNCTION)
    own = field_mesh(problem, setup, Cuts.join(hints), junctions)
    field = problem.field or interpolate(own, setup.scheme.degree + 1, curves.field)
    flow = MeanFieldFlow(system, field, curves.price, junctions)
    request = Request(problem, setup, flow, tolerance, with_control=False)
    guess = Guess(curves.value, cuts)
    if problem.policy is None:
        response = best = solve_hj(request, guess)
    else:
        response = follow_policy(request, problem.policy, guess)
        priced = flow if rival_price is None else replace(flow, price=rival_price)
        best = solve_hj(replace(request, problem=Problem(system), flow=priced), guess)
    point = FixedPoint(problem, setup, flow, response, tolerance)
    step = point.step(0.0, 1e-7)
    largest = largest_error(problem, curves, step, names)
    # Where the step is cut short or cannot be taken, its length says nothing about the error.
    error = max(largest.distance, step.overshoot, np.abs(point.slack).max(initial=0.0))
    if step.unsolved > 1e-2 and step.unsolved * point.norm > 1e-14:
        error = math.inf

    given = MeanFieldFlow(
        system, curves.field, curves.price if rival_price is None else rival_price
    )
    exploitability, gap = deviation(given, curves, best.value_curve, names)
    certificate = Certificate(_SAFETY * float(error), exploitability, gap.distance, largest.place)
    return Verdict(certificate, gap.place, best)
