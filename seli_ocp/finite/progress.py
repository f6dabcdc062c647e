"""The work reports the fraction that is done; a user's function gets (done, total)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from ..errors import check_progress

Progress: TypeAlias = Callable[[int, int], None]
Report: TypeAlias = Callable[[float], None]


def reporter(progress: Progress | None) -> Report:
    check_progress(progress, "(done, total)")
    if progress is None:
        return lambda fraction: None
    return lambda fraction: progress(int(100 * fraction + 1e-9), 100)
