"""Replanning, sweeps and Algorithm 1 with a discount, mostly against closed forms."""

import numpy as np
import pytest
from scipy.special import exprel

import seli_ocp as so

QUICK = {"method": "indirect", "tol": 1e-7}


def annuity(discount, share=None):
    """Everyone pays 1 per unit time until T = 2, and then 3."""
    m = so.Model(["only"])
    m.parameter("patience", 1.0)
    m.running_cost("only", 1)
    m.terminal_cost("only", 3)
    return m.build(2.0, "only", share=share, discount=discount)


def worth(rate):
    return 2 * exprel(-2 * np.asarray(rate)) + 3 * np.exp(-2 * np.asarray(rate))


def swept(game, grid, **options):
    return so.sweep(game, grid, workers=1, **QUICK, **options)


def test_windows_are_discounted_to_the_start_of_the_first():
    first, later = np.array([0.1, 0.5]), np.array([0.3, 0.0])
    whole = so.replan(annuity(first, [0.5, 0.5]), [{}, {"discount": later}, {}], **QUICK)
    expected = worth(first) + np.exp(-2 * first) * worth(later) * (1 + np.exp(-2 * later))
    assert whole.class_costs == pytest.approx(expected, abs=1e-6)
    assert whole.value("only", 2.0) == pytest.approx(worth(later), abs=1e-6)


def test_each_window_has_the_plain_budget_at_a_price_of_its_own_start():
    # Against the cost (1 − a)²/2 the best is a = 1 − μ·exp(t/2), and its integral to 1 is 0.6.
    m = so.Model(["only"])
    a = m.control("a", "only", bounds=(0, 2))
    m.running_cost("only", (1 - a) ** 2 / 2)
    m.budget("stock", {"only": a}, limit=0.6)
    whole = so.replan(m.build(1.0, "only", discount=0.5), 2, **QUICK)
    price = 0.4 / exprel(0.5)
    assert whole.windows[1].shadow_prices["stock"] == pytest.approx([price], abs=1e-6)
    assert whole.control("a", 1.5) == pytest.approx([1 - price * np.exp(0.25)], abs=1e-6)
    assert whole.cost == pytest.approx(price**2 / 2 * exprel(0.5) * (1 + np.exp(-0.5)), abs=1e-6)


def test_a_sweep_varies_the_discount_of_any_game():
    rates = [0.0, 0.2, 0.4, 0.6]
    assert swept(annuity(0.0), {"discount": rates})["cost"] == pytest.approx(worth(rates))
    game = annuity(lambda v: 1 / v.patience, [0.5, 0.5])
    study = swept(game, {"discount[1]": [0.3], "patience": [2, 4]}, report=["cost[0]", "cost[1]"])
    assert study["cost[0]"][0] == pytest.approx(worth([0.5, 0.25]))
    assert study["cost[1]"][0] == pytest.approx(worth([0.3, 0.3]))
    with pytest.raises(so.InputError, match=r"discount must be .*-0.1"):
        swept(game, {"discount": [-0.1, 0.1]})


def test_a_parameter_named_discount_keeps_that_name_and_discounts_nothing():
    own = (
        annuity(0.0).add_parameter("discount", 0.0).add_running_cost("only", lambda v: -v.discount)
    )
    assert swept(own, {"discount": [0.25]})["cost"] == pytest.approx([4.5])
    assert so.replan(own, [{"discount": 0.25}, {}], **QUICK).cost == pytest.approx(9.0)


def test_a_parameter_that_was_cut_off_from_the_discount_is_refused():
    game = so.games.herding().with_discount(0.3)
    with pytest.raises(so.InputError, match="parameter discount has no effect"):
        swept(game, {"discount": [0.1, 0.2]})
    with pytest.raises(so.InputError, match="window 2: the parameter discount has no effect"):
        so.replan(game, [{}, {"discount": 0.1}])


def test_a_folder_resumes_only_with_the_same_discount(tmp_path):
    grid = {"patience": [1.0]}
    assert [swept(annuity(0.1), grid, out=tmp_path).resumed for _ in range(2)] == [0, 1]
    for other in (0.2, 0.0, lambda v: 0.1 * v.patience):
        with pytest.raises(so.InputError, match="holds another sweep"):
            swept(annuity(other), grid, out=tmp_path)


def test_warm_starts_and_algorithm_1_reach_herdings_known_cost():
    study = swept(so.games.herding(), {"discount": [0.9, 0.95, 1.0]})
    assert study["cost"][-1] == pytest.approx(2.18627714, abs=3e-7)
    assert so.solve(so.games.herding(), "sweep", 1e-5).cost == pytest.approx(2.18627714, abs=2e-5)


def test_new_classes_need_a_discount_that_fits_them():
    degrees = so.io.poisson_degrees(3, bins=3)
    assert degrees.game(so.games.two_state().with_discount(0.1)).discount.tolist() == [0.1] * 3
    with pytest.raises(
        so.InputError, match="a discount for each of 2 classes, but there are now 3"
    ):
        degrees.game(annuity([0.1, 0.2], [0.5, 0.5]))
