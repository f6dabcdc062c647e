"""Define the reduced system, whose only unknowns are the mean fields and the shadow prices.

The values, distributions and controls are eliminated: at each iterate, a method computes them as
the classes' response. This class joins that method to the equation in fixed_point.py, and so
implements `NonlinearSystem`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.failures import Breakdown
from ...response.method import Method
from ...response.problem import Discretisation, Problem
from ...response.rounds import Guess, Request
from .controller import LOOSEST
from .fixed_point import FixedPoint, Step
from .start import Start

# The correction for a stale control is of first order, so this residual leaves about `LOOSEST`.
_MOST_POLICY_RESIDUAL = 0.03
_SINGULAR = 0.1  # the Jacobian counts as singular if GMRES leaves this part of a right-hand side


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """The equation z = Φ(z) at one iterate, with all that it takes to move to another."""

    problem: Problem
    setup: Discretisation
    method: Method
    point: FixedPoint
    tolerance: float  # to which the meshes of the point's response are refined
    # Whether the control is up to date and accurate between the nodes, as a result's must be.
    is_polished: bool

    @classmethod
    def at(cls, problem: Problem, setup: Discretisation, method: Method, start: Start) -> Self:
        """Compute the response to a start, or raise `Breakdown`."""
        flow, tolerance, polish = start.flow, start.tolerance, start.tolerance < LOOSEST
        request = _request(problem, setup, flow, tolerance, polish, _MOST_POLICY_RESIDUAL)
        try:
            response = method.respond(request, start.guess)
        except Breakdown:
            if flow.price.all() or problem.policy is not None:
                raise
            # A budget may be all that bounds a control, and then it needs a price from the start.
            flow = replace(flow, price=np.ones_like(flow.price))
            response = method.respond(replace(request, flow=flow), start.guess)
        point = FixedPoint(problem, setup, flow, response, tolerance)
        return cls(problem, setup, method, point, tolerance, polish)

    @property
    def intervals(self) -> int:
        return self.point.response.intervals

    def newton_step(self) -> Array:
        return self.solve(self.point.residual)

    def step_size(self, step: Array) -> float:
        return self.point.length(step)

    def room(self, step: Array) -> float:
        """Return 1, because `moved` itself keeps the mean fields and the prices within range."""
        return 1.0

    def moved(self, step: Array) -> Self:
        return self.after(self.point.move(step), self.tolerance, self.is_polished)

    def solve(self, right: Array) -> Array:
        """Solve Jacobian·x = −right to the accuracy of the responses, or raise `Breakdown`."""
        x, unsolved = self.point.solve(right, 0.0, self.tolerance)
        if unsolved > _SINGULAR:
            raise Breakdown("the equations of the mean fields are singular")
        return x

    def after(self, step: Step, tolerance: float, polish: bool, coarsen: bool = True) -> Self:
        """Return the system where `step` lands, on meshes that are refined to `tolerance`."""
        problem, setup, old = self.problem, self.setup, self.point.response
        flow = replace(step.flow, system=problem.system)
        excess = old.error(with_control=polish) / tolerance
        cuts = old.refined(setup.lattice, excess, flow.kinks, coarsen)
        guess = Guess(step.value, cuts, old.control_curve, old.skipped_junctions)
        allowed = min(self.point.norm, _MOST_POLICY_RESIDUAL)
        request = _request(problem, setup, flow, tolerance, polish, allowed)
        response = self.method.respond(request, guess)
        point = FixedPoint(problem, setup, flow, response, tolerance, self.point.scales, coarsen)
        return replace(self, point=point, tolerance=tolerance, is_polished=polish)


def _request(
    problem: Problem,
    setup: Discretisation,
    flow: MeanFieldFlow,
    tolerance: float,
    polish: bool,
    policy_residual: float,
) -> Request:
    """Build the request for a response, whose control may lag its values by `policy_residual`.

    No lag is allowed in a result (`polish`), or if the mean fields jump, because no linear
    correction for a lagging control holds at such a jump.
    """
    allowed = 0.0 if polish or len(flow.jumps) else policy_residual
    return Request(problem, setup, flow, tolerance, polish, allowed)
