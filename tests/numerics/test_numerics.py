"""The numerical building blocks, against closed forms and orders of convergence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from seli_ocp.numerics.mesh import FIXED, JUNCTION, Cuts, Mesh
from seli_ocp.numerics.piecewise import approximate
from seli_ocp.numerics.propagator import Propagator
from seli_ocp.numerics.refinement import Lattice
from seli_ocp.numerics.roots import bracketed_roots
from seli_ocp.numerics.schemes import scheme

Q = np.array([[-2.0, 1.5, 0.5], [0.3, -0.3, 0.0], [1.0, 2.0, -3.0]])
START = np.array([[[1.0], [0.0], [0.0]]])


def propagator(name, degree, intervals, speed=1.0):
    mesh, rule = Mesh.common(np.linspace(0, 1, intervals + 1)), scheme(name, degree)
    return Propagator(mesh, rule, speed * (1 + mesh.times(rule.nodes))[..., None, None] * Q)


@pytest.mark.parametrize(("name", "deficit"), [("gauss", 0), ("radau", 1), ("galerkin", 1)])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_in_both_directions(name, deficit, degree):
    def errors(intervals):
        solver = propagator(name, degree, intervals)
        mass = solver.forward(START)[1][intervals // 2]
        value = solver.backward(START, np.zeros((intervals, degree, 3, 1)))[1][intervals // 2 - 1]
        exact = expm(0.625 * Q.T) @ START[0], expm(0.875 * Q) @ START[0]
        return np.array([np.abs(mass - exact[0]).max(), np.abs(value - exact[1]).max()])

    assert_allclose(np.log2(errors(16) / errors(32)), 2 * degree - deficit, atol=0.2)


@pytest.mark.parametrize("name", ["radau", "galerkin"])
def test_stiff_modes_are_damped(name):
    assert np.abs(Q.T @ propagator(name, 5, 2, speed=1e8).forward(START)[1][1]).max() < 1e-6


@given(st.floats(0.01, 0.99), st.sampled_from([np.sign, np.cbrt, np.expm1, lambda x: x**3 + x]))
def test_roots_of_smooth_and_rough_functions(root, shape):
    ends = np.zeros(1), np.ones(1)
    found = bracketed_roots(
        lambda _, x: shape(x - root), ends, [shape(x - root) for x in ends], 1e-13
    )
    assert found[0] == pytest.approx(root, abs=1e-12)


@given(st.floats(0.001, 0.999))
def test_a_jump_anywhere_is_approximated(jump):
    def function(t):
        return (np.sin(5 * t) + (t > jump))[:, None]

    curve = approximate(function, np.array([0.0, 1.0]), 1e-12, 200)
    t = np.append(np.linspace(0.0003, 0.9997, 49), [jump - 1e-11, jump + 1e-11])
    t = t[np.abs(t - jump) > 5e-12]
    assert_allclose(curve(t), function(t), rtol=0, atol=1e-11)


def test_a_junction_displaces_a_lattice_point_but_not_a_fixed_one():
    times = np.array([0.0, 0.25, 0.25 + 1e-15, 0.5 - 1e-15, 0.5])
    mesh = Mesh.cut(
        Cuts.of(np.array(0), times, np.array([FIXED, 7, JUNCTION, JUNCTION, FIXED])), 1.0
    )
    assert mesh.origin.tolist() == [FIXED, JUNCTION, FIXED]
    assert mesh.end.tolist() == [0.25 + 1e-15, 0.5, 1.0]


def test_refining_and_then_coarsening_returns_to_quarters():
    lattice, none = Lattice(1.0), np.empty(0)
    mesh = Mesh.common(np.array([0.0, 1.0]))

    def adapted(excess):
        cuts = lattice.adapt(mesh, np.full(len(mesh), excess), 4, none, coarsen=True)
        return Mesh.cut(Cuts.join([cuts, mesh.take([0]).cuts]), 1.0)

    for excess, cells in [(1e9, 4), (1e9, 16), (0.5, 16), (0.0, 8), (0.0, 4), (0.0, 4)]:
        mesh = adapted(excess)
        assert_allclose(mesh.width, np.full(cells, 1 / cells))
