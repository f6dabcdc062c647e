"""The tables and overviews by which a notebook shows results, in hard cases."""

import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from markup import parsed, rows

import seli_ocp as so
from seli_ocp.numerics.mesh import Mesh
from seli_ocp.numerics.piecewise import Piecewise
from seli_ocp.results.plan import Constraint, LocalOptimum

MOST_ROWS = 22  # on a screen
HOSTILE = "<img src=x>$a$&"


def shown(result):
    """A result's rows and all its text, which must fit a screen and hold no tag of the user's."""
    markup = result._repr_html_()
    assert len(rows(markup)) <= MOST_ROWS and max(map(len, rows(markup))) <= 10
    assert "<img" not in markup and "$a$" not in markup and len(markup) < 10_000
    return rows(markup), " ".join("".join(part.itertext()) for part in parsed(markup).iter("p"))


def test_a_loaded_solution_shows_as_the_original(paper, tmp_path):
    paper.save(tmp_path / "run.npz")
    assert shown(so.load(tmp_path / "run.npz")) == shown(paper)


def test_a_failed_solve_says_so():
    with pytest.raises(so.ConvergenceError) as caught:
        so.solve(so.seli(), "indirect", max_iterations=1)
    table, text = shown(caught.value.best)
    assert dict(table)["status"].startswith("NOT CONVERGED") and "Largest error: the" in text


def test_a_planners_table_and_overview_with_many_caps(paper):
    level = Piecewise(Mesh.common(np.array([0.0, 0.9])), np.ones((1, 1, 1)))
    planned = replace(
        paper,
        method="planner",
        levers=("recovery_rate",),
        caps={f"{HOSTILE}{k}": Constraint(1.0, 2.5, [(0.0, 0.9)], level) for k in range(50)},
        local_optima=(LocalOptimum(paper.cost, ("middle",), {}),),
    )
    table, text = shown(planned)
    assert dict(table)[f"cap {HOSTILE}0"] == "1, at shadow price 2.5"
    assert "Planner's optimum" in text and "47 of the caps" in text
    labels = [ax.get_ylabel() for ax in planned.plot().axes]
    assert labels.index("alpha") == 6 and all("<img" in label for label in labels[:6])


def test_many_states_and_a_hostile_name():
    states = [f"s{k}" for k in range(60)]
    m = so.Model(states, name=HOSTILE + "long" * 1000)
    for state, following in zip(states, np.roll(states, -1).tolist(), strict=True):
        m.mean_field(f"at_{state}", m.occupancy(state))
        m.transition(state, following, 1.0)
    game = m.build(horizon=1, initial="s0")
    eq, rest = so.solve(game, "indirect", 1e-3), so.solve_stationary(game, 1e-3)
    for result, name, mass in [(eq, "at_s0(T)", np.exp(-1)), (rest, "at_s0", 1 / 60)]:
        table, text = shown(result)
        assert float(dict(table)[name]) == pytest.approx(mass, abs=1e-3)
        assert HOSTILE in text and "56 of the mean fields" in text
    assert sum(ax.get_xlabel() == "time" for ax in eq.plot().axes) == 3  # each a heat map
    assert [ax.get_ylabel() for ax in rest.plot().axes] == ["probability", "mean field", "value"]


def test_a_long_sweep_with_failures_and_a_name_that_the_table_wants():
    m = so.Model(["a", HOSTILE])
    m.transition("a", HOSTILE, m.parameter("status", 1.0))
    grid, column = {"status": np.arange(-20, 2)}, f"distribution[{HOSTILE}]"
    game = m.build(horizon=1, initial="a")
    (header, first, *_, last), text = shown(
        so.sweep(game, grid, method="indirect", report=column, workers=1)
    )
    assert header == ["status", "cost", column, "error_estimate", "status_"]
    assert first == ["-20", "", "", "", "invalid"]
    assert float(last[2]) == pytest.approx(1 - np.exp(-1), abs=1e-6)
    assert "2 of 22 points solved" in text and re.search("first failure: .*negative", text)


def test_the_other_studies(paper):
    by = so.sensitivities(paper, "attack_rate", tol=1e-3)
    (header, row), _ = shown(by)
    assert float(row[header.index("cost")]) == pytest.approx(by["attack_rate"].cost, rel=1e-5)
    found = so.find_equilibria(so.games.two_state(), starts=1, tol=1e-4)
    (header, row), _ = shown(found)
    assert float(row[header.index("cost")]) == pytest.approx(found[0].cost, rel=1e-5)
    table, text = shown(so.compare(so.games.two_state(), "indirect", max_iterations=1))
    assert table[1][:2] == ["indirect", "failed"] and "max_iterations=1" in text


def test_the_overview_draws_the_solution_and_its_baseline(paper):
    panels = {ax.get_ylabel(): ax for ax in paper.plot(baseline=paper).axes}
    assert len(panels) == 9 and {"alpha", "probability of I", "qoi"} < set(panels)
    own, behind = panels["theta"].lines
    assert own.get_ydata()[-1] == pytest.approx(0.00858, abs=1e-5)
    assert behind.get_linestyle() == "--"


def test_a_bad_baseline_leaves_no_figure(paper):
    with pytest.raises(so.InputError, match="baseline must be a Solution"):
        paper.plot(baseline="none")
    assert not plt.get_fignums()
