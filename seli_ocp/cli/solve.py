"""`seli-ocp solve`: find an equilibrium, and certify it."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ..errors import ConvergenceError, InputError
from ..io.scenario import Scenario
from ..model.checks import check_autonomous
from ..model.game import Game
from ..model.values import numbers
from ..results.solution import Solution
from ..solvers.api import evaluate
from ..solvers.stationary import read_guess, solve_stationary
from ..solvers.user_curves import policy_curve
from ..studies.differences import ControlGap
from . import output, plot, scenario, summary, terminal
from .arguments import flag

# The fixed policy that a game's own source compares its equilibrium with.
_BASELINES = {"seli": {"alpha": 1.0}}
_STATIONARY_OPTIONS = ("tol", "max_seconds")  # the rest are about time steps and methods


def run(args: argparse.Namespace) -> int:
    if args.stationary:
        return _run_stationary(args)
    if args.guess:
        raise InputError("--guess goes with --stationary")
    given = scenario.read(args)
    policy = _baseline_policy(args, given.game)
    folder = output.prepare_folder(args.out)
    scenario.advise_on_method(given.game, given.options, quiet=args.quiet)
    with terminal.progress("Solving", quiet=args.quiet) as progress:
        eq, failure = equilibrium(given, progress)
        record = summary.record(given, eq, failure)
        # Each result is written once it is known, so that stopping what follows loses nothing.
        if folder is not None:
            output.save_result(folder, "run", eq, record, progress)
        baseline = None
        if eq is not None and policy:
            progress.update("the baseline")
            if (baseline := _baseline(given, eq, policy)) is not None:
                record["baseline"] = {"policy": policy, **summary.outcome_record(baseline)}
        if eq is not None and folder is not None:
            output.save_result(folder, "baseline", baseline, record, progress)
            progress.update("the HJ best response")
            response = _response(given, eq)
            record["files"] += plot.write(folder, args.format, progress, eq, baseline, response)
            output.write_json(folder / "summary.json", record)

    show = None if eq is None else partial(summary.show, eq, baseline, policy)
    return output.conclude(args, record, show, failure)


def _run_stationary(args: argparse.Namespace) -> int:
    for name in (*args.solver_options, "baseline"):
        if name not in _STATIONARY_OPTIONS and getattr(args, name) not in (None, [], ["none"]):
            raise InputError(
                f"{flag(name)} is for a solve over a horizon, so does not go with --stationary, "
                "whose solver takes only --tol and --max-seconds"
            )
    given = scenario.read(args)
    check_autonomous(given.game.spec, given.game.system)
    options = scenario.usable_options(args, given, "--stationary", (*_STATIONARY_OPTIONS, "guess"))
    if args.guess:
        settings = scenario.settings(args.guess)
        options["guess"] = {name: numbers(name, value) for name, value in settings.items()}
        read_guess(given.game, options["guess"])  # a bad one is refused before --out is made
    folder = output.prepare_folder(args.out)
    with terminal.progress("Solving", quiet=args.quiet) as progress:
        progress.update("the stationary equilibrium")
        rest, failure = attempt(solve_stationary, given.game, **options)
        record = summary.stationary_record(given, rest, failure)
        if folder is not None:
            output.save_result(folder, "run", rest, record, progress)
            if rest is not None:
                record["files"] += plot.write(folder, args.format, progress, rest, None)
                output.write_json(folder / "summary.json", record)

    show = None if rest is None else partial(summary.show_stationary, rest)
    return output.conclude(args, record, show, failure)


def _baseline_policy(args: argparse.Namespace, game: Game) -> Mapping[str, Any]:
    if not args.baseline:
        return _BASELINES.get(game.name, {}) if args.out else {}
    if args.baseline == ["none"]:
        return {}
    policy = scenario.settings(args.baseline)
    # Refuse a bad one now, not after the solve.
    policy_curve(game, {name: numbers(name, value) for name, value in policy.items()}, 1.0)
    return policy


def attempt(
    solver: Callable[..., Any], *arguments: Any, **options: Any
) -> tuple[Any, ConvergenceError | None]:
    """Call a solver. Return its best result, if it has one, and its error, if it failed."""
    try:
        return solver(*arguments, **options), None
    except ConvergenceError as error:
        return error.best, error


def equilibrium(
    given: Scenario, progress: terminal.Progress
) -> tuple[Solution | None, ConvergenceError | None]:
    """Attempt to solve the scenario. A result that misses its tolerance counts as a failure."""
    eq, failure = attempt(given.solve, progress=progress.iteration)
    if failure is not None or eq.converged:
        return eq, failure
    return eq, ConvergenceError(
        f"the error is about {eq.certificate.error_estimate:.1e}, above tol={eq.tol:g}, as a "
        "fixed mesh or epsilon stopped the solve. Leave that option out to reach tol."
    )


def _baseline(given: Scenario, eq: Solution, policy: Mapping[str, Any]) -> Solution | None:
    try:
        limit = given.options.get("max_seconds")
        return evaluate(given.game, policy, max(eq.tol, 1e-10), max_seconds=limit)
    except (ConvergenceError, InputError) as error:  # a scenario's bounds may exclude the policy
        terminal.note(f"seli-ocp: left out the baseline: {error}")
        return None


def _response(given: Scenario, eq: Solution) -> Solution | None:
    try:
        return ControlGap.of(eq, given.options.get("max_seconds")).response
    except ConvergenceError as error:
        terminal.note(f"seli-ocp: left out the plot of the control gap: {error}")
        return None
