"""Define the figures that say how far a result can be trusted."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """How far a result can be trusted. Every result has one, as its `certificate`.

    Its figures come from a second integration of the equations, by another scheme and on other
    meshes, and from an audit of the result against the game's raw terms. They are measurements, not
    proofs. One that could not be measured is infinite.

    Attributes
    ----------
    error_estimate : float
        The largest error at any time in any class, which is what `tol` bounds. It is absolute for
        distributions, mean fields and controls, and relative to max(1, `|u|`) for values. For a
        control that jumps, it is the error in the time of the jump.
    exploitability : float
        The most that a player of any class gains by deviating.
    control_gap : float
        The largest distance from a control to the best response of the HJ equations.
    worst : str
        The quantity, the class and the span of time in which the error is largest.
    """

    error_estimate: float
    exploitability: float
    control_gap: float
    worst: str = ""


def unchecked(reason: Exception | str) -> Certificate:
    """Return the certificate of a result that was not checked, for this reason."""
    return Certificate(math.inf, math.inf, math.inf, f"not checked, as {reason}")
