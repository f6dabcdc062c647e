"""The game with finitely many players: simulated, solved exactly, and held against its limit."""

from .convergence import distribution_error, value_error
from .exact import solve_exact
from .graph import simulate_graph

__all__ = ["distribution_error", "simulate_graph", "solve_exact", "value_error"]
