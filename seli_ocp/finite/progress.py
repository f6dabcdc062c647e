"""The work reports the fraction that is done; a user's function, or a bar, gets (done, total)."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeAlias, TypeVar

from ..solvers.progress import check_progress, reporting

Progress: TypeAlias = Callable[[int, int], None] | bool
Report: TypeAlias = Callable[[float], None]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def with_bar(
    title: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Let a function's keyword `progress` be True, which shows a bar for as long as it runs."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @wraps(function)
        def shown(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            progress = kwargs.get("progress")
            check_progress(progress, "(done, total)")
            with reporting(progress, title, _in_percent) as report:
                kwargs["progress"] = report
                return function(*args, **kwargs)

        return shown

    return decorate


def reporter(progress: Progress | None) -> Report:
    """For use inside a function that has `with_bar`."""
    if not callable(progress):
        return lambda fraction: None
    return lambda fraction: progress(int(100 * fraction + 1e-9), 100)


def _in_percent(done: int, total: int) -> tuple[float, str]:
    return done / total, f"{done / total:.0%}"
