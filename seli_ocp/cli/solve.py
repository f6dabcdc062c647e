"""Find an equilibrium, and certify it."""

from __future__ import annotations

import argparse

from . import output, scenario, terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    scenario.add_game_arguments(parser)
    scenario.add_solver_arguments(parser, scenario.ALL_OPTIONS)
    output.add_output_arguments(parser, "the summary")


def run(args: argparse.Namespace) -> int:
    from ..solvers.api import solve

    game, options = scenario.load(args)
    folder = output.prepare_folder(args.out)
    with terminal.progress("Solving", quiet=args.quiet) as progress:
        eq = solve(game, progress=progress.iteration, **options)
    final = {name: eq.mean_field(name, eq.horizon) for name in eq.mean_fields}
    summary = {
        "converged": eq.converged,
        "classes": eq.classes,
        "final": final,
        "certificate": vars(eq.certificate),
    }
    if folder:
        output.write_json(folder / "summary.json", summary)
    if args.json:
        terminal.print_json(summary)
    else:
        terminal.table(["mean field", "at T"], [(name, float(x)) for name, x in final.items()])
    return 0 if eq.converged else 1
