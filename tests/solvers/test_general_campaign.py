"""A slice of the general campaign, and checks of its recheck."""

from types import SimpleNamespace

import numpy as np
import pytest
from general_campaign import METHODS, TOL, WRONG, play
from general_games import FAMILIES, draw, general_game
from general_recheck import Ladder, recheck

import seli_ocp as so

CONGESTION, BANG_BANG, LADDERS = 0, 3, (5, 14, 23)  # seeds


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=list(FAMILIES))
def test_a_game_of_each_family(seed, method):
    row = play(seed, [method])
    assert method in row
    assert row[method].recheck < WRONG


def altered(solution, **changes):
    names = ("mean_field", "control", "distribution", "value", "junctions")
    return SimpleNamespace(**{name: getattr(solution, name) for name in names} | changes)


@pytest.fixture(scope="module")
def solution():
    return so.solve(general_game(CONGESTION), "indirect", TOL)


@pytest.mark.parametrize(
    ("curve", "check"),
    [
        ("value", "value"),
        ("control", "control"),
        ("distribution", "distribution"),
        ("mean_field", "mean fields"),
    ],
)
def test_the_recheck_fails_a_curve_that_is_off(solution, curve, check):
    right = getattr(solution, curve)
    wrong = altered(solution, **{curve: lambda name, t: right(name, t) + 3 * WRONG})
    assert recheck(draw(CONGESTION), wrong, TOL)[check] > WRONG


def test_the_recheck_fails_a_jump_that_is_late():
    solution, delay = so.solve(general_game(BANG_BANG), "indirect", TOL), 3 * WRONG
    late = altered(
        solution,
        control=lambda name, t: solution.control(name, np.maximum(t - delay, 0)),
        junctions=[times + delay for times in solution.junctions],
    )
    assert recheck(draw(BANG_BANG), late, TOL)["control"] == draw(BANG_BANG).most


def test_the_recheck_fails_a_policy_that_is_consistent_but_not_optimal():
    outcome = so.evaluate(general_game(BANG_BANG), {"care": 0.0}, TOL)
    errors = recheck(draw(BANG_BANG), outcome, TOL)
    assert errors["distribution"] < WRONG < min(errors["control"], errors["excess"])


@pytest.mark.parametrize("seed", LADDERS)
def test_no_control_on_a_grid_beats_the_non_convex_formulas(seed):
    p = draw(seed)
    ladder, gain = Ladder(p), np.linspace(-1, 12, 400)
    u = -np.arange(p.states)[:, None, None] * p.effort[:, None] * gain
    best, grid = ladder.best_response(0, 0, u), np.linspace(0, p.most, 2001)[:, None]
    least = (ladder.cost(grid) - gain * ladder.effect(grid)).min(0)
    assert np.all(ladder.cost(best) - gain * ladder.effect(best) <= least + 1e-13)
