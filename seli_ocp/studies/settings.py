"""The names by which studies set a game's numbers, such as "delay", "delay[3]" and "discount".

"delay" is that parameter in all classes, and "delay[3]" is one class's entry of it. "discount" is
the rate of `Game.with_discount`, unless the game gives that name to something of its own.
"spread.limit" is the limit of a planner's cap or total named "spread".
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import casadi as ca

from ..errors import InputError, brief, check_name
from ..model import edits
from ..model.game import Game
from ..model.spec import Draft

DISCOUNT = "discount"
LIMIT = ".limit"  # follows the name of a cap or a total


class Entry(NamedTuple):
    """A parameter or a quantity that a user has named, in one class or in all of them."""

    label: str  # as the user wrote it
    name: str
    class_index: int | None


def read_entry(game: Game, label: Any, kind: str, names: Sequence[str]) -> Entry:
    """Read "name", or "name[class]" with a class's index from 0 or its name."""
    if isinstance(label, str) and label not in names:
        for name in sorted(names, key=len, reverse=True):
            if label.startswith(f"{name}[") and label.endswith("]"):
                return Entry(label, name, _class_index(game, label, label[len(name) + 1 : -1]))
    return Entry(label, check_name(kind, label, names), None)


def _class_index(game: Game, label: str, text: str) -> int:
    if re.fullmatch(r"\s*[0-9]{1,9}\s*", text) and int(text) < game.classes:
        return int(text)
    if game.class_names.count(text) == 1:
        return game.class_names.index(text)
    raise InputError(
        f"{brief(label)} must name one class: by an index from 0 to {game.classes - 1}, "
        f"or by one of {brief(game.class_names)}"
    )


def is_the_rate(game: Game, name: str) -> bool:
    """Tell whether `name` stands for the rate of `Game.with_discount`, and for no parameter."""
    return name == DISCOUNT and name not in game.spec.symbols()


def settable_names(game: Game) -> tuple[str, ...]:
    return (*game.parameters, DISCOUNT) if is_the_rate(game, DISCOUNT) else game.parameters


def set_by_name(game: Game, draft: Draft, name: str, value: Any) -> None:
    """Set a parameter or the discount in a draft of `game`."""
    if is_the_rate(game, name):
        edits.set_discount(draft, value)
        return
    is_discounted = game.system.equations.formulas.is_discounted
    if name == DISCOUNT and is_discounted and has_idle_parameter(game):
        raise InputError(
            "the parameter discount has no effect, as the game's discount was set apart from it; "
            "join them with game.with_discount(lambda v: v.discount)"
        )
    edits.set_parameter(draft, name, value)


def with_settings(game: Game, values: Mapping[str, Any]) -> Game:
    """Return the game with these values, which may include the discount."""
    if DISCOUNT not in values:
        return game.with_parameters(**values)
    draft = Draft(game.spec)
    for name, value in values.items():
        set_by_name(game, draft, name, value)
    return Game(draft.spec())


def has_idle_parameter(game: Game) -> bool:
    """Tell whether there is a parameter named "discount" on which nothing in the game depends."""
    if DISCOUNT not in game.parameters:
        return False
    formulas = game.system.equations.formulas
    column = formulas.row[game.parameters.index(DISCOUNT)]
    names = (item.name for item in fields(formulas) if item.name not in ("row", "parameters"))
    terms = (getattr(formulas, name) for name in names)
    return not any(isinstance(term, ca.SX) and ca.depends_on(term, column) for term in terms)
