"""Derivatives of policies, stationary equilibria and plans, and on a parameter's bound."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seli_ocp as so
from seli_ocp.plotting import style


def close(found, expected, tol=2e-7):
    assert_allclose(found, expected, rtol=0, atol=tol)


def leaving(**parameters):
    """Players leave A at the rate speed·a. That costs a²/2, and ending in A costs `fine`."""
    m = so.Model(["A", "B"])
    a = m.control("a", "A", bounds=(0, m.parameter("most", 2.0)))
    m.transition("A", "B", m.parameter("speed", 1.0) * a)
    m.mean_field("left", m.occupancy("A"))
    m.running_cost("A", a**2 / 2)
    m.terminal_cost("A", m.parameter("fine", 1.0))
    return m.build(1.0, "A").with_parameters(**parameters)


def test_a_policy_is_held_fixed():
    """Under a = 2 until t = 0.5 and a = 1 after, exp(−speed·(T + 0.5)) are left at T."""
    by = so.sensitivities(so.evaluate(leaving(), {"a": so.Steps([0.5], [2, 1])}))
    left = np.exp(-1.5)
    close(by["speed"].mean_field("left", [0.25, 1.0]), [-0.5 * np.exp(-0.5), -1.5 * left])
    close([by["fine"].cost, by["horizon"].mean_field("left", 1.0)], [left, -left])
    close(by["horizon"].cost, left / 2 - left)
    close([by["most"].cost, *by["most"].control("a", 0.2), *by["speed"].junctions[0]], 0)


def test_a_policy_with_feedback_through_the_mean_fields():
    game, policy, t = so.seli(degree=10), {"alpha": lambda t: 1 - t}, [0.3, 0.9]
    by = so.sensitivities(so.evaluate(game, policy), "attack_rate")["attack_rate"]
    low, high = (
        so.evaluate(game.with_parameters(attack_rate=0.2 + h), policy, 1e-11) for h in (-1e-5, 1e-5)
    )
    for read in (
        lambda x: x.mean_field("theta", t),
        lambda x: x.output("qoi", t),
        lambda x: x.cost,
    ):
        assert_allclose(read(by), (read(high) - read(low)) / 2e-5, rtol=1e-6)


def test_a_step_that_falls_on_a_jump_of_the_policy_has_no_derivative():
    game = leaving(speed=so.Steps([0.5], [1, 3]))
    apart, together = (so.evaluate(game, {"a": so.Steps([t], [2, 1])}) for t in (0.25, 0.5))
    close(so.sensitivities(apart)["speed.time_0"].mean_field("left", 1.0), 2 * np.exp(-2.25))
    assert list(so.sensitivities(together).unavailable) == ["speed.time_0"]


@pytest.mark.parametrize(("term", "value", "slope"), [(ca.fabs, 0.0, 1), (ca.floor, 0.0, 0)])
def test_a_kink_on_a_parameters_bound_is_seen_from_inside(term, value, slope):
    """A cost in both states adds itself to the total, and changes nothing else."""
    game = leaving().add_parameter("p", value, bounds=(0, 1))
    for state in game.states:
        game = game.add_running_cost(state, lambda v: term(v.p))
    by = so.sensitivities(so.solve(game, "indirect"), "p")["p"]
    close([by.cost, *by.value("B", 0.25), by.mean_field("left", 1.0)], [slope, 0.75 * slope, 0])


def test_a_kink_in_an_output_on_an_upper_bound():
    game = leaving().add_parameter("p", 1.0, bounds=(0, 1))
    eq = so.solve(game.add_output("gap", lambda v: ca.fabs(1 - v.p)), "indirect")
    close(so.sensitivities(eq, "p")["p"].output("gap", 0.5), [-1])


def test_a_controls_bounds_that_coincide():
    """With a little room, everyone uses all of it: exp(−most·t) are left."""
    by = so.sensitivities(so.solve(leaving(most=0), "indirect"), "most")["most"]
    close([by.cost, *by.control("a", 0.3), by.mean_field("left", 0.4)], [-1, 1, -0.4])


def test_an_arc_that_opens_at_the_horizon():
    """Leaving costs T − t, so players leave once that is below the fine: for the last `fine`."""
    game = leaving(fine=0).add_parameter("p", 0.0, bounds=(0, None))
    game = game.with_running_cost("A", lambda v: v.a * (1 - v.t)).with_terminal_cost(
        "A", lambda v: v.p
    )
    by = so.sensitivities(so.solve(game, "indirect"), "p")["p"]
    close([by.cost, *by.mean_field("left", [0.999, 1.0])], [1, 0, -2])


def test_an_infinite_slope_on_a_bound_is_still_refused():
    game = leaving().add_parameter("p", 0.0, bounds=(0, None))
    eq = so.solve(game.add_running_cost("A", lambda v: ca.sqrt(v.p)), "indirect")
    with pytest.raises(so.InputError, match="no finite derivative"):
        so.sensitivities(eq, "p")


def test_a_mixed_stationary_equilibrium():
    """inside = (outside_cost − entry_cost·exit_rate/entry_rate)/crowding_cost."""
    by = so.sensitivities(so.solve_stationary(so.games.entry()))
    slopes = [0.025, -0.1, 0.5, -0.125, -0.225]
    names = ["entry_rate", "exit_rate", "outside_cost", "entry_cost", "crowding_cost"]
    assert list(by) == names and "<table" in by._repr_html_()
    close([by[name].mean_field("inside") for name in names], slopes)
    close(by["crowding_cost"].control("enter"), [0.25 / 0.55**2 * -0.225])
    ax = so.plotting.plot_sensitivities(by, "inside", scaled=False, ax=style.panels()[1][0])
    close(ax.patches[0].get_width(), 0.5)
    for call, cause in [
        (lambda: by["horizon"], "has no horizon"),
        (lambda: by["exit_rate"].junctions, "no junctions"),
        (lambda: by["exit_rate"].mean_field("inside", 1.0), "takes no t"),
    ]:
        with pytest.raises(so.InputError, match=cause):
            call()


def test_a_stationary_equilibrium_on_a_bound_and_at_a_corner():
    """With a return rate r, r/(r + 1) are in A. Entry stops when the cost outside falls to 0.1."""
    game = leaving().with_bounds("a", (1, 1)).add_parameter("r", 0.0)
    rest = so.solve_stationary(game.add_rate("B", "A", lambda v: v.r))
    close(so.sensitivities(rest, "r")["r"].distribution(["A", "B"]), [[1], [-1]])
    with pytest.raises(so.InputError, match="corner"):
        so.sensitivities(so.solve_stationary(so.games.entry(outside_cost=0.1)), "outside_cost")


def test_classes_that_mix_alike_leave_only_the_mean_field_determined():
    rest = so.solve_stationary(so.games.entry(share=[0.3, 0.7]))
    by = so.sensitivities(rest, "entry_rate")["entry_rate"]
    close(by.mean_field("inside"), 0.025)
    with pytest.raises(so.ConvergenceError, match="may not determine"):
        by.control("enter")


def test_an_unstable_stationary_equilibrium_keeps_its_branch():
    """At x = 1/2 nobody moves by choice, and the value is conformity/(2·discount)."""
    rest = so.solve_stationary(so.games.herding(), guess={"x": 0.5})
    by = so.sensitivities(rest, "discount")["discount"]
    close([by.mean_field("x"), *by.value("a"), by.cost], [0, -3, 0], 1e-6)


def test_a_plan_with_a_lever_and_a_total():
    """A total E of speed² is best spent evenly, at √(E/T). Then exp(−√(E·T)) are left."""
    game = leaving().with_bounds("a", (1, 1)).with_running_cost("A", 0)
    game = game.add_output("flow", lambda v: v.speed * v.left)
    effort = {"effort": (lambda v: v.speed**2, 4.0)}
    plan = pickle.loads(
        pickle.dumps(so.solve_planner(game, levers={"speed": (0, 5)}, totals=effort))
    )
    by, left = so.sensitivities(plan, ["effort.limit", "horizon"]), np.exp(-2)
    close([by["effort.limit"].cost, by["horizon"].cost], [-left / 4, -left])
    close([each.parameter("speed", 0.3) for each in by.values()], [[1 / 4], [-1]])
    close(by["effort.limit"].shadow_prices["effort"], -3 / 32 * left)
    close(by["effort.limit"].output("flow", 0.25), [np.exp(-0.5) / 8])
    with pytest.raises(so.InputError, match="is a lever"):
        so.sensitivities(plan, "speed")


def test_a_plan_beside_the_junction_at_which_its_cap_begins():
    """Entry is at full rate until the cap c binds, at t = −log(1 − c/0.8)/2.5."""
    plan = so.solve_planner(so.games.entry(), caps={"crowd": (lambda v: v.inside, 0.15)})
    by, start = so.sensitivities(plan, "crowd.limit")["crowd.limit"], -np.log(1 - 0.15 / 0.8) / 2.5
    close(by.junctions[0][0], 0.4 / 0.65)
    close(by.mean_field("inside", [start - 1e-6, start + 1e-6]), [0, 1])
    close(by.control("enter", start + 1e-6), [0.25 / 0.85**2])
    close(by.cost, -plan.shadow_prices["crowd"])


def test_a_tiny_parameter_is_not_lost_in_the_solves_tolerance():
    """A step in proportion to p = 1e-12 would move nothing, and show a derivative of zero."""
    game = leaving().add_parameter("p", 0.0).add_running_cost("A", lambda v: v.p * v.left)
    tiny, zero = (
        so.sensitivities(so.solve_planner(game.with_parameters(p=p), 1e-4), "p", tol=1e-4)["p"]
        for p in (1e-12, 0.0)
    )
    close(tiny.mean_field("left", 1.0), zero.mean_field("left", 1.0), 1e-4)
    assert zero.mean_field("left", 1.0) < -0.01


def test_a_plain_plan_obeys_the_envelope_theorem():
    """The planner pays fine·left at T, and to first order gains nothing by planning again."""
    plan = so.solve_planner(leaving(fine=lambda v: v.speed).add_running_cost("A", lambda v: v.left))
    close(so.sensitivities(plan, "fine")["fine"].cost, plan.mean_field("left", 1.0))


def test_the_horizon_of_a_stationary_game_spreads_its_budget():
    """The budget holds the flow into B at 1/T, and so the share in B too."""
    m = so.Model(["A", "B"])
    a = m.control("a", "A", bounds=(0, None))
    m.transition("A", "B", a)
    m.transition("B", "A", 1)
    m.running_cost("A", 5 + a**2 / 2)
    m.budget("effort", {"A": a, "B": 0}, limit=1)
    m.mean_field("b", m.occupancy("B"))
    game = m.build(4, "A")
    by = so.sensitivities(so.solve_stationary(game))
    assert by["horizon"].mean_field("b") == pytest.approx(-1 / 16, abs=1e-7)
    swept = so.sweep(game, {"horizon": [4, 5]}, solver=so.solve_stationary, workers=1)
    assert swept["b"] == pytest.approx([1 / 4, 1 / 5], abs=1e-8)


def test_a_parameter_whose_nearby_games_are_refused_leaves_the_others_their_derivatives():
    """A stationary budget allows no discount. It holds the share in B at speed/4."""
    m = so.Model(["A", "B"])
    a = m.control("a", "A", bounds=(0, None))
    m.transition("A", "B", m.parameter("speed", 1.0) * a)
    m.transition("B", "A", 1)
    m.running_cost("A", 5 + a**2 / 2)
    m.budget("effort", {"A": a, "B": 0}, limit=1)
    m.mean_field("b", m.occupancy("B"))
    rest = so.solve_stationary(m.build(4, "A", discount=m.parameter("rho", 0, bounds=(0, None))))
    by = so.sensitivities(rest)
    close(by["speed"].mean_field("b"), 1 / 4)
    assert list(by.unavailable) == ["rho"] and "no stationary price" in by.unavailable["rho"]
    with pytest.raises(so.InputError, match="no derivative by rho"):
        so.sensitivities(rest, "rho")
