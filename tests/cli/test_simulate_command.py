import csv
import json

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.cli import main
from seli_ocp.finite.convergence import Convergence
from seli_ocp.plotting import style

pytestmark = pytest.mark.usefixtures("small_pictures")

QUICK = ["simulate", "--method", "indirect", "--tol", "1e-6", "--quiet", "--replications", "6"]


def test_the_command_reports_and_writes_what_the_library_gives(tmp_path, capsys):
    arguments = ["--game", "two_state", "--players", "50", "--seed", "3", "--out", str(tmp_path)]
    assert main([*QUICK, *arguments, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    game = so.games.two_state()
    runs = so.simulate(game, so.solve(game, "indirect", 1e-6), 50, replications=6, seed=3)
    assert record["cost"]["mean"] == runs.cost.mean
    assert record["final"]["mean"]["limit"] == pytest.approx(0.7570684647, abs=1e-6)
    assert record["epsilon"]["lower"] <= record["epsilon"]["upper"]
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(record["files"])
    with open(tmp_path / "simulation.csv", encoding="utf-8") as stream:
        means = [float(row["mean"]) for row in csv.DictReader(stream) if row["name"] == "mean"]
    assert means == runs.mean_field("mean").mean.tolist()


def test_the_command_runs_on_a_graph(tmp_path, capsys):
    (tmp_path / "star.txt").write_text("0 1\n0 2\n0 3\n")
    network = ["--network", str(tmp_path / "star.txt"), "--on-graph"]
    assert main([*QUICK, *network, "--policy", "alpha=1"]) == 0
    assert "4 nodes on their graph follow a fixed policy" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--players", "1"], "--players must be"),
        (["--on-graph"], "needs a network file"),
        (["--on-graph", "--players", "5"], "not allowed with"),
        (["--policy", "alfa=1"], "did you mean 'alpha'"),
    ],
)
def test_bad_flags_exit_with_status_2(arguments, message, capsys):
    assert main([*QUICK, *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_plot_shows_the_mean_its_band_and_the_limit(paper):
    game = paper.game.with_class_names(["a", "$x_$", "c", "d"])
    runs = so.simulate(game, paper, 200, replications=8, times=5)
    figure, (ax,) = style.panels(1)
    so.plotting.plot_simulation(runs, "qoi", ax=ax, prediction=paper, classes=[1, 3])
    figure.draw_without_rendering()
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), runs.output("qoi").mean[3])
    assert ax.lines[3].get_ydata()[-1] == pytest.approx(3.639, abs=1e-3)
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.min() == runs.output("qoi").band()[0][3].min()
    with pytest.raises(so.InputError, match="did you mean 'theta'"):
        so.plotting.plot_simulation(runs, "thta", ax=ax)


def test_the_convergence_plot_states_the_slope():
    sizes = np.array([10, 100])
    study = Convergence("W", "seli", sizes, 3.0 / sizes**2, np.zeros(2))
    ax = so.plotting.plot_finite_convergence(study, ax=style.panels(1)[1][0])
    assert ax.get_legend().get_texts()[0].get_text().endswith("slope −2.00")


def test_a_class_without_players_shows_no_cost(capsys):
    arguments = ["--players", "3", "--replications", "2", "--method", "indirect", "--tol", "1e-3"]
    assert main(["simulate", *arguments]) == 0
    row = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("degree 20"))
    assert row.split() == ["degree", "20", "0", row.split()[-1]]
