"""The names of the numbers by which a result can be differentiated, and the directions of those."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...errors import InputError, brief
from ...model import edits
from ...model.derivatives import Directions
from ...model.game import Game
from ...model.spec import Draft
from ...model.values import Steps
from ...results.solution import Solution
from ..settings import LIMIT, read_entry


class Key(NamedTuple):
    """A parameter, in one class or (with `entry` None) in all of them together."""

    name: str
    entry: int | None = None

    def __str__(self) -> str:
        return self.name if self.entry is None else f"{self.name}[{self.entry}]"


def directions_of(game: Game, keys: Iterable[Key]) -> Directions:
    """Return what each key moves in the game's table. A share grows at the others' expense."""
    names, columns, weights = _column_names(game), [], []
    for name, index in keys:
        weight = np.ones(game.classes) if index is None else np.eye(1, game.classes, index)[0]
        if name == "share":
            others = game.share * (1 - weight)
            weight -= others / others.sum()
        columns.append(names.index(name))
        weights.append(weight)
    return Directions(np.array(columns), np.array(weights).T)


def moved(game: Game, key: Key, amount: float) -> Game:
    """Return the game after a step along `key`, or raise `InputError` if that is not valid."""
    (name, _, part), draft = key.name.partition("."), Draft(game.spec)
    value, step = game.spec.parameters[name].value, amount * directions_of(game, [key]).weight[:, 0]
    if isinstance(value, Steps):
        times = [t + amount * (part == f"time_{k}") for k, t in enumerate(value.times)]
        levels = [x + step * (part in ("", f"value_{k}")) for k, x in enumerate(value.values)]
        value = Steps(times, levels)
    elif isinstance(value, ca.SX):  # a parameter for the step spares compiling each game anew
        offset = name.ljust(1 + max(map(len, [*draft.named, *game.budgets])), "_")  # unused
        edits.add_parameter(draft, offset, step, (None, None))
        value = value + draft.parameters[offset].symbol
    else:
        value = float(value + amount) if name == "horizon" else value + step
    edits.set_parameter(draft, name, value)
    return Game(draft.spec())


def read_key(result: Any, label: Any) -> Key:
    return Key(*read_entry(result.game, label, "parameter", _names(result))[1:])


def choose_keys(result: Any, parameters: Any, by_class: bool) -> list[Key]:
    """List what the arguments of `sensitivities` ask for, less any key that has no meaning."""
    if parameters is None:
        asked = [Key(name) for name in _names(result)]
    elif not isinstance(parameters, Iterable):
        raise InputError(f"parameters must be a name or a list of names, got {brief(parameters)}")
    else:
        labels = [parameters] if isinstance(parameters, str) else parameters
        asked = [read_key(result, label) for label in labels]
        if not asked:
            raise InputError("parameters is empty; name at least one, or leave it out for all")
    keys: list[Key] = []
    for key in asked:
        group = [key]
        if by_class and key.entry is None:
            group += [Key(key.name, index) for index in range(result.classes)]
        meaningful = [item for item in group if not objection(result, item)]
        if not meaningful and parameters is not None:
            raise InputError(objection(result, key))
        keys += meaningful
    return list(dict.fromkeys(keys))


def objection(result: Any, key: Key) -> str:
    """Say why `key` is no direction to differentiate in, or return "" if it is one."""
    (name, index), game, is_timed = key, result.game, isinstance(result, Solution)
    if name == "horizon" and not (is_timed or game.budgets):  # a budget is per horizon
        return "a stationary equilibrium has no horizon"
    if is_timed and name in result.levers:
        return f"{name} is a lever, which the planner sets; see Derivative.parameter"
    if is_timed and result.method == "planner" and ".time_" in name and index is not None:
        return f"in a plan, all classes keep one {name}; ask for it without a class"
    if name in game.parameters and game.spec.parameters[name].is_flag:
        return f"{name} is True or False, so there is no derivative by it"
    if (name == "horizon" or name.endswith(LIMIT)) and index is not None:
        return f"all classes have one {name}; ask for {name!r} without a class"
    if name == "share" and np.count_nonzero(np.delete(game.share, index or 0)) == 0:
        return "one class is the whole population, so its share cannot change"
    if name == "share" and index is None:
        return "the shares sum to 1 and cannot all grow; ask for one class's, such as 'share[0]'"
    return ""


def level(result: Any, key: Key) -> float:
    """Return the parameter's mean over time, and over the players unless `key` names a class."""
    (name, index), game = key, result.game
    if name.endswith(LIMIT):
        return float({**result.caps, **result.totals}[name.removesuffix(LIMIT)].limit)
    if name in game.parameters:
        values = game.parameter(name, (np.arange(256) + 0.5) / 256 * game.horizon).mean(axis=1)
    else:
        values = game.system.table[:, _column_names(game).index(name)]
    return float(game.share @ values if index is None else values[index])


def _names(result: Any) -> list[str]:
    is_plan = isinstance(result, Solution) and result.method == "planner"
    limits = [*result.caps, *result.totals] if is_plan else []
    return [*_column_names(result.game), *(name + LIMIT for name in limits)]


def _column_names(game: Game) -> list[str]:
    """Name the columns of the game's table, in the order of `Formulas.row`."""
    names = list(game.parameters)
    for name, parameter in game.spec.parameters.items():
        if isinstance(steps := parameter.value, Steps):
            names += [f"{name}.time_{k}" for k in range(len(steps.times))]
            names += [f"{name}.value_{k}" for k in range(len(steps.values))]
    return names
