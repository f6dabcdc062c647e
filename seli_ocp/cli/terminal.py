"""What the commands show: results on standard output; notes and progress on standard error.

Nothing here reads markup, so a user's text is shown as it was written.
"""

from __future__ import annotations

import codecs
import io
import json
import math
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..text import printable

if TYPE_CHECKING:
    import rich.progress

    from ..solution.result import Iteration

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


def note(line: str) -> None:
    """Print one line on standard error."""
    print(printable(line), file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, labels: int = 1) -> None:
    """Print a table whose first `labels` columns are aligned left, and the others right.

    A float gets six digits; format it yourself for any other number. No cell is ever cut short.
    """
    from rich.cells import cell_len

    lines = [[printable(_cell(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [
            cell + gap if index < labels else gap + cell
            for index, (cell, gap) in enumerate(zip(line, gaps, strict=True))
        ]
        say("  ".join(cells).rstrip())


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def to_json(data: Any) -> str:
    """Strict JSON in ASCII. Arrays become lists, and NaN and infinities become null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def print_json(data: Any) -> None:
    print(to_json(data), flush=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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

    def iteration(self, step: Iteration) -> None:
        """To be passed as a solve's `progress`."""
        self.update(
            f"iteration {step.number}, residual {step.residual:.1e}, intervals {step.intervals}"
        )


@contextmanager
def progress(title: str, *, quiet: bool = False) -> Iterator[Progress]:
    """Show the progress of the enclosed work on standard error. A live display leaves no trace."""
    if quiet or not sys.stderr.isatty():
        yield Progress(title, None, quiet)
        return
    from rich import progress as columns
    from rich.console import Console

    console = Console(stderr=True)
    with columns.Progress(
        columns.BarColumn(bar_width=12),
        columns.TimeElapsedColumn(),
        columns.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_interactive,
    ) as live:
        live.add_task(printable(title), total=None)
        yield Progress(title, None if live.disable else live, quiet)
