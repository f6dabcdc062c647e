"""Ready-made games. The first line of each function's docstring describes its game."""

from collections.abc import Callable

from ..model.game import Game
from .botnet import botnet
from .crowd import crowd
from .distancing import distancing
from .entry import entry
from .herding import herding
from .households import households
from .rock_paper_scissors import rock_paper_scissors
from .sales import sales
from .seli import seli
from .two_state import two_state
from .vaccination import vaccination

GALLERY: dict[str, Callable[..., Game]] = {
    "seli": seli,
    "vaccination": vaccination,
    "botnet": botnet,
    "two_state": two_state,
    "entry": entry,
    "distancing": distancing,
    "rock_paper_scissors": rock_paper_scissors,
    "crowd": crowd,
    "herding": herding,
    "households": households,
    "sales": sales,
}

__all__ = [
    "GALLERY",
    "botnet",
    "crowd",
    "distancing",
    "entry",
    "herding",
    "households",
    "rock_paper_scissors",
    "sales",
    "seli",
    "two_state",
    "vaccination",
]
