"""The figures and pictures of docs/finite.md: python examples/benchmarks/finite_limit.py [PART]...

The parts are limit, theorem, epsilon and graph. Pictures go into the current folder.
"""

import os
import sys
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import seli_ocp as so


def panels(count):
    return plt.subplots(1, count, figsize=(4.8 * count, 3.5), layout="constrained")


def limit():
    eq = so.solve(so.seli(), "indirect")
    runs = so.simulate(eq.game, eq, 10_000)
    figure, axes = panels(2)
    for ax, kind, name in zip(axes, ("mean_field", "output"), ("theta", "qoi"), strict=True):
        t = runs.times[10:]
        estimate = getattr(runs, kind)(name, t)
        gap = np.abs(estimate.mean - getattr(eq, kind)(name, t)) / estimate.error
        print(f"{name}: at most {gap.max():.1f} standard errors from the limit, for t >= {t[0]:g}")
        so.plotting.plot_simulation(runs, name, ax=ax, prediction=eq)
    figure.savefig("finite_limit.png", dpi=90)


def theorem():
    def study(measure, game, *sizes):
        eq, start = so.solve(game, "indirect"), time.process_time()
        result = measure(eq, *sizes)
        print(
            f"{result.name} of {game.name}: N {result.sizes}, N times the error "
            f"{(result.sizes * result.errors).round(3)}, slope {result.slope:.2f} "
            f"± {result.slope_error:.2f}, in {time.process_time() - start:.0f} s"
        )
        return result

    figure, (left, right) = panels(2)
    so.plotting.plot_finite_convergence(study(so.finite.distribution_error, so.seli()), ax=left)
    so.plotting.plot_finite_convergence(
        study(so.finite.value_error, so.games.two_state(), [4, 16, 64, 256]),
        study(so.finite.value_error, so.games.botnet(), [2, 4, 8]),
        study(so.finite.value_error, so.seli(degree=1, share=1)),
        ax=right,
    )
    figure.savefig("finite_theorem.png", dpi=90)
    study(so.finite.value_error, so.seli(degree=5, share=1))


def epsilon():
    cases = (so.games.two_state(), (6, 200)), (so.seli(degree=5, share=1), (5, 15))
    for game, sizes in cases:
        eq = so.solve(game, "indirect")
        for players in sizes:
            (exact,) = so.finite.solve_exact(game, players, policy=eq, tol=1e-4).epsilon
            gain = so.simulate(game, eq, players, replications=2000, times=2).epsilon()
            print(
                f"{game.name}, {players} players: exact {exact:.3g}; "
                f"lower {gain.lower[0]:.3g} ± {gain.lower_error[0]:.1g}; "
                f"upper {gain.upper[0]:.3g} ± {gain.upper_error[0]:.1g}"
            )


def graph():
    graphs = {
        "random, degree 10": nx.random_regular_graph(10, 2000, seed=0),
        "ring, degree 10": nx.watts_strogatz_graph(2000, 10, 0.0),
    }
    game = so.seli(degree=10, share=1)
    prediction = so.evaluate(game, {"alpha": 1.0})
    figure, axes = panels(2)
    for ax, (title, network) in zip(axes, graphs.items(), strict=True):
        runs = so.finite.simulate_graph(game, prediction, network)
        theta, expected = runs.mean_field("theta", 0.45), prediction.mean_field("theta", 0.45)
        print(f"{title}: theta(0.45) is {theta.mean:.3f} ± {theta.error:.3f}, not {expected:.3f}")
        so.plotting.plot_simulation(runs, ax=ax, prediction=prediction).set_title(title)
    figure.savefig("finite_graph.png", dpi=90)


def main(names=()):
    parts = {part.__name__: part for part in (limit, theorem, epsilon, graph)}
    if unknown := set(names) - set(parts):
        raise SystemExit(f"unknown part {min(unknown)!r}; choose from {', '.join(parts)}")
    for name in names or parts:
        parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
