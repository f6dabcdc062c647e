"""The `seli-ocp` command.

Each subcommand is the module of its name. The module's docstring is its help, `add_arguments`
declares its arguments, and `run` does the work and returns the exit status. To keep `--help` quick,
whatever needs NumPy, CasADi or Matplotlib is imported inside the function that uses it.
"""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import NoReturn

from ..errors import ConvergenceError, InputError, check_name
from ..version import __version__
from . import terminal

COMMANDS = ("solve", "compare", "sweep", "simulate", "reproduce", "plot", "games", "init")
NOT_CONVERGED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's own, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _interruptible(), _brief_warnings():
            return _run(sys.argv[1:] if argv is None else argv)
    except InputError as error:
        terminal.note(f"seli-ocp: error: {error}")
        return BAD_INPUT
    except ConvergenceError as error:
        terminal.note(f"seli-ocp: not converged: {error}")
        return NOT_CONVERGED
    except KeyboardInterrupt:
        terminal.note("seli-ocp: interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _run(argv: Sequence[str]) -> int:
    parser = _Parser(
        prog="seli-ocp",
        description="Certified equilibria of continuous-time, finite-state mean-field games.",
        epilog="Exit status: 0 done, 1 not converged, 2 bad input, 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"seli-ocp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        if find_spec(f"{__name__}.{name}") is None:
            continue
        module = import_module(f".{name}", __name__)
        about = module.__doc__ or ""
        command = commands.add_parser(
            name, help=about.partition("\n")[0], description=about, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    if argv and not argv[0].startswith("-"):
        check_name("command", argv[0], COMMANDS)
    try:
        args = parser.parse_args(argv or ["--help"])
    except SystemExit:  # after --help or --version
        sys.stdout.flush()
        return 0
    return args.run(args)


@contextmanager
def _brief_warnings() -> Iterator[None]:
    """Show each warning once, as one line without the source code that raised it."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = str(message).partition("\n")[0]
        if text.startswith("Glyph "):  # Matplotlib warns of each letter in turn
            text = "the plots' font lacks some letters; set font.family in a matplotlibrc file"
        if text not in seen:
            seen.add(text)
            terminal.note(f"seli-ocp: warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def _interruptible() -> Iterator[None]:
    """End in `KeyboardInterrupt` after Ctrl-C, even if compiled code makes it another error."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def interrupt(*_: object) -> NoReturn:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt
