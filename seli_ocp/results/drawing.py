"""Hold the function that a result's `plot()` calls.

Plots are built on results, so results cannot import them. The package's root, which is above both,
fills this slot when it is imported, and Python imports it before any module of the package.
"""

from collections.abc import Callable
from typing import Any

# Takes a result and a baseline or None, and returns a Matplotlib figure.
overview: Callable[[Any, Any], Any]
