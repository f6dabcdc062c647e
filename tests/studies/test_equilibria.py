import numpy as np
import pytest

import seli_ocp as so


def cubic_roots(horizon, mean):
    """The two-state game's equilibria: T²M³ + T(2−T)·M·|M| + (1−2T)·M = m₀."""
    T = horizon
    sides = [(s, np.roots([T**2, s * T * (2 - T), 1 - 2 * T, -mean])) for s in (1, -1)]
    return np.unique([x.real for s, roots in sides for x in roots if not x.imag and s * x >= 0])


def final_means(found):
    return sorted(float(eq.mean_field("mean", eq.horizon)) for eq in found)


@pytest.mark.parametrize(
    ("horizon", "mean", "count"),
    [(0.5, 0.25, 1), (1.13, 0.25, 3), (10, -0.5, 3), (2, 0, 3)],
)
def test_every_root_of_the_cubic(horizon, mean, count):
    game = so.games.two_state(horizon=horizon, initial_mean=mean)
    found = so.find_equilibria(game, starts=4, tol=1e-9)
    assert len(found) == count
    assert final_means(found) == pytest.approx(cubic_roots(horizon, mean), abs=1e-9)
    assert all(eq.converged and eq.tol == 1e-9 for eq in found)
    assert [eq.cost for eq in found] == sorted(eq.cost for eq in found)


def test_the_unstable_one_is_found_between_the_stable_ones_and_certified_directly():
    seen = []
    game = so.games.two_state(horizon=2)
    found = so.find_equilibria(game, starts=3, method="direct", progress=lambda *x: seen.append(x))
    assert final_means(found) == pytest.approx(
        [-0.8208917637, -0.0841272009, 0.9050189646], abs=1e-8
    )
    assert {eq.method for eq in found} == {"direct"}
    assert seen[2] == (3, 2)
    assert seen[-1] == (sum(found.hits) + found.failed, 3)


def test_seli_gives_the_papers_equilibrium(paper):
    (only,) = so.find_equilibria(so.seli(), starts=3, tol=1e-5)
    assert only.cost == pytest.approx(paper.cost, rel=1e-5)


def test_a_seed_repeats():
    game = so.games.two_state(horizon=1.5)
    one, other = (so.find_equilibria(game, starts=5, seed=5, tol=1e-3) for _ in range(2))
    assert (final_means(one), one.hits) == (final_means(other), other.hits)


def test_finding_none_raises():
    with pytest.raises(so.ConvergenceError, match=r"none of 2 starts.*max_seconds"):
        so.find_equilibria(so.seli(), starts=2, max_seconds=1e-6)


@pytest.mark.parametrize(
    "option",
    [
        {"starts": 0},
        {"seed": -1},
        {"method": "sweep"},
        {"tol": 0},
        {"progress": 1},
        {"max_seconds": -1},
    ],
)
def test_bad_arguments(option):
    with pytest.raises(so.InputError, match=next(iter(option))):
        so.find_equilibria(so.seli(), **option)


@pytest.mark.parametrize(("discount", "high"), [(1, 0.780211782599), (0, 5 / 6)])
def test_all_three_stationary_equilibria_of_herding(discount, high):
    game = so.games.herding(discount=discount)
    found = so.find_equilibria(game, starts=3, tol=1e-11, stationary=True)
    fields = sorted(rest.mean_field("x") for rest in found)
    assert fields == pytest.approx([1 - high, 0.5, high], abs=1e-10)
    assert all(rest.converged and rest.tol == 1e-11 for rest in found)
    assert "3 found" in found._repr_html_() and "x(T)" not in found._repr_html_()


def test_an_unstable_stationary_mix_lies_between_two_pure_equilibria():
    game = so.games.entry(crowding_cost=-2, outside_cost=-0.8)  # firms like company
    found = so.find_equilibria(game, starts=3, stationary=True)
    assert sorted(rest.mean_field("inside") for rest in found) == pytest.approx([0, 0.45, 0.8])


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (so.games.herding(), {"stationary": "yes"}, "True or False"),
        (so.games.herding(), {"stationary": True, "method": "direct"}, "does not go with"),
        (so.games.entry().add_output("clock", lambda v: v.t), {"stationary": True}, "varies"),
        (so.games.vaccination(), {"stationary": True, "starts": 1}, "closed sets"),
    ],
)
def test_a_stationary_search_refuses(game, options, message):
    with pytest.raises(so.InputError, match=message):
        so.find_equilibria(game, **options)
