"""The stationary certificate exposes errors that are planted in a result or in the solver."""

from functools import cache

import casadi as ca
import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.certificate.stationary.check import certify_stationary
from seli_ocp.results.names import Names
from seli_ocp.results.stationary import Profile
from seli_ocp.systems.stationary import linear, system, terms


def check(game, profile):
    return certify_stationary(game.system, profile, Names.of(game)).certificate


@cache
def solved(kind):
    game, guess = {
        "discounted": (so.games.herding(), None),
        "average": (so.games.herding(discount=0), None),
        "mixed": (so.games.entry(), {"inside": 0.45}),
        "controls": (so.games.sales(), None),
    }[kind]
    return so.solve_stationary(game, guess=guess)


@pytest.fixture(params=["discounted", "average", "mixed", "controls"])
def rest(request):
    return solved(request.param)


@pytest.mark.parametrize(
    ("part", "place"),
    [("field", "mean field"), ("control", "control"), ("mass", "probability"), ("value", "value")],
)
def test_an_error_planted_in_a_result_is_measured(rest, part, place):
    numbers = getattr(rest.profile, part).copy()
    size = max(abs(numbers.flat[-1]), 1) if part == "value" else 1
    numbers.flat[-1] -= 1e-6 * size
    certificate = check(rest.game, rest.profile._replace(**{part: numbers}))
    if rest.mixed[0] and part == "field":  # indifference is lost, and that is worth more
        assert 2e-6 < certificate.error_estimate < 4e-6 and "exploitability" in certificate.worst
    else:
        assert certificate.error_estimate == pytest.approx(2e-6, rel=0.01)
        assert place in certificate.worst


def test_relative_values_must_have_mean_zero():
    rest = solved("average")
    moved = rest.profile._replace(value=rest.profile.value + 1e-5)
    assert check(rest.game, moved).error_estimate == pytest.approx(2e-5, rel=0.01)


def test_the_error_is_measured_where_the_residual_is_far_smaller():
    # Just below the bifurcation, x = 1/2 is the only equilibrium, and this is nearly one too.
    game, x = so.games.herding(conformity=1.9999), 0.5 + 1e-6
    q = np.sqrt(4 + 2 * 1.9999 * (2 * x - 1)) - 2
    mass = (0.5 + q) / (1 + q)
    u = 1.9999 * (1 - x) + q / 2
    profile = Profile(*map(np.array, ([x], [[0, q]], [[mass, 1 - mass]], [[u, u + q]])))
    assert abs(mass - x) < 1e-10
    assert q < check(game, profile).error_estimate < 3 * q


def test_rounding_that_a_slow_chain_magnifies_is_counted():
    m = so.Model(["a", "b", "c", "d"])
    for move in ("ab", "ba", "cd", "dc"):
        m.transition(*move, 0.7)
    m.transition("b", "c", 1e-10)
    m.transition("c", "b", 3e-10)
    with pytest.raises(so.ConvergenceError, match="double precision") as caught:
        so.solve_stationary(m.build(1, "a", discount=1), tol=1e-10)
    best = caught.value.best
    assert not best.converged
    assert abs(best.distribution("a")[0] - 3 / 8) < best.certificate.error_estimate < 1e-5


def test_exploitability_and_control_gap_of_a_poor_control():
    m = so.Model(["s"])
    m.running_cost("s", (m.control("a", "s") - 1) ** 2)
    profile = Profile(np.empty(0), np.array([[1.1]]), np.ones((1, 1)), np.array([[0.02]]))
    certificate = check(m.build(1, "s", discount=0.5), profile)
    assert certificate.control_gap == pytest.approx(0.1)
    assert certificate.exploitability == pytest.approx(0.1**2 / 0.5)


def test_a_local_minimum_of_the_hamiltonian_is_refuted():
    m = so.Model(["s"])
    a = m.control("a", "s", bounds=(0, 1))
    m.running_cost("s", (a - 0.2) ** 2 - 2 * ca.exp(-(((a - 0.7123) / 1e-3) ** 2)))
    profile = Profile(np.empty(0), np.array([[0.2]]), np.ones((1, 1)), np.zeros((1, 1)))
    certificate = check(m.build(1, "s"), profile)
    assert certificate.control_gap == pytest.approx(0.5123, abs=1e-3)
    assert certificate.exploitability == pytest.approx(2 - 0.5123**2, abs=1e-3)


def test_a_mix_without_indifference_is_refuted():
    m = so.Model(["s"])
    m.running_cost("s", 1e-9 * m.control("a", "s", bounds=(0, 1)))
    profile = Profile(np.empty(0), np.array([[0.5]]), np.ones((1, 1)), np.zeros((1, 1)))
    assert check(m.build(1, "s"), profile).error_estimate >= 0.5


def test_wrong_weights_of_closed_sets_are_refuted():
    game = so.Model(["a", "b"]).build(1, {"a": 0.3, "b": 0.7})
    profile = Profile(np.empty(0), np.empty((1, 0)), np.array([[0.4, 0.6]]), np.zeros((1, 2)))
    assert check(game, profile).error_estimate == pytest.approx(0.2)


def leaving(cost):
    """From A to B at the rate a, with no discount."""
    m = so.Model(["A", "B"])
    a = m.control("a", "A", bounds=(0, 1))
    m.mean_field("x", m.occupancy("A"))
    m.transition("A", "B", a)
    m.running_cost("A", 1000 + cost(a))
    m.running_cost("B", 1000)
    return m.build(1, "A")


@pytest.mark.parametrize(
    ("cost", "a", "value"),
    [(lambda a: a / 2, 1.0, 0.5), (lambda a: (a**2 - a) / 100, 1.4e-6, (1 - 2.8e-6) / -100)],
    ids=["a tie", "a double root"],
)
def test_leaving_is_refuted_where_staying_for_ever_is_as_good(cost, a, value):
    profile = Profile(*map(np.array, ([0.0], [[a]], [[0.0, 1.0]], [[value, 0.0]])))
    assert check(leaving(cost), profile).error_estimate == np.inf


def test_a_double_root_does_not_pass_for_a_range_of_equilibria():
    m = so.Model(["s"])
    a = m.control("a", "s", bounds=(0, 1))
    # The best response to Q is Q + (Q − 1/2)², so 1/2 is a double root. Large terms cancel.
    q, same = (m.mean_field(name, a * m.occupancy("s")) for name in ("Q", "same"))
    m.running_cost("s", (a - q - (q - 0.5) ** 2) ** 2 + 1e6 * a * (q - same))
    near = 0.5 + 1e-7
    profile = Profile(*map(np.array, ([near, near], [[near]], [[1.0]], [[0.0]])))
    assert check(m.build(1, "s"), profile).error_estimate >= 1e-7


@pytest.mark.parametrize(
    ("owner", "name", "spoil"),
    [
        (terms.Terms, "mean_fields", lambda fields: fields + 1e-6),
        (terms.Terms, "generator", lambda parts: (parts[0], parts[1], parts[2] + [0, 1e-6])),
        (terms.Terms, "choice", lambda best: best._replace(control=best.control * (1 + 1e-8))),
        (linear.Factors, "solve", lambda solution: solution * (np.abs(solution) > 1e-4)),
        (system, "full_values", lambda values: values * (1 + 1e-6)),
    ],
    ids=["mean fields", "hamiltonian", "best response", "linear solve", "values"],
)
def test_an_error_planted_in_the_solver_is_never_returned(monkeypatch, owner, name, spoil):
    honest = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: spoil(honest(*arguments)))
    with pytest.raises(so.ConvergenceError) as caught:
        so.solve_stationary(so.games.herding(), tol=1e-10, guess={"x": 0.8})
    best = caught.value.best
    found = np.array([best.mean_field("x"), *best.control("q"), *best.value("a")])
    error = np.abs(found - [0.780211782599, 1.274917217635, 1.956187913227]) / [1, 1, 1.956]
    assert 1e-9 < error.max() < best.certificate.error_estimate < 10 * error.max()
