"""Estimate a solve's memory, so that one that cannot fit is refused while that is still cheap.

The constants are fitted to peak memory on rings and grids; docs/many-states.md has the figures.
"""

from __future__ import annotations

from ..model.system import System
from ..numerics import memory
from ..numerics.stages import layout_of

# Memory is checked for at least this many cells in each class. A solve starts with half as many,
# but its certificate has a higher degree.
FEWEST_CELLS = 8
# Responses, tangents and GMRES hold this many copies of each rate, control, state and mean field.
_COPIES = 13
_FACTORISATIONS = 2  # one for the iterate, and one for a trial or for the certificate


def require_room(system: System, degree: int, cells: float) -> None:
    """Raise `InputError` unless responses with so many `cells` in each class fit in memory."""
    equations, (classes, n) = system.equations, system.initial.shape
    if equations.formulas.is_sparse:
        factors = _FACTORISATIONS * layout_of(equations.pattern).floats(degree)
        factors += equations.formulas.quantity.nnz()
        at_a_node = equations.rate_matrix.nnz() + system.lower.shape[1] + n + system.weight.shape[1]
    else:  # only the tangent's factors are kept, in single precision
        factors, at_a_node = (degree * n) ** 2 / 2, n
    who = f"{n:,} states" if classes == 1 else f"{classes:,} classes of {n:,} states"
    memory.require(
        classes * cells * (factors + _COPIES * degree * at_a_node),
        f"solving for {who} on {cells:.0f} intervals of degree {degree}",
        "use fewer states or classes, a larger tol, or a lower degree",
    )


# Floats at each node, fitted to the peaks on rings and tori of 100 to 1,000 states.
_FACTORS = 1.5  # copies of a cell's factors, as those of the last iterate are still held
_FOR_A_TERM = 10  # a rate, control, state or mean field: its derivatives, and GMRES's vectors
_FOR_A_DIRECTION = 4  # copies of the change in each value, mass, control and mean field


def linearised_floats(system: System, cells: float, degree: int, directions: int = 1) -> float:
    """Estimate how many floats a linearised response takes, in a game with sparse matrices."""
    f, pattern = system.equations.formulas, system.equations.pattern
    n, others = f.occupancy.numel(), f.control.numel() + f.field.numel()
    terms = len(pattern.columns) + n + others
    at_a_node = _FOR_A_TERM * terms + _FOR_A_DIRECTION * directions * (2 * n + others)
    return cells * (degree * at_a_node + _FACTORS * layout_of(pattern).floats(degree))
