"""Newton's method and the continuation, on scalar equations with known roots and folds."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from seli_ocp.numerics.continuation import follow_branch
from seli_ocp.numerics.failures import Breakdown, OutOfSteps, Stalled
from seli_ocp.numerics.history import History
from seli_ocp.numerics.newton import newton


@dataclass(frozen=True)
class Scalar:
    """The equation f(x) = p."""

    f: object
    slope: object
    x: float
    parameter: float = 0.0
    intervals = 0

    @property
    def position(self):
        return np.array([self.x])

    def newton_step(self):
        return np.array([(self.parameter - self.f(self.x)) / self.slope(self.x)])

    def tangent(self):
        return np.array([1 / self.slope(self.x)])

    def step_size(self, step):
        return abs(step[0])

    def displacement(self, step):
        return step

    def room(self, step):
        return 1.0

    def moved(self, step):
        return self.shifted(step, self.parameter)

    def shifted(self, step, parameter):
        try:
            self.f(self.x + step[0])
        except ValueError:
            raise Breakdown("undefined") from None
        return replace(self, x=self.x + step[0], parameter=parameter)


def cubic(x, parameter):
    return Scalar(lambda x: x**3 - x, lambda x: 3 * x**2 - 1, x, parameter)


def test_the_steps_shrink_quadratically():
    history = History()
    root = newton(cubic(2.2, 6.0), 1e-12, history).system
    sizes = [step.residual for step in history.steps]
    assert root.x == pytest.approx(2, abs=1e-15)
    assert sizes[1] < sizes[0] ** 2 and sizes[2] < sizes[1] ** 2


def test_a_step_out_of_the_domain_is_shortened():
    root = newton(Scalar(math.log, lambda x: 1 / x, 50.0), 1e-12).system
    assert root.x == pytest.approx(1, abs=1e-15)


def test_an_equation_without_a_root_stalls():
    with pytest.raises(Stalled):
        newton(Scalar(lambda x: x**2 + 1, lambda x: 2 * x, 0.3), 1e-12)


def test_rounding_ends_the_iteration():
    noisy = Scalar(lambda x: x - 1 + 1e-10 * math.sin(1e15 * x), lambda x: 1.0, 3.0)
    assert newton(noisy, 1e-15).system.x == pytest.approx(1, abs=3e-10)


def test_the_history_limits_the_steps():
    with pytest.raises(OutOfSteps):
        newton(cubic(100.0, 6.0), 1e-12, History(most=3))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_branch_is_followed_around_both_of_its_folds(sign):
    points = list(follow_branch(cubic(-2.0 * sign, -6.0 * sign), 6.0 * sign, 1e-10))
    x, p = sign * np.array([(point.x, point.parameter) for point in points]).T
    assert p[-1] == 6 and x[-1] == pytest.approx(2, abs=1e-14)
    assert np.allclose(x**3 - x, p, rtol=0, atol=1e-12)
    assert (np.diff(x) > 0).all() and (np.diff(p) < 0).any()


def test_a_branch_that_ends_is_reported_as_lost():
    root = Scalar(math.sqrt, lambda x: 0.5 / math.sqrt(x), 1.0, 1.0)
    with pytest.raises(Stalled, match="lost"):
        list(follow_branch(root, -1.0, 1e-10))
