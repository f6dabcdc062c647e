"""The numbers of a result, and the names that go with them."""

from __future__ import annotations

from dataclasses import dataclass

from ..model.game import Game
from ..numerics import Array
from ..numerics.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Curves:
    """The last three share one mesh, which has intervals for each of the C classes."""

    price: Array  # (C, B) the budgets' shadow prices
    field: Piecewise  # F components, on a mesh of their own
    mass: Piecewise  # n components
    value: Piecewise  # n components
    control: Piecewise  # A components


@dataclass(frozen=True)
class Names:
    """The components of `Curves`, in order."""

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
