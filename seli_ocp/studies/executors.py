"""Choose where a sweep's points are solved."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager
from typing import Any

from ..errors import check_count
from ..numerics.executors import Borrowed
from ..numerics.workers import Workers, usable_cores

_MOST_WORKERS = 4096


def choose(executor: Any, workers: int | None) -> tuple[AbstractContextManager[Executor], int]:
    """An executor, which shuts down on exit only if it is ours; and how many tasks to give it."""
    if workers is not None:
        workers = check_count("workers", workers, most=_MOST_WORKERS)
    if executor is not None:
        borrowed = Borrowed(executor)
        return borrowed, workers or borrowed.count_workers()
    width = workers or usable_cores()
    return Workers(width) if width > 1 else _InThisProcess(), width


def is_lost(executor: Executor) -> bool:
    return isinstance(executor, Borrowed) and executor.is_lost


class _InThisProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future
