"""Comparing, replanning, sweeping and saving games with a mean field of controls."""

import csv

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.studies.differences import field_difference


def leaving():
    """Staying costs 1 and leaving 0.6 at once, so all try to leave until about t = 1.4."""
    m = so.Model(["in", "out"])
    leave = m.control("leave", "in", bounds=(0, 1))
    flow = m.mean_field("flow", leave * m.occupancy("in"))
    m.output("queue", 1 + flow)
    m.transition("in", "out", leave)
    m.running_cost("in", 1 + 0.6 * leave + flow)
    m.running_cost("out", flow)
    return m.build(2.0, "in")


@pytest.mark.parametrize("delay", [1e-9, 1e-3, 0.3])
def test_mean_fields_that_differ_only_in_when_they_jump_are_that_time_apart(delay):
    m = so.Model(["only"])
    m.mean_field("mean", m.control("a", "only", bounds=(0, 1)) * m.occupancy("only"))
    game = m.build(1.0, "only")
    early, late, lower = (
        so.evaluate(game, {"a": so.Steps([time], [0.0, level])})
        for time, level in ((0.4, 1.0), (0.4 + delay, 1.0), (0.4 + delay, 0.5))
    )
    assert field_difference(early, late) == pytest.approx(delay, abs=1e-10)
    assert field_difference(late, early) == pytest.approx(delay, abs=1e-10)
    assert field_difference(early, lower) == pytest.approx(0.5, abs=1e-10)


def test_methods_that_agree_on_a_jump_are_reported_to():
    result = so.compare(leaving(), ["direct", "sweep"], tol=1e-6)
    assert max(result.differences["direct", "sweep"]) < 2e-6
    found = result.trials["sweep"].solution.mean_field("flow", [1.3999, 1.4001])
    assert found == pytest.approx([np.exp(-1.3999), 0.0], abs=1e-6)


def test_damped_sweeps_and_the_search_for_equilibria_find_the_jump():
    found = so.find_equilibria(leaving(), starts=3)
    assert (len(found), found.uncertified) == (1, ())
    for eq in (found[0], so.solve(leaving(), "sweep", damping=0.3)):
        flow = eq.mean_field("flow", [1.4 - 1e-6, 1.4 + 1e-6])
        assert flow == pytest.approx([np.exp(1e-6 - 1.4), 0.0], abs=1e-6)


def test_algorithm_1_goes_on_while_a_switch_still_moves():
    assert so.solve(so.games.vaccination(), "sweep").cost == pytest.approx(
        so.solve(so.games.vaccination(), "indirect").cost, abs=1e-8
    )


def test_the_studies_find_the_sales_games_known_answer():
    game, quick = so.games.sales(), {"method": "indirect", "tol": 1e-5}
    assert so.solve(game, "sweep", 1e-4, damping=0.5).cost == pytest.approx(-4.0692757, abs=1e-4)
    (only,) = so.find_equilibria(game, starts=2, tol=1e-6)
    assert only.cost == pytest.approx(-4.0692757, abs=1e-5)
    study = so.sweep(game, {"demand": [9.8, 9.9, 10.0]}, workers=1, **quick)
    assert study["Q"][-1] == pytest.approx(0.4166021, abs=1e-5)
    whole = so.replan(game, [{}, {"horizon": 0.5}], **quick)
    assert whole.mean_field("Q", 2.0) == pytest.approx(0.7728350, abs=1e-5)
    t, stocks = [3.999, 4.0, 4.3], ["s1", "s2", "s3"]
    sold = whole.control([f"sell_{i}" for i in stocks], t) * whole.distribution(stocks, t)
    assert whole.mean_field("Q", t) == pytest.approx(sold.sum(axis=(0, 1)), abs=1e-4)


def test_files_keep_a_jump_and_a_discounted_cost(tmp_path):
    policy = {"leave": so.Steps([0.5], [1.0, 0.0])}
    so.evaluate(leaving().with_discount(1.0), policy).save(tmp_path / "run.npz")
    loaded, t = so.load(tmp_path / "run.npz"), [0.5 - 1e-9, 0.5]
    flow = np.array([np.exp(-0.5), 0.0])
    assert loaded.output("queue", t)[0] == pytest.approx(1 + flow, abs=1e-7)
    cost = 1.3 * (1 - np.exp(-1)) + np.exp(-1) - np.exp(-2.5)
    assert loaded.cost == pytest.approx(cost, abs=1e-7)
    loaded.to_csv(tmp_path / "run.csv", t)
    with open(tmp_path / "run.csv", encoding="utf-8") as stream:
        assert [float(row["flow"]) for row in csv.DictReader(stream)] == pytest.approx(
            flow, abs=1e-7
        )
