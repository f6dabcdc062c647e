"""The minimiser of the Hamiltonian, against the formula derived by hand and against brute force."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import seli_ocp as so
from seli_ocp.response.indirect.minimiser import minimiser_of

UNIT = st.floats(0, 1, allow_subnormal=False)


def best(game, field, values):
    """The first class's controls for each row of `values`."""
    system, values = game.system, np.array(values, dtype=float)
    count = len(values)
    points = system.points(np.zeros(count, int), np.zeros(count), np.tile(field, (count, 1)))
    return minimiser_of(system)(points, values).control


@settings(max_examples=60)
@given(
    k=st.integers(1, 100),
    chances=st.tuples(UNIT, UNIT, UNIT, UNIT, UNIT, UNIT),
    shifted=st.booleans(),
    u=st.tuples(*[st.floats(-5, 5)] * 4),
    aim=st.floats(-0.3, 1.3),
)
def test_seli_has_the_clipped_formula(k, chances, shifted, u, aim):
    lam, delta, b_e, b_l, theta, eta = chances
    eta *= 1 - theta
    u_s, u_e, u_l, u_i = u
    R, L, s = lam + k * theta, (1 - lam) * (1 - theta) ** k, shifted * (k + 2)
    V, F = k * eta + 1 + s, lam * k * eta - k * theta - lam + s
    Q0 = L * b_l * (V - k * delta) + b_e * (F - k * delta * (1 - L))
    A = L * V + F - Q0
    assume(abs(A) > 1e-2)
    target = Q0 + aim * A  # so that the answer is often between the bounds
    by_hand = np.clip(
        (R * (u_e - u_i) + L * (u_l - u_s) + 2 * A * (target - Q0)) / (2 * A**2), 0, 1
    )
    game = so.seli(
        degree=k,
        attack_rate=lam,
        delay=delta,
        accept_false=b_e,
        accept_true=b_l,
        qoi_shift=shifted,
        target_qoi=target,
    )
    assert best(game, [theta, eta], [u])[0, 0] == pytest.approx(by_hand, abs=1e-9)


def test_seli_picks_a_bound_where_the_curvature_vanishes():
    # With no delay and nothing rejected, inspecting changes no QoI: A = 0.
    game = so.seli(degree=5, delay=0, accept_false=1, accept_true=1)
    assert best(game, [0.1, 0.5], [[0, 1, 0, 2], [0, 2, 0, 1]]).tolist() == [[0], [1]]


def log(x):
    return ca.log(x) if isinstance(x, ca.SX) else np.log(x)


def cos(x):
    return ca.cos(x) if isinstance(x, ca.SX) else np.cos(x)


# name: (bounds of each control, rate, cost, where brute force looks)
SHAPES = {
    "linear": ([(0.5, 2)], lambda a: a, lambda a: 0.7 * a, None),
    "concave": ([(0, 2)], lambda a: a, lambda a: -(a**2), None),
    "quartic": ([(0, 1)], lambda a: a, lambda a: 2 * a**4, None),
    "entropy": ([(0, 1)], lambda a: a, lambda a: a * log(a) + (1 - a) * log(1 - a), None),
    "double well": ([(0, 3)], lambda a: a, lambda a: 4 * ((a - 1.4) ** 2 - 1) ** 2, None),
    "wavy": ([(0, 1)], lambda a: a, lambda a: cos(40 * a) + 3 * a**2, None),
    "curved rate": ([(0, 2)], lambda a: a**3, lambda a: (a - 1) ** 2, None),
    "two apart": ([(0, 1), (0, 2)], lambda a, b: a + b, lambda a, b: a**2 + 0.5 * b, None),
    "coupled": ([(0, 1), (0, 2)], lambda a, b: a + 2 * b, lambda a, b: (a + b) ** 2 - a * b, None),
    "coupled, non-convex": (
        [(0, 1), (0, 1)],
        lambda a, b: a * b,
        lambda a, b: cos(7 * a - 3 * b) + (a - b) ** 2,
        None,
    ),
    "half line": ([(0, None)], lambda a: a, lambda a: a**4 / 500, [(0, 12)]),
    "half line, quadratic": ([(0, None)], lambda a: a, lambda a: a**2 / 4, [(0, 12)]),
    "whole line": ([(None, None)], lambda a: a**2, lambda a: a**4 / 9 + a, [(-8, 8)]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_no_point_of_a_fine_grid_beats_the_minimiser(shape):
    bounds, rate, cost, window = SHAPES[shape]
    m = so.Model(["A", "B"])
    controls = [m.control(f"a{k}", "A", bounds=pair) for k, pair in enumerate(bounds)]
    m.transition("A", "B", rate(*controls))
    m.running_cost("A", cost(*controls))
    gains = np.random.default_rng(1).uniform(-5, 5, 40)
    found = best(m.build(1, "A"), [], np.column_stack([0 * gains, gains]))

    points = 20_001 if len(bounds) == 1 else 201
    grid = np.meshgrid(*(np.linspace(a + 1e-12, b - 1e-12, points) for a, b in window or bounds))
    least = (cost(*grid).ravel() + gains[:, None] * rate(*grid).ravel()).min(axis=1)
    lower, upper = np.transpose(window or bounds)
    assert ((found >= lower) & (found <= upper)).all()
    assert (cost(*found.T) + gains * rate(*found.T) <= least + 1e-10).all()
