"""Read a `progress` argument: True for a bar, a function to call, or False or None for neither."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, brief
from ..numerics import interrupts
from ..numerics.history import Iteration
from .progress_bar import bar

Progress: TypeAlias = Callable[[int, int], None] | bool
Report: TypeAlias = Callable[[float], None]  # takes the fraction of the work that is done

# The part of a solve's bar that its iterations fill. The certificate follows them.
_ITERATING = 0.9


def check_progress(progress: object, arguments: str) -> None:
    """`arguments` are those that a function would be called with."""
    if not (progress is None or isinstance(progress, bool | np.bool_) or callable(progress)):
        raise InputError(
            f"progress must be True, False or a function of {arguments}, got {brief(progress)}"
        )


@contextmanager
def reporting(
    progress: Any, title: str, describe: Callable[..., tuple[float | None, str]]
) -> Iterator[Callable[..., None] | None]:
    """The function that the enclosed work is to call, if any, for a checked `progress`.

    `describe` turns that function's arguments into the bar's fraction and text.
    """
    if callable(progress):
        yield progress
    elif not progress:
        yield None
    else:
        with bar(title) as show:
            try:
                yield lambda *arguments: show(*describe(*arguments))
            except Exception:
                interrupts.check()  # CasADi may have turned a Ctrl-C into this error
                raise


@contextmanager
def in_percent(progress: Progress | None, title: str) -> Iterator[Report]:
    """Check `progress`, and pass each reported fraction on to it as (done, total) in percent."""
    check_progress(progress, "(done, total)")
    with reporting(progress, title, lambda done, total: (done / total, f"{done}%")) as report:
        yield lambda fraction: None if report is None else report(int(100 * fraction + 1e-9), 100)


class Descent:
    """Describes a solve's iterations. Their number is not known, so the bar counts digits.

    It is empty at a residual of 1 or more, and nearly full at `tol`. It never goes back.
    """

    def __init__(self, tol: float) -> None:
        self._digits, self._fraction = max(-math.log10(tol), 1.0), 0.0

    def __call__(self, step: Iteration) -> tuple[float, str]:
        if step.number == 1:
            self._fraction = 0.0
        if step.residual < 1:
            digits = -math.log10(step.residual) if step.residual > 0 else math.inf
            self._fraction = max(self._fraction, _ITERATING * min(digits / self._digits, 1.0))
        return self._fraction, f"iteration {step.number}, residual {step.residual:.1e}"

    def among(self, index: int, count: int, name: str, step: Iteration) -> tuple[float, str]:
        """For one of `count` solves that share a bar."""
        fraction, text = self(step)
        return (index + fraction) / count, f"{name}, {text}"
