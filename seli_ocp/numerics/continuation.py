"""Follow the roots of a system as one parameter changes, also around folds.

This is pseudo-arclength continuation, with the bordering algorithm in its corrector (Keller,
Lectures on Numerical Methods in Bifurcation Problems, 1987, chapter 4). Bordering needs only the
system's own solves, so it serves a matrix-free system too. The arclength is measured in a few
coordinates that do not depend on the mesh, which is therefore free to change along the branch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from . import Array
from .failures import Breakdown, Overgrown, Stalled
from .history import History
from .newton import NonlinearSystem, newton

# Arclengths, in units in which the coordinates and the parameter are of order one.
_FIRST_LENGTH, _LONGEST, _SHORTEST = 0.25, 1.0, 1e-4
# A corrector starts close to its root. One that does not converge at once needs a shorter step.
_CORRECTOR_PATIENCE, _CORRECTOR_STEPS = 1, 8
# A step may double if its corrector moved the point by less than the first part of it. It is
# taken back if that was more than the second, as that may be a jump to another branch.
_NEARLY_STRAIGHT, _SHARPEST = 0.2, 0.5


class Branch(NonlinearSystem, Protocol):
    """A system F(x, p) = 0 at one iterate x and one value of the parameter p."""

    @property
    def parameter(self) -> float:
        """The parameter p, scaled so that a change of 1 is a large one."""

    @property
    def position(self) -> Array:
        """The coordinates of x that mean the same on any mesh, scaled as `parameter` is."""

    def displacement(self, step: Array) -> Array:
        """Return the change in `position` that a step makes, to first order."""

    def tangent(self) -> Array:
        """Return dx/dp, which solves F′·dx/dp = −∂F/∂p."""

    def shifted(self, step: Array, parameter: float) -> Self:
        """Return the system at x + step and at this `parameter`, or raise `Breakdown`."""


_Branch = TypeVar("_Branch", bound=Branch)


def follow_branch(
    point: _Branch,
    end: float,
    tolerance: float,
    history: History | None = None,
    *,
    shortest: float = _SHORTEST,
) -> Iterator[_Branch]:
    """Yield roots along the branch through the root `point`, the last of them at p = `end`.

    Raises `Stalled` if the branch is lost, which it is once steps as short as `shortest` fail. A
    branch may never reach `end`, so the caller stops when it has seen enough, or gives a `history`
    with a limit.
    """
    length, heading = _FIRST_LENGTH, None
    while point.parameter != end:
        if history is not None:
            history.check_share()
        tangent = point.tangent()
        along = np.append(point.displacement(tangent), 1.0)
        forward = end - point.parameter if heading is None else along @ heading
        rate = math.copysign(1 / np.linalg.norm(along), forward)  # of p, per unit of arclength
        heading = rate * along
        while True:
            try:
                found, bend = _next_root(point, tangent, heading, length, end, tolerance, history)
                if bend <= _SHARPEST:
                    break
            except (Breakdown, Stalled, Overgrown):
                pass
            length = min(length, abs((end - point.parameter) / rate)) / 2
            if length < shortest:
                raise Stalled("the branch of solutions was lost")
        point, length = found, min(2 * length, _LONGEST) if bend < _NEARLY_STRAIGHT else length
        yield point


def _next_root(
    point: _Branch,
    tangent: Array,
    heading: Array,
    length: float,
    end: float,
    tolerance: float,
    history: History | None,
) -> tuple[_Branch, float]:
    """Predict along the tangent and correct. Return the root, and the correction over `length`."""
    change, left = length * heading[-1], end - point.parameter
    is_last = change / left >= 1
    change = left if is_last else change
    predicted = point.shifted(change * tangent, end if is_last else point.parameter + change)
    start = _OnPlane(predicted, _place(predicted), None if is_last else heading)
    found = newton(
        start, tolerance, history, patience=_CORRECTOR_PATIENCE, most_steps=_CORRECTOR_STEPS
    ).system.point
    if (end - found.parameter) * left < 0:
        raise Breakdown("the corrector passed the end of the branch")
    return found, float(np.linalg.norm(_place(found) - start.anchor)) / length


def _place(point: Branch) -> Array:
    return np.append(point.position, point.parameter)


@dataclass(frozen=True, eq=False)
class _OnPlane(Generic[_Branch]):
    """A branch's equations, and one more that keeps the point on a plane through `anchor`.

    The last entry of a step is the change in p. Without a `normal`, p is held.
    """

    point: _Branch
    anchor: Array
    normal: Array | None

    @property
    def intervals(self) -> int:
        return self.point.intervals

    def newton_step(self) -> Array:
        point, step = self.point, self.point.newton_step()
        if self.normal is None:
            return np.append(step, 0.0)
        tangent = point.tangent()
        offset = _place(point) - self.anchor + np.append(point.displacement(step), 0.0)
        slope = self.normal @ np.append(point.displacement(tangent), 1.0)
        if not slope:
            raise Breakdown("the branch runs along the corrector's plane")
        change = -(self.normal @ offset) / slope
        return np.append(step + change * tangent, change)

    def step_size(self, step: Array) -> float:
        return max(self.point.step_size(step[:-1]), abs(step[-1]))

    def room(self, step: Array) -> float:
        return self.point.room(step[:-1])

    def moved(self, step: Array) -> Self:
        return replace(self, point=self.point.shifted(step[:-1], self.point.parameter + step[-1]))
