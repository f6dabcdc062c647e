"""Small finite games written out player by player, with none of the package's code."""

import itertools
from functools import cache

import casadi as ca
import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import seli_ocp as so


def master_equation(initial, rates, edges, running=None, times=None):
    """The law at edges[-1] of every player's state, and each player's expected running cost.

    `initial` is (players, states). `rates(t, x, p)` maps targets to player p's rates when the
    players' states are x, and `running(t, x, p)` is its cost. Given `times`, each result is an
    array over those.
    """
    players, states = np.shape(initial)
    space = list(itertools.product(range(states), repeat=players))
    number = {x: k for k, x in enumerate(space)}

    def slope(t, y):
        change = np.zeros_like(y)
        for (k, x), p in itertools.product(enumerate(space), range(players)):
            for target, rate in rates(t, x, p).items():
                change[k] -= rate * y[k]
                change[number[(*x[:p], target, *x[p + 1 :])]] += rate * y[k]
            change[len(space) + p] += y[k] * running(t, x, p) if running else 0.0
        return change

    y = [np.prod([initial[p][i] for p, i in enumerate(x)]) for x in space] + [0.0] * players
    for start, end in itertools.pairwise(edges):
        span = start + 1e-12, end - 1e-12
        path = solve_ivp(slope, span, y, dense_output=True, rtol=1e-7, atol=1e-8)
        y = path.y[:, -1] if times is None else path.sol(times)
    return dict(zip(space, y, strict=False)), y[len(space) :]


def counts_law(law, classes, states):
    """Forget which player is which: keys are the counts by class and state, flattened."""
    merged = {}
    for x, probability in law.items():
        key = np.bincount(np.array(classes) * states + x, minlength=(max(classes) + 1) * states)
        merged[tuple(key)] = merged.get(tuple(key), 0.0) + probability
    return merged


def within(estimate, expected, errors=4.0):
    return (np.abs(estimate.mean - expected) <= errors * estimate.error + 1e-9).all()


def final_counts(runs):
    end = runs.game.horizon
    fractions = np.stack([runs.distribution(i, end).samples for i in runs.game.states], axis=-1)
    return np.rint(fractions * runs.class_sizes[:, None]).astype(int).reshape(len(fractions), -1)


def p_value(samples, law):
    """Pearson's test of rows of counts against their law, with the rare outcomes pooled."""
    seen, times = np.unique(samples, axis=0, return_counts=True)
    found = dict(zip(map(tuple, seen), times, strict=True))
    assert all(law.get(key, 0.0) > 0 for key in found), "an impossible outcome"
    common = sorted(law, key=law.get, reverse=True)
    common = [key for key in common if law[key] * len(samples) >= 10][:-1]
    observed = [found.get(key, 0) for key in common]
    expected = [law[key] * len(samples) for key in common]
    rest = len(samples) - sum(observed), len(samples) - sum(expected)
    return stats.chisquare([*observed, rest[0]], [*expected, rest[1]]).pvalue


# Three players in two classes, with everything that can go wrong: a rate that jumps, one that
# oscillates, a threshold in a mean field, a mean field that varies in time, and a terminal cost.
CLASSES, WEIGHTS, SPEEDS = (0, 0, 1), (1.0, 1.0, 3.0), (1.0, 1.0, 2.0)
INITIAL = [(0.7, 0.3, 0.0), (0.7, 0.3, 0.0), (0.2, 0.5, 0.3)]
EDGES = (0.0, 0.3, 0.6, 1.0)


def awkward_game():
    m = so.Model(["A", "B", "C"])
    weight, speed = m.parameter("weight", [1, 3]), m.parameter("speed", [1, 2])
    pulse = m.parameter("pulse", so.Steps([0.3], [0.2, 1.5]))
    busy = m.mean_field("busy", m.occupancy("B"), weight=weight)
    mood = m.mean_field("mood", m.occupancy("C") * (1 + m.t))
    effort = m.control("effort", "B", bounds=(0, 2))
    m.transition("A", "B", pulse + 2 * speed * busy)
    m.transition("A", "C", 0.5 + 0.5 * ca.sin(9 * m.t))
    m.transition("B", "C", effort + ca.if_else(busy > 0.6, 0.5, 0))
    m.transition("C", "A", 1 + mood)
    m.running_cost("B", effort**2 + speed * busy)
    m.running_cost("C", mood)
    m.terminal_cost("A", 1 + busy)
    return m.build(1.0, {"A": [0.7, 0.2], "B": [0.3, 0.5], "C": [0.0, 0.3]}, share=[2 / 3, 1 / 3])


def effort(t):
    return np.where(t < 0.6, 2 * t, 0.25)


@cache
def awkward_reference():
    """The law of the final counts, and each class's expected cost."""

    def sees(t, x, p):
        others = [q for q in range(3) if q != p]
        busy = sum(WEIGHTS[q] for q in others if x[q] == 1) / sum(WEIGHTS[q] for q in others)
        return busy, (1 + t) * sum(x[q] == 2 for q in others) / 2

    def rates(t, x, p):
        busy, mood = sees(t, x, p)
        if x[p] == 0:
            return {1: (0.2 if t < 0.3 else 1.5) + 2 * SPEEDS[p] * busy, 2: (1 + np.sin(9 * t)) / 2}
        return {2: effort(t) + 0.5 * (busy > 0.6)} if x[p] == 1 else {0: 1 + mood}

    def running(t, x, p):
        busy, mood = sees(t, x, p)
        return (0.0, effort(t) ** 2 + SPEEDS[p] * busy, mood)[x[p]]

    law, costs = master_equation(INITIAL, rates, EDGES, running)
    for p in range(3):
        costs[p] += sum(law[x] * (1 + sees(1.0, x, p)[0]) for x in law if x[p] == 0)
    return counts_law(law, CLASSES, 3), costs[1:]
