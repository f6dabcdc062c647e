"""The certificate tells the truth: about good results, and about spoiled ones."""

from dataclasses import replace

import numpy as np
import pytest
from campaign import difference
from recheck import recheck
from references import game_of

import seli_ocp as so
from seli_ocp.certificate import check
from seli_ocp.certificate.check import certify
from seli_ocp.numerics.mesh import Mesh
from seli_ocp.numerics.piecewise import Piecewise
from seli_ocp.response.problem import Problem

T = np.linspace(0, 0.9, 901)


@pytest.fixture(scope="module", params=["paper", "heavy_attack"])
def exact(request):
    eq = so.solve(game_of(request.param), "indirect", 1e-12)
    assert max(recheck(eq, rtol=3e-14).values()) <= 2e-12
    return eq


def recertified(eq, **curves):
    spoiled = replace(eq.curves, **curves)
    return certify(Problem(eq.game.system), spoiled, eq.tol / 20, eq.tol, eq.names).certificate


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize("digits", range(4, 11))
def test_the_true_error_is_below_the_estimate(exact, method, digits):
    eq = so.solve(exact.game, method, 10.0**-digits)
    assert difference(eq, exact) - 1e-12 <= eq.certificate.error_estimate <= 10.0**-digits


@pytest.mark.parametrize(("intervals", "degree"), [(5, 3), (20, 2), (12, 6)])
def test_a_fixed_mesh_gets_its_measured_error(exact, intervals, degree):
    eq = so.solve(exact.game, mesh=intervals, degree=degree)
    assert not eq.converged and eq.intervals == intervals
    assert 1 <= eq.certificate.error_estimate / difference(eq, exact) <= 4


@pytest.mark.parametrize("size", [1e-3, 1e-7])
@pytest.mark.parametrize("name", ["control", "field", "mass", "value"])
def test_a_spoiled_interval_is_exposed(paper, name, size):
    curve = getattr(paper.curves, name)
    coefficients = curve.coefficients.copy()
    coefficients[-1, 0, 0] += size
    found = recertified(paper, **{name: Piecewise(curve.mesh, coefficients)})
    assert found.error_estimate >= size
    if name == "control":
        assert found.control_gap == pytest.approx(size, rel=1e-3)
        assert "control alpha of class 4 (degree 20)" in found.worst


def test_a_late_switch_is_measured_in_time():
    eq = so.solve(so.games.vaccination(), "indirect", 1e-10)
    curves, (switch,) = eq.curves, eq.junctions[0]
    old = curves.control.mesh
    moved = (np.where(abs(t - switch) < 1e-7, t + 1e-6, t) for t in (old.start, old.end))
    mesh = Mesh(old.class_index, *moved, old.origin)
    late = {
        name: replace(getattr(curves, name), mesh=mesh) for name in ("control", "mass", "value")
    }
    assert 0.9e-6 <= recertified(eq, **late).control_gap <= 1e-5


def test_exploitability_is_the_gain_from_deviating(paper):
    def policy(t):
        return paper.control("alpha", t) + 0.01 * t

    followed = so.evaluate(paper.game, {"alpha": policy}, tol=1e-10)
    deviating = so.best_response(paper.game, followed, tol=1e-10)
    gain = (followed.class_costs - deviating.class_costs).max()
    assert gain > 1e-4
    assert followed.certificate.exploitability == pytest.approx(gain, rel=1e-6)
    gap = np.abs(followed.control("alpha", T) - deviating.control("alpha", T)).max()
    assert followed.certificate.control_gap == pytest.approx(gap, rel=1e-2)


def test_the_estimate_allows_for_feedback():
    """Just before two equilibria merge, a residual understates the error many times over."""
    game = so.games.two_state(horizon=1.118)
    exact = so.solve(game, "indirect", 1e-11, guess={"mean": -0.45})
    final = float(exact.mean_field("mean", game.horizon))
    near = so.best_response(game, {"mean": final + 1e-5}, "indirect", 1e-11)
    produced = near.distribution(game.states[1], game.horizon) - near.distribution(
        game.states[0], game.horizon
    )
    residual = abs(produced[0] - final - 1e-5)
    assert final < 0 and residual < 2e-6
    followed = so.evaluate(game, near, tol=1e-11)
    spoiled = replace(near.curves, field=followed.curves.field)
    error = abs(float(followed.mean_field("mean", game.horizon)) - final)
    assert (
        certify(Problem(game.system), spoiled, 1e-9, 2e-8, exact.names).certificate.error_estimate
        >= error
        > 5e-6
    )


def test_the_check_has_a_mesh_of_its_own(paper, monkeypatch):
    meshes, respond = [], check.solve_hj

    def spy(*arguments, **options):
        response = respond(*arguments, **options)
        meshes.append(response.mesh)
        return response

    monkeypatch.setattr(check, "solve_hj", spy)
    recertified(paper)
    shared = np.intersect1d(meshes[0].start, paper.curves.value.mesh.start)
    junctions = np.concatenate([[0.0], *paper.junctions])
    assert np.abs(shared[:, None] - junctions).min(axis=1).max() < 1e-9
