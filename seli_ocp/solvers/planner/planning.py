"""One call of the planner: start, search, refine the best optimum, and vouch for it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...errors import ConvergenceError, InputError
from ...model.control_problem import ControlProblem
from ...model.game import Game
from ...numerics import interrupts
from ...numerics.failures import Breakdown, Exhausted
from ...numerics.history import History
from ...numerics.piecewise import Piecewise
from ...response.problem import Discretisation
from ...results.plan import LocalOptimum
from ...results.solution import Solution
from ...systems.multiphase.plan import PlanProblem
from ..api import evaluate, solve
from ..user_curves import Given
from . import results
from .by_the_loop import by_the_loop_alone, refined_by_the_loop
from .nlp import FAINTEST, Optimum
from .on_arcs import refined_on_arcs
from .policies import Outcome, given_policy, standard_policies
from .search import Basin, Search
from .steps import check_no_step_is_crossed

_ROUGH = 1e-4  # the tolerance of a start that has to be solved for
_EQUILIBRIUM_STEPS, _EQUILIBRIUM_TIME = 60, 0.25  # it is only a start; the latter of `max_seconds`
_GRACE_SECONDS = 0.5  # past `max_seconds`, to find what the best policy so far costs
_AN_INSTANT = 1e-9  # of time left, which must be positive
_NLP_ERROR = 5e-3  # of a typical cost: by so much may the NLP's cost be off
_TIED = 1e-4  # likewise: it errs alike on optima that are alike
_MOST_RIVALS = 3  # optima that the NLP cannot rank, and that are all refined
_MESHES = 3  # ever finer, from which a schedule is read
_MOST_BY_PHASES = 200  # states of all classes, up to which that is tried after the loop
_JUST_FILLED = (
    " A total that is used up exactly by controls on their bounds has no unique price; "
    "if so, change its limit a little."
)
_LINEAR = " Where H is linear in a control or a lever, a small quadratic cost makes it easier."


class Planning:
    def __init__(
        self, game: Game, problem: ControlProblem, setup: Discretisation, tol: float
    ) -> None:
        self._game, self._problem, self._setup, self._tol = game, problem, setup, tol
        self._search, self._history = Search(problem), History()
        self._refined: list[Solution] = []  # certified or not

    def result(self, guess: Given | None) -> Solution:
        """Raises `Breakdown` or `Exhausted`."""
        search, problem = self._search, self._problem
        if guess is not None:
            search.add_starts([("the guess", given_policy(problem, guess))])
        search.add_starts(self._equilibrium(guess))
        search.add_starts(standard_policies(problem))
        if problem.is_plain and problem.system.equations.formulas.is_sparse:
            # With many states the NLP takes a hundred times as long as the loop.
            found = [(x, start) for start in search.chosen()[:2] if (x := self._alone(start))]
            found.sort(key=lambda pair: pair[0].cost)
            if found and self._beats_the_starts(found[0][0]):
                check_no_step_is_crossed(found[0][0])
                return self._finished(found[0][0], _distinct(found, self._slack))
        search.descend()
        least = search.basins[0].optimum.cost + _NLP_ERROR * search.unit
        rivals = [basin for basin in search.basins if basin.optimum.cost <= least][:_MOST_RIVALS]
        solved: list[tuple[Solution, Basin]] = []
        failure = None
        for basin in rivals:
            # A dearer optimum may stand in for one that fails only if the two are all but tied.
            if not solved and basin.optimum.cost > rivals[0].optimum.cost + _TIED * search.unit:
                break
            try:
                solved.append((self._refine(basin, 1 if solved or failure else _MESHES), basin))
            except Breakdown as reason:
                failure = failure or reason
        for result, _ in solved:
            check_no_step_is_crossed(result)
        if not solved or not self._beats_the_starts(min(solved, key=lambda x: x[0].cost)[0]):
            raise Exhausted(
                f"the best optimum, of cost about {rivals[0].optimum.cost:.6g}, could not be "
                f"refined: {failure or 'that made it dearer than one of the starts'}",
                "The error's `best` is the cheapest policy found that keeps the limits."
                + (_JUST_FILLED if problem.totals and "singular" in str(failure) else "")
                + (_LINEAR if self._problem.is_plain or self._conditions.is_linear.any() else ""),
            )
        costs = {id(basin): result.cost for result, basin in solved}
        optima = [
            LocalOptimum(
                costs.get(id(basin), basin.optimum.cost),
                tuple(start.name for start in basin.starts),
                results.as_steps(problem, basin.optimum.policy),
            )
            for basin in search.basins
        ]
        best = min((result for result, _ in solved), key=lambda result: result.cost)
        return self._finished(best, sorted(optima, key=lambda x: (x.cost != best.cost, x.cost)))

    def best_iterate(self) -> Solution | None:
        """The cheapest policy that is known to keep every limit."""
        search = self._search
        known = [search.cheapest_start]
        with (
            suppress(Breakdown, Exhausted),
            interrupts.until(self._setup.deadline + _GRACE_SECONDS),
        ):
            known += [search.within_the_limits(basin.optimum) for basin in search.basins[:1]]
        best = min((x for x in known if x and x.is_feasible), key=lambda x: x.cost, default=None)
        is_near = [x for x in self._refined if x.certificate.error_estimate < _ROUGH]
        nearest = min(is_near, key=lambda result: result.cost, default=None)
        if nearest is not None and (best is None or nearest.cost <= best.cost):
            return replace(nearest, seconds=self._history.seconds)
        if best is None:
            return None
        return replace(
            results.of_outcome(self._game, best, self._tol), seconds=self._history.seconds
        )

    def _finished(self, result: Solution, optima: list[LocalOptimum]) -> Solution:
        history = result.history or tuple(self._history.steps)
        return replace(
            result, local_optima=tuple(optima), history=history, seconds=self._history.seconds
        )

    @property
    def _slack(self) -> float:
        """By how much two costs can differ through their errors alone."""
        unit = self._search.unit
        return 4 * self._tol * max(unit, 1.0) + 100 * self._search.accuracy * unit

    def _beats_the_starts(self, result: Solution) -> bool:
        start = self._search.cheapest_start
        return start is None or result.cost <= start.cost + self._slack

    def _seconds_left(self, part: float = 1.0) -> float | None:
        left = self._setup.deadline - time.perf_counter()
        return None if np.isinf(left) else max(part * left, _AN_INSTANT)

    def _equilibrium(self, guess: Given | None) -> Iterator[tuple[str, Piecewise]]:
        """If one is found soon. Whatever goes wrong there says nothing about the planner."""
        game = self._problem.game
        is_given = (
            isinstance(guess, Solution)
            and guess.game is self._game
            and guess.method in ("direct", "indirect")
        )
        if not game.controls or is_given:
            return
        with suppress(ConvergenceError, InputError):
            seconds = self._seconds_left(_EQUILIBRIUM_TIME)
            found = solve(
                game, "indirect", _ROUGH, max_iterations=_EQUILIBRIUM_STEPS, max_seconds=seconds
            )
            yield "the equilibrium", given_policy(self._problem, found)

    def _alone(self, start: Outcome) -> Solution | None:
        policy = results.of_outcome(self._game, start, _ROUGH)
        with suppress(ConvergenceError):
            before = evaluate(self._game, policy, _ROUGH, max_seconds=self._seconds_left())
            return by_the_loop_alone(self._game, before, self._setup, self._tol)
        interrupts.check()
        return None

    @cached_property
    def _conditions(self) -> PlanProblem:
        return PlanProblem(self._problem)

    def _refine(self, basin: Basin, meshes: int) -> Solution:
        """A certified optimum in this basin, or `Breakdown`."""
        problem, found, failure = self._problem, basin.optimum, None
        most = found.cost + _NLP_ERROR * self._search.unit
        if problem.is_plain:
            try:
                if (result := self._by_the_loop(basin)).cost <= most:
                    return result
                failure = Breakdown(_left_the_basin(found, result))
            except ConvergenceError as error:
                interrupts.check()
                failure = Breakdown(str(error).partition(": ")[2].partition(". ")[0].rstrip("."))
            if len(problem.initial) > _MOST_BY_PHASES:
                raise failure
        for _ in range(meshes):
            try:
                found = self._search.finer(found)
                return self._by_phases(found, found.cost + _NLP_ERROR * self._search.unit)
            except Breakdown as reason:
                failure = failure if problem.is_plain and failure else reason
        raise failure or Breakdown()

    def _by_the_loop(self, basin: Basin) -> Solution:
        problem = self._problem
        if np.exp(-problem.system.discount.max() * problem.horizon) < FAINTEST:
            # The NLP does not see the late times, so its policy is all that is of use.
            start = self._search.outcome("", basin.optimum.policy)
            if (result := self._alone(start)) is not None:
                return result
        return refined_by_the_loop(problem, basin.optimum, self._setup, self._tol)

    def _by_phases(self, found: Optimum, most: float) -> Solution:
        extremal, certificate = refined_on_arcs(
            self._conditions, found, self._search.unit, self._setup, self._tol, self._history
        )
        result = results.of_extremal(self._game, extremal, certificate, self._tol)
        if result.cost > most:
            raise Breakdown(_left_the_basin(found, result))
        self._refined.append(result)
        if not result.converged:
            raise Breakdown(
                f"the optimality conditions hold only to {certificate.error_estimate:.1e}, in "
                f"{certificate.worst}"
            )
        return result


def _left_the_basin(found: Optimum, result: Solution) -> str:
    return (
        f"refining the optimum raised its cost from {found.cost:.8g} to {result.cost:.8g}, so that "
        "is another stationary point"
    )


def _distinct(found: list[tuple[Solution, Outcome]], slack: float) -> list[LocalOptimum]:
    """From results in order of their costs, each with its start."""
    optima: list[LocalOptimum] = []
    for result, start in found:
        if optima and result.cost <= optima[-1].cost + slack:
            optima[-1] = optima[-1]._replace(starts=(*optima[-1].starts, start.name))
        else:
            optima.append(LocalOptimum(result.cost, (start.name,), {}))
    return optima
