"""Set a ready-made game's parameters from the arguments of its function.

Each function names its parameters, so that `help` and editors show them. Their default values are
written once, in the model, and an argument that is left at `DEFAULT` keeps the model's.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from ..model.game import Game
from ..model.terms import Term
from ..model.values import Steps

# A parameter's value: a number, one number per class, steps in time, or a formula.
Value: TypeAlias = ArrayLike | Steps | Term


class _Default:
    def __repr__(self) -> str:
        return "DEFAULT"


DEFAULT: Any = _Default()  # not None, which is refused like any other value that is no number


def with_arguments(
    game: Game, arguments: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
) -> Game:
    """`game`, changed by the `locals()` of its function, and otherwise by `defaults`.

    The function takes `initial` and every parameter of the game. It gathers other names in
    `**unknown`, so that the game refuses them with a suggestion, which Python would not make.
    """
    given = {name: arguments[name] for name in game.parameters if arguments[name] is not DEFAULT}
    return game.changed({**arguments["unknown"], **(defaults or {}), **given}, arguments["initial"])
