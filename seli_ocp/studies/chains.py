"""Share a sweep's points among workers, in chains of neighbours that warm-start one another."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from ..errors import check_count
from ..numerics.executors import LOST, Borrowed
from ..numerics.workers import Workers, usable_cores
from .grid import Point
from .points import CRASHED, Answer, Job, Record, solve_point
from .prediction import MOST_NEIGHBOURS

_MOST_WORKERS = 4096


def choose(executor: Any, workers: int | None) -> tuple[AbstractContextManager[Executor], int]:
    """Return an executor, which shuts down on exit only if it is ours, and its number of tasks."""
    if workers is not None:
        workers = check_count("workers", workers, most=_MOST_WORKERS)
    if executor is not None:
        borrowed = Borrowed(executor)
        return borrowed, workers or borrowed.count_workers()
    width = workers or usable_cores()
    return Workers(width) if width > 1 else _InThisProcess(), width


class _InThisProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


@dataclass
class _Chain:
    ahead: deque[Point]
    behind: deque[tuple[Point, Answer]] = field(
        default_factory=lambda: deque(maxlen=MOST_NEIGHBOURS)
    )

    def neighbours(self, point: Point) -> list[tuple[Point, Answer]]:
        """Return the latest solved points in line with `point`, or else just the latest."""
        latest = list(self.behind)
        for axis in range(len(point)):
            others = [k for k in range(len(point)) if k != axis]
            line = [item for item in latest if all(item[0][k] == point[k] for k in others)]
            if line:
                return line
        return latest[:1]


def run_chains(
    job: Job, points: Sequence[Point], executor: Executor, width: int, warm_start: bool
) -> Generator[tuple[Record, Answer | None], None, None]:
    """Yield each point as it finishes, with `width` under way. A task is a single point."""
    width = min(width, len(points))
    chains = [
        _Chain(deque(points[k * len(points) // width : (k + 1) * len(points) // width]))
        for k in range(width)
    ]
    running: dict[Future[Any], tuple[_Chain, Point]] = {}

    def advance(chain: _Chain) -> None:
        if not chain.ahead:
            _share(max(chains, key=lambda other: len(other.ahead)), chain)
        if chain.ahead:
            point = chain.ahead.popleft()
            running[_submit(executor, job, point, chain.neighbours(point))] = chain, point

    try:
        for chain in chains:
            advance(chain)
        while running:
            # Neither a cancelled future nor, on Windows, Ctrl-C would end an endless wait.
            wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
            is_lost = isinstance(executor, Borrowed) and executor.is_lost
            for future in [future for future in running if future.done() or is_lost]:
                chain, point = running.pop(future)
                record, solution = _outcome(future, point)
                if solution is not None and warm_start:
                    chain.behind.appendleft((point, solution))
                yield record, solution
                advance(chain)
    finally:
        for future in running:
            future.cancel()


def _share(longest: _Chain, idle: _Chain) -> None:
    """Give an idle worker the far half of the longest chain."""
    idle.behind.clear()
    for _ in range((len(longest.ahead) + 1) // 2):
        idle.ahead.appendleft(longest.ahead.pop())


def _submit(executor: Executor, *arguments: Any) -> Future[Any]:
    try:
        return executor.submit(solve_point, *arguments)
    except Exception as error:  # such as a pool that an earlier crash has broken
        future: Future[Any] = Future()
        future.set_exception(error)
        return future


def _outcome(future: Future[Any], point: Point) -> tuple[Record, Answer | None]:
    if not future.done():
        return Record(point, CRASHED, f"ConnectionError: {LOST}"), None
    try:
        return future.result()
    except Exception as error:
        return Record(point, CRASHED, f"{type(error).__name__}: {error}"), None
