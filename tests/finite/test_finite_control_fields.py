"""Mean fields of controls in the finite game, against a master equation for each player."""

from functools import cache

import casadi as ca
import finite_reference as reference
import numpy as np
import pytest
from finite_reference import CLASSES, WEIGHTS, within

import seli_ocp as so

# At t = 0.4 the first class turns careful and the second reckless. Only a mean field uses `rest`.
POLICY = {
    "meet": so.Steps([0.4], [[2.0, 0.0], [0.5, 2.0]]),
    "rest": lambda t: t,
}


def meetings():
    m = so.Model(["S", "I"], name="meetings")
    meet, rest = m.control("meet", "I", bounds=(0, 2)), m.control("rest", "S", bounds=(0, 1))
    weight = m.parameter("weight", [1, 3])
    risk = m.mean_field("risk", meet**2 * m.occupancy("I"), weight=weight)
    calm = m.mean_field("calm", rest * m.occupancy("S"))
    m.transition("S", "I", 0.2 + 2 * risk)
    m.transition("I", "S", 1 + meet)
    m.running_cost("S", ca.sqrt(calm))
    m.running_cost("I", (meet - 1) ** 2 + risk)
    m.terminal_cost("S", risk)
    m.output("alarm", 2 * risk + meet)
    return m.build(1.0, {"S": 0.5, "I": 0.5}, share=[2 / 3, 1 / 3], discount=0.7)


def meet(t, p):
    return ((2.0, 0.0) if t < 0.4 else (0.5, 2.0))[CLASSES[p]]


def risk(t, x, among):
    total = sum(WEIGHTS[q] * meet(t, q) ** 2 * x[q] for q in among)
    return total / sum(WEIGHTS[q] for q in among)


@cache
def by_hand():
    """The law of the players' final states, and each class's cost."""

    def rates(t, x, p):
        return {0: 1 + meet(t, p)} if x[p] else {1: 0.2 + 2 * risk(t, x, {0, 1, 2} - {p})}

    def running(t, x, p):
        ill = (meet(t, p) - 1) ** 2 + risk(t, x, {0, 1, 2} - {p})
        return np.exp(-0.7 * t) * (ill if x[p] else np.sqrt(t * (2 - sum(x)) / 2))

    law, costs = reference.master_equation([(0.5, 0.5)] * 3, rates, (0.0, 0.4, 1.0), running)
    for p in range(3):
        final = sum(law[x] * risk(1.0, x, {0, 1, 2} - {p}) for x in law if not x[p])
        costs[p] += np.exp(-0.7) * final
    return law, costs[1:]


@pytest.fixture(params=["dense", "sparse"])
def game(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr("seli_ocp.model.formulas.MOST_DENSE_STATES", 0)
    return meetings()


def test_the_whole_law_and_the_costs_of_three_players_are_the_master_equations(game):
    law, costs = by_hand()
    runs = so.simulate(game, POLICY, 3, replications=4000, times=2)
    counts = reference.counts_law(law, CLASSES, 2)
    assert reference.p_value(reference.final_counts(runs), counts) > 0.01
    assert within(runs.class_costs, costs, 3.0)


def test_so_are_those_of_the_exact_game_with_a_policy(game):
    law, costs = by_hand()
    exact = so.finite.solve_exact(game, 3, policy=POLICY, tol=1e-3, times=2)
    assert exact.class_costs == pytest.approx(costs, abs=1e-4)
    expected = sum(law[x] * risk(1.0, x, range(3)) for x in law)
    assert exact.mean_field("risk", 1.0) == pytest.approx(expected, abs=1e-4)


def test_each_run_reports_what_its_players_do_on_both_sides_of_a_jump(game):
    times = [0.399, 0.4, 1.0]
    runs = so.simulate(game, POLICY, [4, 2], replications=20, times=times)
    ill = runs.distribution("I").samples * runs.class_sizes[:, None]  # (runs, classes, times)
    controls = np.array([[meet(t, p) for t in times] for p in (0, 2)])
    expected = np.array([1, 3]) @ (controls**2 * ill) / 10
    assert runs.mean_field("risk").samples == pytest.approx(expected, abs=1e-12)
    alarm = 2 * expected[:, None] + controls
    assert runs.output("alarm").samples == pytest.approx(alarm, abs=1e-12)


def test_many_firms_approach_the_sales_games_known_answer():
    eq = so.solve(so.games.sales(), "indirect", 1e-6)
    runs = so.simulate(eq.game, eq, 1000, replications=10, times=3)
    assert within(runs.mean_field("Q"), [1.0214624, 0.7728350, 0.4166021])
    assert within(runs.cost, -4.0692757)
    gain = runs.epsilon()
    assert 0 < gain.upper[0] < 0.01
    study = so.finite.distribution_error(eq, [20, 500], replications=20)
    assert study.slope == pytest.approx(-1, abs=0.25)


def test_the_exact_epsilon_is_known_where_no_rate_reads_the_mean_field():
    # Nobody moves, so against the others' a = 1 the best is a = 1/2, which gains 1/4 for a time 2.
    m = so.Model(["only"])
    a = m.control("a", "only", bounds=(0, 2))
    m.running_cost("only", a**2 - a * m.mean_field("mean", a * m.occupancy("only")))
    exact = so.finite.solve_exact(m.build(2.0, "only"), 3, policy={"a": 1.0})
    assert exact.epsilon == pytest.approx([0.5], abs=1e-6)


def test_what_needs_a_game_at_every_instant_is_refused_by_name():
    game = meetings()
    limit = so.evaluate(game, {"meet": 1.0, "rest": 0.5}, 1e-4)
    eq = so.solve(so.games.sales(horizon=0.3), "indirect", 1e-4)
    for call, message in [
        (lambda: so.simulate(game, limit, 6, feedback=True), "feedback .* controls 'risk'"),
        (lambda: so.finite.solve_exact(game, 3), "exact equilibrium .* controls 'risk'"),
        (
            lambda: so.finite.solve_exact(game, 3, policy=limit, tol=1e-2).epsilon,
            "epsilon .* 'risk'",
        ),
        (lambda: so.finite.value_error(eq, [2, 3]), "exact equilibrium .* controls 'Q'"),
    ]:
        with pytest.raises(so.InputError, match=message):
            call()


def test_a_response_to_other_mean_fields_is_no_limit():
    response = so.best_response(so.games.sales(horizon=0.3), {"Q": 0.1}, "indirect", 1e-4)
    with pytest.raises(so.InputError, match="Q is not the one that its own players make"):
        so.finite.distribution_error(response, [10, 20])


def test_a_graph_refuses_a_mean_field_of_controls():
    m = so.Model(["S", "E", "L", "I"])
    m.parameter("degree", 1)
    alpha = m.control("alpha", "S", bounds=(0, 1))
    m.mean_field("theta", m.occupancy("I"))
    m.mean_field("eta", alpha * m.occupancy("S"))
    with pytest.raises(so.InputError, match="'eta' cannot be a mean field of controls"):
        so.finite.simulate_graph(m.build(1.0, "S"), {"alpha": 1.0}, [[0, 1]])
