"""The two ways in which a call can fail, and helpers that word the messages."""

from __future__ import annotations

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_MOST_LISTED = 30  # names in a message


class InputError(ValueError):
    """An argument, a model or a file is not valid. The message names the cause.

    It is a `ValueError`.

    Examples
    --------
    >>> try:
    ...     so.solve(so.seli(), method="indirekt")
    ... except so.InputError as error:
    ...     print(error)
    unknown method 'indirekt'; did you mean 'indirect'?
    """


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance. The message says why, and what to try.

    It is a `RuntimeError`.

    Parameters
    ----------
    message : str
        Why the solve failed, and where its error is largest.
    best : Solution, optional
        Becomes the attribute of that name.

    Attributes
    ----------
    best : Solution or None
        The best iterate, whose `converged` is false; or None if there was no iterate. From
        `solve_stationary` it is a stationary result.

    Examples
    --------
    >>> try:
    ...     so.solve(so.seli(), "indirect", max_iterations=1)
    ... except so.ConvergenceError as error:
    ...     print(error.best.converged)
    False
    """

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Begin the message of any `InputError` from inside with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def brief(value: object) -> str:
    """A user's value as it should appear in a message: short, and without NumPy's wrappers."""
    return reprlib.repr(value.tolist() if hasattr(value, "tolist") else value)


def listing(names: Collection[str]) -> str:
    """All the names if they are few; else the first ones, the last, and how many there are."""
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    *first, last = names
    return f"{', '.join(first[:3])}, ..., {last} ({len(names):,} in all)"


def check_name(kind: str, name: object, known: Collection[str]) -> str:
    """Return `name` if it is known; otherwise raise, suggesting the one that was probably meant."""
    if isinstance(name, str) and name in known:
        return name
    folded = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if close:
        hint = f"did you mean {folded[close[0]]!r}?"
    else:
        hint = f"choose from {listing(known)}" if known else "there are none"
    raise InputError(f"unknown {kind} {brief(name)}; {hint}")


def check_index(kind: str, name: object, known: Sequence[str]) -> int:
    """Return the place of `name` among the known ones, or raise as `check_name` does."""
    return known.index(check_name(kind, name, known))


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float if it is a finite number above zero."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive number, got {brief(value)}")
    return float(value)


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int if it is a whole number from `least` to `most`."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or int(value) < least or (most is not None and int(value) > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, got {brief(value)}")
    return int(value)
