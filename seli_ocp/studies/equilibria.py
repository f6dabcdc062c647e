"""`find_equilibria`: search from many starts, and keep the distinct results.

Iteration finds the equilibria that attract it. Between two of those there is usually one that
repels it, which Newton's method finds if it starts close enough. So the search first starts from
random mean fields, and then bisects between each pair of its finds for where the drift turns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import ConvergenceError, check_count, check_name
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
from ..solvers.api import solve
from ..solvers.options import check_game, check_tol, discretisation
from ..solvers.progress import check_progress, reporting
from ..solvers.refinement import solve_to_tolerance
from ..solvers.run import Run
from ..systems.reduced.fixed_point import FixedPoint
from ..systems.reduced.start import cold_start
from ..text import few_rows, html_table, shortened
from .differences import field_difference

_SEARCH_TOL = 1e-6
_SEARCH_ITERATIONS = 80
_MOST_STARTS = 100_000
_PIECES = 4  # of a random start
_BISECTIONS = 10
_MOST_FIELDS = 4  # columns of mean fields in a notebook


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Sequence[Solution]):
    """The result of `find_equilibria`: a sequence of solutions, cheapest first.

    The game may have other equilibria. In a notebook, this displays as a table.

    Attributes
    ----------
    hits : tuple of int
        How many starts led to each equilibrium.
    failed : int
        How many starts led to none.
    uncertified : tuple of Solution
        Further equilibria that met 1e-6 but could not reach `tol`, as happens at a fold, where two
        equilibria merge.
    """

    _solutions: tuple[Solution, ...]
    hits: tuple[int, ...]
    failed: int
    uncertified: tuple[Solution, ...]

    def __repr__(self) -> str:
        costs = ", ".join(f"{solution.cost:.8g}" for solution in self)
        extra = f"; {len(self.uncertified)} uncertified" if self.uncertified else ""
        return f"<Equilibria: {len(self)}, with costs {costs}; {self.failed} starts failed{extra}>"

    def _repr_html_(self) -> str:
        fields = self[0].mean_fields[:_MOST_FIELDS]

        def row(index: int) -> list[Any]:
            eq = self[index]
            final, error = eq.mean_field(fields, eq.horizon).tolist(), eq.certificate.error_estimate
            return [index, eq.cost, *final, f"{error:.1e}", self.hits[index]]

        header = ["", "cost", *(f"{shortened(name)}(T)" for name in fields), "error", "hits"]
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
) -> Equilibria:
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
    """
    check_count("starts", starts, 1, _MOST_STARTS)
    check_name("method", method, ("indirect", "direct"))
    check_progress(progress, "(tried, found)")
    random = np.random.default_rng(check_count("seed", seed, 0))
    search = _Search(check_game(game), max(check_tol(tol), _SEARCH_TOL), max_seconds)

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


def _certified(search: _Search, method: str, tol: float) -> Equilibria:
    """Solve again to `tol` from each rough equilibrium."""
    certified, uncertified = [], []
    for rough, hits in zip(search.found, search.hits, strict=True):
        try:
            eq = solve(search.game, method, tol, guess=rough, max_seconds=search.max_seconds)
        except ConvergenceError as error:
            eq, search.error = None, error
        if eq is not None and search.is_same(eq, rough):
            certified.append((eq, hits))
        else:
            uncertified.append(rough)
    if not certified:
        message = (
            f"none of {search.tried} starts led to an equilibrium. In the last, {search.error}"
        )
        raise ConvergenceError(message, search.error.best if search.error else None)
    solutions, counts = zip(*sorted(certified, key=lambda item: item[0].cost), strict=True)
    return Equilibria(solutions, counts, search.tried - sum(search.hits), tuple(uncertified))


@dataclass
class _Search:
    game: Game
    tol: float
    max_seconds: float | None
    progress: Callable[[int, int], None] | None = None
    found: list[Solution] = field(default_factory=list)
    hits: list[int] = field(default_factory=list)
    tried: int = 0
    error: ConvergenceError | None = None  # the latest

    def attempt(self, guess: Piecewise | None, is_newton: bool) -> None:
        problem = Problem(self.game.system)
        setup = discretisation(self.game, self.tol, max_seconds=self.max_seconds)
        run = Run(
            self.game, problem, setup, Indirect(), "indirect", self.tol, History(_SEARCH_ITERATIONS)
        )
        self.tried += 1
        try:
            start = cold_start(problem, setup, guess)
            self._keep(solve_to_tolerance(run, replace(start, damping=0.0) if is_newton else start))
        except ConvergenceError as error:
            self.error = error
        except Exhausted as reason:
            self.error = run.failure(reason, None)
        if self.progress is not None:
            self.progress(self.tried, len(self.found))

    def _keep(self, solution: Solution) -> None:
        for index, known in enumerate(self.found):
            if self.is_same(solution, known):
                self.hits[index] += 1
                return
        self.found.append(solution)
        self.hits.append(1)

    def is_same(self, one: Solution, other: Solution) -> bool:
        return field_difference(one, other) <= 20 * self.tol

    def pairs(self) -> Iterator[tuple[Solution, Solution]]:
        """Every pair of equilibria, also of those that are found meanwhile."""
        for index, later in enumerate(self.found):
            for earlier in self.found[:index]:
                yield earlier, later

    def watershed(self, one: Solution, other: Solution) -> Piecewise:
        """Mean fields between two equilibria, from which iteration drifts towards neither."""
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

        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            try:
                # The first response forgets whatever is unnatural in a blend; the second drifts.
                once = self._image(between(middle))
                drift = np.sum((self._image(once)(t) - once(t)) * across)
            except (Breakdown, Exhausted):
                break
            low, high = (low, middle) if drift > 0 else (middle, high)
        return between((low + high) / 2)

    def _image(self, mean_fields: Piecewise) -> Piecewise:
        """The mean fields of the best responses to these, with any budgets left unpriced."""
        problem = Problem(self.game.system)
        setup = discretisation(self.game, self.tol, max_seconds=self.max_seconds)
        start = cold_start(problem, setup, mean_fields)
        response = Indirect().respond(Request(problem, setup, start.flow, 1e-5), start.guess)
        point = FixedPoint(problem, setup, start.flow, response, 1e-5)
        return point.move(point.residual).flow.field


def _random_field(game: Game, index: int, random: np.random.Generator) -> Piecewise:
    """The mean fields of some path of distributions, so that a population could produce them.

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
