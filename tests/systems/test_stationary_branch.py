"""The stationary system as a branch in a parameter."""

from dataclasses import replace

import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.numerics.continuation import follow_branch
from seli_ocp.systems.stationary.system import StationarySystem


def branch(rest, name):
    direction = np.zeros_like(rest.game.system.table)
    direction[:, list(rest.game.spec.parameters).index(name)] = 1.0
    system = StationarySystem.of(rest.game.system, rest.profile, may_mix=any(rest.mixed))
    return replace(system, direction=direction)


def workshop():
    """The first class's effort is on its bound, and the second's is held down by its budget."""
    m = so.Model(["up", "down"])
    most, wear, size = m.parameter("most", 0.4), m.parameter("wear", 1), m.parameter("size", [1, 3])
    a = m.control("a", "down", bounds=(0, most))
    busy = m.mean_field("busy", a * m.occupancy("down"), weight=size)
    m.transition("up", "down", wear + busy)
    m.transition("down", "up", 0.5 + a)
    m.running_cost("down", 4 + a**2 / 2 + a * busy)
    m.budget("effort", {"down": a * (1 + busy)}, limit=m.parameter("limit", [9, 1]))
    return m.build(10, "up", share=[0.3, 0.7])


@pytest.mark.parametrize(
    ("game", "names"),
    [
        (workshop(), ["most", "wear", "size", "limit", "horizon"]),
        (so.games.herding(), ["discount"]),
        (so.games.entry(), ["crowding_cost"]),
    ],
)
def test_the_tangent_agrees_with_differences_of_solves(game, names):
    rest, step = so.solve_stationary(game), 1e-5
    for name in names:
        system = branch(rest, name)
        level = game.system.table[:, system.direction[0].argmax()]
        level = level[0] if name == "horizon" else level
        above, below = (
            so.solve_stationary(game.with_parameters(**{name: level + x}), guess=rest).profile
            for x in (step, -step)
        )
        tangent = system.point.like(system.tangent())
        found = tangent.field, tangent.control, tangent.mass
        ends = [np.concatenate([x.field, *x.price, *x.control, *x.mass]) for x in (above, below)]
        slopes = (ends[0] - ends[1]) / (2 * step)
        assert np.concatenate([x.ravel() for x in found]) == pytest.approx(slopes, abs=1e-7)


def test_the_branch_passes_two_folds():
    """A bias b towards A gives rests at b = 4x(1 − x)(1 − 2x) + (2x − 1)/2, an S-shaped curve."""

    def bias(x):
        return 4 * x * (1 - x) * (1 - 2 * x) + (2 * x - 1) / 2

    m = so.Model(["A", "B"])
    b, x = m.parameter("b", bias(0.02)), m.mean_field("x", m.occupancy("A"))
    m.transition("B", "A", 0.5 + b + 4 * x**2)
    m.transition("A", "B", 0.5 - b + 4 * (1 - x) ** 2)
    start = branch(so.solve_stationary(m.build(1, "B")), "b")
    start = replace(start, parameter=bias(0.02))
    roots = list(follow_branch(start, 0.45, 1e-10))
    fields, biases = np.array([(root.point.field[0], root.parameter) for root in roots]).T
    assert biases == pytest.approx(bias(fields), abs=1e-9)
    assert fields[-1] > 0.9 and not all(root.is_stable for root in roots)
