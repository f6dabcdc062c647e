"""Look up the names of a result's components, and group them when they are many."""

from __future__ import annotations

import re
from collections.abc import KeysView, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, brief, check_name
from ..model.game import Game
from ..numerics import Array

# One name; or a list, a tuple or an array of names, which may be nested like a grid.
NameChoice: TypeAlias = str | Sequence[Any] | Array

# Beyond this many names of one kind, a line or a column for each can no longer be read.
MANY = 24
_MOST_FAMILIES = 8  # a crowd on a grid has up to eight directions, each a family of controls


@dataclass(frozen=True)
class Names:
    """The names of a game and of its components, in the order of a result's arrays."""

    game: str
    classes: tuple[str, ...]
    states: tuple[str, ...]
    controls: tuple[str, ...]
    mean_fields: tuple[str, ...]
    outputs: tuple[str, ...]
    budgets: tuple[str, ...]

    @classmethod
    def of(cls, game: Game) -> Names:
        return cls(
            game.name,
            game.class_names,
            game.states,
            game.controls,
            game.mean_fields,
            game.outputs,
            game.budgets,
        )


class NameIndex:
    """The place of each name of one `kind`, such as "state", among a result's components."""

    def __init__(self, kind: str, names: Sequence[str]) -> None:
        self._kind = kind
        self._places = {name: place for place, name in enumerate(names)}

    def find(self, names: NameChoice) -> Any:
        """Return the index of one name, or an array of indices in the shape of a list of names."""
        return np.array(self._find(names), dtype=int) if is_list(names) else self._find(names)

    def _find(self, names: Any) -> Any:
        if not is_list(names):
            return self._places[check_name(self._kind, names, self._places)]
        places = [self._find(name) for name in names]
        if len({np.shape(place) if isinstance(place, list) else () for place in places}) > 1:
            raise InputError(f"lists of names in a list must have one length, got {brief(names)}")
        return places


def is_list(names: Any) -> bool:
    if isinstance(names, str | bytes):
        return False
    return isinstance(names, Sequence | KeysView) or getattr(names, "ndim", 0) > 0


def names_first(values: Array, places: int | Array, start: int = 0) -> Array:
    """Move the last axes of `values`, which indexing by `places` made, to the axis `start`."""
    count = np.ndim(places)
    if not count:
        return values
    return np.moveaxis(values, range(-count, 0), range(start, start + count))


def families(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Split names into the groups that a report shows as one: each a single name, or many.

    A loop makes names that differ only in their digits, such as left_0, left_1, .... More than
    `MANY` such names are a family. The rest stand alone, unless they too are many.
    """
    by_pattern: dict[str, list[str]] = {}
    for name in names:
        by_pattern.setdefault(re.sub(r"\d+", "0", name), []).append(name)
    large = [tuple(group) for group in by_pattern.values() if len(group) > MANY]
    if len(large) > _MOST_FAMILIES:
        return [tuple(names)]
    grouped = {name for group in large for name in group}
    rest = tuple(name for name in names if name not in grouped)
    return [*([rest] if len(rest) > MANY else [(name,) for name in rest]), *large]


def alone(names: Sequence[str]) -> list[str]:
    """Return the names that belong to no family, and so get a line of their own in a report."""
    return [group[0] for group in families(names) if len(group) == 1]
