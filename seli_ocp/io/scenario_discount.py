"""The key `discount` of a scenario, and how it goes with a parameter of that name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca

from ..errors import InputError, brief, naming
from ..model.game import Game
from ..model.values import Steps
from ..studies.settings import DISCOUNT, has_idle_parameter
from .expressions import Expression
from .settings import parameter_value

HOW_TO_SET = "to discount the costs, write discount = RATE above the first [table], or --discount"


def read_discount(value: Any) -> Any:
    """What `Game.with_discount` takes, from what TOML holds. None stays None."""
    with naming(DISCOUNT):
        rate = None if isinstance(value, Mapping) else parameter_value(value)
    if isinstance(value, Mapping) or isinstance(rate, bool | Steps):
        raise InputError(
            "discount must be a number, a list with one number per class, or an expression in "
            f"constant parameters; got {brief(value)}"
        )
    return rate


def is_discounted_by_parameter(game: Game) -> bool:
    """Whether the game's discount is just its parameter of that name."""
    rate, parameter = game.spec.discount, game.spec.parameters.get(DISCOUNT)
    return isinstance(rate, ca.SX) and parameter is not None and ca.is_equal(rate, parameter.symbol)


def placed(example: Game, rate: Any, values: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The discount, and the parameters' `values`, that one source gives.

    Where the game's discount is its parameter, `rate` goes to that. The two then stay one, for
    sweeps and in results. A formula in that very parameter cannot go there.
    """
    is_in_itself = isinstance(rate, Expression) and DISCOUNT in rate.names
    if rate is None or is_in_itself or not is_discounted_by_parameter(example):
        return rate, values
    if DISCOUNT in values:
        raise InputError(
            f"the discount of {example.name!r} is its parameter discount, and both are set; "
            "keep one"
        )
    return None, values | {DISCOUNT: rate}


def discount_notes(game: Game) -> Iterator[str]:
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
        yield f"nothing uses the parameter discount; {HOW_TO_SET}"
