"""The planner's optimum, against reference values, a closed form and perturbed policies."""

import casadi as ca
import numpy as np
import pytest

import seli_ocp as so


# From SciPy at rtol 1e-11, computed without this package: cost of vaccinating, τ, both mean costs.
@pytest.mark.parametrize(
    ("price", "switch", "least", "selfish"),
    [(0.5, 0.032439, 0.68167109, 0.68229678), (0.8, 0.010637, 0.69904047, 0.70169504)],
)
def test_vaccination(price, switch, least, selfish):
    game = so.games.vaccination(vaccination_cost=price)
    optimum = so.solve_planner(game)
    assert optimum.junctions[0] == pytest.approx([switch], abs=5e-7)
    assert optimum.cost == pytest.approx(least, abs=5e-9)
    eq = so.solve(game, "indirect")
    assert so.price_of_anarchy(eq) == pytest.approx(selfish / least, abs=2e-8)


def test_two_states():
    """The mean terminal cost is −M², so the planner acts like a player whose reward is doubled."""
    optimum = so.solve_planner(so.games.two_state(horizon=1), 1e-10)
    roots = np.roots([4, 0, -3, -0.25])  # the equilibria's cubic, with 2T in place of T
    assert optimum.mean_field("mean", 1) == pytest.approx(roots.max(), abs=1e-10)
    with pytest.raises(so.InputError, match="ratio means nothing"):
        so.price_of_anarchy(so.solve(optimum.game))


def test_no_nearby_policy_does_better_in_seli(tmp_path):
    game = so.seli(attack_rate=0.8)
    optimum = so.solve_planner(game)
    followed = so.evaluate(game, optimum)
    assert followed.class_costs == pytest.approx(optimum.class_costs, abs=1e-7)
    assert followed.certificate.exploitability > 1e-3
    assert optimum.cost < so.solve(game, "indirect").cost - 0.1
    for shift in (-0.02, 0.02):

        def policy(t, shift=shift):
            alpha = optimum.control("alpha", t)
            return alpha + shift * alpha * (1 - alpha)

        assert 1e-6 < so.evaluate(game, {"alpha": policy}, 1e-7).cost - optimum.cost < 1e-2
    optimum.save(tmp_path / "optimum.npz")
    assert so.load(tmp_path / "optimum.npz").mean_fields == ("theta", "eta")


def test_the_planner_keeps_a_budget():
    game = so.games.vaccination().add_budget("doses", {"S": lambda v: v.vaccination}, limit=0.03)
    optimum = so.solve_planner(game)
    assert optimum.shadow_prices["doses"][0] > 0
    t = np.linspace(0, optimum.junctions[0][0], 2001)
    assert np.trapezoid(10 * optimum.distribution("S", t)[0], t) == pytest.approx(0.03, abs=1e-8)


def lock_in():
    m = so.Model(["A", "B"])
    x = m.mean_field("x", m.occupancy("A"))
    for state, other, own, rent in (("A", "B", x, 0.3), ("B", "A", 1 - x, 0)):
        leave = m.control("leave_" + state, state, bounds=(0, 5))
        m.transition(state, other, leave)
        m.running_cost(state, leave**2 / 2 + (1 - own) + rent)
    return m.build(horizon=20, initial={"A": 0.9, "B": 0.1})


def outbreak(final_size=False):
    m = so.Model(["S", "I", "R"])
    infected = m.mean_field("infected", m.occupancy("I"))
    m.mean_field("susceptible", m.occupancy("S"))
    m.transition("S", "I", 0.5 * (1 - m.control("u", "S", bounds=(0, 0.5))) * infected)
    m.transition("I", "R", 0.25)
    for state in "IR" if final_size else "":
        m.terminal_cost(state, 1)
    return m.build(100, {"S": 0.99, "I": 0.01})


def test_the_planner_leaves_the_equilibriums_basin():
    game = lock_in()
    eq = so.solve(game, "indirect")
    planned = so.solve_planner(game, guess=eq)
    moved = so.evaluate(game, {"leave_A": 1.0, "leave_B": 0.0})
    assert planned.cost < moved.cost < eq.cost / 3
    best, *others = planned.local_optima
    (local,) = (x for x in others if "the guess" in x.starts)
    assert best.cost == planned.cost == pytest.approx(1.477650, abs=1e-6)
    assert so.evaluate(game, local.policy).cost == pytest.approx(6.178856, abs=2e-3)
    assert so.price_of_anarchy(eq) == pytest.approx(4.19403, abs=1e-5)


def test_a_maximum_is_not_returned():
    m = so.Model(["A"])
    a = m.control("a", "A", bounds=(-1, 1))
    m.running_cost("A", a**2 / 2 - m.mean_field("Q", a * m.occupancy("A")) ** 2)
    assert so.solve_planner(m.build(1, "A")).cost == pytest.approx(-0.5)


def test_a_bang_bang_lockdown_from_a_guess_near_it():
    # The optimum is that of test_planner_levers.py, as this budget is on calendar time.
    game = outbreak(final_size=True)
    game = game.add_budget("days", {"S": lambda v: v.u / ca.fmax(v.susceptible, 1e-3)}, limit=10)
    planned = so.solve_planner(game, 1e-6, guess={"u": so.Steps([14.3386, 34.3386], [0, 0.5, 0])})
    assert planned.cost == pytest.approx(0.60490252, abs=1e-7)
    assert planned.junctions[0] == pytest.approx([14.18021, 34.18021], abs=1e-5)


def test_a_budget_that_no_equilibrium_keeps():
    overshoot = dict.fromkeys("SIR", lambda v: ca.fmax(v.infected - 0.1, 0) ** 2)
    game = outbreak().add_running_cost("S", lambda v: v.u**2)
    planned = so.solve_planner(game.add_budget("overshoot", overshoot, limit=1e-5), 1e-6)
    assert planned.cost == pytest.approx(0.311804, abs=1e-6)


def test_an_optimum_that_crosses_a_step_is_refused():
    m = so.Model(["A", "B"])
    a, moved = m.control("a", "A", bounds=(0, 2)), m.mean_field("moved", m.occupancy("B"))
    m.transition("A", "B", a)
    m.running_cost("A", 1 + a**2)
    m.running_cost("B", ca.if_else(moved > 0.3, 0.01, 0))
    with pytest.raises(so.ConvergenceError, match=r"threshold at which a term has a step"):
        so.solve_planner(m.build(3, "A"))
