"""How time and memory grow with the classes, the horizon, the processes and repeated solves."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

from measure import fresh, game_with

import seli_ocp as so


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts kilobytes


def solve(method, tol, options):
    eq = so.solve(game_with(**options), method, tol)
    return eq.intervals, peak_megabytes()


def series(method, tol, name, values):
    print(f"\n{method}, tol={tol:g}")
    before = None
    for value in values:
        seconds, (intervals, memory) = fresh(
            solve, method, tol, {name: value}, repeats=1 if value > 1000 else 2
        )
        ratio = f"  × {seconds / before:.1f}" if before else ""
        print(
            f"  {name} {value:<7}{seconds:8.2f} s{memory:7.0f} MB  {intervals:3} intervals{ratio}",
            flush=True,
        )
        before = seconds


def two_processes():
    """Elapsed time, after a first solve has started the pool's processes."""
    game = game_with(100)

    def elapsed(**options):
        times = []
        for _ in range(4):
            started = time.perf_counter()
            so.solve(game, "direct", 1e-6, **options)
            times.append(time.perf_counter() - started)
        return min(times[1:])

    one = elapsed()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        two = elapsed(executor=pool, workers=2)
        started = time.perf_counter()
        list(pool.map(solve, ["direct"] * 6, [1e-6] * 6, [{"classes": 100}] * 6))
        ceiling = 6 * one / (time.perf_counter() - started)
    print(
        f"\n100 classes, direct: {one:.2f} s on one process, {two:.2f} s on two; × {one / two:.2f}"
    )
    print(f"  whole solves side by side, the most that this machine gives: × {ceiling:.2f}")
    print(f"  starting the two processes as well: × {one / elapsed(workers=2):.2f}")


def repeated():
    peaks = []
    for index in range(1000):
        so.solve(so.seli(attack_rate=0.1 + index / 5000), ("direct", "indirect")[index % 2], 1e-6)
        peaks.append(peak_megabytes())
    return [peaks[count - 1] for count in (100, 500, 1000)]


def main():
    series("indirect", 1e-6, "classes", [100, 1000, 10_000])
    series("direct", 1e-6, "classes", [10, 100])
    for method in ("indirect", "direct"):
        series(method, 1e-8, "horizon", [2, 20])
    two_processes()
    print("\nPeak MB after 100, 500 and 1,000 solves:", *(f"{x:.0f}" for x in fresh(repeated)[1]))


if __name__ == "__main__":
    main()
