"""`seli-ocp plan`: find a planner's optimum, and show it beside the equilibrium."""

from __future__ import annotations

import argparse
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import ConvergenceError, InputError, check_name, check_positive, naming
from ..io.scenario import Scenario, checked_options
from ..io.settings import formula, lever_bounds, parse_limit
from ..model.values import Steps, numbers
from ..results.levels import total_cost, with_levels
from ..results.solution import Solution
from ..solvers.planner.arguments import posed
from . import output, plan_summary, plot, scenario, solve, terminal


def run(args: argparse.Namespace) -> int:
    given = _checked_scenario(args)
    guess = _guess(args, given)
    folder = output.prepare_folder(args.out)
    if not args.no_equilibrium:
        scenario.advise_on_method(given.game, given.options, quiet=args.quiet)
    with terminal.progress("Planning", quiet=args.quiet) as progress:
        progress.update("the planner's optimum")
        planned, failure = solve.attempt(given.plan, guess=guess)
        # The plan is written once it is known, so that stopping what follows loses nothing.
        record = _recorded(given, planned, failure, folder, progress)
        eq, own_cost = None, 0.0
        if planned is not None and not args.no_equilibrium:
            progress.update("the equilibrium")
            try:
                eq, own_cost = _equilibrium(given, progress)
            except (ConvergenceError, InputError) as error:
                record["notes"] = [*record["notes"], f"left out the equilibrium: {error}"]
                terminal.note(f"seli-ocp: {record['notes'][-1]}")
        if planned is not None and eq is not None:
            # The search starts from an equilibrium too, but a game may have several.
            if not given.planner and plan_summary.is_cheaper(eq, planned):
                progress.update("the planner's optimum, from this equilibrium")
                if (again := solve.attempt(given.plan, guess=eq))[0] is not None:
                    planned, failure = again
                    record = _recorded(given, planned, failure, folder, progress)
            record |= plan_summary.comparison_record(given, planned, eq, own_cost)
        if planned is not None and folder is not None:
            output.save_result(folder, "equilibrium", eq, record, progress)
            record["files"] += plot.write(folder, args.format, progress, planned, eq)
            output.write_json(folder / "summary.json", record)

    show = None if planned is None else partial(plan_summary.show, planned, eq, record)
    return output.conclude(args, record, show, failure)


def _checked_scenario(args: argparse.Namespace) -> Scenario:
    """Read the scenario, add the flags to its planner, and refuse any mistake before a solve."""
    flags = _flags(args)
    given = scenario.read(args, plans=True)
    planner = dict(given.planner)
    for key, value in flags.items():
        planner[key] = value if key == "running_cost" else planner.get(key, {}) | value
    with naming(f"{args.scenario}: [planner]") if planner and not flags else nullcontext():
        posed(given.game, *map(planner.get, ("levers", "running_cost", "caps", "totals")))
    checked_options(given.options)
    if "max_seconds" in given.options:
        check_positive("max_seconds", given.options["max_seconds"])
    return replace(given, planner=planner)


def _flags(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `solve_planner` that flags give."""
    found: dict[str, Any] = {}
    for text in args.lever:
        with naming("--lever"):
            if not all(part.strip() for part in text.partition("=")):
                raise InputError(f"expected NAME=LOW,HIGH, such as {text.strip(' =')}=0,0.5")
            ((name, bounds),) = scenario.settings([text]).items()
            if name in found.get("levers", {}):
                raise InputError(f"{name!r} is given twice")
        with naming(f"--lever {name}"):
            found.setdefault("levers", {})[name] = lever_bounds(bounds)
    for kind in ("cap", "total"):
        for text in getattr(args, kind):
            with naming(f"--{kind}"):
                name, limit = parse_limit(text)
                if name in found.get(f"{kind}s", {}):
                    raise InputError(f"{name!r} is given twice; name each, as in NAME=TERM<=LIMIT")
            found.setdefault(f"{kind}s", {})[name] = limit
    if args.running_cost is not None:
        with naming("--running-cost"):
            found["running_cost"] = formula(args.running_cost)
    return found


def _guess(args: argparse.Namespace, given: Scenario) -> dict[str, Any] | None:
    known, guess = (*given.game.controls, *given.planner.get("levers", ())), {}
    with naming("--guess"):
        for name, value in scenario.settings(args.guess).items():
            check_name("control or lever", name, known)
            guess[name] = value if isinstance(value, Steps) else numbers(name, value)
    return guess or None


def _recorded(
    given: Scenario,
    planned: Solution | None,
    failure: ConvergenceError | None,
    folder: Path | None,
    progress: terminal.Progress,
) -> dict[str, Any]:
    """Return the planner's record, after writing it and the result into any `folder`."""
    record = plan_summary.record(given, planned, failure)
    if folder is not None:
        output.save_result(folder, "run", planned, record, progress)
    return record


def _equilibrium(given: Scenario, progress: terminal.Progress) -> tuple[Solution, float]:
    """Find the equilibrium, and measure the planner's caps, totals and own cost under it."""
    eq, failure = solve.equilibrium(given, progress)
    if failure is not None or eq is None:
        raise failure or ConvergenceError("none was found")
    own_cost = (
        total_cost(eq, given.planner["running_cost"]) if "running_cost" in given.planner else 0.0
    )
    return with_levels(eq, given.planner.get("caps", {}), given.planner.get("totals", {})), own_cost
