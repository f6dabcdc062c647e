"""The `seli-ocp` command.

`arguments.py` declares the subcommands. Each is carried out by the function `run` in the module of
its name, which returns the exit status. That module is imported only when it is needed, and it
imports Matplotlib only if it draws.
"""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from ..errors import ConvergenceError, InputError, brief, check_name
from ..version import __version__
from . import terminal
from .arguments import COMMANDS

NOT_CONVERGED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's own, and return its exit status."""
    terminal.prepare_streams()
    try:
        with _brief_warnings():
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
    except MemoryError:
        terminal.note(
            "seli-ocp: out of memory; close other programs or, for a solve, try fewer classes "
            "(--bins) or a larger --tol"
        )
        return NOT_CONVERGED
    except BrokenPipeError:
        terminal.drop_unwritable_output()
        return BROKEN_PIPE
    except OSError as error:
        terminal.drop_unwritable_output()
        terminal.note(f"seli-ocp: error: {error}")
        return BAD_INPUT


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Otherwise "-1e-3" is taken for a flag, and the message misses the cause.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _run(argv: Sequence[str]) -> int:
    parser = _Parser(
        prog="seli-ocp",
        description="Certified equilibria of continuous-time, finite-state mean-field games.",
        epilog="Exit status: 0 done, 1 not converged, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"seli-ocp {__version__}")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for name, declare in COMMANDS.items():
        about = declare.__doc__ or ""
        declare(commands.add_parser(name, help=about.partition("\n")[0], description=about))
    if argv and not argv[0].startswith("-"):
        check_name("command", argv[0], COMMANDS)
    try:
        args, unknown = parser.parse_known_args(argv or ["--help"])
    except SystemExit:  # after --help or --version
        sys.stdout.flush()
        return 0
    if unknown:
        command = commands.choices[args.command]
        if unknown[0].startswith("-"):
            check_name("option", unknown[0].partition("=")[0], command._option_string_actions)
        command.error(f"unexpected argument {brief(unknown[0])}")
    from ..numerics import interrupts

    with interrupts.watched():
        return import_module(f".{args.command}", __name__).run(args)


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
