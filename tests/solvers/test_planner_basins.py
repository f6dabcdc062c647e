"""Optima that lie between samples: other basins of H, short arcs and jumps to a bound."""

import casadi as ca
import numpy as np
import pytest
from planner_campaign import Epidemic
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import seli_ocp as so
from seli_ocp.solvers.planner import descents, planning
from seli_ocp.systems.multiphase import solve


def still(horizon):
    """The levers move nobody, so their best values are those of least cost at each instant."""
    m = so.Model(["a", "b"])
    m.parameter("u", 0)
    m.parameter("w", 0)
    m.transition("a", "b", 1)
    return m.build(horizon, "a")


def plan(cost, bounds, horizon):
    game = still(horizon)
    return so.solve_planner(game, levers={"u": bounds}, running_cost=lambda v: cost(v.u, v.t))


@pytest.fixture
def one_mesh(monkeypatch):
    """A failure comes sooner."""
    monkeypatch.setattr(planning, "_MESHES", 1)


def brief_bargain(u, t):
    return 1000 * u * ((t - 3.3217) ** 2 - 0.003**2)


def advertising(u, t):
    return 0.5 * u - (0.6 + 0.5 * ca.sin(t)) * u**2 / (1 + u**2)


def test_an_arc_between_the_samples():
    planned = plan(brief_bargain, (0, 1), 10)
    assert planned.junctions[0] == pytest.approx([3.3187, 3.3247], abs=1e-8)
    assert planned.cost == pytest.approx(-4000 / 3 * 0.003**3, abs=1e-10)


def test_the_certificate_finds_a_short_arc_that_the_solver_misses(monkeypatch, one_mesh):
    monkeypatch.setattr(solve, "short_arcs", lambda *_: [])
    with pytest.raises(so.ConvergenceError, match=r"1\.2e-02, in a short arc of the lever u"):
        plan(brief_bargain, (0, 1), 10)


def test_an_s_shaped_response_jumps_from_its_bound_however_wide_the_range():
    """Advertising pays while sin(t) > 0.8, and then starts at u = 1."""
    planned, edge = plan(advertising, (0, 100), 4), np.arcsin(0.8)
    assert planned.junctions[0] == pytest.approx([edge, np.pi - edge], abs=1e-8)

    def least(t):
        return minimize_scalar(advertising, bounds=(0.9, 3), args=(t,)).fun

    assert planned.cost == pytest.approx(quad(least, edge, np.pi - edge)[0], abs=1e-8)


def test_the_certificate_finds_a_basin_that_the_search_misses(monkeypatch, one_mesh):
    starts = planning.standard_policies
    monkeypatch.setattr(planning, "standard_policies", lambda x: [next(starts(x))])  # u = 0.5
    monkeypatch.setattr(descents, "in_deeper_basins", lambda *_: None)
    with pytest.raises(so.ConvergenceError, match="another basin of H"):
        plan(lambda u, _: (u - 0.2) ** 2 - ca.exp(-(((u - 0.9871) / 2e-4) ** 2)), (0, 1), 1)


def test_a_jump_to_a_bound_just_before_the_horizon():
    planned = plan(lambda u, t: 0.5 * u - (1.5 + ca.sin(t)) * u**2 / (1 + u**2), (0, 5), 3.68)
    assert planned.junctions[0] == pytest.approx([7 * np.pi / 6], abs=1e-8)


def test_a_narrow_well_is_used_throughout():
    def cost(u, _):
        return (u - 0.2) ** 2 - ca.exp(-(((u - 0.7031) / 0.01) ** 2))

    least = minimize_scalar(cost, bracket=(0.70, 0.7031, 0.71), args=(0,), tol=1e-12).fun
    assert plan(cost, (0, 1), 1).cost == pytest.approx(least, abs=1e-8)


def test_a_jump_between_two_wells_is_not_left_at_a_mesh_point(one_mesh):
    with pytest.raises(so.ConvergenceError, match="another basin of H"):
        plan(lambda u, t: (u**2 - 1) ** 2 + (t - 0.73) * u, (None, None), 2)


@pytest.mark.parametrize("seed", [35, 57], ids=["short", "shorter than 1e-7 of the horizon"])
def test_a_cap_that_is_left_by_a_pulse_and_touched_again(seed):
    epidemic = Epidemic.drawn(seed)
    planned = epidemic.planned()
    assert epidemic.error(planned) < 1e-7
    (cap,) = planned.caps.values()
    assert [start == end for start, end in cap.binding] == [False, True]


@pytest.mark.parametrize(("power", "bounds"), [(2, (-1, 1)), (1, (0, 1))], ids=["saddle", "corner"])
def test_two_levers_that_pay_only_together_and_only_briefly(power, bounds, one_mesh):
    """The search misses the optimum, of cost −0.0407, and so must not return its own, of cost 0."""

    def reward(t):
        return 3 * ca.exp(-(((t - 3.3217) / 0.05) ** 2))

    def cost(v):
        return v.u**power + v.w**power - reward(v.t) * v.u * v.w

    with pytest.raises(so.ConvergenceError, match="another basin of H"):
        so.solve_planner(still(10), levers={"u": bounds, "w": bounds}, running_cost=cost)


def test_a_cap_is_kept_however_far_it_is_lifted_at_other_times():
    planned = so.solve_planner(
        still(10),
        1e-4,
        levers={"u": (0, 2)},
        running_cost=lambda v: (v.u - 1) ** 2,
        caps={"dip": (lambda v: v.u - 1e4 * (v.t - 3.3217) ** 2, 0.99)},
    )
    assert planned.parameter("u", 3.3217) == pytest.approx(0.99, abs=1e-4)


def test_an_arc_shorter_than_tol_counts_by_what_it_saves(one_mesh):
    def cost(v):
        return 1e4 * v.u * (((v.t - 3.3217) / 2e-5) ** 2 - 1)

    planned = so.solve_planner(still(10), 1e-4, levers={"u": (0, 1)}, running_cost=cost)
    assert planned.cost == pytest.approx(-0.8 / 3, abs=1e-4)
