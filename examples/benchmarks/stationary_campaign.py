"""Solve seeded random stationary games, and recheck each result with NumPy alone.

python examples/benchmarks/stationary_campaign.py [FIRST_SEED LAST_SEED]
"""

import sys
import time
from collections import Counter

import casadi as ca
import numpy as np

import seli_ocp as so

TOL = 1e-8
# Each kind's cost of effort a in [0, 1]. A choice is between effort and none.
EFFORT = {
    "none": lambda a, log: 0 * a,
    "quadratic": lambda a, log: a**2,
    "nearly linear": lambda a, log: 1e-4 * a**2,
    "linear": lambda a, log: 0 * a,
    "entropy": lambda a, log: 0.3 * a * log(a),
    "choice": lambda a, log: 0 * a,
    "tempered": lambda a, log: 0.05 * (a * log(a) + (1 - a) * log(1 - a)),
    "two wells": lambda a, log: 8 * (a - 0.2) ** 2 * (a - 0.8) ** 2,
}
CONVEX = tuple(kind for kind in EFFORT if kind != "two wells")
_EFFORTS = np.linspace(1e-30, 1 - 1e-15, 4001)


class RandomGame:
    """Two mean fields: one of states, and one of efforts. Effort speeds one move in each state."""

    def __init__(self, seed, kinds=tuple(EFFORT), may_split=True):
        rng = np.random.default_rng(seed)
        n, classes = rng.integers(2, 6), rng.integers(1, 4)
        self.states = [f"s{i}" for i in range(n)]
        self.kinds = rng.choice(kinds, n)
        self.share, self.initial = rng.dirichlet(np.ones(classes)), rng.dirichlet(np.ones(n))
        self.discount = rng.choice([0.0, 0.0, 0.05, 1.0], classes)
        self.scale = rng.uniform(0.5, 2, classes)  # of each class's costs of being in a state
        self.ring = 10 ** rng.uniform(-1.5, 0.5, n)
        if may_split and rng.random() < 0.25:
            self.ring *= rng.random(n) < 0.5
        self.contagion = rng.uniform(0, 3, n) * (rng.random(n) < 0.3)
        self.target = (np.arange(n) + rng.integers(1, n, n)) % n
        self.speed = rng.uniform(0.3, 3, n)
        self.counted = rng.permutation(np.arange(n) % 2) * rng.uniform(0.5, 1, n)
        self.rent, self.fee = rng.uniform(0, 1, n), rng.uniform(-0.2, 0.4, n)
        self.crowding = rng.choice([-3, 1, 3, 10]) * self.counted + rng.normal(0, 0.5, n)
        self.price = rng.uniform(-0.5, 3, n) * (rng.random() < 0.5)

    def moves(self, i, a, x):
        onward = (i + 1) % len(self.states), self.ring[i] + self.contagion[i] * x
        return [onward, (self.target[i], self.speed[i] * a)]

    def cost(self, i, a, x, y, scale):
        """All but the cost of effort itself."""
        return scale * (self.rent[i] + self.crowding[i] * x) + (self.fee[i] + self.price[i] * y) * a

    def build(self):
        m, efforts = so.Model(self.states), []
        scale = m.parameter("scale", self.scale)
        for state, kind in zip(self.states, self.kinds, strict=True):
            if kind in ("choice", "tempered"):
                temperature = 0.05 * (kind == "tempered")
                efforts.append(m.choice([f"a_{state}", f"b_{state}"], state, temperature)[0])
            elif kind == "none":
                efforts.append(0.0)
            else:
                efforts.append(m.control(f"a_{state}", state, bounds=(0, 1)))
                m.running_cost(state, EFFORT[kind](efforts[-1], ca.log))
        masses = [m.occupancy(state) for state in self.states]
        x = m.mean_field("x", sum(float(k) * p for k, p in zip(self.counted, masses, strict=True)))
        y = m.mean_field("y", sum(a * p for a, p in zip(efforts, masses, strict=True)))
        for i, (state, a) in enumerate(zip(self.states, efforts, strict=True)):
            for j, rate in self.moves(i, a, x):
                m.transition(state, self.states[j], rate)
            m.running_cost(state, self.cost(i, a, x, y, scale))
        initial = dict(zip(self.states, self.initial, strict=True))
        return m.build(1, initial, share=self.share, discount=self.discount)

    def violation(self, rest):
        """The most by which a result misses any condition of an equilibrium."""
        x, y = rest.mean_field(["x", "y"])
        none = np.zeros(rest.classes)
        efforts = np.transpose(
            [rest.control(f"a_{s}") if f"a_{s}" in rest.controls else none for s in self.states]
        )
        masses, values = rest.distribution(self.states).T, rest.value(self.states).T
        found = [x - self.share @ masses @ self.counted, y - self.share @ (masses * efforts).sum(1)]
        for c, (a, mass, u) in enumerate(zip(efforts, masses, values, strict=True)):
            rates, costs = np.zeros((len(u), len(u))), np.zeros(len(u))
            for i, kind in enumerate(self.kinds):
                own = np.clip(a[i], _EFFORTS[0], _EFFORTS[-1])
                # Its own effort; its neighbours, which show a wrong slope; and the whole range.
                near = np.clip(own + np.array([0, -1e-6, 1e-6]), _EFFORTS[0], _EFFORTS[-1])
                tried = np.append(near, _EFFORTS) * (kind != "none")
                height = self.cost(i, tried, x, y, self.scale[c]) + EFFORT[kind](tried, np.log)
                costs[i] = height[0]
                for j, rate in self.moves(i, tried, x):
                    height = height + rate * (u[j] - u[i])
                    rates[i, j] += np.ravel(rate)[0]
                found += [height[0] - height.min(), (height[0] - height[:3].min()) / 1e-4]
            generator = rates - np.diag(rates.sum(axis=1))
            gain = costs + generator @ u - self.discount[c] * u
            found += [*(mass @ generator), mass.sum() - 1, rest.class_costs[c] - mass @ costs]
            found += [*gain] if self.discount[c] else [*(generator @ gain), mass @ u]
        return float(np.abs(found).max())


def outcome(seed):
    game = RandomGame(seed)
    try:
        rest = so.solve_stationary(game.build(), TOL, max_seconds=60)
    except so.InputError as error:
        return "refused: closed sets", str(error)
    except so.ConvergenceError as error:
        return "raised, " + ("not convex" if "two wells" in game.kinds else "convex"), str(error)
    if (violation := game.violation(rest)) > TOL:
        return "WRONG", f"by {violation:.1e}"
    return "solved, mixed" if any(rest.mixed) else "solved", ""


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*(map(int, sys.argv[1:]) if sys.argv[1:] else (0, 200))):
        started = time.process_time()
        verdict, message = outcome(seed)
        counts[verdict] += 1
        if (seconds := time.process_time() - started) > 5 or message:
            print(f"seed {seed}, {seconds:.1f} s, {verdict}: {message[:240]}", flush=True)
    print(dict(counts))
