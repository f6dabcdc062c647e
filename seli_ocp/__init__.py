"""Certified equilibria of continuous-time, finite-state mean-field games with many classes.

The names below, and those of `seli_ocp.games` and `seli_ocp.plotting`, are the public interface.
Each is imported on first use, so that the command can show its help without loading CasADi.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceError, InputError
from .version import __version__

if TYPE_CHECKING:
    from . import games as games
    from .games import seli as seli
    from .model.builder import Model as Model
    from .model.game import Game as Game
    from .model.values import Steps as Steps
    from .solution.certificate import Certificate as Certificate
    from .solution.result import Solution as Solution
    from .solvers.api import best_response as best_response
    from .solvers.api import evaluate as evaluate
    from .solvers.api import solve as solve

_HOMES = {
    "Certificate": "solution.certificate",
    "Game": "model.game",
    "Model": "model.builder",
    "Solution": "solution.result",
    "Steps": "model.values",
    "best_response": "solvers.api",
    "compare": "analysis.comparison",
    "evaluate": "solvers.api",
    "find_equilibria": "analysis.equilibria",
    "load": "solution.archive",
    "price_of_anarchy": "analysis.planner",
    "solve_planner": "analysis.planner",
    "replan": "analysis.replanning",
    "sensitivities": "analysis.sensitivity",
    "simulate": "finite",
    "sweep": "analysis.sweeps",
    "seli": "games",
    "solve": "solvers.api",
}
_SUBPACKAGES = ("finite", "games", "io", "plotting")

__all__ = ["ConvergenceError", "InputError", "__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
