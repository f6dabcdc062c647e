"""Check the options of a solve, and choose what the user left open."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, brief, check_count, check_name, check_positive
from ..model.game import Game
from ..model.values import numbers
from ..numerics import Array, schemes
from ..numerics.executors import Borrowed
from ..numerics.mesh import RESOLUTION
from ..numerics.refinement import Lattice
from ..numerics.workers import Workers
from ..response.footprint import FEWEST_CELLS, require_room
from ..response.gradual import has_many_controls
from ..response.problem import Discretisation

METHODS = ("direct", "indirect", "sweep")
SCHEMES = ("radau", "gauss")
SMALLEST_TOL = 1e-13
MAX_ITERATIONS = 200
MAX_INTERVALS = 2000


def check_game(game: Any) -> Game:
    if not isinstance(game, Game):
        raise InputError(f"game must be a Game, from seli() or Model.build(); got {brief(game)}")
    return game


def check_tol(tol: Any) -> float:
    if check_positive("tol", tol) < SMALLEST_TOL:
        raise InputError(
            f"tol={tol:g} is beyond what double precision can reach; the least is {SMALLEST_TOL:g}"
        )
    return float(tol)


def discretisation(
    game: Game,
    tol: float,
    scheme: str = "radau",
    degree: int | None = None,
    mesh: Any = None,
    max_intervals: int = MAX_INTERVALS,
    max_seconds: float | None = None,
) -> Discretisation:
    """Check how a solve is to be discretised and limited, and start its clock."""
    check_name("scheme", scheme, SCHEMES)
    check_count("max_intervals", max_intervals)
    if degree is None:
        # About one degree for each digit keeps the number of intervals level.
        degree = min(max(round(-math.log10(tol)), 6), 10)
    seconds = math.inf if max_seconds is None else check_positive("max_seconds", max_seconds)
    require_room(game.system, check_count("degree", degree, most=20), FEWEST_CELLS)
    return Discretisation(
        schemes.scheme(scheme, int(degree)),
        Lattice(game.horizon),
        None if mesh is None else _edges(mesh, game.horizon, max_intervals),
        max_intervals,
        skips_junctions=mesh is None and has_many_controls(game.system.equations),
        deadline=time.perf_counter() + seconds,
    )


@contextmanager
def shared_out(
    setup: Discretisation, workers: int | None, executor: Any
) -> Iterator[Discretisation]:
    """Yield `setup` with the processes that the user asked for, if any."""
    if executor is not None:
        if isinstance(executor, ThreadPoolExecutor):
            raise InputError(
                "executor must be a concurrent.futures executor of processes or a Dask client, as "
                f"IPOPT is not safe in threads; got {brief(executor)}"
            )
        borrowed = Borrowed(executor)
        count = borrowed.count_workers() if workers is None else check_count("workers", workers)
        yield replace(setup, executor=borrowed, workers=count)
    elif workers is None or check_count("workers", workers, most=256) == 1:
        yield setup
    else:
        with Workers(workers) as started:
            yield replace(setup, executor=started, workers=workers)


def _edges(mesh: Any, horizon: float, most: int) -> Array:
    if not np.iterable(mesh):
        intervals = check_count("mesh (limited by max_intervals)", mesh, most=most)
        return np.linspace(0.0, horizon, intervals + 1)
    edges, gap = numbers("mesh", mesh).copy(), RESOLUTION * horizon
    if abs(edges[0]) > gap or abs(edges[-1] - horizon) > gap or (np.diff(edges) <= 2 * gap).any():
        raise InputError(f"mesh must rise from 0 to the horizon {horizon:g}, got {brief(mesh)}")
    if len(edges) > most + 1:
        raise InputError(f"mesh has {len(edges) - 1} intervals, more than max_intervals={most}")
    edges[[0, -1]] = 0.0, horizon
    return edges
