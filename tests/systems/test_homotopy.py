"""The reduced system as a function of a parameter, against closed forms and differences."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import seli_ocp as so
from seli_ocp.model.externalities import with_externalities
from seli_ocp.numerics.continuation import follow_branch
from seli_ocp.response.indirect.method import Indirect
from seli_ocp.response.problem import Problem
from seli_ocp.solvers.options import discretisation
from seli_ocp.systems.reduced.homotopy import Column, Homotopy, with_smoothing, with_time_scale
from seli_ocp.systems.reduced.pseudo_transient import PseudoTransient
from seli_ocp.systems.reduced.start import cold_start
from seli_ocp.systems.reduced.system import ReducedSystem


def settled(point):
    iteration = PseudoTransient(point)
    iteration.converge(1e-9)
    return iteration.system


def root(game, system, column, parameter, field=None):
    problem, setup = Problem(column.applied(system, parameter)), discretisation(game, 1e-8)
    start = replace(cold_start(problem, setup, field), tolerance=1e-6)
    reduced = ReducedSystem.at(problem, setup, Indirect(), start)
    return settled(Homotopy.through(reduced, column, parameter))


def test_the_two_state_game_is_followed_around_its_fold():
    """M(T) solves T²M³ + T(2 − T)·M·|M| + (1 − 2T)·M = 1/4, whose negative roots merge."""
    game = so.games.two_state(horizon=2)
    lowest = so.solve(game, "indirect", guess={"mean": -1.0})
    path = [root(game, *with_time_scale(game.system), 0.0, lowest.curves.field)]
    for point in follow_branch(path[0], math.log(0.5), 1e-7):
        path.append(point)
        if point.parameter > 0:
            break
    horizon = 2 * np.exp([point.parameter for point in path])
    mean = np.array([point.point.flow.field(np.array(2.0))[0] for point in path])
    cubic = horizon**2 * mean**3 - horizon * (2 - horizon) * mean**2 + (1 - 2 * horizon) * mean
    assert_allclose(cubic, 0.25, rtol=0, atol=1e-7)
    assert (np.diff(mean) > 0).all() and mean[0] < -0.3647895683 < mean[-1] < 0
    assert 1.1042021244 < horizon.min() < 1.15 and horizon[-1] > 2


def rationed():
    game = so.games.two_state().add_parameter("limit", 0.1)
    return game.add_budget("flips", {"minus": lambda v: v.up}, limit=lambda v: v.limit)


def bounded():
    return so.games.two_state().add_parameter("most", 0.6).with_bounds("up", (0, lambda v: v.most))


def subsidised():
    game = so.games.vaccination().add_parameter("fee", 0.01)
    return game.add_running_cost("S", lambda v: v.fee * v.vaccination)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (so.games.two_state, "effort_cost"),
        (so.games.two_state, "reward"),
        (rationed, "limit"),
        (bounded, "most"),
        (subsidised, "fee"),
    ],
    ids=["running cost", "terminal cost", "budget", "bound", "switch"],
)
def test_the_tangent_agrees_with_differences(make, name):
    game = make()
    place = list(game.spec.parameters).index(name)
    assert_tangent_agrees(root(game, game.system, Column(place, game.system.table[:, place]), 0.0))


def test_the_tangent_of_a_planners_game_includes_its_externalities():
    game = so.games.two_state()
    system = with_externalities(game.system, np.ones(2))
    assert_tangent_agrees(root(game, *with_smoothing(system, np.ones(1)), 0.0))


def assert_tangent_agrees(point):
    still, here = 0 * point.newton_step(), point.parameter
    above, below = (settled(point.shifted(still, here + h)).position for h in (1e-3, -1e-3))
    slope = (above - below) / 2e-3
    assert_allclose(point.displacement(point.tangent()), slope, atol=1e-3 * np.abs(slope).max())
    assert np.abs(slope).max() > 1e-5
