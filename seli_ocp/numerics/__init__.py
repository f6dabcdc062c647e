"""Meshes, schemes, polynomials, roots, linear solves and IPOPT. Nothing here knows games."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPSILON = 2.0**-52
# The levels below which a relative difference is taken for rounding, by how the number was made.
TERM_ROUNDING = 1e-14  # by a few operations, as one term of a game is: some fifty floats
SUM_ROUNDING = 1e-13  # by a long sum or a fitted series
SOLVE_ROUNDING = 1e-12  # by a linear solve, or from terms that cancel
