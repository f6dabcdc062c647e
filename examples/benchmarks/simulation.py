"""How the cost of simulation grows with the players: python examples/benchmarks/simulation.py

The paper's scenario under its equilibrium, in CPU time. Linear cost is a ratio of 10 between rows.
"""

import os
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import seli_ocp as so

REPLICATIONS = 100


def main():
    game = so.seli()
    eq = so.solve(game, "indirect")
    limit = eq.mean_field("theta", game.horizon)
    print(f"{REPLICATIONS} replications; the limit of theta(T) is {limit:.6f}")
    print(f"{'players':>8}{'feedback':>10}{'seconds':>9}{'ratio':>7}{'theta(T)':>10}{'error':>9}")
    for feedback in (False, True):
        previous = None
        for players in (100, 1_000, 10_000) if feedback else (100, 1_000, 10_000, 100_000):
            start = time.process_time()
            runs = so.simulate(game, eq, players, replications=REPLICATIONS, feedback=feedback)
            seconds = time.process_time() - start
            ratio = f"{seconds / previous:.1f}" if previous else ""
            theta, previous = runs.mean_field("theta", game.horizon), seconds
            print(
                f"{players:>8,}{feedback!s:>10}{seconds:>9.2f}{ratio:>7}"
                f"{theta.mean:>10.6f}{theta.error:>9.6f}"
            )


if __name__ == "__main__":
    main()
