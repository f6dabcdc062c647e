"""Games that are hard for an NLP: fading costs, walls, flat and concave costs, several basins."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seli_ocp as so
from seli_ocp.cli import main


def job_search(cost=lambda a: a**2 / 2, rate=lambda a: a, bounds=(0, None), horizon=4, discount=0):
    m = so.Model(["idle", "working"])
    a = m.control("a", "idle", bounds=bounds)
    m.transition("idle", "working", rate(a))
    m.transition("working", "idle", 0.2)
    m.running_cost("idle", ca.exp(-discount * m.t) * (1 + cost(a)))
    return m.build(horizon, "idle")


def assert_methods_agree(game, tol=1e-8):
    direct, indirect = (so.solve(game, method, tol) for method in ("direct", "indirect"))
    t = np.linspace(0, game.horizon, 203)[1:-1]
    for name in game.controls:
        assert_allclose(direct.control(name, t), indirect.control(name, t), rtol=0, atol=2 * tol)
    assert direct.cost == pytest.approx(indirect.cost, rel=2 * tol, abs=2 * tol)
    assert direct.ipopt_iterations > 0 == indirect.ipopt_iterations
    return direct


@pytest.mark.parametrize("horizon", [250, 500])
def test_heavy_discounting(horizon):
    """Far from the end a² / 2 + 0.3a = 1, also where the costs have faded to e⁻⁴⁵."""
    eq = so.solve(job_search(horizon=horizon, discount=0.1))
    assert_allclose(eq.control("a", [0, horizon - 50]), np.sqrt(2.09) - 0.3, rtol=0, atol=1e-8)


def test_discounted_herding():
    """From SciPy; the middle of the horizon is the stationary equilibrium, in closed form."""
    m = so.Model(["a", "b"])
    x = m.mean_field("x", m.occupancy("a"))
    for state, other, apart in (("a", "b", 1 - x), ("b", "a", x)):
        leave = m.control(f"leave_{state}", state, bounds=(0, None))
        m.transition(state, other, leave + 0.5)
        m.running_cost(state, ca.exp(-m.t) * (leave**2 / 2 + 6 * apart))
    eq = so.solve(m.build(40, {"a": 0.8, "b": 0.2}))
    assert_allclose([eq.cost, eq.mean_field("x", 20)], [2.186277136, 0.78021178], atol=2e-8)


def test_congestion_from_one_end_of_a_path():
    sites = [f"x{i}" for i in range(6)]
    m = so.Model(sites)
    for i, site in enumerate(sites):
        crowd = m.mean_field(f"m{site}", m.occupancy(site))
        m.running_cost(site, float(i < 5))
        for j in sorted({i - 1, i + 1} & set(range(6))):
            rate = m.control(f"r{i}_{j}", site, bounds=(0, None))
            m.transition(site, sites[j], rate)
            m.running_cost(site, rate**2 / 2 * (0.1 + crowd) ** 0.5)
    assert assert_methods_agree(m.build(10, "x0")).cost == pytest.approx(5.21984766, abs=1e-8)


HARD = {
    "long": {"horizon": 500},
    "stiff": {"rate": lambda a: 1000 * a},
    "huge bound": {"cost": lambda a: a**2 + a**4, "bounds": (0, 1e6)},
    "entropy": {
        "cost": lambda a: 0.02 * (a * ca.log(a) + (1 - a) * ca.log(1 - a)) + a,
        "bounds": (0, 1),
    },
    "root of the effort": {"cost": lambda a: a, "rate": ca.sqrt, "bounds": (0, 0.3)},
    "cubic": {"cost": lambda a: a**3},
    "barrier": {"cost": lambda a: -0.3 * ca.log(1 - a), "bounds": (0, 1)},
    "concave": {"cost": lambda a: 1.2 * a - 0.5 * a**2, "bounds": (0, 1)},
}


@pytest.mark.parametrize("name", HARD)
def test_the_methods_agree(name):
    assert_methods_agree(job_search(**HARD[name]))


def two_wells():
    """The well at 2.5 is the deeper until t = 0.4, and IPOPT's start lies in the other."""
    m = so.Model(["A"])
    a = m.control("a", "A", bounds=(0, 3))
    m.running_cost("A", ((a - 0.9) * (a - 2.5)) ** 2 + 0.1 * (m.t - 0.4) * a)
    return m.build(1, "A")


def test_a_restart_in_a_deeper_basin_is_recorded(tmp_path):
    eq = assert_methods_agree(two_wells())
    assert_allclose(eq.junctions, [[0.4]], rtol=0, atol=1e-8)
    eq.save(tmp_path / "run.npz")
    loaded = so.load(tmp_path / "run.npz")
    assert (loaded.restarts, loaded.ipopt_iterations) == (1, eq.ipopt_iterations)


def test_ipopts_iterations_are_shown(capsys):
    count = so.solve(so.games.two_state()).ipopt_iterations
    assert main(["solve", "--game", "two_state"]) == 0
    out, err = capsys.readouterr()
    assert f"IPOPT iterations {count};" in out and "quicker" not in err
    header, _, direct, indirect = str(
        so.compare(so.games.two_state(), ["direct", "indirect"])
    ).splitlines()[:4]
    column = header.split().index("IPOPT")
    assert (direct.split()[column], indirect.split()[column]) == (str(count), "-")


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_many_classes_bring_advice_before_the_solve(method, capsys):
    game = ["--power-law", "2.5", "--max-degree", "200"]
    assert main(["solve", *game, "--method", method, "--max-seconds", "1e-6"]) == 1
    assert ("--method indirect would be far quicker" in capsys.readouterr().err) == (
        method == "direct"
    )


@pytest.mark.parametrize(
    ("cost", "rate"),
    [
        (lambda a, b: (a + b) ** 2 / 2, lambda a, b, t: a + (1 + 0.3 * ca.sin(3 * t)) * b),
        (lambda a, b: 0.7 * a + ca.fmax(a - 0.5, 0) ** 2 + b**2, lambda a, b, t: a),
    ],
    ids=["perfect substitutes", "linear, and then quadratic"],
)
def test_a_convex_cost_whose_best_control_jumps(cost, rate):
    m = so.Model(["idle", "working"])
    a, b = (m.control(name, "idle", bounds=(0, 3)) for name in "ab")
    m.transition("idle", "working", rate(a, b, m.t))
    m.transition("working", "idle", 0.2)
    m.running_cost("idle", 1 + cost(a, b))
    assert len(assert_methods_agree(m.build(4, "idle")).junctions[0]) > 0
