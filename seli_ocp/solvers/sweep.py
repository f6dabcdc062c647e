"""Algorithm 1 of the paper: the forward–backward sweep.

Integrate the population forward under the old control, integrate the HJ equations backward under
the resulting mean fields, take their best response as the new control, and stop when the control no
longer moves. Nothing accelerates or safeguards it, so it can cycle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..numerics import Array
from ..numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import fitting, gauss_points
from ..response.cells import Response
from ..response.problem import Breakdown, Exhausted, Market, Problem
from ..response.respond import respond
from ..solution.result import Solution
from .continuation import TIGHTEST, Continuation
from .loop import better, tightened
from .run import Run
from .start import cold_start

_NORM_POINTS = 1001  # ‖α − α_old‖ is the largest difference on this many equally spaced times


def sweep(run: Run, policy: Piecewise, epsilon: float | None, damping: float) -> Solution:
    """Start from `policy`. Without `epsilon`, go on until the certificate accepts the result."""
    system, setup = run.problem.system, run.setup
    t, owner = np.linspace(0.0, system.horizon, _NORM_POINTS), np.arange(len(system.share))[:, None]
    threshold = run.tol if epsilon is None else epsilon
    floor = max(min(run.tol, threshold) / 30, TIGHTEST)
    best: Solution | None = None
    last: tuple[Market, Response] | None = None
    try:
        start = cold_start(run.problem, setup)
        while True:
            run.check_limits()
            market = forward(run, policy, last, floor)
            guess = start.value if last is None else last[1].value_curve
            last = market, respond(run.problem, setup, market, guess, start.cuts, floor)
            new = last[1].control_curve
            change = float(np.abs(new(t, owner) - policy(t, owner)).max(initial=0.0))
            run.record(change, last[1])
            if change <= threshold:
                result = run.solution(*last, floor)
                if result.converged or epsilon is not None or setup.edges is not None:
                    return result
                best = better(best, result)
                if change <= floor:
                    floor = tightened(floor, result)
                threshold = max(threshold / 4, floor)
            policy = _blend(new, policy, damping, floor) if damping else new
    except (Breakdown, Exhausted) as reason:
        if last is not None:
            best = better(best, run.solution(*last, None))
        raise run.failure(reason, best) from None


def forward(
    run: Run, policy: Piecewise, last: tuple[Market, Response] | None, floor: float
) -> Market:
    """The mean fields of a population that follows `policy`."""
    problem = Problem(run.problem.system, policy)
    start = cold_start(problem, run.setup)
    if last is not None:
        start = replace(start, market=last[0])
    state = Continuation(problem, run.setup, start, None)
    for _ in state.settle(floor, lambda: run.setup.check_limits(0)):
        pass
    # The mean fields bend where the old control did, so the backward sweep's mesh should too.
    market = state.point.market
    mesh = market.field.mesh
    bends = np.isin(mesh.start, policy.mesh.start[policy.mesh.origin == JUNCTION])
    marked = replace(mesh, origin=np.where(bends, KINK, mesh.origin))
    return replace(market, field=replace(market.field, mesh=marked))


def _blend(new: Piecewise, old: Piecewise, damping: float, tolerance: float) -> Piecewise:
    """(1 − damping)·new + damping·old, keeping only the old breakpoints that still matter."""
    nodes, horizon = gauss_points(new.size), new.mesh.horizon

    def values(mesh: Mesh) -> Array:
        t, owner = mesh.times(nodes), mesh.owner[:, None]
        return (1 - damping) * new(t, owner) + damping * old(t, owner)

    both = Mesh.cut(Cuts.join([new.mesh.cuts, old.mesh.cuts]), horizon)
    coarse = Piecewise(new.mesh, fitting(nodes) @ values(new.mesh))
    error = np.abs(coarse(both.times(nodes), both.owner[:, None]) - values(both))
    parent = new.mesh.locate(both.owner, both.start + both.width / 2)[0]
    poor = parent[error.max(axis=(1, 2), initial=0.0) > tolerance]
    mesh = Mesh.cut(Cuts.join([new.mesh.cuts, both.cuts.take(np.isin(parent, poor))]), horizon)
    return Piecewise(mesh, fitting(nodes) @ values(mesh))
