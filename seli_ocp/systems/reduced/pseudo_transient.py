"""Pseudo-transient continuation, as the step rule of Newton's method on the reduced system.

controller.py chooses the length of each implicit step, and cites the sources. Where the
linearisation explodes, as it does ahead of an outbreak, no implicit step is of use. The rule then
takes an explicit one, because the nonlinear response saturates where the linear one does not.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from ...numerics import Array
from ...numerics.failures import Breakdown, Exhausted, Stalled
from ...numerics.history import History
from ...numerics.mesh import JUNCTION
from ...numerics.newton import Trial, newton
from .controller import LOOSEST, ROUNDING, TIGHTEST, Forecast, PriceController, StepController
from .fixed_point import FixedPoint, Step
from .flatness import instant_feedback
from .start import march
from .system import ReducedSystem

_HIGHEST_PRICE = 1e5  # relative to a class's whole cost per unit of its budget
_EXPLOSIVE = 0.1  # a step that leaves the mean fields' range by this part of it
_GMRES_RANGE = 1e-8, 1e-2  # of the relative residual that a linear solve may leave
_PATIENCE, _FALL = 12, 3.0  # it stalls after so many steps in a row without so large a fall
# Above this residual, or with prices to bracket, a step uses up only a part of the usual patience.
_FAR, _PART_WHILE_FAR = 2e-2, 1 / 3
# A control chatters if the junctions more than double, with this many to spare. A grid has some in
# every state, so it gets so many to spare for each few states, besides the first few.
_SPARE_JUNCTIONS, _FEW_STATES = 10, 4

_System = TypeVar("_System", bound=ReducedSystem)


class PseudoTransient(Generic[_System]):
    """This iterates from one start. It keeps its state, so it can resume after a failure."""

    def __init__(self, system: _System, damping: float = 0.0) -> None:
        self.system = system  # at the last accepted iterate
        self.nearest = system.point  # the iterate with the least residual so far
        self.amplification = 0.0  # the most by which a step has exceeded its residual
        self._steps = StepController(damping)
        self._prices = PriceController(np.ones(len(system.point.slack)))
        has_small_masses = system.problem.system.mass_unit < 1
        if has_small_masses and system.setup.relative is None and not system.is_polished:
            self._steps.note_crowd(system.point.norm)

    def converge(
        self, tolerance: float, history: History | None = None, patience: float | None = None
    ) -> FixedPoint:
        """Return an iterate whose residual and meshes meet `tolerance`, or raise `Stalled`.

        `patience` is how many steps in a row may fail to make progress. By default that
        depends on how far off the iterate is.
        """
        if _is_final(self.system, tolerance) and _is_small(self.system.point):
            return self.system.point
        progress = self.system.point  # the last iterate that made progress

        def rule(_: _System, tolerance: float) -> Trial[_System]:
            nonlocal progress
            tried = self._try_step(tolerance)
            progress = tried if tried.norm < progress.norm / _FALL else progress
            used = _chattering(progress, tried)
            if patience is None and (self.nearest.norm >= _FAR or len(tried.slack)):
                used *= _PART_WHILE_FAR
            kept = self.system
            return Trial(kept, tried.norm, _is_small(kept.point), _is_final(kept, tolerance), used)

        solve = partial(newton, rule=rule, fall=_FALL, noise=ROUNDING, most_steps=math.inf)
        try:
            return solve(
                self.system, tolerance, history, patience=patience or _PATIENCE
            ).system.point
        except Stalled:
            raise self.stall() from None

    def stall(self) -> Stalled:
        """Return the `Stalled` error that reports the least residual so far."""
        return Stalled(f"the residual stalled at {self.nearest.norm:.1e}")

    def _try_step(self, final_tolerance: float) -> FixedPoint:
        """Try one step, on meshes as fine as it deserves, and return its end even if rejected."""
        system, point = self.system, self.system.point
        self._steps.note_feedback(instant_feedback(point), point.norm)
        forecast = self._steps.forecast(point.norm, final_tolerance)
        tolerance = forecast.tolerance
        target = point.tolerance * tolerance / system.tolerance  # for the mean fields
        step, predicted = self._implicit_step(forecast, target)
        is_explosive = step.overshoot > _EXPLOSIVE
        # Newton's method squares the residual, so this step may be the last.
        polish = tolerance <= final_tolerance and point.norm**2 < 10 * target and not is_explosive
        try:
            if is_explosive:
                step, tolerance = self._explicit_step(), LOOSEST
            moved = system.after(step, tolerance, polish, system.tolerance > final_tolerance)
        except Breakdown:
            if not self._steps.retreat():
                raise
            return point
        tried = moved.point
        self._update_prices(tried)
        if is_explosive:
            opposite, same = (tried.distance(point, sign * point.residual) for sign in (-1, 1))
            self._steps.note_explicit_step(has_turned=opposite < same)
        else:
            miss = tried.distance(point, predicted)
            if not self._steps.accepts(miss, point.size, tried.size, noise=3 * system.tolerance):
                return tried
        self.system = moved
        if tried.norm < max(self.nearest.norm, ROUNDING):
            self.nearest = tried
        return tried

    def _implicit_step(self, forecast: Forecast, target: float) -> tuple[Step, Array]:
        """Return the step, and the residual that the linear model predicts at its end."""
        point = self.system.point
        damping = np.full(len(point.residual), forecast.damping)
        damping[len(damping) - len(point.slack) :] += self._prices.damping(point.slack)
        enough = max(0.01 * forecast.residual, 0.3 * target) / max(point.norm, TIGHTEST)
        step = point.step(damping, float(np.clip(enough, *_GMRES_RANGE)))
        length = max(point.length(step.shift), step.overshoot * (step.overshoot > _EXPLOSIVE))
        self.amplification = max(self.amplification, length / max(point.norm, ROUNDING))
        return step, damping * step.shift

    def _explicit_step(self) -> Step:
        """Step towards the response's mean fields, or those of `march` if small masses matter."""
        point, length = self.system.point, self._steps.explicit_length
        if self.system.setup.relative is None:
            return point.move(length * point.residual)
        return point.move(length * point.towards(march(point, self.system.method)))

    def _update_prices(self, tried: FixedPoint) -> None:
        """Adjust the prices' trust radii, or raise `Exhausted` if no price keeps a budget."""
        point = self.system.point
        price, old = ((x.flow.price / tried.scales[0]).ravel() for x in (tried, point))
        if np.any((price > _HIGHEST_PRICE) & (tried.slack > 0)):
            class_index, budget = np.unravel_index(price.argmax(), tried.spent.shape)
            raise Exhausted(
                f"class {class_index + 1} cannot keep its budget: at any price it spends "
                f"{tried.spent[class_index, budget]:.6g}, against a limit of "
                f"{tried.problem.system.limit[class_index, budget]:.6g}",
                advice="Try a larger limit.",
            )
        self._prices.update(np.abs(price - old), has_passed=tried.slack * point.slack < 0)


def _is_small(point: FixedPoint) -> bool:
    return point.norm <= point.tolerance


def _is_final(system: ReducedSystem, tolerance: float) -> bool:
    """Say whether the iterate's response is accurate enough to serve as the result."""
    return system.is_polished and system.tolerance <= tolerance


def _chattering(before: FixedPoint, after: FixedPoint) -> float:
    """Return how much patience a step uses up: more than 1 if the junctions have multiplied."""
    old, new = (
        np.add.reduceat(mesh.origin == JUNCTION, mesh.first, dtype=int).max()
        for mesh in (before.response.mesh, after.response.mesh)
    )
    states = len(set(after.problem.system.equations.formulas.control_state))
    spare = _SPARE_JUNCTIONS * max(states / _FEW_STATES - 1, 1)
    return float(max(new / (2 * old + spare), 1.0) ** 2)
