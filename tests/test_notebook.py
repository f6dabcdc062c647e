"""examples/tour.ipynb and some further cells, in a real kernel."""

from pathlib import Path

import nbformat
import pytest
from markup import parsed, rows
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
TOUR = ROOT / "examples" / "tour.ipynb"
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
