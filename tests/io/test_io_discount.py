"""The discount in scenario files and on the command line, beside parameters of that name."""

import json
import math

import pytest

import seli_ocp as so
from seli_ocp.cli import main

QUICK = ["--game", "two_state", "--tol", "1e-6", "--quiet", "--json"]
# As it had to be written before games had a discount.
WRITTEN_OUT = """
game = "two_state"
add.parameters.discount = 0.1
add.running_cost.minus = "exp(-discount * t)"
add.running_cost.plus = "exp(-discount * t)"
"""


@pytest.mark.parametrize(
    ("text", "arguments", "expected"),
    [
        ("discount = 0.05", {}, [0.05] * 4),
        ("discount = [0, 0.1, '1/5', 0.3]", {}, [0, 0.1, 0.2, 0.3]),
        ("discount = 'degree / 100'", {"parameters": {"degree": 7, "share": 1}}, [0.07]),
        ("discount = 0.05", {"discount": 0}, [0] * 4),
        ("discount = [1, 2]", {"discount": "2 * attack_rate"}, [0.4] * 4),
        (
            "discount = 'rho'\nadd.parameters.rho = 0\n"
            "classes = { count = [1, 1], degree = [1, 2], rho = [0.1, 0.2] }",
            {},
            [0.1, 0.2],
        ),
        (
            "discount = 'discount'\nadd.parameters.discount = 1",
            {"parameters": {"discount": 2}},
            [2] * 4,
        ),
        ("game = 'herding'\ndiscount = '2 * discount'", {}, [2]),
    ],
)
def test_a_discount_is_a_number_a_list_or_a_formula(read, text, arguments, expected):
    scenario = read(text, **arguments)
    assert scenario.game.discount == pytest.approx(expected)
    assert not scenario.notes


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("discount = 0.3", {}),
        ("parameters.discount = 0.3", {}),
        ("discount = 0.5", {"parameters": {"discount": 0.3}}),
        ("parameters.discount = 0.5", {"discount": 0.3}),
        ("discount = '2 * discount'", {"discount": 0.3}),
    ],
)
def test_a_gallery_games_parameter_and_its_discount_stay_one(read, text, arguments):
    game = read(text, game="herding", **arguments).game
    assert game.discount.tolist() == game.parameter("discount").tolist() == [0.3]
    assert game.with_parameters(discount=0.7).discount.tolist() == [0.7]


def test_a_files_own_parameter_named_discount_is_only_a_parameter(read):
    scenario = read(WRITTEN_OUT, parameters={"discount": 0.5})
    assert not scenario.game.discount.any() and not scenario.notes
    plain = so.solve(so.games.two_state(), "indirect")
    added = (1 - math.exp(-0.5 * plain.horizon)) / 0.5
    assert scenario.solve(method="indirect").cost == pytest.approx(plain.cost + added, abs=1e-7)

    both = read(WRITTEN_OUT, discount=0.2)
    assert (both.game.discount[0], both.game.parameter("discount")[0]) == (0.2, 0.1)
    assert "apart from the game's discount" in both.notes[0]
    assert "nothing uses the parameter discount" in read("add.parameters.discount = 0.1").notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("discount = -0.1", "scenario.toml: discount must be .*-0.1"),
        ("discount = inf", "discount must be"),
        ("discount = true", "discount must be a number, a list"),
        ("[discount]\nrate = 0.1", "discount must be a number, a list"),
        ("discount = []", "discount"),
        ("discount = [0.1, 0.2]", "discount has 2 values"),
        ("discount = '5%'", "discount: in the expression '5%'"),
        ("discount = '0.1 * t'", "the discount"),
        ("discount = 'theta'", "the discount"),
        ("discount = '-delay'", "discount must be finite and not negative"),
        ("discont = 0.1", "did you mean 'discount'"),
        ("parameters.discount = 0.1", "no parameter discount; .* above the first"),
        ("[solver]\ndiscount = 0.1", r"\[solver\]: .* above the first"),
        ("game = 'herding'\ndiscount = 1\nparameters.discount = 2", "both are set"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(so.InputError, match=message):
        read(text)


def test_a_formula_may_use_a_mean_field_of_controls(read):
    text = "game = 'sales'\nparameters.horizon = 1\nadd.terminal_cost = { s0 = 'Q', s1 = 'Q' }"
    policy = dict.fromkeys(so.games.sales().controls, 1.0)  # stocks stay even, so Q = 3/4
    found, plain = (
        so.evaluate(game, policy, 1e-6) for game in (read(text).game, so.games.sales(horizon=1))
    )
    assert found.cost == pytest.approx(plain.cost + 0.75 / 2, abs=1e-5)


def test_every_command_takes_the_discount(capsys):
    def printed(*arguments):
        assert main([*arguments, *QUICK]) == 0
        return json.loads(capsys.readouterr().out)

    cost = pytest.approx(so.solve(so.games.two_state().with_discount(2), "indirect").cost, abs=1e-5)
    flags = "--discount", "2", "--method", "indirect"
    assert printed("solve", *flags)["cost"] == cost
    assert (
        printed("compare", *flags[:2], "--methods", "indirect")["methods"]["indirect"]["cost"]
        == cost
    )
    simulated = printed("simulate", *flags, "--replications", "4", "--no-epsilon")["cost"]
    assert simulated["limit"] == cost
    assert simulated["mean"] == pytest.approx(simulated["limit"], rel=0.03)
    assert (
        printed("sweep", *flags, "--vary", "share[0]=1", "--workers", "1")["rows"][0]["cost"]
        == cost
    )
    assert (
        printed("sweep", *flags[2:], "--vary", "discount=1,2", "--workers", "1")["rows"][1]["cost"]
        == cost
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "--discount", "-1"], "discount must be"),
        (["solve", "--discount", ""], "discount"),
        (["solve", "--set", "discount=0.1"], "or --discount"),
        (["simulate", "--game", "sales", "--feedback"], "mean field of controls 'Q'"),
    ],
)
def test_the_command_names_mistakes(capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
