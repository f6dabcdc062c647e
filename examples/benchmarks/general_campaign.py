"""Solve random games of nine families from a cold start, and recheck every answer.

A result is wrong if its recheck exceeds ten times the tolerance; general_recheck.py says why.
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from general_games import describe, draw, general_game
from general_recheck import ALLOWANCE, recheck

import seli_ocp as so

TOL = 1e-8
WRONG = ALLOWANCE * TOL
MAX_SECONDS = 60
METHODS = ("direct", "indirect")


class Solved(NamedTuple):
    seed: int
    seconds: float
    recheck: float


def play(seed: int, methods=METHODS) -> dict[str, Solved]:
    """The outcome of each method that returns a result. Failures and wrong results are printed."""
    p, row = draw(seed), {}
    for method in methods:
        try:
            game = general_game(seed)
            started = time.process_time()
            solution = so.solve(game, method, TOL, max_seconds=MAX_SECONDS)
        except Exception as error:  # a refusal or a crash is a failure too, and the rest go on
            message = " ".join(str(error).split())
            print(f"{describe(p)}: {method} failed: {type(error).__name__}: {message}", flush=True)
            continue
        seconds, errors = time.process_time() - started, recheck(p, solution, TOL)
        row[method] = Solved(seed, seconds, max(errors.values()))
        if wrong := [f"{name} {error:.1e}" for name, error in errors.items() if error > WRONG]:
            print(f"{describe(p)}: {method} is wrong: {', '.join(wrong)}", flush=True)
    return row


def summary(solved: list[Solved], games: int) -> str:
    text = f"{len(solved)} of {games} solved, {sum(one.recheck > WRONG for one in solved)} wrong"
    if not solved:
        return text
    slowest = max(solved, key=lambda one: one.seconds)
    worst = max(solved, key=lambda one: one.recheck)
    return (
        f"{text}; seconds: median {np.median([one.seconds for one in solved]):.2f}, "
        f"most {slowest.seconds:.1f} (seed {slowest.seed}); "
        f"largest recheck {worst.recheck:.1e} (seed {worst.seed})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", metavar="GAMES", type=int, nargs="?", default=300)
    parser.add_argument("first", metavar="FIRST_SEED", type=int, nargs="?", default=0)
    parser.add_argument("--method", choices=METHODS, help="only this one")
    parser.add_argument("--seeds", type=int, nargs="+", help="these, instead of a range")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.games)
    methods = (options.method,) if options.method else METHODS
    with ProcessPoolExecutor(options.processes) as pool:
        rows = list(pool.map(partial(play, methods=methods), seeds))
    for method in methods:
        print(f"{method}: {summary([row[method] for row in rows if method in row], len(seeds))}")


if __name__ == "__main__":
    main()
