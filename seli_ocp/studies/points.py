"""Solve one point of a sweep, in whichever process is given it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from ..errors import ConvergenceError, InputError
from ..model.game import Game
from ..model.spec import Spec, unpacked
from ..numerics import interrupts, memory
from ..numerics.executors import ONE_AT_A_TIME, check_release
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from ..solvers.api import evaluate, solve
from ..solvers.planner.api import solve_planner
from ..solvers.stationary import solve_stationary
from .grid import Point, game_at, options_at
from .prediction import predict, stretched
from .settings import Entry, read_entry

Answer: TypeAlias = Solution | StationarySolution

SOLVERS: dict[str, Callable[..., Answer]] = {
    "solve": solve,
    "solve_stationary": solve_stationary,
    "solve_planner": solve_planner,
    "evaluate": evaluate,
}
SOLVED, NOT_CONVERGED, INVALID, CRASHED = "solved", "not converged", "invalid", "crashed"
FIGURES = ("error_estimate", "exploitability", "iterations", "seconds")


@dataclass(frozen=True)
class Job:
    """What every point of one sweep shares."""

    solver: str  # one of SOLVERS
    # The game's definition and the solver's options. A planner's terms use the game's symbols, so
    # the two are packed together, and unpacked once in each process.
    problem: bytes
    axes: tuple[Entry, ...]
    columns: tuple[Entry, ...]  # one without a class is the population's mean
    keep: bool
    version: str


@dataclass(frozen=True)
class Record:
    point: Point
    status: str
    message: str = ""
    results: dict[str, float] = field(default_factory=dict)  # in the order of the columns
    figures: dict[str, float] = field(default_factory=dict)  # those of FIGURES that are known


def own_name(game: Game, name: str) -> str:
    """Name one of the table's own columns, adding underscores while the game uses that name."""
    while name in game.spec.symbols():
        name += "_"
    return name


def read_columns(
    game: Game, report: Any, levers: Sequence[str], limits: Sequence[str]
) -> tuple[Entry, ...]:
    """List the columns: the mean cost, the mean fields, and then what the user asks for."""
    prices = [f"shadow_price[{name}]" for name in (*game.budgets, *limits)]
    shared = {*game.mean_fields, *prices[len(game.budgets) :]}
    states = [f"{kind}[{state}]" for kind in ("distribution", "value") for state in game.states]
    cost = own_name(game, "cost")
    names = [cost, *game.mean_fields, *game.controls, *states, *game.outputs, *levers, *prices]
    if isinstance(report, str) or not isinstance(report, Sequence):
        report = [report]
    columns = {}
    for label in (cost, *game.mean_fields, *report):
        _, name, entry = read_entry(game, label, "quantity", names)
        if name in shared and entry is not None:
            what = "a mean field" if name in game.mean_fields else "a planner's limit"
            raise InputError(f"all classes share {what}, so report {name!r}, not {label!r}")
        columns[label] = Entry(label, name, entry)
    return tuple(columns.values())


@interrupts.watched()
@memory.reported()
def solve_point(
    job: Job, point: Point, neighbours: Sequence[tuple[Point, Answer]]
) -> tuple[Record, Answer | None]:
    """Solve one point. `neighbours` are solved points on a line through it, nearest first."""
    check_release(job.version)
    with ONE_AT_A_TIME:
        started = time.perf_counter()
        solution, status, message = None, SOLVED, ""
        try:
            solution = _solve(job, point, neighbours)
        except ConvergenceError as error:
            solution, status, message = error.best, NOT_CONVERGED, str(error)
        except InputError as error:
            status, message = INVALID, str(error)
        if status == SOLVED and solution is not None and not solution.converged:
            status, message = NOT_CONVERGED, f"the error is above tol={solution.tol:g}"
        figures = {"seconds": time.perf_counter() - started}
        if solution is not None:
            figures["error_estimate"] = float(solution.certificate.error_estimate)
            figures["exploitability"] = float(solution.certificate.exploitability)
        if isinstance(solution, Solution):
            figures["iterations"] = solution.iterations
        if solution is None or status != SOLVED:
            return Record(point, status, message, figures=figures), None
        record = Record(point, status, results=_results(solution, job.columns), figures=figures)
        # The next plan starts from this one's levers, which are among the stored curves.
        return record, without_game(solution, job.keep or job.solver == "solve_planner")


def without_game(result: Answer, keeps_terms: bool) -> Answer:
    """Reduce a result to plain arrays. If it `keeps_terms`, they include outputs and parameters."""
    if not isinstance(result, Solution):
        return replace(result, game=None)
    if keeps_terms:
        return result.without_game()
    return replace(result, game=None, extremal=None, stored={}, stored_parameters=result.parameters)


@lru_cache(maxsize=2)
def _unpacked(problem: bytes) -> tuple[Game, dict[str, Any]]:
    definition, options = unpacked(problem)
    return Game(Spec(**definition)), options


def _solve(job: Job, point: Point, neighbours: Sequence[tuple[Point, Any]]) -> Answer:
    game, options = _unpacked(job.problem)
    game, options = game_at(game, job.axes, point), options_at(options, job.axes, point)

    def starting_from(guess: Any) -> Answer:
        if job.solver == "solve_planner" and isinstance(guess, Solution):
            guess = stretched(guess, game.horizon)
        return SOLVERS[job.solver](game, **options | ({} if guess is None else {"guess": guess}))

    if neighbours and job.solver != "evaluate":
        offsets = [math.fsum(np.subtract(at, point)) for at, _ in neighbours]
        solved = [solution for _, solution in neighbours]
        try:
            return starting_from(predict(solved, offsets) if job.solver == "solve" else solved[0])
        except ConvergenceError:
            pass  # the branch may have ended, so no point fails without a fresh start
    return starting_from(options.get("guess"))


def _results(result: Any, columns: Sequence[Entry]) -> dict[str, float]:
    """Read the columns from a result: at the horizon, unless the result is stationary."""
    at = (result.horizon,) if isinstance(result, Solution) else ()
    readers: dict[str, Callable[..., Any]] = {
        **dict.fromkeys(result.parameters, result.parameter),
        **dict.fromkeys(result.mean_fields, result.mean_field),
        **dict.fromkeys(result.controls, result.control),
        **dict.fromkeys(result.outputs, result.output),
    }
    results = {}
    for label, name, entry in columns:
        kind, _, inner = name.removesuffix("]").partition("[")
        if name == columns[0].name:
            values = result.cost if entry is None else result.class_costs
        elif inner and kind == "shadow_price":
            values = result.shadow_prices[inner]
        else:
            values = getattr(result, kind)(inner, *at) if inner else readers[name](name, *at)
        if np.ndim(values):
            values = result.share @ values if entry is None else np.asarray(values)[entry]
        results[label] = float(values)
    return results
