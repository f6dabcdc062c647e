"""Describe what is to be solved, and how time is discretised."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..model.system import System
from ..numerics import Array
from ..numerics.failures import Overgrown
from ..numerics.mesh import FIXED, JUNCTION, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.refinement import Lattice
from ..numerics.schemes import Scheme

# The mean fields' mesh takes over this many of a fixed policy's breakpoints at most.
_MOST_POLICY_BREAKS = 500
_BLOCK = 2048  # cells worked on at a time
_FEW_STATES = 16  # a cell with more states than this counts as several cells


@dataclass(frozen=True, eq=False)
class Problem:
    """This asks for an equilibrium, unless a fixed `policy` or fixed mean fields are supplied.

    With a `policy` it asks for that policy's outcome, and with a `field` for the best response.
    """

    system: System
    policy: Piecewise | None = None
    field: Piecewise | None = None
    # Controls in basins of H that a search has missed; NaN for a control that has none. A FIXED
    # point of their meshes is a time at which such a basin is the deepest only briefly.
    hints: tuple[Piecewise, ...] = ()

    def hints_at(self, class_index: Array, t: Array) -> Array | None:
        """Evaluate the hints, shape (..., len(hints), A), or return None if there are none."""
        return np.stack([hint(t, class_index) for hint in self.hints], -2) if self.hints else None

    @cached_property
    def breakpoints(self) -> Array:
        """The time 0, and the times at which something that all classes see may jump."""
        times = [np.zeros(1), self.system.breakpoints]
        times += [hint.mesh.times_of(FIXED) for hint in self.hints]
        if self.field is not None:
            times.append(self.field.mesh.start)
        if self.policy is not None and len(np.unique(self.policy.mesh.start)) < _MOST_POLICY_BREAKS:
            times.append(self.policy.mesh.start)
        elif self.policy is not None and self.system.equations.formulas.control_fields:
            times += [self.policy.mesh.times_of(FIXED), self.policy.mesh.times_of(JUNCTION)]
        return np.unique(np.concatenate(times))

    def fixed_cuts(self, classes: Array) -> Cuts:
        cuts = Cuts.of(classes[:, None], self.breakpoints, FIXED)
        if self.policy is None:
            return cuts
        own = self.policy.mesh.take(np.isin(self.policy.mesh.class_index, classes))
        return Cuts.join([cuts, Cuts.of(own.class_index, own.start, FIXED)])


@dataclass(frozen=True, eq=False)
class Discretisation:
    scheme: Scheme
    lattice: Lattice
    edges: Array | None = None  # a mesh to keep as it is, in place of an adaptive one
    max_intervals: int = 2000  # for a class or the mean fields, besides those of the breakpoints
    # If set, small masses and mean fields are also held to this relative error, or to the tolerance
    # if that is larger. An absolute tolerance alone would not notice the seed of an outbreak.
    relative: float | None = None
    # Whether the junctions of some controls may lie inside cells. See gradual.py.
    skips_junctions: bool = False
    deadline: float = math.inf  # on the clock of time.perf_counter
    executor: Executor | None = None  # shares the classes out
    workers: int = 1

    def __getstate__(self) -> dict[str, Any]:
        # A worker has no workers of its own, and may have another clock.
        left = self.deadline - time.perf_counter()
        return vars(self) | {"executor": None, "workers": 1, "deadline": left}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, deadline=time.perf_counter() + state["deadline"])

    def blocks(self, mesh: Mesh, states: int) -> list[slice]:
        """Split the cells into runs of classes that fit in memory, and keep the workers busy."""
        # Twice as many as workers evens out their loads.
        most = max(_BLOCK // max(states // _FEW_STATES, 1), 1)
        count = max(math.ceil(len(mesh) / most), 2 * self.workers if self.executor else 1)
        return list(mesh.blocks(math.ceil(len(mesh) / count)))

    def map(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
        return (self.executor.map if self.executor else map)(function, *arguments)

    def check_size(self, intervals: int) -> None:
        if self.edges is None and intervals > self.max_intervals:
            raise Overgrown(f"the mesh needs more than max_intervals={self.max_intervals}")
