"""`read_scenario`: a game, its classes, its tweaks and the solver's options, from a TOML file."""

from __future__ import annotations

import inspect
import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import games
from ..errors import InputError, brief, check_name
from ..model.game import Game
from ..model.values import numbers
from ..solution.result import Solution
from ..solvers.api import solve
from ..solvers.options import METHODS, check_tol
from . import limits
from .classes import Base, Classes, build_game, example_of
from .degrees import poisson_degrees, power_law_degrees
from .network import read_network
from .settings import constant, parameter_value, parse_toml, term
from .source import FilePath, naming, open_source
from .table import read_classes

_KEYS = ["game", "parameters", "classes", "network", "initial", "bounds"]
_KEYS += ["add", "replace", "budgets", "solver"]
_TERMS = ("running_cost", "terminal_cost", "rate")
_DISTRIBUTIONS: dict[str, Callable[..., Classes]] = {
    "poisson": poisson_degrees,
    "power_law": power_law_degrees,
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A game and how to solve it.

    options: keyword arguments for `solve`.
    classes: the table, network or distribution that the classes came from, if any.
    notes: what was read, and all that was dropped or assumed, in sentences to show a user.
    """

    game: Game
    options: Mapping[str, Any]
    classes: Classes | None
    notes: tuple[str, ...]

    def solve(self, **options: Any) -> Solution:
        """Solve the game. `options` win over the scenario's own."""
        return solve(self.game, **{**self.options, **options})


def read_scenario(
    path: FilePath | None = None,
    *,
    game: str | None = None,
    network: FilePath | Classes | None = None,
    classes: FilePath | Classes | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Scenario:
    """Read a scenario file. With no `path`, start from an empty one: the paper's scenario.

    The other arguments win over the file: the name of a gallery `game`, a `network` or a table of
    `classes`, and `parameters`, whose values may be written as in the file.
    """
    if network is not None and classes is not None:
        raise InputError("give a network or a table of classes, not both")
    # Messages name the file only for what is in it.
    with nullcontext() if path is None else naming(path):
        document, folder, notes = ({}, Path(), []) if path is None else _load(path)
        gallery = games.GALLERY
        base = gallery[check_name("game", game or document.get("game", "seli"), gallery)]
        added = _table(document, "add", (*_TERMS, "parameters"))
        new = _values(_table(added, "parameters"), "add.parameters")
        limits.check_limit("new parameters", len(new), limits.NEW_NAMES)
        values = _values(_table(document, "parameters"), "parameters")
        options = _solver_options(_table(document, "solver"))
        extended = _extended(base, new)
        population = None
        if network is None and classes is None:
            population = _population(document, folder, extended)
    if network is not None:
        population = network if isinstance(network, Classes) else read_network(network)
    elif isinstance(classes, Classes):
        population = classes
    elif classes is not None:
        population = read_classes(classes, game=extended)
    values |= _values(parameters or {}, None)
    if population is not None:
        notes += [*population.notes, *_population_notes(population, base, values)]

    with nullcontext() if path is None or parameters else naming(path):
        built = build_game(base, population, values, new)
    with nullcontext() if path is None else naming(path):
        return Scenario(_tweaked(built, document), options, population, tuple(notes))


def _load(path: FilePath) -> tuple[dict[str, Any], Path, list[str]]:
    source = open_source(path, limits.SCENARIO_BYTES)
    if source.is_zip or source.path.suffix.lower() in (".csv", ".tsv"):
        raise InputError("a scenario is a TOML file; give a table as classes or as a network")
    document = parse_toml(source.text())
    for key in document:
        if key in _TERMS:
            raise InputError(f"unknown key {key!r}; did you mean [add.{key}] or [replace.{key}]?")
        if key not in _KEYS and key in _keywords(solve, "game", "progress"):
            raise InputError(f"unknown key {key!r}; did you mean it under [solver]?")
        if key not in _KEYS and any(key in make().parameters for make in games.GALLERY.values()):
            raise InputError(f"unknown key {key!r}; did you mean it under [parameters]?")
        check_name("key", key, _KEYS)
    return document, source.path.parent, source.notes


def _table(parent: Mapping[str, Any], key: str, known: Collection[str] = ()) -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{key} must be a table, such as [{key}], got {brief(table)}")
    with naming(f"[{key}]"):
        for name in table if known else ():
            check_name("key", name, known)
    return dict(table)


def _values(table: Mapping[str, Any], section: str | None) -> dict[str, Any]:
    values = {}
    for name, value in table.items():
        with naming(name if section is None else f"[{section}] {name}"):
            values[name] = parameter_value(value)
    return values


def _keywords(function: Callable[..., Any], *excluded: str) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in excluded]


def _solver_options(table: dict[str, Any]) -> dict[str, Any]:
    with naming("[solver]"):
        for key in table:
            check_name("key", key, _keywords(solve, "game", "progress"))
        if "method" in table:
            check_name("method", table["method"], METHODS)
        if "tol" in table:
            table["tol"] = check_tol(constant(table["tol"]))
    return table


def _extended(base: Base, new: Mapping[str, Any]) -> Base:
    """`base` with the new parameters too, so that a table may have columns for them."""
    blanks = {name: value if isinstance(value, bool) else 1.0 for name, value in new.items()}
    return (lambda **values: build_game(base, None, values, blanks)) if new else base


def _population(document: Mapping[str, Any], folder: Path, base: Base) -> Classes | None:
    if "classes" in document and "network" in document:
        raise InputError("give [classes] or [network], not both")
    key = "classes" if "classes" in document else "network"
    if key not in document:
        return None
    if key == "classes" and isinstance(document[key], list):
        with naming("[[classes]]"):
            return _inline(_by_column(document[key]), base)
    is_path = isinstance(document[key], str)
    table = {"file": document[key]} if is_path else _table(document, key)
    with naming(f"[{key}]"):
        if key == "classes" and "file" in table:
            return _call(read_classes, table, folder, game=base)
        if key == "classes":
            return _inline(table, base)
        if "distribution" not in table:
            return _call(read_network, table, folder)
        name = check_name("distribution", table.pop("distribution"), _DISTRIBUTIONS)
        return _call(_DISTRIBUTIONS[name], table, folder)


def _call(
    function: Callable[..., Classes], table: dict[str, Any], folder: Path, **fixed: Any
) -> Classes:
    """Call a reader with a table's keys as its arguments. Its file is under the key "file"."""
    arguments = {
        "file" if name in ("path", "source") else name: item
        for name, item in inspect.signature(function).parameters.items()
        if name not in fixed
    }
    known = [*arguments, *(["distribution"] if function is read_network else [])]
    for key in table:
        check_name("key", key, known)
    for key, item in arguments.items():
        if item.default is item.empty and key not in table:
            raise InputError(f"the key {key!r} is needed")
    for key in ("file", "types"):
        if isinstance(table.get(key), str):
            # A backslash is taken as a separator everywhere, so that a file moves between systems.
            table[key] = folder / os.path.expanduser(table[key].replace("\\", "/"))
    return function(**{arguments[key].name: value for key, value in table.items()}, **fixed)


def _by_column(rows: list[Any]) -> dict[str, Any]:
    if not rows or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"expected one table for each class, got {brief(rows)}")
    for index, row in enumerate(rows):
        if odd := row.keys() ^ rows[0].keys():
            raise InputError(f"only one of classes 1 and {index + 1} has the key {min(odd)!r}")
    return {key: [row[key] for row in rows] for key in rows[0]}


def _inline(table: dict[str, Any], base: Base) -> Classes:
    known = ["file", "name", "count", *example_of(base).parameters]
    for key in table:
        check_name("key", key, known)
    if ("share" in table) == ("count" in table):
        raise InputError("give either share or count, with one value for each class")
    names = table.pop("name", None)
    if names is not None and not isinstance(names, list):
        raise InputError(f"name must be a list with one name for each class, got {brief(names)}")
    columns = {}
    for key, value in table.items():
        with naming(key):
            given = constant(value)
        columns[key] = numbers(key, given, (0 if key == "count" else -math.inf, math.inf))
    if "count" in columns:
        if not (count := columns.pop("count")).any():
            raise InputError("every count is zero")
        columns["share"] = count / count.sum()
    columns["share"] = columns["share"].reshape(-1)
    return Classes(parameters=columns, names=None if names is None else tuple(names), _base=base)


def _population_notes(population: Classes, base: Base, values: Collection[str]) -> Iterator[str]:
    for name in population.parameters:
        if name in values:
            yield f"the parameter {name} was set, which overrides the classes' own {name}"
    example = example_of(base)
    if "degree" in population.parameters and "degree" not in example.parameters:
        yield f"the game {example.name!r} has no degree: it acts only where an expression uses it"


def _tweaked(game: Game, document: Mapping[str, Any]) -> Game:
    if "initial" in document:
        with naming("[initial]"):
            initial = document["initial"]
            if isinstance(initial, dict):
                initial = {state: constant(mass) for state, mass in initial.items()}
            game = game.with_initial(initial)
    for control, bounds in _table(document, "bounds").items():
        with naming(f"[bounds] {control}"):
            pair: Any = [term(bound) for bound in bounds] if isinstance(bounds, list) else bounds
            game = game.with_bounds(control, pair)
    for section, verb in (("replace", "with"), ("add", "add")):
        tweaks = _table(document, section, _TERMS if section == "replace" else ())
        for kind in _TERMS:
            for place, value in _table(tweaks, kind).items():
                with naming(f"[{section}.{kind}] {place}"):
                    states = _transition(place) if kind == "rate" else [place]
                    game = getattr(game, f"{verb}_{kind}")(*states, term(value))
    budgets = _table(document, "budgets")
    limits.check_limit("budgets", len(budgets), limits.NEW_NAMES)
    for name in budgets:
        budget = _table(budgets, name, ("usage", "limit"))
        with naming(f"[budgets.{name}]"):
            if len(budget) < 2:
                raise InputError("a budget needs the keys usage and limit")
            usage = {state: term(use) for state, use in _table(budget, "usage").items()}
            game = game.add_budget(name, usage, limit=term(budget["limit"]))
    return game


def _transition(text: str) -> list[str]:
    states = [state.strip() for state in re.split("->|→", text)]
    if len(states) != 2:
        raise InputError('a rate\'s key names two states, such as "S -> I"')
    return states
