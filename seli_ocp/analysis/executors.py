"""Choose where a sweep's points are solved."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..errors import InputError, brief, check_count
from ..numerics.workers import Workers, usable_cores

_MOST_WORKERS = 4096
LOST = "the connection to the Dask scheduler was lost"


def choose(executor: Any, workers: int | None) -> tuple[AbstractContextManager[Executor], int]:
    """An executor, which shuts down on exit only if it is ours; and how many tasks to give it."""
    if workers is not None:
        workers = check_count("workers", workers, most=_MOST_WORKERS)
    if hasattr(executor, "get_executor"):
        return nullcontext(_OnDask(executor)), workers or max(len(executor.nthreads()), 1)
    width = workers or usable_cores()
    if executor is None:
        return Workers(width) if width > 1 else _InThisProcess(), width
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures Executor or Dask Client, got {brief(executor)}"
        )
    return nullcontext(executor), width


def is_lost(executor: Executor) -> bool:
    """Whether the tasks under way may never end: Dask can drop one along with its scheduler."""
    return isinstance(executor, _OnDask) and executor._client.status != "running"


class _InThisProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class _OnDask(Executor):
    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # A task given to a client that then fails to reconnect would never end.
        while self._client.status == "connecting":
            time.sleep(0.05)
        if self._client.status != "running":
            raise ConnectionError(LOST)
        return self._executor.submit(fn, *args, **kwargs)
