"""Derivatives against differences of solves, and against the two-state game's cubic."""

import casadi as ca
import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.plotting import style

FRACTIONS = np.array([0.0, 0.13, 0.41, 0.77, 0.95])


def quantities(result, eq, end):
    """Everything that `result` reports, at fixed times and at its own horizon `end`."""
    t = np.append(FRACTIONS * eq.horizon, end)
    return {
        "cost": np.append(result.class_costs, result.cost),
        "mean field": [result.mean_field(name, t) for name in eq.mean_fields],
        "distribution": [result.distribution(name, t) for name in eq.states],
        "value": [result.value(name, t) for name in eq.states],
        "control": [result.control(name, t) for name in eq.controls],
        "output": [result.output(name, t) for name in eq.outputs],
        "junctions": np.concatenate(result.junctions),
        "prices": list(result.shadow_prices.values()),
    }


def assert_matches_differences(derivative, eq, game_at, step):
    """Fourth-order central differences of `game_at(shift)`, to 1e-6 of each kind of quantity."""
    solved = [so.solve(game_at(k * step), "indirect", 1e-11, guess=eq) for k in (-2, -1, 1, 2)]
    samples = [quantities(each, eq, each.horizon) for each in solved]
    for kind, exact in quantities(derivative, eq, eq.horizon).items():
        expected = np.tensordot([1, -8, 8, -1], [each[kind] for each in samples], 1) / (12 * step)
        allowed = 1e-6 * np.abs(expected).max(initial=0.0) + 1e-12 / step
        np.testing.assert_allclose(exact, expected, rtol=0, atol=allowed, err_msg=kind)


def shifted(game, name, weight=1.0):
    if name == "horizon":
        return lambda h: game.with_parameters(horizon=game.horizon + h)
    return lambda h: game.with_parameters(**{name: game.parameter(name) + h * np.array(weight)})


@pytest.fixture(scope="module")
def derivatives(paper):
    return so.sensitivities(paper, by_class=True)


@pytest.mark.parametrize(
    ("key", "weight", "step"),
    [
        ("horizon", 1, 1e-3),
        ("degree", 1, 2e-3),  # in the mean fields' weights, and in two derived parameters
        ("target_qoi", 1, 2e-3),  # itself derived
        ("delay[3]", [0, 0, 0, 1], 1e-3),
        ("share[1]", [-4 / 7, 1, -2 / 7, -1 / 7], 2e-3),
    ],
)
def test_seli(paper, derivatives, key, weight, step):
    game_at = shifted(paper.game, key.partition("[")[0], weight)
    assert_matches_differences(derivatives[key], paper, game_at, step)


def test_classes_add_up_and_go_by_name(derivatives):
    parts = [derivatives[f"accept_false[{k}]"].cost for k in range(4)]
    assert sum(parts) == pytest.approx(derivatives["accept_false"].cost, rel=1e-9)
    assert derivatives["delay[degree 20]"] is derivatives["delay[3]"]
    assert not {"share", "qoi_shift", "horizon[0]"} & set(derivatives)
    assert derivatives["delay"].control("alpha", np.zeros((2, 3))).shape == (4, 2, 3)


@pytest.mark.parametrize(
    ("key", "weight", "step"),
    [("max_vaccination_rate", 1, 0.02), ("share[0]", [1, -1], 0.02), ("horizon", 1, 3e-4)],
)
def test_bang_bang(key, weight, step):
    game = so.games.vaccination(share=[0.5, 0.5], vaccination_cost=[0.4, 0.55], horizon=0.15)
    game = game.add_running_cost(
        "S", lambda v: v.vaccination * (v.infected - v.vaccination / 20) / 5
    )
    eq = so.solve(game, "indirect")
    assert all(len(times) for times in eq.junctions)
    game_at = shifted(game, key.partition("[")[0], weight)
    assert_matches_differences(so.sensitivities(eq, key)[key], eq, game_at, step)


def one_class():
    return so.seli(degree=20, share=1, accept_false=0.1, accept_true=0.8)


@pytest.mark.parametrize("key", ["cap", "horizon"])
def test_a_budget_and_a_terminal_cost(key):
    game = one_class().add_parameter("cap", 0.2).add_terminal_cost("I", lambda v: v.t + 9 * v.theta)
    game = game.add_budget("inspection", {"E": 1, "L": 1}, limit=lambda v: v.cap)
    eq = so.solve(game, "indirect")
    assert eq.shadow_prices["inspection"][0] > 0
    assert_matches_differences(so.sensitivities(eq, key)[key], eq, shifted(game, key), 3e-4)


@pytest.mark.parametrize(
    ("key", "times", "levels"),
    [
        ("attack_rate.time_1", [0, 1], [0, 0, 0]),
        ("attack_rate.value_1", [0, 0], [0, 1, 0]),
        ("attack_rate", [0, 0], [1, 1, 1]),
    ],
)
def test_a_pulse(key, times, levels):
    def game_at(h):
        pulse = so.Steps([0.3, 0.5] + h * np.array(times), [0.2, 0.8, 0.2] + h * np.array(levels))
        return one_class().with_parameters(attack_rate=pulse)

    eq = so.solve(game_at(0.0), "indirect")
    assert_matches_differences(so.sensitivities(eq, key)[key], eq, game_at, 1e-3)


def test_a_control_with_no_formula():
    game = so.games.two_state().add_running_cost("minus", lambda v: v.up**4)
    eq = so.solve(game, "indirect")
    assert_matches_differences(so.sensitivities(eq)["reward"], eq, shifted(game, "reward"), 3e-3)


@pytest.mark.parametrize("guess", [-0.8, -0.08])
def test_the_two_state_cubic(guess):
    """T²M³ + T(2−T)·M·|M| + (1−2T)·M = m₀, differentiated by hand; also at the unstable root."""
    game = so.games.two_state(horizon=2)
    eq = so.solve(game, "indirect", guess=so.best_response(game, {"mean": guess}, "indirect"))
    (M,) = [root for root in np.roots([4, 0, -3, -0.25]) if abs(root - guess) < 0.05]
    expected = -(4 * M**3 - 2 * M * abs(M) - 2 * M) / (12 * M**2 - 3)
    derivative = so.sensitivities(eq)["horizon"]
    assert derivative.mean_field("mean", 2) == pytest.approx(expected, rel=1e-9)


def test_near_a_fold_the_derivative_is_right_or_withheld():
    """At T = 2 and m₀ = 1 − ε, two roots lie about √(ε/6) either side of −1/2."""

    def derivative(epsilon):
        game = so.games.two_state(horizon=2, initial_mean=1 - epsilon)
        guess = so.best_response(game, {"mean": -0.55}, "indirect")
        eq = so.solve(game, "indirect", 1e-6, guess=guess)
        return so.sensitivities(eq, "horizon")["horizon"].mean_field("mean", 2)

    M = np.roots([4, 0, -3, -(1 - 1e-6)]).min()
    assert derivative(1e-6) == pytest.approx(-(4 * M**3 + 2 * M**2 - 2 * M) / (12 * M**2 - 3), 1e-7)
    with pytest.raises(so.ConvergenceError, match="merging"):
        derivative(1e-11)


def test_a_rough_solution_gives_the_same_derivatives(derivatives):
    rough = so.sensitivities(so.solve(so.seli(), "indirect", 1e-3), "attack_rate")
    assert rough["attack_rate"].cost == pytest.approx(derivatives["attack_rate"].cost, rel=1e-8)


def with_p(game):
    return game.add_parameter("p", 0.0)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda g: with_p(g).add_running_cost("US", lambda v: ca.fabs(v.p)), "kink"),
        (lambda g: with_p(g).add_running_cost("US", lambda v: ca.sqrt(v.p)), "no finite"),
        (lambda g: with_p(g).add_terminal_cost("UI", lambda v: v.p), "about to jump"),
        (
            lambda g: with_p(g).add_running_cost("US", lambda v: (v.t < 5) + (v.t < 5 + v.p)),
            "pulls apart",
        ),
        (
            lambda _: with_p(so.games.two_state(initial_mean=0, horizon=0.3)).add_terminal_cost(
                "plus", lambda v: v.p
            ),
            "indifferent",
        ),
    ],
)
def test_a_corner_is_refused_and_the_rest_are_given(make, reason):
    eq = so.solve(make(so.games.botnet()), "indirect", 1e-6)
    everything = so.sensitivities(eq)
    assert list(everything.unavailable) == ["p"]
    assert "horizon" in everything and "p" not in everything
    for ask in (lambda: everything["p"], lambda: so.sensitivities(eq, "p")):
        with pytest.raises(so.InputError, match=reason):
            ask()


def test_a_threshold_on_a_mean_field_is_refused():
    game = so.games.botnet().add_running_cost("UI", lambda v: 0.01 * (v.infected > 0.47))
    with pytest.raises(so.InputError, match="threshold"):
        so.sensitivities(so.solve(game, "indirect", 1e-4), "attack_undefended")


def test_jumps_whose_order_matters_are_not_parted():
    model = so.Model(["S", "R"])
    waiting = model.mean_field("waiting", model.occupancy("S"))
    leave = model.control("leave", "S", bounds=(0, 1))
    model.transition("S", "R", leave)
    model.running_cost("S", 1 + (model.parameter("fee", 0.3) + waiting / 5) * leave)
    eq = so.solve(model.build(1.0, "S", share=[0.5, 0.5]), "indirect")
    assert set(so.sensitivities(eq, by_class=True).unavailable) == {"fee[0]", "fee[1]"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": "dealy"}, "did you mean 'delay'"),
        ({"parameters": "delay[4]"}, "4"),
        ({"parameters": "share"}, "sum to 1"),
        ({"parameters": "horizon[0]"}, "one horizon"),
        ({"parameters": "qoi_shift"}, "True or False"),
        ({"parameters": []}, "empty"),
        ({"parameters": 3}, "list of names"),
        ({"tol": 1e-15}, "at least"),
    ],
)
def test_bad_arguments(paper, arguments, message):
    with pytest.raises(so.InputError, match=message):
        so.sensitivities(paper, **arguments)


def test_only_a_converged_equilibrium_with_its_game_will_do(paper, tmp_path):
    game = so.games.two_state()
    paper.save(tmp_path / "run.npz")
    for solution, message in [
        (game, "from solve"),
        (so.best_response(game, {"mean": 0.3}, "indirect"), "away from one"),
        (so.solve(game, "indirect", mesh=1, degree=2), "converged"),
        (so.load(tmp_path / "run.npz"), "guess=loaded"),
    ]:
        with pytest.raises(so.InputError, match=message):
            so.sensitivities(solution)


def test_the_plot_ranks_by_effect(derivatives):
    ax = so.plotting.plot_sensitivities(derivatives, "theta", most=5, ax=style.panels()[1][0])
    effects = {d.label: d.mean_field("theta", 0.9) * d.level / 100 for d in derivatives.values()}
    ranked = sorted(effects, key=lambda label: -abs(effects[label]))[:5]
    assert [label.get_text() for label in ax.get_yticklabels()] == ranked
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([effects[k] for k in ranked])
    with pytest.raises(so.InputError, match="one number"):
        so.plotting.plot_sensitivities(derivatives, lambda d: d.value("S", 0), ax=ax)
