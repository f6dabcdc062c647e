"""Mean fields of controls, against closed forms and SciPy on equations typed in by hand."""

from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import seli_ocp as so
from seli_ocp.certificate.check import certify
from seli_ocp.numerics.mesh import JUNCTION
from seli_ocp.response.problem import Problem

METHODS = ["direct", "indirect"]
EXACT = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14, "dense_output": True}


def harvest(noise=0.5, glut=0.0, fee=0.5, share=None):
    """Growers harvest at rate 2a. Those who wait suffer its `noise`; a `glut` costs more."""
    m = so.Model(["growing", "done"])
    noise, fee = m.parameter("noise", noise), m.parameter("fee", fee)
    a = m.control("a", "growing", bounds=(0, 1))
    busy = m.mean_field("busy", a * m.occupancy("growing"))
    done = m.mean_field("done", m.occupancy("done"))
    m.transition("growing", "done", 2 * a)
    m.running_cost("growing", m.t - 1.5 + (fee + glut * busy) * a + noise * busy)
    m.running_cost("done", 0.3 * done)
    return m.build(3, "growing", share=share)


def harvest_by_hand(start, end):
    """The switching function at both times, and the cost, if all harvest between them."""

    def backward(t, u, a):
        growing = np.exp(-2 * (np.clip(t, start, end) - start))
        own = t - 1.5 + 0.5 * a + 0.5 * a * growing + 2 * a * (u[1] - u[0])
        return [-own, -0.3 * (1 - growing)]

    values = [np.zeros(2)]
    for span, a in (((3, end), 0), ((end, start), 1), ((start, 0), 0)):
        values.append(solve_ivp(backward, span, values[-1], args=(a,), **EXACT).y[:, -1])
    return [0.5 + 2 * (u[1] - u[0]) for u in values[1:3]], values[-1][0]


def market(slope=1.0, curvature=0.0):
    """Nobody moves. The price is 1 − slope·Q, and a unit costs t."""
    m = so.Model(["firm"])
    q = m.control("q", "firm", bounds=(0, 0.6))
    sold = m.mean_field("Q", q * m.occupancy("firm"))
    m.running_cost("firm", (m.t - 1 + slope * sold) * q + curvature * q**2 / 2)
    return m.build(1.5, "firm")


@cache
def solved_harvest(glut):
    return so.solve(harvest(glut=glut), "indirect", 1e-10)


@pytest.fixture
def harvested():
    return solved_harvest(0.0)


@pytest.mark.parametrize("method", METHODS)
def test_sales(method):
    # From SciPy at two tolerances.
    eq = so.solve(so.games.sales(), method, 1e-9)
    assert eq.cost == pytest.approx(-4.0692757, abs=1e-7)
    assert eq.mean_field("Q", [0, 2, 4]) == pytest.approx(
        [1.0214624, 0.772835, 0.4166021], abs=1e-7
    )
    assert eq.distribution("s0", 4) == pytest.approx(0.791699, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_bang_bang_control_makes_its_mean_field_jump(method):
    start, end = fsolve(lambda x: harvest_by_hand(*x)[0], [1, 2.7], xtol=1e-12)
    eq = so.solve(harvest(), method, 1e-10)
    assert eq.junctions[0] == pytest.approx([start, end], abs=1e-10)
    assert eq.cost == pytest.approx(harvest_by_hand(start, end)[1], abs=1e-10)
    t = np.array([start - 1e-9, start + 1e-9, 2.0, end - 1e-9, end + 1e-9])
    expected = np.exp(-2 * (t - start)) * [0, 1, 1, 1, 0]
    assert eq.mean_field("busy", t) == pytest.approx(expected, abs=3e-10)
    assert eq.iterations < 15, "Newton's step must allow for the moving jumps"


def test_the_certificate_measures_a_late_jump_in_time(harvested):
    field, delay = harvested.curves.field, 1e-7
    shift = delay * (field.mesh.origin == JUNCTION)
    mesh = replace(
        field.mesh, start=field.mesh.start + shift, end=field.mesh.end + np.roll(shift, -1)
    )
    curves = replace(harvested.curves, field=replace(field, mesh=mesh))
    verdict = certify(Problem(harvested.game.system), curves, 1e-11, 2e-10, harvested.names)
    assert delay < verdict.certificate.error_estimate < 10 * delay


def test_the_certificate_exposes_a_field_that_ignores_the_control(harvested):
    m = so.Model(["growing", "done"])
    a = m.control("a", "growing", bounds=(0, 1))
    busy = m.mean_field("busy", m.occupancy("growing"))
    m.transition("growing", "done", 2 * a)
    m.running_cost("growing", m.t - 1.5 + 0.5 * a + 0.5 * busy)
    m.running_cost("done", 0.3 * m.mean_field("done", m.occupancy("done")))
    other = so.solve(m.build(3, "growing"), "indirect")
    verdict = certify(Problem(harvested.game.system), other.curves, 1e-9, 2e-8, harvested.names)
    assert verdict.certificate.error_estimate > 0.1


@pytest.mark.parametrize("method", METHODS)
def test_classes_that_jump_at_their_own_times(method):
    game = harvest(fee=[0.4, 0.5, 0.5, 0.6], share=[0.1, 0.2, 0.3, 0.4])
    eq, t = so.solve(game, method, 1e-9), np.linspace(0.01, 2.99, 200)
    doing = eq.control("a", t) * eq.distribution("growing", t)
    assert eq.mean_field("busy", t) == pytest.approx(game.share @ doing, abs=1e-9)
    assert len(np.unique(np.round(eq.junctions, 8))) == 6
    assert so.evaluate(game, eq, 1e-9).certificate.exploitability < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("slope", "curvature"), [(1, 0), (1, 1), (1, 1e-2)])
def test_a_price_clears_the_market_at_every_instant(method, slope, curvature):
    eq, t = so.solve(market(slope, curvature), method, 1e-9), np.linspace(0, 1.5, 31)
    expected = np.clip((1 - t) / (slope + curvature), 0, 0.6)
    assert eq.control("q", t)[0] == pytest.approx(expected, abs=1e-9)
    assert eq.mean_field("Q", t) == pytest.approx(expected, abs=1e-9)
    assert bool(eq.mixed[0]) == (curvature == 0)


@cache
def glut_by_hand():
    def forward(t, y):
        growing, gap = y
        a = np.clip((2 * gap - 0.5) / growing, 0, 1)
        own = t - 1.5 + (0.5 + a * growing) * a + 0.5 * a * growing - 2 * a * gap
        return [-2 * a * growing, 0.3 * (1 - growing) - own]

    def path(gap):
        return solve_ivp(forward, (0, 3), [1, gap], max_step=0.02, **EXACT).sol

    return path(brentq(lambda gap: path(gap)(3)[1], -0.8, -0.4, xtol=1e-14))


@pytest.mark.parametrize("method", METHODS)
def test_a_glut_makes_growers_mix(method):
    exact = glut_by_hand()
    eq, t = so.solve(harvest(glut=1.0), method, 1e-9), np.linspace(0, 3, 40)
    assert eq.distribution("growing", t)[0] == pytest.approx(exact(t)[0], abs=2e-9)
    assert len(eq.mixed[0]) == 2


def test_the_planner_is_a_monopolist():
    planned, t = so.solve_planner(market()), np.linspace(0, 1.5, 31)
    assert planned.control("q", t)[0] == pytest.approx(np.clip((1 - t) / 2, 0, 0.6), abs=1e-8)
    assert planned.cost == pytest.approx(-1 / 12, abs=1e-8)


def test_the_planner_of_a_jump_beats_its_neighbours():
    game = harvest()
    planned = so.solve_planner(game)
    for shift in ([0, 0], [1e-2, 0], [-1e-2, 0], [0, 1e-2], [0, -1e-2]):
        other = so.evaluate(game, {"a": so.Steps(planned.junctions[0] + shift, [0, 1, 0])})
        assert (other.cost - planned.cost > 1e-7) == any(shift)
        assert other.cost > planned.cost - 1e-8


def test_evaluate_and_best_response(harvested):
    kept = so.evaluate(harvest(), {"a": so.Steps([0.5, 2.0], [0, 1, 0])}, 1e-10)
    assert kept.cost == pytest.approx(harvest_by_hand(0.5, 2.0)[1], abs=1e-10)
    assert kept.mean_field("busy", [0.4, 1, 2]) == pytest.approx([0, np.exp(-1), 0], abs=1e-10)
    best = so.best_response(harvest(), harvested, tol=1e-10)
    assert best.junctions[0] == pytest.approx(harvested.junctions[0], abs=1e-9)


@pytest.mark.parametrize("glut", [0.0, 1.0])
@pytest.mark.parametrize("name", ["noise", "fee"])
def test_sensitivities(glut, name):
    step, t = 1e-4, np.array([0.3, 1.2, 2.0])
    change = so.sensitivities(solved_harvest(glut), [name])[name]
    above, below = (
        so.solve(harvest(glut=glut, **{name: 0.5 + x}), "indirect", 1e-11) for x in (step, -step)
    )
    for read in (lambda s: s.cost, lambda s: s.junctions[0], lambda s: s.mean_field("busy", t)):
        assert read(change) == pytest.approx((read(above) - read(below)) / (2 * step), abs=1e-6)


def test_a_term_with_a_kink():
    m = so.Model(["trader"])
    a = m.control("a", "trader")
    volume = m.mean_field("volume", ca.fabs(a) * m.occupancy("trader"))
    m.running_cost("trader", (1 + volume) * a**2 / 2 - (m.t - 1) * a)
    game, t = m.build(2, "trader"), np.linspace(0, 2, 41)
    expected = (np.sqrt(1 + 4 * np.abs(t - 1)) - 1) / 2
    assert so.solve(game).mean_field("volume", t) == pytest.approx(expected, abs=1e-8)
    with pytest.raises(so.InputError, match="mean field volume has a kink"):
        so.solve_planner(game)


def test_many_states():
    """Nobody moves, and firm i sells max(i/30 − Q, 0)."""
    m = so.Model([str(i) for i in range(30)])
    sell = [m.control(f"q{i}", str(i), bounds=(0, None)) for i in range(30)]
    sold = m.mean_field("Q", sum(q * m.occupancy(str(i)) for i, q in enumerate(sell)))
    for i, q in enumerate(sell):
        m.running_cost(str(i), q**2 / 2 + (sold + m.t / 5 - i / 30) * q)
    eq = so.solve(m.build(1, {str(i): 1 / 30 for i in range(30)}), "indirect")
    for t in (0.0, 0.37, 1.0):
        excess = lambda x, t=t: np.maximum(np.arange(30) / 30 - x - t / 5, 0).mean() - x  # noqa: E731
        assert eq.mean_field("Q", t) == pytest.approx(brentq(excess, 0, 1), abs=1e-8)


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (lambda v: v.a, "uses the control 'a' outside its state 'A'"),
        (lambda v: v.a * v.occupancy("B"), "uses the control 'a' outside its state 'A'"),
        (lambda v: (v.a + v.b) * v.occupancy("A"), "uses the control 'b' outside its state 'B'"),
        (lambda v: v.a * (1 - v.occupancy("B")), "outside its state"),
        (lambda v: (v.a * v.occupancy("A")) ** 2, "linear in the occupancies"),
        (lambda v: (v.a > 0.5) * v.occupancy("A"), "mean field Q has a jump in the control 'a'"),
        (lambda v: v.yes**2 * v.occupancy("B"), "linear in the probability yes"),
    ],
)
def test_bad_mean_fields(quantity, message):
    m = so.Model(["A", "B"])
    m.control("a", "A", bounds=(0, 1))
    m.control("b", "B", bounds=(0, 1))
    m.choice(["yes", "no"], "B")
    with pytest.raises(so.InputError, match=message):
        m.mean_field("Q", quantity)
        m.build(1, "A")


def test_rates_are_tried_over_all_that_controls_can_make_of_a_field():
    with pytest.raises(so.InputError, match="growing→done is negative"):
        harvest().with_rate("growing", "done", lambda v: 0.5 - v.busy)


def test_a_planner_refuses_a_terminal_cost_in_one():
    with pytest.raises(so.InputError, match="terminal cost depends on busy"):
        so.solve_planner(harvest().add_terminal_cost("done", lambda v: v.busy))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("term", "cost"),
    [(lambda a: a, lambda q: q > 0), (lambda a: (1 - a) ** 0.25, lambda q: q)],
    ids=["threshold", "root"],
)
def test_a_control_on_its_bound_is_exactly_there(method, term, cost):
    m = so.Model(["A", "Z"])
    a = m.control("a", "A", bounds=(0, 1))
    m.running_cost("Z", cost(m.mean_field("Q", term(a) * m.occupancy("A"))))
    m.running_cost("A", (m.t - 0.5) * a)
    assert so.solve(m.build(1, "A"), method).value("Z", 0) == pytest.approx(0.5, abs=1e-8)


def test_nobody_who_does_nothing_is_seen_to_in_the_finite_game():
    m = so.Model(["A"])
    m.running_cost(
        "A", m.mean_field("Q", m.control("a", "A", bounds=(0, 1)) * m.occupancy("A")) > 0
    )
    assert so.simulate(m.build(1, "A"), {"a": 0}, 100, replications=4).cost.mean == 0


def test_a_pulse_far_out_in_an_unbounded_field():
    m = so.Model(["A", "Z"])
    a = m.control("a", "A", bounds=(0, None))
    total = m.mean_field("Q", a * m.occupancy("A"))
    m.running_cost("A", (a - 100 * m.t) ** 2 / 2)
    m.running_cost("Z", ca.exp(-((ca.log((total + 1e-9) / 43.72) / 1e-4) ** 2)))
    expected = 1e-4 * np.sqrt(np.pi) * 0.4372
    assert so.solve(m.build(1, "A"), "indirect").value("Z", 0) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("unit", "upper"), [(1e3, None), (1.0, 1e7), (1e-9, None)])
def test_neither_the_unit_nor_an_idle_bound_matters(unit, upper):
    m = so.Model(["firm"])
    q = m.control("q", "firm", bounds=(0, upper))
    sold = m.mean_field("Q", unit * q * m.occupancy("firm"))
    m.running_cost("firm", q**2 / 2 + (sold / unit - 2 - m.t) * q)
    assert so.solve(m.build(1, "firm")).control("q", 1) == pytest.approx(1.5, abs=1e-8)


def test_sensitivities_of_a_jump_that_moves_nobody():
    def game(step):
        m = so.Model(["A"])
        a, switch = m.control("a", "A", bounds=(0, 1)), m.parameter("switch", 0.5)
        toll = m.parameter("toll", so.Steps([step], [0, 1]))
        m.running_cost("A", (m.t - switch) * a + toll + m.mean_field("Q", a * m.occupancy("A")))
        return m.build(1, "A")

    change = so.sensitivities(so.solve(game(0.8), "indirect"), ["switch"])["switch"]
    assert [change.cost, *change.junctions[0]] == pytest.approx([0.5, 1.0])
    with pytest.raises(so.InputError, match="jumps of its own accord just where"):
        so.sensitivities(so.solve(game(0.5), "indirect"), ["switch"])
