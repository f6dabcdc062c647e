"""Solve random games of nine families from a cold start, and recheck every answer.

mixed_campaign.py does the same with games whose players mix.
A result is wrong if its recheck exceeds ten times the tolerance; general_recheck.py says why.
"""

import argparse
import os
import time
from collections.abc import Callable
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
METHODS = ("direct", "indirect")


class Campaign(NamedTuple):
    games: int
    tol: float
    max_seconds: float
    draw: Callable  # a seed → a game's numbers
    game: Callable  # a seed → that game
    describe: Callable
    recheck: Callable


GENERAL = Campaign(300, TOL, 60, draw, general_game, describe, recheck)


class Solved(NamedTuple):
    seed: int
    seconds: float
    recheck: float


def play(seed: int, methods=METHODS, campaign=GENERAL) -> dict[str, Solved]:
    """The outcome of each method that returns a result. Failures and wrong results are printed."""
    p, row, tol = campaign.draw(seed), {}, campaign.tol
    title = campaign.describe(p)
    for method in methods:
        try:
            game = campaign.game(seed)
            started = time.process_time()
            solution = so.solve(game, method, tol, max_seconds=campaign.max_seconds)
        except Exception as error:  # a refusal or a crash is a failure too, and the rest go on
            message = " ".join(str(error).split())
            print(f"{title}: {method} failed: {type(error).__name__}: {message}", flush=True)
            continue
        seconds, errors = time.process_time() - started, campaign.recheck(p, solution, tol)
        row[method] = Solved(seed, seconds, max(errors.values()))
        if wrong := [f"{name} {x:.1e}" for name, x in errors.items() if x > ALLOWANCE * tol]:
            print(f"{title}: {method} is wrong: {', '.join(wrong)}", flush=True)
    return row


def summary(solved: list[Solved], games: int, tol: float) -> str:
    wrong = sum(one.recheck > ALLOWANCE * tol for one in solved)
    text = f"{len(solved)} of {games} solved, {wrong} wrong"
    if not solved:
        return text
    slowest = max(solved, key=lambda one: one.seconds)
    worst = max(solved, key=lambda one: one.recheck)
    return (
        f"{text}; seconds: median {np.median([one.seconds for one in solved]):.2f}, "
        f"most {slowest.seconds:.1f} (seed {slowest.seed}); "
        f"largest recheck {worst.recheck:.1e} (seed {worst.seed})"
    )


def main(campaign=GENERAL) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", metavar="GAMES", type=int, nargs="?", default=campaign.games)
    parser.add_argument("first", metavar="FIRST_SEED", type=int, nargs="?", default=0)
    parser.add_argument("--method", choices=METHODS, help="only this one")
    parser.add_argument("--seeds", type=int, nargs="+", help="these, instead of a range")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.games)
    methods = (options.method,) if options.method else METHODS
    with ProcessPoolExecutor(options.processes) as pool:
        rows = list(pool.map(partial(play, methods=methods, campaign=campaign), seeds))
    for method in methods:
        solved = [row[method] for row in rows if method in row]
        print(f"{method}: {summary(solved, len(seeds), campaign.tol)}")


if __name__ == "__main__":
    main()
