"""Solve for a pure equilibrium by Newton's method on the mean fields, from one start."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..certificate.check import Verdict
from ..numerics.failures import Breakdown, OutOfShare, Overgrown, Stalled
from ..results.solution import Solution
from ..systems.reduced.fixed_point import FixedPoint
from ..systems.reduced.pseudo_transient import PseudoTransient
from ..systems.reduced.start import Start, cold_start, march
from ..systems.reduced.system import ReducedSystem
from . import diagnosis
from .run import Candidate, Run, Tightening

_MOST_RESTARTS = 12  # in deeper basins; the mean fields move after each, and may open another
_MAGNIFIED = 30.0  # an error this many times `tol` shows that the game magnifies small errors


class MeanFieldNewton(Tightening):
    """Newton's method on the mean fields, at ever tighter inner tolerances.

    It starts afresh if the certificate finds a deeper basin of H, or an outbreak that it missed.
    If it stalls, it yields its nearest iterate, which may yet meet `tol`, and then raises.
    """

    iteration: PseudoTransient[ReducedSystem]
    stall: Exception | None  # why the latest attempt to converge failed
    _has_given_up: bool

    def __init__(self, run: Run, start: Start) -> None:
        super().__init__(run, run.first_inner_tolerance)
        self._restart(run, start)

    @property
    def nearest(self) -> FixedPoint:
        """The iterate with the least residual since the last start."""
        return self.iteration.nearest

    @property
    def may_be_relative(self) -> bool:
        """Whether there are mean fields to find, with only an absolute tolerance on them so far."""
        return self.run.setup.relative is None and self.run.problem.field is None

    def iterate(self, patience: float | None = None) -> None:
        """Converge, or else keep the reason in `stall`. A stall at full patience is final."""
        if self._has_given_up:
            return
        self.stall = None
        try:
            self.iteration.converge(self.tolerance, self.run.history, patience)
        except (Breakdown, Overgrown, Stalled) as reason:
            self.stall = reason
            self._has_given_up = patience is None or not isinstance(reason, Stalled)
        except OutOfShare:
            self.stall = self.iteration.stall()
            raise
        finally:
            self.amplification = self.iteration.amplification

    def converge(self) -> Candidate:
        self.iterate()
        point = self.nearest if self.stall else self.iteration.system.point
        return Candidate(point.flow, point.response, None if self.stall else self.tolerance)

    def amend(self, result: Solution, verdict: Verdict) -> bool:
        if self._restart_in_a_deeper_basin(verdict):
            return True
        if self.stall:
            raise self.stall
        run, error = self.run, verdict.certificate.error_estimate
        is_magnified = error > _MAGNIFIED * run.tol and not verdict.is_unproved
        if not (is_magnified and self.may_be_relative and run.setup.edges is None):
            return False
        if error > diagnosis.FAR_OFF:  # this may be the solution without an outbreak
            self._restart(*self.marched())
            return True
        self.run = replace(run, setup=replace(run.setup, relative=0.0))
        self.iteration.system = replace(self.iteration.system, setup=self.run.setup)
        return False

    def marched(self) -> tuple[Run, Start]:
        """Return a start from forward marching, and a run that resolves small quantities too."""
        run, point = self.run, self.iteration.system.point
        setup = replace(run.setup, relative=0.0)
        try:
            field = march(point, run.method)
        except Breakdown:
            field = point.flow.field
        start = cold_start(run.problem, setup, field)
        flow = replace(start.flow, price=point.flow.price)
        return replace(run, setup=setup), replace(start, flow=flow, damping=0.0)

    def _restart_in_a_deeper_basin(self, verdict: Verdict) -> bool:
        run, system = self.run, self.iteration.system
        point = self.nearest if self.stall else system.point
        # A small gap may be a jump that finer meshes will place, so those are tried first.
        size = np.abs(point.response.control).max(initial=0.0)
        may_refine = run.setup.edges is None and not self.stall and math.isnan(self.last_error)
        if may_refine and verdict.certificate.control_gap <= diagnosis.FAR_OFF * size:
            return False
        if verdict.best_response is None or run.method.restarts >= _MOST_RESTARTS:
            return False
        has_hints = verdict.hints != run.problem.hints
        guess = run.method.better_start(
            point.flow, point.response, verdict.best_response, has_hints
        )
        if guess is None:
            return False
        run.method.restarts += 1
        # Coarse meshes would lose a short visit to that basin again.
        start = Start(point.flow, guess, tolerance=system.tolerance)
        self._restart(replace(run, problem=replace(run.problem, hints=verdict.hints)), start)
        return True

    def _restart(self, run: Run, start: Start) -> None:
        system = ReducedSystem.at(run.problem, run.setup, run.method, start)
        self.run, self.iteration = run, PseudoTransient(system, start.damping)
        self.last_error, self.stall, self._has_given_up = math.nan, None, False
        run.history.note(system.point.norm, system.intervals)
