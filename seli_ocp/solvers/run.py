"""Hold what one solve was asked, and turn its iterates into certified results or an error."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..certificate.audit.timed import audit
from ..certificate.check import Verdict, certify
from ..certificate.mixed import certify_mixed
from ..errors import ConvergenceError
from ..model.checks import check_rates
from ..model.flow import MeanFieldFlow
from ..model.game import Game
from ..model.system import System
from ..numerics import Array, interrupts
from ..numerics.failures import Breakdown, Exhausted, Stalled
from ..numerics.history import History
from ..response.method import Method
from ..response.problem import Discretisation, Problem
from ..response.response import Response
from ..results.certificate import unchecked
from ..results.curves import Curves, Span
from ..results.names import Names
from ..results.solution import Solution
from ..systems.reduced.controller import TIGHTEST
from . import diagnosis, junctions, tolerances
from .options import MAX_ITERATIONS

# Past `max_seconds`, the best iterate's check may take this part of it, and these seconds.
_GRACE, _GRACE_SECONDS = 0.2, 0.8
_BEYOND_MESHES = 1e3  # an error of so many inner tolerances may have another cause than the meshes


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
            verdict = Verdict(unchecked(reason), hints=self.problem.hints, failure=reason)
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
            field_bounds=field_bounds(system),
        )

    def failure(self, reason: Exception, best: Solution | None) -> ConvergenceError:
        """Word the error that ends this solve."""
        self.reason = reason
        return diagnosis.error(self.name, self.tol, reason, best)


def field_bounds(system: System) -> tuple[Array, Array]:
    """Return the range of each mean field, or an infinite one if the ranges vary in time."""
    if system.equations.quantity_is_constant:
        return system.field_range(np.zeros(()))
    return np.full(system.weight.shape[1], -np.inf), np.full(system.weight.shape[1], np.inf)


class Candidate(NamedTuple):
    """Mean fields and a response to them, for the certificate to judge."""

    flow: MeanFieldFlow
    response: Response
    tolerance: float | None  # the inner tolerance that they meet; None if the iteration stalled
    is_mixed: bool = False


class Tightening(ABC):
    """The loop that all strategies share: converge, certify, and tighten the inner tolerance.

    It can go on after it has been interrupted.
    """

    amplification = 1.0  # how much the game magnifies an error, as far as that is known

    def __init__(self, run: Run, tolerance: float) -> None:
        self.run, self.tolerance = run, tolerance
        self.last_error = math.nan  # of the result before the latest tightening

    @abstractmethod
    def converge(self) -> Candidate:
        """Solve the discretised equations to `self.tolerance`."""

    @abstractmethod
    def amend(self, result: Solution, verdict: Verdict) -> bool:
        """Learn from a refuted result, and return True to try again without tightening."""

    def results(self) -> Iterator[Solution]:
        """Yield ever better results, and raise `Exhausted` once finer meshes would not help."""
        while True:
            candidate = self.converge()
            result, verdict = self.run.certified(*candidate)
            yield result
            if self.amend(result, verdict):
                continue
            if self.run.setup.edges is not None:
                raise Stalled("the mesh is fixed")
            self._tighten(candidate.response, verdict)

    def _tighten(self, response: Response, verdict: Verdict) -> None:
        run, error = self.run, verdict.certificate.error_estimate
        if isinstance(verdict.failure, Exhausted):
            raise verdict.failure
        if verdict.is_unproved:
            raise diagnosis.unproved(verdict)
        floor = diagnosis.rounding_floor(response, self.amplification)
        is_large = error > max(_BEYOND_MESHES * self.tolerance, floor)
        if is_large and diagnosis.is_reproduced(error, self.last_error):
            raise diagnosis.disagreement(verdict, run.tol, run.problem.policy is not None)
        if self.tolerance <= TIGHTEST:
            raise diagnosis.at_the_finest_meshes(error, floor)
        self.tolerance = tolerances.tightened(self.tolerance, run.tol, error)
        self.last_error = error
