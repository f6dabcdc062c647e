"""examples/tour.ipynb and some further cells, in a real kernel; and the tables of hard cases."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import seli_ocp as so
from seli_ocp.numerics.mesh import Mesh
from seli_ocp.numerics.piecewise import Piecewise
from seli_ocp.results.plan import Constraint, LocalOptimum

ROOT = Path(__file__).parent.parent
TOUR = ROOT / "examples" / "tour.ipynb"
MOST_ROWS = 22  # on a screen
HOSTILE = "<img src=x>$a$&"
FURTHER = {
    "assigned": """
m = so.Model(["a", "b"])
m.transition("a", "b", 1.0)
small = so.solve(m.build(horizon=1, initial="a"), "indirect", 1e-3)
figure = small.plot()""",
    "again": "figure",
    "failed": "so.solve(game, 'indirect', max_iterations=1, progress=True)",
    "interrupted": """
import signal
so.simulate(game, {"alpha": lambda t: signal.raise_signal(signal.SIGINT)}, 10, progress=True)""",
    "silent": "_ = so.solve(game, 'indirect', 1e-3, progress=False)",
    "no-inline": "import matplotlib\nmatplotlib.use('agg')\nsmall.plot()",
    "widgets": "import sys\n'ipywidgets' in sys.modules",
}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """Each cell's outputs, by its id."""
    notebook, folder = nbformat.read(TOUR, as_version=4), tmp_path_factory.mktemp("notebook")
    for name, code in FURTHER.items():
        tags = ["raises-exception"] * (name in ("failed", "interrupted"))
        notebook.cells.append(nbformat.v4.new_code_cell(code, id=name, metadata={"tags": tags}))
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND")
        patch.setenv("PYTHONPATH", str(ROOT))
        for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
            patch.setenv(name, str(folder))
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return {cell.id: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}


def parsed(markup):
    """This fails unless every tag is closed."""
    return ElementTree.fromstring(f"<all>{markup}</all>")


def rows(markup):
    return [["".join(cell.itertext()) for cell in row] for row in parsed(markup).iter("tr")]


def shown(result):
    """A result's rows and all its text, which must fit a screen and hold no tag of the user's."""
    markup = result._repr_html_()
    assert len(rows(markup)) <= MOST_ROWS and max(map(len, rows(markup))) <= 10
    assert "<img" not in markup and "$a$" not in markup and len(markup) < 10_000
    return rows(markup), " ".join("".join(part.itertext()) for part in parsed(markup).iter("p"))


def bar(output):
    element = parsed(output.data["text/html"]).find(".//progress")
    return float(element.get("value")), element.tail.strip()


def test_the_tour_is_stored_without_outputs():
    cells = [cell for cell in nbformat.read(TOUR, as_version=4).cells if cell.cell_type == "code"]
    assert cells and not any(cell.outputs or cell.execution_count for cell in cells)


def test_the_notebook(outputs, paper):
    """One test, so that parallel runners start one kernel between them."""
    check_the_tours_bars_and_tables(outputs, paper)
    for cell in ("plot", "assigned", "again", "no-inline"):
        assert sum("image/png" in output.get("data", {}) for output in outputs[cell]) == 1, cell
    for cell, error in [("failed", "ConvergenceError"), ("interrupted", "KeyboardInterrupt")]:
        progress, raised = outputs[cell]
        assert bar(progress)[0] < 1 and f"{cell} after" in bar(progress)[1]
        assert raised.ename == error


def check_the_tours_bars_and_tables(outputs, paper):
    tables = {}
    for name, title in [("solve", "Solving"), ("compare", "Comparing"), ("sweep", "Sweeping")]:
        progress, result = outputs[name]
        assert bar(progress)[0] == 1 and bar(progress)[1].startswith(f"{title}: done in")
        tables[name] = rows(result.data["text/html"])
    solved, theta = dict(tables["solve"]), paper.mean_field("theta", 0.9)
    assert solved["status"] == "converged to tol = 1e-10"
    assert float(solved["error estimate"]) <= 1e-10
    assert float(solved["theta(T)"]) == pytest.approx(theta, rel=1e-5)
    assert [row[:2] for row in tables["compare"][1:3]] == [
        ["direct", "converged"],
        ["indirect", "converged"],
    ]
    assert tables["compare"][-1][0] == "direct - indirect"
    header, _, middle, _ = tables["sweep"]
    assert float(middle[header.index("theta")]) == pytest.approx(theta, rel=1e-5)
    (changed,) = outputs["change"]
    assert float(dict(rows(changed.data["text/html"]))["theta(T)"]) < 0.995 * theta
    assert outputs["silent"] == [] and outputs["widgets"][0].data["text/plain"] == "False"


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
