"""The discount in the finite game, against closed forms and games with it in their costs."""

import casadi as ca
import finite_reference as reference
import numpy as np
import pytest
from finite_reference import within

import seli_ocp as so

RATES = np.array([0.5, 2.0])


def migration(is_written_out=False):
    """Two classes with their own discounts. Written out, the game has no discount of its own."""
    m = so.Model(["a", "b"])
    rate = m.parameter("rate", RATES)
    weight = ca.exp(-rate * m.t) if is_written_out else 1.0
    x = m.mean_field("x", m.occupancy("b"))
    go = m.control("go", "a", bounds=(0, 3))
    m.transition("a", "b", go)
    m.transition("b", "a", 0.5 + x)
    m.running_cost("a", weight * (go**2 / 2 + 2 - x))
    m.running_cost("b", weight * 2 * x)
    m.terminal_cost("a", weight * (1 + x))
    return m.build(1.0, "a", share=[2 / 3, 1 / 3], discount=0.0 if is_written_out else rate)


@pytest.mark.parametrize("horizon", [1.0, 4000.0])
def test_costs_are_the_closed_form_however_long_the_horizon(horizon):
    m = so.Model(["on", "off"])
    m.transition("on", "off", 0.3)
    m.running_cost("on", 1)
    m.running_cost("off", 1)
    m.terminal_cost("on", 2)
    game = m.build(horizon, "on", share=[0.5, 0.5], discount=RATES)
    expected = -np.expm1(-RATES * horizon) / RATES + 2 * np.exp(-(RATES + 0.3) * horizon)
    costs = so.simulate(game, {}, 2000, replications=20, times=2).class_costs
    assert within(costs, expected)
    assert costs.error.max() < 0.01


def test_the_exact_game_is_the_one_with_the_discount_written_out():
    found, expected = (so.finite.solve_exact(migration(x), 3, tol=1e-4) for x in (False, True))
    assert found.class_costs == pytest.approx(expected.class_costs, abs=1e-5)
    assert found.probability(1.0) == pytest.approx(expected.probability(1.0), abs=1e-5)
    current = expected.value("a", 0.5) * np.exp(RATES * 0.5)[:, None]
    np.testing.assert_allclose(found.value("a", 0.5), current, atol=1e-4)


def test_a_policys_cost_is_the_master_equations_and_its_epsilon_the_written_out_games():
    discount = RATES[list(reference.CLASSES)]

    def sees(x, p):
        return (sum(x) - x[p]) / 2

    law, costs = reference.master_equation(
        [(1.0, 0.0)] * 3,
        lambda t, x, p: {0: 0.5 + sees(x, p)} if x[p] else {1: 1.0},
        (0.0, 1.0),
        lambda t, x, p: np.exp(-discount[p] * t) * (2 * sees(x, p) if x[p] else 2.5 - sees(x, p)),
    )
    for p in range(3):
        costs[p] += np.exp(-discount[p]) * sum(law[x] * (1 + sees(x, p)) for x in law if not x[p])
    found, written = (
        so.finite.solve_exact(migration(x), 3, policy={"go": 1.0}, tol=1e-4) for x in (False, True)
    )
    assert found.class_costs == pytest.approx(costs[1:], abs=1e-5)
    assert found.epsilon == pytest.approx(written.epsilon, abs=1e-5)
    runs = so.simulate(migration(), {"go": 1.0}, 3, replications=1000, times=2)
    assert within(runs.class_costs, costs[1:])


@pytest.mark.parametrize("has_budget", [False, True])
def test_among_many_a_deviation_gains_what_it_does_in_the_written_out_limit(has_budget):
    game, written = migration(), migration(is_written_out=True)
    if has_budget:
        game, written = (
            x.add_budget("effort", {"a": lambda v: v.go}, limit=0.2) for x in (game, written)
        )
        policy = so.solve(game, "indirect", 1e-6)
        assert policy.shadow_prices["effort"].min() > 0.1
        expected = 0.0
    else:
        policy = {"go": 2.0}
        followed = so.evaluate(written, policy, 1e-6)
        best = so.best_response(written, followed, "indirect", 1e-6)
        expected = followed.class_costs - best.class_costs
    gain = so.simulate(game, policy, 30_000, replications=4, times=2).epsilon()
    assert gain.upper == pytest.approx(expected, rel=5e-3, abs=1e-5)
    assert gain.lower == pytest.approx(expected, rel=5e-3, abs=1e-5)


def test_players_with_feedback_approach_the_limit():
    eq = so.solve(migration(), "indirect", 1e-6)
    runs = so.simulate(eq.game, eq, 6000, replications=10, feedback=True, times=2)
    assert within(runs.class_costs, eq.class_costs)
    assert within(runs.mean_field("x", 1.0), eq.mean_field("x", 1.0))
    errors = so.finite.value_error(eq, [2, 8]).errors
    assert errors[1] < errors[0] / 3
