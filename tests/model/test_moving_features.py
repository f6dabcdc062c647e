"""Narrow pulses whose time depends on a mean field or a control, against closed forms and SciPy."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import seli_ocp as so

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])
FLAT_TOP = np.pi / 4 / np.sin(np.pi / 8)  # the area under 1/(1 + x⁸)
MEETING = special.lambertw(1.3).real  # when t = 1.3·exp(−t)
WIDTH = 1e-5


def flat_top(x):
    return 1 / (1 + (x / WIDTH) ** 8) / WIDTH


def decay(cost, centre=0.3):
    """Everyone pays `cost`. The mean field `left` is exp(−t), and `idle` is 0."""
    m = so.Model(["A", "B", "C"])
    m.parameter("centre", centre)
    m.mean_field("left", m.occupancy("A"))
    m.mean_field("idle", m.occupancy("C"))
    m.transition("A", "B", 1.0)
    m.running_cost("A", cost)
    m.running_cost("B", cost)
    return m.build(2, "A", share=1 / np.size(centre))


def steered(cost, bounds=(0, 1)):
    m = so.Model(["A"])
    m.running_cost("A", cost(m.control("a", "A", bounds=bounds), m.t))
    return m.build(2, "A")


PULSES = {
    "time and field": (lambda v: flat_top(v.t - 1.3 * v.left), FLAT_TOP / (1 + MEETING)),
    "field": (lambda v: flat_top(v.left - 0.3), FLAT_TOP / 0.3),
    "at the start": (lambda v: flat_top(1 - v.left), FLAT_TOP / 2 + WIDTH * np.pi / 8 * 2**0.5),
    "unbounded argument": (lambda v: flat_top(ca.log(v.left) + 0.7), FLAT_TOP),
    "gaussian": (lambda v: ca.exp(-(((v.left - 0.3) / WIDTH) ** 2)) / WIDTH, np.pi**0.5 / 0.3),
    "clipped": (
        lambda v: ca.fmax(1 - ((v.left - 0.3) / WIDTH) ** 2, 0) ** 2 / WIDTH,
        16 / 15 / 0.3,
    ),
    "moving width": (
        lambda v: 1 / (1 + v.left * ((v.t - 1.3 * v.left) / WIDTH) ** 8) / WIDTH,
        FLAT_TOP / (1 + MEETING) * np.exp(MEETING / 8),
    ),
    "two arguments": (
        lambda v: 1 / (1 + ((v.t - 0.7) / WIDTH) ** 8 + (v.idle / WIDTH) ** 8) / WIDTH,
        FLAT_TOP,
    ),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "indirect") for name in PULSES), ("time and field", "direct"), ("field", "direct")],
)
def test_a_pulse_in_a_cost_is_seen(name, method):
    cost, area = PULSES[name]
    assert so.solve(decay(cost), method, tol=1e-6).cost == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize(("power", "tol"), [(700, 1e-3), (1000, 1e-6), (2000, 1e-6)])
def test_a_layer_at_an_end_keeps_its_tail(power, tol):
    for cost in (lambda v: power * v.left**power, lambda v: power * ca.exp(power * (v.t - 2))):
        assert so.solve(decay(cost), "indirect", tol=tol).cost == pytest.approx(1, abs=tol)


def test_a_pulse_near_an_end_keeps_its_tail():
    def cost(x):
        return 1e3 * ca.exp(-((1e3 * (x - 0.997)) ** 2))

    area = integrate.quad(lambda x: cost(x) / x, 0.98, 1)[0]
    eq = so.solve(decay(lambda v: cost(v.left)), "indirect", tol=1e-3)
    assert eq.cost == pytest.approx(area, rel=1e-3)


def test_classes_have_their_own_pulses():
    centre = np.array([0.2, 0.6, 3.0])
    eq = so.solve(decay(lambda v: flat_top(v.left - v.centre), centre), "indirect", tol=1e-6)
    assert_allclose(eq.value("A", 0.0), FLAT_TOP / centre * (centre < 1), rtol=1e-6, atol=1e-6)


@both_methods
def test_a_pulse_in_a_rate_is_seen(method):
    m = so.Model(["A", "B", "C", "D"])
    m.transition("A", "B", 1.0)
    m.transition("C", "D", flat_top(m.t - 2.6 * m.mean_field("left", m.occupancy("A"))))
    eq = so.solve(m.build(2, {"A": 0.5, "C": 0.5}), method, tol=1e-6)
    assert_allclose(eq.distribution("C", 2.0), np.exp(-FLAT_TOP / (1 + MEETING)) / 2, atol=1e-6)


@both_methods
def test_a_pulse_that_a_control_cannot_avoid(method):
    game = steered(lambda a, t: a + flat_top(t - 1.3 * a), bounds=(0.5, 0.5))
    assert so.solve(game, method, tol=1e-6).cost == pytest.approx(1 + FLAT_TOP, rel=1e-6)


def test_a_pulse_far_along_an_unbounded_control_has_levels():
    game = steered(lambda a, t: (a - 50 * t) ** 2 + flat_top(a - 70), bounds=(None, None))
    assert np.abs(game.system.levels.value - 70).min() < 2 * WIDTH


@pytest.mark.parametrize(
    "term",
    [
        lambda v: (1 - v.left) ** (400 * v.centre),
        lambda v: v.left**2 / (1.01 - v.left) + v.left / (v.left + v.idle + 1e-12),
        lambda v: ca.log(v.left + 1e-20) + v.left * ca.log(v.left) + ca.sqrt(v.left),
        lambda v: 1 / (1 + ca.exp(-50 * (v.left - v.centre))) + ca.tanh(10 * (v.t - v.left)),
        lambda v: ca.exp(-v.t * v.left) + ca.sin(20 * v.t + v.left) + 1 / v.left**2,
        lambda v: ca.exp(-10 * (v.left / (v.left + v.idle + 1e-20) - 0.3) ** 2),
        lambda v: v.left**4 / (0.1**4 + v.left**4) + ca.sqrt(v.left**2 + v.idle**2),
    ],
)
def test_an_ordinary_term_has_no_thresholds(term):
    assert not decay(term, np.linspace(0.01, 1, 20)).system.has_thresholds


def test_a_pulse_too_narrow_to_resolve_is_refused():
    with pytest.raises(so.InputError, match="too abruptly or too often with left"):
        decay(lambda v: flat_top(1e10 * (v.left - 0.3)))


def table(kind, values, **options):
    return ca.interpolant("table", kind, [np.linspace(0, 1, len(values))], values, options)


@pytest.mark.parametrize(
    "cost",
    [
        lambda a, t: table("linear", [1, 0, 2])(a),
        lambda a, t: t * table("bspline", [1, 0, 2], degree=[1])(a),
        lambda a, t: ca.interpolant("sheet", "linear", [[0, 0.5, 1], [0, 2]], [1, 0, 2] * 2)(
            ca.vertcat(a, t)
        ),
    ],
)
def test_a_kink_in_a_table_of_a_control_is_refused(cost):
    with pytest.raises(so.InputError, match=r"kink or a jump in the control 'a', at 0\.5"):
        steered(cost)


def test_a_table_of_a_control_may_be_straight_or_smooth():
    steered(lambda a, t: a**2 - table("linear", [0, 0.5, 1])(a))
    steered(lambda a, t: table("bspline", [1, 0, 2, 5, 9])(a))


def test_a_rate_from_a_table_is_simulated():
    m = so.Model(["A", "B"])
    m.transition("A", "B", table("linear", [0, 0, 4, 0, 0])(m.t))
    runs = so.simulate(m.build(1, "A"), {}, 100, replications=200, times=2)
    left = runs.distribution("A", 1.0)
    assert_allclose(left.mean, np.exp(-1), atol=0.015)  # four standard errors
