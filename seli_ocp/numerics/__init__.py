"""Meshes, schemes, polynomials, roots, linear solves and IPOPT. Nothing here knows games."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPSILON = 2.0**-52
# The levels below which a relative difference is taken for rounding, by how the number was made.
OPERATION_ROUNDING = 16 * EPSILON  # by a few operations on exact numbers
TERM_ROUNDING = 1e-14  # as one term of a game is: some fifty floats
SLOPE_ROUNDING = 256 * EPSILON  # as a slope of H is, relative to the terms that it adds up
SUM_ROUNDING = 1e-13  # by a long sum or a fitted series
SOLVE_ROUNDING = 1e-12  # by a linear solve, or from terms that cancel
