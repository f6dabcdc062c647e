"""What the commands show: results on standard output; notes and progress on standard error.

Nothing here reads markup, so a user's text is shown as it was written.
"""

from __future__ import annotations

import codecs
import io
import math
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..solvers.progress_bar import is_terminal, live_line
from ..text import printable, table_lines

if TYPE_CHECKING:
    import rich.progress

    from ..numerics.history import Iteration

_MOST_CLASSES = 12
_SECONDS_BETWEEN_LOG_LINES = 5.0
_ASCII_SIGNS = str.maketrans({"−": "-", "–": "-", "→": "->", "…": "...", "≤": "<=", "≥": ">="})


def prepare_streams() -> None:
    """Let standard output and error take any text, whatever their encoding, even if closed."""
    codecs.register_error(__name__, _spell_in_ascii)
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=__name__)


def _spell_in_ascii(error: Any) -> tuple[str, int]:
    text = error.object[error.start : error.end].translate(_ASCII_SIGNS)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def drop_unwritable_output() -> None:
    """Python flushes both streams as it exits, and would complain of a broken one again."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(line: str = "") -> None:
    """Print one line of the result."""
    print(printable(line), flush=True)


def say_lines(shown: object) -> None:
    """Print the text of a game or of a study's result."""
    for line in str(shown).splitlines():
        say(line)


def note(line: str) -> None:
    """Print one line on standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, labels: int = 1) -> None:
    for line in table_lines(header, rows, labels=labels):
        say(line)


def class_table(columns: Sequence[tuple[str, Sequence[Any]]]) -> None:
    """Print titled columns with a row for each class, leaving out the middle ones of many."""
    header, cells = zip(*columns, strict=True)
    rows = list(zip(*cells, strict=True))
    if len(rows) > _MOST_CLASSES:
        rows[_MOST_CLASSES // 2 : -_MOST_CLASSES // 2] = [("...",) * len(header)]
    table(header, rows)


def say_hidden_classes(count: int) -> None:
    if count > _MOST_CLASSES:
        say(f"({count - _MOST_CLASSES} classes are not shown; --json and --out have all.)")


def say_hidden_fields(count: int) -> None:
    if count:
        say(f"({count:,} mean fields are not shown; --json and --out have all.)")


class Progress:
    """One task's progress: live on a terminal, and elsewhere a plain line now and then."""

    def __init__(self, title: str, live: rich.progress.Progress | None, quiet: bool) -> None:
        self._title, self._live = printable(title), live
        self._next_line = math.inf if quiet else 0.0

    def update(self, text: str = "", *, done: int | None = None, total: int | None = None) -> None:
        """Show `text` after the title, with a bar if `done` of `total` steps are finished."""
        count = "" if total is None else f"{done or 0}/{total} "
        line = f"{self._title}: {count}{printable(text)}".rstrip(": ")
        if self._live is not None:
            self._live.update(self._live.task_ids[0], description=line, completed=done, total=total)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES
            note(line)

    def count(self, done: int, total: int) -> None:
        """To be passed as a simulation's `progress`."""
        self.update(done=done, total=total)

    def iteration(self, step: Iteration) -> None:
        """To be passed as a solve's `progress`."""
        self.update(
            f"iteration {step.number}, residual {step.residual:.1e}, intervals {step.intervals}"
        )


@contextmanager
def progress(title: str, *, quiet: bool = False) -> Iterator[Progress]:
    """Show the progress of the enclosed work on standard error. A live display leaves no trace."""
    if quiet or not is_terminal():
        yield Progress(title, None, quiet)
        return
    with live_line(title) as live:
        yield Progress(title, None if live.disable else live, quiet)
