import gc
import os
import re
import sys
from pathlib import Path

# Test workers already fill the cores; threads in the linear algebra would only fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import seli_ocp as so
from seli_ocp.model import conditions
from seli_ocp.response.direct import lagrangian
from seli_ocp.response.indirect import minimiser

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

# By default Python looks for garbage so often, among so many modules, that this takes 5% of a run.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines()
    slow = re.compile("|".join(line for line in lines if not line.startswith("#")))
    for item in items:
        if slow.search(item.nodeid):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def paper():
    """The paper's scenario, solved to ten digits."""
    return so.solve(so.seli(), method="indirect", tol=1e-10)


@pytest.fixture
def read(tmp_path):
    """Reads a scenario from its text."""

    def read(text, **overrides):
        (tmp_path / "scenario.toml").write_text(text, encoding="utf-8")
        return so.io.read_scenario(tmp_path / "scenario.toml", **overrides)

    return read


@pytest.fixture
def compiled_afresh():
    """A planted error must not meet functions compiled without it, nor outlive its test."""
    caches = minimiser.minimiser_of, minimiser._rules_of, lagrangian.lagrangian_of
    caches += (conditions.hj_conditions,)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture(autouse=True)
def close_figures():
    """Whatever a test draws is gone before the next, which may count the open figures."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="module")
def small_pictures():
    """For tests that look at no picture: each is still drawn and saved, but small and not laid out.

    Finding a figure's layout takes longer than all else that most of those tests do.
    """
    from matplotlib.figure import Figure

    save = Figure.savefig

    def quickly(figure, *arguments, **options):
        figure.set_layout_engine(None)
        save(figure, *arguments, **options | {"dpi": 20})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", quickly)
        yield
