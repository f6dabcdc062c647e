"""Choices among discrete actions, with and without a temperature."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import logsumexp, softmax

import seli_ocp as so

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])
OPTIONS = "left", "right", "stay"


def excursions(temperature=0.0, herding=0.0):
    """From C a player goes left, right or nowhere. Both places have seasons, and send them back."""
    m = so.Model(["C", "L", "R"])
    left, right, _ = m.choice(OPTIONS, "C", m.parameter("tau", temperature))
    m.transition("C", "L", left)
    m.transition("C", "R", right)
    for place in "LR":
        m.transition(place, "C", 1)
    crowd = m.parameter("herding", herding) * m.mean_field("crowd", m.occupancy("L"))
    m.running_cost("L", ca.sin(m.t) - crowd)
    m.running_cost("R", ca.cos(m.t))
    return m.build(10, "C")


@both_methods
@pytest.mark.parametrize("temperature", [0, 0.002, 0.3])
def test_three_options_against_scipy(temperature, method):
    def backward(t, u):
        gains = np.array([u[1] - u[0], u[2] - u[0], 0])
        least = -temperature * logsumexp(-gains / temperature) if temperature else gains.min()
        return -np.array([least, np.sin(t) + u[0] - u[1], np.cos(t) + u[0] - u[2]])

    t = np.linspace(9.9, 0, 34)
    u = solve_ivp(backward, (10, 0), [0, 0, 0], "DOP853", t, rtol=1e-13, atol=1e-14).y
    gains = np.array([u[1] - u[0], u[2] - u[0], 0 * t])
    eq = so.solve(excursions(temperature), method, 1e-9)
    assert_allclose([eq.value(state, t)[0] for state in "CLR"], u, rtol=0, atol=1e-9)
    chances = softmax(-gains / max(temperature, 1e-9), axis=0)
    assert_allclose([eq.control(name, t)[0] for name in OPTIONS], chances, rtol=0, atol=2e-9)
    assert len(eq.junctions[0]) == (0 if temperature else 4) and eq.mixed == [[]]


@both_methods
@pytest.mark.parametrize(("temperature", "cost"), [(0.1, 21.8501564), (0.01, 25.1223812)])
def test_distancing_at_a_temperature(temperature, cost, method):
    """The costs are from SciPy at two tolerances."""
    eq = so.solve(so.games.distancing(temperature=temperature), method)
    assert eq.cost == pytest.approx(cost, abs=1e-7)


@both_methods
def test_equal_options_leave_exactly_one_in_use(method):
    m = so.Model(["A"])
    dear, one, other = m.choice(["dear", "one", "other"], "A")
    m.running_cost("A", dear * m.t + 0.5 * (one + other))
    eq, t = so.solve(m.build(1, "A"), method), np.linspace(0, 1, 20)
    assert_allclose(sum(eq.control(name, t) for name in eq.controls), 1, rtol=0, atol=1e-12)
    assert eq.cost == pytest.approx(0.375, abs=1e-9)
    assert [span.control for span in eq.mixed[0]] == ["one", "other"]


@both_methods
def test_a_choice_beside_another_control_and_with_a_temperature_for_one_class(method):
    m = so.Model(["A"])
    cheap, dear = m.choice(["cheap", "dear"], "A", m.parameter("tau", [0, 0.5]))
    m.running_cost("A", cheap + 2 * dear + (m.control("effort", "A") - m.t) ** 2)
    eq = so.solve(m.build(1, "A", share=[0.5, 0.5]), method)
    assert_allclose(eq.control("dear", 0.3), [0, 1 / (1 + np.exp(2))], atol=1e-8)
    assert_allclose(eq.control("effort", 0.3), 0.3, atol=1e-8)


@pytest.mark.parametrize("temperature", [0, 0.2])
def test_derivatives_against_differences(temperature):
    game = excursions(temperature, herding=0.1)
    found = so.sensitivities(so.solve(game, "indirect", 1e-10))
    assert ("tau" in found) == (temperature > 0)
    for name in {"herding", "tau"} & set(found):
        level = game.parameter(name)[0]
        above, below = (
            so.solve(game.with_parameters(**{name: level + step}), "indirect", 1e-11)
            for step in (1e-4, -1e-4)
        )
        for read in (lambda x: x.cost, lambda x: x.junctions, lambda x: x.control("left", 4.0)):
            slope = np.subtract(read(above), read(below)) / 2e-4
            assert_allclose(read(found[name]), slope, rtol=0, atol=2e-6)


def test_the_planner_and_algorithm_1_keep_the_sum_at_one():
    game, t = excursions(0.2, herding=0.1), np.linspace(0, 10, 30)
    eq, swept, planned = so.solve(game), so.solve(game, "sweep"), so.solve_planner(game)
    assert swept.cost == pytest.approx(eq.cost, abs=1e-7) and planned.cost < eq.cost
    assert_allclose(sum(planned.control(name, t) for name in OPTIONS), 1, rtol=0, atol=1e-8)


@pytest.mark.parametrize("feedback", [False, True])
def test_simulated_players_pay_what_the_limit_says(feedback):
    eq = so.solve(excursions(0.2), "indirect")
    cost = so.simulate(eq.game, eq, players=300, replications=20, feedback=feedback).cost
    assert abs(cost.mean - eq.cost) < 4 * cost.error < 0.2


def test_a_policy_must_sum_to_one():
    with pytest.raises(so.InputError, match=r"left \+ right \+ stay must be 1.*got 0\.9"):
        so.evaluate(excursions(), dict.fromkeys(OPTIONS, 0.3))
    assert so.evaluate(excursions(), {"left": 0, "right": 0, "stay": 1}).cost == pytest.approx(0)


@pytest.mark.parametrize(
    ("options", "temperature", "message"),
    [
        (["only"], 0, "two or more options"),
        ("ab", 0, "two or more options"),
        (["a", "b", "a"], 0, "'a' is repeated"),
        (["a", "taken"], 0, "already in use"),
        (["a", "b"], -0.1, "not negative, got -0.1"),
        (["a", "b"], np.inf, "must be finite"),
        (["a", "b"], lambda v: v.t, "may not depend on the time"),
    ],
)
def test_a_bad_choice_is_refused_and_changes_nothing(options, temperature, message):
    m = so.Model(["A"])
    m.parameter("taken", 1)
    with pytest.raises(so.InputError, match=message):
        m.choice(options, "A", temperature)
    assert m.build(1, "A").controls == ()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: g.with_parameters(tau=-1), "not negative, got -1"),
        (lambda g: g.with_parameters(tau=so.Steps([1], [0, 1])), "varies in time"),
        (lambda g: g.with_bounds("left", (0, 0.5)), "its bounds are 0 and 1"),
        (lambda g: g.add_running_cost("C", lambda v: v.left**2), "linear in the probability left"),
        (lambda g: g.add_rate("C", "L", lambda v: v.left * v.stay), "linear in the probability"),
    ],
)
def test_a_bad_tweak_is_refused(change, message):
    with pytest.raises(so.InputError, match=message):
        change(excursions())


def test_a_rate_need_only_be_valid_where_the_sum_is_one():
    game = excursions().add_rate("C", "R", lambda v: 1 - v.left - v.right)
    assert "left + right + stay = 1" in str(game)
