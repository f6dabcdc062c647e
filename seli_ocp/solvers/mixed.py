"""Solve for a mixed equilibrium, have the method respond on its arcs, and certify that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..certificate.check import Verdict
from ..model.controls import FREE
from ..model.system import System
from ..numerics.failures import Breakdown, Exhausted, Overgrown
from ..response.outcome import outcome
from ..response.rounds import Request
from ..results.names import Names
from ..results.solution import Solution
from ..systems.multiphase.collocation import require_room_for_arcs
from ..systems.multiphase.finishing import finished
from ..systems.multiphase.iterate import by_class
from ..systems.multiphase.scheduled import Arcs
from ..systems.multiphase.search import MixedSearch, policy_of
from ..systems.reduced.controller import TIGHTEST
from ..systems.reduced.feedback import instant_feedback
from ..systems.reduced.flatness import FLAT, bend_at_nodes
from ..systems.reduced.iteration import FixedPointIteration
from . import diagnosis
from .run import Run
from .user_curves import Given

_MOST_TIGHTENINGS = 3
_WITHIN_REACH = 1e3  # an error of so many `tol`s may come from the mesh; a larger one does not
_STRONG_FEEDBACK = 1.0  # of controls on themselves, beside which their own curvature is weak
_WEAKLY_CURVED = 0.1  # of the costs, over a control's range
_ROUNDING, _NEAR = 1e-7, 1e-3  # errors that finer meshes leave to rounding; that are worth keeping
_REPRODUCED = 0.02  # two errors that agree to this fraction do not come from the mesh
_TYPICAL_CELLS = 32  # of a search for arcs, early on
_CHEAP = 100  # classes times states, up to which the search costs less than waiting for a stall


@dataclass
class Mixing:
    """One search for each solve."""

    run: Run
    guess: Given | None
    search: MixedSearch | None = None
    best: Solution | None = None  # of those that the certificate refused
    refuted: Verdict | None = None  # a large error that it found twice, on different meshes
    too_large: Overgrown | None = None  # why there was no search, though one was due

    @property
    def tolerance(self) -> float:
        """Tighter than the loop's, as a second certificate costs more here than finer cells do."""
        return max(self.run.first_inner_tolerance / 4, TIGHTEST)

    @property
    def _mixed_guess(self) -> Solution | None:
        return self.guess if isinstance(self.guess, Solution) and any(self.guess.mixed) else None

    def is_due_early(self, iteration: FixedPointIteration) -> bool:
        """Where H is linear in a control, or there is a choice, a few idle steps will do.

        But a guess may be meant to pick one of several equilibria, and the search would ignore it.
        """
        system, is_guided = iteration.problem.system, self.guess and not self._mixed_guess
        if (
            is_guided
            or system.equations.externalities
            or not self._is_open(iteration)
            or not _is_cheap(system)
        ):
            return False
        is_linear = ~bend_at_nodes(system, iteration.nearest).any(axis=1)
        return bool(system.choices or is_linear.any())

    def is_due(self, iteration: FixedPointIteration, is_last: bool = False) -> bool:
        """After a stall, if H is nearly flat somewhere. In a large game, as the last remedy."""
        system = iteration.problem.system
        if not self._is_open(iteration) or not (_is_cheap(system) or is_last):
            return False
        if instant_feedback(iteration.nearest) > _STRONG_FEEDBACK:
            return True
        bend = bend_at_nodes(system, iteration.nearest)
        return bool(system.choices or ((bend >= 0) & (bend <= _WEAKLY_CURVED)).any())

    def _is_open(self, iteration: FixedPointIteration) -> bool:
        problem = iteration.problem
        is_game = problem.policy is None and problem.field is None
        return is_game and self.search is None and self.run.setup.edges is None

    def solve(self, iteration: FixedPointIteration) -> Solution | None:
        run = self.run
        try:
            require_room_for_arcs(run.problem.system, run.setup.scheme.degree, _TYPICAL_CELLS)
        except Overgrown as reason:
            self.too_large = reason
            return None
        conditions = run.method.conditions(run.problem.system.equations)
        self.search = MixedSearch(conditions, run.setup, run.history)
        try:
            for arcs in self.search.candidates(iteration.nearest, self.tolerance):
                if result := self._certified(arcs):
                    return result
                least = np.inf if self.best is None else self.best.certificate.error_estimate
                if self.refuted or least < _ROUNDING:
                    break
        except (Breakdown, Overgrown):
            pass
        return None

    def from_the_guess(self) -> Solution | None:
        """A nearby game's schedule usually holds for this one too."""
        run, system, guess = self.run, self.run.problem.system, self._mixed_guess
        if guess is None or run.setup.edges is not None:
            return None
        shared = "classes", "states", "controls"
        curves, is_alike = (
            guess.curves,
            all(getattr(guess, x) == getattr(run.game, x) for x in shared),
        )
        if not is_alike or curves.price.shape != system.limit.shape:
            return None
        value, mass, control = (
            x.stretched(system.horizon) for x in (curves.value, curves.mass, curves.control)
        )
        conditions = run.method.conditions(system.equations)
        try:
            arcs = Arcs.following(
                conditions, system, run.setup.scheme, (value, mass, control), curves.price
            )
            solved = finished(arcs, run.setup, self.tolerance)
            return None if solved is None else self._certified(solved)
        except Overgrown:
            return None

    @property
    def has_seen_arcs(self) -> bool:
        return self.search is not None and bool(self.search.singular_spans())

    def failure(self) -> Exhausted | None:
        """Why the search found nothing, if there are signs that the game is a mixed one."""
        if self.best is not None and self.best.certificate.error_estimate < _ROUNDING:
            return Exhausted("double precision allows no better on an arc where players mix")
        if self.too_large is not None:
            return Exhausted(
                f"it stalled where H is nearly flat, so players may mix, but {self.too_large}",
                "Try fewer states, a temperature, or a cost that is quadratic in the controls.",
            )
        if self.refuted is not None:
            return diagnosis.disagreement(self.refuted, self.run.tol, has_policy=False)
        if self.search is None or not self.has_seen_arcs:
            return None
        return diagnosis.unfinished_arcs(self.search, Names.of(self.run.game))

    def best_iterate(self) -> Solution | None:
        """The one that came nearest to a certificate; or else the least smoothed equilibrium."""
        if self.best is not None and (self.refuted or self.best.certificate.error_estimate < _NEAR):
            return self.best
        if self.search is None or (point := self.search.point) is None or not self.has_seen_arcs:
            return None
        iterate, setup = point.iterate, replace(self.run.setup, scheme=point.iterate.scheme)
        policy = policy_of(iterate, iterate.class_mesh, point.regime)
        response = outcome(setup, iterate.flow, policy, self.tolerance)
        result = self.run.certified(iterate.flow, response, None)[0]
        # Newton's step on the mean fields, which estimates the error, means nothing on an arc.
        return replace(result, certificate=replace(result.certificate, error_estimate=np.inf))

    def _certified(self, arcs: Arcs) -> Solution | None:
        run, tolerance = self.run, self.tolerance
        for _ in range(_MOST_TIGHTENINGS):
            flow = arcs.flow
            policy = policy_of(arcs.iterate, arcs.class_mesh, arcs.active_set[:, None])
            is_mixed = by_class((arcs.active_set == FREE) & (arcs.bend.min(axis=1) <= FLAT))
            try:
                request = Request(run.problem, run.setup, flow, tolerance)
                response = run.method.respond_on_arcs(request, policy, is_mixed)
            except Breakdown:
                return None
            run.history.note(tolerance, response.intervals)
            result, verdict = run.certified(flow, response, tolerance, bool(is_mixed.any()))
            estimate = result.certificate.error_estimate
            if result.converged:
                return result
            least = np.inf if self.best is None else self.best.certificate.error_estimate
            if least > _ROUNDING and abs(estimate / least - 1) < _REPRODUCED:
                self.refuted = verdict
            if self.best is None or estimate < least:
                self.best = result
            if estimate > _WITHIN_REACH * run.tol:
                return None
            factor = float(np.clip(0.3 * run.tol / estimate, 1e-2, 0.2))
            if (finer := self._refined(arcs, tolerance, factor)) is None:
                return None
            arcs, tolerance = finer
        return None

    def _refined(self, arcs: Arcs, tolerance: float, factor: float) -> tuple[Arcs, float] | None:
        """Tighten until the mesh changes: a junction can magnify errors that cells hardly show."""
        while tolerance > TIGHTEST:
            tolerance = max(tolerance * factor, TIGHTEST)
            if (finer := finished(arcs, self.run.setup, tolerance)) is None:
                return None
            if len(finer.iterate.mesh) != len(arcs.iterate.mesh):
                return finer, tolerance
        return None


def _is_cheap(system: System) -> bool:
    """The search is cubic in the states."""
    return system.initial.size <= _CHEAP and not system.equations.formulas.is_sparse
