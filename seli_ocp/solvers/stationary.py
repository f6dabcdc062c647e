"""`solve_stationary`: give the driver the strategies, and certify each root that they find."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..certificate.audit.stationary import audit_stationary
from ..certificate.stationary.check import Verdict, certify_stationary
from ..certificate.stationary.conditions import points_at
from ..errors import check_positive
from ..model.checks import check_autonomous, check_rates
from ..model.closed_sets import ClosedSets
from ..model.formulas import Points
from ..model.game import Game
from ..numerics import Array, interrupts, memory
from ..numerics.failures import Breakdown, Exhausted, OutOfTime
from ..numerics.history import History
from ..results.names import Names
from ..results.stationary import Profile, StationarySolution
from ..systems.stationary.terms import Terms
from . import stationary_diagnosis as diagnosis
from .driver import Strategy, drive
from .options import check_game, check_tol
from .progress import check_progress, reporting
from .stationary_guess import read_guess
from .stationary_strategies import Guess, RootFinder, Roots
from .user_curves import Given

_MOST_RESTARTS = 6  # in a deeper basin of H that the certificate has found
_MOST_NEAR_MISSES = 2  # candidates that only rounding keeps from `tol`; more would be the same
_NEAR_MISS = 1e-5
_SAME = 1e-3  # two candidates whose masses differ by less stand for one equilibrium
_ROUNDING_DECIDES = "double precision allows no better, as the game magnifies rounding errors"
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
    terminal costs play no part. A budget limits the usage per unit time to its limit divided by the
    horizon, which otherwise plays no part either.

    Parameters
    ----------
    game : Game
        None of its terms may vary in time.
    tol : float
        The largest error: absolute for distributions, mean fields and controls, and relative to
        `max(1, |u|)` for values and shadow prices.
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
        If a term varies in time, the game has both a budget and a discount, or its long run has
        several closed sets of states that the initial distribution does not decide between.
    ConvergenceError
        If no result meets `tol`. Its `best` is the closest one, or None.

    Examples
    --------
    >>> rest = so.solve_stationary(so.games.herding(), guess={"x": 0.1})
    >>> print(f"{rest.mean_field('x'):.7f}")
    0.2197882
    """
    judge = _Judge(check_game(game), check_tol(tol))
    seconds = math.inf if max_seconds is None else check_positive("max_seconds", max_seconds)
    check_progress(progress, "(candidates, error_estimate)")
    check_autonomous(game.spec, game.system)
    start = read_guess(game, guess)
    unknowns = game.classes * (3 * len(game.states) + len(game.controls))
    memory.require(_FLOATS_PER_UNKNOWN * unknowns, "this stationary equilibrium")
    deadline = judge.history.started + seconds
    try:
        with (
            reporting(progress, "Solving", _describe) as judge.progress,
            interrupts.until(deadline),
            np.errstate(all="ignore"),
        ):
            return _search(judge, start, deadline)
    except OutOfTime as reason:
        raise diagnosis.error(judge.tol, str(reason), judge.best, "Try a higher limit.") from None
    except (Breakdown, Exhausted) as reason:
        advice = getattr(reason, "advice", "")
        raise diagnosis.error(judge.tol, str(reason), judge.best, advice) from None


def _describe(candidates: int, error: float) -> tuple[None, str]:
    return None, f"candidate {candidates}, error estimate {error:.1e}"


def _search(judge: _Judge, guess: Guess | None, deadline: float) -> StationarySolution:
    """Run the strategies, and again whenever the certificate finds a deeper basin of H."""
    terms = Terms(judge.game.system)
    while True:
        finder = RootFinder(terms, guess, judge.history)
        strategies = [
            Strategy(name, share, partial(judge.results, terms, roots))
            for name, share, roots in finder.strategies()
        ]
        report = drive(strategies, judge.history, deadline)
        if report.best is not None and report.has_succeeded:
            return report.best
        if not isinstance(report.limit, _DeeperBasin):
            if report.limit is not None or judge.near_misses:
                raise report.limit or Exhausted(_ROUNDING_DECIDES)
            raise diagnosis.unsettled(judge.game, judge.tol, finder, judge.best)
        terms = Terms(terms.system, report.limit.hints, terms.scales)


class _DeeperBasin(Exhausted):
    """The certificate has found better controls where the search for H's minimum did not look."""

    def __init__(self, hints: Array) -> None:
        super().__init__("the Hamiltonian has a deeper minimum")
        self.hints = hints


@dataclass
class _Judge:
    """Certifies the roots of one solve, and ends the search once no further root can help."""

    game: Game
    tol: float
    history: History = field(default_factory=History)
    best: StationarySolution | None = None
    progress: Callable[[int, float], None] | None = None
    candidates: int = 0  # that the certificate has judged
    near_misses: int = 0

    def results(self, terms: Terms, roots: Callable[[], Roots]) -> Iterator[StationarySolution]:
        for root in roots():
            # Too small a `tol` must not lead to another equilibrium than a larger one would.
            nearest = self.best.profile if self.best and self.near_misses else root.profile
            if np.abs(root.profile.mass - nearest.mass).max() > _SAME:
                raise Exhausted(_ROUNDING_DECIDES)
            verdict = certify_stationary(self.game.system, root.profile, Names.of(self.game))
            if verdict.sets.is_contested.any():
                # The check's steps may have gone back to the initial distribution. If the path to
                # the root matters, that is the cause to name, as a discount would not help.
                own = ClosedSets.of(self.game.system, root.profile.mass, root.profile.control)
                diagnosis.check_closed_sets(self.game, own)
            diagnosis.check_closed_sets(self.game, verdict.sets)
            result = self._result(root.profile, verdict)
            if result.converged:
                result = replace(result, certificate=audit_stationary(self.game.spec, result))
            error = result.certificate.error_estimate
            if self.best is None or error < self.best.certificate.error_estimate:
                self.best = result
            self.candidates += 1
            if self.progress is not None:
                self.progress(self.candidates, error)
            yield result
            if verdict.certificate.error_estimate <= self.tol < error:
                raise Exhausted("the audit refutes it")
            self.near_misses += error <= _NEAR_MISS
            if verdict.doubt:
                raise Exhausted(verdict.doubt, verdict.advice)
            if self.near_misses == _MOST_NEAR_MISSES:
                raise Exhausted(_ROUNDING_DECIDES)
            _check_basins(terms, verdict.witness)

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
            seconds=self.history.seconds,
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


def _check_basins(terms: Terms, witness: Array) -> None:
    """Raise `_DeeperBasin` if the better controls `witness` (C, A) are not yet among the hints."""
    witness = witness[:, None]
    hints = witness[:, :0] if terms.hints is None else terms.hints
    is_known = np.abs(hints - witness) <= _NEAR_MISS * terms.width[:, None]
    is_new = np.isfinite(witness) & ~is_known.any(axis=1, keepdims=True)
    if is_new.any() and hints.shape[1] < _MOST_RESTARTS:
        raise _DeeperBasin(np.concatenate([hints, witness], axis=1))
