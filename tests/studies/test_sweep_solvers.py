"""Sweeps from a guess, and of stationary equilibria, plans and fixed policies."""

import json

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.cli import main
from seli_ocp.plotting import style

HERE = {"tol": 1e-6, "workers": 1}


def draining(horizon=1.0):
    """Players leave A at the rate `pump`, and pay `wage` if they end in it."""
    m = so.Model(["A", "B"])
    m.transition("A", "B", m.parameter("pump", 0.0))
    m.mean_field("left", m.occupancy("A"))
    m.terminal_cost("A", m.parameter("wage", 1.0))
    return m.build(horizon, "A")


# With a total E of pump², a constant rate √(E/T) is best, and exp(−√(E·T)) are left.
PLAN = {
    "solver": so.solve_planner,
    "levers": {"pump": (0, 5)},
    "totals": {"effort": (lambda v: v.pump**2, 1.0)},
}


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_guess_chooses_the_branch(warm_start):
    horizons = [2.0, 2.1]
    roots = [np.roots([T**2, -T * (2 - T), 1 - 2 * T, -0.25]).min() for T in horizons]
    game = so.games.two_state(horizon=2)
    guess = {"mean": -0.8} if warm_start else so.solve(game, "indirect", guess={"mean": -0.8})
    result = so.sweep(
        game, {"horizon": horizons}, method="indirect", guess=guess, warm_start=warm_start, **HERE
    )
    assert result["mean"] == pytest.approx(roots, abs=1e-5)


def test_stationary_equilibria_are_kept_resumed_and_plotted(tmp_path):
    """Players enter until crowding_cost × inside is 0.9, the net gain from being inside."""
    costs, options = np.array([2.0, 3.0, 4.0]), HERE | {"out": tmp_path, "keep": True}
    options |= {"solver": so.solve_stationary, "report": "enter"}
    so.sweep(so.games.entry(), {"crowding_cost": costs[:2]}, **options)
    result = so.sweep(so.games.entry(), {"crowding_cost": costs}, **options)
    inside = 0.9 / costs
    assert result.resumed == 2
    assert result["inside"] == pytest.approx(inside, abs=1e-6)
    assert result["enter"] == pytest.approx(0.5 * inside / (2 * (1 - inside)), abs=1e-6)
    assert result.solution(0).mean_field("inside") == pytest.approx(0.45, abs=1e-6)
    assert (
        so.plotting.plot_sweep(result, "inside", ax=style.panels()[1][0]).get_ylabel() == "inside"
    )
    for change in ({"solver": so.solve}, {"guess": {"inside": 0.1}}):
        with pytest.raises(so.InputError, match="holds another sweep"):
            so.sweep(so.games.entry(), {"crowding_cost": costs}, **options | change)


def test_plans_over_a_limit_and_the_horizon(tmp_path):
    limits, horizons = np.array([[1.0], [2.0]]), np.array([1.0, 1.5])
    grid = {"effort.limit": limits[:, 0], "horizon": horizons}
    options = PLAN | HERE | {"out": tmp_path, "report": ["pump", "shadow_price[effort]"]}
    result = so.sweep(draining(), grid, **options)
    left = np.exp(-np.sqrt(limits * horizons))
    assert result["cost"] == pytest.approx(left, abs=1e-6)
    assert result["pump"] == pytest.approx(np.sqrt(limits / horizons), abs=1e-5)
    price = left * np.sqrt(horizons / limits) / 2
    assert result["shadow_price[effort]"] == pytest.approx(price, abs=1e-5)
    assert so.sweep(draining(), grid, **options).resumed == 4
    with pytest.raises(so.InputError, match="holds another sweep"):
        so.sweep(draining(), grid, **options | {"totals": {"effort": (lambda v: v.pump**4, 1.0)}})


def test_a_planners_terms_reach_worker_processes():
    options = PLAN | {"running_cost": lambda v: v.wage, "tol": 1e-6, "workers": 2}
    result = so.sweep(draining(), {"wage": [1, 2]}, **options)
    assert result["cost"] == pytest.approx(np.array([1, 2]) * (1 + np.exp(-1)), abs=1e-5)


def test_a_fixed_policy():
    policy = {"enter": so.Steps([1.0], [1, 0])}
    grid = {"exit_rate": [0.0, 0.5]}
    result = so.sweep(so.games.entry(), grid, solver=so.evaluate, policy=policy, **HERE)
    exits = np.array(grid["exit_rate"])
    at_one = 2 / (2 + exits) * (1 - np.exp(-2 - exits))
    assert result["inside"] == pytest.approx(at_one * np.exp(-3 * exits), abs=1e-6)


@pytest.mark.parametrize(
    ("grid", "options", "cause"),
    [
        ({"wage": [1]}, {"solver": "stationary"}, "one of the functions so.solve, "),
        ({"wage": [1]}, {"guess": {"lft": 0.5}}, "did you mean 'left'"),
        ({"wage": [1]}, {"guess": {"left": np.exp}}, "cannot hold a function"),
        ({"wage": [1]}, {"solver": so.evaluate}, "needs policy="),
        ({"wage": [1]}, {"solver": so.solve_stationary, "method": "indirect"}, "takes no method"),
        ({"horizon": [1]}, {"solver": so.solve_stationary}, "has no horizon"),
        ({"pump": [1]}, PLAN, "pump is a lever"),
        ({"efort.limit": [1]}, PLAN, "did you mean 'effort.limit'"),
        ({"wage": [1]}, PLAN | {"levers": {"pmp": (0, 1)}}, "did you mean 'pump'"),
    ],
)
def test_bad_input_is_refused_before_any_point(grid, options, cause):
    with pytest.raises(so.InputError, match=cause):
        so.sweep(draining(), grid, progress=pytest.fail, **options)


def test_the_command(tmp_path, capsys):
    def column(name, *arguments):
        assert main(["sweep", *arguments, "--workers=1", "--tol=1e-6", "--json"]) == 0
        return [row[name] for row in json.loads(capsys.readouterr().out)["rows"]]

    herding = ["--game=herding", "--stationary", "--vary=discount=0.1"]
    low, high = (column("x", *herding, f"--guess=x={x}")[0] for x in (0.1, 0.9))
    assert low < 0.3 and low + high == pytest.approx(1)  # the two herds mirror each other
    (tmp_path / "s.toml").write_text(
        'game = "entry"\n[planner]\ncaps = { crowd = "inside <= 0.2" }', encoding="utf-8"
    )
    plans = [str(tmp_path / "s.toml"), "--plan", "--vary=crowd.limit=0.1,0.15"]
    assert np.all(np.diff(column("cost", *plans)) < 0)
    assert main(["sweep", *plans, "--method=indirect"]) == 2
    assert "--method does not go with --plan" in capsys.readouterr().err
