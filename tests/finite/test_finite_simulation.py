import casadi as ca
import finite_reference as reference
import numpy as np
import pytest
from finite_reference import within
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import seli_ocp as so
from seli_ocp.finite.estimate import Estimate


def epidemic(infection, recovery=1.0, initial=0.1, horizon=1.0):
    m = so.Model(["S", "I"])
    m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "I", infection)
    m.transition("I", "S", recovery)
    m.running_cost("I", 1)
    return m.build(horizon, {"S": 1 - initial, "I": initial})


def test_the_whole_law_and_the_costs_of_three_players_are_the_master_equations():
    law, costs = reference.awkward_reference()
    game, policy = reference.awkward_game(), {"effort": reference.effort}
    runs = so.simulate(game, policy, 3, replications=4000, times=2)
    assert reference.p_value(reference.final_counts(runs), law) > 0.01
    assert within(runs.class_costs, costs, 3.0)


def test_the_master_equation_is_met_and_a_five_percent_error_in_any_rate_is_not():
    """Three players go round a cycle. Hotelling's test compares the time spent in each state."""
    m = so.Model(["S", "I", "R"])
    infected = m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "I", 1 + 4 * infected)
    m.transition("I", "R", 2 + ca.sin(m.t))
    m.transition("R", "S", 2)
    t = np.linspace(0.0, 20.0, 41)
    runs = so.simulate(m.build(20.0, "S"), {}, 3, replications=1000, times=t)
    shares = np.stack([runs.distribution(i).samples.mean(axis=(1, 2)) for i in "SI"], axis=1)

    def p_value(errors):
        def rates(t, x, p):
            rate = (1 + 4 * x.count(1) / 2, 2 + np.sin(t), 2)[x[p]]
            return {(x[p] + 1) % 3: errors[x[p]] * rate}

        laws, _ = reference.master_equation([(1, 0, 0)] * 3, rates, (0, 20), times=t)
        gap = shares.mean(axis=0) - [
            sum(p.mean() for x, p in laws.items() if x[0] == i) for i in (0, 1)
        ]
        return stats.chi2.sf(len(shares) * gap @ np.linalg.solve(np.cov(shares.T), gap), 2)

    assert p_value([1, 1, 1]) > 0.01
    for errors in 1 + 0.05 * np.eye(3):
        assert p_value(errors) < 1e-4


@pytest.mark.parametrize(
    ("players", "infection"),
    [(400, lambda x: 4 * x), (60, lambda x: 0.05 / (x + 1e-9) + 6 * (x > 0.3) * x)],
    ids=["many moves to a window", "nearly singular, with a threshold"],
)
def test_a_birth_and_death_chain_has_its_exact_law(players, infection):
    game = epidemic(lambda v: infection(v.infected), recovery=0.2, initial=0.3, horizon=0.5)
    runs = so.simulate(game, {}, players, replications=2000, times=2)
    n = np.arange(players + 1.0)
    up, down = (players - n) * infection(n / (players - 1)), 0.2 * n
    up[0] = 0.0  # reached with probability 1e-9, and far too stiff to integrate
    generator = sparse.diags([up[:-1], -up - down, down[1:]], [-1, 0, 1], format="csc")
    law = expm_multiply(0.5 * generator, stats.binom.pmf(n, players, 0.3))
    samples = reference.final_counts(runs)[:, 1:]
    assert reference.p_value(samples, {(k,): p for k, p in enumerate(law)}) > 0.01


def test_a_spike_between_any_grid_of_samples_is_not_missed():
    width = 1e-6
    spike = epidemic(lambda v: ca.exp(-(((v.t - 0.4321) / width) ** 2)) / width, 0.0, initial=0.0)
    runs = so.simulate(spike, {}, 1000, replications=20)
    assert within(runs.mean_field("infected", 1.0), 1 - np.exp(-np.sqrt(np.pi)))


@pytest.fixture(scope="module")
def crowd(paper):
    return so.simulate(paper.game, paper, 10_000)


def test_ten_thousand_players_match_the_limit_within_sampling_error(paper, crowd):
    t = crowd.times[10::10]
    assert within(crowd.mean_field("theta", t), paper.mean_field("theta", t), 3.0)
    assert within(crowd.output("qoi", t), paper.output("qoi", t), 3.0)
    assert within(crowd.distribution("E", t), paper.distribution("E", t))
    assert within(crowd.class_costs, paper.class_costs)
    assert crowd.mean_field("theta", 0.9).error < 0.02 * paper.mean_field("theta", 0.9)


def test_accessors_are_shaped_like_a_solutions(paper, crowd):
    for t in (0.9, crowd.times[:6].reshape(2, 3)):
        for kind, name in [("mean_field", "eta"), ("distribution", "S"), ("output", "qoi")]:
            assert np.shape(getattr(crowd, kind)(name, t)) == getattr(paper, kind)(name, t).shape
        np.testing.assert_allclose(crowd.control("alpha", t), paper.control("alpha", t), atol=1e-12)
    with pytest.raises(so.InputError, match=r"t = 0\.1234 is not among the recorded times"):
        crowd.mean_field("theta", 0.1234)


def test_the_distribution_error_falls_as_one_over_n(paper):
    study = so.finite.distribution_error(paper, replications=30)
    assert study.sizes.tolist() == [100, 1_000, 10_000, 100_000]
    assert study.slope == pytest.approx(-1, abs=0.15)
    assert study.slope == pytest.approx(np.polyfit(np.log(study.sizes), np.log(study.errors), 1)[0])
    assert 0 < study.slope_error < 0.05


def test_the_distribution_error_of_independent_players_is_binomial():
    limit = so.evaluate(epidemic(1.0, 1.0, initial=0.0, horizon=3.0), {}, 1e-6)
    study = so.finite.distribution_error(limit, [10, 40], replications=2000)
    assert (np.abs(study.errors - 0.25 / study.sizes) < 4 * study.standard_errors).all()


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("name", ["vaccination", "two_state", "botnet"])
def test_bang_bang_and_unbounded_controls_approach_their_limit(name, feedback):
    game = so.games.GALLERY[name]()
    limit = so.solve(game, "indirect", 1e-6)
    runs = so.simulate(game, limit, 3000, replications=20, feedback=feedback, times=3)
    assert within(runs.cost, limit.cost)
    first, end = game.states[0], game.horizon
    assert within(runs.distribution(first, end), limit.distribution(first, end))


def test_feedback_uses_the_best_response_of_the_model_page(paper):
    """Degree 20's α from docs/model.md's formula, at each replication's own Θ and η."""
    runs = so.simulate(paper.game, paper, 300, replications=30, feedback=True, times=[0.8])
    theta, eta = (runs.mean_field(name, 0.8).samples for name in ("theta", "eta"))
    u = {state: paper.value(state, 0.8)[3] for state in "SELI"}
    false, true = 0.2 + 20 * theta, 0.8 * (1 - theta) ** 20
    good, bad = 20 * eta + 23, 4 * eta - 20 * theta + 21.8
    inspected = 0.8 * true * (good - 6) + 0.1 * (bad - 6 * (1 - true))
    gap = true * good + bad - inspected
    pull = false * (u["E"] - u["I"]) + true * (u["L"] - u["S"]) + 2 * gap * (20 - inspected)
    expected = np.clip(pull / (2 * gap**2), 0, 1)
    assert np.ptp(expected) > 0.05
    np.testing.assert_allclose(runs.control("alpha", 0.8).samples[:, 3], expected, atol=1e-10)


def test_shares_round_to_whole_players_and_theta_uses_their_own_degrees():
    game = so.seli().with_initial({"S": [1, 1, 1, 0], "I": [0, 0, 0, 1]})
    runs = so.simulate(game, {"alpha": 0.5}, 7, replications=2)
    assert runs.class_sizes.tolist() == [3, 2, 1, 1]
    assert runs.mean_field("theta", 0.0).mean == pytest.approx(20 / (3 + 20 + 15 + 20))
    few = so.simulate(game, {"alpha": 0.5}, [2, 0, 1, 0], replications=2)
    assert np.isnan(few.class_costs.mean).tolist() == [False, True, False, True]
    assert np.isfinite(few.cost.mean)


def test_a_seed_fixes_the_result():
    first, again, other = (
        so.simulate(so.seli(), {"alpha": 1}, 50, replications=3, seed=seed).cost.samples
        for seed in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).all()


def test_bands_are_students_intervals():
    samples = np.random.default_rng(0).normal(size=9)
    estimate = Estimate(samples)
    expected = stats.t.interval(0.9, 8, samples.mean(), stats.sem(samples))
    np.testing.assert_allclose(estimate.band(0.9), expected)
    assert estimate.spread(0.5) == pytest.approx(np.sort(samples)[[2, 6]])
    with pytest.raises(so.InputError, match="level"):
        estimate.band(95)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"players": 1}, "players must be a whole number"),
        ({"players": 1e4}, "players must be a whole number"),
        ({"players": [5, 5]}, "each of 4 classes"),
        ({"players": [5, [1], 5, 5]}, "players"),
        ({"replications": 0}, "replications"),
        ({"replications": 10**7}, "the limit is"),
        ({"seed": -1}, "seed"),
        ({"times": [0.5, 2.0]}, r"t must be in \[0, 0.9\]"),
        ({"times": []}, "must not be empty"),
        ({"feedback": True}, "feedback needs a value function"),
        ({"policy": {"alpha": 2}}, r"alpha must be in \[0, 1\]"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(so.InputError, match=message):
        so.simulate(so.seli(), **{"policy": {"alpha": 1}, "players": 10} | options)


def test_a_rate_that_the_finite_game_makes_infinite_is_reported():
    game = epidemic(lambda v: 1 / v.infected, initial=0.0)
    with pytest.raises(so.InputError, match=r"S→I is too fast to simulate.*infected = 0"):
        so.simulate(game, {}, 5, replications=2)


@pytest.mark.parametrize(
    "study",
    [
        lambda eq, **options: so.simulate(eq.game, eq, 10, replications=4, **options),
        lambda eq, **options: so.finite.distribution_error(eq, [4, 8], replications=4, **options),
        lambda eq, **options: so.finite.solve_exact(eq.game, 2, tol=1e-3, **options),
    ],
)
def test_progress_counts_up_to_its_total(study):
    seen = []
    study(so.solve(so.games.two_state(), "indirect", 1e-4), progress=lambda *x: seen.append(x))
    assert seen == sorted(seen) and seen[0][0] < 100 and seen[-1] == (100, 100)
