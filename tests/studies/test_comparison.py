import json
import time

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.cli import main
from seli_ocp.plotting import style
from seli_ocp.studies import comparison
from seli_ocp.studies.differences import difference

pytestmark = pytest.mark.usefixtures("small_pictures")


@pytest.fixture(scope="module")
def result():
    return so.compare(so.games.two_state(), tol=1e-7)


def test_the_methods_agree(result):
    assert [trial.status for trial in result.trials.values()] == ["converged"] * 3
    assert len(result.differences) == 3
    assert 0 < max(max(figures) for figures in result.differences.values()) < 2e-7
    assert 0 < result.costate_gap < 1e-7
    assert "direct - indirect" in str(result)


def test_differences_are_the_largest_between_nodes_too(paper):
    coarse = so.solve(so.seli(), "indirect", mesh=4, degree=3)
    t, found = np.linspace(0, 0.9, 20_001), difference(paper, coarse)

    def largest(accessor, names):
        return max(np.abs(accessor(paper, n, t) - accessor(coarse, n, t)).max() for n in names)

    assert found.mean_field == pytest.approx(
        largest(so.Solution.mean_field, paper.mean_fields), 0.05
    )
    assert found.distribution == pytest.approx(
        largest(so.Solution.distribution, paper.states), 0.05
    )
    assert found.control == pytest.approx(largest(so.Solution.control, ["alpha"]), 0.05)


def test_jumps_differ_by_their_times():
    one, other, never = (
        so.solve(so.games.vaccination(vaccination_cost=cost), "indirect", 1e-6)
        for cost in (0.5, 0.51, 0.8)
    )
    found = difference(one, other)
    assert found.control == 0
    assert found.junction == one.junctions[0][0] - other.junctions[0][0] > 1e-4
    assert (difference(one, never).control, difference(one, never).junction) == (10, np.inf)


def test_a_fixed_mesh_gives_measured_errors_that_fall():
    options = {"scheme": "gauss", "degree": 2, "tol": 1e-10}
    runs = [so.compare(so.games.two_state(), ["direct"], mesh=n, **options) for n in (4, 16)]
    coarse, fine = (run.trials["direct"] for run in runs)
    assert (coarse.status, coarse.solution.intervals) == ("above tol", 4)
    assert fine.solution.certificate.error_estimate < coarse.solution.certificate.error_estimate / 8
    assert 0 < runs[1].costate_gap < runs[0].costate_gap / 8
    (line,) = so.plotting.plot_work_precision(runs, ax=style.panels()[1][0]).lines
    assert list(line.get_ydata()) == [fine.seconds, coarse.seconds]


def test_a_failure_is_reported_and_the_rest_go_on():
    result = so.compare(
        so.games.two_state(), ["sweep", "indirect"], damping=0.99, max_iterations=12
    )
    assert [trial.status for trial in result.trials.values()] == ["failed", "converged"]
    assert not result.differences and result.costate_gap is None
    assert "max_iterations=12" in str(result)
    ax = so.plotting.plot_history(result, ax=style.panels()[1][0])
    assert [line.get_label() for line in ax.lines] == ["sweep (failed)", "indirect"]
    assert len(ax.lines[0].get_xdata()) == 12
    budgeted = so.games.two_state().add_budget("b", {"minus": 1}, limit=1)
    assert "budget" in so.compare(budgeted, "sweep").trials["sweep"].failure


def test_the_first_run_is_not_timed(monkeypatch, result):
    clock, costs = [0.0], iter([1.0, 5.0, 3.0, 4.0])

    def solve(*_, **__):
        clock[0] += next(costs)
        return result.trials["indirect"].solution

    monkeypatch.setattr(comparison, "solve", solve)
    monkeypatch.setattr(time, "thread_time", lambda: clock[0])
    assert so.compare(so.seli(), "indirect", repeats=3).trials["indirect"].seconds == 3.0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["direct", "indirct"]}, "did you mean 'indirect'"),
        ({"methods": []}, "empty"),
        ({"schem": "gauss"}, "did you mean 'scheme'"),
        ({"scheme": "euler"}, "euler"),
        ({"methods": "direct", "damping": 0.5}, "sweep"),
        ({"repeats": 0}, "repeats"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(so.InputError, match=message):
        so.compare(so.seli(), **options)


def test_the_command(tmp_path, capsys):
    game = ["compare", "--game", "two_state", "--quiet", "--tol", "1e-4"]
    assert main([*game, "--methods", "indirect,direct", "--json", "--out", str(tmp_path)]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record == json.loads((tmp_path / "comparison.json").read_text())
    assert sorted(record["files"]) == sorted(path.name for path in tmp_path.iterdir())
    assert [rung["tol"] for rung in record["work_precision"]] == pytest.approx(
        [0.1, 0.01, 1e-3, 1e-4]
    )
    assert record["differences"][0]["methods"] == ["indirect", "direct"]
    assert main([*game, "--max-iterations", "1"]) == 1
    assert "sweep failed" in capsys.readouterr().out
