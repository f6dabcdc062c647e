"""Solve for a mixed equilibrium, have the method respond on its arcs, and certify that."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..certificate.check import Verdict
from ..model.controls import FREE
from ..model.system import System
from ..numerics.failures import Breakdown, Exhausted, OutOfSteps, OutOfTime, Overgrown, Stalled
from ..numerics.newton import NOISE
from ..response.outcome import outcome
from ..response.rounds import Request
from ..results.names import Names
from ..results.solution import Solution
from ..systems.multiphase.arcs import Arcs
from ..systems.multiphase.collocation import require_room_for_arcs
from ..systems.multiphase.game import arcs_of, flow_of, policy_of
from ..systems.multiphase.iterate import by_class
from ..systems.multiphase.search import MixedSearch
from ..systems.multiphase.solve import solve_on_arcs
from ..systems.reduced.controller import TIGHTEST
from ..systems.reduced.fixed_point import FixedPoint
from ..systems.reduced.flatness import FLAT, bend_at_nodes, instant_feedback
from . import diagnosis, tolerances
from .driver import better
from .run import Candidate, Run, Tightening
from .user_curves import Given

_MOST_CERTIFICATES = 3  # for one sequence of arcs
_WITHIN_REACH = 1e3  # an error of so many `tol`s may come from the mesh; a larger one does not
_STRONG_FEEDBACK = 1.0  # of controls on themselves, beside which their own curvature is weak
_WEAKLY_CURVED = 0.1  # of the costs, over a control's range
_TYPICAL_CELLS = 32  # of a search for arcs, early on
# The search's work grows with the cube of the states, and with the square of the classes, which
# share one mesh. Up to that of 4 classes of 24 states, it costs less than waiting for a stall.
_CHEAP_WORK = 4**2 * 24**3


def is_cheap(system: System) -> bool:
    """Say whether a search for arcs would cost less than the other strategies."""
    classes, states = system.initial.shape
    return classes**2 * states**3 <= _CHEAP_WORK


class ArcSearch:
    """The two strategies that look for arcs in one solve, and what their failures show."""

    def __init__(self, run: Run, guess: Given | None) -> None:
        self.run, self.tolerance = run, tolerances.for_arcs(run.tol, run.problem.system)
        self.guess = guess if isinstance(guess, Solution) and any(guess.mixed) else None
        # A pure guess may be meant to pick one of several equilibria, which a search would ignore.
        self.is_guided = guess is not None and self.guess is None
        self.search: MixedSearch | None = None
        self.best: Solution | None = None  # of those that the certificate refused
        self.refuted: Verdict | None = None  # a large error that it found on two meshes
        self.audited: Verdict | None = None  # an error that the audit found, so it is no rounding
        self.too_large: Overgrown | None = None  # why there was no search, though one was due

    def are_likely(self, near: FixedPoint) -> bool:
        """Say whether H is linear in a control, so that a few idle steps justify a search."""
        system = near.problem.system
        if self.is_guided or system.equations.externalities or not self._may_search:
            return False
        return bool(system.choices or not bend_at_nodes(near).any(axis=1).all())

    def are_possible(self, near: FixedPoint) -> bool:
        """Say whether H is so weakly curved somewhere that a stall justifies a search."""
        if not self._may_search:
            return False
        if near.problem.system.choices or instant_feedback(near) > _STRONG_FEEDBACK:
            return True
        bend = bend_at_nodes(near)
        return bool(((bend >= 0) & (bend <= _WEAKLY_CURVED)).any())

    @property
    def were_seen(self) -> bool:
        """Whether the interior-point path has shown a singular arc."""
        return self.search is not None and bool(self.search.singular_spans())

    @property
    def _may_search(self) -> bool:
        problem = self.run.problem
        return problem.policy is None and problem.field is None and self.run.setup.edges is None

    def from_guess(self) -> Iterator[Solution]:
        """Solve on the sequence of arcs of a nearby game, which usually holds for this one too."""
        run, system, guess = self.run, self.run.problem.system, self.guess
        if guess is None or run.setup.edges is not None:
            return
        curves, shared = guess.curves, ("classes", "states", "controls")
        is_alike = all(getattr(guess, name) == getattr(run.game, name) for name in shared)
        if not is_alike or curves.price.shape != system.limit.shape:
            return
        value, mass, control = (
            x.stretched(system.horizon) for x in (curves.value, curves.mass, curves.control)
        )
        conditions = run.method.conditions(system.equations)
        arcs = arcs_of(conditions, system, run.setup.scheme, (value, mass, control), curves.price)
        yield from self._results(run, solve_on_arcs(arcs, run.setup, self.tolerance))

    def from_interior_path(self, run: Run, near: FixedPoint) -> Iterator[Solution]:
        """Follow the interior-point path, and solve on each sequence of arcs that it shows.

        If its share has run out when a sequence fails, the next call goes on from there.
        """
        if self.search is None:
            try:
                require_room_for_arcs(run.problem.system, run.setup.scheme.degree, _TYPICAL_CELLS)
            except Overgrown as reason:
                self.too_large = reason
                raise
            conditions = run.method.conditions(run.problem.system.equations)
            self.search = MixedSearch(conditions, run.setup, run.history)
            self._candidates = self.search.candidates(near, self.tolerance)
        for arcs in self._candidates:
            if arcs is not None:
                yield from self._results(run, arcs)
            if self.refuted or self._least_error < NOISE:
                return
            run.history.check_share()

    def failure(self) -> Exhausted | None:
        """Say why the search found nothing, if there are signs that the game is a mixed one."""
        if self._least_error < NOISE:
            if self.audited is not None:
                return diagnosis.disagreement(self.audited, self.run.tol, has_policy=False)
            return Exhausted("double precision allows no better on an arc where players mix")
        if self.too_large is not None:
            return Exhausted(
                f"it stalled where H is nearly flat, so players may mix, but {self.too_large}",
                "Try fewer states, a temperature, or a cost that is quadratic in the controls.",
            )
        if self.refuted is not None:
            return diagnosis.disagreement(self.refuted, self.run.tol, has_policy=False)
        if self.search is None or not self.were_seen:
            return None
        return diagnosis.unfinished_arcs(self.search, Names.of(self.run.game))

    def best_iterate(self) -> Solution | None:
        """Return the result that was refuted, or else the last point of the interior-point path."""
        if self.refuted:
            return self.best
        if self.search is None or (point := self.search.point) is None or not self.were_seen:
            return None
        iterate, setup = point.iterate, replace(self.run.setup, scheme=point.iterate.scheme)
        policy = policy_of(iterate, iterate.class_mesh, point.arc_types)
        response = outcome(setup, flow_of(iterate), policy, self.tolerance)
        result = self.run.certified(flow_of(iterate), response, None)[0]
        # Newton's step on the mean fields, which estimates the error, means nothing on an arc.
        return replace(result, certificate=replace(result.certificate, error_estimate=np.inf))

    @property
    def _least_error(self) -> float:
        return math.inf if self.best is None else self.best.certificate.error_estimate

    def _results(self, run: Run, arcs: Arcs) -> Iterator[Solution]:
        """Refine one sequence of arcs. Its failure leaves hope for another sequence."""
        try:
            yield from _OnArcs(run, self, arcs).results()
        except (OutOfSteps, OutOfTime):
            raise
        except (Breakdown, Exhausted):
            return

    def note_refusal(self, result: Solution, verdict: Verdict) -> None:
        """Keep the best of the refused results, and notice an error that comes back."""
        error, least = result.certificate.error_estimate, self._least_error
        if least > NOISE and diagnosis.is_reproduced(error, least):
            self.refuted = verdict
        if verdict.is_by_audit:
            self.audited = verdict
        self.best = better(self.best, result)


class _OnArcs(Tightening):
    """The refinement of an equilibrium on one sequence of arcs, which is solved already."""

    def __init__(self, run: Run, search: ArcSearch, arcs: Arcs) -> None:
        super().__init__(run, search.tolerance)
        self.search, self.arcs, self.refusals = search, arcs, 0

    def converge(self) -> Candidate:
        if self.refusals:
            self.arcs = self._finer()
        run, arcs = self.run, self.arcs
        policy = policy_of(arcs.iterate, arcs.class_mesh, arcs.active_set[:, None])
        is_mixed = by_class((arcs.active_set == FREE) & (arcs.bend.min(axis=1) <= FLAT))
        request = Request(
            run.problem, run.setup, flow_of(arcs.iterate, arcs.class_mesh), self.tolerance
        )
        response = run.method.respond_on_arcs(request, policy, is_mixed)
        run.history.note(self.tolerance, response.intervals)
        return Candidate(request.flow, response, self.tolerance, bool(is_mixed.any()))

    def amend(self, result: Solution, verdict: Verdict) -> bool:
        self.search.note_refusal(result, verdict)
        self.refusals += 1
        is_far = result.certificate.error_estimate > _WITHIN_REACH * self.run.tol
        if is_far or self.refusals == _MOST_CERTIFICATES:
            raise Stalled("the certificate refuses these arcs")
        return False

    def _finer(self) -> Arcs:
        """Tighten until the mesh changes: a junction can magnify errors that cells hardly show."""
        while True:
            finer = solve_on_arcs(self.arcs, self.run.setup, self.tolerance)
            if len(finer.iterate.mesh) != len(self.arcs.iterate.mesh):
                return finer
            if self.tolerance <= TIGHTEST:
                raise Stalled("the mesh of these arcs cannot be refined")
            self.tolerance = tolerances.tightened(self.tolerance, self.run.tol)
