"""The step controller alone, on scalar fixed-point problems with known answers."""

import numpy as np
import pytest

from seli_ocp.systems.reduced.controller import LOOSEST, PriceController, StepController


def iterate(residual, slope, z):
    """Implicit Euler steps along dz/ds = residual(z). Returns the residuals that were kept."""
    controller, kept = StepController(damping=0.0), [abs(residual(z))]
    while kept[-1] > 1e-13 and len(kept) < 100:
        damping = controller.forecast(kept[-1], 1e-13).damping
        shift = residual(z) / (damping - slope(z))
        shift = np.clip(z + shift, -100, 100) - z  # as mean fields keep to their range
        after = residual(z + shift)
        if controller.accepts(abs(after - damping * shift), kept[-1], abs(after), noise=0.0):
            z += shift
            kept.append(abs(after))
    return kept


@pytest.mark.parametrize("start", [1.5, 2.0, 3.0])
def test_it_converges_where_newtons_method_diverges(start):
    """Newton's method on arctan diverges from beyond 1.39. The end must still be superlinear."""
    kept = iterate(lambda z: -np.arctan(z), lambda z: -1 / (1 + z * z), start)
    assert kept[-1] <= 1e-13 and kept[-1] < kept[-2] ** 1.5


def test_a_cycle_of_newtons_steps_is_broken():
    """On z³ − 2z + 2 Newton's method goes from 0 to 1 and back for ever."""
    controller = StepController(damping=0.0)
    for before, after in [(2, 1), (1, 2)] * 3:
        assert controller.accepts(after, before, after, noise=0.0)
    assert controller.least_damping >= 1
    assert controller.accepts(0.0, 2, 1e-6, noise=0.0) and controller.damping < 1e-3


def test_a_linear_problem_takes_one_step():
    assert len(iterate(lambda z: 1 - 50 * z, lambda z: -50, 7.0)) == 2


def test_tolerances_fall_with_the_residual_to_the_final_one():
    controller = StepController(damping=0.0)
    tolerances = [controller.forecast(10.0**-k, 1e-11).tolerance for k in range(8)]
    assert tolerances == sorted(tolerances, reverse=True)
    assert (tolerances[0], tolerances[-1]) == (LOOSEST, 1e-11)


def test_retreating_ends():
    controller = StepController(damping=0.0)
    assert 5 < sum(controller.retreat() for _ in range(100)) < 20


def test_a_price_brackets_a_jump_in_spending():
    controller, price = PriceController(np.ones(1)), np.zeros(1)
    for _ in range(60):
        slack = np.sign(37.3 - price)
        step = slack / controller.damping(slack)
        price = price + step
        controller.update(np.abs(step), has_passed=np.sign(37.3 - price) != slack)
    assert price == pytest.approx(37.3, abs=1e-3)
