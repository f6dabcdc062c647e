"""Refuse derivatives that cannot fit in memory.

Every class's mesh gets every junction. So memory grows with the classes times the junctions, and on
a grid, which has about as many junctions as states, with the square of the states.
"""

from __future__ import annotations

from ...errors import InputError
from ...model.system import System
from ...numerics import memory
from ...response.footprint import linearised_floats
from ...results.solution import Solution
from .mixed import mixes

_MOST_BYTES = 4e9
# With dense matrices, the bytes in a cell for each pair of states; and each state and direction.
_FOR_A_PAIR, _FOR_A_DIRECTION = 1500, 1000
_DEGREE = 7  # of the second round, which is always needed, when there are many junctions
_ADVICE = "name fewer parameters at a time, or use fewer classes or states"


def check_size(solution: Solution, system: System, count: int) -> None:
    """Estimate the memory from the solution's mesh, before any work."""
    junctions, states = sum(map(len, solution.junctions)), len(solution.states)
    cells = solution.classes * (solution.intervals + junctions)
    need: float = cells * states * (_FOR_A_PAIR * states + _FOR_A_DIRECTION * count)
    if system.equations.formulas.is_sparse and not mixes(solution):
        need = 8 * linearised_floats(system, cells, _DEGREE, count)
    if need > _MOST_BYTES:
        raise InputError(
            f"{_what(solution, count)} needs about {need / 1e9:.0f} GB, and the limit is "
            f"{_MOST_BYTES / 1e9:.0f}; {_ADVICE}"
        )
    memory.require(need / 8, _what(solution, count), _ADVICE)


def check_round(solution: Solution, system: System, count: int, cells: int, degree: int) -> None:
    """Check the memory again, as the derivatives may need a finer mesh than the solution did."""
    if system.equations.formulas.is_sparse:
        floats = linearised_floats(system, cells, degree, count)
        memory.require(floats, _what(solution, count), f"give a larger tol, {_ADVICE}")


def _what(solution: Solution, count: int) -> str:
    return (
        f"differentiating (parameters: {count:,}; classes: {solution.classes:,}; states: "
        f"{len(solution.states):,}; junctions: {sum(map(len, solution.junctions)):,})"
    )
