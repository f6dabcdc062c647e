"""Sparse stacks, their linear solves and clipped polynomials, against plain NumPy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from seli_ocp.numerics import sparse, stages
from seli_ocp.numerics.clipping import Clipped
from seli_ocp.numerics.mesh import Mesh
from seli_ocp.numerics.piecewise import Piecewise
from seli_ocp.numerics.polynomials import basis, fitting
from seli_ocp.numerics.propagator import Propagator
from seli_ocp.numerics.schemes import scheme

seeded = settings(max_examples=30, deadline=None, derandomize=True)


def as_sparse(array, is_stored):
    shape = csr_array(is_stored)
    pattern = sparse.Pattern(is_stored.shape, shape.indptr, shape.indices)
    return sparse.Sparse(pattern, array[..., is_stored])


@seeded
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 5), st.sampled_from([1, 3]))
def test_a_stack_acts_as_its_array(seed, rows, columns, nodes):
    rng = np.random.default_rng(seed)
    is_stored = rng.random((rows, columns)) < 0.5
    array = rng.normal(size=(2, nodes, rows, columns)) * is_stored
    stack, right = as_sparse(array, is_stored), rng.normal(size=(2, 3, columns, 2))
    factor = rng.normal(size=(2, 1, rows, 1))
    assert_allclose(stack @ right, array @ right, atol=1e-14)
    assert_allclose(sparse.dense((factor * stack).mT[1]), (factor * array).mT[1])
    for reduce in ("max", "min", "sum"):
        assert_allclose(
            getattr(stack, reduce)(axis=-1), getattr(array, reduce)(axis=-1), atol=1e-14
        )
    i, j = rng.integers(rows, size=4), rng.integers(columns, size=4)
    assert_allclose(sparse.entries_at(stack, i, j), array[..., i, j])
    with pytest.raises(TypeError):
        np.asarray(stack)


def links(kind, n):
    every = np.arange(n)
    found = np.eye(n, dtype=bool)
    found[every, (every + 1) % n] = True
    if kind == "tangle":
        found[every, 7 * every % n] = found[every, 0] = True
    return found


@pytest.mark.parametrize(("name", "degree"), [("radau", 5), ("galerkin", 8), ("gauss", 1)])
@pytest.mark.parametrize(("kind", "change"), [("ring", 1.0), ("tangle", 0.2), ("tangle", 12.0)])
def test_sparse_cells_give_what_dense_ones_do(name, degree, kind, change):
    """On a tangle, a generator that changes much over a cell defeats the iteration."""
    rng, n, rule = np.random.default_rng(0), 40, scheme(name, degree)
    mesh, is_stored = Mesh.common(np.array([0.0, 0.3, 1.0]), classes=2), links(kind, n)
    rates = 20 * np.exp(change * rng.uniform(-1, 0, (len(mesh), degree, n, n))) * is_stored
    generator = rates - rates.sum(axis=-1)[..., None] * np.eye(n)
    stack = as_sparse(generator, is_stored)
    assert stages.layout_of(stack.pattern).is_banded == (kind == "ring")
    ends, source, kicks = (rng.normal(size=(*x, n, 2)) for x in ((2,), (4, degree), (4,)))
    one, other = (Propagator(mesh, rule, x) for x in (stack, generator))
    for way in ("forward", "backward"):
        found, exact = (getattr(x, way)(ends, source, kicks) for x in (one, other))
        for ours, theirs in zip(found, exact, strict=True):
            assert_allclose(ours, theirs, atol=1e-11)
    assert list(pickle.loads(pickle.dumps(one.factors)).flat) == [None] * len(mesh)


@seeded
@given(st.integers(0, 10**6))
def test_clipping_finds_what_fine_sampling_does(seed):
    rng, rule = np.random.default_rng(seed), scheme("radau", 6)
    curve = Piecewise(Mesh.common(np.array([0.0, 1.0])), rng.normal(size=(1, 6, 1)))
    clipped = Clipped(curve, np.full((1, 1), -0.5), np.full((1, 1), 1.0), np.zeros((1, 1)))
    t = (np.arange(40_000) + 0.5) / 40_000
    side = np.digitize(curve(t)[:, 0], [-0.5, 1.0])
    assert_allclose(clipped.junctions[1], t[1:][side[1:] != side[:-1]], atol=3e-5)

    lagrange = basis(t, 6) @ fitting(rule.nodes)
    parts = (lambda x: np.clip(x, -0.5, 1.0), lambda x: (x - np.clip(x, -0.5, 1.0)) ** 2)
    for part, defect in zip(parts, clipped.defects(rule), strict=True):
        exact = part(curve(t)[:, 0]) @ lagrange / len(t)
        assert_allclose(
            rule.weights * (part(curve(rule.nodes)) + defect[0])[:, 0], exact, atol=2e-5
        )
