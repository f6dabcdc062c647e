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

from ..numerics import Array
from ..numerics.lattice import Lattice
from ..numerics.mesh import JUNCTION, KINK, Cuts
from ..numerics.schemes import scheme
from ..response.fields import field_mesh, interpolate
from ..response.newton import FixedPoint
from ..response.problem import Discretisation, Market, Problem
from ..response.respond import respond
from .curves import Curves, Names
from .distance import deviation, largest_error

# Covers what sampling misses of the largest error, and the check's own error.
_SAFETY = 2.0
# Of the check's lattice, in horizons. It is irrational, so no point is also one of a solver's.
_UNIT = 3 / math.pi
# Small quantities are resolved this well at least, or a coarse mesh could hide their growth.
_RELATIVE = 1e-2


@dataclass(frozen=True)
class Certificate:
    """How far a result can be trusted.

    `error_estimate` is the largest error at any time in any class, and is what `tol` bounds:
    absolute for distributions, mean fields and controls; relative to max(1, |u|) for values; and in
    time for a control that jumps. `worst` says where that is. `exploitability` is the most that a
    player of any class gains by deviating. `control_gap` is the largest distance from a control to
    the best response of the HJ equations.
    """

    error_estimate: float
    exploitability: float
    control_gap: float
    worst: str = ""


def certify(
    problem: Problem,
    curves: Curves,
    tolerance: float,
    names: Names,
    *,
    limits: Discretisation | None = None,
    rival_price: Array | None = None,
) -> Certificate:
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
    market = Market(system, field, curves.price, junctions)
    response = respond(problem, setup, market, curves.value, cuts, tolerance, with_control=False)
    point = FixedPoint(problem, setup, market, response, tolerance)
    step = point.step(0.0, 1e-7)
    error, worst = largest_error(problem, curves, step, names)
    # Where the step is cut short or cannot be taken, its length says nothing about the error.
    error = max(error, step.overshoot, np.abs(point.slack).max(initial=0.0))
    if step.unsolved > 1e-2 and step.unsolved * point.norm > 1e-14:
        error = math.inf

    if problem.policy is not None:
        market = market if rival_price is None else replace(market, price=rival_price)
        response = respond(
            Problem(system), setup, market, curves.value, cuts, tolerance, with_control=False
        )
    given = Market(system, curves.field, market.price)
    exploitability, gap = deviation(given, curves, response.value_curve)
    return Certificate(_SAFETY * float(error), exploitability, gap, worst)
