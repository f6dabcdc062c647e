"""Discounted games, against closed forms and against exp(−ρt) written into the costs."""

import math

import casadi as ca
import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.response.direct import lagrangian

METHODS = ["direct", "indirect"]
TIMES = np.linspace(0, 4, 23)


def epidemic(discount, by_hand=False, budget=None):
    m = so.Model(["S", "I"])
    rho, contacts = m.parameter("rho", discount), m.parameter("contacts", [1.0, 1.5])
    factor = ca.exp(-rho * m.t) if by_hand else 1
    care = m.control("care", "S", bounds=(0, 0.3))
    infected = m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "I", contacts * (1 - care) * infected)
    m.transition("I", "S", 0.4)
    m.running_cost("S", factor * care**2 / 2)
    m.running_cost("I", factor * (1 + infected))
    m.terminal_cost("I", factor * (1 + infected))
    if budget:
        m.budget("effort", {"S": care}, limit=budget)
    return m.build(4, {"S": 0.8, "I": 0.2}, share=[0.4, 0.6], discount=0 if by_hand else rho)


def job_search(horizon, discount=0.1):
    m = so.Model(["idle", "working"])
    effort = m.control("effort", "idle", bounds=(0, None))
    m.transition("idle", "working", effort)
    m.transition("working", "idle", 0.2)
    m.running_cost("idle", 1 + effort**2 / 2)
    return m.build(horizon, "idle", discount=discount)


@pytest.mark.parametrize("method", METHODS)
def test_herding_over_a_long_horizon_is_stationary_in_the_middle(method):
    # The stationary values solve a quartic; the cost is from SciPy at two tolerances.
    eq = so.solve(so.games.herding(horizon=400), method, tol=1e-8)
    assert eq.cost == pytest.approx(2.18627714, abs=2e-8)
    assert eq.mean_field("x", 200) == pytest.approx(0.780211782599, abs=1e-8)
    assert eq.control("q", 200) == pytest.approx(1.274917217635, abs=1e-8)
    assert eq.value("a", 200) == pytest.approx(1.956187913227, abs=2e-8)


@pytest.mark.parametrize("method", METHODS)
def test_accuracy_does_not_fade_where_the_discount_factor_underflows(method):
    eq = so.solve(job_search(10_000), method, tol=1e-10)
    assert eq.control("effort", [0, 9000])[0] == pytest.approx(math.sqrt(2.09) - 0.3, abs=1e-10)


@pytest.mark.parametrize("budget", [None, 0.3])
@pytest.mark.parametrize("method", [*METHODS, "planner"])
def test_it_is_the_game_with_the_factor_in_its_costs(method, budget):
    rho = np.array([0.1, 0.6])
    ours, theirs = (
        so.solve_planner(game, 1e-9) if method == "planner" else so.solve(game, method, 1e-9)
        for game in (epidemic(rho, by_hand, budget) for by_hand in (False, True))
    )
    assert ours.class_costs == pytest.approx(theirs.class_costs, abs=5e-9)
    assert ours.control("care", TIMES) == pytest.approx(theirs.control("care", TIMES), abs=2e-9)
    present = ours.value("I", TIMES) * np.exp(-rho[:, None] * TIMES)
    assert present == pytest.approx(theirs.value("I", TIMES), abs=1e-8)
    if budget:
        assert ours.shadow_prices["effort"].max() > 0.01
        assert ours.shadow_prices["effort"] == pytest.approx(
            theirs.shadow_prices["effort"], abs=2e-9
        )


@pytest.mark.parametrize("method", METHODS)
def test_a_mixed_arc(method):
    """On the arc u(out) − u(in) = 0.2, so that 1 − 2·m = (0.5 + ρ)·0.2."""
    eq = so.solve(so.games.entry().with_discount(0.3), method, 1e-9)
    assert eq.mean_field("inside", 2.0) == pytest.approx(0.42, abs=1e-9)
    assert eq.control("enter", 2.0) == pytest.approx(0.5 * 0.42 / (2 * 0.58), abs=1e-9)


def test_the_planner_over_a_long_horizon():
    """The planner counts each disagreement twice, once for either side."""
    planned = so.solve_planner(so.games.herding(horizon=400))
    twice = so.solve(so.games.herding(horizon=400, conformity=12), "indirect")
    assert planned.control("q", [0, 200]) == pytest.approx(twice.control("q", [0, 200]), abs=2e-8)
    assert planned.cost == pytest.approx(so.evaluate(planned.game, planned).cost, abs=1e-7)


def test_exploitability_is_the_discounted_gain():
    game = job_search(4000).with_initial({"idle": 0.5, "working": 0.5})
    kept, best = so.evaluate(game, {"effort": 0.2}), so.solve(game, "indirect", 1e-10)
    assert kept.cost == pytest.approx(0.5 * 1.02 / 0.1, rel=1e-8)
    assert kept.certificate.exploitability == pytest.approx(kept.cost - best.cost, rel=1e-7)


def test_sensitivities_to_the_discount():
    game, step = epidemic([0.1, 0.6], budget=0.3), 1e-4
    change = so.sensitivities(so.solve(game, "indirect", 1e-10), ["rho"])["rho"]
    above, below = (
        so.solve(epidemic(np.array([0.1, 0.6]) + x, True, 0.3), "indirect", 1e-11)
        for x in (step, -step)
    )
    assert change.cost == pytest.approx((above.cost - below.cost) / (2 * step), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_many_states(method):
    """A chain of n steps at rate 1, with a cost in the last state alone."""
    m = so.Model([str(i) for i in range(30)])
    for i in range(29):
        m.transition(str(i), str(i + 1), 1.0)
    idle = m.control("idle", "29", bounds=(-1, 1))
    m.running_cost("29", 1 + idle**2)
    eq = so.solve(m.build(1000, "0", discount=0.05), method)
    assert eq.cost == pytest.approx(20 / 1.05**29, rel=1e-8)


def test_the_certificate_exposes_an_nlp_that_forgets_the_discount(monkeypatch):
    def undiscounted(equations):
        return equations.flux, ca.dot(equations.formulas.occupancy, equations.cost)

    monkeypatch.setattr(lagrangian, "player_terms", undiscounted)
    with pytest.raises(so.ConvergenceError, match="direct method"):
        so.solve(job_search(3).add_running_cost("working", 0.123), max_seconds=20)


def test_a_list_gives_each_class_its_own():
    game = epidemic(0.0).with_discount([0.1, 0.6])
    assert game.discount.tolist() == [0.1, 0.6]
    assert so.solve(game).cost == pytest.approx(so.solve(epidemic([0.1, 0.6])).cost, abs=1e-9)
    assert "discount*u[i]" in str(game)
    assert "discount" not in str(game.with_discount(0))


def test_a_parameter_called_discount_is_only_a_parameter():
    m = so.Model(["A"])
    m.running_cost("A", 1 - m.parameter("discount", 0.25))
    game = m.build(2, "A")
    assert so.solve(game.with_parameters(discount=0.5)).cost == pytest.approx(1.0)
    assert so.solve(game.with_discount(1)).cost == pytest.approx(0.75 * (1 - math.exp(-2)))


@pytest.mark.parametrize(
    ("discount", "message"),
    [
        (-0.1, "discount must be"),
        (math.inf, "discount must be"),
        (math.nan, "discount must be"),
        ([0.1, -0.1], "discount must be"),
        ([0.1, 0.2, 0.3], "discount has 3 values"),
        ("0.1", "discount must be"),
        (so.Steps([1], [0, 1]), "discount must be"),
        (lambda v: v.t, "discount may not depend on the time"),
        (lambda v: v.infected, "discount may not depend on the mean field"),
        (lambda v: 1.2 - v.contacts, "discount must be finite and not negative, got -0.3"),
        (lambda v: 1 / v.rho, "discount must be finite"),
    ],
)
def test_bad_discounts(discount, message):
    with pytest.raises(so.InputError, match=message):
        epidemic(0.0).with_discount(discount)


def test_a_discount_cannot_be_made_bad_later():
    with pytest.raises(so.InputError, match="not negative"):
        epidemic(0.1).with_parameters(rho=-1)
    with pytest.raises(so.InputError, match="varies in time"):
        epidemic(0.1).with_parameters(rho=lambda v: v.t)
    with pytest.raises(so.InputError, match="budget effort rises"):
        epidemic(100.0, budget=0.3)


def test_a_mean_field_that_settles_in_a_ten_thousandth_of_the_horizon():
    m = so.Model(["A", "B"])
    m.mean_field("waiting", m.occupancy("A"))
    m.transition("A", "B", 1.0)
    eq = so.solve(m.build(1e4, "A", discount=0.3), "indirect")
    assert eq.mean_field("waiting", 2.0) == pytest.approx(math.exp(-2), abs=1e-8)
