"""A path may start with ~, and a write that fails leaves nothing behind."""

import subprocess
import sys

import pytest

import seli_ocp as so
from seli_ocp.cli import main
from seli_ocp.cli.output import prepare_folder
from seli_ocp.files import write_csv


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty home folder. The working folder beside it must stay empty."""
    home, work = tmp_path / "home", tmp_path / "work"
    for folder in (home, work):
        folder.mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.chdir(work)
    yield home
    assert not list(work.iterdir())


def test_functions_take_the_home_folder(home):
    game = so.games.two_state()
    eq = so.solve(game, "indirect", 1e-4)
    eq.save("~/eq.npz")
    eq.to_csv("~/eq.csv")
    assert so.load("~/eq.npz").cost == eq.cost
    table = so.sweep(so.seli(), {"delay": [0.3]}, method="indirect", tol=1e-3, out="~/sweep")
    table.to_csv("~/sweep.csv")
    assert {path.name for path in home.iterdir()} == {"eq.npz", "eq.csv", "sweep", "sweep.csv"}


def test_commands_take_the_home_folder(home, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # it is slow
    assert main(["init", "~/s.toml"]) == 0
    assert main(["init", "~/s.toml"]) != 0  # it would replace the first
    quick = ["--method=indirect", "--tol=1e-3"]
    assert main(["solve", "~/s.toml", *quick, "--out=~/run"]) == 0
    assert main(["plot", "~/run/run.npz"]) == 0
    assert list((home / "run" / "run_plots").iterdir())


def test_a_folder_that_is_really_called_tilde_can_be_named(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    monkeypatch.chdir(tmp_path)
    write_csv(prepare_folder("./~") / "table.csv", ["x"], [])
    assert (tmp_path / "~" / "table.csv").exists()


FULL_DISK = """
import resource, signal, sys
from seli_ocp.errors import InputError
from seli_ocp.files import write_csv
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
for rows in (100, 100_000):  # one fails when it is flushed, the other while it is written
    try:
        write_csv(sys.argv[1], ["x"], [[0.5]] * rows)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_old_file_and_no_other(tmp_path):
    target = tmp_path / "table.csv"
    target.write_text("old")
    done = subprocess.run([sys.executable, "-c", FULL_DISK, target], capture_output=True, text=True)
    assert done.stdout.count("cannot write") == 2
    assert not done.stderr
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_a_path_that_is_no_name_is_refused(paper):
    with pytest.raises(so.InputError, match="path must be a file's name, got 3"):
        paper.to_csv(3)
