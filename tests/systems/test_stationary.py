"""Stationary equilibria against closed forms, reference values, SciPy and long horizons."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import fsolve, minimize_scalar
from stationary_campaign import CONVEX, RandomGame

import seli_ocp as so
from seli_ocp.model import levels
from seli_ocp.numerics import memory
from seli_ocp.systems.stationary import flow

HERD = 0.780211782599


def close(expected, tolerance=1e-10):
    return pytest.approx(expected, rel=0, abs=tolerance)


def two_states(cost=lambda a: a**2, bounds=(0, 1), **options):
    m = so.Model(["a", "b"])
    p = m.control("p", "a", bounds=bounds)
    m.transition("a", "b", 1)
    m.transition("b", "a", 1)
    m.running_cost("a", cost(p))
    return m.build(1, "a", **options)


def test_herding_with_a_discount_and_without_in_one_class_each():
    rest = so.solve_stationary(so.games.herding(), tol=1e-11)
    assert rest.mean_field("x") == close(HERD)
    assert rest.control(["p", "q"])[:, 0] == close([0, 1.274917217635])
    assert rest.value("a") == close([1.956187913227])
    assert rest.converged and rest.mixed == [[]]

    rest = so.solve_stationary(so.games.herding(discount=0), tol=1e-11)
    assert [rest.mean_field("x"), *rest.control("q"), rest.cost] == close([5 / 6, 2, 2])
    assert rest.value(["a", "b"])[:, 0] == close([-1 / 3, 5 / 3])  # 2 apart, with mean zero


@pytest.mark.parametrize(
    ("guess", "expected"),
    [
        ({"x": 0.5}, 0.5),
        ({"x": 0.53}, 0.5),
        ({"x": 0.9}, HERD),
        ({"x": 0.1}, 1 - HERD),
        ({"p": 2.0, "q": 0.0}, 1 - HERD),
        ({"x": lambda t: 0.1 + 0 * t}, 1 - HERD),
    ],
)
def test_a_guess_selects_among_the_three_equilibria(guess, expected):
    assert so.solve_stationary(so.games.herding(), guess=guess).mean_field("x") == close(expected)


@pytest.mark.parametrize(("start", "expected"), [(0.501, HERD), (0.499, 1 - HERD), (0.5, 0.5)])
def test_a_cold_start_goes_the_way_that_the_population_leans(start, expected):
    game = so.games.herding(initial={"a": start, "b": 1 - start})
    assert so.solve_stationary(game).mean_field("x") == close(expected)


def test_a_result_of_a_nearby_game_keeps_to_its_branch():
    low = so.solve_stationary(so.games.herding(conformity=5.5), guess={"x": 0.1})
    assert so.solve_stationary(so.games.herding(), guess=low).mean_field("x") == close(1 - HERD)
    other_classes = so.games.herding(share=[0.5, 0.5])
    assert so.solve_stationary(other_classes, guess=low).mean_field("x") == close(1 - HERD)


def test_classes_with_and_without_a_discount_agree_with_scipy():
    share, discount = np.array([0.3, 0.7]), np.array([0.0, 1.0])

    def equations(q):  # q = u_b − u_a, and p = 0
        x = share @ ((0.5 + q) / (1 + q))
        return q**2 / 2 + (1 + discount) * q - 6 * (2 * x - 1)

    rest = so.solve_stationary(so.games.herding(share=share, discount=discount))
    assert rest.control("q") == close(fsolve(equations, [2, 2], xtol=1e-13))
    mean = (rest.distribution(["a", "b"]) * rest.value(["a", "b"])).sum(axis=0)
    assert mean == close([0, rest.class_costs[1] / discount[1]])


def test_a_vanishing_discount_gives_the_average_cost():
    rest = so.solve_stationary(so.games.herding(discount=1e-12))
    assert [*rest.control("q"), *(1e-12 * rest.value("a"))] == close([2, 2])


@pytest.mark.parametrize("game", [so.seli(horizon=70), so.games.sales(horizon=40)], ids=repr)
def test_the_middle_of_a_long_horizon_is_stationary(game):
    eq, rest, t = so.solve(game, "indirect"), so.solve_stationary(game), game.horizon / 2
    assert rest.mean_field(eq.mean_fields) == close(eq.mean_field(eq.mean_fields, t), 1e-7)
    assert rest.control(eq.controls) == close(eq.control(eq.controls, t), 1e-7)
    assert rest.distribution(eq.states) == close(eq.distribution(eq.states, t), 1e-7)
    assert rest.output(eq.outputs) == close(eq.output(eq.outputs, t), 1e-6)
    assert so.solve_stationary(game, guess=eq).cost == close(rest.cost)


@pytest.mark.parametrize("discount", [0.0, 0.1])
def test_firms_enter_until_they_are_indifferent(discount):
    rest = so.solve_stationary(so.games.entry().with_discount(discount))
    inside = (1 - 0.2 * (0.5 + discount)) / 2  # entering saves 0.2, which is what it costs
    assert rest.mean_field("inside") == close(inside)
    assert rest.control("enter") == close([0.5 * inside / (2 * (1 - inside))])
    assert rest.mixed == [["enter"]]


@pytest.mark.parametrize(("infected", "guess"), [(0.6, None), (1e-6, None), (0, {"infected": 0.4})])
def test_an_epidemic_that_can_persist_does(infected, guess):
    game = so.games.distancing(initial={"S": 1 - infected, "I": infected})
    rest = so.solve_stationary(game, guess=guess)
    assert [rest.mean_field("infected"), *rest.control("distance")] == close([10 / 27, 7 / 17])
    assert rest.mixed == [["distance", "go_out"]]


@pytest.mark.parametrize("change", [{"initial": "S"}, {"contact_rate": 0.29}])
def test_an_epidemic_without_a_seed_or_below_its_threshold_is_absent(change):
    rest = so.solve_stationary(so.games.distancing(**change))
    assert [rest.mean_field("infected"), *rest.control("go_out")] == close([0, 1])
    assert rest.value("I") == close([1 / 0.3])


def test_a_guess_finds_an_unstable_mix_and_keeps_it():
    game = so.games.entry(crowding_cost=-2, outside_cost=-0.8)  # firms now like company
    rest = so.solve_stationary(game, guess={"inside": 0.4})
    assert [rest.mean_field("inside"), *rest.control("enter")] == close([0.45, 9 / 44])
    assert so.solve_stationary(game, guess=rest).mean_field("inside") == close(0.45)


def test_a_temperature_gives_the_softmax():
    def equations(z):
        infected, gap = z
        weights = np.exp(-np.array([0.5, 0.81 * infected * gap]) / 0.1)
        go_out = weights[1] / weights.sum()
        return 0.81 * go_out * (1 - infected) - 0.3, 1 - 0.3 * gap + 0.1 * math.log(weights.sum())

    rest = so.solve_stationary(so.games.distancing(temperature=0.1))
    assert rest.mean_field("infected") == close(fsolve(equations, [0.3, 2], xtol=1e-13)[0])
    assert rest.mixed == [[]]


def test_a_continuum_of_mixes_is_certified_by_one_of_them():
    rest = so.solve_stationary(so.games.rock_paper_scissors())
    assert [*rest.mean_field(rest.mean_fields), rest.cost] == close([1 / 3] * 3 + [2 / 3])
    assert rest.mixed[0]


@pytest.mark.parametrize("most", [10, None])
def test_a_linear_control_is_set_by_its_own_price(most):
    m = so.Model(["on", "off"])
    supply = m.control("supply", "on", bounds=(0, most))
    price = 4 - m.mean_field("Q", supply * m.occupancy("on"))
    m.transition("on", "off", 1)
    m.transition("off", "on", 3)
    m.running_cost("on", (1 - price) * supply)
    rest = so.solve_stationary(m.build(1, "on"))
    assert [rest.mean_field("Q"), *rest.control("supply"), rest.cost] == close([3, 4, 0])
    assert rest.mixed == [["supply"]]


def test_a_basin_too_narrow_for_the_search_is_found_by_the_proof():
    def cost(a, exp=ca.exp):
        return (a - 0.2) ** 2 - 2 * exp(-(((a - 0.7123) / 1e-3) ** 2))

    best = minimize_scalar(cost, (0.712, 0.7123, 0.7126), args=(math.exp,), tol=1e-12)
    rest = so.solve_stationary(two_states(cost))
    assert [*rest.control("p"), rest.cost] == close([best.x, best.fun / 2], 1e-8)
    assert rest.mixed == [[]]


def test_households():
    rest = so.solve_stationary(so.games.households(size=200))
    assert rest.mean_field("assets") == close(0.016016792, 1e-9)
    assert rest.distribution("low_0") == close([0.042886440], 1e-9)
    assert rest.value("low_0") == close([144.7592740], 1e-7)
    cleared = so.solve_stationary(rest.game.with_parameters(interest=0.0265817), guess=rest)
    assert cleared.mean_field("assets") == close(0, 1e-6)


def test_only_a_divisor_that_can_reach_zero_is_searched_for_pulses():
    def is_skipped(cost):
        system = two_states(cost).system
        return levels._is_gentle(system.equations.formulas, system.table, lambda: system._box)

    assert is_skipped(lambda a: 1 / (1.05 - a))
    assert not is_skipped(lambda a: 1 / (1 - a))
    assert not is_skipped(lambda a: 1 / (1e-6 + (a - 0.5) ** 2))


def test_a_crowd_with_a_mean_field_for_each_state_meets_its_equations():
    rest = so.solve_stationary(so.games.crowd(size=6))
    u, m = (
        dict(zip(rest.states, x(rest.states)[:, 0], strict=True))
        for x in (rest.value, rest.distribution)
    )
    row, column = np.array([state.split("_") for state in rest.states], dtype=int).T
    distance = ((row + 0.5) / 6 - 0.2) ** 2 + ((column + 0.5) / 6 - 0.85) ** 2
    for cell, i, j, far in zip(rest.states, row, column, distance, strict=True):
        beside = [
            x for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1)) if (x := f"{i + a}_{j + b}") in u
        ]
        saved = sum(0.1 * 0.03 * 36 * (1 - math.exp((u[cell] - u[x]) / 0.1)) for x in beside)
        assert 2 * far + 0.05 * 36 * m[cell] + saved == close(rest.cost)
    # The rates are exp(−Δu/0.1) both ways, so the chain is reversible.
    gibbs = np.exp(-2 * np.array([*u.values()]) / 0.1)
    assert [*m.values()] == close(gibbs / gibbs.sum())


def test_many_states_mix_at_once():
    """Moving is cheap, so wherever players mix a step just pays for itself."""
    n, fee = 30, 0.05
    sites = [f"x{i}" for i in range(n)]
    m = so.Model(sites)
    rent = 2 * np.cos(2 * np.pi * (np.arange(n) / n - 0.013))
    for i, site in enumerate(sites):
        for side, step in (("r", 1), ("l", -1)):
            a = m.control(f"{side}{i}", site, bounds=(0, 1))
            m.transition(site, sites[(i + step) % n], 0.2 + a)
            m.running_cost(site, fee * a)
        m.running_cost(site, rent[i] + n * m.mean_field(f"m{i}", m.occupancy(site)))
    rest = so.solve_stationary(m.build(1, "x0"))
    u, mass = rest.value(sites)[:, 0], rest.distribution(sites)[:, 0]
    height = rent + n * mass
    for side, step in (("r", 1), ("l", -1)):
        a, rise = rest.control([f"{side}{i}" for i in range(n)])[:, 0], np.roll(u, -step) - u
        assert a * (fee + rise) == close(np.minimum(fee + rise, 0))
        height += 0.2 * rise + np.minimum(fee + rise, 0)
    assert height == close(rest.cost) and len(rest.mixed[0]) > 5


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_random_games_meet_equations_written_in_numpy(seed):
    game = RandomGame(seed, CONVEX, may_split=False)
    assert game.violation(so.solve_stationary(game.build())) < 1e-8


def fork(discount):
    """From C to the trap L, or to the pair R1 and R2."""
    m = so.Model(["C", "L", "R1", "R2"])
    crowd = m.mean_field("crowd", m.occupancy("R2"))
    for move in (("C", "L", 1), ("C", "R1", 3), ("R1", "R2", 1), ("R2", "R1", 2)):
        m.transition(*move)
    for state, cost in (("C", 5), ("L", 2), ("R2", crowd)):
        m.running_cost(state, cost)
    return m.build(1, {"C": 0.8, "L": 0.2}, discount=discount)


@pytest.mark.parametrize("discount", [0.0, 0.5])
def test_the_start_weighs_closed_sets_that_constant_rates_lead_to(discount):
    generator = np.array([[-4, 1, 3, 0], [0, 0, 0, 0], [0, 0, -1, 1], [0, 0, 2, -2]])
    limit, cost = expm(100.0 * generator), np.array([5, 2, 0, 0.2])
    if discount:
        values = np.linalg.solve(discount * np.eye(4) - generator, cost)
    else:  # the bias, by the deviation matrix
        values = np.linalg.solve(limit - generator, cost - limit @ cost)
    rest = so.solve_stationary(fork(discount))
    assert rest.distribution(rest.states)[:, 0] == close([0, 0.4, 0.4, 0.2])
    assert rest.value(rest.states)[:, 0] == close(values)


def escape(discount):
    """Nobody is in C, whose players would choose between two traps."""
    m = so.Model(["C", "good", "bad"])
    a = m.control("a", "C", bounds=(0, None))
    m.transition("C", "good", a)
    m.transition("C", "bad", 1)
    m.running_cost("C", a**2 / 2)
    m.running_cost("bad", 1 + m.mean_field("x", m.occupancy("bad")))
    return m.build(1, "bad", discount=discount)


def test_a_control_in_a_state_that_nobody_visits_is_optimal():
    # u_bad = 2, and u = u_C = a solves u = −u²/2 + (2 − u).
    assert so.solve_stationary(escape(1.0)).control("a") == close([math.sqrt(8) - 2])


def test_a_softmax_connects_states_however_rarely():
    m = so.Model(["a", "b"])
    for state, other, fee in (("a", "b", 3.0), ("b", "a", 3.1)):
        go, _ = m.choice([f"leave_{state}", f"stay_{state}"], state, temperature=0.1)
        m.transition(state, other, go)
        m.running_cost(state, fee * go)
    rest = so.solve_stationary(m.build(1, "a", discount=1))
    assert rest.distribution("a") == close([1 / (1 + math.e)], 1e-9)


def test_a_rate_that_a_parameter_switches_off_connects_nothing():
    rest = so.solve_stationary(so.games.botnet(switch_rate=0))
    assert rest.distribution(["DI", "DS"]).sum() == close(0.5)


@pytest.mark.parametrize(
    ("game", "message"),
    [
        (so.games.vaccination(), r"\{S\}, \{R\}.*whole path.*S→I"),
        (so.games.vaccination(max_vaccination_rate=0).with_discount(1), r"\{S\}, \{R\}.*path"),
        (
            so.games.vaccination(max_vaccination_rate=0, initial={"S": 1 - 1e-13, "I": 1e-13}),
            r"\{S\}, \{R\}.*path",
        ),
        (fork(1.0).with_rate("C", "L", lambda v: 1 + v.crowd), r"\{L\}, \{R1, R2\}.*C→L"),
        (escape(0.0), r"\{good\}, \{bad\}.*C→good.*no discount"),
        (so.seli(attack_rate=so.Steps([0.3], [0.2, 0.4])), "rate S→.* varies.*attack_rate"),
        (so.games.entry().add_running_cost("in", lambda v: v.t), "running cost in in varies"),
        (so.games.entry().add_output("clock", lambda v: v.t), "output clock varies"),
        (so.games.entry().add_parameter("idle", lambda v: v.t), "parameter idle varies"),
        (so.games.herding().add_budget("stay", {"a": 1}, limit=1), "budget stay.*discount"),
        (so.games.entry().add_budget("stay", {"in": lambda v: v.t}, limit=1), "stay in in varies"),
        ("herding", "game must be a Game"),
    ],
)
def test_a_game_without_a_stationary_answer_is_refused(game, message):
    with pytest.raises(so.InputError, match=message):
        so.solve_stationary(game)


def test_the_horizon_and_terminal_costs_play_no_part():
    game = so.games.herding(horizon=0.01).add_terminal_cost("a", lambda v: 100 * v.t)
    assert so.solve_stationary(game).mean_field("x") == close(HERD)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"max_seconds": -1}, "max_seconds must be"),
        ({"guess": 0.5}, "guess must be"),
        ({"guess": {"y": 0.5}}, "unknown mean field 'y'"),
        ({"guess": {"x": 2}}, r"x must be in \[0, 1\]"),
        ({"guess": {"p": 1}}, "'q' is missing"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(so.InputError, match=message):
        so.solve_stationary(so.games.herding(), **options)


def test_a_guess_from_another_game_is_refused(paper):
    with pytest.raises(so.InputError, match="guess has the mean fields"):
        so.solve_stationary(so.games.herding(), guess=paper)


@pytest.mark.parametrize(
    ("game", "message"),
    [
        (two_states(lambda a: -a, (0, None)), "p can grow without bound"),
        # Firms want all or nothing, and the market has room for only some.
        (
            so.games.entry().add_running_cost("out", lambda v: 0.2 * v.enter * (1 - v.enter)),
            "best enter jumps.*Model.choice",
        ),
    ],
)
def test_a_game_without_an_equilibrium_says_why(game, message):
    with pytest.raises(so.ConvergenceError, match=message):
        so.solve_stationary(game)


def test_a_smooth_game_comes_to_rest_in_a_few_steps(monkeypatch):
    steps, step = [], flow.advance
    monkeypatch.setattr(flow, "advance", lambda *x: steps.append(x) or step(*x))
    assert so.solve_stationary(so.seli()).converged and len(steps) < 40


def test_limits_on_time_and_memory_and_ctrl_c(monkeypatch):
    with pytest.raises(so.ConvergenceError, match="max_seconds"):
        so.solve_stationary(so.games.herding(), max_seconds=1e-9)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(flow, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        so.solve_stationary(so.games.herding())

    game = so.games.herding(share=np.full(20_000, 1 / 20_000))
    monkeypatch.setattr(memory, "available", lambda: 1e6)
    with pytest.raises(so.InputError, match="stationary equilibrium needs about"):
        so.solve_stationary(game)
