"""A 100-point sweep against 100 cold solves on the same cores: python examples/benchmarks/sweep.py

Both sides solve the paper's scenario to tol=1e-8, each point with its certificate. On one core the
measure is CPU time. On all cores it is elapsed time, with both sides on one pool whose processes
have already imported the package. The last row includes starting the sweep's own processes.
"""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

import seli_ocp as so

GRIDS = {
    "100 attack rates": {"attack_rate": np.linspace(0.1, 0.3, 100)},
    "10 × 10 with recovery": {
        "attack_rate": np.linspace(0.1, 0.3, 10),
        "recovery_rate": np.linspace(0.2, 0.6, 10),
    },
}


def cold_solve(method, names, *values):
    eq = so.solve(so.seli(**dict(zip(names, values, strict=True))), method)
    return float(eq.mean_field("theta", eq.horizon))


def measure(label, clock, mapper, method, grid, **where):
    columns = [axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij")]
    start = clock()
    cold = list(mapper(partial(cold_solve, method, list(grid)), *columns))
    middle = clock()
    result = so.sweep(so.seli(), grid, method=method, **where)
    cold_seconds, sweep_seconds = middle - start, clock() - middle
    difference = np.abs(result["theta"].ravel() - cold).max()
    if not difference <= 2e-8:
        raise SystemExit(f"{label}: the sweep and the cold solves differ by {difference:.1e}")
    print(
        f"{label:<36}{method:<10}{cold_seconds:>8.2f}{sweep_seconds:>9.2f}"
        f"{cold_seconds / sweep_seconds:>7.1f}{result['iterations'].mean():>12.1f}",
        flush=True,
    )


def main():
    print(f"{'':<36}{'method':<10}{'cold s':>8}{'sweep s':>9}{'ratio':>7}{'iterations':>12}")
    methods = ("direct", "indirect")
    for method in methods:
        cold_solve(method, [])  # imports, and the compiled functions that both sides share
        for name, grid in GRIDS.items():
            measure(f"{name}, 1 core", time.process_time, map, method, grid, workers=1)

    cores, (name, grid) = os.cpu_count(), next(iter(GRIDS.items()))
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        for method in methods:
            list(pool.map(cold_solve, [method] * 4 * cores, [[]] * 4 * cores))
            on_pool = {"executor": pool, "workers": cores}
            measure(f"{name}, {cores} cores", time.perf_counter, pool.map, method, grid, **on_pool)
        label = f"{name}, own processes"
        measure(label, time.perf_counter, pool.map, "direct", grid, workers=cores)


if __name__ == "__main__":
    main()
