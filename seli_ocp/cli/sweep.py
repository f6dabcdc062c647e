"""`seli-ocp sweep`: solve over a grid of one or two parameters."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ConvergenceError, InputError, brief
from ..io.scenario import Scenario
from ..results.names import alone
from ..solvers.planner.api import solve_planner
from ..solvers.stationary import solve_stationary
from ..studies.grid import check_size
from ..studies.sweeps import Sweep, sweep
from . import output, scenario, terminal

_MOST_ROWS = 100  # shown when the table is also written to a file
_CONNECT_SECONDS = 10
_OF_EVERY_SOLVER = ("tol", "max_seconds", "workers")


def run(args: argparse.Namespace) -> int:
    grid = dict(map(_axis, args.vary))
    if len(grid) != len(args.vary) or len(grid) > 2:
        raise InputError(f"--vary takes one or two different parameters, got {brief(args.vary)}")
    if args.keep and args.out is None:
        raise InputError("--keep needs --out, the folder to keep the solutions in")
    given = scenario.read(args, plans=args.plan)
    game, options = given.game, _options(args, given)
    if args.guess:
        options["guess"] = scenario.settings(args.guess)
    if args.workers is not None:  # a sweep gives its workers, and a file's, whole points
        options["workers"] = args.workers
    folder = output.prepare_folder(args.out)
    cluster = nullcontext() if args.scheduler is None else _client(args.scheduler)
    with cluster as client, terminal.progress("Sweeping", quiet=args.quiet) as progress:
        result = sweep(
            game,
            grid,
            report=args.report,
            keep=args.keep,
            out=folder,
            warm_start=not args.cold,
            executor=client,
            progress=lambda done, total: progress.update("points", done=done, total=total),
            **options,
        )
    columns = [result[name].ravel().tolist() for name in result.columns]
    rows = [dict(zip(result.columns, row, strict=True)) for row in zip(*columns, strict=True)]
    hidden = set(game.mean_fields) - {*alone(game.mean_fields), *args.report}
    shown = [name for name in result.quantities if name not in hidden]
    files = _write(result, shown, folder, args.format) if folder else []
    solved = int(result.solved.sum())
    if args.json:
        counts = {"points": len(rows), "solved": solved, "resumed": result.resumed}
        output.print_json({"converged": solved == len(rows), **counts, "rows": rows})
    else:
        _show(result, shown, rows, _MOST_ROWS if folder else len(rows))
        if folder:
            output.say_written(folder, files)
    if solved < len(rows):
        first = rows[int(result.solved.argmin())]
        where = ", ".join(f"{name} = {first[name]:g}" for name in result.grid)
        raise ConvergenceError(
            f"{len(rows) - solved} of {len(rows)} points failed; the first, at {where}: "
            f"{first[result.columns[-1]]}"
        )
    return 0


def _options(args: argparse.Namespace, given: Scenario) -> dict[str, Any]:
    """Choose the solver and its options. Those of a file that it does not take are only noted."""
    if not (args.stationary or args.plan):
        scenario.advise_on_method(given.game, given.options, quiet=args.quiet)
        return dict(given.options)
    flag = "--plan" if args.plan else "--stationary"
    options = scenario.usable_options(args, given, flag, _OF_EVERY_SOLVER)
    if args.plan:
        return {"solver": solve_planner, **given.planner, **options}
    return {"solver": solve_stationary, **options}


def _axis(setting: str) -> tuple[str, Any]:
    name, _, text = (part.strip() for part in setting.rpartition("="))
    parts = [part.strip() for part in text.lower().split(":")]
    try:
        if name and len(parts) == 1:
            flags = {"true": "1", "false": "0"}
            items = (item.strip() for item in parts[0].strip("[]").split(","))
            return name, [float(flags.get(item, item)) for item in items]
        first, last, count = float(parts[0]), float(parts[1]), int(parts[2])
        is_valid = name and parts[3:] in ([], ["log"]) and count > 1 and math.isfinite(last - first)
    except (ValueError, IndexError):
        is_valid = False
    if not is_valid:
        raise InputError(
            "--vary takes NAME=A,B,C or NAME=FIRST:LAST:COUNT[:log] with a whole COUNT of at least "
            f"2, got {brief(setting)}"
        )
    check_size([count])
    if parts[3:] and min(first, last) <= 0:
        raise InputError(f"a log range needs positive ends, got {brief(setting)}")
    values = (np.geomspace if parts[3:] else np.linspace)(first, last, count)
    # 0.3, not 0.30000000000000004: it reads better, and a finer grid finds the points it shares.
    digits = 14 - math.floor(math.log10(max(abs(first), abs(last)) or 1.0))
    return name, [float(f"{x:.14g}") if parts[3:] else round(x, digits) for x in values.tolist()]


@contextmanager
def _client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'seli-ocp[dask]'") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {brief(address)}: {error}") from None
    with client:
        if not client.nthreads():
            terminal.note("seli-ocp: waiting for a worker to join the cluster")
            client.wait_for_workers(1)
        yield client


def _show(result: Sweep, shown: list[str], rows: list[dict[str, Any]], most: int) -> None:
    numbers = [*result.grid, *shown]
    error, *_, status, _ = result.columns[len(result.grid) + len(result.quantities) :]
    terminal.table(
        [*numbers, "error", "status"],
        [
            [
                *(None if math.isnan(row[name]) else row[name] for name in numbers),
                None if math.isnan(row[error]) else f"{row[error]:.1e}",
                row[status],
            ]
            for row in rows[:most]
        ],
        labels=0,
    )
    if len(rows) > most:
        terminal.say(f"... and {len(rows) - most} more rows in sweep.csv")
    terminal.say_hidden_fields(len(result.quantities) - len(shown))
    terminal.say()
    earlier = f" ({result.resumed} were finished earlier)" if result.resumed else ""
    terminal.say(f"Solved {result.solved.sum()} of {len(rows)} points{earlier}.")


def _write(result: Sweep, shown: list[str], folder: Path, extension: str) -> list[str]:
    from ..plotting import style
    from ..plotting.sweeps import plot_sweep

    result.to_csv(folder / "sweep.csv")
    figure, panels = style.panels(len(shown))
    for ax, quantity in zip(panels, shown, strict=True):
        plot_sweep(result, quantity, ax=ax)
    style.save(figure, folder / f"sweep.{extension}")
    return ["sweep.jsonl", "sweep.csv", f"sweep.{extension}"]
