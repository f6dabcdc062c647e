"""Stop long work: at a deadline, or on Ctrl-C, which CasADi swallows or turns into another error.

Every loop that may run long calls `check`, down to the evaluation of one block of points.
"""

from __future__ import annotations

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .failures import OutOfTime


class _State(threading.local):
    pending = False
    deadline = math.inf  # on the clock of time.perf_counter
    is_held = False
    is_watched = False


_state = _State()


@contextmanager
def watched() -> Iterator[None]:
    """Remember a Ctrl-C, so that `check` raises it again if it was lost."""
    previous = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if _state.is_watched or not is_main or previous is not signal.default_int_handler:
        yield
        return

    def handle(*_: Any) -> None:
        _state.pending = True
        if not _state.is_held:
            raise KeyboardInterrupt

    def report(unraisable: Any) -> None:
        # Since Python 3.13, a Ctrl-C that compiled code drops is also printed.
        if unraisable.exc_type is not KeyboardInterrupt:
            hook(unraisable)

    _state.is_watched = True
    hook, sys.unraisablehook = sys.unraisablehook, report
    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        sys.unraisablehook = hook
        was_pending, _state.pending, _state.is_watched = _state.pending, False, False
        if was_pending:
            raise KeyboardInterrupt from None


@contextmanager
def held() -> Iterator[None]:
    """Within `watched`, put off a Ctrl-C until the block ends."""
    _state.is_held = True
    try:
        yield
    finally:
        _state.is_held = False
    check()


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within the block, `check` raises `OutOfTime` after this deadline, and after no other."""
    previous, _state.deadline = _state.deadline, deadline
    try:
        yield
    finally:
        _state.deadline = previous


def is_pending() -> bool:
    return _state.pending or _is_late()


def check() -> None:
    if _state.pending:
        raise KeyboardInterrupt
    if _is_late():
        raise OutOfTime("the time allowed by max_seconds ran out")


def _is_late() -> bool:
    return _state.deadline < math.inf and time.perf_counter() > _state.deadline
