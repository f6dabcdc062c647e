"""The planner's optimum, against reference values, a closed form and perturbed policies."""

import numpy as np
import pytest

import seli_ocp as so


# From SciPy at rtol 1e-11, computed without this package: cost of vaccinating, τ, both mean costs.
@pytest.mark.parametrize(
    ("price", "switch", "least", "selfish"),
    [(0.5, 0.032439, 0.68167109, 0.68229678), (0.8, 0.010637, 0.69904047, 0.70169504)],
)
def test_vaccination(price, switch, least, selfish):
    game = so.games.vaccination(vaccination_cost=price)
    optimum = so.solve_planner(game)
    assert optimum.junctions[0] == pytest.approx([switch], abs=5e-7)
    assert optimum.cost == pytest.approx(least, abs=5e-9)
    assert so.price_of_anarchy(so.solve(game)) == pytest.approx(selfish / least, abs=2e-8)


def test_two_states():
    """The mean terminal cost is −M², so the planner acts like a player whose reward is doubled."""
    optimum = so.solve_planner(so.games.two_state(horizon=1), 1e-10)
    roots = np.roots([4, 0, -3, -0.25])  # the equilibria's cubic, with 2T in place of T
    assert optimum.mean_field("mean", 1) == pytest.approx(roots.max(), abs=1e-10)
    with pytest.raises(so.InputError, match="ratio means nothing"):
        so.price_of_anarchy(so.solve(optimum.game))


def test_no_nearby_policy_does_better_in_seli(tmp_path):
    game = so.seli(attack_rate=0.8)
    optimum = so.solve_planner(game)
    followed = so.evaluate(game, optimum)
    assert followed.class_costs == pytest.approx(optimum.class_costs, abs=1e-7)
    assert followed.certificate.exploitability > 1e-3
    assert optimum.cost < so.solve(game, "indirect").cost - 0.1
    for shift in (-0.02, 0.02):

        def policy(t, shift=shift):
            alpha = optimum.control("alpha", t)
            return alpha + shift * alpha * (1 - alpha)

        assert 1e-6 < so.evaluate(game, {"alpha": policy}, 1e-7).cost - optimum.cost < 1e-2
    optimum.save(tmp_path / "optimum.npz")
    assert so.load(tmp_path / "optimum.npz").mean_fields == ("theta", "eta")


def test_the_planner_keeps_a_budget():
    game = so.games.vaccination().add_budget("doses", {"S": lambda v: v.vaccination}, limit=0.03)
    optimum = so.solve_planner(game)
    assert optimum.shadow_prices["doses"][0] > 0
    t = np.linspace(0, optimum.junctions[0][0], 2001)
    assert np.trapezoid(10 * optimum.distribution("S", t)[0], t) == pytest.approx(0.03, abs=1e-8)
