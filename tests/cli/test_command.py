"""The commands solve, plot, games and init, called in this process."""

import csv
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.cli import main, terminal
from seli_ocp.io.scenario import Scenario
from seli_ocp.studies.chains import choose

QUICK = ["--method", "indirect", "--tol", "1e-6"]
ODD_NAMES = ["=1+1", "$x_$ [red]"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(capsys):
    """Run `solve --json`, and return its object. NaN and Infinity are not JSON."""

    def run(*arguments, status=0):
        assert main(["solve", "--json", *QUICK, *arguments]) == status
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def assert_solves(result, game):
    expected = so.solve(game, "indirect", 1e-6)
    assert result["classes"] == game.classes
    assert result["by_class"]["cost"] == pytest.approx(expected.class_costs, rel=2e-6)


def test_the_default_is_the_papers_scenario_by_the_direct_method(capsys):
    assert main(["solve", "--tol", "1e-10"]) == 0
    shown = capsys.readouterr().out
    assert "4 classes" in shown and "Converged (direct" in shown
    assert all(word in shown for word in ("error estimate", "exploitability", "control gap"))
    # From SciPy's solve_bvp on the equations of docs/model.md, good to 3e-12.
    theta = float(re.search(r"^theta\(T\) +(\S+)$", shown, re.MULTILINE)[1])
    assert theta == pytest.approx(0.008580669948, abs=1e-10)


@pytest.mark.usefixtures("small_pictures")
def test_out_holds_the_result_and_its_plots_which_plot_can_redraw(solve, capsys):
    Path("c.csv").write_text(f"name,degree,count\n{ODD_NAMES[0]},3,1\n{ODD_NAMES[1]},20,3\n")
    result = solve("--classes", "c.csv", "--out", "a/b", "--format", "svg")
    folder = Path("a/b")
    assert sorted(result["files"]) == sorted(path.name for path in folder.iterdir())
    plots = {"controls", "states", "mean_fields", "outputs", "values", "control_gap"}
    assert {path.stem for path in folder.glob("*.svg")} == plots
    assert json.loads((folder / "summary.json").read_text()) == result
    assert result["by_class"]["name"] == ODD_NAMES
    assert result["by_class"]["share"] == [0.25, 0.75]
    assert so.load(folder / "run.npz").mean_field("theta", 0.9) == result["final"]["theta"]
    assert so.load(folder / "baseline.npz").control("alpha", [0, 0.9]) == pytest.approx(1)
    assert result["baseline"]["final"]["theta"] > 10 * result["final"]["theta"]
    with open(folder / "run.csv", encoding="utf-8") as table:
        assert {row["class name"] for row in csv.DictReader(table)} == {"'=1+1", ODD_NAMES[1]}

    assert main(["plot", "a/b/run.npz"]) == 0
    redrawn = list(Path("a/b/run_plots").iterdir())
    assert {path.stem for path in redrawn} == plots - {"control_gap"}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in redrawn)


def test_set_takes_numbers_lists_truth_values_and_expressions(solve):
    settings = ["horizon=9", "horizon = 0.5", "delay=0,.4,.3,.5", "accept_true=[0.1, 0.2, 0.3, 1]"]
    settings += ["qoi_shift=True", "infection_cost=2 * degree"]
    result = solve(*(word for setting in settings for word in ("--set", setting)))
    game = so.seli(
        horizon=0.5,
        delay=[0, 0.4, 0.3, 0.5],
        accept_true=[0.1, 0.2, 0.3, 1],
        infection_cost=[2, 20, 30, 40],
    )
    assert_solves(result, game)


def test_flags_win_over_the_scenario_file(solve):
    Path("s.toml").write_text(
        "[parameters]\nhorizon = 2\nattack_rate = 0.3\n[solver]\nmethod = 'direct'\ntol = 1e-3"
    )
    result = solve("s.toml", "--set", "horizon=0.5")
    assert (result["method"], result["tol"]) == ("indirect", 1e-6)
    assert_solves(result, so.seli(horizon=0.5, attack_rate=0.3))


def test_a_network_is_split_by_type_and_its_dropped_edges_are_reported(capsys):
    Path("star.txt").write_text("0 1\n0 2\n0 3\n0 3\n2 2\n")
    Path("types.csv").write_text("node,type\n0,hub\n1,phone\n2,phone\n3,sensor\n")
    assert main(["solve", "--network", "star.txt", "--types", "types.csv", "--json", *QUICK]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert "self-loops: 1" in err and "repeated edges: 1" in err
    assert all(note in err for note in result["notes"])
    assert_solves(result, so.seli(degree=[3, 1, 1], share=[0.25, 0.5, 0.25]))


def test_degree_distributions_need_no_file(solve):
    result = solve("--power-law", "2", "--min-degree", "2", "--max-degree", "3")
    assert_solves(result, so.seli(degree=[2, 3], share=[9 / 13, 4 / 13]))
    assert_solves(solve("--poisson", "6", "--bins", "1"), so.seli(degree=6, share=1))


def test_a_long_table_of_classes_is_cut_and_says_so(capsys):
    assert main(["solve", "--power-law", "3", "--max-degree", "14", *QUICK]) == 0
    shown = capsys.readouterr().out
    assert "degree 14" in shown and "degree 7" not in shown and "2 classes are not shown" in shown


def test_the_gallery_is_listed_shown_and_solved(solve, capsys):
    assert main(["games"]) == 0
    listing = capsys.readouterr().out
    assert all(f"\n{name} " in listing for name in ("seli", "vaccination", "botnet", "two_state"))
    assert main(["games", "vaccination"]) == 0
    assert "vaccination_cost" in capsys.readouterr().out
    # From SciPy's integrators at rtol 1e-11: the equilibrium, and nobody being vaccinated.
    result = solve("--game", "vaccination", "--baseline", "vaccination=0")
    assert result["cost"] == pytest.approx(0.68229678, abs=1e-6)
    assert result["baseline"]["cost"] == pytest.approx(0.70169504, abs=1e-6)


def test_init_writes_a_scenario_and_never_replaces_one_unasked():
    Path("scenario.toml").write_text("mine")
    assert main(["init"]) == 2
    assert Path("scenario.toml").read_text() == "mine"
    assert main(["init", "--force", "--game", "two_state"]) == 0
    game = so.io.read_scenario("scenario.toml").game
    assert game.name == "two_state"


@pytest.mark.parametrize("stop", [["--max-iterations", "1"], ["--mesh", "2", "--degree", "2"]])
def test_a_missed_tolerance_gives_status_1_and_the_best_iterate(solve, stop):
    result = solve(*stop, status=1)
    assert result["converged"] is False and "tol=1e-06" in result["message"]
    assert 0 <= result["final"]["theta"] <= 1
    assert (result["certificate"]["error_estimate"] or np.inf) > 1e-6


def test_the_json_keeps_its_keys_when_there_is_no_iterate(solve, monkeypatch):
    keys = solve().keys()

    def give_up(*_, **__):
        raise so.ConvergenceError("no time")

    monkeypatch.setattr(Scenario, "solve", give_up)
    result = solve("--out", "run", status=1)
    assert result.keys() == keys and result["classes"] == 4
    assert result["final"] == {"theta": None, "eta": None}
    assert result["certificate"]["error_estimate"] is None
    assert json.loads(Path("run/summary.json").read_text()) == result


def test_the_result_is_saved_before_the_baseline_is_begun(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("seli_ocp.cli.solve.evaluate", interrupt)
    assert main(["solve", *QUICK, "--out", "run"]) == 130
    assert so.load("run/run.npz").converged


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve --set attack_rate=1.5", "attack_rate 1.5"),
        ("solve --set share=.5,.3,.2,.1", "share 1.1"),
        ("solve --set delay=0,1", "delay 2 4"),
        ("solve --set delay=nan", "delay nan"),
        ("solve --set horizon=-2", "horizon -2"),
        ("solve --set atack_rate=1", "atack_rate attack_rate"),
        ("solve --set horizon", "NAME=VALUE horizon"),
        ("solve --set delay=__import__('os')", "delay __import__"),
        ("solve --tol 1e-17", "tol 1e-17"),
        ("solve --tol -1e-3", "tol -0.001"),
        ("solve --tol tight", "--tol tight"),
        ("solve --tool 1e-6", "--tool --tol"),
        ("solve --method drect", "drect direct"),
        ("solve --game sely", "sely seli"),
        ("solve --bins 5", "--bins --network"),
        ("solve --power-law 2", "--max-degree"),
        ("solve --network a --classes b", "--network --classes"),
        ("solve --network absent.csv", "absent.csv"),
        ("solve absent.toml", "absent.toml"),
        ("solve one.toml two.toml", "two.toml"),
        ("solve --baseline alpha=2", "alpha 2"),
        ("solve --out file", "file folder"),
        ("solve --out file/below", "file/below"),
        ("plot file", "file"),
        ("games vacination", "vacination vaccination"),
        ("solv", "solv solve"),
    ],
)
def test_bad_input_gets_one_line_that_names_it_before_any_solving(line, words, capsys):
    Path("file").write_text("text")
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.startswith("seli-ocp: error: ") and err.count("\n") == 1
    assert all(word in err for word in words.split())


def test_tables_show_text_as_text_and_stay_aligned(capsys):
    terminal.table(["class", "x"], [(name, 0.5) for name in [*ODD_NAMES, "\x1b[2J\n", "中文"]])
    assert capsys.readouterr().out.splitlines() == [
        "class         x",
        "----------  ---",
        "=1+1        0.5",
        "$x_$ [red]  0.5",
        "\\x1b[2J\\n   0.5",
        "中文        0.5",
    ]


def test_progress_in_a_log_is_rare_and_quiet_silences_it(capsys):
    for quiet in (False, True):
        with terminal.progress("Work", quiet=quiet) as progress:
            for done in range(100):
                progress.update("[red]", done=done, total=100)
    assert capsys.readouterr() == ("", "Work: 0/100 [red]\n")


def test_a_warning_is_one_line(monkeypatch, capsys):
    def warn(_):
        for letter in "中文":
            warnings.warn(f"Glyph {ord(letter)} missing from font(s)", stacklevel=1)
        return 0

    monkeypatch.setattr("seli_ocp.cli.games.run", warn)
    assert main(["games"]) == 0
    assert capsys.readouterr().err.count("\n") == 1


def test_a_closed_standard_error_does_not_spoil_the_json(solve, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        assert solve()["converged"] is True


def test_workers_come_from_the_flag_or_else_the_file(solve, monkeypatch):
    asked = []

    def here(game, workers, **options):
        asked.append(workers)
        return so.solve(game, **options)

    monkeypatch.setattr("seli_ocp.io.scenario.solve", here)
    Path("s.toml").write_text('game = "two_state"\n[solver]\nworkers = 3')
    solve("s.toml")
    solve("s.toml", "--workers", "2")
    assert asked == [3, 2]


def test_a_files_workers_suit_sweep_and_compare(monkeypatch):
    asked = []

    def here(executor, workers):
        asked.append(workers)
        return choose(executor, 1)

    monkeypatch.setattr("seli_ocp.studies.sweeps.choose", here)
    Path("s.toml").write_text('game = "two_state"\n[solver]\nworkers = 3')
    sweep = ["sweep", "s.toml", "--vary", "reward=1", *QUICK]
    assert main(sweep) == main([*sweep, "--workers", "2"]) == 0
    assert asked == [3, 2]
    assert main(["compare", "s.toml", "--methods", "indirect", "--tol", "1e-4"]) == 0


@pytest.mark.parametrize("line", ["workers = 0", 'executor = "pool"'])
def test_a_file_cannot_ask_for_impossible_processes(line, capsys):
    Path("s.toml").write_text(f"[solver]\n{line}")
    assert main(["solve", "s.toml"]) == 2
    error = capsys.readouterr().err
    assert "[solver]" in error and line.split()[0] in error
