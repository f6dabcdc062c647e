"""Fixed policies, best responses to given mean fields, and the accessors' shapes."""

import math

import numpy as np
import pytest
from by_hand import best_response, hamilton_jacobi, kolmogorov, mean_fields, numbers_of
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import seli_ocp as so

T = np.linspace(0, 0.9, 37)
P = numbers_of(so.seli())
TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13, "max_step": 0.02}


@pytest.mark.parametrize(
    ("given", "at"),
    [
        (1.0, lambda t: 1.0),
        ([0, 0.1, 0.5, 1], lambda t: np.array([[0], [0.1], [0.5], [1]])),
        (lambda t: math.exp(-t), lambda t: math.exp(-t)),
        (lambda t: np.where(t < 0.31, 0.0, 0.6), lambda t: 0.6 * (t >= 0.31)),
    ],
)
def test_a_fixed_policy_against_scipy(given, at):
    def forward(t, y):
        m = y.reshape(4, 4, 1)
        return np.ravel(kolmogorov(P, *mean_fields(P, m), m, at(t)))

    exact = solve_ivp(forward, (0, 0.9), np.repeat([1.0, 0, 0, 0], 4), t_eval=T, **TIGHT).y
    result = so.evaluate(so.seli(), {"alpha": given}, tol=1e-9)
    assert_allclose(result.distribution("I", T), exact[12:], rtol=0, atol=1e-9)
    assert result.converged and result.certificate.exploitability > 0.1


def test_the_baseline_has_the_known_numbers():
    baseline = so.evaluate(so.seli(), {"alpha": 1.0})
    assert_allclose(baseline.distribution("I", 0.9), [0.460, 0.957, 0.973, 0.979], atol=5e-4)
    assert_allclose(
        baseline.output("qoi", [0, 0.9])[2:], [[15.6, -14.20], [20.6, -18.86]], atol=5e-3
    )


def test_an_equilibrium_reproduces_itself(paper):
    followed = so.evaluate(paper.game, paper, tol=1e-10)
    assert followed.cost == pytest.approx(paper.cost, abs=1e-9)
    assert followed.certificate.exploitability < 1e-14


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_a_best_response_against_scipy(method):
    def backward(t, y):
        u = y.reshape(4, 4, 1)
        return np.ravel(hamilton_jacobi(P, t**2 / 4, 0.6, u, best_response(P, t**2 / 4, 0.6, u)))

    exact = solve_ivp(backward, (0.9, 0), np.zeros(16), t_eval=T[::-1], **TIGHT).y[:, ::-1]
    reply = so.best_response(so.seli(), {"theta": lambda t: t**2 / 4, "eta": 0.6}, method)
    alpha = best_response(P, T**2 / 4, 0.6, exact.reshape(4, 4, -1))
    assert_allclose(reply.control("alpha", T), alpha, rtol=0, atol=1e-8)
    assert_allclose(reply.mean_field("theta", T), T**2 / 4, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "given", "message"),
    [
        (so.evaluate, {"alpha": 1.5}, r"alpha must be in \[0, 1\], got 1.5"),
        (so.evaluate, {"alpha": float("nan")}, "alpha.*nan"),
        (so.evaluate, {"alpha": lambda t: 2 * t}, r"alpha must be in \[0, 1\].*at t = 0.5"),
        (so.evaluate, {"alpha": [0, 1]}, r"each of 4 classes.*\[0, 1\]"),
        (so.evaluate, {"alfa": 1}, "did you mean 'alpha'"),
        (so.evaluate, {}, "'alpha' is missing"),
        (so.evaluate, {"alpha": lambda t: "high"}, "alpha must be a function .* returns numbers"),
        (so.evaluate, {"alpha": lambda: 1}, "alpha must be a function of time"),
        (so.evaluate, 1.0, "dict with each control"),
        (so.best_response, {"theta": 0.1}, "'eta' is missing"),
        (so.best_response, {"theta": -0.1, "eta": 0.5}, "theta must be in.*-0.1"),
    ],
)
def test_bad_functions_of_time(function, given, message):
    with pytest.raises(so.InputError, match=message):
        function(so.seli(), given)


def test_a_solution_of_another_horizon_is_no_policy(paper):
    with pytest.raises(so.InputError, match=r"horizon 0\.9"):
        so.evaluate(so.seli(horizon=1), paper)


def test_shapes(paper):
    assert paper.mean_field("eta", T).shape == (37,) and np.ndim(paper.mean_field("eta", 0.5)) == 0
    assert paper.output("qoi", T).shape == (4, 37) and paper.value("I", 0.5).shape == (4,)
    assert paper.control("alpha", []).shape == (4, 0)


@pytest.mark.parametrize("t", [-0.01, [0.5, 0.91], float("nan"), "soon"])
def test_times_outside_the_horizon(paper, t):
    with pytest.raises(so.InputError, match="t must be"):
        paper.control("alpha", t)
