"""One step on the mean fields, from the last accepted iterate to a trial.

Where the linearisation explodes, as it does ahead of an outbreak, no implicit step is of use, and a
plain one is taken: the nonlinear response saturates where the linear one does not.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...model.flow import MeanFieldFlow
from ...numerics import Array
from ...numerics.failures import Breakdown, Exhausted
from ...response.method import Method
from ...response.problem import Discretisation, Problem
from ...response.response import Response
from ...response.rounds import Guess, Request
from .controller import LOOSEST, TIGHTEST, Forecast, PriceController, StepController
from .feedback import instant_feedback
from .fixed_point import FixedPoint, Step
from .marching import march
from .start import Start

_MOST_POLICY_RESIDUAL = 0.03  # its correction is of first order, which leaves about `LOOSEST`
_HIGHEST_PRICE = 1e5  # relative to a class's whole cost per unit of its budget
_EXPLOSIVE = 0.1  # a step that leaves the mean fields' range by this part of it
_GMRES_RANGE = 1e-8, 1e-2  # of the relative residual that a linear solve may leave
_ROUNDING = 1e-12  # in a residual


class FixedPointIteration:
    def __init__(
        self, problem: Problem, setup: Discretisation, method: Method, start: Start
    ) -> None:
        self.problem, self.setup, self.method = problem, setup, method
        self.steps = StepController(start.damping)
        self.amplification = 0.0  # the most by which a step has exceeded its residual
        self.tolerance = start.tolerance  # of the iterate's meshes
        self.is_polished = start.tolerance < LOOSEST  # whether it could serve as the result
        self.point = self._first_point(start)
        if problem.system.mass_unit < 1 and setup.relative is None and not self.is_polished:
            self.steps.note_crowd(self.point.norm)
        self.prices = PriceController(np.ones(len(self.point.slack)))
        self.nearest = self.point  # the iterate with the least residual so far

    def _first_point(self, start: Start) -> FixedPoint:
        flow, accuracy = start.flow, (self.tolerance, self.is_polished, _MOST_POLICY_RESIDUAL)
        try:
            response = self._respond(flow, start.guess, *accuracy)
        except Breakdown:
            if flow.price.all() or self.problem.policy is not None:
                raise
            # A budget may be all that bounds a control, and then it needs a price from the start.
            flow = replace(flow, price=np.ones_like(flow.price))
            response = self._respond(flow, start.guess, *accuracy)
        return FixedPoint(self.problem, self.setup, flow, response, self.tolerance)

    def advance(self, final_tolerance: float) -> FixedPoint:
        """Try one step, on meshes as fine as its result deserves. Returns it, kept or not."""
        point = self.point
        self.steps.note_feedback(instant_feedback(point), point.norm)
        forecast = self.steps.forecast(point.norm, final_tolerance)
        tolerance = forecast.tolerance
        target = point.tolerance * tolerance / self.tolerance  # for the mean fields
        step, predicted = self._implicit_step(forecast, target)
        is_explosive = step.overshoot > _EXPLOSIVE
        # Newton's method squares the residual, so this step may be the last.
        polish = tolerance <= final_tolerance and point.norm**2 < 10 * target and not is_explosive
        try:
            if is_explosive:
                step, tolerance = self._explicit_step(), LOOSEST
            trial = self._evaluate(step, tolerance, polish, self.tolerance > final_tolerance)
        except Breakdown:
            if not self.steps.retreat():
                raise
            return point
        self._update_prices(trial)
        if is_explosive:
            opposite, same = (trial.distance(point, sign * point.residual) for sign in (-1, 1))
            self.steps.note_explicit_step(has_turned=opposite < same)
        else:
            miss = trial.distance(point, predicted)
            if not self.steps.accepts(miss, point.size, trial.size, noise=3 * self.tolerance):
                return trial
        self.point, self.tolerance, self.is_polished = trial, tolerance, polish
        if trial.norm < max(self.nearest.norm, 10 * _ROUNDING):
            self.nearest = trial
        return trial

    def _implicit_step(self, forecast: Forecast, target: float) -> tuple[Step, Array]:
        """The step, and the residual that the linear model predicts at its end."""
        point = self.point
        damping = np.full(len(point.residual), forecast.damping)
        damping[len(damping) - len(point.slack) :] += self.prices.damping(point.slack)
        enough = max(0.01 * forecast.residual, 0.3 * target) / max(point.norm, TIGHTEST)
        step = point.step(damping, float(np.clip(enough, *_GMRES_RANGE)))
        length = max(point.length(step.shift), step.overshoot * (step.overshoot > _EXPLOSIVE))
        self.amplification = max(self.amplification, length / max(point.norm, _ROUNDING))
        return step, damping * step.shift

    def _explicit_step(self) -> Step:
        point = self.point
        if self.setup.relative is None:
            return point.move(self.steps.explicit_length * point.residual)
        return point.move(self.steps.explicit_length * point.towards(march(point, self.method)))

    def _update_prices(self, trial: FixedPoint) -> None:
        price, old = ((x.flow.price / trial.scales[0]).ravel() for x in (trial, self.point))
        if np.any((price > _HIGHEST_PRICE) & (trial.slack > 0)):
            class_index, budget = np.unravel_index(price.argmax(), trial.spent.shape)
            raise Exhausted(
                f"class {class_index + 1} cannot keep its budget: at any price it spends "
                f"{trial.spent[class_index, budget]:.6g}, against a limit of "
                f"{self.problem.system.limit[class_index, budget]:.6g}",
                advice="Try a larger limit.",
            )
        self.prices.update(np.abs(price - old), has_passed=trial.slack * self.point.slack < 0)

    def _evaluate(self, step: Step, tolerance: float, polish: bool, coarsen: bool) -> FixedPoint:
        flow, old, setup = step.flow, self.point.response, self.setup
        excess = old.error(with_control=polish) / tolerance
        cuts = old.refined(setup.lattice, excess, flow.kinks, coarsen)
        guess = Guess(step.value, cuts, old.control_curve, old.skipped_junctions)
        allowed = min(self.point.norm, _MOST_POLICY_RESIDUAL)
        new = self._respond(flow, guess, tolerance, polish, allowed)
        return FixedPoint(self.problem, setup, flow, new, tolerance, self.point.scales, coarsen)

    def _respond(
        self, flow: MeanFieldFlow, guess: Guess, tolerance: float, polish: bool, allowed: float
    ) -> Response:
        """Only a result needs its control up to date, and accurate between the nodes.

        But beside a jump of the mean fields, no linear correction holds for a stale control.
        """
        allowed = 0.0 if polish or len(flow.jumps) else allowed
        request = Request(self.problem, self.setup, flow, tolerance, polish, allowed)
        return self.method.respond(request, guess)
