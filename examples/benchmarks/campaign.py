"""Solve random SELI games by both methods from a cold start, and recheck every answer.

python examples/benchmarks/campaign.py [GAMES [FIRST_SEED]]
"""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from random_games import random_parameters
from recheck import recheck

import seli_ocp as so

TOL = 1e-8
METHODS = ("direct", "indirect")


def difference(one, other) -> float:
    """The largest difference in the mean fields, distributions, values and control."""
    t = np.linspace(0, one.horizon, 2001)
    gaps = [one.mean_field(name, t) - other.mean_field(name, t) for name in one.mean_fields]
    gaps.append(one.control("alpha", t) - other.control("alpha", t))
    for state in one.states:
        value = other.value(state, t)
        gaps.append((one.value(state, t) - value) / np.maximum(np.abs(value), 1))
        gaps.append(one.distribution(state, t) - other.distribution(state, t))
    return max(np.abs(gap).max() for gap in gaps)


def play(seed: int) -> dict:
    game, solved, row = so.seli(**random_parameters(seed)), [], {}
    for method in METHODS:
        started = time.process_time()
        try:
            solved.append(so.solve(game, method, TOL))
        except so.ConvergenceError as error:
            print(f"seed {seed}: {error}", flush=True)
            continue
        row[method] = time.process_time() - started, solved[-1].iterations
    if solved:
        row["recheck"] = max(recheck(solved[0]).values())
    if len(solved) == 2:
        row["difference"] = difference(*solved)
        if row["difference"] > 2 * TOL:
            other = max(recheck(solved[1]).values())
            print(
                f"seed {seed}: the methods differ by {row['difference']:.1e}; "
                f"rechecks {row['recheck']:.1e} and {other:.1e}",
                flush=True,
            )
    return row


def main(games: int = 200, first: int = 0) -> None:
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(play, range(first, first + games)))
    for method in METHODS:
        seconds, steps = np.array([row[method] for row in rows if method in row]).T
        print(
            f"{method}: {len(seconds)} of {games} solved; "
            f"seconds: median {np.median(seconds):.2f}, most {seconds.max():.1f}; "
            f"iterations: median {np.median(steps):g}, most {steps.max():g}"
        )
    for name in ("difference", "recheck"):
        worst = max(range(games), key=lambda k, name=name: rows[k].get(name, 0))
        print(f"largest {name}: {rows[worst][name]:.1e} (seed {first + worst})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
