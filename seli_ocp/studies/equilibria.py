"""`find_equilibria`: search from many starts, and keep the distinct results.

Iteration finds the equilibria that attract it. Between two of those there is usually one that
repels it, which Newton's method finds if it starts close enough. So the search first starts from
random mean fields, and then bisects between each pair of its finds for where the drift turns.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..errors import ConvergenceError, InputError, brief, check_count, check_name
from ..model.checks import check_autonomous
from ..model.choices import normalised
from ..model.controls import made_finite
from ..model.game import Game
from ..numerics import interrupts, memory
from ..numerics.failures import Breakdown, Exhausted
from ..numerics.history import History
from ..numerics.mesh import Mesh
from ..numerics.piecewise import Piecewise, interpolate
from ..numerics.polynomials import gauss_points
from ..response.indirect.method import Indirect
from ..response.problem import Problem
from ..response.rounds import Request
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from ..solvers.api import solve
from ..solvers.options import check_game, check_tol, discretisation
from ..solvers.progress import check_progress, reporting
from ..solvers.run import Run
from ..solvers.stationary import solve_stationary
from ..solvers.stationary_diagnosis import ClosedSetsError
from ..solvers.strategies import solve_to_tolerance
from ..systems.reduced.fixed_point import FixedPoint
from ..systems.reduced.start import cold_start
from ..systems.stationary.chains import long_run, responded
from ..systems.stationary.system import StationarySystem
from ..text import few_rows, html_table, shortened
from .differences import field_difference

_SEARCH_TOL = 1e-6
_SEARCH_ITERATIONS = 80
_MOST_STARTS = 100_000
_PIECES = 4  # of a random start
_BISECTIONS = 10
_MOST_FIELDS = 4  # columns of mean fields in a notebook
_DISTINCT = 20  # times the search's tolerance: the least difference between two equilibria

_Result = TypeVar("_Result", Solution, StationarySolution)


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Sequence[_Result]):
    """The result of `find_equilibria`: a sequence of solutions, cheapest first.

    The game may have other equilibria. In a notebook, this displays as a table.

    Attributes
    ----------
    hits : tuple of int
        How many starts led to each equilibrium.
    failed : int
        How many starts led to none.
    uncertified : tuple of results
        Further equilibria that met 1e-6 but could not reach `tol`, as happens at a fold, where two
        equilibria merge.
    """

    _solutions: tuple[_Result, ...]
    hits: tuple[int, ...]
    failed: int
    uncertified: tuple[_Result, ...]

    def __repr__(self) -> str:
        costs = ", ".join(f"{solution.cost:.8g}" for solution in self)
        extra = f"; {len(self.uncertified)} uncertified" if self.uncertified else ""
        return f"<Equilibria: {len(self)}, with costs {costs}; {self.failed} starts failed{extra}>"

    def _repr_html_(self) -> str:
        fields: tuple[str, ...] = self[0].mean_fields[:_MOST_FIELDS]
        is_timed: bool = isinstance(self[0], Solution)

        def row(index: int) -> list[Any]:
            eq: Any = self[index]
            final: list[float] = eq.mean_field(fields, *([eq.horizon] if is_timed else [])).tolist()
            error = f"{eq.certificate.error_estimate:.1e}"
            return [index, eq.cost, *final, error, self.hits[index]]

        columns: list[str] = [shortened(name) + "(T)" * is_timed for name in fields]
        header = ["", "cost", *columns, "error", "hits"]
        title = f"Equilibria of {shortened(self[0].names.game)}: {len(self):,} found"
        note = f"Starts that failed: {self.failed:,}. There may be other equilibria."
        if self.uncertified:
            note += f" Found but not certified to tol: {len(self.uncertified):,}."
        return html_table(title, header, few_rows(len(self), row), notes=[note])

    def __getitem__(self, index: Any) -> Any:
        return self._solutions[index]

    def __len__(self) -> int:
        return len(self._solutions)


@interrupts.watched()
@memory.reported()
def find_equilibria(
    game: Game,
    *,
    starts: int = 20,
    seed: int = 0,
    method: str = "indirect",
    tol: float = 1e-8,
    max_seconds: float | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
    stationary: bool = False,
) -> Equilibria[Any]:
    """Search for several equilibria, stable under iteration or not, and certify each.

    Parameters
    ----------
    game : Game
        The game to search.
    starts : int, default 20
        How many starts to try first. Up to as many again are placed between the equilibria found.
    seed : int, default 0
        For the random starts. The same seed and arguments give the same result.
    method : {"indirect", "direct"}, default "indirect"
        The method of each equilibrium's final solve. The search itself is indirect.
    tol : float, default 1e-8
        As for `solve`, for each equilibrium.
    max_seconds : float, optional
        A limit on each solve, not on the whole search.
    progress : bool or callable, optional
        True shows a bar in a notebook or on a terminal, and nothing if standard error is piped.
        A function is called as `progress(tried, found)` after each start, with the numbers of
        starts and of equilibria so far.
    stationary : bool, default False
        Search for stationary equilibria, as `solve_stationary` finds one. They have no `method`.

    Returns
    -------
    Equilibria
        A sequence of the distinct solutions, cheapest first.

    Raises
    ------
    InputError
        If an argument is not valid.
    ConvergenceError
        If no start leads to an equilibrium.

    Notes
    -----
    Equilibria count as distinct if their mean fields differ by more than 2e-5, or 20·tol if that is
    larger. Where a mean field of controls jumps, the difference is that in the time of the jump.

    Examples
    --------
    >>> found = so.find_equilibria(so.games.two_state(horizon=2), starts=3, tol=1e-4)
    >>> [round(eq.cost, 2) for eq in found]
    [-0.66, -0.43, 0.01]
    >>> found = so.find_equilibria(so.games.herding(), starts=3, stationary=True)
    >>> sorted(round(float(rest.mean_field("x")), 4) for rest in found)
    [0.2198, 0.5, 0.7802]
    """
    check_count("starts", starts, 1, _MOST_STARTS)
    check_name("method", method, ("indirect", "direct"))
    check_progress(progress, "(tried, found)")
    random = np.random.default_rng(check_count("seed", seed, 0))
    if not isinstance(stationary, bool | np.bool_):
        raise InputError(f"stationary must be True or False, got {brief(stationary)}")
    if stationary:
        check_autonomous(check_game(game).spec, game.system)
        if method != "indirect":
            raise InputError("method is for a solve over a horizon, so does not go with stationary")
    kind = _StationaryStarts if stationary else _TimedStarts
    search: _Starts[Any] = kind(check_game(game), max(check_tol(tol), _SEARCH_TOL), max_seconds)

    def describe(tried: int, found: int) -> tuple[float, str]:
        # One more start may follow for each pair of equilibria, and a last solve for each one.
        expected = starts + min(math.comb(found, 2), starts) + found
        return tried / expected, f"{tried} tried, {found} found"

    with reporting(progress, "Searching", describe) as search.progress:
        search.attempt(None, is_newton=False)
        for index in range(starts - 1 if game.mean_fields else 0):
            is_newton = index >= len(game.states) and index % 2 == 1
            search.attempt(_random_field(game, index, random), is_newton)
        for _, pair in zip(range(starts), search.pairs(), strict=False):
            search.attempt(search.watershed(*pair), is_newton=True)
        return _certified(search, method, tol)


def _certified(search: _Starts[_Result], method: str, tol: float) -> Equilibria[_Result]:
    """Solve again to `tol` from each rough equilibrium."""
    certified, uncertified = [], []
    for rough, hits in zip(search.found, search.hits, strict=True):
        try:
            eq = search.refined(rough, method, tol)
        except ConvergenceError as error:
            eq, search.error = None, error
        if eq is not None and search.is_same(eq, rough):
            certified.append((eq, hits))
        else:
            uncertified.append(rough)
    if not search.found and search.refusal is not None:
        raise search.refusal
    if not certified:
        message = (
            f"none of {search.tried} starts led to an equilibrium. In the last, {search.error}"
        )
        raise ConvergenceError(message, search.error.best if search.error else None)
    solutions, counts = zip(*sorted(certified, key=lambda item: item[0].cost), strict=True)
    return Equilibria(solutions, counts, search.tried - sum(search.hits), tuple(uncertified))


@dataclass
class _Starts(ABC, Generic[_Result]):
    """The starts that have been tried, and the distinct equilibria to which they led."""

    game: Game
    tol: float
    max_seconds: float | None
    progress: Callable[[int, int], None] | None = None
    found: list[_Result] = field(default_factory=list)
    hits: list[int] = field(default_factory=list)
    tried: int = 0
    error: ConvergenceError | None = None  # the latest
    refusal: InputError | None = None  # of a start whose long run the equations do not determine

    @abstractmethod
    def solved(self, guess: Piecewise | None, is_newton: bool) -> _Result | None:
        """Solve from these mean fields. If `is_newton`, take no damped step first."""

    @abstractmethod
    def refined(self, rough: _Result, method: str, tol: float) -> _Result:
        """Solve again from an equilibrium, to a smaller tolerance."""

    @abstractmethod
    def difference(self, one: _Result, other: _Result) -> float:
        """Return the largest difference between the mean fields of two equilibria."""

    @abstractmethod
    def watershed(self, one: _Result, other: _Result) -> Piecewise:
        """Find mean fields between two equilibria, from which iteration drifts towards neither."""

    def attempt(self, guess: Piecewise | None, is_newton: bool) -> None:
        self.tried += 1
        try:
            if (result := self.solved(guess, is_newton)) is not None:
                self._keep(result)
        except ConvergenceError as error:
            self.error = error
        if self.progress is not None:
            self.progress(self.tried, len(self.found))

    def _keep(self, result: _Result) -> None:
        for index, known in enumerate(self.found):
            if self.is_same(result, known):
                self.hits[index] += 1
                return
        self.found.append(result)
        self.hits.append(1)

    def is_same(self, one: _Result, other: _Result) -> bool:
        return self.difference(one, other) <= _DISTINCT * self.tol

    def pairs(self) -> Iterator[tuple[_Result, _Result]]:
        """Yield every pair of equilibria, also of those that are found meanwhile."""
        for index, later in enumerate(self.found):
            for earlier in self.found[:index]:
                yield earlier, later


def _turning_point(drift: Callable[[float], float]) -> float:
    """Bisect for the part of the way, from 0 to 1, at which a drift turns from back to onward."""
    low, high = 0.0, 1.0
    with suppress(Breakdown, Exhausted):
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if drift(middle) > 0 else (middle, high)
    return (low + high) / 2


class _TimedStarts(_Starts[Solution]):
    def solved(self, guess: Piecewise | None, is_newton: bool) -> Solution:
        problem = Problem(self.game.system)
        setup = discretisation(self.game, self.tol, max_seconds=self.max_seconds)
        run = Run(
            self.game, problem, setup, Indirect(), "indirect", self.tol, History(_SEARCH_ITERATIONS)
        )
        try:
            start = cold_start(problem, setup, guess)
            return solve_to_tolerance(run, replace(start, damping=0.0) if is_newton else start)
        except Exhausted as reason:
            raise run.failure(reason, None) from None

    def refined(self, rough: Solution, method: str, tol: float) -> Solution:
        return solve(self.game, method, tol, guess=rough, max_seconds=self.max_seconds)

    def difference(self, one: Solution, other: Solution) -> float:
        return field_difference(one, other)

    def watershed(self, one: Solution, other: Solution) -> Piecewise:
        ends = one.curves.field, other.curves.field
        mesh = Mesh.common(
            np.union1d(np.append(ends[0].mesh.start, one.horizon), ends[1].mesh.start)
        )
        nodes = gauss_points(ends[0].size)
        t = mesh.times(nodes)
        across = (ends[1](t) - ends[0](t)) * mesh.width[:, None, None]

        def between(part: float) -> Piecewise:
            return interpolate(
                mesh, len(nodes), lambda t: ends[0](t) * (1 - part) + ends[1](t) * part
            )

        def drift(part: float) -> float:
            # The first response forgets whatever is unnatural in a blend; the second drifts.
            once = self._image(between(part))
            return np.sum((self._image(once)(t) - once(t)) * across)

        return between(_turning_point(drift))

    def _image(self, mean_fields: Piecewise) -> Piecewise:
        """Return the mean fields of the best responses to these, with budgets left unpriced."""
        problem = Problem(self.game.system)
        setup = discretisation(self.game, self.tol, max_seconds=self.max_seconds)
        start = cold_start(problem, setup, mean_fields)
        response = Indirect().respond(Request(problem, setup, start.flow, 1e-5), start.guess)
        point = FixedPoint(problem, setup, start.flow, response, 1e-5)
        return point.move(point.residual).flow.field


class _StationaryStarts(_Starts[StationarySolution]):
    def solved(self, guess: Piecewise | None, is_newton: bool) -> StationarySolution | None:
        """Start from the guess's mean fields at t = 0. Newton's method always comes first."""
        given = None
        if guess is not None:
            fields = np.clip(guess(np.zeros(1))[0], *self.game.system.field_range(np.zeros(())))
            given = dict(zip(self.game.mean_fields, fields, strict=True))
        try:
            return solve_stationary(self.game, self.tol, given, self.max_seconds)
        except ClosedSetsError as refusal:
            self.refusal = refusal
            return None

    def refined(self, rough: StationarySolution, method: str, tol: float) -> StationarySolution:
        if rough.certificate.error_estimate <= tol:  # as usual, since roots are found to rounding
            return replace(rough, tol=tol)
        return solve_stationary(self.game, tol, rough, self.max_seconds)

    def difference(self, one: StationarySolution, other: StationarySolution) -> float:
        return float(np.abs(one.profile.field - other.profile.field).max(initial=0.0))

    def watershed(self, one: StationarySolution, other: StationarySolution) -> Piecewise:
        first = StationarySystem.of(self.game.system, one.profile)
        terms, start = first.terms, first.point
        across = np.append(other.profile.field, other.profile.price) - start.field

        def drift(part: float) -> float:
            point = responded(terms, start._replace(field=start.field + part * across))
            made = terms.with_own_fields(point._replace(mass=long_run(terms, point)))
            return (made.field - point.field) @ (across / terms.scales.field**2)

        with np.errstate(all="ignore"):
            fields = np.delete(start.field + _turning_point(drift) * across, terms.prices)
        return Piecewise(Mesh.common(np.array([0.0, self.game.horizon])), fields[None, None])


def _random_field(game: Game, index: int, random: np.random.Generator) -> Piecewise:
    """Draw the mean fields of a path of distributions, so that a population could make them.

    The first paths keep everyone in one state. Later ones are straight between random
    distributions, which are drawn once for all times or all classes as often as not.
    """
    system, states = game.system, len(game.states)
    if index < states:
        masses = np.eye(1, states, index)[0]
    else:
        times, classes = random.choice([1, _PIECES + 1]), random.choice([1, game.classes])
        masses = random.dirichlet(np.full(states, 0.5), size=(times, classes))
    masses = np.broadcast_to(masses, (_PIECES + 1, game.classes, states))
    knots = np.linspace(0.0, game.horizon, _PIECES + 1)
    control = system.lower
    if system.equations.formulas.control_fields:
        lower, upper = made_finite(system.lower, system.upper)
        position = index % 2 if index < states else random.beta(0.5, 0.5, lower.shape)
        control = normalised(system.choices, lower + (upper - lower) * position)
    values = system.mean_fields(knots, masses, control)
    lines = np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=1) / 2
    return Piecewise(Mesh.common(knots), lines)
