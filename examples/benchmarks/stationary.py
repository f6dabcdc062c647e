"""A stationary solve's time against the states and the classes, building the game included."""

import resource
import time

from measure import fresh, game_with

import seli_ocp as so


def households(states):
    return so.games.households(size=states // 2)


def crowd(states):
    return so.games.crowd(size=round(states**0.5))


def seli(classes):
    return game_with(classes)


def solved(game, size):
    """Seconds to build, and to solve again from the result; the result's figures; GB, on Linux."""
    started = time.process_time()
    built = game(size)
    building = time.process_time() - started
    rest = so.solve_stationary(built)
    started = time.process_time()
    so.solve_stationary(built, guess=rest)
    again = time.process_time() - started
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return building, again, rest.cost, rest.certificate.error_estimate, memory


def growth(game, *sizes):
    before = None
    for size in sizes:
        seconds, (building, again, cost, error, memory) = fresh(solved, game, size, limit=1200)
        seconds -= again
        ratio, before = f"; ratio {seconds / before:.1f}" if before else "", seconds
        print(
            f"{game.__name__} of {size}: {seconds:.1f} s, of which {building:.1f} s to build; "
            f"{again:.2f} s again; {memory:.2f} GB; cost {cost:.8f}, error {error:.0e}{ratio}",
            flush=True,
        )


if __name__ == "__main__":
    growth(households, 2000, 20_000)
    growth(crowd, 400, 3600)
    growth(seli, 1000, 10_000)
