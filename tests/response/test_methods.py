"""What each method promises beyond the right answer."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from by_hand import numbers_of
from campaign import difference
from numpy.testing import assert_allclose
from peers import algorithm_1

import seli_ocp as so

T = np.linspace(0, 0.9, 301)


@pytest.mark.parametrize("method", ["direct", "indirect", "sweep"])
def test_probability_is_conserved(method):
    eq = so.solve(so.seli(), method, 1e-4)
    mass = eq.curves.mass(T, np.arange(4)[:, None])
    assert_allclose(mass.sum(axis=-1), 1, rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize(
    ("scheme", "degree", "order"), [("gauss", 1, 2), ("gauss", 2, 4), ("radau", 2, 3)]
)
def test_order_on_meshes_through_the_junctions(paper, method, scheme, degree, order):
    corners = np.sort(np.concatenate([[0, 0.9], *paper.junctions]))

    def error(parts):
        mesh = np.interp(np.arange(4 * parts + 1) / parts, np.arange(5), corners)
        eq = so.solve(paper.game, method, 1e-11, scheme=scheme, degree=degree, mesh=mesh)
        return abs(eq.distribution("I", 0.9) - paper.distribution("I", 0.9)).max()

    assert np.log2(error(4) / error(8)) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("guess", [0.0, 0.5, 1.0, lambda t: np.sin(9 * t) ** 2])
def test_algorithm_1_needs_at_most_16_iterations(paper, guess):
    eq = so.solve(paper.game, "sweep", 1e-5, guess={"alpha": guess}, epsilon=1e-6)
    assert eq.iterations <= 16 and eq.history[-1].residual <= 1e-6 < eq.history[-2].residual
    assert difference(eq, paper) <= eq.certificate.error_estimate <= 1e-5


def test_algorithm_1_follows_the_iterates_of_a_plain_implementation():
    plain = algorithm_1(numbers_of(so.seli()), epsilon=3e-2)
    eq = so.solve(so.seli(), "sweep", epsilon=3e-2)
    assert not eq.converged
    assert_allclose(eq.control("alpha", plain.t), plain.alpha, atol=2e-5)
    assert eq.certificate.error_estimate > 1e-4


def test_damping_slows_a_sweep_that_converges_anyway(paper):
    plain, damped = (so.solve(paper.game, "sweep", 1e-4, damping=d) for d in (0.0, 0.5))
    assert damped.iterations > plain.iterations and difference(damped, paper) <= 1e-4


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_a_warm_start_saves_iterations(paper, method):
    game = so.seli(attack_rate=0.21, horizon=0.92)
    cold, warm = (so.solve(game, method, guess=guess) for guess in (None, paper))
    assert warm.iterations < cold.iterations and difference(warm, cold) <= 2e-8


@pytest.mark.parametrize("guess", [{"alpha": 1.0}, {"theta": 0.5, "eta": lambda t: 0.5 - t / 2}])
def test_other_guesses_reach_the_same_equilibrium(paper, guess):
    assert difference(so.solve(paper.game, "indirect", guess=guess), paper) <= 1e-8


def test_a_warm_start_from_other_classes(paper):
    game = so.seli(degree=[5, 20], share=[0.5, 0.5])
    assert difference(*(so.solve(game, "indirect", guess=g) for g in (None, paper))) <= 2e-8


@pytest.mark.parametrize("method", ["direct", "indirect", "sweep"])
@pytest.mark.parametrize(
    "limit", [{"max_iterations": 2}, {"max_intervals": 4}, {"max_seconds": 1e-6}]
)
def test_every_limit_stops_the_solve(method, limit):
    with pytest.raises(so.ConvergenceError, match=next(iter(limit))) as caught:
        so.solve(so.seli(), method, 1e-10, **limit)
    if "max_iterations" in limit:
        assert caught.value.best.iterations == 2 and not caught.value.best.converged


def test_worker_processes_give_the_same_answer(paper):
    assert difference(so.solve(paper.game, tol=1e-9, workers=2), paper) <= 1e-9


def test_a_budget_that_cannot_be_kept_is_named():
    game = so.seli(degree=5).add_budget("ill", {"I": 1}, limit=-1)
    with pytest.raises(so.ConvergenceError, match="class 1 cannot keep its budget"):
        so.solve(game, "indirect")


def test_a_hamiltonian_without_a_minimum_is_named():
    game = so.games.vaccination().with_bounds("vaccination", (0, None))
    with pytest.raises(so.ConvergenceError, match="no minimum"):
        so.solve(game, "indirect")


def test_progress_sees_the_history_and_nothing_is_printed(capfd, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    seen = []
    eq = so.solve(so.seli(), degree=7, progress=seen.append)
    assert tuple(seen) == eq.history and capfd.readouterr() == ("", "")


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
@pytest.mark.parametrize("delay", [0.05, 0.4])
def test_ctrl_c_raises_keyboard_interrupt(delay):
    script = (
        "import seli_ocp as so\ngame, solve = so.seli(horizon=20), so.solve\nprint(flush=True)\n"
        "try:\n    while True: solve(game)\nexcept KeyboardInterrupt:\n    print('stopped')"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == ("stopped\n", "")
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1e-16}, "tol=1e-16.*double precision"),
        ({"tol": 0}, "tol.*got 0"),
        ({"tol": float("nan")}, "tol.*nan"),
        ({"tol": "1e-8"}, "tol.*'1e-8'"),
        ({"method": "indirekt"}, "'indirekt'; did you mean 'indirect'"),
        ({"scheme": "euler"}, "scheme 'euler'"),
        ({"degree": 0}, "degree.*got 0"),
        ({"mesh": 2.5}, "mesh.*2.5"),
        ({"mesh": [0, 0.5, 0.4, 0.9]}, "mesh must rise"),
        ({"mesh": [0, 0.5]}, "mesh must rise"),
        ({"mesh": [[0, 0.5], [0.9]]}, "mesh must be a number or a list of numbers"),
        ({"damping": np.full(2, 0.5)}, "belong to method='sweep'"),
        ({"max_iterations": 0}, "max_iterations.*0"),
        ({"max_seconds": -1}, "max_seconds.*-1"),
        ({"damping": 0.5}, "belong to method='sweep'"),
        ({"method": "sweep", "damping": 1}, "damping.*1"),
        ({"guess": {"thetta": 0, "eta": 1}}, "did you mean 'theta'"),
        ({"workers": 0}, "workers.*0"),
        ({"executor": 2}, "executor.*2"),
        ({"guess": 3}, "got 3"),
        ({"progress": "yes"}, "progress.*yes"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(so.InputError, match=message):
        so.solve(so.seli(), **options)
