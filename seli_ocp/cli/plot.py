"""`seli-ocp plot`: draw the plots of a saved result."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..errors import InputError
from ..files import user_path
from ..results.loading import load
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from . import output, terminal


def run(args: argparse.Namespace) -> int:
    from ..plotting.sampling import check_companion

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
