"""The certificate establishes the global minimum of H, or the call raises."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar

import seli_ocp as so
from seli_ocp.certificate import bounding
from seli_ocp.certificate.convexity import Composition
from seli_ocp.model.calls import inlined
from seli_ocp.model.graph import varying_part

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])


def alone(cost, *bounds):
    """One state for unit time; `cost` is a function of t and one control for each of `bounds`."""
    m = so.Model(["A"])
    controls = [m.control("abc"[k], "A", bounds=pair) for k, pair in enumerate(bounds)]
    m.running_cost("A", cost(m.t, *controls))
    return m.build(1, "A")


def well(distance, width):
    return -2 / (1 + (distance / width) ** 4)


@both_methods
@pytest.mark.parametrize(
    ("upper", "unit", "tol"),
    [(100, 1, 1e-8), (1000, 1, 1e-8), (None, 1e6, 1e-6), (None, 1e-3, 1e-8)],
)
def test_s_shaped_spending(upper, unit, tol, method):
    """The numbers are from a dense search with SciPy's DOP853."""
    m = so.Model(["ill", "well"])
    a = m.control("spend", "ill", bounds=(0, upper))
    m.transition("ill", "well", 0.1 + a**2 / (unit**2 + a**2))
    m.running_cost("ill", 1 + a / unit)
    eq = so.solve(m.build(horizon=10, initial="ill"), method, tol)
    assert eq.cost == pytest.approx(3.145626, abs=1e-6)
    assert eq.control("spend", 0) / unit == pytest.approx(1.40446, abs=1e-5)


@both_methods
@pytest.mark.parametrize("width", [2e-3, 1e-6])
def test_a_narrow_well(width, method):
    def cost(t, a):
        return (a - 0.2) ** 2 + well(a - 0.71, width)

    least = minimize_scalar(
        lambda x: cost(0, 0.71 + width * x), bounds=(-1, 1), options={"xatol": 1e-10}
    )
    eq = so.solve(alone(cost, (0, 1)), method)
    assert eq.cost == pytest.approx(least.fun, abs=1e-8) and eq.restarts > 0


@both_methods
def test_a_narrow_well_that_moves_and_is_deepest_only_for_a_while(method):
    """Its floor is at 2 − 4t, against 0 at a = 0.1."""

    def cost(t, a):
        near = ca.exp(-(((a - 0.6 - 0.2 * t) / 1e-3) ** 2))
        return (1 - near) * 20 * (a - 0.1) ** 2 + near * (2 - 4 * t)

    eq = so.solve(alone(cost, (0, 1)), method, 1e-6)
    assert_allclose(
        [eq.junctions[0][0], eq.cost, *eq.control("a", 0.75)], [0.5, -0.5, 0.75], atol=2e-6
    )


@both_methods
def test_a_narrow_well_between_two_controls(method):
    def cost(t, a, b):
        return (a - 0.2) ** 2 + (b - a) ** 2 - 2 / (1 + ((a - 0.7) ** 2 + (b - 0.3) ** 2) / 1e-6)

    least = minimize(lambda x: cost(0, *([0.7, 0.3] + 1e-3 * x)), [0, 0], tol=1e-12)
    assert so.solve(alone(cost, (0, 1), (0, 1)), method).cost == pytest.approx(least.fun, abs=1e-8)


def test_algorithm_1_takes_up_a_narrow_well_too():
    game = alone(lambda t, a: (a - 0.2) ** 2 + well(a - 0.71, 2e-3), (0, 1))
    assert so.solve(game, "sweep").cost == pytest.approx(-1.739997, abs=1e-6)


def test_simulated_players_with_feedback_keep_to_a_narrow_well():
    game = alone(lambda t, a: (a - 0.2) ** 2 + well(a - 0.71, 2e-3), (0, 1))
    runs = so.simulate(game, so.solve(game, "indirect"), players=5, replications=2, feedback=True)
    assert runs.cost.mean == pytest.approx(-1.739997, abs=1e-5)


def test_a_fixed_policy_is_exploitable_by_a_narrow_well():
    game = alone(lambda t, a: (a - 0.2) ** 2 + well(a - 0.71, 2e-3), (0, 1))
    assert so.evaluate(game, {"a": 0.2}).certificate.exploitability == pytest.approx(1.74, abs=1e-3)


def test_what_cannot_be_established_raises(monkeypatch):
    game = alone(lambda t, a: ca.cos(40 * a) + 3 * a**2 + t * a, (0, 1))
    assert so.solve(game, "indirect").converged
    monkeypatch.setattr(bounding, "_MOST_BOXES", 2)
    with pytest.raises(so.ConvergenceError, match="could not be established for the control a"):
        so.solve(game, "indirect")


@both_methods
def test_a_convex_cost_with_a_flat_direction(method):
    game = alone(lambda t, a, b: ca.cosh(a - b - ca.sin(3 * t)), (-3, 3), (-3, 3))
    eq, t = so.solve(game, method), np.linspace(0, 1, 31)
    assert_allclose((eq.control("a", t) - eq.control("b", t))[0], np.sin(3 * t), atol=2e-8)


@both_methods
def test_a_softmax_of_free_logits(method):
    def cost(t, a, b):
        weights = [ca.exp(a), ca.exp(b), 1]
        shares = [w / sum(weights) for w in weights]
        return sum(p * (ca.log(p) + c) for p, c in zip(shares, [t, -2 * t, 0.5], strict=True))

    eq = so.solve(alone(cost, (None, None), (None, None)), method)
    assert_allclose([eq.control("a", 0.8), eq.control("b", 0.8)], [[-0.3], [2.1]], atol=1e-8)


@both_methods
def test_an_infinite_slope_on_a_bound_costs_no_accuracy(method):
    """√a − 2at is least at a = 0 until t = 1/2, and then at 1."""
    eq = so.solve(alone(lambda t, a: ca.sqrt(a) - 2 * a * t, (0, 1)), method, 1e-10)
    assert_allclose([eq.cost, *eq.junctions[0]], [-0.25, 0.5], rtol=0, atol=1e-10)


@both_methods
def test_households_with_a_cost_that_couples_saving_and_borrowing(method):
    """The cost is that of the same game with the separable 1/(y − up) + 1/(y + down) − 1/y."""
    assets = np.linspace(-0.15, 1, 5)
    m, step = so.Model([f"{i}_{j}" for i in range(5) for j in (0, 1)]), assets[1] - assets[0]
    for i, j in np.ndindex(5, 2):
        state = f"{i}_{j}"
        spent = income = (0.1, 0.2)[j] + 0.03 * assets[i]
        m.transition(state, f"{i}_{1 - j}", (0.6, 0.4)[j])
        for name, move, most in (("up", 1, 0.95 * income), ("down", -1, 1)):
            if 0 <= i + move < 5:
                amount = m.control(name + state, state, bounds=(0, most))
                m.transition(state, f"{i + move}_{j}", amount / step)
                spent = spent - move * amount
        m.running_cost(state, ca.exp(-0.05 * m.t) / spent)
        m.terminal_cost(state, np.exp(-5) / (0.16 + 0.03 * assets[i]) / 0.05)
    eq = so.solve(m.build(100, {"0_0": 0.4, "0_1": 0.6}), method, 1e-6)
    assert eq.cost == pytest.approx(140.821035, rel=1e-6)


@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_a_table_of_two_arguments_is_written_out(kind):
    rng, x = np.random.default_rng(0), ca.SX.sym("x", 2)
    table = ca.interpolant("table", kind, [np.arange(5.0), np.arange(6.0) ** 2], rng.random(60))
    points = rng.uniform([-1, -1], [5, 26], (200, 2)).T
    plain = ca.Function("plain", [x], [inlined(table(x))])
    assert ca.OP_CALL not in map(plain.instruction_id, range(plain.n_instructions()))
    assert_allclose(plain(points).full(), table(points).full(), atol=1e-11)


@both_methods
def test_a_basin_that_passes_by_between_two_samples(method):
    """The numbers are from a dense search."""

    def cost(t, a):
        return (a - 0.2) ** 2 - 2 * ca.exp(
            -((a - 0.7) ** 2 + (a - 0.7 + 50 * (t - 0.437)) ** 2) / 1e-3
        )

    eq = so.solve(alone(cost, (0, 1)), method)
    assert_allclose(
        [*eq.junctions[0], *eq.control("a", 0.437)], [0.435748, 0.438333, 0.699875], atol=1e-6
    )


@both_methods
@pytest.mark.parametrize("constant", [0, 1e4])
def test_a_basin_that_is_barely_the_deepest_as_a_mean_field_passes(method, constant):
    """The numbers are from a dense search."""
    m = so.Model(["A", "B"])
    gone, a = m.mean_field("gone", m.occupancy("B")), m.control("a", "A", bounds=(0, 1))
    m.transition("A", "B", 1)
    spike = ca.exp(-(((a - 0.7) / 0.004) ** 2) - ((gone - 1 + np.exp(-0.6137)) / 0.01) ** 2)
    m.running_cost("A", constant * (1 + gone) + (a - 0.2) ** 2 - 0.2501 * spike)
    eq = so.solve(m.build(1, "A"), method)
    assert_allclose(
        [*eq.junctions[0], *eq.control("a", 0.6137)], [0.613302, 0.614098, 0.699968], atol=1e-6
    )


@pytest.mark.parametrize("lead", [1e-8, -1e-8])
def test_a_basin_that_wins_or_loses_by_a_hair(lead):
    """It is deepest while (0.25 + lead)·(1 − (t − 0.6137)²) > 0.25, less 1e-10 for its slope."""

    def cost(t, a):
        well = ca.exp(-(((a - 0.7) / 1e-5) ** 2))
        return (a - 0.2) ** 2 - (0.25 + lead) * well * (1 - (t - 0.6137) ** 2)

    junctions = so.solve(alone(cost, (0, 1)), "indirect").junctions[0]
    assert_allclose(junctions, [0.613499, 0.613901] if lead > 0 else [], atol=1e-6)


@both_methods
def test_a_brief_visit_to_the_far_corner_of_a_bilinear_cost(method):
    game = alone(lambda t, a, b: a + b - (2 + 1e-6 - (t - 0.6137) ** 2) * a * b, (0, 1), (0, 1))
    assert_allclose(so.solve(game, method).junctions[0], [0.6127, 0.6147], rtol=0, atol=1e-8)


def test_what_cannot_be_established_between_the_samples_raises(monkeypatch):
    game = alone(lambda t, a: ca.cos(40 * a) + 3 * a**2 + t * a, (0, 1))
    over_time = bounding.BranchAndBound.over_time

    def with_few_boxes(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(bounding, "_MOST_BOXES", 2)
            return over_time(*arguments)

    monkeypatch.setattr(bounding.BranchAndBound, "over_time", with_few_boxes)
    with pytest.raises(so.ConvergenceError, match="could not be established for the control a"):
        so.solve(game, "indirect")


@both_methods
@pytest.mark.parametrize("level", [0.9999, 0.9999999])
def test_brief_arcs_that_the_value_function_does_not_show(method, level):
    m = so.Model(["A"])
    m.running_cost("A", -1e3 * m.control("a", "A", bounds=(0, 1)) * (ca.sin(m.t) - level))
    half = np.arccos(level)
    times = (np.pi / 2 + 2 * np.pi * np.arange(8)[:, None] + [-half, half]).ravel()
    assert_allclose(so.solve(m.build(50, "A"), method).junctions[0], times, rtol=0, atol=1e-8)


@both_methods
def test_a_brief_visit_to_the_other_of_two_wells(method):
    eq = so.solve(
        alone(lambda t, a: (a**2 - 1) ** 2 + a * (1e-6 - (t - 0.3) ** 2), (-2, 2)), method
    )
    assert_allclose(eq.junctions[0], [0.299, 0.301], rtol=0, atol=1e-8)


def test_a_constant_cost_hides_no_basin():
    def cost(t, a):
        return 1e6 + (a - 0.2) ** 2 + 0.1302 * well(a - 0.71, 1e-3)

    assert so.solve(alone(cost, (0, 1)), "indirect").control("a", 0.5) == pytest.approx(
        0.71, abs=1e-3
    )


@both_methods
def test_a_norm_of_three_unbounded_controls(method):
    def cost(t, *controls):
        return ca.sqrt(1 + sum(x**2 for x in controls)) - 0.5 * t * sum(controls)

    eq = so.solve(alone(cost, *[(None, None)] * 3), method)
    assert eq.control("c", 1.0) == pytest.approx(0.5 / np.sqrt(1 - 0.75), abs=1e-8)


X = ca.SX.sym("x", 2)
A, B = X[0], X[1]


@pytest.mark.parametrize(
    ("height", "is_convex"),
    [
        (ca.sqrt(1 + A**2 + 3 * B**2), True),
        (ca.log(ca.exp(A) + 2 * ca.exp(A - B) + 1), True),
        (A + B - 2 * A**0.3 * B**0.7, True),
        (1 / (5 - A - B) + A * ca.log(A) + ca.fmax(A - B, 0) ** 2, True),
        (ca.sqrt(A**2 + B), False),
        (ca.log(ca.exp(A) + B), False),
        (A + B - 2 * A**0.5 * B**0.7, False),
        (A * B, False),
        ((A**2 - 1) ** 2, False),
        (ca.exp(-(A**2)), False),
        ((A - B) ** 3, False),
        (-A * ca.log(A), False),
    ],
    ids=str,
)
def test_the_rules_of_composition_agree_with_the_hessian(height, is_convex):
    rule = Composition(height, X, ca.SX(0, 1))
    assert rule(np.empty((1, 0)), (np.full((1, 2), 0.1), np.full((1, 2), 2.0)))[0] == is_convex
    hessian = ca.Function("hessian", [X], [ca.hessian(height, X)[0]])
    points = np.random.default_rng(0).uniform(0.1, 2, (200, 2))
    assert (min(np.linalg.eigvalsh(hessian(x).full())[0] for x in points) > -1e-12) == is_convex


@both_methods
@pytest.mark.parametrize(
    ("cost", "upper", "place", "is_always_in_view"),
    [
        (
            lambda t, a: 2 * (a - 0.1) ** 2 - (t > 0.25) * (t < 0.26) * 5 * ca.fmax(a - 0.6, 0),
            1,
            0.6,
            False,
        ),
        (
            lambda t, a: 2 * (a - 0.1) ** 2 - (t > 0.25) * (t < 0.26) * 1.5 * (a >= 0.7),
            1,
            0.7,
            False,
        ),
        (lambda t, a: (a - 1) ** 2 - 60 * ca.fmax(a - 15, 0), None, 15, False),
        (lambda t, a: 1e7 + 2 * (a - 0.1) ** 2 - 1.5 * (a >= 0.7), 1, 0.7, True),
        (lambda t, a: 1e-10 * (2 * (a - 0.1) ** 2 - 5 * ca.fmax(a - 0.6, 0)), 1, 0.6, True),
    ],
    ids=["brief kink", "brief jump", "far out", "beside a constant", "tiny costs"],
)
def test_a_better_control_beyond_a_kink_is_never_certified_away(
    cost, upper, place, is_always_in_view, method
):
    """A kink that is always there within the bounds is refused as soon as the game is built."""
    error = so.InputError if is_always_in_view else so.ConvergenceError
    with pytest.raises(error, match=f"jump in .* 'a', at {place}"):
        so.solve(alone(cost, (0, upper)), method)


@both_methods
def test_a_kink_that_hides_nothing_is_allowed(method):
    game = alone(lambda t, a: (a - 1 - t) ** 2 + 3 * ca.fmax(a - 50, 0), (0, None))
    assert so.solve(game, method).control("a", 0.5) == pytest.approx(1.5, abs=1e-8)


@both_methods
def test_a_huge_constant_hides_no_shallow_basin(method):
    def cost(t, a):
        return 1e7 + (a - 0.2) ** 2 - 0.250001 * ca.exp(-(((a - 0.7) / 1e-3) ** 2))

    eq = so.solve(alone(cost, (0, 1)), method)
    assert eq.control("a", 0.5) == pytest.approx(0.699998, abs=1e-6)


def test_the_varying_part_differs_by_what_lacks_the_symbols():
    c = ca.SX.sym("c")
    whole = (1e9 + A - (c - ca.sin(A * c + 1))) * c / 3 - 2 * (c + B * (A + 2)) + ca.exp(c)
    part = varying_part(whole, X)
    both = ca.Function("both", [X, c], [whole - part, part])
    rest, own = both(np.random.default_rng(0).normal(size=(2, 9)), 0.7)
    assert np.ptp(rest.full()) < 1e-6 and np.abs(own.full()).max() < 30


@both_methods
@pytest.mark.parametrize("speed", [1e4, 1e8])
def test_a_jump_that_is_within_the_bounds_only_briefly(speed, method):
    game = alone(lambda t, a: a**2 - (a >= 0.9 + speed * (t - 0.6137) ** 2), (0, 1))
    with pytest.raises(so.ConvergenceError, match=r"kink or a jump|could not be established"):
        so.solve(game, method)
