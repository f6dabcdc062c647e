"""Games with many states: sparse equations, skipped junctions, and the limits on memory."""

import copy
import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seli_ocp as so
from seli_ocp.model import formulas
from seli_ocp.numerics import memory
from seli_ocp.response import gradual, outcome
from seli_ocp.response.direct import rounds

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])

# By SciPy at two tolerances, without this package: the cost, and n·m(T) at site n/2.
RING = {100: (0.9871418, 1.6946825), 1000: (0.9880917, 1.6977015)}
TORUS_OF_25 = -13.7477219


def ring(n):
    sites = [f"x{i}" for i in range(n)]
    m = so.Model(sites)
    for i, site in enumerate(sites):
        density = n * m.mean_field(f"m{i}", m.occupancy(site))
        right, left = (m.control(f"{side}{i}", site, bounds=(0, None)) for side in "rl")
        m.transition(site, sites[(i + 1) % n], 0.05 * n**2 + n * right)
        m.transition(site, sites[i - 1], 0.05 * n**2 + n * left)
        rent = math.cos(2 * math.pi * (i / n - 0.013))
        m.running_cost(site, (right**2 + left**2) / 2 + density + rent)
    start = (1 + 0.8 * np.sin(2 * np.pi * np.arange(n) / n)) / n
    return m.build(1, dict(zip(sites, start, strict=True)))


def torus(size):
    cells = {(i, j): f"x{i}_{j}" for i in range(size) for j in range(size)}
    m = so.Model(list(cells.values()))
    for (i, j), cell in cells.items():
        crowd = ca.log(m.mean_field(f"m{cell}", m.occupancy(cell)) + 1e-20)
        m.running_cost(cell, crowd + (abs(i - size // 2) + abs(j - size // 2)) / size)
        for k, (down, right) in enumerate([(1, 0), (-1, 0), (0, 1), (0, -1)]):
            rate = m.control(f"r{k}{cell}", cell, bounds=(0, None))
            m.transition(cell, cells[(i + down) % size, (j + right) % size], rate + 0.1)
            m.running_cost(cell, rate * ca.log(rate) - rate + 1)
    return m.build(5, dict.fromkeys(cells.values(), 1 / size**2))


def chain(feature, n=26):
    """A small ring with one awkward feature."""
    sites = [f"x{i}" for i in range(n)]
    m = so.Model(sites)
    effort = m.parameter("effort", [0.5, 2.0] if feature == "classes" else 1.0)
    mean = m.mean_field("mean", sum(i / n * m.occupancy(x) for i, x in enumerate(sites)))
    usage = {}
    for i, site in enumerate(sites):
        density = n * (1 - m.mean_field(f"free{i}", 1 - m.occupancy(site)))
        if feature == "choice":
            right, left, _ = m.choice([f"r{i}", f"l{i}", f"s{i}"], site, temperature=0.3)
            cost = 0.1 * (right + left)
        else:
            bounds = (0, 1) if feature == "bang" else (0, 0.2)
            right, left = (m.control(f"{side}{i}", site, bounds=bounds) for side in "rl")
            cost = effort * (right**2 + left**2) / 2
        speed, crowd, phase = 2.0, 0.3 * density, i / n - 0.013
        match feature:
            case "bang":
                cost, crowd = 0.2 * (right + left), 0.0
            case "coupled":
                cost += 0.3 * right * left
            case "congestion":
                speed = 2 / (1 + 0.3 * density)
            case "threshold":
                crowd = 0.3 * ca.fmax(density - 1.2, 0)
            case "season":
                phase = i / n - 0.1 * m.t
            case "reset" if 1 < i < n - 1:
                m.transition(site, sites[0], 0.1 * mean)
            case "terminal":
                m.terminal_cost(site, 0.3 * density)
        m.transition(site, sites[(i + 1) % n], 1 + speed * right)
        m.transition(site, sites[i - 1], 1 + speed * left)
        m.running_cost(site, cost + crowd + ca.cos(2 * math.pi * phase))
        usage[site] = right + left
    if feature == "budget":
        m.budget("moves", usage, limit=0.05)
    start = (1 + 0.8 * np.sin(2 * np.pi * np.arange(n) / n)) / n
    share = [0.4, 0.6] if feature == "classes" else None
    return m.build(1, dict(zip(sites, start, strict=True)), share=share)


def distance(one, other, controls=True):
    t = np.linspace(0, one.horizon, 801)
    parts = {"distribution": one.states, "value": one.states, "mean_field": one.mean_fields}
    parts |= {"control": one.controls} if controls else {}
    return max(
        np.abs(getattr(one, part)(names, t) - getattr(other, part)(names, t)).max()
        for part, names in parts.items()
    )


@pytest.fixture(scope="module")
def hundred():
    return so.solve(ring(100), "indirect", tol=1e-6)


def check_ring(eq):
    n = len(eq.states)
    assert_allclose(
        [eq.cost, n * eq.distribution(f"x{n // 2}", 1.0)[0]], RING[n], atol=1e-7, rtol=0
    )


def test_the_ring_has_its_known_values_by_both_methods(hundred):
    direct = so.solve(hundred.game, "direct", tol=1e-6)
    check_ring(hundred)
    check_ring(direct)
    assert direct.ipopt_iterations > 0 and distance(direct, hundred) < 2e-6
    assert hundred.mixed == direct.mixed == [[]]


def test_a_thousand_states_need_no_mesh_point_for_each_junction():
    eq = so.solve(ring(1000), "indirect", tol=1e-6)
    check_ring(eq)
    assert len(eq.junctions[0]) > 3 * eq.intervals and eq.mixed == [[]]


@both_methods
def test_the_torus_has_its_known_value(method):
    assert so.solve(torus(5), method, tol=1e-7).cost == pytest.approx(TORUS_OF_25, abs=1e-7)


FEATURES = [
    "classes",
    "choice",
    "bang",
    "coupled",
    "congestion",
    "threshold",
    "season",
    "reset",
    "terminal",
    "budget",
]


@pytest.mark.parametrize("feature", FEATURES)
def test_the_sparse_path_agrees_with_the_dense_one(feature, monkeypatch):
    """The dense one has other linear algebra, and a mesh point at every junction."""
    game = chain(feature)
    found = [so.solve(game, "indirect", tol=1e-7), so.solve(game, "direct", tol=1e-5)]
    monkeypatch.setattr(formulas, "MOST_DENSE_STATES", 100)
    monkeypatch.setattr(gradual, "MOST_CONTROLLED_STATES", 100)
    dense = so.solve(chain(feature), "indirect", tol=1e-8)
    assert game.system.equations.formulas.is_sparse
    assert not dense.game.system.equations.formulas.is_sparse
    for eq in found:
        assert distance(eq, dense, controls=feature != "bang") < 2 * eq.tol
    for own, exact in zip(found[0].junctions, dense.junctions, strict=True):
        for one, other in ((own, exact), (exact, own)):
            one = one[one < 0.99]  # at T every control tends to its bound
            assert np.abs(one[:, None] - other).min(axis=1, initial=1).max(initial=0) < 1e-3


def brief_arc(idle=29):
    """A control leaves its bound only for |t − 0.4321| < 0.004, between all nodes.

    It is what is `wanted`, less a thousandth of that for the gain that a player gives up by moving.
    """
    sites = [f"x{i}" for i in range(30)]
    m = so.Model(sites)
    a = m.control("a", "x0", bounds=(0, None))
    m.transition("x0", "x1", 50 * a)
    wanted = 100 * (0.004**2 - (m.t - 0.4321) ** 2)
    m.running_cost("x0", a**2 / 2 - a * wanted)
    for site in sites[1 : 1 + idle]:  # with controls in so many states, the mesh skips junctions
        m.running_cost(site, m.control(f"idle_{site}", site, bounds=(-1, 1)) ** 2)
    return m.build(1, "x0")


MOVED = 1 - math.exp(-50 * 100 * 4 / 3 * 0.004**3)


@both_methods
@pytest.mark.parametrize("idle", [0, 29])
def test_an_arc_between_two_nodes_is_not_missed(method, idle):
    eq = so.solve(brief_arc(idle), method, tol=1e-7)
    assert eq.distribution("x1", 1.0)[0] == pytest.approx(MOVED, rel=2e-3)
    assert_allclose(eq.junctions[0], [0.4281, 0.4361], atol=1e-5)


def test_it_takes_the_error_of_the_kinks_to_resolve_that_arc(monkeypatch):
    monkeypatch.setattr(outcome, "kink_errors", lambda *_: 0.0)
    with pytest.raises(so.ConvergenceError, match="disagree"):
        so.solve(brief_arc(), "indirect", tol=1e-7)


def test_an_error_in_the_direct_continuation_is_exposed(monkeypatch):
    true = rounds._beyond
    monkeypatch.setattr(rounds, "_beyond", lambda *given: -true(*given))
    with pytest.raises(so.ConvergenceError):
        so.solve(chain("season"), "direct", tol=1e-6, max_iterations=8, max_intervals=12)


def test_a_solution_keeps_its_own_bounds_as_a_policy(hundred):
    wider = hundred.game.with_bounds("r30", (-4, None)).with_bounds("l70", (-1, None))
    assert distance(so.evaluate(wider, hundred, tol=1e-6), hundred) < 3e-6


def test_a_rate_that_turns_negative_in_any_one_state_is_refused():
    """The trials of a build reach the extremes of a few states only."""
    sites = [f"x{i}" for i in range(200)]
    m = so.Model(sites)
    full = [m.mean_field(f"m{i}", m.occupancy(site)) for i, site in enumerate(sites)]
    m.transition("x77", "x78", 0.2 - full[77])
    with pytest.raises(so.InputError, match=r"the rate x77→x78 is negative .* m77 = "):
        so.solve(m.build(0.01, {"x77": 0.5, "x78": 0.5}), "indirect", tol=1e-6)


@pytest.mark.parametrize(
    ("method", "room", "message"),
    [
        ("indirect", 1e6, "solving for 100 states on 8 intervals"),
        ("indirect", 8e6, r"solving for 100 states on \d\d intervals"),
        ("direct", 2e7, "the NLP for 100 states .* method='indirect'"),
    ],
)
def test_a_solve_that_cannot_fit_is_refused_with_the_estimate(
    hundred, method, room, message, monkeypatch
):
    game = hundred.game.add_running_cost("x0", 1e-3)  # so that no NLP is at hand
    monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(memory, "available", lambda: room)
    with pytest.raises(so.InputError, match=message) as caught:
        so.solve(game, method, tol=1e-6)
    assert "MB of memory" in str(caught.value)


def test_the_room_is_that_of_a_real_machine():
    assert 1e7 < memory.available() < 1e15
    with pytest.raises(so.InputError, match=r"it needs about 8,000,000 GB of memory"):
        memory.require(1e15, "it")


def test_a_refused_line_and_a_copy_leave_a_model_as_it_was():
    m = so.Model(["a", "b"])
    with pytest.raises(so.InputError):
        m.control("x", "a", bounds=(0, m.t))
    m.transition("a", "b", m.control("x", "a", bounds=(0, 1)))
    first, twin = m.build(1, "a"), copy.copy(m)
    twin.parameter("k", 1.0)
    m.control("y", "b")
    assert first.controls == twin.build(1, "a").controls == ("x",)
    assert "k" not in m.build(1, "a").parameters


def test_memory_that_runs_out_all_the_same_is_an_input_error(hundred, monkeypatch):
    def refuse(*_, **__):
        raise MemoryError

    monkeypatch.setattr(outcome, "Propagator", refuse)
    with pytest.raises(so.InputError, match=r"needs more than the .* of memory"):
        so.solve(hundred.game, "indirect")


def test_a_control_whose_nodes_are_all_on_its_bound_is_still_resolved():
    """One state's cost oscillates faster than the first cells are long."""
    sites = [f"x{i}" for i in range(26)]
    m = so.Model(sites)
    queue = m.mean_field("queue", sum(i / 26 * m.occupancy(x) for i, x in enumerate(sites)))
    for i in range(1, 26):
        service = m.control(f"a{i}", sites[i], bounds=(0, 3))
        price = queue + (3 * ca.sin(20 * m.t) if i == 20 else 0.3)
        m.transition(sites[i - 1], sites[i], 2)
        m.transition(sites[i], sites[i - 1], service)
        m.running_cost(sites[i], 0.3 * i + service**2 / 2 + service * price)
    rough, fine = (so.solve(m.build(5, "x0"), "indirect", tol) for tol in (1e-4, 1e-6))
    t = np.linspace(0, 5, 2001)
    assert_allclose(rough.control("a20", t), fine.control("a20", t), atol=1e-4)


def test_a_junction_in_every_state_is_not_taken_for_chattering():
    sites = [f"x{i}" for i in range(50)]
    m = so.Model(sites)
    for i, site in enumerate(sites):
        density = m.mean_field(f"density{i}", 50 * m.occupancy(site))
        haste = m.control(f"a{i}", site, bounds=(0, None))
        m.transition(site, sites[(i + 1) % 50], 12.5 * (1 + haste))
        m.running_cost(site, haste**2 / 2 + math.cos(i / 8) + 0.05 * ca.fmax(density - 1.5, 0))
    assert so.solve(m.build(2, "x0"), "indirect", tol=1e-3).iterations <= 12
