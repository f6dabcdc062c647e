"""`read_scenario`: a game, its classes, its tweaks and the solver's options, from a TOML file."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import casadi as ca

from .. import games
from ..errors import InputError, brief, check_count, check_name, naming
from ..model.game import Game
from ..model.values import Steps
from ..results.solution import Solution
from ..solvers.api import solve
from ..solvers.options import METHODS, check_tol
from ..solvers.planner.api import solve_planner
from ..studies.settings import DISCOUNT, has_idle_parameter
from . import limits
from .classes import Base, Classes, build_game, example_of
from .expressions import Expression
from .network import read_network
from .options import check_unused
from .population import call_reader, population_notes, read_population
from .settings import (
    PLANNER_KEYS,
    constant,
    parameter_value,
    parse_toml,
    read_planner,
    subtable,
    term,
)
from .source import FilePath, open_source
from .table import read_classes

_KEYS = ["game", DISCOUNT, "parameters", "classes", "network", "initial", "bounds"]
_KEYS += ["add", "replace", "budgets", "planner", "solver"]
_TERMS = ("running_cost", "terminal_cost", "rate")
_OPTIONS = [
    name
    for name in inspect.signature(solve).parameters
    if name not in ("game", "executor", "progress")
]
_PLANNER_OPTIONS = ("tol", "max_seconds")  # the rest are about the search for an equilibrium
_HOW_TO_SET = "to discount the costs, write discount = RATE above the first [table], or --discount"


@dataclass(frozen=True, eq=False)
class Scenario:
    """A game and how to solve it.

    `read_scenario` returns it.

    Attributes
    ----------
    game : Game
        The game, with its classes and every change that the file makes.
    options : mapping
        The keyword arguments for `so.solve`, from the table [solver].
    classes : Classes or None
        The table, network or distribution that the classes came from, if any.
    notes : tuple of str
        What was read, and all that was dropped or assumed, in sentences to show a user.
    planner : mapping
        The levers, running cost, caps and totals of the table [planner], as keyword arguments for
        `so.solve_planner`. It is empty if the file has no such table.
    """

    game: Game
    options: Mapping[str, Any]
    classes: Classes | None
    notes: tuple[str, ...]
    planner: Mapping[str, Any] = field(default_factory=dict)

    def solve(self, **options: Any) -> Solution:
        """Find an equilibrium of the game.

        Parameters
        ----------
        **options
            Keyword arguments for `so.solve`. They win over the scenario's own.

        Returns
        -------
        Solution
            The certified equilibrium.

        Raises
        ------
        InputError
            If an option is not valid.
        ConvergenceError
            If the tolerance is not met.

        Examples
        --------
        >>> so.io.read_scenario().solve(method="indirect", tol=1e-4).converged
        True
        """
        return solve(self.game, **{**self.options, **options})

    def plan(self, **options: Any) -> Solution:
        """Solve the planner's problem, with `tol` and `max_seconds` from the table [solver].

        Parameters
        ----------
        **options
            Keyword arguments for `so.solve_planner`. They win over the scenario's own.

        Returns
        -------
        Solution
            The planner's optimum.

        Raises
        ------
        InputError
            If an option is not valid, or a lever, cap or total does not fit the game.
        ConvergenceError
            If the tolerance is not met.
        """
        shared = {key: value for key, value in self.options.items() if key in _PLANNER_OPTIONS}
        return solve_planner(self.game, **{**shared, **self.planner, **options})


def read_scenario(
    path: FilePath | None = None,
    *,
    game: str | None = None,
    network: FilePath | Classes | None = None,
    classes: FilePath | Classes | None = None,
    parameters: Mapping[str, Any] | None = None,
    discount: Any = None,
    reader_options: Mapping[str, Any] | None = None,
) -> Scenario:
    """Read a game, its classes, its planner and the solver's options from a TOML file.

    Every argument after `path` wins over what the file says.

    Parameters
    ----------
    path : path, optional
        The scenario file. Paths within it are relative to its folder. By default the scenario is
        an empty one, which is the paper's.
    game : str, optional
        The name of a game in the gallery.
    network, classes : path or Classes, optional
        A network's file or a table of classes, or `Classes` that were already read. Give at most
        one of the two.
    parameters : mapping, optional
        Parameters' values, written as in the file or as for `Game.with_parameters`.
    discount : optional
        The discount rate, written as in the file or as for `Game.with_discount`.
    reader_options : mapping, optional
        Keyword arguments for `read_network`, `read_classes` or the distribution, whichever makes
        the classes; for example ``{"bins": 10}``.

    Returns
    -------
    Scenario
        The game and the options, ready for `Scenario.solve` or `Scenario.plan`.

    Raises
    ------
    InputError
        If the file, or a file that it names, cannot be read, or a key or a value is not valid.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("short.toml").write_text("[parameters]\\nhorizon = 0.5\\n[solver]\\ntol = 1e-6")
    >>> scenario = so.io.read_scenario("short.toml", parameters={"attack_rate": "0.2 + t"})
    >>> scenario.game.horizon, scenario.options
    (0.5, {'tol': 1e-06})
    """
    reading = reader_options or {}
    if network is not None and classes is not None:
        raise InputError("give a network or a table of classes, not both")
    # Messages name the file only for what is in it.
    with _naming(path):
        document, folder, notes = ({}, Path(), []) if path is None else _load(path)
        name = check_name("game", game or document.get("game", "seli"), games.GALLERY)
        base = games.GALLERY[name]
        _check_keys(document, base)
        added = subtable(document, "add", (*_TERMS, "parameters"))
        new = _values(subtable(added, "parameters"), "add.parameters")
        limits.check_limit("new parameters", len(new), limits.NEW_NAMES)
        values = _values(subtable(document, "parameters"), "parameters")
        rate = _read_discount(document.get(DISCOUNT))
        rate, values = _discount_and_values(base, new, rate, values)
        options = subtable(document, "solver")
        with naming("[solver]"):
            options = checked_options(options)
        planner = read_planner(document)
        extended = _extended(base, new)
        population = None
        if network is None and classes is None:
            population = read_population(document, folder, extended, reading)
    if isinstance(ready := classes if network is None else network, Classes):
        check_unused(reading, "classes that are already made")
        population = ready
    elif network is not None:
        population = call_reader(read_network, {"file": network}, reading)
    elif classes is not None:
        population = call_reader(read_classes, {"file": classes}, reading, game=extended)
    given = _values(parameters or {}, None)
    given_rate, given = _discount_and_values(base, new, _read_discount(discount), given)
    values, rate = values | given, rate if discount is None else given_rate
    if population is not None:
        notes += [*population.notes, *population_notes(population, base, values)]

    with _naming(None if given else path):
        built = build_game(base, population, _with_whole_size(name, values), new)
    if rate is not None:
        with _naming(path if discount is None else None):
            built = built.with_discount(rate)
    with _naming(path):
        built = _tweaked(built, document)
    return Scenario(built, options, population, (*notes, *_discount_notes(built)), planner)


def _naming(path: FilePath | None) -> AbstractContextManager[None]:
    return nullcontext() if path is None else naming(path)


def _with_whole_size(game: str, values: dict[str, Any]) -> dict[str, Any]:
    """A grid's size must be an int, but every number that is read from text is a float."""
    size = values.get("size")
    if game not in limits.GRID_SIZES or not isinstance(size, int | float):
        return values
    if size > (most := limits.GRID_SIZES[game]):
        raise InputError(f"size must be at most {most:,} for the game {game!r}, got {size:g}")
    return values | {"size": int(size)} if size % 1 == 0 else values


def _load(path: FilePath) -> tuple[dict[str, Any], Path, list[str]]:
    source = open_source(path, limits.SCENARIO_BYTES)
    if source.is_zip or source.path.suffix.lower() in (".csv", ".tsv"):
        raise InputError("a scenario is a TOML file; give a table as classes or as a network")
    return parse_toml(source.text()), source.path.parent, source.notes


def _check_keys(document: Mapping[str, Any], base: Base) -> None:
    for key in document:
        if key in _TERMS:
            raise InputError(f"unknown key {key!r}; did you mean [add.{key}] or [replace.{key}]?")
        if key in PLANNER_KEYS:
            raise InputError(f"unknown key {key!r}; did you mean [planner.{key}]?")
        if key not in _KEYS and key in _OPTIONS:
            raise InputError(f"unknown key {key!r}; did you mean it under [solver]?")
        if key not in _KEYS and key in example_of(base).parameters:
            raise InputError(f"unknown key {key!r}; did you mean it under [parameters]?")
        check_name("key", key, _KEYS)
    # In TOML, a line that is added at the end of a file belongs to its last table.
    for key in ("solver", "network", "initial", "bounds", "planner"):
        if isinstance(document.get(key), dict) and DISCOUNT in document[key]:
            raise InputError(f"[{key}]: unknown key 'discount'; {_HOW_TO_SET}")


def _discount_and_values(
    base: Base, new: Mapping[str, Any], rate: Any, values: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Return the discount and the parameters' values that either the file or the arguments give.

    Where the game's discount is its parameter, `rate` goes to that. The two then stay one, for
    sweeps and in results. A formula in that very parameter cannot go there.
    """
    example = example_of(base)
    if DISCOUNT in values and DISCOUNT not in (*example.parameters, *new):
        raise InputError(f"the game {example.name!r} has no parameter discount; {_HOW_TO_SET}")
    is_in_itself = isinstance(rate, Expression) and DISCOUNT in rate.names
    if rate is None or is_in_itself or not is_discounted_by_parameter(example):
        return rate, values
    if DISCOUNT in values:
        raise InputError(
            f"the discount of {example.name!r} is its parameter discount, and both are set; "
            "keep one"
        )
    return None, values | {DISCOUNT: rate}


def _values(table: Mapping[str, Any], section: str | None) -> dict[str, Any]:
    values = {}
    for name, value in table.items():
        with naming(name if section is None else f"[{section}] {name}"):
            values[name] = parameter_value(value)
    return values


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the names of a solver's options, and the values that do not depend on the game."""
    table = dict(options)
    for key in table:
        check_name("key", key, _OPTIONS)
    if "method" in table:
        check_name("method", table["method"], METHODS)
    if "tol" in table:
        table["tol"] = check_tol(constant(table["tol"]))
    if "workers" in table:
        check_count("workers", table["workers"])
    return table


def _extended(base: Base, new: Mapping[str, Any]) -> Base:
    """Add the new parameters to `base`, so that a table may have columns for them."""
    blanks = {name: value if isinstance(value, bool) else 1.0 for name, value in new.items()}
    return (lambda **values: build_game(base, None, values, blanks)) if new else base


def _tweaked(game: Game, document: Mapping[str, Any]) -> Game:
    if "initial" in document:
        with naming("[initial]"):
            initial = document["initial"]
            if isinstance(initial, dict):
                initial = {state: constant(mass) for state, mass in initial.items()}
            game = game.with_initial(initial)
    for control, bounds in subtable(document, "bounds").items():
        with naming(f"[bounds] {control}"):
            pair: Any = [term(bound) for bound in bounds] if isinstance(bounds, list) else bounds
            game = game.with_bounds(control, pair)
    for section, verb in (("replace", "with"), ("add", "add")):
        tweaks = subtable(document, section, _TERMS if section == "replace" else ())
        for kind in _TERMS:
            for place, value in subtable(tweaks, kind).items():
                with naming(f"[{section}.{kind}] {place}"):
                    states = _transition(place) if kind == "rate" else [place]
                    game = getattr(game, f"{verb}_{kind}")(*states, term(value))
    budgets = subtable(document, "budgets")
    limits.check_limit("budgets", len(budgets), limits.NEW_NAMES)
    for name in budgets:
        budget = subtable(budgets, name, ("usage", "limit"))
        with naming(f"[budgets.{name}]"):
            if len(budget) < 2:
                raise InputError("a budget needs the keys usage and limit")
            usage = {state: term(use) for state, use in subtable(budget, "usage").items()}
            game = game.add_budget(name, usage, limit=term(budget["limit"]))
    return game


def _transition(text: str) -> list[str]:
    states = [state.strip() for state in re.split("->|→", text)]
    if len(states) != 2:
        raise InputError('a rate\'s key names two states, such as "S -> I"')
    return states


def _read_discount(value: Any) -> Any:
    """Turn a TOML value into what `Game.with_discount` takes. None stays None."""
    with naming(DISCOUNT):
        rate = None if isinstance(value, Mapping) else parameter_value(value)
    if isinstance(value, Mapping) or isinstance(rate, bool | Steps):
        raise InputError(
            "discount must be a number, a list with one number per class, or an expression in "
            f"constant parameters; got {brief(value)}"
        )
    return rate


def is_discounted_by_parameter(game: Game) -> bool:
    """Tell whether the game's discount is just its parameter of that name."""
    rate, parameter = game.spec.discount, game.spec.parameters.get(DISCOUNT)
    return isinstance(rate, ca.SX) and parameter is not None and ca.is_equal(rate, parameter.symbol)


def _discount_notes(game: Game) -> Iterator[str]:
    """Say so if a parameter of that name might be taken for the game's discount, and is not."""
    rate, parameter = game.spec.discount, game.spec.parameters.get(DISCOUNT)
    if parameter is None or (isinstance(rate, ca.SX) and ca.depends_on(rate, parameter.symbol)):
        return
    if rate is not None:
        yield (
            "the parameter discount is apart from the game's discount; --set and --vary change "
            "only the parameter"
        )
    elif has_idle_parameter(game):
        yield f"nothing uses the parameter discount; {_HOW_TO_SET}"
