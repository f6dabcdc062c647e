"""What the name "discount" stands for where a study sets values by name.

If the game gives that name to something of its own, such as a parameter, it means that. Otherwise
it means the rate of `Game.with_discount`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import casadi as ca

from ..errors import InputError
from ..model import edits
from ..model.game import Game
from ..model.spec import Draft

DISCOUNT = "discount"


def is_the_rate(game: Game, name: str) -> bool:
    """Whether `name` stands for the rate of `Game.with_discount`, and for no parameter."""
    return name == DISCOUNT and name not in game.spec.symbols()


def settable_names(game: Game) -> tuple[str, ...]:
    return (*game.parameters, DISCOUNT) if is_the_rate(game, DISCOUNT) else game.parameters


def set_by_name(game: Game, draft: Draft, name: str, value: Any) -> None:
    """Edit a draft of `game`."""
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
    """As `Game.with_parameters`, for any of `settable_names`."""
    if DISCOUNT not in values:
        return game.with_parameters(**values)
    draft = Draft(game.spec)
    for name, value in values.items():
        set_by_name(game, draft, name, value)
    return Game(draft.spec())


def has_idle_parameter(game: Game) -> bool:
    """Whether there is a parameter named "discount" on which nothing in the game depends."""
    if DISCOUNT not in game.parameters:
        return False
    formulas = game.system.equations.formulas
    column = formulas.row[game.parameters.index(DISCOUNT)]
    names = (item.name for item in fields(formulas) if item.name not in ("row", "parameters"))
    terms = (getattr(formulas, name) for name in names)
    return not any(isinstance(term, ca.SX) and ca.depends_on(term, column) for term in terms)
