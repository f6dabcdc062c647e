"""Draw one progress bar: in a notebook, on a terminal, or nowhere if the output is piped."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, TypeAlias

from ..text import html_text, printable

if TYPE_CHECKING:
    import rich.progress

# Takes the fraction that is done, or None if that is unknown; and words to show after the title.
Show: TypeAlias = Callable[[float | None, str], None]

_SECONDS_BETWEEN_UPDATES = 0.1  # a notebook's server drops the output of a cell that floods it
_TERMINAL_BAR_WIDTH = 12  # letters, which leaves room for the longest text in 80 columns


def bar(title: str) -> AbstractContextManager[Show]:
    """Return a bar for the enclosed work, which is closed however that work ends."""
    if _is_notebook():
        return _in_notebook(title)
    return _on_terminal(title) if is_terminal() else nullcontext(lambda fraction, text: None)


def is_terminal() -> bool:
    """Tell whether standard error is a terminal. A program may have closed or replaced it."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextmanager
def live_line(title: str) -> Iterator[rich.progress.Progress]:
    """Yield Rich's display of one task on the terminal's standard error. It leaves no trace."""
    from rich import progress as columns
    from rich.console import Console

    console = Console(stderr=True, force_jupyter=False)
    with columns.Progress(
        columns.BarColumn(bar_width=_TERMINAL_BAR_WIDTH),
        columns.TimeElapsedColumn(),
        columns.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_interactive,
    ) as live:
        live.add_task(printable(title), total=None)
        yield live


@contextmanager
def _on_terminal(title: str) -> Iterator[Show]:
    with live_line(title) as live:

        def show(fraction: float | None, text: str) -> None:
            line, total = printable(f"{title}: {text}"), None if fraction is None else 1.0
            live.update(live.task_ids[0], description=line, completed=fraction, total=total)

        yield show


def _is_notebook() -> bool:
    """Tell whether this runs in a notebook, which is where IPython's shell has a kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _in_notebook(title: str) -> Iterator[Show]:
    display = _NotebookBar(title)
    try:
        yield display.show
    except BaseException as error:
        ending = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        display.close(display.fraction or 0.0, f"{ending} after")
        raise
    display.close(1.0, "done in")


class _NotebookBar:
    """One output of a cell, replaced in place. It is plain HTML, and so needs no widgets."""

    def __init__(self, title: str) -> None:
        self.fraction: float | None = None
        self._title, self._text = title, ""
        self._started, self._updated = time.monotonic(), -math.inf
        # IPython is no dependency of ours, but it is what runs a notebook.
        display = import_module("IPython.display").display
        self._handle = display(self._output(title), raw=True, display_id=True)

    def show(self, fraction: float | None, text: str) -> None:
        self.fraction, self._text = fraction, text
        if time.monotonic() - self._updated >= _SECONDS_BETWEEN_UPDATES:
            self._updated = time.monotonic()
            self._handle.update(self._output(f"{self._title}: {text}"), raw=True)

    def close(self, fraction: float, ending: str) -> None:
        self.fraction = fraction
        line = f"{self._title}: {ending} {time.monotonic() - self._started:.1f} s"
        self._handle.update(
            self._output(f"{line} ({self._text})" if self._text else line), raw=True
        )

    def _output(self, line: str) -> dict[str, str]:
        value = "" if self.fraction is None else f' value="{self.fraction:.3f}"'
        markup = f'<div><progress max="1"{value}></progress> {html_text(line)}</div>'
        return {"text/html": markup, "text/plain": printable(line)}
