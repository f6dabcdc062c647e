"""Count the steps of one solve, and hold each of its strategies to a share of the limits."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from .failures import OutOfShare, OutOfSteps


class Iteration(NamedTuple):
    """One step of a solve, as kept in `Solution.history` and passed to `progress`.

    Attributes
    ----------
    number : int
        The step's number, from 1.
    residual : float
        The largest change that one more best response would make to the mean fields or, in
        Algorithm 1, to the control. In a search for arcs it is the barrier, or the size of a step.
    intervals : int
        How many intervals the largest class's mesh has.
    seconds : float
        The time since the solve began.
    """

    number: int
    residual: float
    intervals: int
    seconds: float


@dataclass
class History:
    """The steps of one solve, and the limit on their number."""

    most: float = math.inf
    progress: Callable[[Iteration], None] | None = None
    steps: list[Iteration] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)
    # The number of steps, and the time on the clock, at which the running strategy's share ends.
    _share_ends: tuple[float, float] = (math.inf, math.inf)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def note(self, residual: float, intervals: int) -> None:
        """Add a step, and report it to the user's `progress`."""
        self.steps.append(Iteration(len(self.steps) + 1, residual, intervals, self.seconds))
        if self.progress is not None:
            self.progress(self.steps[-1])

    def check_limit(self) -> None:
        """Raise `OutOfSteps` if no further step is allowed."""
        if len(self.steps) >= self.most:
            raise OutOfSteps(f"max_iterations={self.most} was reached")

    @contextmanager
    def share(self, part: float, deadline: float, steps: int = 0) -> Iterator[None]:
        """Give the block this part of the steps that are left, and of the time until `deadline`.

        The steps are counted up to the limit, or up to `steps` if that is more.
        """
        count, now, outer = len(self.steps), time.perf_counter(), self._share_ends
        if part < 1:
            ends = count + part * (max(self.most, steps) - count), now + part * (deadline - now)
            self._share_ends = min(ends[0], outer[0]), min(ends[1], outer[1])
        try:
            yield
        finally:
            self._share_ends = outer

    @property
    def share_deadline(self) -> float:
        """The time on the clock at which the running strategy's share ends."""
        return self._share_ends[1]

    def check_share(self) -> None:
        """Raise `OutOfShare` if the running strategy has had its share.

        Call this only between steps, so that no work is lost, and not while Newton's method is
        converging, as that is about to end the solve.
        """
        steps, clock = self._share_ends
        if len(self.steps) >= steps or time.perf_counter() >= clock:
            raise OutOfShare("it used up its share of the iterations or of the time")
