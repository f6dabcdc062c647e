"""`solve`, `replan` and `sweep` on executors that the user gives, Dask's among them."""

from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import seli_ocp as so
from seli_ocp.numerics import executors

TOL = 1e-4


@pytest.fixture(scope="module")
def cluster():
    """One worker process with two threads, as Dask starts several by default."""
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster.scheduler_address, set_as_default=False) as client:
        yield client


def two_classes():
    return so.seli(degree=[1, 20], share=[0.8, 0.2])


def assert_same(one, other):
    t = np.linspace(0, one.horizon, 31)
    assert one.converged and one.iterations == other.iterations
    assert one.control("alpha", t) == pytest.approx(other.control("alpha", t), abs=1e-10)
    assert one.mean_field("theta", t) == pytest.approx(other.mean_field("theta", t), abs=1e-10)


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_dask_gives_the_serial_result(cluster, client, method):
    serial = so.solve(two_classes(), method, TOL)
    for executor in (client, client.get_executor()):
        before = cluster.scheduler.n_tasks
        assert_same(so.solve(two_classes(), method, TOL, executor=executor), serial)
        assert cluster.scheduler.n_tasks > before
    assert client.submit(abs, -1).result() == 1


def test_the_studies_take_dask_too(cluster, client):
    game, options = two_classes(), {"method": "indirect", "tol": TOL}
    serial, before = so.replan(game, 1, **options), cluster.scheduler.n_tasks
    assert_same(so.replan(game, 1, executor=client, **options), serial)
    assert cluster.scheduler.n_tasks > before
    swept = so.sweep(game, {"attack_rate": [0.2]}, executor=client.get_executor(), **options)
    assert swept["cost"] == pytest.approx([serial.cost], abs=1e-10)


def test_max_seconds_ends_a_wait_for_workers_that_never_come(client):
    nowhere = client.get_executor(resources={"none has this": 1})
    with pytest.raises(so.ConvergenceError, match="max_seconds"):
        so.solve(two_classes(), "indirect", executor=nowhere, max_seconds=0.3)


def test_executors_that_cannot_work_are_refused(cluster, client):
    executor = client.get_executor()
    client.close()
    with ThreadPoolExecutor(1) as threads:
        for given, cause in [
            (client, "closed"),
            (executor, "closed"),
            (cluster, "Dask Client"),
            (threads, "not safe in threads"),
        ]:
            with pytest.raises(so.InputError, match=cause):
                so.solve(two_classes(), executor=given)


def test_a_lost_scheduler_does_not_hang_the_solve():
    class Vanishing(Executor):
        """A client that loses its scheduler once it has both classes' tasks."""

        status = "running"

        def get_executor(self, pure):
            return self

        def submit(self, *_):
            futures.append(Future())
            self.status = "closed" if len(futures) == 2 else "running"
            return futures[-1]

    futures = []
    with pytest.raises(ConnectionError, match="scheduler was lost"):
        so.solve(two_classes(), "indirect", executor=Vanishing(), workers=2)
    assert [future.cancelled() for future in futures] == [True, True]


def test_a_worker_of_another_release_says_so(monkeypatch):
    class Older(Executor):
        def submit(self, function, *arguments):
            with monkeypatch.context() as patch, ThreadPoolExecutor(1) as worker:
                patch.setattr(executors, "__version__", "0.0")
                return worker.submit(function, *arguments)

    with pytest.raises(RuntimeError, match=r"the worker has seli-ocp 0\.0,"):
        so.solve(two_classes(), "indirect", executor=Older())
