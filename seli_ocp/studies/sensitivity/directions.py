"""The ways in which a game's numbers can be changed, by name."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, brief
from ...model.game import Game
from ...model.values import Steps
from ...numerics import Array
from ...numerics.sparse import Matrices, columns_of
from ..settings import split_entry

_HORIZON = 0  # its column in the table of numbers


class Key(NamedTuple):
    """A parameter, in one class or (with `entry` None) in all of them together."""

    name: str
    entry: int | None = None

    def __str__(self) -> str:
        return self.name if self.entry is None else f"{self.name}[{self.entry}]"


@dataclass(frozen=True, eq=False)
class Directions:
    """R changes, each to one column of the table of numbers, which has a row for each class."""

    column: Array  # (R,)
    weight: Array  # (C, R) how far each class's entry moves

    @classmethod
    def of(cls, game: Game, keys: Iterable[Key]) -> Directions:
        names, share = _column_names(game), game.share
        columns, weights = [], []
        for name, index in keys:
            weight = np.ones(game.classes) if index is None else np.eye(1, game.classes, index)[0]
            if name == "share":
                others = share * (1 - weight)
                weight -= others / others.sum()
            columns.append(names.index(name))
            weights.append(weight)
        return cls(np.array(columns), np.array(weights).T)

    @property
    def stretch(self) -> Array:
        """How far the horizon moves, (R,)."""
        return (self.column == _HORIZON).astype(float)

    def take(self, index: Array | slice) -> Directions:
        return Directions(self.column[index], self.weight[:, index])

    def along(self, by_row: Matrices, class_index: Array) -> Array:
        """From derivatives (..., K, columns) in classes `class_index` (...) to (..., K, R)."""
        weight = self.weight[class_index][..., None, :]
        return np.where(weight == 0, 0.0, columns_of(by_row, self.column)) * weight

    def unit(self, table: Array) -> Array:
        """A large change in each parameter, (R,): its size, or 1 if that is more."""
        return np.abs(table[:, self.column] * self.weight).max(axis=0, initial=1.0)


def read_key(game: Game, label: Any) -> Key:
    return Key(*split_entry(game, label, "parameter", _column_names(game)))


def choose_keys(game: Game, parameters: Any, by_class: bool) -> list[Key]:
    """What the arguments of `sensitivities` ask for, less any key that has no meaning."""
    if parameters is None:
        asked = [Key(name) for name in _column_names(game)]
    elif not isinstance(parameters, Iterable):
        raise InputError(f"parameters must be a name or a list of names, got {brief(parameters)}")
    else:
        labels = [parameters] if isinstance(parameters, str) else parameters
        asked = [read_key(game, label) for label in labels]
        if not asked:
            raise InputError("parameters is empty; name at least one, or leave it out for all")
    keys: list[Key] = []
    for key in asked:
        group = [key]
        if by_class and key.entry is None:
            group += [Key(key.name, index) for index in range(game.classes)]
        meaningful = [item for item in group if not objection(game, item)]
        if not meaningful and parameters is not None:
            raise InputError(objection(game, key))
        keys += meaningful
    return list(dict.fromkeys(keys))


def objection(game: Game, key: Key) -> str:
    """Why `key` is no direction to differentiate in; empty if it is one."""
    name, index = key
    if name in game.parameters and game.spec.parameters[name].is_flag:
        return f"{name} is True or False, so there is no derivative by it"
    if name == "horizon" and index is not None:
        return "all classes have one horizon; ask for 'horizon' without a class"
    if name == "share" and np.count_nonzero(np.delete(game.share, index or 0)) == 0:
        return "one class is the whole population, so its share cannot change"
    if name == "share" and index is None:
        return "the shares sum to 1 and cannot all grow; ask for one class's, such as 'share[0]'"
    return ""


def level(game: Game, key: Key) -> float:
    """The parameter's value: its mean over time, and over players unless `key` names a class."""
    name, index = key
    if name in game.parameters:
        values = game.parameter(name, (np.arange(256) + 0.5) / 256 * game.horizon).mean(axis=1)
    else:
        values = game.system.table[:, _column_names(game).index(name)]
    return float(game.share @ values if index is None else values[index])


def _column_names(game: Game) -> list[str]:
    """In the order of `Formulas.row`."""
    names = list(game.parameters)
    for name, parameter in game.spec.parameters.items():
        if isinstance(steps := parameter.value, Steps):
            names += [f"{name}.time_{k}" for k in range(len(steps.times))]
            names += [f"{name}.value_{k}" for k in range(len(steps.values))]
    return names
