"""Each tweak changes what it says, against closed forms, and leaves the old game alone."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seli_ocp as so

T = np.linspace(0, 2, 23)


def decay():
    """A leaves for B at a fixed rate. There is no control and no mean field."""
    m = so.Model(["A", "B"])
    m.transition("A", "B", m.parameter("rate", 0.5))
    m.running_cost("A", 3)
    m.terminal_cost("A", 1)
    return m.build(horizon=2, initial="A")


def decay_value(rate=0.5, running=3, terminal=1):
    stays = np.exp(-rate * (2 - T))
    return running * (1 - stays) / rate + terminal * stays


def steering():
    """One state, in which the best control is the target, clipped to the bounds."""
    m = so.Model(["A"])
    m.running_cost("A", (m.control("a", "A", bounds=(-5, 5)) - m.parameter("target", m.t)) ** 2)
    return m.build(horizon=2, initial="A")


@pytest.mark.parametrize("method", ["direct", "indirect", "sweep"])
def test_a_game_with_no_control_and_no_mean_field(method):
    eq = so.solve(decay(), method)
    assert_allclose(eq.value("A", T)[0], decay_value(), rtol=1e-8)
    assert_allclose(eq.distribution("A", T)[0], np.exp(-0.5 * T), atol=1e-8)


@pytest.mark.parametrize("method", ["direct", "indirect", "sweep"])
def test_a_game_with_no_control(method):
    m = so.Model(["S", "I"])
    m.transition("S", "I", 3 * m.mean_field("infected", m.occupancy("I")))
    eq = so.solve(m.build(2, {"S": 0.9, "I": 0.1}), method)
    assert_allclose(eq.mean_field("infected", T), 1 / (1 + 9 * np.exp(-3 * T)), atol=1e-8)


@pytest.mark.parametrize("method", ["direct", "indirect", "sweep"])
def test_a_game_with_no_mean_field(method):
    assert_allclose(so.solve(steering(), method).control("a", T)[0], T, atol=1e-8)


@pytest.mark.parametrize(
    ("tweak", "changed"),
    [
        (lambda g: g.with_parameters(rate=2), {"rate": 2}),
        (lambda g: g.with_parameters(rate=lambda v: v.horizon / 8), {"rate": 0.25}),
        (lambda g: g.add_rate("A", "B", lambda v: 2 * v.rate), {"rate": 1.5}),
        (lambda g: g.with_rate("A", "B", 2), {"rate": 2}),
        (lambda g: g.add_running_cost("A", 2), {"running": 5}),
        (lambda g: g.with_running_cost("A", 2), {"running": 2}),
        (lambda g: g.add_terminal_cost("A", lambda v: v.t), {"terminal": 3}),
        (lambda g: g.with_terminal_cost("A", 4), {"terminal": 4}),
        (
            lambda g: (
                g.add_parameter("fee", 1)
                .add_output("bill", lambda v: 2 * v.fee)
                .add_running_cost("A", lambda v: v.bill)
                .with_parameters(fee=4)
            ),
            {"running": 11},
        ),
    ],
)
def test_a_tweak_changes_the_new_game_only(tweak, changed):
    game = decay()
    before, new = str(game), tweak(game)
    assert_allclose(so.solve(new, "indirect").value("A", T)[0], decay_value(**changed), rtol=1e-8)
    assert_allclose(so.solve(game, "indirect").value("A", T)[0], decay_value(), rtol=1e-8)
    assert str(game) == before


def test_a_new_transition_and_a_new_start():
    game = decay().add_rate("B", "A", 1.5).with_initial({"A": 0.25, "B": 0.75})
    expected = 0.75 - 0.5 * np.exp(-2 * T)
    assert_allclose(so.solve(game, "indirect").distribution("A", T)[0], expected, atol=1e-8)


def test_bounds_may_differ_between_classes():
    game = steering().add_parameter("cap", 1).with_bounds("a", (0.3, lambda v: v.cap))
    eq = so.solve(game.with_parameters(cap=[1, 1.7], share=0.5), "indirect")
    assert_allclose(eq.control("a", T), np.clip(T, 0.3, [[1], [1.7]]), atol=1e-8)


def test_mean_fields_weigh_the_classes_and_outputs_see_occupancies():
    m = so.Model(["A", "B"])
    rate = m.parameter("rate", [1, 3])
    m.transition("A", "B", rate)
    m.mean_field("plain", m.t * m.occupancy("A") + 1)
    m.mean_field("weighted", m.occupancy("A"), weight=rate)
    m.output("flow", rate * m.occupancy("A"))
    eq = so.solve(m.build(2, {"A": [1, 0.5], "B": [0, 0.5]}, share=[0.8, 0.2]), "indirect")
    mass = np.array([np.exp(-T), 0.5 * np.exp(-3 * T)])
    assert_allclose(eq.mean_field("plain", T), T * ([0.8, 0.2] @ mass) + 1, atol=1e-8)
    assert_allclose(eq.mean_field("weighted", T), [0.8, 0.6] @ mass / 1.4, atol=1e-8)
    assert_allclose(eq.output("flow", T), [[1], [3]] * mass, atol=3e-8)


def test_seli_defaults_follow_the_degree():
    game = so.seli(degree=[2, 2, 8], share=[0.5, 0.25, 0.25])
    assert game.parameter("infection_cost").tolist() == [3, 3, 12]
    assert game.with_parameters(degree=[1, 4, 6]).parameter("target_qoi").tolist() == [1, 4, 6]
    assert game.class_names == ("degree 2 (class 1)", "degree 2 (class 2)", "degree 8")
    assert game.with_class_names(iter("abc")).class_names == ("a", "b", "c")
    fixed = game.with_parameters(target_qoi=5).with_parameters(degree=[1, 4, 6])
    assert fixed.parameter("target_qoi").tolist() == [5, 5, 5]


def test_nothing_that_a_user_holds_can_change_a_game():
    m = so.Model(["A", "B"])
    rates, levels = np.array([1.0, 2.0]), [[1, 2], [3, 4]]
    rate = m.parameter("rate", rates)
    m.parameter("fee", so.Steps([1], levels))
    m.transition("A", "B", rate)
    game = m.build(2, "A", share=0.5)
    before = str(game)
    rates[0] = levels[0][0] = rate[0] = 9
    game.share[0] = game.initial["A"][0] = game.parameter("rate")[0] = 9
    m.running_cost("A", 1)
    with pytest.raises(AttributeError, match="with_parameters"):
        game.rate = 9
    assert str(game) == before
    assert (game.share[0], game.initial["A"][0], game.parameter("rate")[0]) == (0.5, 1, 1)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))])
def test_a_copied_game_solves_and_can_be_tweaked(clone):
    game = (
        decay().add_parameter("fee", so.Steps([5], [2, 0])).add_running_cost("A", lambda v: v.fee)
    )
    twin = clone(game)
    assert str(twin) == str(game)
    eq = so.solve(twin.add_rate("A", "B", lambda v: v.rate), "indirect")
    assert_allclose(eq.value("A", T)[0], decay_value(rate=1, running=5), rtol=1e-8)


def between(start, end):
    """Ways to write 1 for start < t < end, and 0 elsewhere."""
    middle, half = (start + end) / 2, (end - start) / 2
    return {
        "steps": so.Steps([start, end], [0, 1, 0]),
        "and": lambda v: ca.if_else(ca.logic_and(v.t >= start, v.t < end), 1, 0),
        "fabs": lambda v: ca.if_else(ca.fabs(v.t - middle) < half, 1, 0),
        "product": lambda v: ca.if_else((v.t - start) * (v.t - end) < 0, 1, 0),
        "sign": lambda v: (ca.sign(v.t - start) - ca.sign(v.t - end)) / 2,
        "fmod": lambda v: ca.fmod(v.t + 5 - start, 5) < end - start,
    }


@pytest.mark.parametrize("width", [0.2, 1e-7])
@pytest.mark.parametrize("style", between(0, 1))
def test_a_pulse_is_seen_however_short_and_however_written(style, width):
    start = 0.31234
    game = decay().add_parameter("pulse", between(start, start + width)[style])
    assert_allclose(game.system.breakpoints[[0, -1]], [start, start + width], rtol=0, atol=1e-14)
    eq = so.solve(game.with_rate("A", "B", lambda v: v.pulse / width), "indirect", tol=1e-7)
    assert_allclose(eq.distribution("A", [0.3, 2]), [[1, np.exp(-1)]], atol=1e-7)


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize(
    "bump",
    [
        lambda x: ca.exp(-(x**2)) / np.sqrt(np.pi),
        lambda x: (ca.tanh(x + 50) - ca.tanh(x - 50)) / 200,
        lambda x: ca.fmax(1 - ca.fabs(x), 0),
    ],
    ids=["gaussian", "tanh", "triangle"],
)
def test_a_short_continuous_pulse_is_seen(method, bump):
    game = decay().with_rate("A", "B", lambda v: 1e5 * bump(1e5 * (v.t - 0.71234)))
    eq = so.solve(game, method, tol=1e-7)
    assert eq.distribution("A", 2)[0] == pytest.approx(np.exp(-1), abs=1e-7)


def test_breakpoints_of_each_kind():
    def found(term, **values):
        game = decay().with_parameters(**values).with_running_cost("A", term)
        return game.system.breakpoints

    assert_allclose(found(lambda v: ca.fabs(v.t - 0.7)), [0.7])
    assert_allclose(found(lambda v: ca.floor(2 * v.t)), [0.5, 1, 1.5])
    assert_allclose(found(lambda v: ca.sin(np.pi * v.t) > 0.5), [1 / 6, 5 / 6])
    assert_allclose(found(lambda v: v.t < v.rate, rate=[0.2, 3, 1.1], share=1 / 3), [0.2, 1.1])
    assert len(found(lambda v: ca.exp(-30 * v.t) + ca.sin(v.t))) == 0
    for count in (6000, 1e9):
        with pytest.raises(so.InputError, match="10000"):
            found(lambda v, count=count: ca.floor(count * v.t))


def test_steps_take_their_new_value_at_the_jump():
    game = so.seli(attack_rate=so.Steps([0.3, 0.5], [0.2, [0.5, 0.6, 0.7, 0.8], 0.1]))
    values = game.parameter("attack_rate", [0, np.nextafter(0.3, 0), 0.3, 0.5])
    assert values[[0, 3]].tolist() == [[0.2, 0.2, 0.5, 0.1], [0.2, 0.2, 0.8, 0.1]]
    assert game.system.breakpoints.tolist() == [0.3, 0.5]
    assert game.with_parameters(horizon=0.4).system.breakpoints.tolist() == [0.3]
    assert len(game.with_parameters(attack_rate=0.3).system.breakpoints) == 0
