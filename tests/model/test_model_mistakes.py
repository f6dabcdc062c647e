"""Bad values and modelling mistakes are refused by name, and sound models are not."""

import math

import casadi as ca
import numpy as np
import pytest

import seli_ocp as so

SELI = so.seli()


def epidemic():
    m = so.Model(["S", "I"])
    infected = m.mean_field("infected", m.occupancy("I"))
    care = m.control("care", "S", bounds=(0, 1))
    m.transition("I", "S", 1.0)
    return m, infected, care


def refusal(call):
    with pytest.raises(so.InputError) as caught:
        call()
    return str(caught.value)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"attack_rate": 1.5}, ["attack_rate", "1.5", "[0, 1]"]),
        ({"delay": [0, 0.4, -0.3, 0.3]}, ["delay", "-0.3", "entry 3"]),
        ({"accept_true": math.nan}, ["accept_true", "nan"]),
        ({"target_qoi": math.inf}, ["target_qoi", "inf"]),
        ({"recovery_rate": -1}, ["recovery_rate", "-1"]),
        ({"share": [0.4, 0.3, 0.2, 0.2]}, ["share", "1.1"]),
        ({"share": [0.6, 0.6, -0.1, -0.1]}, ["share", "-0.1"]),
        ({"share": [0.5, 0.5]}, ["share has 2 values", "[0.5, 0.5]", "has 4"]),
        ({"delay": [0.1, 0.2]}, ["delay has 2 values", "[0.1, 0.2]", "has 4"]),
        ({"degree": [1, 2]}, ["share is needed"]),
        ({"degree": 0}, ["weight of theta", "degree"]),
        ({"horizon": 0}, ["horizon", "0"]),
        ({"horizon": -2.5}, ["horizon", "-2.5"]),
        ({"horizon": math.nan}, ["horizon", "nan"]),
        ({"horizon": [1, 2, 3, 4]}, ["horizon", "[1, 2, 3, 4]"]),
        ({"atack_rate": 0.5}, ["'atack_rate'", "did you mean 'attack_rate'"]),
        ({"delay": "0.3"}, ["delay", "'0.3'"]),
        ({"delay": None}, ["delay", "None"]),
        ({"delay": []}, ["delay", "[]"]),
        ({"delay": 1j}, ["delay", "1j"]),
        ({"delay": [[0.1], [0.1, 0.2]]}, ["delay", "[[0.1], [0.1, 0.2]]"]),
        ({"delay": [ca.SX.sym("x")] * 4}, ["delay", "list of numbers"]),
        ({"qoi_shift": 0.5}, ["qoi_shift", "True or False", "0.5"]),
        ({"qoi_shift": so.Steps([0.5], [1, 2])}, ["qoi_shift", "True or False", "2"]),
        ({"attack_rate": so.Steps([0.5], [0.2, 1.2])}, ["attack_rate", "1.2"]),
        ({"attack_rate": lambda v: 2 * v.t}, ["attack_rate", "[0, 1]", "at t = 0.504"]),
        ({"attack_rate": lambda v: v.theta}, ["attack_rate", "mean field 'theta'"]),
        ({"attack_rate": lambda v: v.attack_rate / 2}, ["attack_rate", "in terms of itself"]),
        ({"degree": so.Steps([0.5], [1, 2])}, ["weight of theta", "varies in time"]),
        ({"initial": {"S": 0.5, "I": 0.4}}, ["initial", "0.9"]),
        ({"initial": {"S": 1.5, "I": -0.5}}, ["initial['S']", "1.5"]),
        ({"initial": "s"}, ["did you mean 'S'"]),
        ({"initial": [1, 0, 0, 0]}, ["initial", "[1, 0, 0, 0]"]),
    ],
)
def test_bad_values_are_named(values, words):
    message = refusal(lambda: so.seli(**values))
    assert all(word in message for word in words), message


@pytest.mark.parametrize("t", [-0.1, 0.91, math.nan, [0.1, 2.0], "soon"])
def test_time_outside_the_horizon(t):
    assert "t must be" in refusal(lambda: SELI.parameter("delay", t))


@pytest.mark.parametrize(
    ("times", "values", "words"),
    [
        ([0.5, 0.3], [1, 2, 3], "must increase"),
        ([0.5], [1], "needs 2 values"),
        ([0.5], 1, "needs 2 values"),
        ([math.nan], [1, 2], "nan"),
        ([0.5], [1, "two"], "'two'"),
    ],
)
def test_bad_steps(times, values, words):
    assert words in refusal(lambda: so.Steps(times, values))


OTHER = so.Model(["A"]).parameter("foreign", 1.0)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda v: math.exp(v.theta), "casadi.exp"),
        (lambda v: max(0, 1 - math.exp(-v.theta)), "casadi.exp"),
        (lambda v: v.alpha * math.log(ca.exp(v.theta)), "casadi.log"),
        (math.nan, "NaN"),
        (lambda v: 1 if v.theta > 0.1 else 2, "casadi.if_else"),
        (lambda v: 1 if ca.sin(v.t) > 0 else 2, "casadi.if_else"),
        (lambda v: 1 if 0.3 < v.t < 0.5 else 2, "casadi.logic_and"),
        (lambda v: max(v.theta, 0.1), "casadi.fmax"),
        (OTHER, "'foreign', which is from another model"),
        (lambda v: v.alpha * OTHER, "'foreign', which is from another model"),
        (lambda v: v.thetta, "did you mean 'theta'"),
        (lambda v: v.occupancy("I"), "declare a mean field"),
        (lambda v: ca.sqrt(v.alpha - 0.5), "not finite"),
        (lambda v: 1 / v.delay, "not finite (inf) in class 1"),
        (math.inf, "not finite"),
        (lambda v: ca.fabs(v.alpha - 0.25), "kink or a jump in the control 'alpha', at 0.25"),
        (lambda v: ca.if_else(v.alpha > v.theta, 1, v.alpha**4), "kink or a jump"),
        (lambda v: ca.fabs(v.alpha), "kink or a jump in the control 'alpha', at 0;"),
        (lambda v: (v.alpha > 0) + v.alpha**4, "kink or a jump in the control 'alpha', at 0;"),
        (lambda v: (v.alpha != 1) + v.alpha**4, "kink or a jump in the control 'alpha', at 1;"),
        ([1, 2, 3, 4], "declare a parameter"),
        ("alpha**2", "'alpha**2'"),
        (lambda v: None, "got None"),
        (lambda: 1, "TypeError"),
        (10**400, "too large"),
    ],
)
def test_a_bad_term_is_named(term, words):
    for what, tweak in (
        ("the running cost in S", lambda: SELI.add_running_cost("S", term)),
        ("the rate S→I", lambda: SELI.add_rate("S", "I", term)),
        ("the budget care", lambda: SELI.add_budget("care", {"S": term}, limit=1)),
    ):
        message = refusal(tweak)
        assert message.startswith(what) and words in message, message


@pytest.mark.parametrize(
    ("tweak", "words"),
    [
        (lambda g: g.with_rate("I", "S", -0.1), "the rate I→S is negative (-0.1)"),
        (lambda g: g.with_rate("I", "S", lambda v: v.theta - 1e-6), "the rate I→S is negative"),
        (lambda g: g.with_rate("I", "S", lambda v: 0.8 - v.t), "the rate I→S is negative"),
        (lambda g: g.with_rate("I", "S", lambda v: 19 - v.degree), "(-1) in class 4"),
        (lambda g: g.with_bounds("alpha", (0, 1.001)), "the rate S→E is negative"),
        (lambda g: g.with_bounds("alpha", (0, None)), "the rate S→E is negative"),
        (
            lambda g: g.with_rate(
                "I", "S", lambda v: v.theta - 1e-6 * (ca.fabs(v.t - 0.4321) < 1e-7)
            ),
            "the rate I→S is negative",
        ),
        (lambda g: g.add_running_cost("I", lambda v: v.alpha), "'alpha' outside its state 'S'"),
        (lambda g: g.add_rate("E", "S", lambda v: v.qoi**2), "E→S uses the control 'alpha' outs"),
        (lambda g: g.add_terminal_cost("S", lambda v: v.alpha), "terminal cost in S may not"),
        (lambda g: g.add_terminal_cost("S", lambda v: ca.log(-v.t)), "terminal cost in S is not"),
        (lambda g: g.add_running_cost("R", 1), "unknown state 'R'"),
        (lambda g: g.add_terminal_cost("i", 1), "did you mean 'I'"),
        (lambda g: g.add_rate("S", "R", 1), "unknown state 'R'"),
        (lambda g: g.add_rate("S", "S", 1), "'S' twice"),
        (lambda g: g.add_budget("care", {"R": 1}, limit=1), "unknown state 'R'"),
        (lambda g: g.add_budget("care", 1, limit=1), "the budget care needs"),
        (lambda g: g.add_budget("care", {"E": 1}, limit=math.inf), "limit of care must be finite"),
        (lambda g: g.add_budget("care", {"E": 1}, limit=lambda v: v.t), "the limit of care may"),
        (lambda g: g.with_bounds("alpha", (0.6, 0.4)), "bounds of alpha must be in order"),
        (lambda g: g.with_bounds("alpha", 1), "bounds of alpha must be a pair"),
        (lambda g: g.with_bounds("alfa", (0, 1)), "did you mean 'alpha'"),
        (lambda g: g.add_parameter("delay", 1), "'delay' is already in use"),
        (lambda g: g.add_parameter("horizon", 1), "v.horizon"),
        (lambda g: g.add_parameter("occupancy", 1), "'occupancy' is taken"),
        (lambda g: g.add_parameter("lambda", 1), "no keyword, got 'lambda'"),
        (lambda g: g.add_parameter("w", 1, bounds=("0", 2)), "bounds of w must be numbers"),
        (lambda g: g.add_parameter("w", 1, bounds=(2, 0)), "bounds of w must be numbers in order"),
        (lambda g: g.with_class_names(["a"]), "4 classes but 1 class names"),
        (lambda g: g.with_class_names(4), "class names must be a list of strings, got 4"),
    ],
)
def test_a_bad_tweak_is_named(tweak, words):
    assert words in refusal(lambda: tweak(SELI))


def test_a_cycle_is_blamed_on_one_of_its_members():
    game = SELI.add_parameter("a", 0.1).add_parameter("b", lambda v: v.a)
    message = refusal(lambda: game.with_parameters(delay=lambda v: v.a, a=lambda v: v.b))
    assert "the parameter a is defined in terms of itself" in message


def test_mistakes_written_without_a_lambda():
    m, infected, care = epidemic()
    assert "the rate S→I contains NaN" in refusal(
        lambda: m.transition("S", "I", care * math.exp(infected))
    )
    assert "infected" in refusal(lambda: m.transition("S", "I", 1 if 2 * infected > 1 else 0))
    assert "casadi.fmax" in refusal(lambda: m.running_cost("S", max(0, 1 - care)))
    assert "outside its state" in refusal(lambda: m.running_cost("I", care))
    m.transition("S", "I", infected - care)
    assert "the rate S→I is negative" in refusal(lambda: m.build(1.0, "S"))


@pytest.mark.parametrize("bend", [lambda x: x**2, ca.fabs, lambda x: x > 0.5])
def test_a_mean_field_must_be_an_average(bend):
    m, _, _ = epidemic()
    assert "must be linear" in refusal(lambda: m.mean_field("x", bend(m.occupancy("I") - 0.2)))


def test_a_mean_field_must_be_finite():
    m, _, _ = epidemic()
    m.mean_field("x", m.occupancy("I") / m.parameter("size", 0.0))
    assert "the mean field x is not finite" in refusal(lambda: m.build(1.0, "S"))


def test_a_rate_that_is_negative_only_when_classes_differ():
    m = so.Model(["S", "I"])
    young = m.parameter("young", [1, 0])
    ours = m.mean_field("ours", m.occupancy("I"), weight=young)
    theirs = m.mean_field("theirs", m.occupancy("I"), weight=1 - young)
    m.transition("S", "I", ours - theirs)
    assert "the rate S→I is negative" in refusal(lambda: m.build(1.0, "S", share=0.5))


@pytest.mark.parametrize("states", ["SI", [], ["S", "S"], ["S", ""], [1, 2], None])
def test_bad_states(states):
    assert "states must be" in refusal(lambda: so.Model(states))


@pytest.mark.parametrize(
    "term",
    [
        lambda v: 1 - v.theta - v.eta,  # the two cannot add up to more than 1
        lambda v: v.theta / (v.theta + v.eta),
        lambda v: ca.sqrt(v.theta * (1 - v.theta)),
        lambda v: -v.alpha * ca.log(v.alpha) - (1 - v.alpha) * ca.log(1 - v.alpha),
        lambda v: ca.if_else(v.alpha > 0, -v.alpha * ca.log(v.alpha), 0),
        lambda v: ca.fmax(v.alpha - v.theta, 0) ** 2,
        lambda v: ca.fabs(v.alpha - 0.3) ** 3,
        lambda v: ca.fmin(v.alpha, 2),
        lambda v: v.alpha * ca.fmax(v.theta - 0.5, 0),
        lambda v: v.horizon - v.t,
        lambda v: 1 + ca.sin(40 * v.t),
        lambda v: math.exp(-1) * v.alpha + np.float32(2) * v.eta,
        lambda v: ca.interpolant("data", "linear", [[0, 0.5, 1]], [1, 2, 0])(v.t),
        np.array(0.5),
        np.True_,
        ca.DM(2),
        0,
    ],
)
def test_a_sound_term_is_accepted(term):
    game = SELI.with_rate("S", "I", term).with_running_cost("S", term)
    assert game.classes == 4 and "rate[S -> I]" in str(game)


def test_a_cost_may_overflow_far_out_on_an_unbounded_control():
    game = so.games.two_state().with_running_cost("minus", lambda v: ca.exp(100 * v.up))
    assert game.controls == ("up", "down")


@pytest.mark.parametrize("edge", [0, 1])
def test_probabilities_may_be_zero_or_one(edge):
    names = ("delay", "accept_false", "accept_true", "attack_rate")
    game = so.seli(degree=[0, 0.5, 1500], share=[0.5, 0.5, 0], **dict.fromkeys(names, edge))
    assert game.parameter("delay").tolist() == [edge] * 3
