"""Small games whose stationary equations have a solution that is not the answer."""

import casadi as ca
import numpy as np
import pytest
from stationary_campaign import RandomGame

import seli_ocp as so
from seli_ocp.numerics.failures import OutOfShare
from seli_ocp.numerics.history import History
from seli_ocp.numerics.newton import Trial
from seli_ocp.solvers.stationary_strategies import RootFinder
from seli_ocp.systems.stationary import flow, system
from seli_ocp.systems.stationary.linearisation import has_growing_mode


def close(expected):
    return pytest.approx(expected, rel=0, abs=1e-10)


def strains(first, second, **initial):
    m = so.Model(["S", "I", "J"])
    for state, name, rate in (("I", "x", first), ("J", "y", second)):
        m.transition("S", state, rate * m.mean_field(name, m.occupancy(state)))
        m.transition(state, "S", 1)
    return m.build(1, {"S": 1 - sum(initial.values()), **initial})


def test_of_two_seeded_strains_the_stronger_persists():
    rest = so.solve_stationary(strains(1.5, 1.6, I=1e-3, J=1e-3))
    assert rest.mean_field(["x", "y"]) == close([0, 0.375])


def test_a_strain_without_a_seed_stays_absent_and_does_not_shorten_the_steps(monkeypatch):
    steps, step = [], flow.advance
    monkeypatch.setattr(flow, "advance", lambda *x: steps.append(x) or step(*x))
    assert so.solve_stationary(strains(2, 5, I=0.4)).mean_field(["x", "y"]) == close([0.5, 0])
    assert len(steps) < 20


def test_two_groups_that_lean_both_leave_the_unstable_point():
    m = so.Model(["A", "B"])
    w = m.parameter("w", [1, 0])
    x, y = (m.mean_field(k, m.occupancy("A"), weight=v) for k, v in (("x", w), ("y", 1 - w)))
    own = w * x + (1 - w) * y
    m.transition("B", "A", own**2)
    m.transition("A", "B", (1 - own) ** 2)
    rest = so.solve_stationary(
        m.build(1, {"A": [0.501, 0.499], "B": [0.499, 0.501]}, share=[0.5, 0.5])
    )
    assert rest.mean_field(["x", "y"]) == close([1, 0])


@pytest.mark.parametrize("count", [2, 200])
def test_an_even_number_of_growing_modes_is_seen(count):
    damped = np.linspace(0.1, 2, count)
    assert not has_growing_mode(lambda x: damped * x, count)
    assert has_growing_mode(lambda x: np.append([-3, -3], damped[2:]) * x, count)


@pytest.mark.parametrize(("start", "expected"), [(0.6, 0), (0.7, 0.7)])
def test_the_rest_is_the_one_that_the_motion_comes_to(start, expected):
    """As SciPy's `solve_ivp` finds: with no controls the motion is an ODE."""
    m = so.Model(["A", "B", "C"])
    m.transition("A", "B", 10 * m.mean_field("x", m.occupancy("B")) ** 2)
    m.transition("B", "A", 2.1)
    m.transition("C", "A", 1)
    rest = so.solve_stationary(m.build(1, {"B": start, "C": 1 - start}))
    assert rest.mean_field("x") == close(expected)


def test_a_race_of_seeds_is_followed_beneath_a_larger_motion():
    """By `solve_ivp`, J wins from a seed above 3.4e-7."""
    m = so.Model(["S", "I", "J", "C"])
    x, y = m.mean_field("x", m.occupancy("I")), m.mean_field("y", m.occupancy("J"))
    for state, rate, rival in (("I", 3 * x, y), ("J", 2.5 * y, x)):
        m.transition("S", state, rate)
        m.transition(state, "S", 1 + 6 * rival)
    m.transition("C", "S", 0.1)
    rest = so.solve_stationary(m.build(1, {"S": 0.5 - 7.01e-7, "I": 1e-9, "J": 7e-7, "C": 0.5}))
    assert rest.mean_field(["x", "y"]) == close([0, 0.6])


def exit_game(rent, is_choice=False):
    m = so.Model(["A", "B"])
    a = m.choice(["a", "stay"], "A")[0] if is_choice else m.control("a", "A", bounds=(0, 1))
    m.mean_field("x", m.occupancy("A"))
    m.transition("A", "B", a)
    m.running_cost("A", rent + a / 2)
    return m.build(1, "A")


@pytest.mark.parametrize("guess", [{"a": 1}, {"a": 1, "stay": 0}])
def test_a_guess_does_not_decide_between_closed_sets(guess):
    with pytest.raises(so.InputError, match=r"\{A\}, \{B\}.*A→B.*no discount"):
        so.solve_stationary(exit_game(0, is_choice="stay" in guess), guess=guess)


def test_players_leave_a_state_in_which_staying_costs_more():
    rest = so.solve_stationary(exit_game(1e-6), guess={"a": 1})
    assert [*rest.control("a"), *rest.value("A")] == close([1, 0.500001])


def fading(cost, seed=0.1):
    m = so.Model(["S", "I"])
    x = m.mean_field("x", m.occupancy("I"))
    m.transition("S", "I", 0.9 * x)
    m.transition("I", "S", 1)
    m.running_cost("S", cost(x))
    return m.build(1, {"S": 1 - seed, "I": seed}, discount=0.1)


def filling():
    m = so.Model(["A", "B", "C"])
    x = m.mean_field("x", m.occupancy("A") + m.occupancy("B"))
    for move in (("A", "B", 0.3), ("B", "A", 0.9), ("C", "A", 1)):
        m.transition(*move)
    for state in "AB":
        m.running_cost(state, ca.if_else(x >= 1, 1, 0))
    return m.build(1, "C", discount=0.1)


@pytest.mark.parametrize(
    ("game", "level"), [(filling(), 1), (fading(lambda x: x > 0), 0), (fading(ca.ceil), 0)]
)
def test_rounding_does_not_decide_a_step(game, level):
    with pytest.raises(so.ConvergenceError, match=f"threshold x = {level},"):
        so.solve_stationary(game)


@pytest.mark.parametrize(
    "game", [fading(lambda x: x > 0, seed=0), fading(lambda x: ca.if_else(x > 0, x, 0))]
)
def test_a_threshold_is_harmless_at_an_exact_zero_or_without_a_step(game):
    assert so.solve_stationary(game).value("S") == close([0])


def reluctant(temperature, fees):
    m = so.Model(["A", "B"])
    for state, other, fee in zip("AB", "BA", fees, strict=True):
        go, _ = m.choice([f"leave_{state}", f"stay_{state}"], state, temperature=temperature)
        m.transition(state, other, go)
        m.running_cost(state, fee * go)
    return m.build(1, "A", discount=0.1)


@pytest.mark.parametrize("fees", [(2, 2.5), (1.8, 2.5)], ids=["both floored", "one floored"])
def test_the_floor_of_a_softmax_does_not_decide_the_distribution(fees):
    with pytest.raises(so.ConvergenceError, match="probabilities below 1e-40"):
        so.solve_stationary(reluctant(0.02, fees))


def test_a_floor_that_changes_nothing_is_harmless():
    assert so.solve_stationary(reluctant(0.02, (1, 2.5))).distribution("A") == close([0])


@pytest.mark.parametrize("factor", ["control", "field"])
def test_a_rate_that_is_small_by_its_factor_still_drains_a_set(factor):
    m = so.Model(["A", "B", "C"])
    m.transition("A", "B", 1)
    m.transition("B", "A", 1)
    a = m.control("a", "B", bounds=(1, 2))
    m.running_cost("B", a)
    m.transition(
        "B", "C", 1e-13 * (a if factor == "control" else 1 + m.mean_field("x", m.occupancy("C")))
    )
    assert so.solve_stationary(m.build(1, "A", discount=0.1)).distribution("C") == close([1])


def test_the_centre_of_a_wide_cycle(monkeypatch):
    # The motion circles for as many steps as it is given.
    monkeypatch.setattr("seli_ocp.systems.stationary.flow._MOST_STEPS", 100)
    m, speeds = so.Model(["a", "b", "c"]), np.array([1, 2, 3])
    for source, target, speed in zip("abc", "bca", speeds.tolist(), strict=True):
        x = m.mean_field(f"in_{target}", m.occupancy(target))
        m.transition(source, target, speed * x**2 + 0.001)
    rest = so.solve_stationary(m.build(1, {"a": 0.5, "b": 0.3, "c": 0.2}))
    mass = rest.distribution(["a", "b", "c"])[:, 0]
    flux = mass * (speeds * np.roll(mass, -1) ** 2 + 0.001)
    assert flux == close(np.roll(flux, 1))


def test_migration_that_comes_to_a_halt_depends_on_its_path_even_with_no_discount():
    m = so.Model(["A", "B"])
    x = m.mean_field("x", m.occupancy("A"))
    for town, other, crowding in (("A", "B", x), ("B", "A", 1 - x)):
        a = m.control(f"leave_{town}", town, bounds=(0, 1))
        m.transition(town, other, a)
        m.running_cost(town, a**2 / 2 + a / 10 + crowding)
    rest = so.solve_stationary(m.build(1, {"A": 0.5, "B": 0.5}, discount=1))
    with pytest.raises(so.InputError, match=r"whole path there, as the rate A→B or B→A"):
        so.solve_stationary(m.build(1, {"A": 0.8, "B": 0.2}), guess=rest)


def test_a_motion_that_runs_out_of_its_share_goes_on_before_an_unstable_root_counts(monkeypatch):
    shares = iter([True, True])

    def check_share(_):
        if next(shares, False):
            raise OutOfShare

    monkeypatch.setattr(History, "check_share", check_share)
    assert so.solve_stationary(strains(2, 0, I=1e-6)).mean_field("x") == close(0.5)
    assert not list(shares)


def test_a_lost_branch_of_smoothed_games_is_not_followed_at_every_weight(monkeypatch):
    weights = []
    monkeypatch.setattr(RootFinder, "_followed", lambda *x: x[2] and weights.append(x[3]))
    with pytest.raises(so.InputError, match="several closed sets"):
        so.solve_stationary(RandomGame(189).build())
    assert weights == [1 / 16, 1 / 64]


@pytest.mark.parametrize(("size", "is_blamed"), [(1e-4, True), (0.5, False)])
def test_only_a_stall_near_a_root_is_put_down_to_the_games_scales(monkeypatch, size, is_blamed):
    monkeypatch.setattr(system, "_measured_step", lambda x, _: Trial(x, size, False, True))
    with pytest.raises(so.ConvergenceError, match="stalled") as caught:
        so.solve_stationary(strains(2, 0, I=0.4))
    assert ("orders of magnitude" in str(caught.value)) == is_blamed
