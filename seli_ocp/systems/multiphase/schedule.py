"""Which controls rest on which bounds, and when that changes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...model.choices import Choices
from ...model.controls import FREE, LOWER, UPPER
from ...model.system import System
from ...numerics import Array
from ...numerics.mesh import FIXED, JUNCTION
from ...numerics.piecewise import Piecewise

_TOGETHER = 1e-12  # of the horizon: changes this close are one junction
_ON_THE_BOUND = 4e-14, 1e-39  # relative and absolute: a control may stop just inside its bound


class Timeline(Protocol):
    """What a schedule needs to know of a game, or of a planner's problem."""

    @property
    def horizon(self) -> float: ...
    @property
    def breakpoints(self) -> Array: ...
    @property
    def choices(self) -> Choices: ...


@dataclass(frozen=True, eq=False)
class Schedule:
    """S phases, in each of which no control of any class changes its regime.

    An option of a choice is FREE while it is used, also if it is the only one, and LOWER otherwise.
    """

    start: Array  # (S,)
    regime: Array  # (S, C, A)
    is_fixed: Array  # (S,) whether the start is 0 or a breakpoint, and so no unknown

    @classmethod
    def of(cls, system: Timeline, start: Array, regime: Array) -> Schedule:
        """From regimes that hold from each of the sorted `start`s on, with repeats or not."""
        fixed, gap = np.append(0.0, system.breakpoints), _TOGETHER * system.horizon
        nearest = fixed[((fixed[1:] + fixed[:-1]) / 2).searchsorted(start)]
        start = np.where(np.abs(start - nearest) <= gap, nearest, start)
        is_apart = np.diff(start, prepend=-np.inf) > gap
        start = start[is_apart][is_apart.cumsum() - 1]
        times = np.union1d(start, fixed)
        regime, is_fixed = regime[start.searchsorted(times, "right") - 1], np.isin(times, fixed)
        keep = is_fixed | (regime != np.roll(regime, 1, axis=0)).any(axis=(1, 2))
        return cls(times[keep], regime[keep], is_fixed[keep])

    @classmethod
    def followed_by(cls, system: System, control: Piecewise) -> Schedule:
        """A control rests on a bound where its polynomial is that constant."""
        mesh, level = control.mesh, control.coefficients[:, 0]
        regime = np.full(level.shape, FREE)
        is_constant = ~control.coefficients[:, 1:].any(axis=1)
        # A control on an arc may all but rest on a bound, and in some cell do so exactly.
        first = np.flatnonzero(np.isin(mesh.origin, (FIXED, JUNCTION)) | (mesh.start == 0))
        is_constant = np.logical_and.reduceat(is_constant, first)
        is_constant = is_constant.repeat(np.diff(first, append=len(mesh)), axis=0)
        for side, bound in ((UPPER, system.upper), (LOWER, system.lower)):
            regime[is_constant & np.isclose(level, bound[mesh.class_index], *_ON_THE_BOUND)] = side
        for options, temperature in zip(system.choices, system.temperature.T, strict=True):
            is_unused = (regime[:, options] == LOWER) & (temperature[mesh.class_index, None] == 0)
            regime[:, options] = np.where(is_unused, LOWER, FREE)
        start = np.unique(mesh.start)
        return cls.of(system, start, regime[mesh.locate(mesh.classes, start[:, None])[0]])

    def phase_at(self, t: Array) -> Array:
        return self.start.searchsorted(t, "right") - 1

    def interior_spans(self, system: System) -> list[tuple[int, int, float, float]]:
        """The class, control, start and end of each span in which a control is off its bounds."""
        is_inside = self.regime == FREE
        for options in system.choices:
            is_inside[..., options] &= is_inside[..., options].sum(axis=-1, keepdims=True) > 1
        edges = np.append(self.start, system.horizon)
        steps = np.diff(is_inside.transpose(1, 2, 0).astype(int), prepend=0, append=0)
        return [
            (int(c), int(k), float(edges[first]), float(edges[last]))
            for (c, k, first), (*_, last) in zip(
                *map(np.argwhere, (steps > 0, steps < 0)), strict=True
            )
        ]

    def after_crossing(self, system: Timeline, phase: int, start: Array) -> Schedule:
        """When `phase` has shrunk to nothing, and its ends have passed each other to `start`.

        Changes in different controls swap their order. Those in one control undo each other.
        """
        start, regime = start.copy(), self.regime.copy()
        if phase + 1 == len(start):  # the changes have left the horizon
            return Schedule.of(system, start[:-1], regime[:-1])
        before, own, after = regime[max(phase - 1, 0)], regime[phase], regime[phase + 1]
        swapped = np.where(after != own, after, before)
        is_valid = all((swapped[:, x] == FREE).any(axis=1).all() for x in system.choices)
        pair = slice(phase, phase + 2)
        if phase and is_valid and not ((before != own) & (own != after)).any():
            regime[phase], start[pair] = swapped, start[pair][::-1]
        else:
            is_fixed = self.is_fixed[pair]
            start[pair] = start[pair][is_fixed][0] if is_fixed.any() else start[pair].mean()
        return Schedule.of(system, start, regime)
