import csv
import json
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import casadi as ca
import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.cli import main
from seli_ocp.plotting import style
from seli_ocp.studies import points
from seli_ocp.studies.grid import chain, game_at, read_grid
from seli_ocp.studies.prediction import predict

pytestmark = pytest.mark.usefixtures("small_pictures")

QUICK = {"method": "indirect", "tol": 1e-6, "workers": 1}


def decay(rate=1.0, share=None):
    """Players leave A at a fixed rate, so that e^(−rate·t) of them are left."""
    m = so.Model(["A", "B"])
    m.transition("A", "B", m.parameter("rate", rate))
    m.mean_field("left", m.occupancy("A"))
    m.running_cost("A", 1)
    return m.build(1.0, "A", share=share)


def majority(horizon):
    """The two-state game's equilibrium on the majority's side: a root of its cubic."""
    cubic = [horizon**2, horizon * (2 - horizon), 1 - 2 * horizon, -0.25]
    return np.roots(cubic).real.max()


def test_one_parameter_matches_the_closed_form_in_the_order_given():
    horizons, seen = [0.6, 0.2, 1.0, 0.4, 0.8], []
    result = so.sweep(
        so.games.two_state(), {"horizon": horizons}, progress=lambda *x: seen.append(x), **QUICK
    )
    assert result["mean"] == pytest.approx([majority(T) for T in horizons], abs=1e-6)
    assert result["horizon"].tolist() == horizons
    assert (result["error_estimate"] <= 1e-6).all()
    assert seen == [(done, 5) for done in range(6)]


def test_two_parameters_with_one_class_reported_and_kept():
    game = decay([1.0, 2.0], [0.25, 0.75]).with_class_names(["slow", "fast"])
    rates, horizons = np.array([[3.0], [0.5]]), np.array([0.5, 1.0, 2.0])
    grid = {"rate[fast]": rates[:, 0], "horizon": horizons}
    report = ["distribution[A][0]", "distribution[A]", "cost[fast]"]
    result = so.sweep(game, grid, report=report, keep=True, **QUICK)
    slow, fast = np.exp(-horizons) + 0 * rates, np.exp(-rates * horizons)
    for name in ("left", "distribution[A]"):
        assert result[name] == pytest.approx(0.25 * slow + 0.75 * fast, abs=1e-6)
    assert result["distribution[A][0]"] == pytest.approx(slow, abs=1e-6)
    assert result["cost[fast]"] == pytest.approx((1 - fast) / rates, abs=2e-6)
    assert result.solution(1, -1).parameter("rate").tolist() == [1.0, 0.5]
    assert result.to_pandas().loc[5, ["rate[fast]", "horizon"]].tolist() == [0.5, 2.0]


def test_the_papers_delay_study():
    # By a second-order sweep on 900 steps.
    grid = {"delay[3]": [0.5, 0.9]}
    result = so.sweep(so.seli(), grid, report=["alpha[3]", "qoi[3]"], tol=1e-6, workers=1)
    assert result["theta"] == pytest.approx([0.0100, 0.0160], abs=5e-5)
    assert result["alpha[3]"] == pytest.approx([0.1826, 0.333], abs=5e-4)
    assert result["qoi[3]"] == pytest.approx([2.154, 0.170], abs=5e-4)


@pytest.mark.parametrize(
    ("point", "name", "expected"),
    [
        ({"delay[1]": 0.9, "delay": 0.1}, "delay", [0.1, 0.9, 0.1, 0.1]),
        ({"share[0]": 0.7}, "share", [0.7, 0.15, 0.1, 0.05]),
        ({"share[0]": 0.1, "share[1]": 0.3}, "share", [0.1, 0.3, 0.4, 0.2]),
        ({"target_qoi[0]": 5, "degree[3]": 40}, "target_qoi", [5, 10, 15, 40]),
    ],
)
def test_entries_of_single_classes(point, name, expected):
    axes, _ = read_grid(so.seli(), {label: [x] for label, x in point.items()})
    game = game_at(so.seli(), axes, tuple(point.values()))
    assert game.parameter(name) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(3, 4), (4, 3), (1, 5)])
def test_a_chain_visits_every_point_by_single_steps(shape):
    path = np.array(chain([range(n) for n in shape]))
    assert sorted(map(tuple, path)) == list(np.ndindex(shape))
    assert (np.abs(np.diff(path, axis=0)).sum(axis=1) == 1).all()


def test_a_prediction_follows_a_moving_junction():
    def solved(switch):
        """Leave A at rate 1 until t = switch, while that pays."""
        m = so.Model(["A", "B"])
        a = m.control("a", "A", bounds=(0, 1))
        m.transition("A", "B", a)
        m.mean_field("left", m.occupancy("A"))
        m.running_cost("A", a * (m.t - m.parameter("switch", switch)))
        return so.solve(m.build(1.0, "A"), "indirect", 1e-9)

    t, exact = np.linspace(0, 1, 500), solved(0.6)
    offsets = [-0.01, -0.02, -0.03, -0.04]
    guess = predict([solved(0.6 + offset) for offset in offsets], offsets)
    # Extrapolating at each fixed time would be out by about 1e-3 beside the junction.
    assert np.abs(guess.mean_field("left", t) - exact.mean_field("left", t)).max() < 1e-6


def test_warm_starts_save_iterations():
    game, grid = so.games.two_state(), {"reward": np.linspace(1, 1.05, 5)}
    warm, cold = (so.sweep(game, grid, warm_start=flag, **QUICK) for flag in (True, False))
    assert warm["iterations"][2:].max() < cold["iterations"].min()
    assert warm["mean"] == pytest.approx(cold["mean"], abs=2e-6)


def test_failed_points_are_recorded_and_the_rest_go_on(tmp_path):
    result = so.sweep(decay(), {"rate": [0.1, -1, 12, 0.2]}, mesh=2, keep=True, **QUICK)
    assert result["status"].tolist() == ["solved", "invalid", "not converged", "solved"]
    assert "the rate A→B is negative" in result["message"][1]
    assert np.isnan(result["left"]).tolist() == [False, True, True, False]
    assert result["error_estimate"][2] > 1e-6
    with pytest.raises(so.InputError, match="was not solved"):
        result.solution(1)
    result.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8", newline="") as stream:
        assert [row["left"] == "" for row in csv.DictReader(stream)] == [False, True, True, False]
    crosses = so.plotting.plot_sweep(result, "left", ax=style.panels()[1][0]).lines[-1]
    assert crosses.get_xdata().tolist() == [-1, 12]


def test_a_failed_warm_start_is_tried_again_cold(monkeypatch):
    @wraps(so.solve)
    def solve(game, guess=None, **options):
        if guess is not None:
            raise so.ConvergenceError("lost the branch")
        return so.solve(game, **options)

    monkeypatch.setitem(points.SOLVERS, "solve", solve)
    assert so.sweep(decay(), {"rate": [1, 2]}, **QUICK)["left"] == pytest.approx(np.exp([-1, -2]))


def test_any_executor_and_a_broken_one(tmp_path):
    grid, options = {"rate": [1, 2, 3]}, QUICK | {"workers": 2, "out": tmp_path}
    with ThreadPoolExecutor(2) as executor:
        pass
    assert set(so.sweep(decay(), grid, executor=executor, **options)["status"]) == {"crashed"}
    with ThreadPoolExecutor(2) as executor:
        result = so.sweep(decay(), grid, executor=executor, **options)
    assert result["left"] == pytest.approx(np.exp([-1, -2, -3]), abs=1e-6)


def test_resuming_redoes_only_torn_and_new_points(tmp_path):
    first = so.sweep(decay(), {"rate": [-1, 1, 2]}, out=tmp_path, **QUICK)
    journal = tmp_path / "sweep.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    second = so.sweep(decay(), {"rate": [-1, 1, 2, 3]}, out=tmp_path, **QUICK)
    assert second.resumed == 2
    assert second["seconds"][:2].tolist() == first["seconds"][:2].tolist()
    assert second["left"][1:] == pytest.approx(np.exp([-1, -2, -3]), abs=1e-6)
    assert so.sweep(decay(), {"rate": [3, 2]}, out=tmp_path, **QUICK).resumed == 2


def test_kept_solutions_are_files_and_a_missing_one_is_solved_again(tmp_path):
    options = QUICK | {"out": tmp_path, "keep": True}
    so.sweep(decay(), {"rate": [1, 2]}, **options)
    (tmp_path / "solutions" / "2.0.npz").unlink()
    result = so.sweep(decay(), {"rate": [1, 2]}, **options)
    assert result.resumed == 1
    assert result.solution(1).mean_field("left", 0.5) == pytest.approx(np.exp(-1), abs=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"game": decay().with_parameters(horizon=1 + 1e-15)},
        {"game": decay().with_initial({"A": 0.5, "B": 0.5})},
        {"game": decay().add_running_cost("B", lambda v: ca.sin(v.left))},
        {"game": decay().with_running_cost("A", 1 + 1e-15)},
        {"grid": {"horizon": [1]}},
        {"tol": 1e-7},
        {"degree": 4},
        {"report": "value[A]"},
    ],
)
def test_another_scenario_is_never_mixed_in(tmp_path, change):
    arguments = QUICK | {"game": decay(), "grid": {"rate": [1]}, "out": tmp_path}
    so.sweep(**arguments)
    before = (tmp_path / "sweep.jsonl").read_bytes()
    with pytest.raises(so.InputError, match="holds another sweep"):
        so.sweep(**arguments | change)
    assert (tmp_path / "sweep.jsonl").read_bytes() == before


def test_a_foreign_journal_is_left_alone(tmp_path):
    (tmp_path / "sweep.jsonl").write_text('{"mine": 1}')
    with pytest.raises(so.InputError, match="not the record of a sweep"):
        so.sweep(decay(), {"rate": [1]}, out=tmp_path, **QUICK)
    assert (tmp_path / "sweep.jsonl").read_text() == '{"mine": 1}'


def test_a_games_names_take_precedence_over_the_tables():
    game = decay().add_parameter("status", 0).add_output("cost", lambda v: v.status + 1)
    result = so.sweep(game, {"status": [4]}, report="cost", **QUICK)
    assert [result[name][0] for name in ("status", "cost", "status_")] == [4, 5, "solved"]
    assert result["cost_"] == pytest.approx(1 - np.exp(-1), abs=1e-6)


@pytest.mark.parametrize(
    ("grid", "options", "cause"),
    [
        ({}, {}, "one or two"),
        ({"atack_rate": [0.1]}, {}, "did you mean 'attack_rate'"),
        ({"dealy[3]": [0.1]}, {}, "did you mean 'delay'"),
        ({"delay": 0.1}, {}, "list of values"),
        ({"delay": []}, {}, "list of numbers"),
        ({"delay": [0.1, np.nan]}, {}, "nan"),
        ({"delay": [0.1, 1.5]}, {}, r"delay must be in \[0, 1\], got 1.5"),
        ({"delay": [0.1, 0.1]}, {}, "twice"),
        ({"delay[4]": [0.1]}, {}, "from 0 to 3"),
        ({"delay[3]": [0.1], "delay[degree 20]": [0.1]}, {}, "same parameter"),
        ({"horizon[0]": [1]}, {}, "share the horizon"),
        ({"share": [0.25]}, {}, "one class's"),
        ({"qoi_shift": [0, 0.5, 1]}, {}, "True or False"),
        ({"degree": range(10**12)}, {}, "the limit is 100,000"),
        ({"degree": range(400), "horizon": range(1, 400)}, {}, "159,600 points"),
        ({"delay": [0.1]}, {"report": ["qio"]}, "did you mean 'qoi'"),
        ({"delay": [0.1]}, {"report": ["theta[0]"]}, "share a mean field"),
        ({"delay": [0.1]}, {"worker": 2}, "did you mean 'workers'"),
        ({"delay": [0.1]}, {"degree": 99}, "degree must be"),
        ({"delay": [0.1]}, {"workers": 0}, "workers must be"),
        ({"delay": [0.1]}, {"executor": "dask"}, "Executor"),
    ],
)
def test_bad_input_is_refused_before_any_point(grid, options, cause):
    with pytest.raises(so.InputError, match=cause):
        so.sweep(so.seli(), grid, **{"progress": pytest.fail} | options)


def test_one_class_of_a_time_varying_parameter_is_refused():
    with pytest.raises(so.InputError, match="varies in time"):
        so.sweep(decay(so.Steps([0.5], [1, 2])), {"rate[0]": [1]})


def test_plots_put_each_value_in_its_place_and_keep_names_as_text():
    game = decay().with_class_names(["$x_$ [red]"])
    result = so.sweep(game, {"rate[$x_$ [red]]": [10, 0.1, 1], "horizon": [2, 1]}, **QUICK)
    figure, (left, right) = style.panels(2)
    exact = np.exp(-np.outer([1, 2], [0.1, 1, 10]))
    cells = so.plotting.plot_sweep(result, "left", ax=left).collections[0]
    assert np.asarray(cells.get_array()) == pytest.approx(exact, abs=1e-6)
    lines = so.plotting.plot_sweep(result, "left", kind="line", ax=right).lines
    assert np.array([line.get_ydata() for line in lines]) == pytest.approx(exact, abs=1e-6)
    assert (left.get_xscale(), left.get_xlabel()) == ("log", r"rate[\$x_\$ [red]]")
    figure.draw_without_rendering()


def test_the_command_writes_its_files_and_resumes(tmp_path, capsys):
    command = ["sweep", "--game=two_state", "--method=indirect", "--workers=1", "--vary"]
    assert main([*command, "horizon=0.1:0.5:3", "--out", str(tmp_path)]) == 0
    assert "Solved 3 of 3 points." in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"sweep.csv", "sweep.jsonl", "sweep.png"}
    assert main([*command, "horizon=0.3,0.4", "--out", str(tmp_path), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["converged"], printed["resumed"]) == (True, 1)
    assert printed["rows"][1]["mean"] == pytest.approx(majority(0.4), abs=1e-6)
    assert main([*command, "horizon=1", "--max-iterations", "1"]) == 1
    assert "1 of 1 points failed; the first, at horizon = 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--vary delay", "NAME=A,B,C"),
        ("--vary delay=0:1", "NAME=A,B,C"),
        ("--vary delay=0:1:0.1", "whole COUNT"),
        ("--vary delay=0:inf:3", "NAME=A,B,C"),
        ("--vary delay=0:1:3:log", "positive ends"),
        ("--vary delay=0:1:1000000000000", "the limit"),
        ("--vary delay=0 --vary delay=1", "different parameters"),
        ("--vary delay=0 --keep", "needs --out"),
        ("--vary delay=0 --scheduler=", "needs an address"),
    ],
)
def test_the_command_refuses_bad_grids(arguments, cause, capsys):
    assert main(["sweep", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
