"""Levers, caps and totals, against closed forms and SciPy on equations typed in by hand."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import seli_ocp as so
from seli_ocp.certificate.planned import certify_planned
from seli_ocp.solvers.planner import on_arcs, planning
from seli_ocp.systems.multiphase import plan as conditions

LOCKDOWN = {"lockdown": (0, 0.5)}


@pytest.fixture(autouse=True)
def two_descents(monkeypatch):
    """These problems have one optimum, so further starts only take time. `flat` has them all."""
    monkeypatch.setattr("seli_ocp.solvers.planner.descents._EFFORT", 0)


def sir(final_size=False, incubation=None, **options):
    m = so.Model(["S", "E", "I", "R"])
    lockdown = m.parameter("lockdown", 0, bounds=(0, 1))
    infected = m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "E" if incubation else "I", 0.5 * (1 - lockdown) * infected)
    m.transition("E", "I", incubation or 0)
    m.transition("I", "R", 0.25)
    for state in "EIR" if final_size else "":
        m.terminal_cost(state, 1)
    return m.build(100, {"S": 0.99, "I": 0.01}, **options)


def flatten(cap, game=None, levers=LOCKDOWN, power=1, tol=1e-7, **options):
    return so.solve_planner(
        game or sir(),
        tol,
        levers=levers,
        running_cost=lambda v: v.lockdown**power,
        caps={"beds": (lambda v: v.infected, cap)},
        **options,
    )


def flattened_by_hand(cap):
    """When the cap begins and ends to bind, and the cost. On it, S falls at the rate 0.25·cap."""
    reached = brentq(lambda s: 1 - s + 0.5 * math.log(s / 0.99) - cap, 0.5, 0.99, xtol=1e-15)
    start = solve_ivp(
        lambda s, _: [-2 / (s * (1 - s + 0.5 * math.log(s / 0.99)))],
        (0.99, reached), [0], "DOP853", rtol=1e-13, atol=1e-14,
    ).y[0, -1]  # fmt: skip
    length = (reached - 0.5) / (0.25 * cap)
    return start, start + length, length - 0.5 * math.log(2 * reached) / (0.25 * cap)


@pytest.fixture(scope="module")
def flat():
    return flatten(0.1)


def test_the_least_lockdown_that_keeps_a_cap(flat):
    start, end, cost = flattened_by_hand(0.1)
    assert (start, end, cost) == pytest.approx((10.99870835, 22.28701431, 2.33806311), abs=1e-8)
    assert flat.converged
    assert flat.cost == flat.planner_cost == pytest.approx(cost, abs=1e-7)
    assert flat.caps["beds"].binding == [pytest.approx((start, end), abs=1e-7)]
    assert flat.junctions[0] == pytest.approx([start, end], abs=1e-7)
    t = np.linspace(0, 100, 20001)
    holding = (1 - 0.5 / flat.distribution("S", t)[0]) * ((t > start) & (t < end))
    assert flat.parameter("lockdown", t)[0] == pytest.approx(holding, abs=1e-7)
    assert flat.mean_field("infected", t).max() < 0.1 + 1e-7
    assert flat.caps["beds"].level(t) == pytest.approx(flat.mean_field("infected", t), abs=1e-9)


def test_a_caps_shadow_price_is_the_slope_of_the_cost(flat):
    slope = (flattened_by_hand(0.1 + 1e-6)[2] - flattened_by_hand(0.1 - 1e-6)[2]) / 2e-6
    assert flat.shadow_prices["beds"] == flat.caps["beds"].shadow_price == pytest.approx(-slope)


def test_the_result_has_the_game_with_its_levers(flat):
    again = so.evaluate(flat.game, flat)
    assert again.distribution("R", 100) == pytest.approx(flat.distribution("R", 100), abs=1e-7)


@pytest.mark.parametrize("cap", [0.02, 0.155])
def test_other_caps(cap):
    planned, (start, end, cost) = flatten(cap), flattened_by_hand(cap)
    assert planned.caps["beds"].binding == [pytest.approx((start, end), abs=1e-7)]
    assert planned.cost == pytest.approx(cost, abs=1e-7)


def test_a_cap_that_never_binds():
    planned = flatten(0.3)
    assert planned.cost == pytest.approx(0, abs=1e-12)
    assert (planned.caps["beds"].binding, planned.caps["beds"].shadow_price) == ([], 0)


def test_the_least_final_size_within_a_total():
    # From SciPy, for the known shape of the optimum.
    def planned(days):
        totals = {"days": (lambda v: v.lockdown, days)}
        return so.solve_planner(sir(final_size=True), 1e-7, levers=LOCKDOWN, totals=totals)

    ten = planned(10)
    assert ten.cost == pytest.approx(0.60490252, abs=1e-7)
    assert ten.junctions[0] == pytest.approx([14.18021, 34.18021], abs=1e-5)
    assert ten.parameter("lockdown", [14, 15, 34, 35]).tolist() == [[0, 0.5, 0.5, 0]]
    assert ten.totals["days"].level([20, 100]) == pytest.approx([(20 - 14.18021) / 2, 10], abs=1e-5)
    saved = (ten.cost - planned(10.001).cost) / 0.001
    assert ten.shadow_prices["days"] == pytest.approx(saved, rel=1e-3)


def test_a_discount_changes_the_cost_but_not_the_times():
    planned, (start, end, _) = flatten(0.1, sir(discount=0.05)), flattened_by_hand(0.1)
    assert planned.junctions[0] == pytest.approx([start, end], abs=1e-7)
    t = np.linspace(start + 1e-7, end, 20001)
    spent = np.trapezoid(np.exp(-0.05 * t) * planned.parameter("lockdown", t)[0], t)
    assert planned.cost == pytest.approx(spent, abs=1e-6)


def cart():
    """A lever accelerates a cart, whose speed and place are masses that flow at given rates."""
    initial = {"left": 0.24, "right": 0.26, "back": 0.25, "front": 0.25}
    m = so.Model(list(initial))
    push = m.parameter("push", 0.0)
    speed = m.mean_field("speed", 100 * (m.occupancy("right") - 0.25))
    m.mean_field("place", 100 * (m.occupancy("front") - 0.25))
    masses = {state: m.mean_field(f"in_{state}", m.occupancy(state)) for state in initial}
    for source, target, flow in (("left", "right", push), ("back", "front", speed)):
        for i, j, sign in ((source, target, 1), (target, source, -1)):
            m.transition(i, j, (1 + sign * flow / 200) / ca.fmax(masses[i], 0.01))
    return m.build(2, initial)


@pytest.mark.parametrize("cap", [0.2, 0.9])
def test_a_cap_of_the_second_order(cap):
    """Stop a cart of speed 1 before a wall: brake for 3·cap, at a cost of 2/(9·cap)."""
    horizon = 2.0
    planned = so.solve_planner(
        cart(),
        1e-6,
        levers={"push": (-50, 50)},
        running_cost=lambda v: v.push**2 / 2,
        caps={"wall": (lambda v: v.place, cap)},
    )
    if 3 * cap < horizon:
        assert planned.cost == pytest.approx(2 / (9 * cap), abs=1e-6)
    else:  # it reaches the wall just at the horizon
        assert planned.cost == pytest.approx(1.5 * (horizon - cap) ** 2 / horizon**3, abs=1e-6)
        assert planned.caps["wall"].binding == [(horizon, horizon)]


def test_a_cap_that_is_only_touched():
    planned = flatten(0.09, sir(incubation=0.4), power=2)
    ((start, end),) = planned.caps["beds"].binding
    assert start == end
    t = start + np.array([-0.1, 0, 0.1])
    level = planned.mean_field("infected", t)
    assert level[1] == pytest.approx(0.09, abs=1e-7)
    assert level[1] > max(level[0], level[2]) + 1e-7


def test_a_cap_of_the_third_order_is_touched_several_times():
    """Runge–Kutta shooting on 600 and 1,200 steps, extrapolated, gives the cost 5.325313."""
    m = so.Model(["S", "E", "I", "H", "R"])
    lockdown, infected = m.parameter("lockdown", 0), m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "E", 0.5 * (1 - lockdown) * infected)
    for source, target, rate in zip("EIIH", "IRHR", [0.3, 0.19, 0.01, 0.1], strict=True):
        m.transition(source, target, rate)
    planned = so.solve_planner(
        m.build(150, {"S": 0.999, "E": 0.001}),
        1e-5,
        levers={"lockdown": (0, 0.8)},
        running_cost=lambda v: v.lockdown**2,
        caps={"beds": (lambda v: v.occupancy("H"), 0.005)},
    )
    assert planned.cost == pytest.approx(5.325313, abs=2e-6)
    assert [start == end for start, end in planned.caps["beds"].binding] == [True] * 4


def test_a_singular_lever():
    """The turnpike minimises 4·I² + u among steady states, in which u = 1 − 0.375/(1 − I)."""
    m = so.Model(["S", "I"])
    lockdown, infected = m.parameter("lockdown", 0), m.mean_field("infected", m.occupancy("I"))
    m.transition("S", "I", 0.8 * (1 - lockdown) * infected)
    m.transition("I", "S", 0.3)
    m.running_cost("I", 4 * infected)
    game, levers = m.build(20, {"S": 0.6, "I": 0.4}), {"lockdown": (0, 0.9)}
    planned = so.solve_planner(game, 1e-7, levers=levers, running_cost=lambda v: v.lockdown)
    steady = brentq(lambda i: 8 * i - 0.375 / (1 - i) ** 2, 0, 0.3)
    assert planned.mean_field("infected", 11) == pytest.approx(steady, abs=1e-7)
    assert planned.parameter("lockdown", 11) == pytest.approx(1 - 0.375 / (1 - steady), abs=1e-7)


def test_levers_and_the_controls_of_two_classes_together():
    """Nobody moves. Class c pays (a − c)²/2, and the mean of a less the lever may not pass t."""
    m = so.Model(["A"])
    a, _ = m.control("a", "A"), m.parameter("relief", 0.0)
    m.running_cost("A", (a - m.parameter("wish", [0.5, 1.5])) ** 2 / 2)
    planned = so.solve_planner(
        m.build(2, "A", share=[0.5, 0.5]),
        levers={"relief": (0, None)},
        running_cost=lambda v: v.relief**2 / 2,
        caps={"the load": (lambda v: v.a - v.relief - v.t, 0)},
    )
    t = np.linspace(0, 2, 21)
    price = np.maximum(1 - t, 0) / 2
    assert planned.control("a", t) == pytest.approx(np.array([[0.5], [1.5]]) - price, abs=1e-8)
    assert planned.parameter("relief", t) == pytest.approx(np.tile(price, (2, 1)), abs=1e-8)
    assert [planned.cost, planned.planner_cost] == pytest.approx([1 / 12, 1 / 24], abs=1e-8)
    assert planned.caps["the load"].shadow_price == pytest.approx(1 / 4)


def leaving(horizon, share=None):
    m = so.Model(["A", "B"])
    m.transition("A", "B", m.parameter("rate", 0.0))
    return m.build(horizon, "A", share=share)


@pytest.mark.parametrize("unit", [1.0, 1e-10, 1e8])
def test_a_deadline_in_any_unit(unit):
    """Half must have left by t = 5, which a constant rate does most cheaply."""
    planned = so.solve_planner(
        leaving(10),
        levers={"rate": (0, 1)},
        running_cost=lambda v: v.rate**2,
        caps={"late": (lambda v: unit * v.occupancy("A") * (v.t >= 5), unit / 2)},
    )
    assert planned.cost == pytest.approx(math.log(2) ** 2 / 5, abs=1e-8)
    assert planned.shadow_prices["late"] * unit == pytest.approx(4 * math.log(2) / 5)
    assert planned.caps["late"].level(7) == pytest.approx(unit / 2, rel=1e-8)


def test_a_cap_that_is_lifted():
    """All want to leave at the rate 1, but until t = 1 only a fifth may."""
    planned = so.solve_planner(
        leaving(2),
        levers={"rate": (0, 2)},
        running_cost=lambda v: (v.rate - 1) ** 2,
        caps={"early": (lambda v: v.occupancy("B") * (v.t < 1), 0.2)},
    )
    assert planned.cost == pytest.approx((1 + math.log(0.8)) ** 2, abs=1e-8)
    assert planned.caps["early"].binding == [(1.0, 1.0)]


def test_a_class_with_no_share_pays_the_prices_too():
    def planned(share):
        m = so.Model(["A", "B"])
        a = m.control("a", "A", bounds=(0, 3))
        m.transition("A", "B", a)
        m.running_cost("A", a**2 + m.parameter("cost", [1, 4]))
        game = m.build(1, "A", share=[1 - share, share])
        return so.solve_planner(game, caps={"gone": (lambda v: v.occupancy("B"), 0.2)})

    assert planned(0).control("a", 0.5) == pytest.approx(planned(1e-7).control("a", 0.5), abs=1e-6)


@pytest.fixture(scope="module")
def extremal():
    found = []

    def keep(*arguments):
        found.append(on_arcs.refined_on_arcs(*arguments))
        return found[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "refined_on_arcs", keep)
        flatten(0.1, power=2)
    return found[-1][0]


def scaled(curve, factor):
    return replace(curve, coefficients=factor * curve.coefficients)


def test_the_certificate_accepts_the_extremal(extremal):
    own = on_arcs.candidate_of(extremal)
    assert certify_planned(extremal.problem.plan, own, 1e-7).error_estimate < 1e-7


@pytest.mark.parametrize("fault", ["cap", "room", "control", "density", "atom", "state"])
def test_the_certificate_exposes(extremal, fault):
    problem, own = extremal.problem.plan, on_arcs.candidate_of(extremal)
    if fault in ("cap", "room"):
        limit = 0.1 + (1e-5 if fault == "room" else -1e-5)
        problem = replace(problem, caps=(problem.caps[0]._replace(most=limit),))
    elif fault == "atom":
        own = own._replace(atoms=own.atoms + 1e-3 * (np.arange(len(own.atoms)) == 2)[:, None])
    else:
        own = own._replace(**{fault: scaled(getattr(own, fault), 1 + 1e-4)})
    assert certify_planned(problem, own, 1e-7).error_estimate > 1e-6


def test_an_error_in_the_solvers_conditions_is_refused(monkeypatch):
    right = conditions._derivatives

    def drifting(problem, capped):
        *lower, last = right(problem, capped)
        return [*lower, last + 1e-5]

    monkeypatch.setattr(conditions, "_derivatives", drifting)
    monkeypatch.setattr(planning, "_MESHES", 1)
    monkeypatch.setattr(on_arcs, "_WITHIN_REACH", 1.0)
    with pytest.raises(so.ConvergenceError, match=r"hold only to .* the cap 'beds'") as caught:
        flatten(0.1)
    best = caught.value.best
    assert not best.converged
    assert 2.338 < best.cost < 2.45
    assert best.caps["beds"].level(np.linspace(0, 100, 2001)).max() < 0.1 + 1e-7


def test_a_cap_that_no_policy_keeps():
    peak = 1 - (1 + math.log(0.99 * 1.8)) / 1.8  # with the lockdown at 0.1 throughout
    with pytest.raises(
        so.ConvergenceError, match=rf"the cap 'beds' by {peak - 0.05:.4g}"
    ) as caught:
        flatten(0.05, levers={"lockdown": (0, 0.1)})
    assert caught.value.best is None


def test_max_seconds_stops_it():
    with pytest.raises(so.ConvergenceError, match="max_seconds ran out"):
        flatten(0.1, max_seconds=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"caps": {"beds": (lambda v: v.infected, 0.005)}}, "already breaks the cap 'beds'.*0.005"),
        ({"levers": {"lockdwn": (0, 1)}}, "unknown lever 'lockdwn'; did you mean 'lockdown'"),
        ({"levers": {"lockdown": (0, 2)}}, r"within the parameter's own, \(0, 1\)"),
        ({"levers": {"lockdown": (0.5, 0.1)}}, "in order"),
        ({"levers": {"lockdown": 0.5}}, "needs a pair"),
        ({"levers": ["lockdown"]}, "levers must be a dict"),
        ({"levers": {"horizon": (1, 2)}}, "horizon cannot be a lever"),
        ({"caps": {"beds": lambda v: v.infected}}, "must be a pair"),
        ({"caps": {"beds": (lambda v: v.infected, math.nan)}}, "must be a pair"),
        ({"totals": {"days": (lambda v: v.lock, 1)}}, "the total 'days': unknown name 'lock'"),
        ({"caps": {"x": (0, 1)}, "totals": {"x": (0, 1)}}, "'x' names two"),
        ({"levers": LOCKDOWN, "totals": {"days": (lambda v: v.lockdown > 0, 1)}}, "has a step"),
        ({"levers": LOCKDOWN, "guess": {"lockdown": 0.7}}, r"lockdown must be in \[0, 0.5\]"),
        ({"caps": {"end": (lambda v: v.infected * (v.t >= 100), 0.5)}}, "at t = 100 alone"),
        ({"caps": {"mid": (lambda v: v.infected * (v.t == 50), 0.5)}}, "at one time alone"),
        ({"levers": LOCKDOWN, "guess": {"lockdown": lambda v: v.t}}, "function of time alone"),
        ({"levers": LOCKDOWN, "guess": {"lock": 0.1}}, "unknown control or lever 'lock'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(so.InputError, match=message):
        so.solve_planner(sir(), **options)


def test_what_cannot_be_a_lever():
    with pytest.raises(so.InputError, match="a control's bound uses it"):
        so.solve_planner(so.games.vaccination(), levers={"max_vaccination_rate": (1, 2)})
    with pytest.raises(so.InputError, match="True or False"):
        so.solve_planner(so.seli(), levers={"qoi_shift": (0, 1)})
    unbounded = sir().add_parameter("care", 0).add_rate("I", "R", lambda v: v.care)
    with pytest.raises(so.InputError, match=r"lever care at -1: the rate I→R is negative"):
        so.solve_planner(unbounded, levers={"care": (-1, 1)})


def test_a_cap_on_a_flow_ends_where_its_control_meets_its_bound():
    """The flow is 0.5 until t = 1. Then u is 1 until t = 2.5, and 0 after that."""
    m = so.Model(["A", "B"])
    u = m.control("u", "A", bounds=(0, 1))
    m.transition("A", "B", u)
    m.running_cost("A", 1 + 0.5 * u)
    caps = {"flow": (lambda v: v.u * v.occupancy("A"), 0.5)}
    planned = so.solve_planner(m.build(3, "A"), caps=caps)
    assert planned.junctions[0] == pytest.approx([1, 2.5], abs=1e-8)
    assert planned.cost == pytest.approx(1.75 - 0.5 * math.exp(-1.5), abs=1e-10)
