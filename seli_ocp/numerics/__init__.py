"""Meshes, schemes, polynomials, roots, linear solves and IPOPT. Nothing here knows games."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPSILON = 2.0**-52
