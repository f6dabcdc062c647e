"""Data and short pulses in time are never stepped over, against closed forms and SciPy."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, special

import seli_ocp as so
from seli_ocp.model.calls import inlined
from seli_ocp.model.graph import has_any

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])
DAYS = np.array([0.0, 4, 9, 15, 22, 23, 24, 31, 36, 40])
SPIKE = np.where(DAYS == 23, 0.5, 0.01)
LINEAR = ca.interpolant("data", "linear", [DAYS], SPIKE)
AREA = 0.4 + 0.49  # under LINEAR
CENTRE = 0.71234
X = ca.SX.sym("x")


def decay(rate, horizon=2.0, shift=0.0):
    """Players leave A at `rate`. The best control `a` and the mean field `idle` are both 1/2."""
    m = so.Model(["A", "B", "C"])
    m.parameter("shift", shift)
    m.mean_field("idle", m.occupancy("C"))
    m.running_cost("A", (m.control("a", "A", bounds=(0, 1)) - 0.5) ** 2)
    m.transition("A", "B", rate)
    return m.build(horizon, {"A": 0.5, "C": 0.5}, share=1 / np.size(shift))


def assert_area(game, method, area):
    """The integral of the rate shows in how many players are left."""
    left = so.solve(game, method, tol=1e-7).distribution("A", game.horizon)
    assert_allclose(left, np.exp(-np.asarray(area)) / 2, rtol=0, atol=1e-7)


def cases(names, direct, key="name"):
    """Every case by the indirect method, and some by the slower direct one too."""
    pairs = [(name, "indirect") for name in names] + [(name, "direct") for name in direct]
    return pytest.mark.parametrize((key, "method"), pairs)


def hidden(expression, symbol=X):
    return ca.Function("hidden", [symbol], [expression], {"never_inline": True})


def spline(degree, **options):
    return ca.interpolant("data", "bspline", [DAYS], SPIKE + 8, {"degree": [degree], **options})


def in_mx():
    x = ca.MX.sym("x")
    return hidden(2 * LINEAR(x), x)


PAIR = ca.interpolant("pair", "linear", [DAYS], np.column_stack([0 * SPIKE, SPIKE]).ravel())
SHEET = ca.interpolant("sheet", "linear", [[0, 1], DAYS], np.outer(SPIKE, [1, 3]).ravel())
GIVEN = ca.interpolant("given", "linear", [DAYS])
DATA = {
    "weeks": (lambda v: LINEAR(v.t / 7) / 7, 280, AREA),
    "shifted": (lambda v: LINEAR(v.t + 10.5), 20, 0.69),
    "backwards": (lambda v: LINEAR(40 - v.t), 40, AREA),
    "periodic": (lambda v: LINEAR(ca.fmod(v.t, 40)), 80, 2 * AREA),
    "curved argument": (lambda v: 2 * v.t * LINEAR(v.t**2), 40**0.5, AREA),
    "vector": (lambda v: PAIR(v.t)[1], 40, AREA),
    "two axes": (lambda v: SHEET(ca.vertcat(v.idle, v.t)), 40, 2 * AREA),
    "SX function": (lambda v: hidden(3 * LINEAR(X))(v.t), 40, 3 * AREA),
    "MX function": (lambda v: in_mx()(v.t), 40, 2 * AREA),
    "symbolic data": (lambda v: GIVEN(v.t, SPIKE * (1 + v.shift)), 40, AREA),
    "times a control": (lambda v: v.a * LINEAR(v.t), 40, AREA / 2),
    "compared": (lambda v: 10 * (LINEAR(v.t) > 0.4951), 40, 0.2),
    "slope": (lambda v: 1 + ca.jacobian(LINEAR(v.t + 21.5), v.t), 1.5, 1.99),
    "spline's slope": (lambda v: 1 + ca.jacobian(spline(1)(v.t + 21.5), v.t), 1.5, 1.99),
    "smooth function": (lambda v: hidden(ca.sin(X) ** 2)(v.t), np.pi, np.pi / 2),
}


@cases(DATA, direct=["periodic", "two axes", "times a control"])
def test_a_spike_in_data_is_seen(name, method):
    rate, horizon, area = DATA[name]
    assert_area(decay(rate, horizon), method, area)


@cases([1, 3, 5], direct=[3], key="degree")
def test_a_spline_agrees_with_scipy(degree, method):
    area = interpolate.make_interp_spline(DAYS, SPIKE + 8, degree).integrate(0, 40)
    # Beyond its last knot, a CasADi spline is zero.
    assert_area(decay(lambda v: spline(degree)(v.t) / 200, 45), method, area / 200)


@both_methods
def test_classes_may_shift_the_data(method):
    game = decay(lambda v: LINEAR(v.t + v.shift), 20, shift=[0.25, 10.5])
    assert_area(game, method, [0.2, 0.69])


@both_methods
def test_data_in_a_parameter_and_in_a_mean_field(method):
    m = so.Model(["A", "B", "C"])
    m.transition("A", "B", m.mean_field("load", LINEAR(m.t) * m.occupancy("C")))
    m.transition("A", "B", m.parameter("late", LINEAR(m.t - 0.5)))
    assert_area(m.build(40, {"A": 0.5, "C": 0.5}), method, 1.5 * AREA)


def test_ten_years_of_noisy_data():
    days = np.arange(3651.0)
    data = np.random.default_rng(0).uniform(0, 1e-3, len(days))
    series = ca.interpolant("data", "linear", [days], data)
    game = decay(lambda v: series(v.t), days[-1])
    assert game.system.breakpoints.tolist() == days[1:-1].tolist()
    assert_area(game, "indirect", integrate.trapezoid(data))


def test_too_many_knots_are_refused():
    series = ca.interpolant("data", "linear", [np.linspace(0, 2, 12_000)], np.ones(12_000))
    with pytest.raises(so.InputError, match="10000 times"):
        decay(lambda v: series(v.t))


@both_methods
def test_a_spike_in_a_mean_field_is_seen(method):
    spike = ca.interpolant("spike", "linear", [[0, 0.5, 0.5001, 0.5002, 1]], [0, 0, 1e4, 0, 0])
    m = so.Model(["A", "B"])
    m.transition("A", "B", 1.0)
    cost = spike(m.mean_field("left", m.occupancy("A")))
    m.running_cost("A", cost)
    m.running_cost("B", cost)
    knots = 0.5, 0.5001, 0.5002
    exact = integrate.quad(lambda x: float(spike(x)) / x, 0.5, 0.5002, points=knots)[0]
    assert so.solve(m.build(2, "A"), method, tol=1e-6).cost == pytest.approx(exact, abs=2e-6)


def bump(x):
    return ca.if_else(x**2 < 1, ca.exp(-1 / (1 - x**2)), 0)


def corners(x):
    """A triangle of area 1 whose corners are rounded."""
    return sum(c * ca.sqrt((x + k) ** 2 + 1e-2) for c, k in ((0.5, 1), (-1, 0), (0.5, -1)))


FLAT_TOP = np.pi / 4 / np.sin(np.pi / 8)  # the area under 1/(1 + x⁸)
PULSES = {
    "rational": (lambda x, v: 1 / (1 + x**8), FLAT_TOP),
    "power": (lambda x, v: (1 + x**2) ** -20.5, special.beta(0.5, 20)),
    "compact": (lambda x, v: bump(x), integrate.quad(lambda x: float(bump(x)), -1, 1)[0]),
    "clipped": (lambda x, v: ca.fmax(1 - x**2, 0) ** 4, special.beta(0.5, 5)),
    "logistic": (lambda x, v: 1 / (1 + ca.exp(-x - 1)) - 1 / (1 + ca.exp(1 - x)) + 1e-12, 2),
    "control": (lambda x, v: v.a / (1 + x**8), FLAT_TOP / 2),
    "mean field": (lambda x, v: 1 / (1 + 512 * v.idle * x**8), FLAT_TOP / 2),
    "compared": (lambda x, v: 1 / (1 + x**8) + 1e-9 * v.t > 0.5 + 1e-9 * CENTRE, 2),
    "function": (lambda x, v: hidden(1 / (1 + X**8))(x), FLAT_TOP),
}


@cases(PULSES, direct=["rational", "control", "mean field"])
def test_a_pulse_without_tails_is_seen(name, method):
    (shape, area), width = PULSES[name], 2e-6
    game = decay(lambda v: shape((v.t - CENTRE) / width, v) / width / 2 + v.t / 4)
    assert_area(game, method, area / 2 + 0.5 + (name == "logistic") * 1e-12 / width)


@pytest.mark.parametrize("width", [3e-2, 1e-3, 1e-8])
@pytest.mark.parametrize("centre", [0.0, 1.0, 1.37])
def test_a_pulse_is_seen_at_any_width_and_place(centre, width):
    game = decay(lambda v: 1 / (1 + ((v.t - centre) / width) ** 40) / width / 2)
    assert_area(game, "indirect", np.pi / 40 / np.sin(np.pi / 40) / (1 if centre else 2))


@both_methods
def test_a_train_of_pulses_is_seen(method):
    game = decay(lambda v: ca.sin(v.t) ** 1000, 10 * np.pi)
    assert_area(game, method, 10 * special.beta(0.5, 500.5))


@both_methods
def test_a_pulse_in_the_difference_of_nearly_equal_terms(method):
    game = decay(lambda v: 1 + 1e3 * corners(1e3 * (v.t - CENTRE)) / 2)
    assert_area(game, method, 2 + 0.5 - 1e-2 / 4e6 * (CENTRE**-2 + (2 - CENTRE) ** -2))


def test_a_pulse_that_a_fourier_series_adds_up_to():
    k = np.arange(1, 241)
    terms = np.exp(-((k / 40) ** 2))
    game = decay(lambda v: 0.6 + ca.dot(ca.DM(terms), ca.cos(ca.DM(np.pi * k) * (v.t - CENTRE))))
    assert len(game.system.breakpoints)
    assert_area(game, "indirect", 1.2)


def test_a_pulse_in_a_function_of_data():
    game = decay(lambda v: 1e4 / (1 + (1e5 * (LINEAR(v.t) - 0.3)) ** 8), 40)
    assert_area(game, "indirect", 2 * FLAT_TOP / 4.9)


@pytest.mark.parametrize(
    "term",
    [
        lambda v: 1 + ca.sin(2 * np.pi * v.t / 365 + v.shift),
        lambda v: 1 + ca.cos(2 * np.pi * v.t / 7) * ca.exp(-0.05 * v.t),
        lambda v: ca.exp(ca.cos(2 * np.pi * v.t / 365 + v.shift)),
        lambda v: ca.exp(-(0.01 + v.shift / 5) * v.t),
        lambda v: ca.exp(v.t / 50) / (9 + ca.exp(v.t / 50)),
        lambda v: ca.sin(v.t / 20) ** 2 + ca.cos(v.t / 20) ** 2,
        lambda v: 1 / (1 + 0.02 * v.t) + (v.t / 365) ** 8,
        lambda v: ca.exp(-v.a * v.idle * v.t / 100),
    ],
)
def test_an_ordinary_term_has_no_breakpoints(term):
    assert not len(decay(term, 365, shift=np.linspace(0, 1, 100)).system.breakpoints)


def test_a_smooth_step_may_be_as_steep_as_a_jump():
    game = decay(lambda v: 1 + ca.tanh(1e15 * (v.t - CENTRE)))
    assert_area(game, "indirect", 2 * (2 - CENTRE))


def test_equal_functions_may_be_compared():
    game = decay(lambda v: ca.fmax(ca.exp(-v.t), v.shift * ca.exp(-v.t)), shift=1.0)
    assert_area(game, "indirect", 1 - np.exp(-2))


@both_methods
def test_a_spline_of_time_and_a_control(method):
    t, a = np.meshgrid(np.linspace(0, 2, 5), np.linspace(-1, 2, 5))
    values = ((a - t / 2) ** 2 + a**3).ravel()
    cost = ca.interpolant("cost", "bspline", [t[0], a[:, 0]], values)
    m = so.Model(["A"])
    m.running_cost("A", cost(ca.vertcat(m.t, m.control("a", "A", bounds=(0, 1)))))
    best = so.solve(m.build(2, "A"), method).control("a", 1.0)
    assert_allclose(best, 1 / 3, atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "area", "slope"),
    [
        (lambda v: LINEAR(v.t + v.shift), 0.01 * 2 + 0.49 / 8, 0.245),
        (lambda v: 1e3 * v.shift / 20.5 / (1 + (1e3 * (v.t - 1)) ** 8), FLAT_TOP, FLAT_TOP / 20.5),
    ],
    ids=["data", "pulse"],
)
def test_sensitivities_follow_a_feature(rate, area, slope):
    eq = so.solve(decay(rate, shift=20.5), "indirect", tol=1e-8)
    found = so.sensitivities(eq, "shift")["shift"].distribution("A", 2.0)
    assert_allclose(found, -slope * np.exp(-area) / 2, atol=1e-7)


def test_what_cannot_be_searched_is_refused():
    z = ca.SX.sym("z")
    root = ca.rootfinder("root", "newton", {"x": z, "p": X, "g": z**3 + z - X})
    with pytest.raises(so.InputError, match="'root', which cannot be looked into"):
        decay(lambda v: root(0, v.t))
    with pytest.raises(so.InputError, match="too short to resolve"):
        decay(lambda v: 1 / (1 + (1e14 * (v.t - CENTRE)) ** 8))
    with pytest.raises(so.InputError, match="cancels too closely"):
        decay(lambda v: 1 / (v.t**2 - 2 * CENTRE * v.t + CENTRE**2 + 1e-13))


@pytest.mark.parametrize(
    "call",
    [
        lambda: LINEAR(2 * X),
        lambda: PAIR(X),
        lambda: in_mx()(X),
        lambda: hidden(ca.vertcat(ca.sin(X), hidden(X**2)(X)))(X),
        lambda: GIVEN(X, SPIKE * X),
        lambda: ca.interpolant("f", "linear", [[1, 3]], [2, 5])(X),
        lambda: ca.interpolant("f", "linear", [3])(X, [0, 7, 9], [1, 3, 2]),
        lambda: ca.interpolant("f", "bspline", [DAYS])(X, DAYS**0.5 * X),
        lambda: spline(1)(X),
        lambda: spline(5)(X),
        lambda: spline(3, algorithm="smooth_linear")(X),
    ],
)
def test_inlining_keeps_the_values(call):
    expression = call()
    plain = inlined(expression)
    assert not has_any(plain, {ca.OP_CALL})
    x = np.append(DAYS, np.linspace(-3, 43, 301))[None]
    before, after = ca.Function("both", [X], [expression, plain])(x)
    assert_allclose(after.full(), before.full(), rtol=0, atol=1e-10)


def test_inlining_leaves_what_it_cannot_expand():
    vast = ca.interpolant("vast", "linear", [np.arange(200.0)] * 2, np.zeros(40_000))
    assert has_any(inlined(vast(ca.vertcat(X, X))), {ca.OP_CALL})


def test_a_hamiltonian_with_data_is_quadratic_and_can_be_inlined():
    equations = decay(lambda v: v.a * spline(3)(v.t / 2) * LINEAR(v.idle), 40).system.equations
    assert equations.is_quadratic
    assert not has_any(inlined(equations.hamiltonians), {ca.OP_CALL})


@pytest.mark.parametrize("width", [0.1, 0.01])
def test_a_pulse_in_a_mean_fields_definition_acts_as_one_in_the_cost(width):
    def queue(is_in_the_definition):
        places = [f"x{i}" for i in range(6)]
        m = so.Model(places)
        pulse = ca.exp(-(((m.t - 1.2345) / width) ** 2))
        length = m.mean_field("length", sum(i / 6 * m.occupancy(x) for i, x in enumerate(places)))
        third = m.mean_field("third", m.occupancy("x3") * (pulse if is_in_the_definition else 1))
        price = 0.3 + length + third * (1 if is_in_the_definition else pulse) / 2
        for i in range(1, 6):
            service = m.control(f"a{i}", places[i], bounds=(0, 3))
            m.transition(places[i - 1], places[i], 2)
            m.transition(places[i], places[i - 1], service)
            m.running_cost(places[i], 0.3 * i + service**2 / 2 + price * service)
        return so.solve(m.build(3, "x0"), "indirect", tol=1e-5)

    one, other, t = queue(True), queue(False), 1.2345 + width * np.linspace(-3, 3, 61)
    assert_allclose(one.control(one.controls, t), other.control(one.controls, t), atol=2e-5)
