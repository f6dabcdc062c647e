"""Turn the flags that say which game to solve, and how, into a `Scenario`."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from .. import io
from ..errors import InputError, listing, naming
from ..io import read_scenario
from ..io.classes import Classes
from ..io.options import as_flags
from ..io.scenario import Scenario
from ..io.settings import parse_setting, parse_value
from ..model.game import Game
from . import terminal
from .arguments import flag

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


def read(args: argparse.Namespace, *, plans: bool = False) -> Scenario:
    """The scenario that the arguments describe. Flags win over the file. Its notes are shown.

    Unless the command `plans`, one of them says that it ignores any planner in the file.
    """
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


def usable_options(
    args: argparse.Namespace, given: Scenario, mode: str, usable: Collection[str]
) -> dict[str, Any]:
    """Return the solver's options that are `usable` with the flag `mode`, such as --stationary.

    Any other is refused as a flag. In a scenario file, which serves other solves too, it is noted.
    """
    unused = [name for name in given.options if name not in usable]
    for name in unused:
        if getattr(args, name, None) is not None:
            raise InputError(f"{flag(name)} does not go with {mode}")
    if unused:
        terminal.note(f"seli-ocp: {mode} does not use the scenario's {listing(unused)}")
    return {name: value for name, value in given.options.items() if name in usable}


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
                raise InputError(f"{flag(name)} goes with {' or '.join(map(flag, companions))}")
            options[name] = value
    return options


def _law(args: argparse.Namespace) -> Classes | None:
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
