"""Every class's response to given mean fields, to a tolerance.

Plan a control from the value function, solve for that control's value function, refine the mesh,
and repeat. This is policy iteration: Newton's method for the HJ equations, and convergent from any
start. A method supplies the middle step, as an `Optimiser`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ..model.system import System
from ..numerics import Array
from ..numerics.mesh import Cuts
from ..numerics.piecewise import Piecewise
from ..numerics.propagator import Propagator
from ..numerics.schemes import Scheme
from .accuracy import estimate_errors
from .cells import Response
from .plan import Plan, make_plan
from .problem import Breakdown, Discretisation, Market, Problem

_MOST_ROUNDS = 40
_KEEP_INVERSES = 64  # for up to this many classes

# (system, scheme, plan) → the control (cells, d, A), and the value function at the nodes
# (cells, d, n) and at the cells' ends (cells, n).
Optimiser: TypeAlias = Callable[[System, Scheme, Plan], tuple[Array, Array, Array]]


def respond(
    problem: Problem,
    setup: Discretisation,
    market: Market,
    guess: Piecewise,
    cuts: Cuts,
    tolerance: float,
    optimiser: Optimiser | None = None,
    *,
    with_control: bool = True,
    lag: float = 0.0,
) -> Response:
    """Start from the value function `guess` and the mesh points `cuts`.

    A caller that has no use for the control between the nodes can turn `with_control` off. One
    that corrects for the control's lag behind the value function can allow a larger `lag`.
    """
    task = partial(
        _respond, problem, setup, market, tolerance, optimiser, with_control, max(lag, tolerance)
    )
    blocks = [guess.take(cells) for cells in setup.blocks(guess.mesh)]
    own = (cuts.take(np.isin(cuts.owner, block.mesh.classes)) for block in blocks)
    parts = [task(guess, cuts)] if len(blocks) == 1 else setup.map(task, blocks, own)
    return Response.join([response for part in parts for response in part])


def _respond(
    problem: Problem,
    setup: Discretisation,
    market: Market,
    tolerance: float,
    optimiser: Optimiser | None,
    with_control: bool,
    lag: float,
    value: Piecewise,
    cuts: Cuts,
) -> list[Response]:
    """The responses of one block of classes, grouped by the round in which they settled."""
    finished: list[Response] = []
    for _ in range(_MOST_ROUNDS):
        plan = make_plan(problem, setup, market, value, cuts, tolerance)
        response = _carry_out(market, setup, plan, optimiser, tolerance)
        mesh = response.mesh
        excess = response.error(with_control) / tolerance * setup.lattice.can_split(mesh)
        unsettled = response.is_lagging(lag) | ((excess > 1) & (setup.edges is None))
        again = np.logical_or.reduceat(unsettled, mesh.first).repeat(mesh.counts)
        if not again.any():
            return [*finished, response]
        if not again.all():
            finished.append(response.take(~again))
        value = response.value_curve.take(again)
        cuts = setup.lattice.adapt(value.mesh, excess[again], setup.scheme.degree, market.kinks)
    return [*finished, response.take(again)]


def _carry_out(
    market: Market, setup: Discretisation, plan: Plan, optimiser: Optimiser | None, tolerance: float
) -> Response:
    """Without an optimiser, the plan's own control is used and valued."""
    system, scheme, mesh, control = market.system, setup.scheme, plan.mesh, plan.control
    generator, cost, usage = system.equations.generator(*plan.points, control)
    if not (is_finite := np.isfinite(cost + generator.sum(axis=-1))).all():
        cell, node, _ = np.argwhere(~is_finite)[0]
        raise Breakdown(
            f"a rate or a cost of class {mesh.owner[cell] + 1} is not finite at "
            f"t = {plan.points.t[cell, node, 0]:.4g}"
        )
    try:
        if optimiser is not None:
            control, value, value_end = optimiser(system, scheme, plan)
            generator, _, usage = system.equations.generator(*plan.points, control)
        propagator = Propagator(mesh, scheme, generator)
    except np.linalg.LinAlgError:
        raise Breakdown("the collocation equations are singular") from None
    if optimiser is None:
        stages, ends = propagator.backward(plan.terminal[..., None], cost[..., None])
        value, value_end = stages[..., 0], ends[..., 0]
    mass, mass_start = propagator.forward(system.initial[mesh.classes, :, None])
    if not np.isfinite(value.sum() + mass.sum()):
        raise Breakdown("the value function is not finite")
    is_small = len(system.share) <= _KEEP_INVERSES
    response = Response(
        scheme=scheme,
        mesh=mesh,
        regime=plan.regime,
        control=control,
        value=value,
        value_end=value_end,
        mass=mass[..., 0],
        mass_start=mass_start[..., 0],
        spent=mesh.width[:, None] * (scheme.weights @ (usage @ mass)[..., 0]),
        gain=plan.gain,
        errors=np.empty((len(mesh), 2)),
        lag=np.zeros_like(value),
        is_optimised=np.full(len(mesh), optimiser is not None),
        inverse=propagator.inverse if is_small else np.empty((len(mesh), 0, 0)),
    )
    response.errors[:] = estimate_errors(
        market, plan, response, generator, tolerance, setup.relative
    )
    if plan.value is not None:
        response.lag[:] = response.value_curve.across(scheme.nodes) - plan.value
    return response
