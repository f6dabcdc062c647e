"""Run Newton's method on any square system that can take a step.

There is one loop. It decides when to stop and when to give up, and a step rule decides how far to
step. The default rule damps Newton's step just enough to stay where the equations are defined
(Deuflhard, Newton Methods for Nonlinear Problems, 2004, section 3.1).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from . import Array, interrupts
from .failures import Breakdown, Stalled
from .history import History

# Near a root a step is about the square of the one before. So one that is shorter than the root of
# the rounding, with a margin, and yet has not shrunk, is itself rounding.
NOISE = 1e-7
# At a double root each step only halves the error, and 52 halvings exhaust a float.
_MOST_STEPS = 60
_PATIENCE = 8  # steps in a row that fail to halve the size
_MOST_HALVINGS = 30  # of a step that ends where the equations are undefined


class NonlinearSystem(Protocol):
    """A square system F(x) = 0 at one iterate x. A step is a flat array of changes in x."""

    @property
    def intervals(self) -> int:
        """The number of intervals in its mesh, for the history; 0 if it has no mesh."""

    def newton_step(self) -> Array:
        """Solve F′(x)·step = −F(x), or raise `Breakdown` if F′ is singular."""

    def step_size(self, step: Array) -> float:
        """Measure a step, in the units in which the tolerance bounds the error."""

    def room(self, step: Array) -> float:
        """Return the part of a step, at most 1, for which the linearisation can be trusted."""

    def moved(self, step: Array) -> Self:
        """Return the system at x + step, or raise `Breakdown` if it is undefined there."""


_System = TypeVar("_System", bound=NonlinearSystem)


class Trial(NamedTuple, Generic[_System]):
    """The outcome of one step."""

    system: _System  # at the iterate from which the next step starts
    size: float  # of the step or of the residual; it must fall for the step to count as progress
    is_accurate: bool  # whether that size meets the tolerance
    may_end: bool  # false after a step that was shortened, whose size says little of the error
    patience_used: float = 1.0  # if the step made no progress


def damped_step(system: _System, tolerance: float, step: Array | None = None) -> Trial[_System]:
    """Take as much of Newton's step as the system has room for, and halve it while undefined."""
    step = system.newton_step() if step is None else step
    size, part = system.step_size(step), system.room(step)
    if not math.isfinite(size):
        raise Breakdown("Newton's step is not finite")
    for _ in range(_MOST_HALVINGS):
        try:
            return Trial(system.moved(part * step), size, size <= tolerance, part == 1)
        except Breakdown as reason:
            part, failure = part / 2, reason
    raise failure


def newton(
    system: _System,
    tolerance: float,
    history: History | None = None,
    *,
    rule: Callable[[_System, float], Trial[_System]] = damped_step,
    patience: float = _PATIENCE,
    fall: float = 2.0,
    noise: float = NOISE,
    most_steps: float = _MOST_STEPS,
) -> Trial[_System]:
    """Step until the size is within `tolerance`, or has stopped falling below `noise`.

    Raises `Stalled` once steps that fail to divide the size by `fall` have used up the `patience`,
    or after `most_steps`.
    """
    record, idle, steps = math.inf, 0.0, 0  # `record` is the size at the latest progress
    while idle <= patience and steps < most_steps:
        interrupts.check()
        if history is not None:
            history.check_limit()
            if idle > patience / 2:  # before that, it may well be converging
                history.check_share()
        trial, steps = rule(system, tolerance), steps + 1
        system, size = trial.system, trial.size
        if history is not None:
            history.note(size, system.intervals)
        is_rounding = record / 4 < size < noise
        if trial.may_end and (trial.is_accurate or is_rounding):
            return trial
        record, idle = (size, 0.0) if size < record / fall else (record, idle + trial.patience_used)
    raise Stalled(f"Newton's method stalled at {record:.1e}")
