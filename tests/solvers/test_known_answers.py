"""Both methods, from a cold start with default options, against answers computed elsewhere."""

import numpy as np
import pytest
from campaign import difference
from numpy.testing import assert_allclose
from random_games import random_parameters
from recheck import recheck
from references import CASES, game_of, reference_error

import seli_ocp as so

both_methods = pytest.mark.parametrize("method", ["direct", "indirect"])


@both_methods
@pytest.mark.parametrize("case", CASES)
def test_reference_case(case, method):
    tol = 1e-8 if case == "long_horizon" else 1e-10
    eq = so.solve(game_of(case), method, tol)
    assert eq.converged and eq.certificate.control_gap <= tol
    assert reference_error(eq, case) <= tol
    for found, known in zip(eq.junctions, CASES[case]["junctions"], strict=True):
        assert len(found) == len(known)
        assert_allclose(found, known, rtol=0, atol=1e-8)


@both_methods
def test_controls_that_drop_almost_at_once(method):
    eq = so.solve(so.seli(qoi_shift=False, delay_weight=1), method, tol=1e-6)
    assert eq.mean_field("theta", 0.9) == pytest.approx(0.139635, abs=1e-5)


@both_methods
def test_the_game_as_the_paper_prints_it(method):
    """H is flat to rounding at T, in the class of degree 10."""
    eq = so.solve(so.seli(qoi_shift=False), method, tol=1e-6)
    assert eq.mean_field("theta", 0.9) == pytest.approx(0.218946, abs=1e-6)
    assert [len(spans) for spans in eq.mixed] == [0, 1, 0, 0]
    assert eq.mixed[1][0][1:] == pytest.approx((0.9, 0.9), abs=1e-3)


# In game 92 a control is so steep that one float in its slope moves it by 2e-6.
@pytest.mark.parametrize("seed", [*range(1, 9), 92])
def test_a_slice_of_the_campaign(seed):
    game = so.seli(**random_parameters(seed))
    direct, indirect = (so.solve(game, method) for method in ("direct", "indirect"))
    assert difference(direct, indirect) <= 2e-8
    assert max(recheck(direct).values()) <= 1e-8


def test_the_recheck_fails_a_wrong_answer():
    assert (
        min(recheck(so.evaluate(so.seli(), {"alpha": 0.0}), 1e-8)[k] for k in ("value", "excess"))
        > 0.1
    )


@both_methods
def test_splitting_a_class_changes_nothing(method):
    one = so.solve(so.seli(degree=20), method, 1e-10)
    three = so.solve(so.seli(degree=20, share=[0.5, 0.5, 0.0]), method, 1e-10)
    t = np.linspace(0, 0.9, 50)
    assert one.control("alpha", t).max() > 0.01
    assert_allclose(three.control("alpha", t), one.control("alpha", t).repeat(3, 0), atol=2e-10)
    assert_allclose(three.mean_field("theta", t), one.mean_field("theta", t), atol=2e-10)


@both_methods
@pytest.mark.parametrize(
    "changes",
    [
        {"attack_rate": 0},
        {"attack_rate": 1, "accept_false": 1, "delay": 0},  # A = 0: H is linear in α
        {"accept_false": 1, "accept_true": 1, "delay": 0, "attack_rate": 0},
        {"delay": 1, "recovery_rate": 0, "horizon": 5},  # S empties, and nobody returns
        {"degree": [0, 1500], "share": [0.9, 0.1], "horizon": 0.3},
    ],
    ids=str,
)
def test_corners_of_the_parameter_space(changes, method):
    assert max(recheck(so.solve(so.seli(**changes), method)).values()) <= 1e-8


def test_many_classes_take_only_the_junctions_they_need():
    degree = np.linspace(5, 20, 120)
    eq = so.solve(so.seli(degree=degree, share=1 / 120), "indirect", 1e-6)
    assert eq.intervals < sum(map(len, eq.junctions)) / 2
    t = np.linspace(0, 0.9, 7)
    assert_allclose(
        degree @ eq.distribution("I", t) / degree.sum(), eq.mean_field("theta", t), atol=1e-6
    )
