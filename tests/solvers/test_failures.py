"""Failures end in time, and each diagnosis is given where it is true and withheld where not."""

import time
from itertools import islice

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rescaled_games import Units, distancing

import seli_ocp as so
from seli_ocp.certificate import check
from seli_ocp.numerics import interrupts, ipopt
from seli_ocp.results.certificate import Certificate
from seli_ocp.solvers import run, strategies


def failure(game, *arguments, **options):
    with pytest.raises(so.ConvergenceError) as caught:
        so.solve(game, *arguments, **options)
    return str(caught.value)


def herding_on_a_ring():
    """Strictly convex, but the loop stalls on it from a cold start."""
    rent = [
        [0.5894, 0.8322],
        [0.3489, 0.2998],
        [0.1774, 0.0583],
        [0.9307, 1.1046],
        [0.5553, 0.7568],
    ]
    drift, final = [0.2677, 0.4603, 0.3278, 0.2646, 0.348], [0, 0.6235, 0.5286, 0.5929, 0.753]
    start = [[0.659, 0.211], [0.045, 0.011], [0.014, 0.292], [0.221, 0.398], [0.061, 0.088]]
    m = so.Model(list("ABCDE"))
    effort = m.parameter("effort", [0.4793, 0.5488])
    for i, s in enumerate("ABCDE"):
        crowd, a = m.mean_field("x" + s, m.occupancy(s)), m.control("a" + s, s, bounds=(0, 4.577))
        m.transition(s, "BCDEA"[i], a + drift[i])
        m.running_cost(
            s, 0.0102 * (effort * a**2 / 2 + m.parameter("r" + s, rent[i]) - 2.477 * crowd)
        )
        m.terminal_cost(s, 0.0102 * final[i] * (1 - crowd))
    return m.build(36.75, dict(zip("ABCDE", start, strict=True)), share=[0.417, 0.583])


def test_a_stall_is_mended_by_continuation_in_the_horizon(monkeypatch):
    for other in ("marching", "smoothing"):
        monkeypatch.setattr(strategies._Search, other, lambda _: [])
    assert so.solve(herding_on_a_ring(), "indirect").cost == pytest.approx(-0.113630, abs=1e-6)


def test_a_strictly_convex_game_is_never_said_to_mix(monkeypatch):
    """Here only the smoothed games are solved, as the solve is stopped on its way back."""
    follow = strategies.follow_branch

    def and_no_further(point, end, tolerance, history, **options):
        yield from islice(follow(point, end, tolerance, history, **options), 4)
        history.most = len(history.steps)

    for other in ("marching", "horizon"):
        monkeypatch.setattr(strategies._Search, other, lambda _: [])
    monkeypatch.setattr(strategies, "follow_branch", and_no_further)
    message = failure(herding_on_a_ring(), "indirect")
    assert "stalled" in message and "mix" not in message


def test_double_precision_is_blamed_for_fourteen_digits():
    assert "double precision" in failure(distancing(Units(control=1e7)), "indirect")


def test_double_precision_is_not_blamed_for_a_large_error(monkeypatch):
    errors = iter(1e-5 * 0.9 ** np.arange(100))
    monkeypatch.setattr(
        run, "certify", lambda *_, **__: check.Verdict(Certificate(next(errors), 0, 0))
    )
    message = failure(so.games.two_state(), "indirect")
    assert "too large to be rounding" in message and "double precision" not in message


@pytest.mark.parametrize(("power", "is_too_steep"), [(0.2, True), (0.5, False)])
def test_a_term_that_is_too_steep_on_a_bound(power, is_too_steep):
    m = so.Model(["A"])
    m.running_cost("A", m.control("a", "A", bounds=(0, 1)) ** power)
    if is_too_steep:
        assert "so steep on a control's bound" in failure(m.build(1, "A"), tol=1e-10)
    else:
        assert so.solve(m.build(1, "A"), tol=1e-10).cost == pytest.approx(0, abs=1e-10)


@pytest.fixture(scope="module")
def unbounded():
    """The direct method's message for a control that has no best value."""
    return failure(so.games.vaccination().with_bounds("vaccination", (0, None)))


def test_an_unbounded_control_is_named(unbounded):
    assert "no minimum" in unbounded


def test_the_other_method_is_named_only_if_it_would_do(unbounded, monkeypatch):
    assert "method=" not in unbounded
    monkeypatch.setitem(ipopt._OPTIONS, "ipopt.max_iter", 0)
    assert "use method='indirect'" in failure(so.seli(degree=5), degree=5)


def test_a_higher_limit_is_advised_only_if_one_was_reached(unbounded):
    assert "a higher limit" in failure(so.seli(), "indirect", max_iterations=2)
    assert "higher limit" not in unbounded


def wavy():
    return so.seli(degree=20).add_running_cost("S", lambda v: 5 * ca.cos(40 * v.alpha))


@pytest.mark.parametrize(
    "call",
    [
        lambda limit: so.solve(wavy(), "direct", max_seconds=limit),
        lambda limit: so.solve(wavy(), "indirect", max_seconds=limit),
        lambda limit: so.solve(so.seli(), "sweep", max_seconds=limit),
        lambda limit: so.solve_planner(so.games.vaccination(), max_seconds=limit),
    ],
    ids=["direct", "indirect", "sweep", "planner"],
)
@pytest.mark.parametrize("limit", [10, 40, 120])
def test_max_seconds_holds_on_a_clock_that_counts_its_readings(call, limit, monkeypatch):
    """Work that never looked at the clock would finish, and so not raise."""
    readings = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(readings)))
    with pytest.raises(so.ConvergenceError, match="max_seconds"):
        call(limit)
    assert next(readings) <= 1.25 * limit + 25


def test_ipopt_stops_at_the_deadline(monkeypatch):
    iterations, solve = [], ipopt.Ipopt.__call__

    def late(self, **arguments):
        with interrupts.until(0.0), monkeypatch.context() as patch:
            patch.setattr(interrupts, "check", lambda: None)
            iterations.append((output := solve(self, **arguments)).iterations)
        return output

    monkeypatch.setattr(ipopt.Ipopt, "__call__", late)
    assert "User_Requested_Stop" in failure(so.seli(degree=5)) and max(iterations) == 0


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize("tol", [1e-5, 1e-8, 1e-10])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_control_that_only_tends_to_its_bound_has_no_junction(method, tol, power):
    """The gain from distancing vanishes at T, to the power of the number of stages of illness."""
    stages = [f"I{k}" for k in range(power)]
    m = so.Model(["S", *stages])
    ill = m.mean_field("ill", sum(map(m.occupancy, stages)))
    a = m.control("a", "S", bounds=(0, 1))
    m.transition("S", "I0", (1 - a) * (1 + 0.5 * ca.sin(2 * m.t)) * (0.1 + ill))
    for stage, following in zip(stages, [*stages[1:], "S"], strict=True):
        m.transition(stage, following, 0.7)
    m.running_cost("S", 4 * a**2)
    m.running_cost(stages[-1], 1)
    assert len(so.solve(m.build(7, "S"), method, tol).junctions[0]) == 0


def test_a_constant_policy_has_no_junction_and_a_pulse_has_two():
    assert not any(map(len, so.evaluate(so.seli(), {"alpha": 1.0}).junctions))
    pulse = so.Steps([0.3, 0.3 + 1e-7], [0, 1, 0])
    assert_allclose(
        so.evaluate(so.seli(degree=5), {"alpha": pulse}).junctions,
        [pulse.times],
        atol=1e-12,
        rtol=0,
    )


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_a_shared_cost_that_blurs_a_switch_is_named(method):
    """The switch is at T + log 0.4, whatever all states pay at the end."""

    def game(shared):
        m = so.Model(["S", "I"])
        a = m.control("a", "S", bounds=(0, 1))
        m.transition("S", "I", 1 - 0.5 * a)
        m.running_cost("S", 0.3 * a)
        m.running_cost("I", 1)
        for state in "SI":
            m.terminal_cost(state, shared)
        return m.build(4, "S")

    message = failure(game(1e9), method)
    assert "double precision" in message and "share a cost of about 1e+09" in message
    assert so.solve(game(1e4), method).junctions[0] == pytest.approx([4 + np.log(0.4)], abs=1e-8)
    assert "share a cost" not in failure(so.seli(), method, max_iterations=2)


def test_a_shared_cost_that_swallows_all_differences_is_not_certified():
    m = so.Model(["A", "B"])
    m.transition("A", "B", a := m.control("a", "A", bounds=(0, 1)))
    m.running_cost("A", 1e20 + 1 + a**2)
    m.running_cost("B", 1e20)
    assert "share a cost" in failure(m.build(2, "A"), "indirect", 1e-6, max_iterations=2)
