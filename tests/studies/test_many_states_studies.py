"""The studies on games with sparse matrices: right answers, and refusals that name the cause."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import seli_ocp as so
from seli_ocp.solvers.planner import as_a_game
from seli_ocp.studies.differences import difference

N = 26
T = np.linspace(0.0, 1.0, 41)


def ring(n=N, crowding=0.3, congestion=0.0, season=False, top=5.0):
    """A crowd that walks to a low rent. Its controls meet their bounds at many times."""
    states = [f"x{i}" for i in range(n)]
    m = so.Model(states)
    effort, top = m.parameter("effort", 1.0), m.parameter("top", top)
    for i, x in enumerate(states):
        density = n * m.mean_field(f"m{i}", m.occupancy(x) * (1 + m.t if season else 1))
        for name, target in (("r", states[(i + 1) % n]), ("l", states[i - 1])):
            speed = m.control(f"{name}{i}", x, bounds=(0, top))
            m.transition(x, target, 1 + i / n + 4 * speed / (1 + congestion * density))
            m.running_cost(x, effort * speed**2 / 2)
        m.running_cost(x, crowding * density + math.cos(2 * math.pi * (i / n - 0.013)))
        m.terminal_cost(x, 0.7 * math.sin(2 * math.pi * i / n))
    start = {x: (1 + 0.8 * math.sin(2 * math.pi * i / n)) / n for i, x in enumerate(states)}
    return m.build(1, start)


def solved(game, tol=1e-6):
    return so.solve(game, "indirect", tol)


@pytest.fixture(scope="module")
def crowd():
    return solved(ring())


@pytest.fixture
def dense(monkeypatch):
    """Builds a game with dense matrices, whatever its size."""

    def build(make, **options):
        with monkeypatch.context() as patch:
            patch.setattr("seli_ocp.model.formulas.MOST_DENSE_STATES", 1000)
            game = make(**options)
            assert not game.system.equations.formulas.is_sparse
        return game

    return build


@pytest.fixture
def room(monkeypatch):
    def leave(size):
        monkeypatch.setattr("seli_ocp.numerics.memory.available", lambda: size)
        monkeypatch.setattr("seli_ocp.numerics.memory._TRIFLE", 0)

    return leave


def test_the_planner_is_the_equilibrium_of_twice_the_crowding(crowd):
    # The crowd pays c·Σ m², whose derivative is what each player pays at 2c.
    optimum, twice = so.solve_planner(crowd.game, 1e-7), solved(ring(crowding=0.6), 1e-8)
    rough = so.solve_planner(crowd.game, 1e-4)  # whose cost is summed across skipped junctions
    assert not np.isin(rough.junctions[0], rough.curves.mass.mesh.start).all()
    assert rough.cost == pytest.approx(optimum.cost, abs=1e-5)
    gaps = difference(optimum, twice)
    assert max(gaps.distribution, gaps.value, gaps.control) < 2e-7
    assert optimum.cost == pytest.approx(so.evaluate(crowd.game, twice).cost, abs=1e-7)
    assert so.price_of_anarchy(crowd) == pytest.approx(crowd.cost / optimum.cost, abs=1e-5)


def test_the_planner_does_not_stop_at_a_saddle(monkeypatch):
    def herd():
        m = so.Model(["a", "b"])
        for x, y, tilt in (("a", "b", 0.0), ("b", "a", 0.02)):
            rate = m.control(f"to_{y}", x, bounds=(-1, 1))
            m.transition(x, y, 1 + rate)
            m.running_cost(x, rate**2 / 2 + tilt - 3 * m.mean_field(f"m{x}", m.occupancy(x)))
        return m.build(2, {"a": 0.5, "b": 0.5})

    stay = {"to_a": 0.0, "to_b": 0.0}
    expected = so.solve_planner(herd(), 1e-6, guess=stay).cost
    monkeypatch.setattr("seli_ocp.solvers.planner.planning._FEW_STATES", 0)
    monkeypatch.setattr("seli_ocp.systems.reduced.start._GUESS_DAMPING", 0.0)  # Newton's method
    assert so.solve_planner(herd(), 1e-6, guess=stay).cost == pytest.approx(expected, abs=1e-5)
    monkeypatch.setattr("seli_ocp.solvers.planner.planning.standard_policies", lambda _: [])
    monkeypatch.setattr("seli_ocp.solvers.planner.planning.Planning._equilibrium", lambda *_: [])
    assert so.solve_planner(herd(), 1e-6, guess=stay).cost == pytest.approx(expected, abs=1e-5)
    monkeypatch.setattr(as_a_game, "is_stable", lambda *_: True)
    monkeypatch.setattr(
        "seli_ocp.solvers.planner.planning.Planning._beats_the_starts", lambda *_: True
    )
    assert so.solve_planner(herd(), 1e-6, guess=stay).cost > expected + 0.1


def test_sensitivities_are_differences_of_solves(crowd):
    by, step = so.sensitivities(crowd)["effort"], 2e-4
    down, up = (solved(crowd.game.with_parameters(effort=1 + h), 1e-9) for h in (-step, step))
    assert len(crowd.junctions[0]) > 3
    for read in (
        lambda x: x.cost,
        lambda x: x.distribution("x7", T),
        lambda x: x.value("x20", T),
        lambda x: x.control("r8", T),
        lambda x: x.junctions[0],
    ):
        assert read(by) == pytest.approx((read(up) - read(down)) / (2 * step), abs=1e-4, rel=1e-4)


def test_windows_keep_their_own_bounds():
    whole = so.replan(ring(top=0.1), [{}, {"top": 1.0}], method="indirect", tol=1e-6)
    first, second = whole.windows
    assert first.control("r8", T).max() == 0.1 < second.control("r8", T).max()
    for name in whole.controls:
        assert whole.control(name, T[:-1]) == pytest.approx(first.control(name, T[:-1]), abs=1e-12)
    for state in whole.states:
        assert second.distribution(state, 0) == pytest.approx(first.distribution(state, 1))


def test_a_sweep_and_a_search_find_what_a_solve_does(crowd):
    table = so.sweep(
        crowd.game, {"effort": [0.7, 0.8, 0.9, 1.0]}, method="indirect", tol=1e-6, workers=1
    )
    assert table["cost"][-1] == pytest.approx(crowd.cost, abs=2e-6)
    (only,) = so.find_equilibria(crowd.game, starts=2, tol=1e-6)
    assert only.cost == pytest.approx(crowd.cost, abs=2e-6)


@pytest.mark.parametrize(
    ("options", "feedback"),
    [({}, False), ({"congestion": 0.5}, True), ({"congestion": 0.5, "season": True}, False)],
)
def test_a_simulation_makes_the_same_moves_as_with_dense_matrices(dense, options, feedback):
    game = ring(top=1.0, **options)
    policy = solved(game, 1e-3)
    one, other = (
        so.simulate(each, policy, 30, replications=4, feedback=feedback, times=5)
        for each in (game, dense(ring, top=1.0, **options))
    )
    for state in game.states:
        assert np.array_equal(one.distribution(state).samples, other.distribution(state).samples)
    assert one.cost.samples == pytest.approx(other.cost.samples, rel=1e-9)
    if not options:
        found, expected = one.epsilon(), other.epsilon()
        assert (*found.lower, *found.upper) == pytest.approx((*expected.lower, *expected.upper))


def test_simulated_players_follow_their_markov_chain():
    n, players = 200, 10_000
    game = ring(n)
    runs = so.simulate(
        game, dict.fromkeys(game.controls, 0.0) | {"r5": 5.0}, players, replications=10
    )
    rates = (np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), -1, 1)) * (1 + np.arange(n)[:, None] / n)
    rates[5, 6] += 20
    start = (1 + 0.8 * np.sin(2 * np.pi * np.arange(n) / n)) / n
    expected = 10 * players * start @ expm(rates - np.diag(rates.sum(axis=1)))
    counts = np.array([players * runs.distribution(x, 1.0).samples.sum() for x in game.states])
    assert ((counts - expected) ** 2 / expected).sum() < n + 4 * math.sqrt(2 * n)  # χ²


def test_simulated_players_keep_to_the_bounds_of_their_policy():
    policy = solved(ring(top=0.1), 1e-4)
    runs = so.simulate(ring(top=1.0), policy, 10, replications=2, times=T)
    for name in ("r8", "l20"):
        assert runs.control(name).mean == pytest.approx(policy.control(name, T))


def test_the_distribution_error_is_that_of_a_sample(crowd):
    study = so.finite.distribution_error(crowd, [100, 2_000], replications=20)
    assert study.slope == pytest.approx(-1, abs=0.15)


def test_the_exact_game_is_the_same_with_sparse_matrices(monkeypatch):
    options = {"n": 4, "congestion": 0.5, "season": True}
    expected = so.finite.solve_exact(ring(**options), 2, tol=1e-2)
    monkeypatch.setattr("seli_ocp.model.formulas.MOST_DENSE_STATES", 0)
    found = so.finite.solve_exact(ring(**options), 2, tol=1e-2)
    assert found.game.system.equations.formulas.is_sparse
    assert found.cost == pytest.approx(expected.cost, rel=1e-9)
    assert found.probability() == pytest.approx(expected.probability(), abs=1e-9)


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        (lambda eq: so.solve_planner(eq.game, guess=eq), "solving for 26 states"),
        (so.sensitivities, "differentiating .parameters: 3.*states: 26"),
        (lambda eq: so.simulate(eq.game, eq, 100), "simulating .replications: 100.*states: 26"),
        (lambda eq: so.finite.solve_exact(eq.game, 3), "exact game, with 85,176 values"),
        (
            lambda eq: so.sweep(
                eq.game, {"effort": np.linspace(1, 2, 999)}, keep=True, method="indirect", tol=1e-4
            ),
            "keeping 999 solutions",
        ),
    ],
)
def test_a_study_that_cannot_fit_is_refused(crowd, room, study, cause):
    room(2e6)
    with pytest.raises(
        so.InputError, match=rf"{cause}.* needs about .* MB .* 2 MB is available; \w"
    ):
        study(crowd)


def test_the_nlp_and_epsilon_are_refused_too(crowd, room):
    runs = so.simulate(crowd.game, crowd, 10, replications=200)
    room(2e6)
    with pytest.raises(so.InputError, match=r"epsilon for 200 replications.* fewer replications"):
        runs.epsilon()
    with pytest.raises(so.InputError, match=r"planner's NLP .classes: 4.* bin the classes"):
        so.solve_planner(so.seli(), guess={"alpha": 1.0})


def test_the_exact_game_says_when_fewer_players_cannot_help():
    with pytest.raises(so.InputError, match="74 states are too many even for two players"):
        so.finite.solve_exact(ring(74), 2)
