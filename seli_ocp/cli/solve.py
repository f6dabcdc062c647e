"""Find an equilibrium, and certify it."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import ConvergenceError, InputError
from . import output, plot, scenario, summary, terminal

if TYPE_CHECKING:
    from ..solution.result import Solution

# The fixed policy that a game's own source compares its equilibrium with.
_BASELINES = {"seli": {"alpha": 1.0}}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    scenario.add_game_arguments(parser)
    scenario.add_solver_arguments(parser, scenario.ALL_OPTIONS)
    group = output.add_output_arguments(parser, "plots, run.npz, run.csv and summary.json")
    group.add_argument(
        "--baseline",
        action="append",
        default=[],
        metavar="CONTROL=VALUE",
        help="compare with this fixed policy, given once for each control; with --out, "
        "seli is compared with alpha=1 unless this says otherwise",
    )
    plot.add_format_argument(group)


def run(args: argparse.Namespace) -> int:
    from ..solvers.api import evaluate, solve
    from ..solvers.given import policy_curve

    game, options = scenario.load(args)
    policy = scenario.settings(args.baseline)
    if policy:
        policy_curve(game, policy, 1.0)  # refuse a bad one now, not after the solve
    elif args.out:
        policy = _BASELINES.get(game.name, {})
    folder = output.prepare_folder(args.out)

    failure = baseline = None
    with terminal.progress("Solving", quiet=args.quiet) as progress:
        try:
            eq = solve(game, progress=progress.iteration, **options)
        except ConvergenceError as error:
            eq, failure = error.best, error
        if eq is not None and policy:
            progress.update("the baseline")
            baseline = _optional("baseline", lambda: evaluate(game, policy, max(eq.tol, 1e-10)))
    if failure is None and not eq.converged:
        failure = ConvergenceError(
            f"the error is about {eq.certificate.error_estimate:.1e}, above tol={eq.tol:g}, as a "
            "fixed mesh or epsilon stopped the solve. Leave that option out to reach tol."
        )

    record = summary.record(game, eq, baseline, policy, failure)
    if folder is not None:
        _write(folder, record, eq, baseline, args)
    if args.json:
        terminal.print_json(record)
    elif eq is not None:
        summary.show(eq, baseline, policy)
        if folder is not None:
            terminal.say()
            output.say_written(folder, record["files"])
    if failure is not None:
        raise failure
    return 0


def _write(
    folder: Path,
    record: dict[str, Any],
    eq: Solution | None,
    baseline: Solution | None,
    args: argparse.Namespace,
) -> None:
    """The numbers go first, so that stopping the slower plots loses nothing."""
    from ..plotting.check import hj_response

    files = record["files"] = ["summary.json"]
    if eq is not None:
        with terminal.progress("Writing", quiet=args.quiet) as progress:
            for stem, solution in (("run", eq), ("baseline", baseline)):
                if solution is not None:
                    progress.update(f"{stem}.npz and {stem}.csv")
                    solution.save(folder / f"{stem}.npz")
                    solution.to_csv(folder / f"{stem}.csv")
                    files += [f"{stem}.npz", f"{stem}.csv"]
            output.write_json(folder / "summary.json", record)
            progress.update("the HJ best response")
            response = _optional("plot of the control gap", lambda: hj_response(eq))
            files += plot.write(folder, args.format, progress, eq, baseline, response)
    output.write_json(folder / "summary.json", record)


def _optional(what: str, compute: Callable[[], Solution]) -> Solution | None:
    """A companion of the result, which is still worth having without it."""
    try:
        return compute()
    except (ConvergenceError, InputError) as error:
        terminal.note(f"seli-ocp: left out the {what}: {error}")
        return None
