"""The arguments of every subcommand.

Each subcommand has a function here that declares its arguments, and whose docstring is its help.
To keep `--help` quick, this module loads none of NumPy, CasADi and Matplotlib.
"""

from __future__ import annotations

import argparse
import csv
from collections.abc import Collection
from typing import Any

from ..errors import check_name

_SOLVER_OPTIONS: dict[str, tuple[type, str, str]] = {
    "method": (str, "M", "direct (the default), indirect (the fastest) or sweep (Algorithm 1)"),
    "tol": (float, "X", "the largest error allowed at any time (default 1e-8)"),
    "max_seconds": (float, "S", "give up on a solve after this long"),
    "max_iterations": (int, "N", "give up after this many iterations"),
    "max_intervals": (int, "N", "give up when a class's mesh needs more intervals"),
    "scheme": (str, "NAME", "collocate at radau (the default) or gauss points"),
    "degree": (int, "N", "collocation points per interval (default: chosen from --tol)"),
    "mesh": (int, "N", "keep to this many equal intervals, and measure the error"),
    "epsilon": (float, "X", "for --method sweep: stop when the control moves by no more"),
    "damping": (float, "X", "for --method sweep: the part of the old control to keep"),
    "workers": (int, "N", "share the classes among this many processes (default 1)"),
}
_USUAL_OPTIONS = ("method", "tol", "max_seconds", "max_iterations", "max_intervals")
# `compare` runs every method, and in this process, whose CPU time is what is compared.
NOT_COMPARED = ("method", "workers")
PLAYERS = 10_000  # in a simulation, by default
_PLOT_FORMATS = ("png", "pdf", "svg")


def _solve(parser: argparse.ArgumentParser) -> None:
    """Find an equilibrium, and certify it."""
    _add_game_arguments(parser)
    _add_solver_arguments(parser, _SOLVER_OPTIONS)
    group = parser.add_argument_group("long run")
    group.add_argument(
        "--stationary",
        action="store_true",
        help="find an equilibrium that never changes; the horizon and terminal costs play no part",
    )
    _add_repeated(
        group,
        "--guess",
        "NAME=VALUE",
        "for --stationary: where to start, given once for each mean field or each control",
    )
    group = _add_output_arguments(parser, "plots, run.npz, run.csv and summary.json")
    _add_repeated(
        group,
        "--baseline",
        "CONTROL=VALUE",
        "compare with this fixed policy, given once for each control; with --out, "
        "seli is compared with alpha=1 unless this says otherwise, or is none",
    )
    _add_format_argument(group)


def _plan(parser: argparse.ArgumentParser) -> None:
    """Find a planner's optimum, and show it beside the equilibrium.

    The planner chooses the players' controls and any levers, within its caps and totals. If no
    equilibrium is found, a note says so, and the planner is reported alone.
    """
    _add_game_arguments(parser)
    group = parser.add_argument_group(
        "planner", "These win over the file's [planner] table, name by name."
    )
    for name, metavar, meaning in (
        ("--lever", "NAME=LOW,HIGH", "a parameter that the planner sets for everyone, over time"),
        ("--cap", "[NAME=]TERM<=LIMIT", 'holds at every time, as in "spread=theta<=0.004"'),
        ("--total", "[NAME=]TERM<=LIMIT", "limits the term's integral over time"),
        ("--guess", "NAME=VALUE", "one more policy to start from, by its levers or controls"),
    ):
        _add_repeated(group, name, metavar, f"{meaning}; may be repeated")
    group.add_argument(
        "--running-cost", metavar="TERM", help="the planner's own, on top of the players' mean cost"
    )
    group.add_argument(
        "--no-equilibrium",
        action="store_true",
        help="leave out the equilibrium, which is all that --method is for",
    )
    _add_solver_arguments(parser, ("method", "tol", "max_seconds"))
    files = "plots, run.npz, run.csv, the same for the equilibrium, and summary.json"
    _add_format_argument(_add_output_arguments(parser, files))


def _compare(parser: argparse.ArgumentParser) -> None:
    """Solve by each method, and show time, accuracy and differences side by side.

    A method that fails is reported as failed. The exit status is 1 only if all do.
    """
    _add_game_arguments(parser)
    _add_solver_arguments(parser, [x for x in _SOLVER_OPTIONS if x not in NOT_COMPARED])
    group = parser.add_argument_group("comparison")
    group.add_argument(
        "--methods", default="direct,indirect,sweep", metavar="M,M", help="default: %(default)s"
    )
    group.add_argument(
        "--repeats", type=int, default=1, metavar="N", help="timed runs; the fastest counts"
    )
    files = "comparison.json, and plots of convergence and of work against precision,"
    _add_format_argument(_add_output_arguments(parser, files))


def _sweep(parser: argparse.ArgumentParser) -> None:
    """Solve over a grid of one or two parameters.

    With --out, each point is written as it finishes, and the same command resumes a sweep that was
    stopped. A point that fails is recorded and the rest go on; the exit status is then 1.
    """
    group = parser.add_argument_group("sweep")
    group.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="a parameter (delay) or discount, or one class's entry counted from 0 (delay[3]), and "
        "its values: 0.1,0.2,0.5 or FIRST:LAST:COUNT or FIRST:LAST:COUNT:log; give it once or "
        "twice",
    )
    _add_repeated(
        group,
        "--report",
        "QUANTITY",
        "add a column at T: qoi or distribution[I] for the population's mean, qoi[3] for one "
        "class; may be repeated",
    )
    kind = group.add_mutually_exclusive_group()
    kind.add_argument("--stationary", action="store_true", help="find stationary equilibria")
    kind.add_argument("--plan", action="store_true", help="solve the scenario's table [planner]")
    _add_repeated(
        group,
        "--guess",
        "NAME=VALUE",
        "start from these mean fields, controls or levers; may be repeated",
    )
    group.add_argument("--keep", action="store_true", help="save every solution under --out")
    group.add_argument("--cold", action="store_true", help="start no point from its neighbours")
    group.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="points to solve at once (default: one for each core, or for each Dask worker)",
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_game_arguments(parser)
    _add_solver_arguments(parser)
    _add_format_argument(_add_output_arguments(parser, "finished points, sweep.csv and a plot"))


def _simulate(parser: argparse.ArgumentParser) -> None:
    """Simulate a finite population, beside the mean-field prediction."""
    _add_game_arguments(parser)
    group = parser.add_argument_group("simulation")
    size = group.add_mutually_exclusive_group()
    size.add_argument("--players", type=int, metavar="N", help=f"default {PLAYERS}")
    size.add_argument(
        "--on-graph",
        action="store_true",
        help="put SELI on the network's own graph, where each node sees its neighbours only",
    )
    group.add_argument(
        "--replications", type=int, metavar="N", help="default 100, or 20 with --on-graph"
    )
    group.add_argument("--seed", type=int, default=0, metavar="N", help="default 0")
    _add_repeated(
        group,
        "--policy",
        "CONTROL=VALUE",
        "follow this fixed policy, given once for each control, and not the equilibrium",
    )
    group.add_argument(
        "--feedback", action="store_true", help="respond best to the mean fields that one sees"
    )
    group.add_argument(
        "--no-epsilon",
        action="store_true",
        help="leave out the gain from deviating, which is slow with many classes",
    )
    _add_solver_arguments(parser)
    files = _add_output_arguments(parser, "a plot, simulation.csv and summary.json")
    _add_format_argument(files)


def _reproduce(parser: argparse.ArgumentParser) -> None:
    """Compute the SELI paper's twelve result figures, and set its numbers beside ours."""
    parser.add_argument(
        "--method",
        choices=("direct", "indirect"),
        default="direct",
        help="how to find the equilibria (default: direct)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the simulation (default: 0)"
    )
    _add_output_arguments(parser, "each figure as PNG, PDF and CSV, and numbers.csv")


def _plot(parser: argparse.ArgumentParser) -> None:
    """Draw the plots of a saved result."""
    parser.add_argument(
        "result", metavar="RUN.npz", help="from solve --out, plan --out or Solution.save"
    )
    parser.add_argument("--baseline", metavar="FILE", help="a second result to draw beside it")
    parser.add_argument(
        "--out", metavar="DIR", help="where to write (default: RUN_plots, beside RUN.npz)"
    )
    parser.add_argument(
        "--format", choices=_PLOT_FORMATS, default="png", help="of the plots (default png)"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def _games(parser: argparse.ArgumentParser) -> None:
    """List the ready-made games, or show one's equations and parameters."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="the game to show")


def _init(parser: argparse.ArgumentParser) -> None:
    """Write a commented scenario file to start from."""
    parser.add_argument(
        "file", nargs="?", default="scenario.toml", metavar="FILE", help="default: scenario.toml"
    )
    parser.add_argument("--game", default="seli", metavar="NAME", help="default: seli")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


COMMANDS = {
    declare.__name__.lstrip("_"): declare
    for declare in (_solve, _plan, _compare, _sweep, _simulate, _reproduce, _plot, _games, _init)
}


def flag(name: str) -> str:
    """Return the flag for a keyword argument, such as --max-seconds for max_seconds."""
    return f"--{name.replace('_', '-')}"


def _add_repeated(group: argparse._ActionsContainer, name: str, metavar: str, meaning: str) -> None:
    group.add_argument(name, action="append", default=[], metavar=metavar, help=meaning)


def _add_game_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SCENARIO.toml, --game, --network, --classes, --set, --discount and companions."""
    group = parser.add_argument_group("game")
    group.add_argument(
        "scenario", nargs="?", metavar="SCENARIO.toml", help="default: the paper's scenario"
    )
    group.add_argument("--game", metavar="NAME", help="a game that `seli-ocp games` lists")
    _add_repeated(
        group,
        "--set",
        "NAME=VALUE",
        "set a parameter to a number, true or false, one number per class (0,0.4,0.3,0.5) "
        "or an expression (1.5*degree); may be repeated",
    )
    group.add_argument(
        "--discount",
        metavar="RATE",
        help="weigh a cost at time t by exp(-RATE*t): a number, one number per class, or an "
        "expression in constant parameters",
    )
    group = parser.add_argument_group("classes")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--classes", metavar="FILE", help="a table with one row for each class")
    source.add_argument("--network", metavar="FILE", help="one class for each degree of a graph")
    source.add_argument("--poisson", type=float, metavar="MEAN", help="or of a Poisson law")
    source.add_argument("--power-law", type=float, metavar="EXPONENT", help="or of a power law")
    group.add_argument("--min-degree", type=int, metavar="K", help="of the power law (default 1)")
    group.add_argument("--max-degree", type=int, metavar="K", help="of the power law")
    group.add_argument("--bins", type=int, metavar="N", help="gather the degrees into N classes")
    group.add_argument("--types", metavar="FILE", help="a table of the network's nodes and types")
    group.add_argument(
        "--type-attribute",
        metavar="NAME",
        help="the node attribute, or the column of --types, by which to split the classes",
    )
    _add_file_arguments(parser)


def _add_file_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files (when a message asks; see also --format)")
    group.add_argument(
        "--columns",
        type=lambda text: list(map(_column, _cells(text))),
        metavar="A,B",
        help="the two columns of an edge list that hold the nodes, by name or by number from 1",
    )
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the network's first row is a header",
    )
    group.add_argument(
        "--bipartite",
        action=argparse.BooleanOptionalAction,
        help="whether the two columns, or a matrix's rows and columns, name different nodes",
    )
    group.add_argument("--sheet", metavar="NAME", help="of the workbook of --network or --classes")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1251")
    group.add_argument(
        "--ignore",
        type=_cells,
        action="extend",
        metavar="A,B",
        help="columns of --classes to leave out; may be repeated",
    )
    group.add_argument("--decimal", metavar="MARK", help="of --classes: a point or a comma")
    group.add_argument(
        "--node-column", type=_column, metavar="NAME", help="of --types, by name or by number"
    )
    group.add_argument("--types-sheet", metavar="NAME", help="of the workbook of --types")
    parser.set_defaults(network_format=None)  # set by --format, which the plots share


def _cells(text: str) -> list[str]:
    """Names parted by commas. One with a comma of its own stands in double quotes."""
    return next(csv.reader([" ".join(text.split())], skipinitialspace=True))


def _column(text: str) -> str | int:
    return int(text) if text.strip().isdecimal() else text


def _add_solver_arguments(
    parser: argparse.ArgumentParser, options: Collection[str] = _USUAL_OPTIONS
) -> None:
    """Add a flag for each of these keyword arguments of `solve`."""
    group = parser.add_argument_group("solver")
    for name in options:
        kind, metavar, meaning = _SOLVER_OPTIONS[name]
        group.add_argument(flag(name), type=kind, metavar=metavar, help=meaning)
    parser.set_defaults(solver_options=tuple(options))


def _add_output_arguments(parser: argparse.ArgumentParser, files: str) -> argparse._ArgumentGroup:
    """Add --out, --json and --quiet. `files` says what --out writes."""
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", help=f"write {files} into this folder")
    group.add_argument("--json", action="store_true", help="print the result as one JSON object")
    group.add_argument("--quiet", action="store_true", help="show no progress")
    return group


def _add_format_argument(group: argparse._ActionsContainer) -> None:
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

    def __call__(self, parser: Any, args: Any, value: Any, typed: str | None = None) -> None:
        from ..io.formats import FORMATS

        check_name("format", value, (*_PLOT_FORMATS, *FORMATS))
        setattr(args, "format" if value in _PLOT_FORMATS else "network_format", value)
