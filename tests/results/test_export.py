import csv
import sys

import numpy as np
import pytest
from test_solution_file import NAMES, VERSION_1

import seli_ocp as so
from seli_ocp.results import solution


def test_each_row_holds_one_class_at_one_time(paper):
    table = paper.to_pandas([0.0, 0.9])
    assert table[["class", "t"]].values.tolist() == [[c, t] for c in range(4) for t in (0, 0.9)]
    last = table.iloc[-1]
    # The paper's scenario, by a second-order sweep on 900 steps.
    assert (last["class name"], last["degree"], last["share"]) == ("degree 20", 20, 0.1)
    assert last["theta"] == pytest.approx(0.00858, abs=5e-6)
    assert last["alpha"] == pytest.approx(0.1015, abs=5e-5)
    assert last["distribution[I]"] == pytest.approx(0.0066, abs=5e-5)
    assert last["qoi"] == pytest.approx(3.639, abs=5e-4)
    assert last["value[I]"] == pytest.approx(0.0, abs=1e-10)


def test_csv_keeps_every_digit(paper, tmp_path, monkeypatch):
    monkeypatch.setattr(solution, "_ROWS_AT_ONCE", 700)
    paper.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    t = np.linspace(0, 0.9, 201)
    assert [float(row["value[S]"]) for row in rows] == paper.value("S", t).ravel().tolist()
    assert list(rows[0]) == list(paper.to_pandas().columns)


def test_class_names_stay_text(tmp_path):
    loaded = so.load(VERSION_1)
    loaded.to_csv(tmp_path / "run.csv", t=0.4)
    with open(tmp_path / "run.csv", encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["class name"] for row in rows] == ["'=1+1", *NAMES[1:]]
    assert [row["pulse"] for row in rows] == ["1.0", "2.0", "3.0", "4.0"]
    assert tuple(loaded.to_pandas(0.4)["class name"]) == NAMES


@pytest.mark.parametrize("t", [[], [[0.1, 0.2]], 1.0, "soon"])
def test_bad_times_write_nothing(paper, tmp_path, t):
    with pytest.raises(so.InputError, match="t must be"):
        paper.to_csv(tmp_path / "run.csv", t)
    assert not list(tmp_path.iterdir())


def test_missing_pandas_names_the_extra(paper, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"seli-ocp\[pandas\]"):
        paper.to_pandas()
