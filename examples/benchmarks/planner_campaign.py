"""Random epidemics with a lever, a cap and a total, rechecked by SciPy on equations typed in here.

The recheck follows the returned lever, and compares the cost and the limits with the result's. Then
it moves the lever in random directions: none that keeps the limits may be cheaper.
"""

import argparse
import time
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import seli_ocp as so

TOL = 1e-7


@dataclass
class Epidemic:
    """S → E → I → R → S. An incubation rate of zero leaves E out."""

    contact: float
    incubation: float
    recovery: float
    waning: float
    seed: float
    horizon: float
    discount: float
    most: float  # of the lever
    costs: tuple  # per unit time: of the lever, of its square, and of the infected
    final: float  # the cost of each player who is no longer susceptible at the end
    cap: float | None = None
    total: float | None = None

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)

        def sometimes(chance, low, high):
            return random.uniform(low, high) * (random.random() < chance)

        linear = sometimes(0.6, 0.2, 1)
        square = sometimes(0.3 if linear else 1, 0.2, 1)
        own = cls(
            contact=random.uniform(0.4, 0.9),
            incubation=sometimes(0.3, 0.3, 1),
            recovery=random.uniform(0.12, 0.28),
            waning=sometimes(0.3, 0.005, 0.05),
            seed=10 ** random.uniform(-3, -1.7),
            horizon=random.uniform(40, 150),
            discount=sometimes(0.3, 0.005, 0.04),
            most=random.uniform(0.4, 0.9),
            costs=(linear, square, sometimes(0.3, 0.5, 4)),
            final=sometimes(0.3, 5, 30),
        )
        # Limits that some constant lever keeps.
        level = random.uniform(0.3, 0.9) * own.most
        _, peak, used = own.follow(lambda t: level, [0, own.horizon])
        own.cap = max(peak * random.uniform(1.05, 1.5), 0.02) if random.random() < 0.85 else None
        own.total = used * random.uniform(1, 1.1) if random.random() < 0.2 else None
        if own.cap is None and not own.total:
            own.total = used * 0.3
        return own

    def planned(self):
        m = so.Model(["S", "E", "I", "R"])
        lever = m.parameter("lever", 0, bounds=(0, 1))
        infected = m.mean_field("infected", m.occupancy("I"))
        m.transition("S", "E" if self.incubation else "I", self.contact * (1 - lever) * infected)
        m.transition("E", "I", self.incubation)
        m.transition("I", "R", self.recovery)
        m.transition("R", "S", self.waning)
        m.running_cost("I", self.costs[2])
        for state in "EIR":
            m.terminal_cost(state, self.final)
        game = m.build(self.horizon, {"S": 1 - self.seed, "I": self.seed}, discount=self.discount)
        return so.solve_planner(
            game,
            TOL,
            levers={"lever": (0, self.most)},
            running_cost=lambda v: self.costs[0] * v.lever + self.costs[1] * v.lever**2,
            caps=self.cap and {"cap": (lambda v: v.infected, self.cap)},
            totals=self.total and {"total": (lambda v: v.lever, self.total)},
            max_seconds=60,
        )

    def follow(self, lever, edges):
        """The cost, the peak of the infected, and the lever's total."""

        def rates(t, y, span):
            (s, e, i, r), u = y[:4], lever(np.clip(t, span[0] + 1e-12, span[1] - 1e-12))
            new = self.contact * (1 - u) * s * i
            ill = self.incubation * e if self.incubation else new
            cost = np.dot(self.costs, [u, u**2, i]) * np.exp(-self.discount * t)
            lost, cured = self.waning * r, self.recovery * i
            return [lost - new, new - ill, ill - cured, cured - lost, cost, u]

        y, peak = [1 - self.seed, 0, self.seed, 0, 0, 0], 0.0
        for span in pairwise(edges):
            path = solve_ivp(
                rates, span, y, "DOP853", args=(span,), rtol=1e-11, atol=1e-14, dense_output=True
            )
            y, peak = path.y[:, -1], max(peak, path.sol(np.linspace(*span, 2000))[2].max())
        return y[4] + np.exp(-self.discount * self.horizon) * self.final * (1 - y[0]), peak, y[5]

    def error(self, planned):
        """The largest of its errors in the cost and the limits, and of what a change would save."""
        edges = np.union1d(planned.junctions[0], [0, self.horizon])

        def lever(t):
            return planned.parameter("lever", t)[0]

        cost, peak, used = self.follow(lever, edges)
        errors = [abs(cost - planned.cost) / max(cost, 1), peak - (self.cap or 1)]
        errors.append((used - self.total) / max(self.total, 1) if self.total else 0.0)
        for k in (1, 2):
            other = self.follow(
                lambda t, k=k: np.clip(lever(t) + 1e-2 * (1 + np.sin(k * t / 7)), 0, self.most),
                edges,
            )
            if other[1] <= (self.cap or 1) and other[2] <= (self.total or np.inf):
                errors.append((cost - other[0]) / max(cost, 1))
        return max(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, errors, seconds = parser.parse_args(), [], []
    for seed in range(arguments.first, arguments.first + arguments.games):
        epidemic, start = Epidemic.drawn(seed), time.perf_counter()
        try:
            planned = epidemic.planned()
        except so.ConvergenceError as error:
            print(f"seed {seed}: {error}", flush=True)
            continue
        seconds.append(time.perf_counter() - start)
        errors.append(epidemic.error(planned))
        if errors[-1] > TOL:
            print(f"seed {seed}: WRONG by {errors[-1]:.1e}", flush=True)
    print(
        f"{len(errors)} of {arguments.games} solved at tol={TOL:g}; largest recheck "
        f"{max(errors):.1e}; median {np.median(seconds):.1f} s"
    )


if __name__ == "__main__":
    main()
