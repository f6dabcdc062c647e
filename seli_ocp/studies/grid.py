"""The points of a sweep: what varies, over which values, and the game at each."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ..errors import InputError, brief
from ..model.game import Game
from ..model.spec import Draft
from ..model.values import Steps, numbers
from .settings import (
    LIMIT,
    Entry,
    is_the_rate,
    read_entry,
    set_by_name,
    settable_names,
    with_settings,
)

MAX_POINTS = 100_000

Point: TypeAlias = tuple[float, ...]  # a value for each axis


def read_grid(
    game: Game, grid: Any, limits: Sequence[str] = ()
) -> tuple[tuple[Entry, ...], list[list[float]]]:
    """Check a user's grid; return its axes, and the values along each.

    `limits` are the names of a planner's caps and totals.
    """
    if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
        raise InputError(
            "grid must map one or two parameters to their values, such as "
            f"{{'attack_rate': [0.1, 0.2]}}; got {brief(grid)}"
        )
    for label, given in grid.items():
        is_list = isinstance(given, Sized) and not isinstance(given, str)
        if not is_list or getattr(given, "ndim", 1) != 1:
            raise InputError(f"the grid needs a list of values for {label}, got {brief(given)}")
    check_size([len(given) for given in grid.values()])
    axes = tuple(_axis(game, label, limits) for label in grid)
    if len({(axis.name, axis.class_index) for axis in axes}) < len(axes):
        raise InputError(f"{axes[0].label} and {axes[1].label} are the same parameter")
    return axes, [_values(game, axis, grid[axis.label]) for axis in axes]


def check_size(lengths: Sequence[int]) -> None:
    if (size := math.prod(lengths)) > MAX_POINTS:
        raise InputError(f"the grid has {size:,} points; the limit is {MAX_POINTS:,}")


def chain(values: Sequence[Sequence[float]]) -> list[Point]:
    """Order the points so that each is beside the one before: to and fro along the longer axis."""
    if len(values) == 1:
        return [(x,) for x in sorted(values[0])]
    if len(values[0]) > len(values[1]):
        return [point[::-1] for point in chain(values[::-1])]
    outer, inner = map(sorted, values)
    return [(x, y) for row, x in enumerate(outer) for y in (inner[::-1] if row % 2 else inner)]


def game_at(game: Game, axes: Sequence[Entry], point: Point) -> Game:
    """Return the game at a point. One class's entry overrides a setting for all classes."""
    pairs = [pair for pair in zip(axes, point, strict=True) if LIMIT not in pair[0].name]
    settings: dict[str, Any] = {axis.name: x for axis, x in pairs if axis.class_index is None}
    entries: dict[str, dict[int, float]] = {}
    for axis, x in pairs:
        if axis.class_index is not None:
            entries.setdefault(axis.name, {})[axis.class_index] = x
    for name in sorted(
        entries, key=lambda name: (is_the_rate(game, name), _is_formula(game, name))
    ):
        if settings and _is_formula(game, name):  # the other classes follow the formula
            game, settings = with_settings(game, settings), {}
        current = game.discount if is_the_rate(game, name) else game.parameter(name)
        column = np.full(game.classes, settings.get(name, current))
        chosen = np.isin(np.arange(game.classes), list(entries[name]))
        column[list(entries[name])] = list(entries[name].values())
        if name == "share" and (rest := column[~chosen].sum()) > 0:
            column[~chosen] *= max(1 - column[chosen].sum(), 0.0) / rest
        settings[name] = column
    return with_settings(game, settings)


def options_at(options: Mapping[str, Any], axes: Sequence[Entry], point: Point) -> dict[str, Any]:
    """Return a solver's options with the limits that a point gives to caps and totals."""
    swept = {axis.name: x for axis, x in zip(axes, point, strict=True)}
    return dict(options) | {
        kind: {name: (term, swept.get(name + LIMIT, x)) for name, (term, x) in limits.items()}
        for kind, limits in options.items()
        if kind in ("caps", "totals")
    }


def _axis(game: Game, label: Any, limits: Sequence[str]) -> Entry:
    names = *settable_names(game), *(name + LIMIT for name in limits)
    _, name, entry = read_entry(game, label, "parameter", names)
    if (name == "horizon" or LIMIT in name) and entry is not None:
        raise InputError(f"all classes share the {name}, so sweep {name!r}, not {label!r}")
    if name == "share" and entry is None:
        raise InputError("shares must sum to 1, so sweep one class's, such as 'share[0]'")
    if entry is not None and name in game.parameters and game.varies_in_time(name):
        raise InputError(
            f"{name} varies in time, so {label!r} cannot be set to a number; write {name} in terms "
            "of a new parameter, and sweep that"
        )
    return Entry(label, name, entry)


def _values(game: Game, axis: Entry, given: Any) -> list[float]:
    values = numbers(f"the values of {axis.label}", given)
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the grid has {axis.label} = {distinct[counts.argmax()]:g} twice")
    is_flag = axis.name in game.parameters and game.spec.parameters[axis.name].is_flag
    draft = Draft(game.spec)
    if LIMIT not in axis.name:
        for value in distinct if is_flag else distinct[[0, -1]]:
            set_by_name(game, draft, axis.name, value)
    return (values + 0.0).tolist()  # no negative zero


def _is_formula(game: Game, name: str) -> bool:
    value = game.spec.discount if is_the_rate(game, name) else game.spec.parameters[name].value
    return isinstance(value, ca.SX | Steps)
