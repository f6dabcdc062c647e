"""The gallery's games against numbers that this package did not produce.

The printed digits come from SciPy integrations at rtol 1e-11 and from the two-state game's cubic.
"""

import ast
import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpydoc.docscrape import NumpyDocString
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import seli_ocp as so

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])


def printed(digits):
    """Equal to a number to all of its printed digits."""
    return pytest.approx(float(digits), abs=0.5 * 10.0 ** -len(digits.partition(".")[2]), rel=0)


@pytest.mark.parametrize("name", so.games.GALLERY)
def test_every_game_is_listed_and_takes_parameters_and_a_start(name):
    make = so.games.GALLERY[name]
    last = make().states[-1]
    game = make(horizon=3, initial=last)
    assert (game.name, game.horizon) == (name, 3)
    assert (game.initial[last] == 1).all()
    assert make.__doc__.splitlines()[0].endswith(".")


@pytest.mark.parametrize("name", so.games.GALLERY)
def test_the_signature_names_each_parameter_and_the_docstring_its_default(name):
    make = so.games.GALLERY[name]
    game = make()
    others = {"initial", "initial_mean", "size", "unknown"}
    assert set(inspect.signature(make).parameters) - others == set(game.parameters)
    for entry in NumpyDocString(inspect.getdoc(make))["Parameters"]:
        if entry.name in game.parameters and not entry.type.endswith("optional"):
            stated = ast.literal_eval(entry.type.partition("default ")[2])
            assert (game.parameter(entry.name) == stated).all(), entry.name


@pytest.mark.parametrize("name", so.games.GALLERY)
def test_a_misspelt_name_and_a_value_of_none_are_refused(name):
    make = so.games.GALLERY[name]
    with pytest.raises(so.InputError, match="parameter 'horizn'; did you mean 'horizon'"):
        make(horizn=2)
    last = make().parameters[-1]
    with pytest.raises(so.InputError, match=f"{last} must be a number"):
        make(**{last: None})


@both_methods
def test_vaccination_stops_at_the_known_time(method):
    eq = so.solve(so.games.vaccination(), method, tol=1e-9)
    (switch,) = eq.junctions[0]
    assert switch == printed("0.0246514")
    assert eq.cost == printed("0.68229678")
    t = [0, switch - 1e-8, switch + 1e-8, 1]
    assert_allclose(eq.control("vaccination", t), [[10, 10, 0, 0]], atol=1e-9)


@both_methods
def test_nobody_buys_a_dear_vaccine(method):
    eq = so.solve(so.games.vaccination(vaccination_cost=0.8), method, tol=1e-9)
    assert eq.cost == printed("0.70169504")
    assert len(eq.junctions[0]) == 0
    assert_allclose(eq.control("vaccination", np.linspace(0, 1, 50)), 0, atol=1e-9)


@both_methods
def test_vaccination_with_other_numbers_against_shooting(method):
    contact, recovery, fastest, price, harm, start = 9.0, 3.0, 2.0, 0.6, 4.0, [0.85, 0.1]
    accurate = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, "dense_output": True}

    def regret(switch):
        """At the switch, staying susceptible must cost exactly a vaccination."""

        def flow(t, m, v):
            return [-contact * m[0] * m[1] - v * m[0], (contact * m[0] - recovery) * m[1]]

        middle = solve_ivp(flow, (0, switch), start, args=(fastest,), **accurate).y[:, -1]
        m = solve_ivp(flow, (switch, 1.5), middle, args=(0,), **accurate).sol

        def values(t, u):
            return [contact * m(t)[1] * (u[0] - u[1]), recovery * u[1] - harm]

        return solve_ivp(values, (1.5, switch), [0, 0], **accurate).y[0, -1] - price

    game = so.games.vaccination(
        contact_rate=contact,
        recovery_rate=recovery,
        max_vaccination_rate=fastest,
        vaccination_cost=price,
        infection_cost=harm,
        horizon=1.5,
        initial={"S": 0.85, "I": 0.1, "R": 0.05},
    )
    switch = brentq(regret, 0.01, 1.4, xtol=1e-12)
    assert_allclose(so.solve(game, method).junctions[0], [switch], atol=1e-8, rtol=0)


@both_methods
@pytest.mark.parametrize(
    ("initial", "cost", "undefended_infected"),
    [
        (None, "2.436334", "0.437906"),
        ("DI", "2.977468", "0.439248"),
        ("US", "1.728825", "0.435106"),
    ],
)
def test_botnet(method, initial, cost, undefended_infected):
    eq = so.solve(so.games.botnet(initial=initial), method)
    assert eq.cost == printed(cost)
    assert eq.distribution("UI", 10)[0] == printed(undefended_infected)
    # Started in US, nobody is ever in DI or DS; whoever were there would still leave.
    t = np.linspace(0, 10, 41)[:-1]
    for state in eq.states:
        assert_allclose(eq.control(f"switch_{state}", t), float(state[0] == "D"), atol=1e-8)


@both_methods
def test_botnet_without_contagion_is_a_markov_chain(method):
    game = so.games.botnet(
        contact_defended=0,
        contact_undefended=0,
        recovery_defended=0.7,
        recovery_undefended=0.6,
        attack_defended=0.1,
        attack_undefended=0.2,
        switch_rate=1.5,
        defence_cost=2,
        infection_cost=0.25,
        horizon=4,
    )
    # DI, DS, UI, US and the cost so far, when everyone drops this dear a defence at full speed.
    chain = [
        [-2.2, 0.7, 1.5, 0, 2.25],
        [0.1, -1.6, 0, 1.5, 2],
        [0, 0, -0.6, 0.6, 0.25],
        [0, 0, 0.2, -0.2, 0],
        [0, 0, 0, 0, 0],
    ]
    *mass, cost = [0.25, 0.25, 0.25, 0.25, 0] @ expm(4 * np.array(chain))
    eq = so.solve(game, method)
    assert_allclose([eq.distribution(state, 4)[0] for state in eq.states], mass, atol=1e-8)
    assert eq.cost == pytest.approx(cost, abs=1e-8)


@both_methods
def test_two_state(method):
    eq = so.solve(so.games.two_state(), method, tol=1e-11)
    assert eq.mean_field("mean", 1) == printed("0.7570684647")


@both_methods
@pytest.mark.parametrize(
    ("horizon", "start", "effort", "reward"), [(0.4, -0.1, 1, 1), (1.5, 0.8, 3, 2)]
)
def test_two_state_against_its_closed_form(method, horizon, start, effort, reward):
    T = horizon * reward / effort  # the costs only rescale time
    final = brentq(
        lambda M: T**2 * M**3 + T * (2 - T) * M * abs(M) + (1 - 2 * T) * M - start,
        -1,
        1,
        xtol=1e-14,
    )
    game = so.games.two_state(
        horizon=horizon, initial_mean=start, effort_cost=effort, reward=reward
    )
    eq = so.solve(game, method)
    t, pull = np.linspace(0, horizon, 37), abs(final) * reward / effort
    moving, staying = ("up", "down") if final > 0 else ("down", "up")
    assert eq.mean_field("mean", horizon) == pytest.approx(final, abs=1e-8)
    assert_allclose(eq.control(moving, t)[0], 2 * pull / (1 + pull * (horizon - t)), atol=1e-8)
    assert_allclose(eq.control(staying, t), 0, atol=1e-8)


def test_two_state_refuses_a_bad_start():
    with pytest.raises(so.InputError, match=r"initial_mean must be in \[-1, 1\], got 2"):
        so.games.two_state(initial_mean=2)
    with pytest.raises(so.InputError, match="not both"):
        so.games.two_state(initial_mean=0.1, initial="plus")
