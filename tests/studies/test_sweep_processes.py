"""Sweeps on real processes, which are killed, interrupted or run by Dask."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from test_sweeps import decay, majority

import seli_ocp as so
from seli_ocp.cli import main

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

HORIZONS = np.linspace(0.1, 1, 30)
# It has no `if __name__ == "__main__"`, and it waits after four points to be stopped.
SCRIPT = """
import time, numpy, seli_ocp as so
def progress(done, total):
    if done == 4:
        print("ready", flush=True)
        time.sleep(60)
so.sweep(so.games.two_state(), {"horizon": numpy.linspace(0.1, 1, 30)}, method="indirect",
         tol=1e-4, workers=2, out="out", progress=progress)
"""


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_script_leaves_no_workers_and_resumes(tmp_path, stop):
    (tmp_path / "study.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, "study.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.path.dirname(so.__path__[0])},
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as script:
        assert script.stdout.readline() == b"ready\n"
        workers = psutil.Process(script.pid).children()
        script.send_signal(signal.Signals[stop])
        assert script.wait(30) == -signal.Signals[stop]
    deadline = time.monotonic() + 30
    while not all(map(is_gone, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert list(map(is_gone, workers)) == [True, True]

    options = {"method": "indirect", "tol": 1e-4, "workers": 1, "out": tmp_path / "out"}
    result = so.sweep(so.games.two_state(), {"horizon": HORIZONS}, **options)
    assert result.resumed == 4
    assert len((tmp_path / "out" / "sweep.jsonl").read_text().splitlines()) == 30
    assert result["mean"] == pytest.approx([majority(T) for T in HORIZONS], abs=1e-4)


def test_a_crashed_worker_loses_one_point_which_a_resume_solves(tmp_path):
    others = psutil.Process().children()

    def kill_a_worker(done, total):
        if done == 1:
            next(child for child in psutil.Process().children() if child not in others).kill()

    grid, options = {"rate": np.arange(1, 9)}, {"method": "indirect", "out": tmp_path}
    result = so.sweep(decay(), grid, workers=2, progress=kill_a_worker, **options)
    assert result["status"][~result.solved].tolist() == ["crashed"]
    assert "its process ended" in result["message"][~result.solved][0]
    assert psutil.Process().children() == others
    result = so.sweep(decay(), grid, workers=1, **options)
    assert result.resumed == 7
    assert result["left"] == pytest.approx(np.exp(-grid["rate"]), abs=1e-8)


def test_a_dask_cluster_on_loopback_and_the_loss_of_its_scheduler(capsys):
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
    ) as cluster:
        command = ["sweep", "--game=two_state", "--vary=horizon=0.2:1:5", "--method=indirect"]
        assert main([*command, "--json", "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks == 5

        def close(done, total):
            if done == 1:
                cluster.close()

        with Client(cluster.scheduler_address, timeout=3, set_as_default=False) as client:
            cut = so.sweep(decay(), {"rate": range(6)}, executor=client, progress=close)
    assert 1 <= cut.solved.sum() <= 2
    assert set(cut["status"]) == {"solved", "crashed"}
    rows = json.loads(capsys.readouterr().out)["rows"]
    exact = [majority(row["horizon"]) for row in rows]
    assert [row["mean"] for row in rows] == pytest.approx(exact, abs=1e-8)


def test_a_task_that_dask_never_finishes_does_not_hang_the_sweep():
    class Vanishing(Executor):
        """A client that loses its scheduler while it has one task."""

        status = "running"

        def get_executor(self, pure):
            return self

        def submit(self, *_):
            self.status = "closed"
            return Future()

    result = so.sweep(decay(), {"rate": [1, 2]}, executor=Vanishing(), workers=1)
    assert result["status"].tolist() == ["crashed", "crashed"]
    assert all("scheduler was lost" in message for message in result["message"])
