"""Solve one point of a sweep, in whichever process is given it."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..errors import ConvergenceError, InputError
from ..model.game import Game
from ..numerics import interrupts, memory
from ..numerics.executors import ONE_AT_A_TIME, check_release
from ..results.solution import Solution
from ..solvers.api import solve
from .entries import split_entry
from .grid import Axis, Point, game_at
from .prediction import predict

SOLVED, NOT_CONVERGED, INVALID, CRASHED = "solved", "not converged", "invalid", "crashed"
FIGURES = ("error_estimate", "exploitability", "iterations", "seconds")


class Column(NamedTuple):
    label: str
    quantity: str
    entry: int | None  # a class; or None, for the population's mean


@dataclass(frozen=True)
class Job:
    """What every point of one sweep shares."""

    game: bytes  # pickled once, and unpickled once in each process
    axes: tuple[Axis, ...]
    columns: tuple[Column, ...]
    options: Mapping[str, Any]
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
    """The name of one of the table's own columns, which gives way to any that the game uses."""
    while name in game.spec.symbols():
        name += "_"
    return name


def read_columns(game: Game, report: Any) -> tuple[Column, ...]:
    """The mean cost and the mean fields, and then what the user asks for."""
    states = [f"{kind}[{state}]" for kind in ("distribution", "value") for state in game.states]
    cost = own_name(game, "cost")
    names = [cost, *game.mean_fields, *game.controls, *states, *game.outputs]
    if isinstance(report, str) or not isinstance(report, Sequence):
        report = [report]
    columns = {}
    for label in (cost, *game.mean_fields, *report):
        name, entry = split_entry(game, label, "quantity", names)
        if name in game.mean_fields and entry is not None:
            raise InputError(f"all classes share a mean field, so report {name!r}, not {label!r}")
        columns[label] = Column(label, name, entry)
    return tuple(columns.values())


@interrupts.watched()
@memory.reported()
def solve_point(
    job: Job, point: Point, neighbours: Sequence[tuple[Point, Solution]]
) -> tuple[Record, Solution | None]:
    """`neighbours` are solved points on one line through this one, nearest first."""
    check_release(job.version)
    with ONE_AT_A_TIME:
        started = time.perf_counter()
        solution, status, message = None, SOLVED, ""
        try:
            solution = _solve(
                game_at(_unpickled(job.game), job.axes, point), job, point, neighbours
            )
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
            figures["iterations"] = solution.iterations
        if solution is None or status != SOLVED:
            return Record(point, status, message, figures=figures), None
        record = Record(point, status, results=_results(solution, job.columns), figures=figures)
        # Without its game, a solution travels as plain arrays.
        stored = solution.without_game().stored if job.keep else {}
        names = solution.parameters
        return record, replace(solution, game=None, stored=stored, stored_parameters=names)


@lru_cache(maxsize=2)
def _unpickled(game: bytes) -> Game:
    return pickle.loads(game)


def _solve(
    game: Game, job: Job, point: Point, neighbours: Sequence[tuple[Point, Solution]]
) -> Solution:
    if neighbours:
        offsets = [math.fsum(np.subtract(at, point)) for at, _ in neighbours]
        guess = predict([solution for _, solution in neighbours], offsets)
        try:
            return solve(game, guess=guess, **job.options)
        except ConvergenceError:
            pass  # the branch may have ended, so no point fails without a cold start
    return solve(game, **job.options)


def _results(solution: Solution, columns: Sequence[Column]) -> dict[str, float]:
    final = solution.quantities_at(np.array(solution.horizon), np.arange(solution.classes))
    final[columns[0].quantity] = solution.class_costs
    results = {}
    for label, name, entry in columns:
        values = final[name]
        if values.ndim:
            values = solution.share @ values if entry is None else values[entry]
        results[label] = float(values)
    return results
