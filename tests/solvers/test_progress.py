"""`progress=True` and `progress=False`, outside a notebook."""

import inspect
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import networkx as nx
import pytest

import seli_ocp as so
from seli_ocp.numerics.history import Iteration
from seli_ocp.solvers import progress

QUICK = {"method": "indirect", "tol": 1e-3}
HIDE_CURSOR, SHOW_CURSOR = b"\x1b[?25l", b"\x1b[?25h"
SCRIPT = """
import sys, seli_ocp as so
try:
    so.solve(so.seli(), "indirect", max_iterations=1, progress=True)
except so.ConvergenceError:
    print("caught", file=sys.stderr)
print("matplotlib" in sys.modules, "IPython" in sys.modules, flush=True)
so.replan(so.seli(), 100, method="indirect", progress=True)
"""


@pytest.fixture(scope="module")
def calls():
    """A quick call of each function that takes `progress`."""
    game, ring = so.games.two_state(), so.seli(degree=2)
    eq = so.solve(game, **QUICK)
    listed = [
        partial(so.solve, game, **QUICK),
        partial(so.solve_stationary, so.games.herding(), 1e-3),
        partial(so.compare, game, "indirect", 1e-3),
        partial(so.sweep, game, {"horizon": [0.5]}, workers=1, **QUICK),
        partial(so.replan, game, 2, **QUICK),
        partial(so.find_equilibria, game, starts=1, tol=1e-3),
        partial(so.simulate, game, eq, 10, replications=2),
        partial(so.simulate(game, eq, 10, replications=4).epsilon),
        partial(so.finite.simulate_graph, ring, {"alpha": 1}, nx.cycle_graph(9), replications=2),
        partial(so.finite.solve_exact, game, 2, tol=1e-2),
        partial(so.finite.distribution_error, eq, (10, 20), replications=2),
        partial(so.finite.value_error, eq, (1, 2), tol=1e-2),
    ]
    return {call.func.__name__: call for call in listed}


def test_every_function_with_progress_has_one_bar_that_moves_forward(calls, monkeypatch):
    @contextmanager
    def bar(title):
        events.append("open")
        yield lambda fraction, text: events.append(fraction or 0.0)
        events.append("close")

    public = [getattr(space, name) for space in (so, so.finite, so.io) for name in space.__all__]
    functions = filter(inspect.isfunction, public)
    takers = {f.__name__ for f in functions if "progress" in inspect.signature(f).parameters}
    assert takers == set(calls) - {"epsilon"}
    monkeypatch.setattr(progress, "bar", bar)
    for name, call in calls.items():
        events = []
        call(progress=True)
        first, *fractions, last = events
        assert (first, last) == ("open", "close"), name
        assert fractions and fractions == sorted(fractions) and 0 <= fractions[-1] <= 1, name
        with pytest.raises(so.InputError, match="progress must be True, False or a function"):
            call(progress="yes")


@pytest.mark.parametrize("name", ["solve", "simulate"])
def test_false_shows_no_bar_and_a_pipe_gets_none(calls, name, capfd, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # which makes rich take a pipe for a terminal
    calls[name](progress=True)
    monkeypatch.setattr(progress, "bar", pytest.fail)
    calls[name](progress=False)
    assert capfd.readouterr() == ("", "")


def test_a_stationary_solve_reports_its_candidates(calls):
    seen = []
    rest = calls["solve_stationary"](progress=lambda *x: seen.append(x))
    assert seen == [(1, rest.certificate.error_estimate)]


def test_a_solves_bar_counts_digits_and_never_goes_back():
    describe, residuals = progress.Descent(1e-8), [float("inf"), float("nan"), 1e-4, 1e-2, 0.0]
    fractions = [describe(Iteration(k, x, 1, 0.0))[0] for k, x in enumerate(residuals, 1)]
    assert fractions == pytest.approx([0, 0, 0.45, 0.45, 0.9])


@pytest.mark.skipif(os.name != "posix", reason="needs a pty and POSIX signals")
def test_a_terminal_shows_the_bar_and_an_error_or_ctrl_c_closes_it():
    ours, theirs = os.openpty()
    terminal = {"TERM": "xterm", "COLUMNS": "80", "PYTHONIOENCODING": "utf-8"}
    process = subprocess.Popen(
        [sys.executable, "-c", SCRIPT],
        env=terminal | {"PYTHONPATH": os.path.dirname(so.__path__[0]), "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=theirs,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    shown = b""
    with process, open(ours, "rb", buffering=0) as screen:
        while b"Re-planning: window" not in shown:
            shown += screen.read(4096)
        process.send_signal(signal.SIGINT)
        while b"KeyboardInterrupt\r\n" not in shown:
            shown += screen.read(4096)
        assert process.communicate(timeout=100)[0] == b"False False\n"
    failed, interrupted = shown.split(b"caught")
    assert b"Solving: iteration 1, residual" in failed and "━".encode() in failed
    for part in (failed, interrupted.partition(b"Traceback")[0]):
        assert part.rindex(SHOW_CURSOR) > part.rindex(HIDE_CURSOR)
