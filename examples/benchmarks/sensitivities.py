"""What SELI's sensitivities cost, in solves, and how well they agree with central differences.

    python examples/benchmarks/sensitivities.py

Times are the least CPU time of several runs, after one that compiles. The differences are of
fourth order, from solves at tol=1e-12.
"""

import time

import numpy as np

import seli_ocp as so


def seconds(work, runs=5):
    work()
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def quantities(result, end):
    """The cost, Θ(T), and the degree-20 class's α(T), QoI(T), value and junction."""
    return np.array(
        [
            result.cost,
            result.mean_field("theta", end),
            result.control("alpha", end)[3],
            result.output("qoi", end)[3],
            result.value("S", 0.0)[3],
            result.junctions[3][0],
        ]
    )


def moved(game, key, step):
    if key == "horizon":
        return game.with_parameters(horizon=game.horizon + step)
    name, _, entry = key.partition("[")
    direction = np.eye(game.classes)[int(entry[:-1])] if entry else np.ones(game.classes)
    if name == "share":
        direction = (direction - game.share) / (1 - game.share @ direction)
    return game.with_parameters(**{name: game.parameter(name) + step * direction})


def differences(eq, key, step):
    solved = [
        so.solve(moved(eq.game, key, k * step), "indirect", 1e-12, guess=eq) for k in (-2, -1, 1, 2)
    ]
    return np.array([1, -8, 8, -1]) @ [quantities(x, x.horizon) for x in solved] / (12 * step)


def main():
    game = so.seli()
    eq = so.solve(game, "indirect")
    start = time.process_time()
    everything = so.sensitivities(eq, by_class=True)
    first = time.process_time() - start
    ours = seconds(lambda: so.sensitivities(eq, by_class=True))
    print(f"{len(everything)} derivatives: {ours:.3f} s; {first:.3f} s on the first call")
    for method in ("indirect", "direct"):
        solve = seconds(lambda method=method: so.solve(game, method))
        print(
            f"  = {ours / solve:.2f} {method} solves at tol=1e-8 (first call {first / solve:.2f})"
        )

    print("largest relative difference from central differences, over six quantities")
    # The degree-1 class has no delay, so that parameter cannot be lowered in all classes.
    together = [key for key in everything if "[" not in key and key != "delay"]
    for key in [*together, "delay[3]", "share[3]", "degree[3]"]:
        derivative = everything[key]
        expected = differences(eq, key, 1e-3 * derivative.level)
        error = np.abs(quantities(derivative, eq.horizon) / expected - 1).max()
        print(f"  {key:16}{error:.1e}")


if __name__ == "__main__":
    main()
