"""Games whose closed forms expose a solver: tiny seeds, thresholds, odd scales and budgets."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, lambertw, logit

import seli_ocp as so


def contagion(rate, cost, seed, horizon, unit=1.0):
    """S → I with no control; `rate` and the `cost` in S are functions of the infected fraction."""
    m = so.Model(["S", "I"])
    infected = m.mean_field("i", unit * m.occupancy("I")) / unit
    m.transition("S", "I", rate(infected))
    m.running_cost("S", cost(infected))
    return m.build(horizon, {"S": 1 - seed, "I": seed})


def alone(cost, bounds=(0, 1)):
    """One state and one control a, for unit time; `cost` is a function of a and t."""
    m = so.Model(["A"])
    m.running_cost("A", cost(m.control("a", "A", bounds=bounds), m.t))
    return m.build(1, "A")


@pytest.mark.parametrize(
    ("seed", "horizon", "unit", "tol"),
    [(1e-6, 40, 1, 1e-2), (1e-9, 40, 1, 1e-7), (1e-6, 400, 1, 1e-3), (0.01, 10, 1e6, 1e-4)],
)
def test_logistic_growth(seed, horizon, unit, tol):
    eq = so.solve(contagion(lambda i: i, lambda i: 1, seed, horizon, unit), "indirect", tol)
    t = np.linspace(0, horizon, 401)
    assert_allclose(eq.mean_field("i", t), unit * expit(t + logit(seed)), rtol=0, atol=tol)


def test_an_outbreak_that_ends_is_not_missed():
    """With R₀ = 3, the fraction s that escapes solves log s = −3(1 − s)."""
    m = so.Model(["S", "I", "R"])
    m.transition("S", "I", 3 * m.mean_field("i", m.occupancy("I")))
    m.transition("I", "R", 1)
    eq = so.solve(m.build(100, {"S": 1 - 1e-10, "I": 1e-10}), "indirect", 1e-2)
    escaped = -lambertw(-3 * np.exp(-3)).real / 3
    assert eq.distribution("S", 100)[0] == pytest.approx(escaped, abs=1e-2)


def test_vaccination_from_a_small_seed():
    """The switch is where the value of staying susceptible falls to the price of a dose."""
    eq = so.solve(so.games.vaccination(initial={"S": 0.9999, "I": 0.0001}), "indirect")
    ((switch,),) = eq.junctions
    assert eq.value("S", switch)[0] == pytest.approx(0.5, abs=1e-8)
    assert eq.mean_field("infected", np.linspace(0, 1, 101)).max() > 0.01


# At rate 1 the infected fraction is 1 − e⁻ᵗ, so a cost c(i) in S totals ∫ c(i) di.
@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize(
    ("cost", "total"),
    [
        (lambda i: ca.if_else(ca.fabs(i - 0.3) < 0.005, 100, 0), 1.0),
        (lambda i: 100 * ca.exp(-(((i - 0.5) / 0.002) ** 2)), 0.2 * np.sqrt(np.pi)),
        (lambda i: ca.fmax(0.41 - i, 0), 0.41**2 / 2),
    ],
    ids=["band", "bump", "kink"],
)
def test_costs_with_thresholds_in_a_mean_field(cost, total, method):
    eq = so.solve(contagion(lambda i: 1, cost, 0, 2), method)
    assert eq.cost == pytest.approx(total, abs=1e-8)


def test_a_rate_that_steps_at_a_threshold():
    eq = so.solve(contagion(lambda i: ca.if_else(i < 0.5, 1, 3), lambda i: 1, 0, 2), tol=1e-10)
    t = np.linspace(0, 2, 201)
    exact = np.where(t < np.log(2), np.exp(-t), np.exp(-3 * (t - np.log(2))) / 2)
    assert_allclose(eq.distribution("S", t)[0], exact, rtol=0, atol=1e-10)


def test_a_term_with_an_infinite_slope():
    eq = so.solve(contagion(lambda i: 1, ca.sqrt, 0, 2), "indirect", 1e-4)
    assert eq.cost == pytest.approx((1 - np.exp(-2)) ** 1.5 / 1.5, abs=1e-4)


def test_a_large_control_is_not_taken_for_a_jump():
    eq = so.solve(
        alone(lambda a, t: (a - 1e4 * ca.sin(20 * t)) ** 2, (None, None)), "indirect", 1e-5
    )
    t = np.linspace(0, 1, 2001)
    assert_allclose(eq.control("a", t)[0], 1e4 * np.sin(20 * t), rtol=0, atol=1e-5)


def spending(v):
    return v.a


@pytest.mark.parametrize("limit", [0.3, 0.003])
def test_a_budget_for_a_bang_bang_control(limit):
    eq = so.solve(alone(lambda a, t: -a * t).add_budget("b", {"A": spending}, limit=limit))
    assert_allclose([eq.shadow_prices["b"], eq.junctions[0]], 1 - limit, rtol=0, atol=1e-8)


def test_of_two_nested_budgets_only_the_tighter_has_a_price():
    game = alone(lambda a, t: (a - 1) ** 2).add_budget("tight", {"A": spending}, limit=0.3)
    eq = so.solve(game.add_budget("loose", {"A": spending}, limit=0.31))
    assert_allclose([eq.cost, *np.ravel([*eq.shadow_prices.values()])], [0.49, 1.4, 0], atol=1e-8)


def test_a_budget_may_be_all_that_bounds_a_control():
    game = alone(lambda a, t: -a * t, (None, None))
    eq = so.solve(game.add_budget("b", {"A": lambda v: v.a**2}, limit=1 / 3))
    assert_allclose([eq.shadow_prices["b"][0], eq.control("a", 0.7)[0]], [0.5, 0.7], atol=1e-8)


@pytest.mark.parametrize("usage", [spending, lambda v: v.a + 1], ids=["tie", "impossible"])
def test_a_budget_that_no_price_balances_is_never_certified(usage):
    with pytest.raises(so.ConvergenceError) as caught:
        so.solve(alone(lambda a, t: -a).add_budget("b", {"A": usage}, limit=0.3), "indirect")
    assert caught.value.best.certificate.error_estimate > 0.1


@pytest.mark.parametrize(
    "pulse", [so.Steps([0.4, 0.4002], [0, 1, 0]), lambda t: (t >= 0.4) & (t < 0.4002)]
)
def test_a_short_pulse_in_a_policy(pulse):
    result = so.evaluate(alone(lambda a, t: a), {"a": pulse})
    assert result.cost == pytest.approx(2e-4, abs=1e-8)


def test_a_policy_on_a_bound_where_the_cost_is_undefined():
    result = so.evaluate(alone(lambda a, t: a * ca.log(a)), {"a": 0})
    assert result.cost == pytest.approx(0, abs=1e-8)
    assert result.certificate.exploitability == pytest.approx(1 / np.e, abs=1e-8)


def test_a_fixed_mesh_across_a_jump_gets_its_error():
    eq = so.solve(so.games.vaccination(), mesh=8, degree=2)
    assert not eq.converged and eq.certificate.error_estimate > 1e-3


def test_every_kind_of_jump_is_a_junction():
    m = so.Model(["A"])
    effort, split = (m.control(name, "A", bounds=(0, 1)) for name in ("effort", "split"))
    m.running_cost(
        "A", effort * (split * (m.t - 0.7) + (1 - split) * (0.3 - m.t) + 0.1) + effort**2
    )
    games = {
        0.5: m.build(1, "A"),
        0.3: alone(lambda a, t: (a - ca.if_else(t > 0.3, 0.7, 0.2)) ** 2),
        0.4: alone(lambda a, t: 1e12 * (a**2 - 1e-8) ** 2 + a * (t - 0.4), (-1e-3, 1e-3)),
    }
    for time, game in games.items():
        assert_allclose(so.solve(game, "indirect").junctions, [[time]], rtol=0, atol=1e-8)
