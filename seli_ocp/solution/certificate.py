"""The figures that say how far a result can be trusted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """How far a result can be trusted.

    `error_estimate` is the largest error at any time in any class, and is what `tol` bounds:
    absolute for distributions, mean fields and controls; relative to max(1, |u|) for values; and in
    time for a control that jumps. `worst` says where that is. `exploitability` is the most that a
    player of any class gains by deviating. `control_gap` is the largest distance from a control to
    the best response of the HJ equations.
    """

    error_estimate: float
    exploitability: float
    control_gap: float
    worst: str = ""
