"""Reading, saving, printing and drawing the results of games with many states."""

import csv
import tracemalloc
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import seli_ocp as so
from seli_ocp.cli import main, scenario, summary
from seli_ocp.numerics.mesh import Mesh
from seli_ocp.numerics.piecewise import Piecewise
from seli_ocp.plotting import heat, report
from seli_ocp.results import solution

N = 40
TIMES = np.random.default_rng(0).random(300)
ACCESSORS = {
    "mean_field": "mean_fields",
    "control": "controls",
    "distribution": "states",
    "value": "states",
    "output": "outputs",
    "parameter": "parameters",
}


def ring(n, state="x{}"):
    """Two classes. The cheapest place moves round, so each control meets zero at its own times."""
    states = [state.format(i) for i in range(n)]
    m = so.Model(states, name="ring")
    effort = m.parameter("effort", [1.0, 2.0])
    m.mean_field("centre", sum(i / n * m.occupancy(x) for i, x in enumerate(states)))
    for i, x in enumerate(states):
        density = m.mean_field(f"density{i}", n * m.occupancy(x))
        rent = m.parameter(f"rent{i}", ca.cos(2 * np.pi * (i / n - 0.4 * m.t)))
        right, left = (m.control(f"{way}{i}", x, bounds=(0, None)) for way in ("right", "left"))
        m.transition(x, states[(i + 1) % n], 1 + 2 * right)
        m.transition(x, states[i - 1], 1 + 2 * left)
        m.running_cost(x, effort * (right**2 + left**2) / 2 + 0.1 * density + rent)
        m.output(f"flow{i}", right * m.occupancy(x) * n + rent * density)
    return m.build(1.0, dict.fromkeys(states, 1 / n), share=[0.25, 0.75])


@pytest.fixture(scope="module")
def eq():
    return so.solve(ring(N, "$x_{}$"), "indirect", 1e-5)


@pytest.fixture(scope="module")
def saved(eq, tmp_path_factory):
    eq.save(path := tmp_path_factory.mktemp("ring") / "run.npz")
    return path


@pytest.fixture(scope="module")
def loaded(saved):
    return so.load(saved)


@pytest.fixture(scope="module")
def small():
    return so.solve(so.seli(), "indirect", 1e-6)


@pytest.fixture(scope="module")
def room():
    return so.solve(so.games.crowd(size=6, crowding_cost=0, horizon=0.5), "indirect", 1e-6)


@pytest.mark.parametrize("which", ["eq", "loaded", "small"])
@pytest.mark.parametrize("accessor", ACCESSORS)
@pytest.mark.parametrize("t", [0.3, [[0.0, 0.2, 0.9]]])
def test_a_list_stacks_what_each_name_gives(request, which, accessor, t):
    solution = request.getfixturevalue(which)
    read, names = getattr(solution, accessor), getattr(solution, ACCESSORS[accessor])[::-1]
    expected = np.array([read(name, t) for name in names])
    for given in (names, list(names), np.array(names)):
        assert_allclose(read(given, t), expected, atol=1e-13, strict=True)
    assert_allclose(read([names, names], t), np.array([expected] * 2), atol=1e-13, strict=True)
    assert read([], t).shape == (0, *expected.shape[1:])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["left3", "lefft4"], "unknown control 'lefft4'; did you mean 'left4'"),
        ([3], "unknown control 3"),
        ({"left3"}, "unknown control"),
        ([["left3"], "left4"], "one length"),
    ],
)
def test_bad_lists_are_refused(eq, names, message):
    with pytest.raises(so.InputError, match=message):
        eq.control(names, 0.5)


def test_derivatives_and_simulations_take_lists(small):
    derivative = so.sensitivities(small, ["attack_rate"])["attack_rate"]
    for accessor in ("mean_field", "control", "distribution", "value", "output"):
        read, names = getattr(derivative, accessor), getattr(small, ACCESSORS[accessor])[::-1]
        assert_array_equal(read(names, [0.1, 0.9]), [read(name, [0.1, 0.9]) for name in names])
    runs = so.simulate(small.game, small, 100, replications=3, times=5)
    for read, names in ((runs.mean_field, ["eta", "theta"]), (runs.distribution, ["I", "S"])):
        for t in (None, 0.9):
            each = np.stack([read(name, t).samples for name in names], axis=1)
            assert_array_equal(read(names, t).samples, each, strict=True)


@pytest.mark.parametrize("t", [None, 0.9])
def test_every_finite_accessor_takes_lists(small, t):
    runs = so.simulate(small.game, small, 100, replications=3, times=5)
    for read, name in ((runs.control, "alpha"), (runs.output, "qoi")):
        each = np.stack([read(name, t).samples] * 2, axis=1)
        assert_array_equal(read([name, name], t).samples, each, strict=True)
    exact = so.finite.solve_exact(so.games.two_state(horizon=0.9), 3)
    for accessor in ("mean_field", "control", "distribution", "value"):
        read, names = getattr(exact, accessor), getattr(exact.game, ACCESSORS[accessor])[::-1]
        assert_array_equal(read(names, t), np.array([read(x, t) for x in names]), strict=True)


def test_memory_follows_the_components_asked_for():
    curve = Piecewise(Mesh.common(np.array([0.0, 1.0])), np.ones((1, 7, 5000)))
    tracemalloc.start()
    one = curve.pick(17, np.ones(5000))
    peak_of_one = tracemalloc.get_traced_memory()[1]
    every = curve(np.ones(200))
    peak_of_all = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(one, 7.0)
    assert peak_of_one < 50 * one.nbytes
    assert peak_of_all < 2 * every.nbytes


@pytest.mark.parametrize("which", ["eq", "loaded"])
def test_outputs_with_kinks_follow_their_formula(request, which):
    solution, t = request.getfixturevalue(which), TIMES
    right = solution.control([f"right{i}" for i in range(N)], t)
    assert right.min() == 0 < right.max()
    density = solution.mean_field([f"density{i}" for i in range(N)], t)[:, None]
    rent = np.cos(2 * np.pi * (np.arange(N)[:, None, None] / N - 0.4 * t))
    expected = right * solution.distribution(solution.states, t) * N + rent * density
    assert_allclose(solution.output(solution.outputs, t), expected, atol=1e-8, rtol=1e-8)


def test_outputs_do_not_share_their_kinks_in_a_file(eq, loaded, saved, tmp_path):
    with np.load(saved) as arrays:
        cells = {name: arrays[f"{name}_counts"].sum() for name in ("output", "separate_output")}
        shared = arrays["output_coefficients"]
        older = {key: arrays[key] for key in arrays if not key.startswith("separate")}
    assert np.isnan(shared).any()
    assert cells["output"] + cells["separate_output"] / N < 6 * len(eq.curves.value.mesh)

    loaded.save(tmp_path / "again.npz")
    exact = loaded.output(eq.outputs, TIMES)
    assert_array_equal(so.load(tmp_path / "again.npz").output(eq.outputs, TIMES), exact)
    np.savez(tmp_path / "older.npz", **older)
    partial = so.load(tmp_path / "older.npz").output(eq.outputs, TIMES)
    assert ((partial == exact) | np.isnan(partial)).all()


def test_a_wide_table_is_written_in_pieces(eq, tmp_path, monkeypatch):
    monkeypatch.setattr(solution, "_NUMBERS_AT_ONCE", 1000)
    eq.to_csv(tmp_path / "run.csv", TIMES[:10])
    with open(tmp_path / "run.csv", encoding="utf-8") as stream:
        column = [float(row["right7"]) for row in csv.DictReader(stream)]
    assert_allclose(column, eq.control("right7", TIMES[:10]).ravel(), atol=1e-14)


def test_a_large_game_prints_on_a_screen():
    game = ring(60).add_budget("moves", {f"x{i}": 1.0 for i in range(60)}, limit=5)
    text, latex = str(game), game._repr_latex_()
    assert len(text.splitlines()) < 60
    assert max(map(len, text.splitlines())) < 120
    assert "rate[x59 -> x58] = 1 + 2*left59" in text
    assert "118 more" in text
    assert "centre    = E[<a long formula in m[x1], m[x2], m[x3], ... 55 more ..., m[x59]>]" in text
    assert len(latex) < 5000
    assert "118 more" in latex
    assert len(repr(game)) < 100
    assert " more" not in str(ring(12))


def test_the_summary_gives_each_family_a_row(eq, capsys):
    summary.show(eq, None, {})
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 35
    assert max(map(len, lines)) < 100
    assert any(line.startswith("centre(T)") for line in lines)
    mass = [eq.share @ eq.distribution(state, 1.0) for state in eq.states]
    (row,) = (line.split() for line in lines if line.startswith("distribution"))
    assert row[-2:] == [f"{max(mass):.6f}", eq.states[np.argmax(mass)]]


def test_many_names_make_a_heat_map(eq):
    ax = so.plotting.plot_distribution(eq)
    (cells,) = ax.collections
    assert not ax.lines
    assert_allclose(cells.get_array()[:, -1], [eq.share @ eq.distribution(x, 1) for x in eq.states])
    assert ax.get_yticklabels()[0].get_text() == r"\$x_0\$"

    rows = so.plotting.plot_control(eq, classes=1).collections[0].get_array()
    assert_allclose(rows[N + 3, 0], eq.control("left3", 0.0)[1], atol=1e-14)
    assert not so.plotting.plot_mean_field(eq, baseline=eq).collections[0].get_array().any()
    assert len(so.plotting.plot_value(eq, eq.states[:3]).lines) == 3


def test_a_colour_scale_leaves_out_a_peak_but_does_not_enlarge_noise():
    colours, extend = heat.colour_scale(np.append(np.linspace(0, 1, 999), 100))
    assert (colours["norm"].vmin, round(colours["norm"].vmax), extend) == (0, 1, "max")
    colours, extend = heat.colour_scale(np.append(1 + np.linspace(0, 1e-13, 999), 2))
    assert (colours["norm"].vmax, extend) == (2, "neither")


def test_the_gap_of_many_controls_is_that_of_the_worst(eq):
    coefficients = eq.curves.control.coefficients.copy()
    coefficients[:, 0, eq.controls.index("left7")] += 5
    curves = replace(eq.curves, control=Piecewise(eq.curves.control.mesh, coefficients))
    ax = so.plotting.plot_control_gap(eq, response=replace(eq, curves=curves, mixed=[[], []]))
    assert "gap in left7" in ax.get_ylabel()


def test_a_report_has_a_panel_for_each_family(loaded, room):
    figures = dict(report.figures(loaded))
    assert list(figures) == ["controls", "states", "mean_fields", "outputs", "values"]
    labels = [ax.get_ylabel() for ax in figures["mean_fields"].axes]
    assert labels == ["centre", "", "mean field"]  # the last is a colour bar
    assert "snapshots" in dict(report.figures(room))


def test_a_snapshot_puts_each_state_in_its_cell(room, eq):
    first, last = so.plotting.plot_snapshot(room, [0.0, 0.5])
    image = last.images[0].get_array()
    assert image[1, 4] == pytest.approx(room.distribution("1_4", 0.5)[0])
    assert image.mask[:, 3].tolist() == [True, True, True, False, True, True]
    assert first.images[0].get_clim() == last.images[0].get_clim()

    ax = so.plotting.plot_snapshot(room, 0.1, [["up_1_0", None]], quantity="control")
    assert ax.images[0].get_array().tolist() == [
        [pytest.approx(room.control("up_1_0", 0.1)[0]), None]
    ]
    ax = so.plotting.plot_snapshot(eq, 0.2, (5, 8), quantity="value", classes=0)
    assert ax.images[0].get_array()[2, 1] == pytest.approx(eq.value(eq.states[17], 0.2)[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give grid"),
        ({"grid": (6, 7)}, "does not fit 40 states"),
        ({"grid": [["$x_0$"], []]}, "all of one length"),
        ({"grid": [["nowhere"]]}, "unknown state 'nowhere'"),
        ({"grid": (5, 8), "t": []}, "a time or a list"),
        ({"grid": (5, 8), "quantity": "values"}, "did you mean 'value'"),
        ({"grid": (5, 8), "ax": []}, "one Axes for each"),
    ],
)
def test_bad_snapshots_are_refused(eq, arguments, message):
    with pytest.raises(so.InputError, match=message):
        so.plotting.plot_snapshot(eq, **{"t": 0.5} | arguments)


def test_a_list_of_simulated_states_is_a_heat_map(small):
    runs = so.simulate(small.game, small, 200, replications=2, times=5)
    ax = so.plotting.plot_simulation(runs, small.states, prediction=small, classes=1)
    difference = runs.distribution("L").mean - small.distribution("L", runs.times)
    assert_allclose(ax.collections[0].get_array()[2], difference[1], atol=1e-14)


def test_a_sweep_shows_only_the_mean_fields_asked_for(capsys):
    command = "sweep --game crowd --method indirect --tol 1e-3 --set horizon=0.02 --workers 1"
    assert main([*command.split(), "--vary", "noise=0.03", "--report", "density_2_2"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split() == ["noise", "cost", "density_2_2", "error", "status"]
    assert "(91 mean fields are not shown; --json and --out have all.)" in lines


def test_the_command_advises_the_indirect_method_for_the_crowd(capsys):
    scenario.advise_on_method(so.games.crowd(), {}, quiet=False)
    assert "92 states; --method indirect" in capsys.readouterr().err


def test_the_crowd_without_crowding_is_a_matrix_exponential(room):
    """z = exp(−u / effort_cost) solves −dz/dt = (L − cost / effort_cost) z, for the free walk L."""
    cells = np.array([state.split("_") for state in room.states], dtype=int)
    walk = 0.03 * 6**2 * (np.abs(cells[:, None] - cells).sum(axis=2) == 1)
    cost = 2 * (((cells + 0.5) / 6 - [0.2, 0.85]) ** 2).sum(axis=1)
    z = expm(0.37 * (walk - np.diag(walk.sum(axis=1) + cost / 0.1))).sum(axis=1)
    assert_allclose(room.value(room.states, 0.13)[:, 0], -0.1 * np.log(z), atol=1e-6)
    through = room.distribution(np.array(room.states)[cells[:, 1] > 3], 0.5).sum()
    assert room.output("through", 0.5) == pytest.approx(through)


def test_the_crowd_needs_room():
    with pytest.raises(so.InputError, match="size must be a whole number of at least 3"):
        so.games.crowd(size=2)
