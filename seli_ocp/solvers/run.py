"""One solve: what was asked, its history, and the `Solution` or the error at its end."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..certificate.audit.timed import audit
from ..certificate.check import Verdict, certify
from ..certificate.mixed import certify_mixed
from ..errors import ConvergenceError
from ..model.checks import check_rates
from ..model.flow import MeanFieldFlow
from ..model.game import Game
from ..numerics import Array, interrupts
from ..numerics.failures import Breakdown, Exhausted
from ..numerics.history import History
from ..response.method import Method
from ..response.problem import Discretisation, Problem
from ..response.response import Response
from ..results.certificate import Certificate
from ..results.curves import Curves, Span
from ..results.names import Names
from ..results.solution import Solution
from . import diagnosis, junctions, tolerances
from .options import MAX_ITERATIONS

# Past `max_seconds`, the best iterate's check may take this part of it, and these seconds.
_GRACE, _GRACE_SECONDS = 0.2, 0.8


@dataclass
class Run:
    """What one solve was asked. A strategy that alters the problem or the setup makes a copy."""

    game: Game
    problem: Problem
    setup: Discretisation
    method: Method
    name: str  # of the method, in results and messages
    tol: float
    history: History = field(default_factory=lambda: History(MAX_ITERATIONS))
    # The shadow prices that a player who deviates from a fixed policy would face.
    rival_price: Callable[[MeanFieldFlow], Array] | None = None
    reason: Exception | None = None  # why it failed, once it has

    @property
    def first_inner_tolerance(self) -> float:
        """The inner tolerance that usually gives a result within `tol`."""
        return tolerances.for_newton(self.tol, self.problem.system)

    def certified(
        self,
        flow: MeanFieldFlow,
        response: Response,
        inner_tolerance: float | None,
        is_mixed: bool = False,
    ) -> tuple[Solution, Verdict]:
        """Turn an iterate into a result with a certificate.

        An iterate that reached no `inner_tolerance` is checked only to the accuracy that its
        residual deserves, and gets a little extra time for that.
        """
        limits, has_converged = self.setup, inner_tolerance is not None
        if inner_tolerance is None:
            least = min((step.residual for step in self.history.steps), default=math.inf)
            inner_tolerance = tolerances.for_unconverged(self.tol, least)
            allowed = limits.deadline - self.history.started
            limits = replace(limits, deadline=limits.deadline + _GRACE_SECONDS + _GRACE * allowed)
        if has_converged:
            self._check_rates(flow, response)
        curves, tolerance = response.curves(flow), tolerances.for_certificate(inner_tolerance)
        try:
            with interrupts.until(limits.deadline):
                names = Names.of(self.game)
                rival = self.rival_price(flow) if self.rival_price else None
                if is_mixed:
                    verdict = certify_mixed(
                        self.problem, curves, tolerance, self.tol, names, limits
                    )
                else:
                    verdict = certify(
                        self.problem, curves, tolerance, self.tol, names, limits, rival
                    )
        except (Breakdown, Exhausted) as reason:
            unknown = Certificate(math.inf, math.inf, math.inf, f"not checked, as {reason}")
            verdict = Verdict(unknown, hints=self.problem.hints, failure=reason)
        with interrupts.until(math.inf):
            result = self._audited(self._solution(flow, response, curves, verdict))
        is_by_audit = verdict.certificate.error_estimate <= self.tol and not result.converged
        return result, replace(verdict, certificate=result.certificate, is_by_audit=is_by_audit)

    def _audited(self, result: Solution) -> Solution:
        """Audit a result that the check accepts. A planner audits its own, once it is whole."""
        problem = self.problem
        if not result.converged or problem.system.equations.externalities:
            return result
        claims = {"is_optimal": problem.policy is None, "makes_fields": problem.field is None}
        return replace(result, certificate=audit(self.game.spec, result, None, **claims))

    def _check_rates(self, flow: MeanFieldFlow, response: Response) -> None:
        """Refuse a rate that is negative along a result. Building a game only samples the rates."""
        mesh, system = response.mesh, self.problem.system
        points = flow.points(mesh.class_index[:, None], mesh.times(response.scheme.nodes))
        control = system.clip(response.control, mesh.class_index[:, None])
        check_rates(self.game.spec, system, mesh.class_index, points, control)

    def _solution(
        self, flow: MeanFieldFlow, response: Response, curves: Curves, verdict: Verdict
    ) -> Solution:
        system, first = self.problem.system, response.mesh.first
        start = curves.value.take(first).across(np.zeros(1))[:, 0]
        charged = (flow.price * np.add.reduceat(response.spent, first)).sum(axis=1)
        if system.equations.quantity_is_constant:
            least, greatest = system.field_range(np.zeros(()))
        else:
            least, greatest = np.full((len(self.game.mean_fields), 2), [-np.inf, np.inf]).T
        if self.setup.edges is None or self.problem.policy is not None:
            times = junctions.at_boundaries(flow, response, self.tol)
        else:
            times = junctions.by_class(
                self.method.junctions(self.problem, flow, response), response.mesh
            )
        mixed: list[list[Span]] = [[] for _ in first]
        if self.problem.policy is None:
            mixed = junctions.indifferent_spans(flow, response, self.game.controls)
        return Solution(
            game=self.game,
            method=self.name,
            tol=self.tol,
            certificate=verdict.certificate,
            history=tuple(self.history.steps),
            seconds=self.history.seconds,
            share=system.share.copy(),
            class_costs=(system.initial * start).sum(axis=1) - charged,
            junctions=times,
            mixed=mixed,
            ipopt_iterations=self.method.ipopt_iterations,
            restarts=self.method.restarts,
            names=Names.of(self.game),
            curves=curves,
            hints=verdict.hints,
            control_bounds=(system.lower, system.upper),
            field_bounds=(least, greatest),
        )

    def failure(self, reason: Exception, best: Solution | None) -> ConvergenceError:
        """Word the error that ends this solve."""
        self.reason = reason
        return diagnosis.error(self.name, self.tol, reason, best)
