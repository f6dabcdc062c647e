"""One call of the planner: choose starts, descend from them, and refine the best optimum."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...errors import ConvergenceError, InputError
from ...model.control_problem import ControlProblem
from ...model.game import Game
from ...numerics import interrupts
from ...numerics.failures import Breakdown, Exhausted, Overgrown, Singular
from ...numerics.history import History
from ...numerics.piecewise import Piecewise
from ...response.problem import Discretisation
from ...results.plan import LocalOptimum
from ...results.solution import Solution
from ...systems.multiphase.plan import PlanProblem
from ..api import evaluate, solve
from ..driver import Strategy, drive
from ..tolerances import ROUGH
from ..user_curves import Given
from . import as_a_game, results
from .descents import Basin, Descents
from .nlp import FAINTEST, Optimum
from .on_arcs import refined_on_arcs
from .policies import Outcome, given_policy, standard_policies
from .steps import check_no_step_is_crossed

# The equilibrium is only a start, so it gets so many iterations and this part of the time.
_EQUILIBRIUM_STEPS, _EQUILIBRIUM_TIME = 60, 0.25
_GRACE_SECONDS = 0.5  # past `max_seconds`, to find what the best policy so far costs
_AN_INSTANT = 1e-9  # of time left, which must be positive
_NLP_ERROR = 5e-3  # of a typical cost: by so much may the NLP's cost be off
_TIED = 1e-4  # likewise, between two optima that are alike, on which it errs alike
_MOST_RIVALS = 3  # optima that the NLP cannot rank, and that are all refined
_MESHES = 3  # ever finer ones of the NLP, on which the arcs are identified
# The NLP's work is cubic in a class's states. With more than these it takes tens to hundreds of
# times as long as solving the game with externalities, which is therefore tried first.
_FEW_STATES = 24
_MOST_ON_ARCS = 200  # states of all classes, up to which the arcs are tried if that game fails
_JUST_FILLED = (
    " A total that is used up exactly by controls on their bounds has no unique price; "
    "if so, change its limit a little."
)
_LINEAR = " Where H is linear in a control or a lever, a small quadratic cost makes it easier."


class Planning:
    """Holds what the strategies of one call share. `game` is the user's."""

    def __init__(
        self, game: Game, problem: ControlProblem, setup: Discretisation, tol: float
    ) -> None:
        self._game, self._problem, self._setup, self._tol = game, problem, setup, tol
        self._descents, self._history = Descents(problem), History()
        self._refined: list[Solution] = []  # on arcs, whether certified or not

    def result(self, guess: Given | None) -> Solution:
        """Return the best certified optimum, or raise `Breakdown` or `Exhausted`."""
        problem = self._problem
        if guess is not None:
            self._descents.add_starts([("the guess", given_policy(problem, guess))])
        self._descents.add_starts(self._equilibrium(guess))
        self._descents.add_starts(standard_policies(problem))
        strategies = [
            Strategy("the game with externalities, from the starts", 9, self._from_the_starts),
            Strategy("the NLP", 1, self._from_the_nlp),
        ]
        result = self._driven(strategies)
        history = result.history or tuple(self._history.steps)
        return replace(result, history=history, seconds=self._history.seconds)

    def best_iterate(self) -> Solution | None:
        """Return the cheapest policy that is known to keep every limit."""
        descents, deadline = self._descents, self._setup.deadline + _GRACE_SECONDS
        known = [descents.cheapest_start]
        with suppress(Breakdown, Exhausted), interrupts.until(deadline):
            known += [descents.within_the_limits(basin.optimum) for basin in descents.basins[:1]]
        found = [x for x in self._refined if x.certificate.error_estimate < ROUGH]
        if feasible := [x for x in known if x and x.is_feasible]:
            cheapest = min(feasible, key=lambda outcome: outcome.cost)
            found.append(results.of_outcome(self._game, cheapest, self._tol))
        best = min(found, key=lambda result: result.cost, default=None)
        return best and replace(best, seconds=self._history.seconds)

    def _driven(self, strategies: Sequence[Strategy[Solution]]) -> Solution:
        """Return the first certified result, or raise the first failure."""
        report = drive(strategies, self._history, self._setup.deadline)
        if report.best is not None and report.has_succeeded:
            return report.best
        raise report.limit or [*report.failures.values(), Breakdown("no optimum was found")][0]

    def _from_the_starts(self) -> Iterator[Solution]:
        """Solve the game with externalities from the two best starts, if the NLP would be slow."""
        if not self._problem.is_plain or len(self._game.states) <= _FEW_STATES:
            return
        starts = self._descents.chosen()[:2]
        found = [(result, start) for start in starts if (result := self._from_a_policy(start))]
        found.sort(key=lambda pair: pair[0].cost)
        if found and self._beats_the_starts(best := found[0][0]):
            check_no_step_is_crossed(best)
            yield replace(best, local_optima=_distinct(found, self._slack))

    def _from_the_nlp(self) -> Iterator[Solution]:
        """Descend from every start, and refine each optimum that may be the cheapest."""
        descents, unit = self._descents, self._descents.unit
        descents.descend()
        least = descents.basins[0].optimum.cost
        refined: dict[int, Solution] = {}  # by the basin's rank
        failure = None
        for rank, basin in enumerate(descents.basins[:_MOST_RIVALS]):
            # A dearer optimum may stand in for one that fails only if the two are all but tied.
            if basin.optimum.cost > least + (_NLP_ERROR if refined else _TIED) * unit:
                break
            try:
                refined[rank] = self._refined_in(basin, 1 if rank else _MESHES)
                check_no_step_is_crossed(refined[rank])
            except Breakdown as reason:
                failure = failure or reason
        best = min(refined.values(), key=lambda result: result.cost, default=None)
        if best is None or not self._beats_the_starts(best):
            raise self._unrefined(least, failure)
        optima = [
            LocalOptimum(
                refined[rank].cost if rank in refined else basin.optimum.cost,
                tuple(start.name for start in basin.starts),
                results.as_steps(self._problem, basin.optimum.policy),
            )
            for rank, basin in enumerate(descents.basins)
        ]
        optima.sort(key=lambda optimum: (optimum.cost != best.cost, optimum.cost))
        yield replace(best, local_optima=tuple(optima))

    def _unrefined(self, cost: float, failure: Breakdown | None) -> Exhausted:
        problem = self._problem
        return Exhausted(
            f"the best optimum, of cost about {cost:.6g}, could not be refined: "
            f"{failure or 'that made it dearer than one of the starts'}",
            "The error's `best` is the cheapest policy found that keeps the limits."
            + (_JUST_FILLED if problem.totals and isinstance(failure, Singular) else "")
            + (_LINEAR if problem.is_plain or self._conditions.is_linear.any() else ""),
        )

    def _refined_in(self, basin: Basin, meshes: int) -> Solution:
        """Return a certified optimum in this basin, or raise `Breakdown`."""
        problem, found, strategies = self._problem, basin.optimum, []
        if problem.is_plain:
            strategies += [
                Strategy("the game with externalities", 3, partial(self._as_a_game, found))
            ]
        if not problem.is_plain or len(problem.initial) <= _MOST_ON_ARCS:
            strategies += [
                Strategy("the multiphase system", 1, partial(self._on_arcs, found, meshes))
            ]
        return self._driven(strategies)

    def _as_a_game(self, found: Optimum) -> Iterator[Solution]:
        problem, result = self._problem, None
        if np.exp(-problem.system.discount.max() * problem.horizon) < FAINTEST:
            # The NLP does not see the late times, so its policy is all that is of use.
            result = self._from_a_policy(self._descents.outcome("", found.policy))
        try:
            result = result or as_a_game.from_the_nlp(problem, found, self._shared_setup, self._tol)
        except ConvergenceError as error:
            interrupts.check()
            raise Breakdown(str(error).partition(": ")[2].partition(". ")[0].rstrip(".")) from None
        yield self._in_the_basin(result, found)

    def _on_arcs(self, found: Optimum, meshes: int) -> Iterator[Solution]:
        for _ in range(meshes):
            try:
                found = self._descents.finer(found)
                arcs, certificate = refined_on_arcs(
                    self._conditions,
                    found,
                    self._descents.unit,
                    self._setup,
                    self._tol,
                    self._history,
                )
                result = results.of_extremal(self._game, arcs, certificate, self._tol)
                self._refined.append(self._in_the_basin(result, found))
                yield result
                failure = Breakdown(
                    f"the optimality conditions hold only to {certificate.error_estimate:.1e}, in "
                    f"{certificate.worst}"
                )
            except Breakdown as reason:
                failure = reason
            except Overgrown as reason:
                failure = Breakdown(str(reason))
        raise failure

    def _in_the_basin(self, result: Solution, found: Optimum) -> Solution:
        """Return the refined result, or raise `Breakdown` if it costs clearly more than before."""
        if result.cost > found.cost + _NLP_ERROR * self._descents.unit:
            raise Breakdown(
                f"refining the optimum raised its cost from {found.cost:.8g} to {result.cost:.8g}, "
                "so that is another stationary point"
            )
        return result

    def _from_a_policy(self, start: Outcome) -> Solution | None:
        """Solve the game with externalities from the outcome of a policy, if that succeeds."""
        policy, setup = results.of_outcome(self._game, start, ROUGH), self._shared_setup
        with suppress(ConvergenceError):
            before = evaluate(self._game, policy, ROUGH, max_seconds=_seconds_until(setup.deadline))
            return as_a_game.from_a_policy(self._game, before, setup, self._tol)
        interrupts.check()
        return None

    def _equilibrium(self, guess: Given | None) -> Iterator[tuple[str, Piecewise]]:
        """Yield the players' own equilibrium as a start, if it is found soon."""
        game = self._problem.game
        is_given = (
            isinstance(guess, Solution)
            and guess.game is self._game
            and guess.method in ("direct", "indirect")
        )
        if not game.controls or is_given:
            return
        with suppress(ConvergenceError, InputError):
            seconds = _seconds_until(self._setup.deadline, _EQUILIBRIUM_TIME)
            found = solve(
                game, "indirect", ROUGH, max_iterations=_EQUILIBRIUM_STEPS, max_seconds=seconds
            )
            yield "the equilibrium", given_policy(self._problem, found)

    @property
    def _shared_setup(self) -> Discretisation:
        """The options for a whole inner solve, which must end with the running strategy's share."""
        return replace(
            self._setup, deadline=min(self._setup.deadline, self._history.share_deadline)
        )

    @cached_property
    def _conditions(self) -> PlanProblem:
        return PlanProblem(self._problem)

    @property
    def _slack(self) -> float:
        """By how much two costs can differ through their errors alone."""
        unit = self._descents.unit
        return 4 * self._tol * max(unit, 1.0) + 100 * self._descents.accuracy * unit

    def _beats_the_starts(self, result: Solution) -> bool:
        start = self._descents.cheapest_start
        return start is None or result.cost <= start.cost + self._slack


def _seconds_until(deadline: float, part: float = 1.0) -> float | None:
    """Return a part of the time until `deadline`, as a value for `max_seconds`."""
    left = deadline - time.perf_counter()
    return None if np.isinf(left) else max(part * left, _AN_INSTANT)


def _distinct(found: list[tuple[Solution, Outcome]], slack: float) -> tuple[LocalOptimum, ...]:
    """Merge results of equal cost. They come in order of their costs, each with its start."""
    optima: list[LocalOptimum] = []
    for result, start in found:
        if optima and result.cost <= optima[-1].cost + slack:
            optima[-1] = optima[-1]._replace(starts=(*optima[-1].starts, start.name))
        else:
            optima.append(LocalOptimum(result.cost, (start.name,), {}))
    return tuple(optima)
