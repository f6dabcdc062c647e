"""The arguments that say which game to solve and how, shared by the commands."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

from ..errors import InputError, brief, check_name

if TYPE_CHECKING:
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
}
USUAL_OPTIONS = ("method", "tol", "max_seconds", "max_iterations", "max_intervals")
ALL_OPTIONS = tuple(_SOLVER_OPTIONS)


def add_game_arguments(parser: argparse.ArgumentParser) -> None:
    """Add SCENARIO.toml, --game, --network, --classes, --set and their companions."""
    group = parser.add_argument_group("game")
    group.add_argument(
        "scenario", nargs="?", metavar="SCENARIO.toml", help="default: the paper's scenario"
    )
    group.add_argument("--game", metavar="NAME", help="a game that `seli-ocp games` lists")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--network", metavar="FILE", help="make one class for each degree")
    source.add_argument("--classes", metavar="FILE", help="a table with one row for each class")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter to a number, true or false, one number per class (0,0.4,0.3,0.5) "
        "or an expression (1.5*degree); may be repeated",
    )


def add_solver_arguments(
    parser: argparse.ArgumentParser, options: Collection[str] = USUAL_OPTIONS
) -> None:
    """Add a flag for each of these keyword arguments of `solve`."""
    group = parser.add_argument_group("solver")
    for name in options:
        kind, metavar, meaning = _SOLVER_OPTIONS[name]
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=meaning)
    parser.set_defaults(solver_options=tuple(options))


def load(args: argparse.Namespace) -> tuple[Game, dict[str, Any]]:
    """The game that the arguments describe, and keyword arguments for `solve`.

    Those are only what the scenario file or a flag gave; a flag overrides the file.
    """
    from .. import games

    if args.scenario or args.network or args.classes:
        raise InputError("this version reads no scenario, network or class files")
    gallery = getattr(games, "GALLERY", {"seli": games.seli})
    make = gallery[check_name("game", args.game or "seli", gallery)]
    game = make(**settings(args.set))
    flags = {name: getattr(args, name) for name in getattr(args, "solver_options", ())}
    return game, {name: value for name, value in flags.items() if value is not None}


def settings(items: Iterable[str]) -> dict[str, Any]:
    """The values of a repeated NAME=VALUE flag. The last one for a name holds."""
    return {name: parse_value(name, text) for name, text in map(split_setting, items)}


def split_setting(setting: str) -> tuple[str, str]:
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not (name and equals and text):
        raise InputError(f"expected NAME=VALUE, got {brief(setting)}")
    return name, text


def parse_value(name: str, text: str) -> Any:
    """A truth value, a number or a list of those. Any other text is left as an expression."""
    is_list = text.startswith("[") and text.endswith("]")
    try:
        values = [_scalar(item) for item in (text[1:-1] if is_list else text).split(",")]
    except ValueError:
        if is_list:
            raise InputError(f"{name} must be a list of numbers, got {brief(text)}") from None
        return text
    return values if is_list or len(values) > 1 else values[0]


def _scalar(text: str) -> float | bool:
    word = text.strip().lower()
    return word == "true" if word in ("true", "false") else float(word)
