"""Draw the plots of a saved result."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, check_name
from ..files import user_path
from . import output, terminal

if TYPE_CHECKING:
    from ..results.solution import Solution
    from ..results.stationary import StationarySolution

_FORMATS = ("png", "pdf", "svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", metavar="RUN.npz", help="from solve --out, plan --out or Solution.save"
    )
    parser.add_argument("--baseline", metavar="FILE", help="a second result to draw beside it")
    parser.add_argument(
        "--out", metavar="DIR", help="where to write (default: RUN_plots, beside RUN.npz)"
    )
    parser.add_argument(
        "--format", choices=_FORMATS, default="png", help="of the plots (default png)"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_format_argument(group: argparse._ActionsContainer) -> None:
    """Add --format to a command that both reads networks and draws plots."""
    group.add_argument(
        "--format",
        action=_Format,
        default="png",
        metavar="F",
        help="of the plots: png (the default), pdf or svg; or of the network, where its content "
        "does not show it, such as adjacency-list or adjacency-matrix; may be given for both",
    )


class _Format(argparse.Action):
    """No format of a plot is that of a network, so the value shows which is meant."""

    def __call__(self, parser: Any, args: Any, value: Any, flag: str | None = None) -> None:
        from ..io.formats import FORMATS

        check_name("format", value, (*_FORMATS, *FORMATS))
        setattr(args, "format" if value in _FORMATS else "network_format", value)


def run(args: argparse.Namespace) -> int:
    from ..plotting.sampling import check_companion
    from ..results.loading import load
    from ..results.stationary import StationarySolution

    solution, path = load(args.result), user_path(args.result)
    baseline = None if args.baseline is None else load(args.baseline)
    if baseline is not None:
        if isinstance(solution, StationarySolution):
            raise InputError(f"--baseline needs a solution over time, but {path} is stationary")
        check_companion("--baseline", baseline, solution)
    name = str(path.with_name(f"{path.stem}_plots")) if args.out is None else args.out
    folder = output.prepare_folder(name)
    with terminal.progress("Plotting", quiet=args.quiet) as progress:
        files = write(folder, args.format, progress, solution, baseline)
    output.say_written(folder, files)
    return 0


def write(
    folder: Path,
    suffix: str,
    progress: terminal.Progress,
    solution: Solution | StationarySolution,
    baseline: Solution | None,
    response: Solution | None = None,
) -> list[str]:
    """Save every figure of a solution, and return the files' names."""
    from ..plotting import report, stationary, style
    from ..results.stationary import StationarySolution

    if isinstance(solution, StationarySolution):
        figures = stationary.figures(solution)
    else:
        figures = report.figures(solution, baseline, response)
    files = []
    for stem, figure in figures:
        files.append(f"{stem}.{suffix}")
        progress.update(f"writing {files[-1]}")
        style.save(figure, folder / files[-1])
    return files
