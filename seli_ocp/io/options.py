"""Name a reader's option in a message the way its user would type it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..errors import InputError

_AS_FLAGS = ContextVar("as_flags", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    """Name the command's flags within this block. Python and TOML spell an option alike."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def option(name: str, value: str | list[str] | None = None) -> str:
    """`sheet='A'`, or for the command `--sheet A`; without a `value`, just the name."""
    if not _AS_FLAGS.get():
        return name if value is None else f"{name}={value!r}"
    text = ",".join(value) if isinstance(value, list) else value or ""
    return f"--{name.replace('_', '-')} {text}".rstrip()


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def check_unused(names: Iterable[str], source: str) -> None:
    for name in names:
        raise InputError(f"{option(name)} does not apply to {source}")


def header_option() -> str:
    return "--header or --no-header" if _AS_FLAGS.get() else "header to true or false"
