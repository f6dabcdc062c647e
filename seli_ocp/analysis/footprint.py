"""How much memory the studies that linearise a response take."""

from __future__ import annotations

from ..model.system import System
from ..numerics.stages import layout_of

# Floats at each node, fitted to the peaks on rings and tori of 100 to 1,000 states.
_FACTORS = 1.5  # copies of a cell's factors, as those of the last iterate are still held
_FOR_A_TERM = 10  # a rate, control, state or mean field: its derivatives, and GMRES's vectors
_FOR_A_DIRECTION = 4  # copies of the change in each value, mass, control and mean field


def linearised_floats(system: System, cells: float, degree: int, directions: int = 1) -> float:
    """For a game with sparse matrices."""
    f, pattern = system.equations.formulas, system.equations.pattern
    n, others = f.occupancy.numel(), f.control.numel() + f.field.numel()
    terms = len(pattern.columns) + n + others
    at_a_node = _FOR_A_TERM * terms + _FOR_A_DIRECTION * directions * (2 * n + others)
    return cells * (degree * at_a_node + _FACTORS * layout_of(pattern).floats(degree))
