"""`seli-ocp reproduce`: compute the figures and the numbers of the SELI paper."""

from __future__ import annotations

import argparse
import itertools
import textwrap
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Any

from ..errors import check_count
from ..files import write_csv
from ..studies.paper.figures import charts
from ..studies.paper.numbers import CAUSE, RULE, Number, explained, numbers
from ..studies.paper.runs import STEPS, Runs, run_all
from . import output, terminal

_TOL = 1e-8
_LINE_LENGTH = 80
_COLUMNS = ("figure", "quantity", "paper", "ours", "verdict")


def run(args: argparse.Namespace) -> int:
    check_count("--seed", args.seed, 0)
    folder = output.prepare_folder(args.out)
    with terminal.progress("Computing", quiet=args.quiet) as progress:
        done = itertools.count()
        runs = run_all(
            args.method,
            _TOL,
            args.seed,
            lambda step: progress.update(step, done=next(done), total=STEPS),
        )
    table = numbers(runs)
    files = [] if folder is None else _write(folder, runs, table, args.quiet)
    simulation = _simulation(runs)
    if args.json:
        record = {"method": args.method, "tol": _TOL, "rule": RULE, "numbers": _records(table)}
        record["explained"] = {"cause": CAUSE, "numbers": _records(explained(runs))}
        output.print_json(record | {"simulation": simulation, "files": files})
        return 0
    _show(table, explained(runs), simulation)
    terminal.say()
    if folder is None:
        terminal.say("Add --out DIR to write the figures.")
    else:
        output.say_written(folder, ["numbers.csv", "figures 2 to 13 as PNG, PDF and CSV"])
    return 0


def _records(table: list[Number]) -> list[dict[str, Any]]:
    return [dict(zip(_COLUMNS, (*x, x.verdict), strict=True)) for x in table]


def _simulation(runs: Runs) -> dict[str, Any]:
    """The paper gives no number for its finite game; it says that Θ coincides with the limit's."""
    sim, horizon = runs.simulation, runs.equilibrium.horizon
    theta = sim.mean_field("theta", horizon)
    return {
        "players": sim.players,
        "replications": sim.replications,
        "seed": sim.seed,
        "theta": float(theta.mean),
        "standard_error": float(theta.error),
        "mean_field_theta": float(runs.equilibrium.mean_field("theta", horizon)),
    }


def _show(table: list[Number], explained: list[Number], simulation: dict[str, Any]) -> None:
    terminal.say("The paper's numbers and ours, at t = 0.9 unless marked")
    terminal.say()
    _show_numbers(table)
    counts = Counter(x.verdict for x in table)
    for line in RULE.split("; "):
        terminal.say(f"{counts[line.partition(':')[0]]:3} {line}")
    terminal.say()
    for line in textwrap.wrap(CAUSE, _LINE_LENGTH):
        terminal.say(line)
    terminal.say()
    _show_numbers(explained)
    terminal.say(
        "With {players:,} players, theta is {theta:.6f} +/- {standard_error:.6f} over "
        "{replications} runs; in the limit it is {mean_field_theta:.6f}.".format(**simulation)
    )


def _show_numbers(table: list[Number]) -> None:
    rows = [
        (x.figure, x.quantity, x.paper, f"{x.ours:.4g}{'%' * x.paper.endswith('%')}", x.verdict)
        for x in table
    ]
    terminal.table(_COLUMNS, rows, labels=2)
    terminal.say()


def _write(folder: Path, runs: Runs, table: list[Number], quiet: bool) -> list[str]:
    from ..plotting import paper

    files, figures = ["numbers.csv"], charts(runs)
    # As text, a negative number would get the apostrophe that guards against formulas.
    cells = (Decimal(x.paper) if x.paper.startswith("-") else x.paper for x in table)
    rows = ((*x[:2], cell, x.ours, x.verdict) for x, cell in zip(table, cells, strict=True))
    write_csv(folder / files[0], _COLUMNS, rows)
    with terminal.progress("Drawing", quiet=quiet) as progress:
        for done, chart in enumerate(figures):
            progress.update(chart.stem, done=done, total=len(figures))
            columns = chart.columns()
            files.append(f"{chart.stem}.csv")
            write_csv(folder / files[-1], list(columns), zip(*columns.values(), strict=True))
            files += paper.write(chart, folder)
    return files
