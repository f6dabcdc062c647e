"""Ready-made games. The first line of each function's docstring describes its game."""

from collections.abc import Callable

from ..model.game import Game
from .botnet import botnet
from .seli import seli
from .two_state import two_state
from .vaccination import vaccination

GALLERY: dict[str, Callable[..., Game]] = {
    "seli": seli,
    "vaccination": vaccination,
    "botnet": botnet,
    "two_state": two_state,
}

__all__ = ["GALLERY", "botnet", "seli", "two_state", "vaccination"]
