"""`seli-ocp reproduce`, against a second-order sweep on 900 steps made without this package."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import seli_ocp as so
from seli_ocp.cli import main
from seli_ocp.studies.paper import runs
from seli_ocp.studies.paper.numbers import Number

INDEPENDENT = {
    "infected, k=1": 0.0212,
    "infected, k=20": 0.0066,
    "theta": 0.00858,
    "alpha, k=10, onset": 0.829,
    "alpha, k=20, onset": 0.563,
    "alpha, k=20": 0.1015,
    "QoI, k=15, t=0": 6.82,
    "QoI, k=15": 2.416,
    "QoI, k=20": 3.639,
    "baseline infected, k=1": 0.460,
    "baseline theta": 0.944,
    "baseline QoI, k=15": -14.20,
    "baseline QoI, k=20": -18.86,
    "accept_false=0.3: QoI, k=20": 2.77,
    "accept_false=0.5: theta": 0.0123,
    "delay=0.5: alpha, k=20, onset": 0.299,
    "delay=0.5: alpha, k=20": 0.1826,
    "delay=0.9: alpha, k=20, t=0": 0.041,
    "delay=0.9: theta": 0.0160,
    "delay=0.9: QoI, k=20": 0.170,
    "fewer infected, k=15": 99.2,
    "QoI gain / |baseline|, k=20": 1.19,
}


@pytest.fixture(scope="module", autouse=True)
def computed_once():
    """Both tests of the command ask for the same solves and the same simulation."""
    run_all, done = runs.run_all, {}

    def remembered(method, tol, seed, starting):
        if (method, tol, seed) not in done:
            done[method, tol, seed] = run_all(method, tol, seed, starting)
        return done[method, tol, seed]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("seli_ocp.cli.reproduce.run_all", remembered)
        yield


@pytest.fixture
def folder(tmp_path, capsys):
    assert main(["reproduce", "--method", "indirect", "--out", str(tmp_path)]) == 0
    shown = capsys.readouterr()
    assert "DIFFERS" in shown.out and "Drawing" in shown.err
    cause, explained = shown.out.split("fit a weight of delay of 20")
    assert re.search(r"QoI, k=15 +1\.628 +2\.416 +DIFFERS", cause)
    assert re.search(r"t=0 +6 +5\.92\d* +same\n.*QoI, k=15 +1\.628 +1\.628 +same", explained)
    return tmp_path


def table(folder):
    with open(folder / "numbers.csv", encoding="utf-8") as stream:
        return {row["quantity"]: row for row in csv.DictReader(stream)}


def data(folder, number):
    (path,) = folder.glob(f"fig{number:02}_*.csv")
    return np.genfromtxt(path, delimiter=",", names=True, deletechars="")


def test_the_numbers_and_the_figures(folder):
    rows = table(folder)
    for quantity, value in INDEPENDENT.items():
        assert float(rows[quantity]["ours"]) == pytest.approx(value, rel=3e-3), quantity
    assert rows["baseline QoI, k=20"]["paper"] == "-17"

    for number in range(2, 14):
        (png,), (pdf,) = (list(folder.glob(f"fig{number:02}_*.{x}")) for x in ("png", "pdf"))
        assert imread(png).shape[1] == 1050
        assert pdf.read_bytes().startswith(b"%PDF") and b"/Type3" not in pdf.read_bytes()
        assert data(folder, number)["t"][[0, -1]].tolist() == [0, 0.9]
    for number, column, quantity in [
        (2, "alpha_k20_equilibrium", "alpha, k=20"),
        (3, "infected_k1_baseline", "baseline infected, k=1"),
        (4, "theta_baseline", "baseline theta"),
        (5, "qoi_k15_equilibrium", "QoI, k=15"),
        (7, "theta_accept_false_0.5", "accept_false=0.5: theta"),
        (9, "alpha_k20_delay_0.5", "delay=0.5: alpha, k=20"),
        (11, "qoi_k20_delay_0.9", "delay=0.9: QoI, k=20"),
    ]:
        assert data(folder, number)[column][-1] == pytest.approx(INDEPENDENT[quantity], rel=3e-3)

    for number, name in ((12, "theta"), (13, "qoi_k15"), (13, "qoi_k20")):
        final = data(folder, number)[-1]
        width = final[f"{name}_simulation_high"] - final[f"{name}_simulation_low"]
        assert abs(final[f"{name}_simulation"] - final[f"{name}_equilibrium"]) < width
        assert width < 0.05 * final[f"{name}_equilibrium"]

    # The docs list exactly the numbers that differ.
    page = (Path(__file__).parents[2] / "docs" / "reproduction.md").read_text(encoding="utf-8")
    for quantity, row in rows.items():
        assert (f"| `{quantity}` |" in page) == (row["verdict"] == "DIFFERS"), quantity


def test_a_weight_of_delay_of_20_explains_the_qoi_at_degree_15(paper, capsys):
    assert main(["reproduce", "--method", "indirect", "--json", "--quiet"]) == 0
    rows = json.loads(capsys.readouterr().out)["explained"]["numbers"]
    assert [(row["paper"], row["verdict"]) for row in rows] == [("6", "same"), ("1.628", "same")]

    # The QoI is linear in κ, with the slope −(1 − α)·δ·(L·β_L + (1 − L)·β_E).
    t = [0.0, 0.9]
    true_rate = 0.8 * (1 - paper.mean_field("theta", t)) ** 15
    slope = -(1 - paper.control("alpha", t)[2]) * 0.3 * (0.7 * true_rate + 0.2 * (1 - true_rate))
    by_hand = paper.output("qoi", t)[2] + (20 - 15) * slope
    assert [row["ours"] for row in rows] == pytest.approx(by_hand, abs=1e-6)
    assert by_hand == pytest.approx([5.92, 1.6278], abs=1e-4)

    # Players who also pay for that weight choose another control, and miss the paper's number.
    paying = so.solve(so.seli(delay_weight=[1, 10, 20, 20]), "indirect", 1e-5)
    assert Number(5, "", "1.628", paying.output("qoi", 0.9)[2]).verdict == "DIFFERS"


@pytest.mark.parametrize(
    ("paper", "ours", "verdict"),
    [
        ("0.01", 0.0149, "same"),
        ("0.010", 0.0149, "DIFFERS"),
        ("-12.75", -13.3, "close"),
        ("-12.75", -13.4, "DIFFERS"),
        ("97%", 98.7, "close"),
        ("zero", 0.04, "DIFFERS"),
        ("at most 16", 16, "same"),
        ("at most 16", 17, "DIFFERS"),
        ("0.3", np.nan, "DIFFERS"),
    ],
)
def test_the_rule(paper, ours, verdict):
    assert Number(2, "", paper, ours).verdict == verdict


def test_bad_arguments_are_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["reproduce", "--out", str(tmp_path / "file")]) == 2
    assert main(["reproduce", "--seed", "-1"]) == 2
    message = capsys.readouterr().err
    assert "not a folder" in message and "--seed" in message and "Computing" not in message
