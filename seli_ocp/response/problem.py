"""What is to be solved, how time is discretised, and what the classes take as given."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..model.formulas import Points
from ..model.system import System
from ..numerics import Array, interrupts
from ..numerics.lattice import Lattice
from ..numerics.mesh import FIXED, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.schemes import Scheme

# The mean fields' mesh takes over this many of a fixed policy's breakpoints at most.
_MOST_POLICY_BREAKS = 500
_BLOCK = 2048  # cells worked on at a time


class Breakdown(Exception):
    """An iterate is so poor that its response cannot be computed. A shorter step may do."""


class Exhausted(Exception):
    """A limit on time, iterations or mesh size has been reached."""

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(reason)
        self.advice = advice


class Stalled(Exhausted):
    """The residual has stopped falling."""


class Overgrown(Exhausted):
    """A mesh needs more intervals than it may have."""


@dataclass(frozen=True, eq=False)
class Problem:
    """An equilibrium; or, with one of the two held fixed, a policy's outcome or a best response."""

    system: System
    policy: Piecewise | None = None
    field: Piecewise | None = None

    @cached_property
    def breakpoints(self) -> Array:
        """0, and the times at which something that all classes see may jump."""
        times = [np.zeros(1), self.system.breakpoints]
        if self.field is not None:
            times.append(self.field.mesh.start)
        if self.policy is not None and len(np.unique(self.policy.mesh.start)) < _MOST_POLICY_BREAKS:
            times.append(self.policy.mesh.start)
        return np.unique(np.concatenate(times))

    def fixed_cuts(self, classes: Array) -> Cuts:
        cuts = Cuts.of(classes[:, None], self.breakpoints, FIXED)
        if self.policy is None:
            return cuts
        own = self.policy.mesh.take(np.isin(self.policy.mesh.owner, classes))
        return Cuts.join([cuts, Cuts.of(own.owner, own.start, FIXED)])


@dataclass(frozen=True, eq=False)
class Discretisation:
    scheme: Scheme
    lattice: Lattice
    edges: Array | None = None  # a mesh to keep as it is, in place of an adaptive one
    max_intervals: int = 2000  # for any one class, and for the mean fields
    # If set, small masses and mean fields are also held to this relative error, or to the tolerance
    # if that is larger. An absolute tolerance alone would not notice the seed of an outbreak.
    relative: float | None = None
    deadline: float = math.inf  # on the clock of time.perf_counter
    executor: Executor | None = None  # shares the classes out
    workers: int = 1

    def __getstate__(self) -> dict[str, Any]:
        # A worker has no workers of its own, and may have another clock.
        return vars(self) | {"executor": None, "workers": 1, "deadline": math.inf}

    def blocks(self, mesh: Mesh) -> list[slice]:
        """Runs of classes small enough for memory, and enough of them for the workers."""
        # Twice as many as workers evens out their loads.
        count = max(math.ceil(len(mesh) / _BLOCK), 2 * self.workers if self.executor else 1)
        return list(mesh.blocks(math.ceil(len(mesh) / count)))

    def map(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
        return (self.executor.map if self.executor else map)(function, *arguments)

    def check_limits(self, intervals: int) -> None:
        interrupts.check()
        if self.edges is None and intervals > self.max_intervals:
            raise Overgrown(f"the mesh needs more than max_intervals={self.max_intervals}")
        if time.perf_counter() > self.deadline:
            raise Exhausted("the time allowed by max_seconds ran out")


@dataclass(frozen=True, eq=False)
class Market:
    """What every class takes as given."""

    system: System
    field: Piecewise  # one polynomial curve with F components
    price: Array  # (C, B) the budgets' shadow prices
    # Where the classes last had junctions, sorted. The mean fields bend a little at each.
    junctions: Array = dataclasses.field(default_factory=lambda: np.empty(0))

    @cached_property
    def kinks(self) -> Array:
        """The junctions at which the mean fields bend enough to show."""
        return self.field.mesh.times_of(KINK)

    @cached_property
    def cumulative(self) -> Piecewise:
        return self.field.antiderivative()

    def points(self, owner: Array, t: Array) -> Points:
        least, greatest = self.system.field_range(t)
        # A polynomial overshoots a little, and a rate may be undefined out there.
        field = np.minimum(np.maximum(self.field(t), least), greatest)
        return self.system.points(owner, t, field, self.price)

    def terminal(self, classes: Array) -> list[Array]:
        """The terminal cost (classes, n), and its derivative by the mean fields."""
        points = self.points(classes, np.array([self.system.horizon]))
        return self.system.equations.terminal(*points)
