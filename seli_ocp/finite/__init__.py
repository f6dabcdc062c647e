"""The game with finitely many players: simulated, solved exactly, and held against its limit."""

from .deviation import Epsilon
from .estimate import Estimate
from .simulation import Simulation, simulate

__all__ = ["Epsilon", "Estimate", "Simulation", "simulate"]
