"""`seli-ocp compare`: solve by each method, and show the results side by side."""

from __future__ import annotations

import argparse
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..errors import ConvergenceError
from ..model.game import Game
from ..studies.comparison import Comparison, Trial, compare
from . import output, scenario, terminal
from .arguments import NOT_COMPARED

_RUNGS = 3  # further points of the work-against-precision plot


def run(args: argparse.Namespace) -> int:
    given = scenario.read(args)
    game = given.game
    options = {name: value for name, value in given.options.items() if name not in NOT_COMPARED}
    folder = output.prepare_folder(args.out)
    methods = [name.strip() for name in args.methods.split(",")]
    with terminal.progress("Comparing", quiet=args.quiet) as progress:
        result = compare(
            game,
            methods,
            repeats=args.repeats,
            progress=lambda method, step: progress.update(f"{method}, iteration {step.number}"),
            **options,
        )
        record: dict[str, Any] = _record(result) | {
            "game": game.name,
            "classes": game.classes,
            "files": [],
        }
        if folder is not None:
            ladder = [
                *_coarser(game, result, options | {"repeats": args.repeats}, progress),
                result,
            ]
            record["files"] = ["comparison.json", *_plot(folder, args.format, ladder)]
            record["work_precision"] = [_record(rung) for rung in ladder]
            output.write_json(folder / "comparison.json", record)
    has_failed = all(trial.failure for trial in result.trials.values())
    failure = ConvergenceError("every method failed") if has_failed else None
    return output.conclude(args, record, lambda: terminal.say_lines(result), failure)


def _coarser(
    game: Game, result: Comparison, options: dict[str, Any], progress: terminal.Progress
) -> list[Comparison]:
    """The methods that worked again, at looser tolerances or else on coarser fixed meshes."""
    methods = [method for method, trial in result.trials.items() if trial.failure is None]
    if "sweep" not in methods:
        options = {k: v for k, v in options.items() if k not in ("epsilon", "damping")}
    steps = range(_RUNGS, 0, -1) if methods else ()
    rungs: list[dict[str, Any]]
    if isinstance(mesh := options.get("mesh"), int):
        rungs = [{"mesh": mesh >> k} for k in steps if mesh >> k]
    else:
        digits = max(math.ceil(math.log10(1e-3 / result.tol) / _RUNGS - 1e-9), 1)
        rungs = [{"tol": tol} for k in steps if (tol := result.tol * 10 ** (digits * k)) < 0.5]
    ladder = []
    for done, rung in enumerate(rungs):
        progress.update("work against precision", done=done, total=len(rungs))
        ladder.append(compare(game, methods, **options | rung))
    return ladder


def _plot(folder: Path, suffix: str, ladder: list[Comparison]) -> list[str]:
    from ..plotting import style
    from ..plotting.comparison import plot_history, plot_work_precision

    drawings = {
        f"history.{suffix}": plot_history(ladder[-1], ax=style.panels()[1][0]),
        f"work_precision.{suffix}": plot_work_precision(ladder, ax=style.panels()[1][0]),
    }
    for name, ax in drawings.items():
        style.save(ax, folder / name)
    return list(drawings)


def _record(result: Comparison) -> dict[str, Any]:
    return {
        "tol": result.tol,
        "methods": {method: _trial(trial) for method, trial in result.trials.items()},
        "differences": [
            {"methods": pair, **figures._asdict()} for pair, figures in result.differences.items()
        ],
        "costate_gap": result.costate_gap,
    }


def _trial(trial: Trial) -> dict[str, Any]:
    eq = trial.solution
    return {
        "status": trial.status,
        "message": trial.failure,
        "seconds": trial.seconds,
        **{
            name: getattr(eq, name, None)
            for name in ("iterations", "ipopt_iterations", "intervals", "cost")
        },
        "certificate": None if eq is None else asdict(eq.certificate),
    }
