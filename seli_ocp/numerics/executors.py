"""Run tasks on an executor that the user gives: any of `concurrent.futures`, or Dask's."""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, wait
from typing import Any

from ..errors import InputError, brief
from ..version import __version__
from . import interrupts
from .workers import usable_cores

LOST = "the connection to the Dask scheduler was lost"
# CasADi's symbols and MUMPS are not safe in threads, and a Dask worker may have several.
ONE_AT_A_TIME = threading.Lock()
_POLL_SECONDS = 0.05  # between looks at the deadline, at Ctrl-C and at Dask's connection


class Borrowed(Executor):
    """This wraps the user's executor or Dask client. Shutting it down leaves theirs running."""

    def __init__(self, given: Any) -> None:
        self._client, self._executor = None, given
        options: dict[str, Any] = {}
        if hasattr(given, "get_executor"):
            self._client = given
        elif not isinstance(given, Executor):
            raise InputError(
                f"executor must be a concurrent.futures Executor or Dask Client, got {brief(given)}"
            )
        elif hasattr(getattr(given, "_client", None), "get_executor"):
            # Dask's executor has no public way to tell that its client has lost the scheduler.
            self._client, options = vars(given)["_client"], getattr(given, "_kwargs", {})
        if self._client is not None:
            _check_client(self._client)
            # Dask would hash a "pure" task's arguments, and might confuse it with an earlier one.
            self._executor = self._client.get_executor(**options | {"pure": False})

    def count_workers(self) -> int:
        """Count a Dask cluster's workers. Other executors do not say, so count the cores."""
        return usable_cores() if self._client is None else max(len(self._client.nthreads()), 1)

    @property
    def is_lost(self) -> bool:
        """Whether the tasks under way may never end: Dask can drop one along with its scheduler."""
        return self._client is not None and self._client.status != "running"

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # A task given to a client that then fails to reconnect would never end.
        while self._client is not None and self._client.status == "connecting":
            interrupts.check()
            time.sleep(_POLL_SECONDS)
        if self.is_lost:
            raise ConnectionError(LOST)
        return self._executor.submit(fn, *args, **kwargs)

    def map(self, fn: Callable[..., Any], *iterables: Iterable[Any], **_: Any) -> Iterator[Any]:
        """Run all the tasks, and then give their results in order.

        Tasks and results travel as bytes, so that no thread of the executor touches CasADi's
        objects. The workers may be threads of this very process, so the caller does not go on,
        even after a task has failed, while another is running.
        """
        futures: list[Future[bytes]] = []
        try:
            for arguments in zip(*iterables, strict=False):
                futures.append(self.submit(_run, pickle.dumps((fn, arguments)), __version__))
            while wait(futures, timeout=_POLL_SECONDS).not_done:
                interrupts.check()
                if self.is_lost:
                    raise ConnectionError(LOST)
        finally:
            for future in futures:
                future.cancel()
        if any(future.cancelled() for future in futures):
            raise ConnectionError(LOST if self.is_lost else "the executor cancelled a task")
        return (pickle.loads(future.result()) for future in futures)


def check_release(version: str) -> None:
    """In a worker, refuse a task from another release, whose objects may differ from these."""
    if version != __version__:
        raise RuntimeError(f"the worker has seli-ocp {__version__}, and the caller {version}")


def _check_client(client: Any) -> None:
    if getattr(client, "asynchronous", False):
        raise InputError("executor is an asynchronous Dask client; give a blocking one")
    if client.status not in ("running", "connecting"):
        raise InputError(f"executor is a Dask client that is {client.status}; give a running one")


def _run(task: bytes, version: str) -> bytes:
    check_release(version)
    with ONE_AT_A_TIME:
        function, arguments = pickle.loads(task)
        return pickle.dumps(function(*arguments))
