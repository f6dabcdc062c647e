import itertools

import finite_reference as reference
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import seli_ocp as so


def caution(**classes):
    """Players pay to lower their rate of infection, which the others' infections raise."""
    m = so.Model(["S", "I"])
    harm = m.parameter("harm", classes.get("harm", 1.0))
    infected = m.mean_field("infected", m.occupancy("I"), weight=harm)
    contact = m.control("contact", "S", bounds=(0, 1))
    m.transition("S", "I", contact * (0.3 + 2 * infected))
    m.transition("I", "S", 1.0)
    m.running_cost("S", (1 - contact) ** 2)
    m.running_cost("I", harm)
    m.terminal_cost("I", 0.2 * infected)
    return m.build(1.0, {"S": 0.7, "I": 0.3}, share=classes.get("share"))


@pytest.fixture(scope="module")
def limit():
    return so.solve(caution(), "indirect")


def test_the_equilibrium_is_that_of_the_game_written_player_by_player():
    harm = np.array([1.0, 1.0, 4.0])
    space = np.array(list(itertools.product((0, 1), repeat=3)))
    flipped = np.arange(8)[:, None] ^ np.array([4, 2, 1])
    seen = ((space @ harm)[:, None] - space * harm) / (harm.sum() - harm)

    def play(u):
        pressure = 0.3 + 2 * seen
        contact = np.clip(1 - pressure * (u[flipped, range(3)] - u) / 2, 0, 1)
        return contact, np.where(space, 1.0, contact * pressure)

    def slope(t, y):
        u = y.reshape(8, 3)
        contact, rate = play(u)
        moves = np.einsum("xq,xqp->xp", rate, u[flipped] - u[:, None])
        return -(np.where(space, harm, (1 - contact) ** 2) + moves).ravel()

    final = (0.2 * space * seen).ravel()
    u = solve_ivp(slope, (1, 0), final, rtol=1e-11, atol=1e-11).y[:, -1].reshape(8, 3)
    contact = play(u)[0]
    assert (contact == 0).any()

    exact = so.finite.solve_exact(caution(harm=[1, 4], share=[2 / 3, 1 / 3]), 3, tol=1e-6)
    for k, x in enumerate(space):
        (s,) = np.flatnonzero((exact.counts[..., 1] == [x[0] + x[1], x[2]]).all(axis=1))
        for p, c in enumerate(reference.CLASSES):
            assert exact.value("SI"[x[p]], 0.0)[c, s] == pytest.approx(u[k, p], 1e-6, 1e-6)
            if x[p] == 0:
                assert exact.control("contact", 0.0)[c, s] == pytest.approx(contact[k, p], abs=1e-5)
    start = np.where(space, 0.3, 0.7).prod(axis=1)
    np.testing.assert_allclose(exact.class_costs, (start @ u)[1:], rtol=1e-6)
    assert (exact.epsilon == 0).all() and exact.error_estimate < 1e-6


def test_a_policy_gives_the_master_equation():
    law, costs = reference.awkward_reference()
    exact = so.finite.solve_exact(reference.awkward_game(), 3, policy={"effort": reference.effort})
    expected = [law[tuple(counts.ravel())] for counts in exact.counts]
    np.testing.assert_allclose(exact.probability(1.0), expected, atol=1e-5)
    np.testing.assert_allclose(exact.class_costs, costs, rtol=1e-5)
    in_b = np.array([[key[1] / 2, key[4]] for key in law]).T @ list(law.values())
    np.testing.assert_allclose(exact.distribution("B", 1.0), in_b, atol=1e-5)
    assert exact.mean_field("busy", 1.0) == pytest.approx(in_b @ [0.4, 0.6], abs=1e-5)


def test_the_simulator_with_feedback_meets_the_exact_law(limit):
    runs = so.simulate(limit.game, limit, 4, replications=5000, feedback=True, times=2)
    exact = so.finite.solve_exact(limit.game, 4, policy=limit, feedback=True, tol=1e-3)
    law = dict(zip(map(tuple, exact.counts[:, 0]), exact.probability(1.0), strict=True))
    assert reference.p_value(reference.final_counts(runs), law) > 0.01
    assert abs(runs.cost.mean - exact.cost) < 3 * runs.cost.error


def test_the_value_error_falls_at_least_as_fast_as_one_over_n(limit):
    study = so.finite.value_error(limit, [8, 16, 32])
    assert study.slope <= -1 and study.slope_error == 0


def test_the_value_error_of_a_linear_cost_is_known():
    """Nobody moves, so the value is the others' infected fraction, whose variance is pq / N."""
    m = so.Model(["S", "I"])
    infected = m.mean_field("infected", m.occupancy("I"))
    m.running_cost("S", infected)
    solution = so.solve(m.build(1.0, {"S": 0.7, "I": 0.3}), "indirect")
    study = so.finite.value_error(solution, [1, 5])
    np.testing.assert_allclose(study.errors, [0.21, 0.21 / 5], rtol=1e-6)


def test_the_estimated_epsilon_brackets_the_exact_one(limit):
    exact = so.finite.solve_exact(limit.game, 40, policy=limit).epsilon
    gain = so.simulate(limit.game, limit, 40, replications=300, times=2).epsilon()
    assert gain.lower - 3 * gain.lower_error < exact < gain.upper + 3 * gain.upper_error
    assert exact / 2 < gain.lower < gain.upper < 2 * exact


def test_epsilon_of_a_fixed_policy_approaches_its_exploitability():
    game, policy = so.seli(), {"alpha": 1.0}
    gain = so.simulate(game, policy, 20_000, replications=10, times=2).epsilon()
    worst = gain.upper.argmax()
    exploitability = so.evaluate(game, policy, 1e-6).certificate.exploitability
    assert abs(gain.upper[worst] - exploitability) < 4 * gain.upper_error[worst]
    assert gain.upper_error[worst] < 0.02 * exploitability


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (so.seli(), {"players": 20}, r"\[8, 6, 4, 2\] players .* 77,616,000 values.* 200,000"),
        (so.seli(), {"players": 10**9}, r"about 1e\d+ values"),
        (caution(), {"players": 3, "tol": 1e-14}, "tol must be"),
        (caution(), {"players": 3, "feedback": True}, "no policy"),
        (caution().add_budget("b", {"I": 1}, limit=1), {"players": 3}, "budget 'b'"),
    ],
)
def test_the_exact_game_refuses(game, options, message):
    with pytest.raises(so.InputError, match=message):
        so.finite.solve_exact(game, **options)


def test_the_studies_refuse(limit, paper):
    with pytest.raises(so.InputError, match="two different sizes"):
        so.finite.distribution_error(limit, [10, 10])
    with pytest.raises(so.InputError, match="'degree 20' without a player"):
        so.finite.distribution_error(paper, [3, 100])
    with pytest.raises(so.InputError, match="must be an equilibrium"):
        so.finite.value_error(so.evaluate(limit.game, {"contact": 1}))
    with pytest.raises(so.InputError, match="its own players make"):
        so.finite.value_error(so.best_response(limit.game, {"infected": 0.9}, "indirect"))
