"""`compare`: the methods side by side on one game."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

from ..errors import ConvergenceError, InputError, check_count, check_name
from ..model.game import Game
from ..numerics.history import Iteration
from ..results.solution import Solution
from ..solvers.api import best_response, solve
from ..solvers.options import METHODS, SMALLEST_TOL, check_game, check_tol
from ..solvers.progress import Descent, check_progress, reporting
from ..text import html_table, shortened, table_lines
from .differences import Difference, difference, value_difference

_SWEEP_ONLY = ("epsilon", "damping")
_OPTIONS = ("guess", "scheme", "degree", "mesh", "max_iterations", "max_intervals", "max_seconds")
_HEADER = (
    *("method", "status", "seconds", "iterations", "IPOPT", "intervals"),
    *("error", "exploitability", "control gap"),
)
_DIFFERENCE_HEADER = ("difference", *(name.replace("_", " ") for name in Difference._fields))
_LONGEST_NOTE = 500  # letters in a notebook, which holds a failure's cause and its advice


@dataclass(frozen=True)
class Trial:
    """One method's part in a comparison.

    Attributes
    ----------
    solution : Solution or None
        The method's result. After a failure it is the best iterate, or None if there was none.
    seconds : float
        The CPU time of a solve and its certificate, which other work on the machine hardly
        disturbs. It leaves out one-off compilation, unless the method failed.
    failure : str or None
        The message of the method's `ConvergenceError`, or None if it did not fail.
    """

    solution: Solution | None
    seconds: float
    failure: str | None = None

    @property
    def status(self) -> str:
        """One of "converged", "failed" and "above tol".

        The last means that a fixed `mesh` or an `epsilon` stopped the method short of `tol`.
        """
        if self.failure is not None or self.solution is None:
            return "failed"
        return "converged" if self.solution.converged else "above tol"


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as tables, and displays as tables in a notebook.

    Attributes
    ----------
    tol : float
        The tolerance that every method was given.
    trials : dict of Trial
        Each method's result and time, by the method's name.
    differences : dict of Difference
        How far apart the results are, for each pair of methods that did not fail. A key is a pair
        of names in the order of `methods`, such as `("direct", "indirect")`.
    costate_gap : float or None
        The largest distance from the direct method's costates to the HJ value function under the
        same mean fields, relative to max(1, `|u|`). It is None if either is missing.
    """

    tol: float
    trials: dict[str, Trial]
    differences: dict[tuple[str, str], Difference]
    costate_gap: float | None

    def __repr__(self) -> str:
        parts = ["\n".join(table_lines(_HEADER, self._trial_rows(), labels=2))]
        if self.differences:
            parts.append("\n".join(table_lines(_DIFFERENCE_HEADER, self._difference_rows())))
        return "\n\n".join(parts + self._notes())

    def _repr_html_(self) -> str:
        title, rows = f"The methods at tol = {self.tol:g}", self._trial_rows()
        notes = [shortened(note, _LONGEST_NOTE) for note in self._notes()]
        if not self.differences:
            return html_table(title, _HEADER, rows, labels=2, notes=notes)
        return html_table(title, _HEADER, rows, labels=2) + html_table(
            "Their largest differences", _DIFFERENCE_HEADER, self._difference_rows(), notes=notes
        )

    def _trial_rows(self) -> list[list[str]]:
        return [[method, *_cells(trial)] for method, trial in self.trials.items()]

    def _difference_rows(self) -> list[list[str]]:
        return [
            [" - ".join(pair), *(f"{x:.1e}" for x in figures)]
            for pair, figures in self.differences.items()
        ]

    def _notes(self) -> list[str]:
        notes = [f"{m} failed: {t.failure}" for m, t in self.trials.items() if t.failure]
        if self.costate_gap is None:
            return notes
        return [f"Direct costates against the HJ value function: {self.costate_gap:.1e}", *notes]


def compare(
    game: Game,
    methods: Iterable[str] = METHODS,
    tol: float = 1e-8,
    *,
    repeats: int = 1,
    progress: Callable[[str, Iteration], None] | bool | None = None,
    **options: Any,
) -> Comparison:
    """Solve a game by each method, and report their times, certificates and differences.

    A method that fails is reported as failed, and the rest go on.

    Parameters
    ----------
    game : Game
        The game to solve.
    methods : sequence of str, default ("direct", "indirect", "sweep")
        The methods of `solve` to run.
    tol : float, default 1e-8
        As for `solve`.
    repeats : int, default 1
        Each method first runs untimed, which compiles what it needs. Its time is the least of this
        many further runs, certificate included. A method that fails is timed on its only run.
    progress : bool or callable, optional
        True shows a bar in a notebook or on a terminal, and nothing if standard error is piped.
        A function is called as `progress(method, iteration)` with each `Iteration` of the untimed
        runs.
    **options
        Arguments of `solve`. `guess`, `scheme`, `degree`, `mesh`, `max_iterations`,
        `max_intervals` and `max_seconds` go to every method; `epsilon` and `damping` go to "sweep"
        alone.

    Returns
    -------
    Comparison
        A trial for each method, and the differences between their results.

    Raises
    ------
    InputError
        If a method or an option is unknown or not valid.

    Examples
    --------
    >>> result = so.compare(so.games.two_state(), ["indirect", "sweep"], tol=1e-3)
    >>> result.trials["indirect"].status
    'converged'
    >>> result.differences["indirect", "sweep"].control < 2e-3
    True
    """
    check_game(game)
    chosen, tol, repeats = _check_methods(methods), check_tol(tol), check_count("repeats", repeats)
    check_progress(progress, "(method, iteration)")
    for name in options:
        check_name("option", name, _OPTIONS + _SWEEP_ONLY)
        if name in _SWEEP_ONLY and "sweep" not in chosen:
            raise InputError(f"{name} belongs to the method 'sweep', which is not among {chosen}")
    trials, descent = {}, Descent(tol)

    def describe(method: str, step: Iteration) -> tuple[float, str]:
        return descent.among(chosen.index(method), len(chosen), method, step)

    with reporting(progress, "Comparing", describe) as report:
        for method in chosen:
            own = {k: v for k, v in options.items() if method == "sweep" or k not in _SWEEP_ONLY}
            if method == "sweep" and game.budgets:
                trials[method] = Trial(None, 0.0, "Algorithm 1 cannot price a budget.")
            else:
                each = None if report is None else partial(report, method)
                trials[method] = _trial(partial(solve, game, method, tol, **own), repeats, each)
        solved = {m: t.solution for m, t in trials.items() if t.solution and t.failure is None}
        pairs = {(a, b): difference(solved[a], solved[b]) for a, b in combinations(solved, 2)}
        gap = _costate_gap(game, solved["direct"]) if "direct" in solved else None
    return Comparison(tol, trials, pairs, gap)


def _check_methods(methods: Any) -> list[str]:
    names = [methods] if isinstance(methods, str) or not isinstance(methods, Iterable) else methods
    chosen = list(dict.fromkeys(check_name("method", name, METHODS) for name in names))
    if not chosen:
        raise InputError(f"methods is empty; choose from {', '.join(METHODS)}")
    return chosen


def _trial(run: Callable[..., Solution], repeats: int, progress: Any) -> Trial:
    timed = []
    for index in range(repeats + 1):
        started = time.thread_time()
        try:
            solution = run(progress=None if index else progress)
        except ConvergenceError as error:
            return Trial(error.best, time.thread_time() - started, str(error))
        timed.append(Trial(solution, time.thread_time() - started))
    return min(timed[1:], key=lambda trial: trial.seconds)


def _costate_gap(game: Game, direct: Solution) -> float | None:
    for tol in (max(min(direct.tol, 1e-8) / 100, 10 * SMALLEST_TOL), direct.tol):
        try:
            return value_difference(direct, best_response(game, direct, "indirect", tol))
        except ConvergenceError:
            continue
    return None


def _cells(trial: Trial) -> list[str]:
    cells, eq = [trial.status, f"{trial.seconds:.3f}"], trial.solution
    if eq is None:
        return cells + [""] * 6
    check = eq.certificate
    figures = (check.error_estimate, check.exploitability, check.control_gap)
    return [
        *cells,
        str(eq.iterations),
        str(eq.ipopt_iterations or "-"),
        str(eq.intervals),
        *(f"{x:.1e}" for x in figures),
    ]
