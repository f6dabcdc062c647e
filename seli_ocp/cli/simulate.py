"""`seli-ocp simulate`: simulate a finite population, beside the mean-field prediction."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

from ..errors import ConvergenceError, InputError, check_count
from ..files import write_csv
from ..finite.estimate import Estimate
from ..finite.graph import simulate_graph
from ..finite.record import Replications
from ..finite.simulation import Simulation, simulate
from ..finite.strategy import check_feedback
from ..io.scenario import Scenario
from ..results.names import alone, families
from ..results.solution import Solution
from ..solvers.api import evaluate
from ..version import __version__
from . import output, scenario, terminal
from .arguments import PLAYERS


def run(args: argparse.Namespace) -> int:
    setting, policy = scenario.read(args), scenario.settings(args.policy)
    game = setting.game
    simulate = _simulator(args, setting)
    folder = output.prepare_folder(args.out)
    with terminal.progress("Solving", quiet=args.quiet) as progress:
        if policy:
            options = {k: v for k, v in setting.options.items() if k in ("tol", "max_seconds")}
            limit = evaluate(game, policy, **options)
        else:
            limit = setting.solve(progress=progress.iteration)
    if not limit.converged:
        raise ConvergenceError(
            f"the solution's error is about {limit.certificate.error_estimate:.1e}, above "
            f"tol={limit.tol:g}; leave the fixed mesh or epsilon out of the scenario"
        )
    with terminal.progress("Simulating", quiet=args.quiet) as progress:
        runs = simulate(limit, progress.count)

    record = _record(runs, limit, args, policy)
    if isinstance(runs, Simulation) and runs.replications >= 4 and not args.no_epsilon:
        with terminal.progress("Deviating", quiet=args.quiet) as progress:
            record["epsilon"] = asdict(runs.epsilon(progress=progress.count))
    if folder is not None:
        record["files"] = ["summary.json", "simulation.csv", f"simulation.{args.format}"]
        output.write_json(folder / "summary.json", record)
        _write(folder, args.format, runs, limit)
    return output.conclude(args, record, lambda: _show(record), None)


def _simulator(args: argparse.Namespace, setting: Scenario) -> Callable[..., Replications]:
    """Check the flags now, so that a mistake does not wait for the solve."""
    game, options = setting.game, {"seed": check_count("--seed", args.seed, 0)}
    if args.replications is not None:
        options["replications"] = check_count("--replications", args.replications)
    if args.feedback:
        check_feedback(game)
    if not args.on_graph:
        players = PLAYERS if args.players is None else check_count("--players", args.players, 2)
        return lambda limit, progress: simulate(
            game, limit, players, feedback=args.feedback, progress=progress, **options
        )
    if not hasattr(setting.classes, "adjacency"):
        raise InputError("--on-graph needs a network file, from --network or the scenario")
    if args.feedback:
        raise InputError("--feedback needs the mean fields, which a node does not see --on-graph")
    return lambda limit, progress: simulate_graph(
        game, limit, setting.classes, progress=progress, **options
    )


def _beside(estimate: Estimate, limit: Any) -> dict[str, Any]:
    return {"mean": estimate.mean, "error": estimate.error, "limit": limit}


def _record(
    runs: Replications, limit: Solution, args: argparse.Namespace, policy: dict[str, Any]
) -> dict[str, Any]:
    game, end = runs.game, runs.game.horizon
    fields = runs.mean_field(game.mean_fields, end)
    final = zip(fields.mean, fields.error, limit.mean_field(game.mean_fields, end), strict=True)
    costs: dict[str, Any] = {"cost": None, "class_costs": None}
    if isinstance(runs, Simulation):
        costs["cost"] = _beside(runs.cost, limit.cost)
        costs["class_costs"] = _beside(runs.class_costs, limit.class_costs)
    return {
        "game": game.name,
        "classes": game.classes,
        "players": runs.players,
        "replications": runs.replications,
        "seed": runs.seed,
        "on_graph": args.on_graph,
        "policy": policy or None,
        "feedback": args.feedback,
        "final": {
            name: {"mean": mean, "error": error, "limit": expected}
            for name, (mean, error, expected) in zip(game.mean_fields, final, strict=True)
        },
        "class_names": game.class_names,
        "class_sizes": runs.class_sizes,
        **costs,
        "epsilon": None,
        "files": [],
        "version": __version__,
    }


def _show(record: dict[str, Any]) -> None:
    who = "nodes on their graph" if record["on_graph"] else "players"
    policy = "a fixed policy" if record["policy"] else "the mean-field equilibrium"
    how = f"respond to what they see by the values of {policy}"
    terminal.say(
        f"{record['game']}: {record['players']:,} {who} "
        f"{how if record['feedback'] else f'follow {policy}'}"
    )
    terminal.say(f"Replications {record['replications']:,}; seed {record['seed']}")
    terminal.say()
    fields = alone(list(record["final"]))
    rows = {f"{name}(T)": record["final"][name] for name in fields}
    if record["cost"] is not None:
        rows["mean cost"] = record["cost"]
    terminal.table(
        ["", "simulated", "standard error", "mean-field limit"],
        (
            [name, float(x["mean"]), f"{x['error']:.2g}", float(x["limit"])]
            for name, x in rows.items()
        ),
    )
    terminal.say_hidden_fields(len(record["final"]) - len(fields))
    if record["class_costs"] is not None:
        terminal.say()
        _show_classes(record)


def _show_classes(record: dict[str, Any]) -> None:
    def pair(value: Any, error: Any, digits: int) -> list[str]:
        """A class without players has no cost, and one replication has no error."""
        return [
            "" if math.isnan(x) else f"{x:z.{digits}g}" + ("" if math.isnan(e) else f" ± {e:.2g}")
            for x, e in zip(value, error, strict=True)
        ]

    costs, epsilon = record["class_costs"], record["epsilon"]
    columns = {
        "class": record["class_names"],
        "players": record["class_sizes"],
        "cost": pair(costs["mean"], costs["error"], 5),
        "limit": [f"{cost:.5g}" for cost in costs["limit"]],
    }
    if epsilon is not None:
        columns["gain at least"] = pair(epsilon["lower"], epsilon["lower_error"], 3)
        columns["gain at most"] = pair(epsilon["upper"], epsilon["upper_error"], 3)
    terminal.class_table(list(columns.items()))
    terminal.say_hidden_classes(record["classes"])
    if epsilon is not None:
        terminal.say(
            "The gain (epsilon) is that of one deviating player whom the others do not see."
        )


def _write(folder: Path, suffix: str, runs: Replications, limit: Solution) -> None:
    header = ["quantity", "name", "class", "t", "mean", "standard_error", "limit"]
    write_csv(folder / "simulation.csv", header, _rows(runs, limit))
    _plot(folder / f"simulation.{suffix}", runs, limit)


def _rows(runs: Replications, limit: Solution) -> Iterator[tuple[Any, ...]]:
    from ..plotting.finite import recorded_names

    times = runs.times.tolist()
    for kind, names in recorded_names(runs).items():
        estimate = getattr(runs, kind)(names)
        columns = estimate.mean, estimate.error, getattr(limit, kind)(names, runs.times)
        classes = [""] if kind == "mean_field" else runs.game.class_names
        curves = (column.reshape(-1, len(times)).tolist() for column in columns)
        for (name, label), *own in zip(product(names, classes), *curves, strict=True):
            for numbers in zip(times, *own, strict=True):
                yield kind, name, label, *numbers


def _plot(path: Path, runs: Replications, limit: Solution) -> None:
    """A family of states or mean fields gets two heat maps; one of controls or outputs, none."""
    from ..plotting import finite, style

    shown: list[tuple[Any, Solution | None]] = []
    for kind, known in finite.recorded_names(runs).items():
        for names in families(known):
            if len(names) == 1:
                shown.append((names[0], limit))
            elif kind in ("mean_field", "distribution"):
                shown += [(names, None), (names, limit)]
    figure, axes = style.panels(len(shown))
    for ax, (name, prediction) in zip(axes, shown, strict=True):
        finite.plot_simulation(runs, name, ax=ax, prediction=prediction)
    style.save(figure, path)
