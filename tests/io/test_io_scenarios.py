"""Scenario files and expressions, against the same games and formulas written in Python."""

import math
import pickle
import re

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.io.expressions import parse_expression
from seli_ocp.io.settings import parse_setting
from seli_ocp.io.template import template

TIMES = np.array([0.1, 0.4, 0.8])


def assert_same_parameters(game, other):
    assert game.parameters == other.parameters
    for name in game.parameters:
        np.testing.assert_allclose(game.parameter(name, TIMES), other.parameter(name, TIMES), 1e-14)


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("1.5 * degree", lambda k, t: 1.5 * k),
        ("1 + degree^2 / 4", lambda k, t: 1 + k**2 / 4),
        ("-degree**2 + 2**-1", lambda k, t: -(k**2) + 0.5),
        (
            "exp(-t) * sqrt(degree)\n + log(pi)",
            lambda k, t: (k / math.exp(2 * t)) ** 0.5 + math.log(math.pi),
        ),
        ("max(2, min(degree, 12), 10 * t) + abs(−t)", lambda k, t: max(2, min(k, 12), 10 * t) + t),
        ("7 if 0.3 < t <= 0.5 else 1", lambda k, t: 7 if 0.3 < t <= 0.5 else 1),
        (
            "degree == 1 or t > 0.5 and not degree > 10",
            lambda k, t: k == 1 or (t > 0.5 and k <= 10),
        ),
    ],
)
def test_expressions(text, formula):
    term = pickle.loads(pickle.dumps(parse_expression(text)))
    found = so.seli(target_qoi=term).parameter("target_qoi", TIMES)
    expected = [[formula(k, t) for t in TIMES] for k in (1, 10, 15, 20)]
    np.testing.assert_allclose(found, np.array(expected, float), 1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("degree.real", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[x for x in degree]", "not allowed"),
        ("'a' * 9", "not allowed"),
        ("1 << 9", "not allowed"),
        ("(x := 1)", "not allowed"),
        ("1j", "not allowed"),
        ("exp(x=1)", "not allowed"),
        ("1 # + 2", "not allowed"),
        ("__class__", "unknown name"),
        ("degre", "did you mean 'degree'"),
        ("theta", "may not depend on the mean field"),
        ("sqr(2)", "did you mean 'sqrt'"),
        ("log(2, 3)", "one argument"),
        ("2 degree", "invalid syntax at character 3"),
        ("1\0", "null"),
        ("1 / 0", "not a finite number"),
        ("(-8) ** 0.5", "not a finite number"),
    ],
)
def test_refused_expressions(text, message):
    with pytest.raises(so.InputError, match=message):
        so.seli(target_qoi=parse_expression(text))


def test_settings():
    assert parse_setting(" horizon = 1/4 ") == ("horizon", 0.25)
    assert parse_setting("a=0, .4,max(1, 2)") == parse_setting("a=[0,0.4,2]") == ("a", [0, 0.4, 2])
    assert parse_setting("a=[3]") == ("a", [3])
    assert parse_setting("qoi_shift=False")[1] is False
    assert parse_setting("a={times=[1], values=[2, 3]}") == ("a", so.Steps([1], [2, 3]))
    for text in "horizon", "=1", "a=", "a=1,,2", "a=1,degree", "a={times=[1]}", "a={":
        with pytest.raises(so.InputError):
            parse_setting(text)


def test_a_full_scenario_is_the_game_written_in_python(read):
    scenario = read("""
        [parameters]
        horizon = "4/5"
        attack_rate = { times = [0.3], values = [0.2, [0.5, 0.6]] }
        infection_cost = "weight / 10 * degree"
        delay = { hub = 0.5 }
        [classes]
        name = ["leaf", "hub"]
        degree = [2, 6]
        count = [30, 10]
        weight = [20, 30]
        [initial]
        S = [0.9, 1]
        I = [0.1, 0]
        [bounds]
        alpha = [0.05, "1 - delay"]
        [add]
        parameters = { weight = 1 }
        running_cost = { S = "weight * alpha**2", I = 1 }
        terminal_cost = { I = "1 + theta" }
        rate = { "L -> I" = "0.1 * t" }
        [replace]
        running_cost = { I = "infection_cost * eta" }
        rate = { "I→S" = 0.7 }
        [budgets.inspection]
        usage = { E = 1, L = "2" }
        limit = "2 * horizon"
        [solver]
        method = "indirect"
        tol = 1e-3
    """)
    game = (
        so.seli(degree=[2, 6], share=[0.75, 0.25], horizon=0.8, delay=[0.3, 0.5])
        .with_parameters(attack_rate=so.Steps([0.3], [0.2, [0.5, 0.6]]), infection_cost=[4, 18])
        .add_parameter("weight", [20, 30])
        .with_initial({"S": [0.9, 1], "I": [0.1, 0]})
        .with_bounds("alpha", (0.05, lambda v: 1 - v.delay))
        .add_running_cost("S", lambda v: v.weight * v.alpha**2)
        .with_running_cost("I", lambda v: v.infection_cost * v.eta + 1)
        .add_terminal_cost("I", lambda v: 1 + v.theta)
        .add_rate("L", "I", lambda v: 0.1 * v.t)
        .with_rate("I", "S", 0.7)
        .add_budget("inspection", {"E": 1, "L": 2}, limit=1.6)
    )
    assert_same_parameters(scenario.game, game)
    assert scenario.game.class_names == ("leaf", "hub")
    assert scenario.game.budgets == ("inspection",)
    assert scenario.options == {"method": "indirect", "tol": 1e-3}
    found, expected = scenario.solve(tol=1e-7), so.solve(game, "indirect", 1e-7)
    assert found.cost == pytest.approx(expected.cost, rel=1e-6)
    assert found.control("alpha", TIMES) == pytest.approx(
        expected.control("alpha", TIMES), abs=1e-6
    )


@pytest.mark.parametrize(
    "text",
    [
        'classes = "data/classes.csv"',
        "[classes]\nfile = 'data\\classes.csv'\ndecimal = '.'",
        "[[classes]]\ndegree = 1\nshare = '3/4'\n[[classes]]\ndegree = 3\nshare = 0.25",
        "[parameters]\ndegree = [1, 3]\nshare = [0.75, 0.25]",
        '[network]\nfile = "data/star.txt"',
        '[network]\nfile = "data/star.txt"\ntypes = "data/types.txt"',
    ],
)
def test_each_source_of_classes_with_paths_from_the_scenario(read, tmp_path, text):
    (data := tmp_path / "data").mkdir()
    (data / "classes.csv").write_text("degree,count\n1,3\n3,1\n")
    (data / "star.txt").write_text("0 1\n0 2\n0 3\n")
    (data / "types.txt").write_text("0 b\n1 a\n2 a\n3 a\n")
    assert_same_parameters(read(text).game, so.seli(degree=[1, 3], share=[0.75, 0.25]))


def test_a_distribution_with_another_game(read):
    scenario = read("""
        game = "vaccination"
        parameters = { contact_rate = "10 * degree" }
        network = { distribution = "power_law", exponent = 1, max_degree = 2 }
    """)
    assert scenario.game.parameter("contact_rate").tolist() == [10, 20]
    assert scenario.game.share == pytest.approx([2 / 3, 1 / 3])


def test_arguments_win_over_the_file(read, tmp_path):
    assert_same_parameters(so.io.read_scenario().game, so.seli())
    (table := tmp_path / "classes.csv").write_text("degree,count,delay,extra\n5,1,0.1,7\n")
    text = 'network = "absent"\nparameters.horizon = 2\nadd.parameters.extra = 1'
    scenario = read(text, classes=table, parameters={"horizon": 3, "delay": "degree / 10"})
    expected = so.seli(degree=5, horizon=3, delay=0.5).add_parameter("extra", 7)
    assert_same_parameters(scenario.game, expected)
    assert "overrides the classes' own delay" in scenario.notes[-1]


@pytest.mark.parametrize("name", so.games.GALLERY)
def test_the_template_is_the_default_game_and_each_block_works(read, tmp_path, name):
    default = so.games.GALLERY[name]()
    (tmp_path / "classes.csv").write_text("degree,count\n1,1\n" if name == "seli" else "count\n1\n")
    (tmp_path / "edges.csv").write_text("1,2\n")
    blocks = template(name).split("\n\n")
    assert_same_parameters(read(template(name)).game, default)
    for index, block in enumerate(blocks):
        used = re.sub(r"^# ", "", block, flags=re.MULTILINE)
        game = read("\n\n".join([*blocks[:index], used, *blocks[index + 1 :]])).game
        if "[parameters]" in block:
            assert_same_parameters(game, default)


REFUSED = [
    ("[paramters]", "scenario.toml: unknown key 'paramters'; did you mean 'parameters'"),
    ("horizon = 2", r"under \[parameters\]"),
    ("tol = 1e-6", r"under \[solver\]"),
    ("[running_cost]", r"\[add.running_cost\]"),
    ("game = 'sely'", "did you mean 'seli'"),
    ("parameters = 3", "must be a table"),
    ("parameters.dealy = 0.1", "did you mean 'delay'"),
    ("parameters.delay = 1.5", r"delay must be in \[0, 1\], got 1.5"),
    ("parameters.delay = 2020-01-01", "delay must be a number"),
    ("parameters.delay = nan", "delay must be"),
    ("parameters.delay = 0,5", "not valid TOML.*line 1.*0,5"),
    ("parameters.delay = { times = [1], value = [1, 2] }", "times and values"),
    ("parameters = { delay = 'accept_true', accept_true = 'delay' }", "delay"),
    ("solver.tolerance = 1", r"\[solver\]: unknown key 'tolerance'"),
    ("solver.method = 'indirekt'", "did you mean 'indirect'"),
    ("solver.tol = 1e-20", "double precision"),
    ("classes = 'a'\nnetwork = 'b'", "not both"),
    ("classes = 'absent.csv'", "absent.csv: cannot read"),
    ('classes = "C:\\Users\\me.csv"', "single quotes"),
    ("classes.degree = [1, 2]", "share or count"),
    ("classes = { degree = [1, 2], count = [1, 2, 3] }", "has 2 values"),
    ("classes = [{ count = 1, degree = 1 }, { count = 1 }]", "has the key 'degree'"),
    ("network = { file = 'a', bin = 3 }", "did you mean 'bins'"),
    ("network.distribution = 'poisson'", "'mean' is needed"),
    ("initial.S = 0.5", "sum to 1"),
    ("bounds.alpha = 1", "must be a pair"),
    ("add.runing_cost.S = 1", "did you mean 'running_cost'"),
    ("replace.parameters.a = 1", "unknown key 'parameters'"),
    ("add.parameters.x = { 'degree 1' = 2 }", "no value for the class 'degree 10'"),
    ("classes = { degree = 1, count = 1, delay = 't' }", r"belong under \[parameters\]"),
    ("add.parameters.delay = 1", "already in use"),
    ("add.running_cost.I = 'alpha'", r"\[add.running_cost\] I: .*outside its state"),
    ("add.rate.S = 1", "S -> I"),
    ("add.rate.'S -> I' = -9", "negative"),
    ("budgets.b.limit = 1", "usage and limit"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[text for text, _ in REFUSED])
def test_refused_scenarios(read, text, message):
    with pytest.raises(so.InputError, match=message):
        read(text)


@pytest.mark.parametrize(("game", "states"), [("crowd", 13), ("households", 8)])
def test_the_size_of_a_grid_can_be_set(tmp_path, game, states):
    path = tmp_path / "grid.toml"
    path.write_text("[parameters]\nsize = 4.0\n")
    assert len(so.io.read_scenario(path, game=game).game.states) == states
    flagged = so.io.read_scenario(game=game, parameters=dict([parse_setting("size=4")]))
    assert len(flagged.game.states) == states
    for size, message in ("4.5", "whole number"), ("nan", "whole number"), ("1e6", "at most"):
        with pytest.raises(so.InputError, match=message):
            so.io.read_scenario(game=game, parameters={"size": size})
