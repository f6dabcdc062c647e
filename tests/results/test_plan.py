"""A planner's result in files, tables, plots and the command `plan`."""

import csv
import io
import json
import math
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import seli_ocp as so
from seli_ocp.cli import main
from seli_ocp.io.scenario import Scenario
from seli_ocp.numerics.mesh import Mesh
from seli_ocp.numerics.piecewise import Piecewise
from seli_ocp.results import levels

pytestmark = pytest.mark.usefixtures("small_pictures")

ODD = "=$x_$ [red]"
TIMES = np.append(np.random.default_rng(0).uniform(0, 100, 500), [0, 100])
SCENARIO = f"""
game = "lockdown"
[planner]
running_cost = "lockdown – (–0.01)"
levers.lockdown = [0, 0.5]
caps."{ODD}" = {{ term = "occupancy('I')", limit = 0.1 }}
totals.days = "lockdown <= 5"
[solver]
method = "indirect"
tol = 1e-6
"""
CAPS = {ODD: (lambda v: v.infected, 0.1)}
TOTALS = {"days": (lambda v: v.lockdown, 5), "ill": (lambda v: v.infected, 50)}
# SIR keeps I + S − log(S)/R₀ constant, and peaks at S = 1/R₀; here R₀ = 2.
FREE_PEAK = 1 - 0.5 + 0.5 * math.log(0.5 / 0.99)


def lockdown(**parameters):
    m = so.Model(["S", "I", "R"], name="lockdown")
    lever = m.parameter("lockdown", 0, bounds=(0, 1))
    infected = m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "I", 0.5 * (1 - lever) * infected)
    m.transition("I", "R", 0.25)
    return m.build(100, {"S": 0.99, "I": 0.01}).with_parameters(**parameters)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(so.games.GALLERY, "lockdown", lockdown)
    Path("plan.toml").write_text(SCENARIO)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One whole run of the command: its folder, what it printed, and the planner's own result."""
    folder, results, plan = tmp_path_factory.mktemp("plan"), [], Scenario.plan
    (folder / "plan.toml").write_text(SCENARIO)

    def keep(self, **options):
        results.append(plan(self, **options))
        return results[-1]

    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as shown:
        patch.setitem(so.games.GALLERY, "lockdown", lockdown)
        patch.setattr(Scenario, "plan", keep)
        flags = ["--total", "ill=infected<=50", "--out", str(folder / "out"), "--format", "svg"]
        assert main(["plan", str(folder / "plan.toml"), *flags]) == 0
    return folder / "out", shown.getvalue(), *results


@pytest.fixture
def planned(run):
    return run[2]


@pytest.fixture
def unrefined(planned):
    """As the `best` of a search that was stopped."""
    value = planned.curves.value
    return replace(
        planned,
        certificate=so.Certificate(np.inf, np.inf, np.inf, "not checked"),
        curves=replace(planned.curves, value=Piecewise(value.mesh, value.coefficients * np.nan)),
        caps={ODD: replace(planned.caps[ODD], shadow_price=np.nan, binding=[])},
        local_optima=(),
    )


def plan_json(capsys, *arguments, status=0):
    assert main(["plan", "--json", "--quiet", *arguments]) == status
    shown = capsys.readouterr()
    return json.loads(shown.out, parse_constant=pytest.fail), shown.err


def test_the_command_sets_the_planner_beside_the_equilibrium(run):
    folder, shown, planned = run
    data = json.loads((folder / "summary.json").read_text())
    assert sorted(data["files"]) == sorted(path.name for path in folder.iterdir())
    assert {"run.npz", "equilibrium.npz", "plan.svg"} <= set(data["files"])
    cap, eq = data["caps"][ODD], data["equilibrium"]
    assert cap["peak"] == pytest.approx(0.1, abs=1e-6)
    assert eq["caps"][ODD]["peak"] == pytest.approx(FREE_PEAK, abs=1e-6)
    # On the cap the lever holds 0.5·(1 − u)·S at 0.25, so it is greatest at the start.
    ((start, end),) = cap["binding"]
    greatest = 1 - 0.5 / planned.distribution("S", start)[0]
    expected = {"bounds": [0, 0.5], "least": 0, "greatest": pytest.approx(greatest, abs=1e-6)}
    assert data["levers"] == {"lockdown": expected}
    assert data["planner_cost"] == pytest.approx(1 + data["totals"]["days"]["used"], abs=1e-6)
    assert (eq["planner_cost"], eq["totals"]["days"]["used"]) == (pytest.approx(1), 0)
    recovered = so.load(folder / "equilibrium.npz").distribution("R", 100)[0]
    assert eq["totals"]["ill"]["used"] == pytest.approx(recovered / 0.25, abs=1e-5)
    assert data["price_of_anarchy"] is None and "anarchy" not in shown
    row = next(line for line in shown.splitlines() if line.startswith(ODD))
    assert f"{FREE_PEAK:.5f}"[:-1] in row and f"{start:.6f} to {end:.6f}" in row


def test_a_plain_planner_bounds_the_price_of_anarchy(capsys, monkeypatch):
    """The first search is made to miss, so the command must search again from its equilibrium."""
    plan = Scenario.plan

    def miss_at_first(self, guess):
        return (
            plan(self, guess=guess) if guess else so.evaluate(self.game, {"vaccination": 0}, 1e-4)
        )

    monkeypatch.setattr(Scenario, "plan", miss_at_first)
    data, _ = plan_json(capsys, "--game", "vaccination", "--method", "indirect", "--tol", "1e-5")
    assert data["price_of_anarchy"] == pytest.approx(1.000918, abs=2e-5)
    assert (data["caps"], data["levers"], data["method"]) == ({}, {}, "planner")


def test_without_an_equilibrium_the_planner_is_still_reported(planned, capsys, monkeypatch):
    def fail(self, **options):
        raise so.ConvergenceError("it stalled")

    monkeypatch.setattr(Scenario, "plan", lambda self, guess: planned)
    monkeypatch.setattr(Scenario, "solve", fail)
    data, notes = plan_json(capsys, "plan.toml")
    assert (data["equilibrium"], data["cost"], data["converged"]) == (None, planned.cost, True)
    assert "left out the equilibrium: it stalled" in notes
    assert plan_json(capsys, "plan.toml", "--no-equilibrium")[1] == ""


def test_a_failed_search_gives_status_1_and_its_best_policy(run, unrefined, capsys, monkeypatch):
    def fail(self, guess):
        raise so.ConvergenceError("out of time", best)

    monkeypatch.setattr(Scenario, "plan", fail)
    best = None
    data, _ = plan_json(capsys, "plan.toml", status=1)
    assert data.keys() == json.loads((run[0] / "summary.json").read_text()).keys()
    assert (data["converged"], data["message"], data["caps"]) == (False, "out of time", None)
    best = unrefined
    assert main(["plan", "plan.toml", "--no-equilibrium"]) == 1
    shown = capsys.readouterr().out
    assert "NOT CONVERGED" in shown and "unknown" in shown and "nan" not in shown


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--lever lockdwn=0,1", "did you mean 'lockdown'"),
        ("--lever lockdown", "NAME=LOW,HIGH"),
        ("--lever lockdown=0,0,5", "two numbers"),
        ("--lever lockdown=0,2", "within the parameter's own"),
        ("--lever lockdown=0,1 --lever lockdown=0,0.5", "given twice"),
        ("--cap infected<=0.1 --cap infected<=0.2", "given twice"),
        ("--cap infected=0.1", "TERM <= LIMIT"),
        ("--cap infected>=0.1", "negate both sides"),
        ("--cap infectd<=0.1", "did you mean 'infected'"),
        ("--cap caf\udce9=infected<=0.1", "not valid text"),
        ("--cap days=infected<=0.1", "names two"),
        ("--total occupancy('X')<=1", "unknown state 'X'"),
        ("--running-cost __import__('os')", "unknown function"),
        ("--guess lock=1", "--guess: unknown control or lever"),
        ("--method indirekt", "did you mean 'indirect'"),
        ("--max-seconds 0", "positive"),
        ("--game seli", "plan.toml: [planner]: unknown lever 'lockdown'"),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags, cause, capsys):
    assert main(["plan", "plan.toml", "--out", "out", *flags.split()]) == 2
    assert cause in capsys.readouterr().err and not Path("out").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("planner = 1", "must be a table"),
        ("[caps]", r"did you mean \[planner.caps\]"),
        ("planner.lever.a = [0, 1]", "did you mean 'levers'"),
        ("planner.levers = ['a']", r"such as \[planner.levers\]"),
        ("planner.levers.a = [0, true]", r"\[planner.levers\] a: a lever needs two numbers"),
        ("planner.running_cost = [1]", "an expression or a finite number"),
        ("planner.caps.running_cost = 'theta'", r"directly under \[planner\]"),
        ("planner.caps.theta = 0.004", "a term and its limit"),
        ("planner.caps.a = { term = 'theta', limt = 1 }", "did you mean 'limit'"),
        ("planner.caps.a = { term = 'theta', limit = nan }", "finite number"),
        ("planner.caps.a = 'theta <= 0,004'", "decimal point"),
        ("planner.caps.a = '0 <= theta <= 1'", "TERM <= LIMIT"),
        ("planner.caps.a = 't > 1 and theta <= 1'", "TERM <= LIMIT"),
        ("planner.totals.a = 'theta <= horizon'", "into the term"),
        ("planner.totals.a = 'occupancy(I) <= 1'", "in quotes"),
        ("add.running_cost.S = \"occupancy('I')\"", "declare a mean field"),
    ],
)
def test_bad_tables_are_refused(read, text, cause):
    with pytest.raises(so.InputError, match=cause):
        read(text)


def test_other_commands_ignore_the_table_and_show_the_discount(capsys):
    arguments = ["solve", "plan.toml", "--game", "two_state", "--discount", "0.25"]
    assert main(arguments) == 0
    shown = capsys.readouterr()
    assert "ignored the table [planner]" in shown.err and "discounted at the rate 0.25" in shown.out
    assert main([*arguments, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["discount"] == [0.25]


def test_a_plan_is_loaded_whole(run, planned):
    so.load(run[0] / "run.npz").save("again.npz")
    loaded = so.load("again.npz")
    assert (loaded.levers, loaded.cost) == (("lockdown",), planned.cost)
    assert [x[:2] for x in loaded.local_optima] == [x[:2] for x in planned.local_optima] != []
    assert (list(loaded.caps), list(loaded.totals)) == ([ODD], ["days", "ill"])
    for name, ours in {**planned.caps, **planned.totals}.items():
        theirs = {**loaded.caps, **loaded.totals}[name]
        assert (theirs.limit, theirs.binding) == (ours.limit, ours.binding)
        assert loaded.shadow_prices[name] == ours.shadow_price
        assert np.array_equal(theirs.level(TIMES), ours.level(TIMES))
    jump = planned.caps[ODD].binding[0][0]
    t = np.append([np.nextafter(jump, 0), jump], TIMES)
    lever = loaded.parameter("lockdown", t)[0]
    assert lever[0] == 0 and lever[1] > 0.3
    assert lever == pytest.approx(planned.parameter("lockdown", t)[0], abs=1e-8)


def test_the_table_has_a_column_for_each_cap_and_total(run):
    with open(run[0] / "run.csv", encoding="utf-8") as table:
        rows = list(csv.DictReader(table))
    assert list(rows[0])[-3:] == [f"cap[{ODD}]", "total[days]", "total[ill]"]
    for row in rows:
        assert float(row[f"cap[{ODD}]"]) == pytest.approx(float(row["infected"]), abs=1e-6)
        assert float(row["total[ill]"]) == pytest.approx(
            4 * float(row["distribution[R]"]), abs=1e-5
        )


def test_an_unrefined_policy_is_saved_and_drawn_but_other_nans_are_refused(unrefined):
    unrefined.save("best.npz")
    loaded = so.load("best.npz")
    assert np.isnan(loaded.value("S", 1)).all() and np.isnan(loaded.caps[ODD].shadow_price)
    assert (loaded.converged, loaded.cost) == (False, unrefined.cost)
    assert main(["plot", "best.npz", "--format", "svg"]) == 0
    drawn = {path.stem for path in Path("best_plots").iterdir()}
    assert drawn == {"plan", "states", "mean_fields"}
    with pytest.raises(so.InputError, match=r"could not be loaded again.*class_costs"):
        replace(unrefined, class_costs=np.array([np.nan])).save("bad.npz")
    assert not Path("bad.npz").exists()


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("planner", [], "planner in its header must be an object"),
        ("planner levers", ["nothing"], "among the parameters"),
        ("planner cost", "1", "cost in its header must be a finite number"),
        ("planner caps", {}, "a list of objects"),
        ("planner caps 0 limit", None, "cap 1: limit"),
        ("planner caps 0 shadow_price", -1, "not below 0"),
        ("planner caps 0 binding", [[3, 101]], "within the horizon"),
        ("planner totals 1 name", "days", "names two"),
        ("planner totals", [{}], r"total_counts must have shape \(1,\)"),
        ("planner local_optima 0 starts", "all", "a list of names"),
        ("discount", [0.1, 0.1], "for each class"),
    ],
)
def test_malformed_entries_are_named(run, place, value, cause):
    with np.load(run[0] / "run.npz") as archive:
        arrays = dict(archive)
    entry = header = json.loads(arrays["header"].item())
    *path, last = (int(key) if key.isdigit() else key for key in place.split())
    for key in path:
        entry = entry[key]
    entry[last] = value
    np.savez("bad.npz", **arrays | {"header": np.array(json.dumps(header).encode())})
    with pytest.raises(so.InputError, match=cause):
        so.load("bad.npz")


def test_each_class_discounts_and_counts_by_its_share():
    share, rates = [0.25, 0.75], [0.1, 0.0]
    game = lockdown(share=share, lockdown=[0, 0.4]).with_discount(rates)
    eq = so.solve(game, "indirect", 1e-7)
    eq.save("eq.npz")
    assert so.load("eq.npz").discount.tolist() == rates
    assert so.load(Path(__file__).parents[1] / "data" / "version1.npz").discount is None

    def slope(t, y):
        new = 0.5 * np.array([1, 0.6]) * y[:2] * (y[2:] @ share)
        return np.append(-new, new - 0.25 * y[2:])

    start = [0.99, 0.99, 0.01, 0.01]
    path = solve_ivp(slope, (0, 100), start, rtol=1e-10, atol=1e-12, dense_output=True).sol
    cost = quad(lambda t: (path(t)[2:] * np.exp(-np.multiply(rates, t))) @ share, 0, 100)[0]
    assert levels.total_cost(eq, lambda v: v.occupancy("I")) == pytest.approx(cost, abs=1e-6)
    measured = levels.with_levels(eq, {"ill": (lambda v: v.occupancy("I"), 1)}, {})
    peak = (share @ path(np.linspace(0, 100, 20_001))[2:]).max()
    assert levels.extremes(measured.caps["ill"].curve)[1] == pytest.approx(peak, abs=1e-7)


def test_the_plot_shows_the_cap_under_both_and_the_levers_jump(planned):
    eq = so.solve(lockdown(), "indirect", 1e-6)
    cap, days, _, lever = so.plotting.plot_plan(planned, baseline=eq, caps=CAPS, totals=TOTALS)
    peaks = {line.get_label(): max(line.get_ydata()) for line in cap.lines}
    expected = {"planner": 0.1, "equilibrium": FREE_PEAK, "cap 0.1": 0.1}
    assert peaks == pytest.approx(expected, abs=1e-4)
    assert cap.get_ylabel() == r"=\$x_\$ [red]" and days.get_ylabel() == "days, so far"
    start, end = planned.caps[ODD].binding[0]
    assert (cap.patches[0].get_x(), cap.patches[0].get_width()) == (start, end - start)
    t, level = lever.lines[0].get_data()
    before = np.diff(level).argmax()
    assert t[before : before + 2] == pytest.approx(start, abs=1e-9)
    for solution, options, cause in [
        (eq, {}, "no caps, totals or levers"),
        (planned, {"ax": cap}, "which is 4; got 1"),
        (planned, {"caps": CAPS}, "measuring a baseline"),
        (planned, {"baseline": eq, "totals": {"day": (0, 1)}}, "did you mean 'days'"),
        (planned, {"baseline": replace(eq, game=None), "caps": CAPS}, "no game"),
    ]:
        with pytest.raises(so.InputError, match=cause):
            so.plotting.plot_plan(solution, **options)


@pytest.mark.parametrize(
    ("series", "expected"),
    [([2.0], (2, 2)), ([2.0, 0, 0, 0], (2, 2)), ([0.0, 1], (-1, 1)), ([1.0, 0, 1, 0], (0, 2))],
)
def test_the_extremes_of_constant_straight_and_curved_series(series, expected):
    curve = Piecewise(Mesh.common(np.array([0.0, 3.0])), np.reshape(series, (1, -1, 1)))
    assert levels.extremes(curve) == pytest.approx(expected, abs=1e-14)
