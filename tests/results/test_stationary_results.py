"""A stationary result's accessors, files, plots and command."""

import csv
import json
from copy import copy
from pathlib import Path

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.cli import main

pytestmark = pytest.mark.usefixtures("small_pictures")

ACCESSORS = {
    "mean_field": "mean_fields",
    "control": "controls",
    "distribution": "states",
    "value": "states",
    "output": "outputs",
    "parameter": "parameters",
}


@pytest.fixture(scope="module")
def rest():
    return so.solve_stationary(so.seli())


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("accessor", "attribute"), ACCESSORS.items())
def test_shapes_are_those_of_a_solution_less_time(rest, paper, accessor, attribute):
    names = getattr(paper, attribute)
    for chosen in (names[0], list(names), [names, names], []):
        assert getattr(rest, accessor)(chosen).shape == getattr(paper, accessor)(chosen, 0).shape
    with pytest.raises(so.InputError, match="unknown"):
        getattr(rest, accessor)("nothing")


def test_a_caller_cannot_change_a_result_through_its_arrays(rest):
    rest.control("alpha")[:] = 7
    assert rest.control("alpha").max() < 1


def test_a_file_gives_back_all_but_the_game_and_serves_as_a_guess(rest):
    rest.save("rest.npz")
    loaded = so.load("rest.npz")
    for accessor, attribute in ACCESSORS.items():
        names = getattr(rest, attribute)
        assert np.array_equal(getattr(loaded, accessor)(names), getattr(rest, accessor)(names))
    assert (loaded.game, loaded.certificate, repr(loaded)) == (None, rest.certificate, repr(rest))
    assert so.solve_stationary(so.seli(), guess=loaded).cost == pytest.approx(rest.cost, abs=1e-10)


@pytest.mark.parametrize(
    ("arrays", "entries", "message"),
    [
        ({"value": None}, {}, "value is missing"),
        ({"control": np.zeros((3, 1))}, {}, "control must have shape"),
        ({"mean_field": np.array([np.nan, 0])}, {}, "mean_field must be finite"),
        ({"distribution": np.ones((4, 4))}, {}, "sum to 1"),
        ({"discount": -np.ones(4)}, {}, "discount must not"),
        ({"value": np.array([[None] * 4] * 4)}, {}, "64-bit floats"),
        ({}, {"mixed": [["beta"], [], [], []]}, "mixed in its header"),
        ({}, {"mixed": [[[]], [], [], []]}, "mixed in its header"),
        ({}, {"version": 2}, "upgrade"),
        ({}, {"format": ["seli-ocp stationary result"]}, "not a seli-ocp result"),
    ],
)
def test_a_malformed_file_is_refused(rest, arrays, entries, message):
    rest.save("rest.npz")
    with np.load("rest.npz") as archive:
        data = dict(archive) | arrays
    data["header"] = np.array(json.dumps(json.loads(data["header"].item()) | entries).encode())
    np.savez("bad.npz", **{name: x for name, x in data.items() if x is not None})
    with pytest.raises(so.InputError, match=f"cannot load bad.npz.*{message}"):
        so.load("bad.npz")


def test_the_table_has_a_solutions_columns_less_time(rest, paper):
    rest.to_csv("rest.csv")
    with open("rest.csv", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert list(rows[0]) == [name for name in paper.to_pandas(0.0) if name != "t"]
    assert [float(row["distribution[I]"]) for row in rows] == rest.distribution("I").tolist()
    assert rest.to_pandas()["degree"].tolist() == [1, 10, 15, 20]


def test_few_states_are_bars_for_each_class(rest):
    ax = so.plotting.plot_stationary(rest, "value", ["S", "I"], classes=[1, 3])
    assert [bar.get_height() for bar in ax.patches] == [*rest.value(["S", "I"]).T[[1, 3]].flat]


def test_what_is_below_the_error_is_drawn_as_zero(rest):
    faded = copy(rest)
    vars(faded)["profile"] = rest.profile._replace(field=np.array([1e-24, 3e-25]))
    assert not any(
        bar.get_height() for bar in so.plotting.plot_stationary(faded, "mean_field").patches
    )


def test_many_states_are_lines_or_a_grid():
    savers = so.solve_stationary(so.games.households(size=13))
    low, _ = so.plotting.plot_stationary(savers).lines
    assert np.array_equal(low.get_ydata(), savers.distribution(savers.states[:13])[:, 0])
    crowd = so.solve_stationary(so.games.crowd(size=6))
    image = so.plotting.plot_stationary(crowd, "mean_field").images[0].get_array()
    assert image[1, 5] == crowd.mean_field("density_1_5") and image.mask[0, 3]


@pytest.mark.parametrize(
    "call",
    [
        lambda rest: so.plotting.plot_control(rest),
        lambda rest: so.plotting.plot_snapshot(rest, 0.0),
        lambda rest: so.plotting.plot_control_gap(rest),
        lambda rest: so.plotting.plot_history(rest),
        lambda rest: so.price_of_anarchy(rest),
    ],
)
def test_what_needs_a_solution_over_time_refuses(rest, call):
    with pytest.raises(so.InputError, match=r"[Ss]tationary"):
        call(rest)


def test_the_command_reports_writes_and_plots(capsys):
    entry = ["solve", "--stationary", "--game", "entry", "--guess", "inside=0.45"]
    assert main([*entry, "--out", "run", "--quiet"]) == 0
    shown = capsys.readouterr().out
    assert "0.45000000" in shown and "indifferent about enter" in shown
    record = json.loads(Path("run/summary.json").read_text())
    assert record["by_class"]["control"]["enter"] == pytest.approx([9 / 44])
    assert sorted(record["files"]) == sorted(path.name for path in Path("run").iterdir())
    assert so.load("run/run.npz").mixed == [["enter"]]
    assert main(["plot", "run/run.npz", "--quiet", "--format", "svg"]) == 0
    assert Path("run/run_plots/states.svg").exists()
    assert main(["plot", "run/run.npz", "--baseline", "run/run.npz"]) == 2
    assert "is stationary" in capsys.readouterr().err


def test_the_command_takes_a_guess_and_reports_a_failure(capsys):
    herding = ["solve", "--stationary", "--game", "herding", "--json", "--quiet"]
    assert main([*herding, "--guess", "x=0.1"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["mean_fields"]["x"] == pytest.approx(1 - 0.780211782599)
    assert main([*herding, "--max-seconds", "1e-9"]) == 1
    failed = json.loads(capsys.readouterr().out)
    assert failed.keys() == record.keys() and not failed["converged"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--stationary --method direct", "--method is for a solve over a horizon"),
        ("--stationary --damping 0", "--damping is for"),
        ("--stationary --baseline alpha=1", "--baseline is for"),
        ("--stationary --guess theta=0.1", "'eta' is missing"),
        ("--stationary --game vaccination", "{S}, {R}"),
        ("--guess theta=0.1", "--guess goes with --stationary"),
    ],
)
def test_the_command_refuses(capsys, flags, message):
    assert main(["solve", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_loaded_result_is_a_start_from_which_its_own_policy_stays_at_rest(rest):
    rest.save("rest.npz")
    loaded = so.load("rest.npz")
    game = so.seli(initial=loaded)
    assert game.initial["I"] == pytest.approx(rest.distribution("I"), abs=1e-15)
    held = so.evaluate(game, loaded, tol=1e-6)
    assert held.mean_field("theta", 0.9) == pytest.approx(0.45429692, abs=1e-6)


def test_a_result_is_a_guess_and_mean_fields_for_a_timed_game():
    low = so.solve_stationary(so.games.herding(), guess={"x": 0.1})
    game = so.games.herding(horizon=20, share=[0.5, 0.5]).with_initial(low)
    eq = so.solve(game, "indirect", 1e-6, guess=low)
    assert eq.mean_field("x", 1) == pytest.approx(1 - 0.780211782599, abs=1e-4)
    reply = so.best_response(game, low, "indirect", 1e-6)
    assert reply.control("p", 0) == pytest.approx([1.274917217635] * 2, abs=1e-6)
    with pytest.raises(so.InputError, match="the policy has 1 classes, the game 2"):
        so.evaluate(game, low)
    with pytest.raises(so.InputError, match="unknown state 'a'"):
        so.seli(initial=low)
    with pytest.raises(so.InputError, match="unknown mean field 'x'"):
        so.solve(so.seli(), guess=low)


def test_a_result_is_a_guess_for_a_plan():
    game = so.games.herding(horizon=0.5)
    plan = so.solve_planner(game, 1e-4, guess=so.solve_stationary(game))
    assert plan.cost == pytest.approx(so.solve_planner(game, 1e-4).cost, abs=1e-4)
