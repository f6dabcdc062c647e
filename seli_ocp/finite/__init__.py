"""The game with finitely many players: simulated, solved exactly, and held against its limit."""

from .convergence import Convergence, distribution_error, value_error
from .deviation import Epsilon
from .estimate import Estimate
from .exact import ExactSolution, solve_exact
from .graph import simulate_graph
from .record import Replications
from .simulation import Simulation, simulate

__all__ = [
    "Convergence",
    "Epsilon",
    "Estimate",
    "ExactSolution",
    "Replications",
    "Simulation",
    "distribution_error",
    "simulate",
    "simulate_graph",
    "solve_exact",
    "value_error",
]
