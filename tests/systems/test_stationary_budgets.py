"""Stationary games with budgets, against closed forms, SciPy and a long horizon."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import seli_ocp as so
from seli_ocp.certificate.stationary.check import certify_stationary
from seli_ocp.cli import summary
from seli_ocp.results.names import Names


def close(expected, tolerance=1e-10):
    return pytest.approx(expected, rel=0, abs=tolerance)


def repair(rate, cost=lambda a: a**2 / 2, bounds=(0, 3), horizon=10, share=None):
    """A machine fails at the rate 1, and is mended at 1/2 + a. Effort is limited to this `rate`.

    An effort of r per unit time takes a = 3r / (2 − 2r), and leaves (1 − r)·2/3 of them down.
    """
    m = so.Model(["up", "down"])
    a = m.control("a", "down", bounds=bounds)
    m.transition("up", "down", 1)
    m.transition("down", "up", 0.5 + a)
    m.running_cost("down", 4 + cost(a))
    m.budget("effort", {"down": a}, limit=m.parameter("limit", np.multiply(rate, horizon)))
    return m.build(horizon, "up", share=share)


# The cost is (1 − r)·8/3 + 3r² / (4 − 4r), and the price is minus its slope at r = 1/5.
PRICE = 8 / 3 - 0.75 * (1 / 0.8**2 - 1)


@pytest.fixture(scope="module")
def rest():
    return so.solve_stationary(repair([0.2, 0.9], share=[0.5, 0.5]))


def test_a_budget_has_a_price_only_in_the_class_in_which_it_binds(rest):
    assert rest.shadow_prices["effort"] == close([PRICE, 0])
    assert rest.control("a") == close([0.375, np.sqrt(10.25) - 1.5])
    assert rest.class_costs[0] == close(0.8 * 8 / 3 + 0.0375)  # without the charge


def test_a_budget_makes_players_mix_a_linear_control():
    rest = so.solve_stationary(repair(0.2, lambda a: a / 2))
    assert [*rest.control("a"), *rest.shadow_prices["effort"]] == close([0.375, 8 / 3 - 0.5])
    assert rest.mixed == [["a"]]


def test_a_limit_of_zero_gets_a_price_that_deters():
    rest = so.solve_stationary(repair(0))
    assert rest.control("a") == close([0]) and rest.shadow_prices["effort"] >= 8 / 3 - 1e-10


def test_a_usage_that_depends_on_a_mean_field_agrees_with_scipy():
    def equations(z):
        x, q, price = z  # p = 0, and the values differ by q + price·x
        gap = q + price * x
        return (
            x * 0.5 - (1 - x) * (0.5 + q),
            (1 - x) * q * x - 0.15,
            6 * (2 * x - 1) - gap - q**2 / 2,
        )

    game = so.games.herding(discount=0).add_budget("moves", {"b": lambda v: v.q * v.x}, limit=6)
    rest = so.solve_stationary(game)
    found = [rest.mean_field("x"), *rest.control("q"), *rest.shadow_prices["moves"]]
    assert found == close(fsolve(equations, [0.7, 0.7, 2], xtol=1e-13))


def test_the_middle_of_a_long_horizon_is_the_rest_at_its_own_usage():
    eq = so.solve(repair(0.2, horizon=30), "indirect")
    used = (eq.control("a", 15) * eq.distribution("down", 15))[0]
    assert used == close(0.2, 0.02)  # the two ends use less
    rest = so.solve_stationary(repair(used), guess=eq)
    assert rest.shadow_prices["effort"] == close(eq.shadow_prices["effort"], 1e-7)
    assert rest.control("a") == close(eq.control("a", 15), 1e-7)


def test_a_limit_that_no_policy_meets_is_named():
    with pytest.raises(so.ConvergenceError, match=r"budget effort: they still use 0\.4 .* is 0\.1"):
        so.solve_stationary(repair(0.1, bounds=(1, 2)))


@pytest.mark.parametrize("change", [[1e-6 * PRICE, 0], [0, 1e-6]], ids=["binding", "slack"])
def test_an_error_planted_in_a_price_is_measured(rest, change):
    profile = rest.profile._replace(price=rest.profile.price + np.array(change)[:, None])
    certificate = certify_stationary(rest.game.system, profile, Names.of(rest.game)).certificate
    assert certificate.error_estimate == pytest.approx(2e-6, rel=0.01)
    assert "shadow price of effort" in certificate.worst


@pytest.mark.parametrize(("rate", "other"), [(0.2, 0.2 + 1e-6), (0.9, 0.5), (0, -1e-6)])
def test_a_result_is_refuted_under_another_limit(rate, other):
    game, profile = repair(other), so.solve_stationary(repair(rate)).profile
    certificate = certify_stationary(game.system, profile, Names.of(game)).certificate
    assert certificate.error_estimate > 1e-6


def test_prices_reach_the_file_the_table_and_the_command(rest, tmp_path, capsys):
    rest.save(tmp_path / "rest.npz")
    assert so.load(tmp_path / "rest.npz").shadow_prices["effort"] == close([PRICE, 0])
    assert "mean shadow price of effort" in rest._repr_html_()
    summary.show_stationary(rest)
    shown = capsys.readouterr().out
    assert "price of effort" in shown and f"{PRICE:.4f}"[:-1] in shown


def joining(pull, fee, most=None):
    """Players join at a rate up to 2, for a `fee`, and leave at 1/2. Members gain 1 + pull·x.

    They are indifferent where 1 + pull·x = fee/2 + the price of the budget, which keeps x ≤ `most`.
    """
    m = so.Model(["out", "in"])
    u = m.control("u", "out", bounds=(0, 2))
    m.transition("out", "in", u)
    m.transition("in", "out", 0.5)
    m.running_cost("out", fee * u)
    m.running_cost("in", -1 - pull * m.mean_field("x", m.occupancy("in")))
    if most is not None:
        m.budget("stay", {"in": 1}, limit=6 * most)
    return m.build(6, "out")


@pytest.mark.parametrize("guess", [{"x": 1 / 6}, None])
def test_a_budget_holds_herding_players_at_a_mix_around_which_they_would_circle(guess):
    rest = so.solve_stationary(joining(3, 0.2, most=1 / 6), guess=guess)
    assert rest.mean_field("x") == close(1 / 6)
    assert rest.shadow_prices["stay"] == close([0.9 + 3 / 6])


@pytest.mark.parametrize("most", [None, 0.5])
def test_a_guess_finds_an_unstable_mix_and_stays_on_its_branch(most):
    rest = so.solve_stationary(joining(2, 3, most), guess={"x": 0.25})
    assert rest.mean_field("x") == close(0.25)
    assert so.solve_stationary(joining(2, 2.7, most), guess=rest).mean_field("x") == close(0.175)
