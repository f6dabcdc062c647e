"""The files that users already have, and their programs, go on working.

Everything in tests/data/released was written by commit 88ea47d and must never be regenerated: a
failure here means that the package has changed, not that the data are stale.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import released

import seli_ocp as so

pytestmark = pytest.mark.usefixtures("small_pictures")

DATA = Path(__file__).parent / "data" / "released"
EXPECTED = json.loads((DATA / "numbers.json").read_text(encoding="utf-8"))
ROUNDING = 1e-13
SWEEP_TOL = 5e-6

same_casadi = pytest.mark.skipif(
    ca.__version__ != EXPECTED["casadi"],
    reason="another release of CasADi may change a sweep's fingerprint",
)


def assert_same(actual, expected, tol, where=""):
    """Numbers agree to `tol` times the largest of 1 and their array; the rest agree exactly."""
    actual = released.plain(actual)
    if isinstance(expected, dict):
        assert list(actual) == list(expected), where
        for key in expected:
            assert_same(actual[key], expected[key], tol, f"{where}/{key}")
    elif np.asarray(expected).dtype.kind == "f" and not where.endswith("/tol"):
        assert np.shape(actual) == np.shape(expected), where
        size = np.abs(expected).max(initial=1)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * size, err_msg=where)
    else:
        assert actual == expected, where


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DATA, tmp_path / "released")


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_a_result_loads_whole_and_survives_being_saved_again(name, tmp_path):
    loaded = so.load(DATA / name)
    assert_same(released.contents(loaded), EXPECTED["results"][name], ROUNDING)
    loaded.save(tmp_path / name)
    assert_same(released.contents(so.load(tmp_path / name)), EXPECTED["results"][name], ROUNDING)


def test_a_result_serves_as_a_guess_a_policy_and_mean_fields():
    game, loaded = released.rationed(), so.load(DATA / "rationed.npz")
    for result in (
        so.solve(game, "indirect", 1e-6, guess=loaded),
        so.evaluate(game, loaded, 1e-6),
        so.best_response(game, loaded, "indirect", 1e-6),
    ):
        assert_same(result.class_costs, loaded.class_costs.tolist(), 5e-6)


def assert_resumed(table, folder, name):
    """The recorded points are as they were, down to their seconds, and the others are solved."""
    expected = EXPECTED["sweeps"][name]
    recorded = np.array(expected["recorded"])
    assert recorded.any() and not recorded.all()
    for column, cells in expected["recorded cells"].items():
        assert np.ravel(table[column])[recorded].tolist() == cells, column
    for column, cells in expected["finished"].items():
        assert_same(np.ravel(table[column]), cells, SWEEP_TOL, column)
    before, after = (root / name / "sweep.jsonl" for root in (DATA, folder))
    assert after.read_bytes().startswith(before.read_bytes())
    kept = list((DATA / name / "solutions").iterdir())
    assert len(kept) == recorded.sum()
    for path in kept:
        assert (folder / path.relative_to(DATA)).read_bytes() == path.read_bytes()


@same_casadi
@pytest.mark.parametrize("sweep", [released.sweep_seli, released.sweep_rationed])
def test_a_sweep_resumes(sweep, folder):
    name = sweep.__name__
    study = sweep(folder / name)
    assert study.resumed == sum(EXPECTED["sweeps"][name]["recorded"])
    assert_resumed(study, folder, name)
    for index in np.ndindex(study.solved.shape):
        assert study.solution(*index).cost == pytest.approx(study["cost"][index], rel=ROUNDING)
    assert sweep(folder / name).resumed == study.solved.size  # old and new lines, side by side


@same_casadi
def test_the_commands_sweep_resumes(folder):
    command = [sys.executable, "-m", "seli_ocp", *released.sweep_command()]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    assert [report[key] for key in ("converged", "points", "solved", "resumed")] == [True, 3, 3, 2]
    table = {column: [row[column] for row in report["rows"]] for column in report["rows"][0]}
    assert_resumed(table, folder, "sweep_command")


def test_a_sweep_of_another_game_is_still_refused(folder):
    out = folder / "sweep_rationed"
    options = {"tol": 1e-6, "report": ["caution", "cost[0]"], "max_iterations": 100}
    other = released.rationed().with_parameters(spread=so.Steps([0.8], [0.5, 0.25]))
    with pytest.raises(so.InputError, match="another sweep"):
        so.sweep(other, {"contacts[1]": [7, 8]}, keep=True, out=out, workers=1, **options)
    assert (out / "sweep.jsonl").read_bytes() == (DATA / out.name / "sweep.jsonl").read_bytes()


@pytest.mark.parametrize("name", EXPECTED["scenarios"])
def test_a_scenario_file_gives_the_same_numbers(name):
    solution = so.io.read_scenario(DATA / name).solve()
    assert_same(released.outcome(solution), EXPECTED["scenarios"][name], 5 * solution.tol)


@pytest.mark.parametrize("program", released.PROGRAMS)
def test_a_program_gives_the_same_numbers(program):
    assert_same(program(), EXPECTED["programs"][program.__name__], released.PROGRAMS[program])
