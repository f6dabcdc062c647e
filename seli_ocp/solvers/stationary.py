"""`solve_stationary`: take the search's candidates in turn, until the certificate accepts one."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..certificate.audit.stationary import audit_stationary
from ..certificate.stationary.check import Verdict, certify_stationary
from ..certificate.stationary.conditions import points_at
from ..errors import ConvergenceError, check_positive
from ..model.autonomy import check_autonomous
from ..model.checks import check_rates
from ..model.formulas import Points
from ..model.game import Game
from ..numerics import Array, interrupts, memory
from ..numerics.failures import Breakdown, OutOfTime
from ..results.names import Names
from ..results.stationary import Profile, StationarySolution
from ..systems.stationary.search import Guess, Search
from ..systems.stationary.terms import Terms
from . import stationary_diagnosis as diagnosis
from .options import check_game, check_tol
from .progress import check_progress, reporting
from .stationary_guess import read_guess
from .user_curves import Given

_MOST_RESTARTS = 6  # in a deeper basin of H that the certificate has found
_MOST_NEAR_MISSES = 2  # candidates that only rounding keeps from `tol`; more would be the same
_NEAR_MISS = 1e-5
_SAME = 1e-3  # two candidates whose masses differ by less stand for one equilibrium
_FLOATS_PER_UNKNOWN = 150  # in the two Jacobians and their factors, for a chain with few neighbours


@interrupts.watched()
@memory.reported()
def solve_stationary(
    game: Game,
    tol: float = 1e-8,
    guess: StationarySolution | Given | None = None,
    max_seconds: float | None = None,
    *,
    progress: Callable[[int, float], None] | bool | None = None,
) -> StationarySolution:
    """Find an equilibrium in which nothing changes over time.

    A class with a discount minimises its discounted cost, and one without its average cost. The
    horizon and the terminal costs play no part.

    Parameters
    ----------
    game : Game
        None of its terms may vary in time.
    tol : float
        The largest error: absolute for distributions, mean fields and controls, and relative to
        `max(1, |u|)` for values.
    guess : stationary result, Solution or dict, optional
        Where to start, in place of the game's initial distribution. A `Solution` is read in the
        middle of its horizon. A dict gives either all mean fields or all controls.
    max_seconds : float, optional
        When to give up.
    progress : bool or callable, optional
        True shows a bar. A function is called with the number of candidates that the certificate
        has judged, and the latest one's error estimate.

    Returns
    -------
    StationarySolution
        With the accessors of a `Solution`, less their argument `t`.

    Raises
    ------
    InputError
        If a term varies in time, the game has a budget, or its long run has several closed sets of
        states that the initial distribution does not decide between.
    ConvergenceError
        If no result meets `tol`. Its `best` is the closest one, or None.

    Examples
    --------
    >>> rest = so.solve_stationary(so.games.herding(), guess={"x": 0.1})
    >>> print(f"{rest.mean_field('x'):.7f}")
    0.2197882
    """
    run = _Run(check_game(game), check_tol(tol))
    seconds = math.inf if max_seconds is None else check_positive("max_seconds", max_seconds)
    check_progress(progress, "(candidates, error_estimate)")
    check_autonomous(game)
    start = read_guess(game, guess)
    unknowns = game.classes * (3 * len(game.states) + len(game.controls))
    memory.require(_FLOATS_PER_UNKNOWN * unknowns, "this stationary equilibrium")
    try:
        with (
            reporting(progress, "Solving", _describe) as run.progress,
            interrupts.until(run.started + seconds),
            np.errstate(all="ignore"),
        ):
            return run.solve(start)
    except OutOfTime as reason:
        raise diagnosis.error(run.tol, str(reason), run.best, "Try a higher limit.") from None
    except Breakdown as reason:
        raise diagnosis.error(run.tol, str(reason), run.best) from None


def _describe(candidates: int, error: float) -> tuple[None, str]:
    return None, f"candidate {candidates}, error estimate {error:.1e}"


@dataclass
class _Run:
    game: Game
    tol: float
    started: float = field(default_factory=time.perf_counter)
    best: StationarySolution | None = None
    progress: Callable[[int, float], None] | None = None
    candidates: int = 0  # that the certificate has judged

    def solve(self, guess: Guess | None) -> StationarySolution:
        hints, near_misses = np.empty((self.game.classes, 0, len(self.game.controls))), 0
        while True:
            terms = Terms(self.game.system, hints if hints.size else None)
            search = Search(terms, guess)
            for result, verdict in self._judged(search):
                if result.converged:
                    return result
                near_misses += result.certificate.error_estimate <= _NEAR_MISS
                if verdict.doubt:
                    raise diagnosis.error(self.tol, verdict.doubt, self.best, verdict.advice)
                if near_misses == _MOST_NEAR_MISSES:
                    raise self._failure(terms, search)
                if _is_new(verdict.witness, hints, terms) and hints.shape[1] < _MOST_RESTARTS:
                    hints = np.concatenate([hints, verdict.witness[:, None]], axis=1)
                    break
            else:
                raise self._failure(terms, search)

    @property
    def _is_nearly_done(self) -> bool:
        return self.best is not None and self.best.certificate.error_estimate <= _NEAR_MISS

    def _judged(self, search: Search) -> Iterator[tuple[StationarySolution, Verdict]]:
        game, system = self.game, self.game.system
        for point, values, _ in search.candidates():
            # Too small a `tol` must not lead to another equilibrium than a larger one would.
            nearest = self.best.profile.mass if self.best and self._is_nearly_done else point.mass
            if np.abs(point.mass - nearest).max() > _SAME:
                return
            profile = Profile(point.field, point.control, point.mass, values)
            verdict = certify_stationary(system, profile, Names.of(game))
            diagnosis.check_closed_sets(game, verdict.sets)
            result = self._result(profile, verdict)
            if result.converged:
                result = replace(result, certificate=audit_stationary(game.spec, result))
            error = result.certificate.error_estimate
            if self.best is None or error < self.best.certificate.error_estimate:
                self.best = result
            self.candidates += 1
            if self.progress is not None:
                self.progress(self.candidates, error)
            yield result, verdict

    def _result(self, profile: Profile, verdict: Verdict) -> StationarySolution:
        game, system, equations = self.game, self.game.system, self.game.system.equations
        classes, points = np.arange(game.classes), points_at(system, profile.field)
        control = system.clip(profile.control, classes)
        one_each = Points(*(part[:, None] for part in points))
        check_rates(game.spec, system, classes, one_each, control[:, None])
        cost = equations.generator(*points, control)[1]
        return StationarySolution(
            game=game,
            tol=self.tol,
            certificate=verdict.certificate,
            seconds=time.perf_counter() - self.started,
            share=game.share,
            discount=game.discount,
            class_costs=(profile.mass * cost).sum(axis=1),
            mixed=[np.array(game.controls, dtype=object)[row].tolist() for row in verdict.is_mixed],
            parameters=game.parameters,
            names=Names.of(game),
            profile=profile,
            output_values=equations.outputs(*points, control, profile.mass)[0],
            parameter_values=equations.parameter_values(*points[:2])[0],
        )

    def _failure(self, terms: Terms, search: Search) -> ConvergenceError:
        if self._is_nearly_done:
            reason = "double precision allows no better, as the game magnifies rounding errors"
            return diagnosis.error(self.tol, reason, self.best)
        return diagnosis.unsettled(self.game, self.tol, terms, search, self.best)


def _is_new(witness: Array, hints: Array, terms: Terms) -> bool:
    """Whether a better control lies where the search for the minimum of H has not yet looked."""
    is_known = (np.abs(hints - witness[:, None]) <= _NEAR_MISS * terms.width[:, None]).any(axis=1)
    return bool((np.isfinite(witness) & ~is_known).any())
