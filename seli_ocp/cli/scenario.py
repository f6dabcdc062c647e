"""The arguments that say which game to solve and how, shared by the commands."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..errors import InputError, naming
from . import terminal

if TYPE_CHECKING:
    from ..io.classes import Classes
    from ..io.scenario import Scenario
    from ..model.game import Game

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
USUAL_OPTIONS = ("method", "tol", "max_seconds", "max_iterations", "max_intervals")
ALL_OPTIONS = tuple(_SOLVER_OPTIONS)

# Classes times states. From here the direct method takes seconds, and ten times the indirect one's.
_LARGE_FOR_IPOPT = 200
_MOST_STATES_FOR_IPOPT = 50  # beyond them it is slow even for one class
# Options that mean something only beside one of some others, or beside a scenario's own classes.
_COMPANIONS = {
    "bins": ("network", "poisson", "power_law"),
    **dict.fromkeys(("types", "type_attribute", "node_column", "types_sheet"), ("network",)),
    **dict.fromkeys(("network_format", "columns", "header", "bipartite"), ("network",)),
    **dict.fromkeys(("sheet", "encoding"), ("network", "classes")),
    **dict.fromkeys(("ignore", "decimal"), ("classes",)),
    **dict.fromkeys(("min_degree", "max_degree"), ("power_law",)),
}


def add_game_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SCENARIO.toml, --game, --network, --classes, --set, --discount and companions."""
    group = parser.add_argument_group("game")
    group.add_argument(
        "scenario", nargs="?", metavar="SCENARIO.toml", help="default: the paper's scenario"
    )
    group.add_argument("--game", metavar="NAME", help="a game that `seli-ocp games` lists")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter to a number, true or false, one number per class (0,0.4,0.3,0.5) "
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


def add_solver_arguments(
    parser: argparse.ArgumentParser, options: Collection[str] = USUAL_OPTIONS
) -> None:
    """Add a flag for each of these keyword arguments of `solve`."""
    group = parser.add_argument_group("solver")
    for name in options:
        kind, metavar, meaning = _SOLVER_OPTIONS[name]
        group.add_argument(_flag(name), type=kind, metavar=metavar, help=meaning)
    parser.set_defaults(solver_options=tuple(options))


def read(args: argparse.Namespace, *, plans: bool = False) -> Scenario:
    """The scenario that the arguments describe. Flags win over the file. Its notes are shown.

    Unless the command `plans`, one of them says that it ignores any planner in the file.
    """
    from ..io import read_scenario
    from ..io.options import as_flags
    from ..io.settings import parse_value

    reading = _reader_options(args)
    parameters = settings(args.set)
    with naming("--discount"):
        discount = None if args.discount is None else parse_value(args.discount.strip())
    with terminal.progress("Reading", quiet=getattr(args, "quiet", False)), as_flags():
        law = _law(args)
        scenario = read_scenario(
            args.scenario,
            game=args.game,
            network=args.network if law is None else law,
            classes=args.classes,
            parameters=parameters,
            discount=discount,
            reader_options=reading if law is None else None,
        )
    if scenario.planner and not plans:
        ignored = "ignored the table [planner], which is for seli-ocp plan"
        scenario = replace(scenario, notes=(*scenario.notes, ignored))
    for line in scenario.notes:
        terminal.note(line)
    flags = {name: getattr(args, name) for name in getattr(args, "solver_options", ())}
    given = {name: value for name, value in flags.items() if value is not None}
    return replace(scenario, options={**scenario.options, **given})


def load(args: argparse.Namespace) -> tuple[Game, dict[str, Any]]:
    """The game, and those keyword arguments of `solve` that the file or a flag gave."""
    scenario = read(args)
    return scenario.game, dict(scenario.options)


def advise_on_method(game: Game, options: Mapping[str, Any], *, quiet: bool) -> None:
    """Before a long solve by the direct method, say that there is a quicker one."""
    is_large = game.classes * len(game.states) >= _LARGE_FOR_IPOPT
    is_large |= len(game.states) > _MOST_STATES_FOR_IPOPT
    if is_large and options.get("method", "direct") == "direct" and not quiet:
        terminal.note(
            f"seli-ocp: the direct method solves one NLP for each class, and this game has "
            f"{game.classes} of {len(game.states)} states; --method indirect would be far quicker"
        )


def settings(items: Iterable[str]) -> dict[str, Any]:
    """The values of a repeated NAME=VALUE flag. The last one for a name holds."""
    from ..io.settings import parse_setting

    return dict(map(parse_setting, items))


def _reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags for whatever makes the classes, as its keyword arguments."""
    sources = {
        x for x in ("classes", "network", "poisson", "power_law") if vars(args)[x] is not None
    }
    options = {}
    for option, companions in _COMPANIONS.items():
        if (value := getattr(args, option)) is not None:
            name = option.removeprefix("network_")
            if sources.isdisjoint(companions) and (sources or args.scenario is None):
                raise InputError(f"{_flag(name)} goes with {' or '.join(map(_flag, companions))}")
            options[name] = value
    return options


def _law(args: argparse.Namespace) -> Classes | None:
    from .. import io

    if args.poisson is not None:
        return io.poisson_degrees(args.poisson, bins=args.bins)
    if args.power_law is None:
        return None
    if args.max_degree is None:
        raise InputError("--power-law needs --max-degree, the degree at which to cut its tail")
    least = 1 if args.min_degree is None else args.min_degree
    return io.power_law_degrees(
        args.power_law, min_degree=least, max_degree=args.max_degree, bins=args.bins
    )


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
