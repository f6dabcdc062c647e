"""`verify` judges any equilibrium against any game with the same names."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import released
import released_b60a3e4

import seli_ocp as so

DATA = Path(__file__).parent.parent / "data"
FRACTIONS = np.linspace(0, 1, 201)


def timed(game, guess=None):
    return so.solve(game, "indirect", 1e-8, guess=guess)


def stationary(game, guess=None):
    return so.solve_stationary(game, 1e-8, guess)


def two_classes():
    return (
        so.games.herding()
        .with_parameters(horizon=2, share=[0.4, 0.6])
        .with_initial(dict(zip(so.games.herding().states, ([0.3, 0.6], [0.7, 0.4]), strict=True)))
    )


KINDS = {
    "smooth": (two_classes, timed),
    "bang-bang": (so.games.vaccination, timed),
    "mixed": (so.games.entry, timed),
    "stationary": (so.games.herding, stationary),
}


def distance(one, other):
    """The largest difference in the distributions and values, at equal parts of the horizons."""

    def curves(result):
        t = [FRACTIONS * result.horizon] if isinstance(result, so.Solution) else []
        return result.distribution(one.states, *t), result.value(one.states, *t)

    (mass, value), (true_mass, true_value) = curves(one), curves(other)
    relative = np.abs(value - true_value) / np.maximum(np.abs(true_value), 1)
    return max(np.abs(mass - true_mass).max(), relative.max())


@pytest.fixture(scope="module", params=KINDS)
def case(request, tmp_path_factory):
    make, solve = KINDS[request.param]
    fresh, path = solve(make()), tmp_path_factory.mktemp("verify") / "result.npz"
    fresh.save(path)
    return fresh.game, solve, fresh, so.load(path)


def test_a_right_result_is_accepted_whatever_its_own_certificate_says(case):
    game, _, *results = case
    for result in results:
        doubted = replace(result, certificate=so.Certificate(1.0, 1.0, 1.0))
        assert so.verify(game, doubted).error_estimate <= 1e-8


@pytest.mark.parametrize(
    ("file", "game"),
    [
        ("released/seli_direct", so.seli),
        ("released/vaccination_indirect", so.games.vaccination),
        ("released/rationed", released.rationed),
        ("released_b60a3e4/mixed", so.games.entry),
        ("released_b60a3e4/choice", released_b60a3e4.roads),
        ("released_b60a3e4/discounted", released_b60a3e4.market),
        ("released_b60a3e4/many_states", released_b60a3e4.ring),
        ("released_b60a3e4/stationary_discounted", so.games.herding),
        ("released_b60a3e4/stationary_mixed", so.games.entry),
        ("released_b60a3e4/stationary_many_states", lambda: so.games.households(size=13)),
    ],
)
def test_the_files_of_earlier_releases_are_accepted(file, game):
    loaded = so.load(DATA / f"{file}.npz")
    assert so.verify(game(), loaded).error_estimate <= loaded.tol


def nearby(game, change, size):
    if change == "parameter":
        name = game.parameters[2]
        return game.with_parameters(**{name: game.parameter(name) * (1 + size)})
    if change == "horizon":
        return game.with_parameters(horizon=game.horizon * (1 + size))
    if change == "discount":
        return game.with_discount(game.discount + size)
    even = size / len(game.states)
    return game.with_initial({name: p * (1 - size) + even for name, p in game.initial.items()})


@pytest.mark.parametrize(
    ("change", "size"),
    [("parameter", 1e-2), ("horizon", 1e-5), ("discount", 1e-5), ("initial", 1e-5)],
)
def test_against_other_numbers_the_error_is_about_the_true_one(case, change, size):
    game, solve, fresh, loaded = case
    other = nearby(game, change, size)
    error = distance(loaded, solve(other, fresh))
    assert error - 1e-8 <= so.verify(other, loaded).error_estimate <= 10 * error + 1e-8


def test_against_other_shares():
    game = two_classes()
    eq, other = timed(game), game.with_parameters(share=[0.4001, 0.5999])
    error = distance(eq, timed(other, eq))
    assert 1e-6 < error <= so.verify(other, eq).error_estimate <= 10 * error


@pytest.mark.parametrize(("own", "other"), [(0.0, 1e-5), (1e-5, 0.0)])
def test_a_slight_discount_is_a_slight_error_in_a_stationary_result(own, other):
    rest = stationary(so.games.herding().with_discount(own))
    true = stationary(so.games.herding().with_discount(other), rest)
    error = np.abs(rest.control("q") - true.control("q")).max()
    assert 1e-6 < error <= so.verify(true.game, rest).error_estimate <= 10 * error


def test_a_policy_is_judged_as_an_equilibrium():
    game = so.games.two_state()
    idle = so.evaluate(game, {"up": 0.0, "down": 0.0})
    assert idle.converged and so.verify(game, idle).error_estimate > 0.1


def test_a_wrong_cost_is_refuted(case):
    game, _, fresh, _ = case
    found = so.verify(game, replace(fresh, class_costs=fresh.class_costs + 1e-5))
    assert 1e-8 < found.error_estimate < 1e-5 and "the audit of the cost" in found.worst


@pytest.mark.parametrize(
    ("game", "message"),
    [
        (so.games.entry(), "the result has the states"),
        (so.seli(degree=3), "the result has 4 classes, but the game 1"),
        (so.seli().add_budget("care", {"E": 1}, limit=1), "the result has the budgets"),
        ("seli", "game must be a Game"),
    ],
)
def test_a_game_of_another_structure_is_refused(paper, game, message):
    with pytest.raises(so.InputError, match=message):
        so.verify(game, paper)


def test_what_is_no_equilibrium_is_refused():
    game = so.games.two_state()
    with pytest.raises(so.InputError, match="a planner's result is no equilibrium"):
        so.verify(game, so.solve_planner(game, 1e-4))
    with pytest.raises(so.InputError, match="result must come from solve"):
        so.verify(game, "run.npz")
    with pytest.raises(so.InputError, match="varies in time"):
        herding = so.games.herding()
        so.verify(herding.add_running_cost(herding.states[0], lambda v: v.t), stationary(herding))


def test_a_mixed_result_is_as_far_off_as_the_bound_on_which_it_rests_has_moved():
    """Players enter as fast as they may, and then mix. So the control is off by just that much."""
    m = so.Model(["out", "in"])
    u = m.control("u", "out", bounds=(0, m.parameter("most", 2.0)))
    m.transition("out", "in", u)
    m.transition("in", "out", 0.5)
    m.running_cost("out", 0.2 * u)
    m.running_cost("in", 1.5 * m.mean_field("x", m.occupancy("in")) - 1)
    game = m.build(6, "out")
    result = timed(game)
    assert result.mixed[0]
    for shift in (1e-12, 1e-6, 0.1):
        error = so.verify(game.with_parameters(most=2 + shift), result).error_estimate
        assert shift <= error <= 3 * shift + 1e-8
