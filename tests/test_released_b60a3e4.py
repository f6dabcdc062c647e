"""The files and the programs of the release b60a3e4 go on working.

Everything in tests/data/released_b60a3e4 was written by that commit and must never be regenerated:
a failure here means that the package has changed, not that the data are stale.
"""

import builtins
import inspect
import json
import shutil
from collections import abc
from functools import reduce
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import released_b60a3e4 as release
from released import plain

import seli_ocp as so

pytestmark = pytest.mark.usefixtures("small_pictures")

DATA = Path(__file__).parent / "data" / "released_b60a3e4"
EXPECTED = json.loads((DATA / "numbers.json").read_text(encoding="utf-8"))
API = json.loads((DATA / "api.json").read_text(encoding="utf-8"))
ROUNDING = 1e-13
# These keys of a report must be there, but their values depend on the run or on the solver's path.
INCIDENTAL = {
    *("seconds", "version", "message", "notes", "local_optima"),
    *("iterations", "ipopt_iterations", "restarts", "intervals"),
    *("error_estimate", "exploitability", "control_gap", "worst"),
}

same_casadi = pytest.mark.skipif(
    ca.__version__ != EXPECTED["casadi"],
    reason="another release of CasADi may change a sweep's fingerprint",
)


def assert_same(actual, expected, tol, skip=(), where=""):
    """Numbers agree to `tol` times the larger of 1 and their size. A dict may have gained keys."""
    actual = plain(actual)
    if isinstance(expected, dict):
        assert set(expected) <= set(actual), where
        for key in expected:
            if key not in skip:
                assert_same(actual[key], expected[key], tol, skip, f"{where}/{key}")
    elif isinstance(expected, list):
        assert isinstance(actual, list) and len(actual) == len(expected), where
        for index, pair in enumerate(zip(actual, expected, strict=True)):
            assert_same(*pair, tol, skip, f"{where}/{index}")
    elif isinstance(expected, float) and not where.endswith("/tol"):
        assert actual == pytest.approx(expected, rel=tol, abs=tol, nan_ok=True), where
    else:
        assert actual == expected, where


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA, tmp_path / "released"))
    return Path.cwd()


# Stored files


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_a_result_loads_whole_and_survives_being_saved_again(name, tmp_path):
    loaded = so.load(DATA / name)
    assert_same(release.contents(loaded), EXPECTED["results"][name], ROUNDING)
    table = release.exported(loaded, tmp_path / "table.csv")
    assert list(table) == list(EXPECTED["tables"][name])
    assert_same(table, EXPECTED["tables"][name], ROUNDING)
    loaded.save(tmp_path / name)
    assert_same(release.contents(so.load(tmp_path / name)), EXPECTED["results"][name], ROUNDING)


def test_results_serve_as_guesses_and_policies():
    mixed, rest = so.load(DATA / "mixed.npz"), so.load(DATA / "stationary_discounted.npz")
    for result, loaded in (
        (so.solve(so.games.entry(), "indirect", 1e-6, guess=mixed), mixed),
        (so.evaluate(so.games.entry(), mixed, 1e-6), mixed),
        (so.solve_stationary(so.games.herding(), 1e-6, guess=rest), rest),
    ):
        assert_same(result.class_costs, loaded.class_costs.tolist(), 5e-6)


@pytest.mark.parametrize("name", EXPECTED["scenarios"])
def test_a_scenario_file_gives_the_same_numbers(name):
    scenario, expected = so.io.read_scenario(DATA / name), EXPECTED["scenarios"][name]
    assert_same(release.outcome(scenario.solve()), expected["solve"], 5e-6)
    if "plan" in expected:
        assert_same(dict(scenario.planner["levers"]), expected["levers"], 0)
        assert_same(release.outcome(scenario.plan()), expected["plan"], 5e-5)


def assert_only_added_to(folder, name):
    before, after = (root / name / "sweep.jsonl" for root in (DATA, folder))
    assert after.read_bytes().startswith(before.read_bytes())
    kept = list((DATA / name / "solutions").iterdir())
    assert len(kept) == 2
    for path in kept:
        assert (folder / path.relative_to(DATA)).read_bytes() == path.read_bytes()


@same_casadi
@pytest.mark.parametrize("sweep", release.SWEEPS)
def test_a_sweep_resumes(sweep, folder):
    name = sweep.__name__
    study, expected = sweep(folder / name), EXPECTED["sweeps"][name]
    assert study.resumed == 2
    recorded = np.array(expected["recorded"])
    for column, cells in expected["table"].items():
        assert study[column][recorded].tolist() == np.array(cells)[recorded].tolist(), column
    assert_same({key: study[key] for key in study.columns}, expected["table"], 5e-5, INCIDENTAL)
    for index, cost in enumerate(study["cost"]):
        assert study.solution(index).cost == pytest.approx(cost, rel=ROUNDING)
    assert_only_added_to(folder, name)
    assert sweep(folder / name).resumed == 3  # old and new lines, side by side


def test_a_sweep_with_another_discount_is_still_refused(folder):
    game, grid = release.roads(0.2).with_discount(0.3), {"toll": [1.5, 2, 2.5]}
    with pytest.raises(so.InputError, match="another sweep"):
        release.sweep(game, grid, ["value[C]"], folder / "sweep_roads", None)


# Programs


@pytest.mark.parametrize("program", release.PROGRAMS)
def test_a_program_gives_the_same_numbers(program):
    assert_same(program(), EXPECTED["programs"][program.__name__], release.PROGRAMS[program])


@pytest.mark.parametrize("name", [name for name in release.COMMANDS if name != "sweep"])
def test_a_command_reports_the_same(name, folder):
    tol = 5e-5 if name.startswith("plan") else 5e-6
    assert_same(release.report(name), EXPECTED["commands"][name], tol, INCIDENTAL)


@same_casadi
def test_the_commands_sweep_resumes(folder):
    assert_same(release.report("sweep"), EXPECTED["commands"]["sweep"], 5e-6, INCIDENTAL)
    assert_only_added_to(folder, "sweep_command")


# The reference


def assert_takes_the_same_calls(function, recorded, where):
    """Parameters may be added if they are optional, and a keyword may become positional too."""

    def parsed(lines):
        parts = (line.partition(" = ") for line in lines)
        return [(*head.split(": "), default) for head, _, default in parts]

    old, new = parsed(recorded), parsed(release.parameters(function))
    now = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        about = f"{where}({name})"
        if kind.startswith("VAR_"):
            assert kind in [each[1] for each in new], about
            continue
        assert name in now, about
        assert now[name][0] in (kind, "POSITIONAL_OR_KEYWORD"), about
        assert kind == "KEYWORD_ONLY" or list(now).index(name) == place, about
        assert not default or now[name][1] == default, about
    for name in now.keys() - {each[0] for each in old}:
        assert now[name][1] or now[name][0].startswith("VAR_"), f"{where}({name}) is required"


@pytest.mark.parametrize("name", API["functions"])
def test_a_function_takes_the_same_calls(name):
    assert_takes_the_same_calls(reduce(getattr, name.split("."), so), API["functions"][name], name)


@pytest.mark.parametrize("name", API["classes"])
def test_a_class_keeps_its_members(name):
    instance, recorded = release.instances()[name], API["classes"][name]
    for base in recorded["is a"]:
        home = next(home for home in (so, builtins, abc) if hasattr(home, base))
        assert isinstance(instance, getattr(home, base)), base
    for attribute in recorded["attributes"]:
        assert not inspect.ismethod(getattr(instance, attribute)), attribute
    for method, parameters in recorded["methods"].items():
        assert_takes_the_same_calls(getattr(instance, method), parameters, f"{name}.{method}")
    for method in recorded["special methods"]:
        assert hasattr(type(instance), method), method
    if fields := recorded["unpacks as"]:
        assert tuple(instance) == tuple(getattr(instance, field) for field in fields)


def test_the_constants_remain():
    assert isinstance(so.__version__, str)
    for name in API["gallery"]:
        assert so.games.GALLERY[name] is getattr(so.games, name)
    assert so.games.seli is so.seli


@pytest.mark.parametrize("name", API["gallery"])
def test_a_ready_made_game_keeps_its_defaults(name):
    """Their signatures say only DEFAULT."""
    assert_same(release.defaults(name), API["gallery"][name], ROUNDING)


@pytest.mark.parametrize("name", API["commands"])
def test_a_subcommand_keeps_its_flags(name):
    now, recorded = release.usage(name), API["commands"][name]
    for flag, value in recorded["flags"].items():
        assert flag in now["flags"]
        assert (now["flags"][flag] is None) == (value is None), flag
        if value and value.startswith("{") and now["flags"][flag].startswith("{"):
            assert set(value[1:-1].split(",")) <= set(now["flags"][flag][1:-1].split(",")), flag
    assert set(now["required"]) <= set(recorded["required"])
    old, new = ([each.startswith("[") for each in u["positional"]] for u in (recorded, now))
    assert len(new) >= len(old) and new.count(False) <= old.count(False)
