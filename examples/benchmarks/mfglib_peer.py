"""Error against time, beside MFGLib, on the entry and the SIS game: mfglib_peer.py [PICTURE]

MFGLib solves games in discrete time, so it gets each game with Euler steps. Its error against the
continuous game then has two parts, the step's and the iteration's. Several step counts, algorithms
and settings are tried, and at each time the best of them stands. It needs the extra `peers`.
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from measure import fresh
from mfglib.alg import (
    MFOMO,
    FictitiousPlay,
    OccupationMeasureInclusion,
    OnlineMirrorDescent,
    PriorDescent,
)
from mfglib.env import Environment
from mfglib.utils import mean_field_from_policy

import seli_ocp as so

SECONDS = 6.0  # for each of MFGLib's runs
STEPS = 50, 200
ALGORITHMS = [
    FictitiousPlay(),
    *(OnlineMirrorDescent(alpha) for alpha in (0.3, 3.0, 30.0)),
    *(PriorDescent(eta, n_inner=5) for eta in (0.03, 0.3)),
    *(OccupationMeasureInclusion(alpha) for alpha in (0.1, 1.0, 10.0)),
    MFOMO(),
]
# For each game: the second state's name, and from its share x the rates [state][action] of leaving
# a state, and the costs [state][action].
GAMES = {
    "entry": ("in", lambda x: [[0, 2], [0.5, 0.5]], lambda x: [[1, 1.4], [2 * x, 2 * x]]),
    "distancing": ("I", lambda x: [[0.81 * x, 0], [0.3, 0.3]], lambda x: [[0, 0.5], [1, 1]]),
}


def environment(name: str, steps: int) -> Environment:
    game, (_, rates, costs) = so.games.GALLERY[name](), GAMES[name]
    step = game.horizon / steps

    def table(function, joint):
        share = joint[1].sum()
        return step * torch.stack(
            [torch.stack([x + 0 * share for x in row]) for row in function(share)]
        )

    def transition(env, t, joint):
        leaves = table(rates, joint)
        return torch.stack(
            [torch.stack([1 - leaves[0], leaves[1]]), torch.stack([leaves[0], 1 - leaves[1]])]
        )

    return Environment(
        T=steps,
        S=(2,),
        A=(2,),
        mu0=torch.tensor([float(mass[0]) for mass in game.initial.values()]),
        r_max=2 * step,
        reward_fn=lambda env, t, joint: -table(costs, joint) * (t < steps),
        transition_fn=transition,
    )


def theirs(name: str, exact) -> list[tuple[float, float, str]]:
    """Seconds, error and setting of the iterates that no earlier one beats."""
    runs = []
    for steps in STEPS:
        env = environment(name, steps)
        truth = exact.distribution(GAMES[name][0], np.linspace(0, exact.horizon, steps + 1))[0]
        for algorithm in ALGORITHMS:
            each = algorithm.solve(env, max_iter=2, atol=None, rtol=None)[2][-1] / 2
            count = max(int(SECONDS / each), 1)
            policies, _, seconds = algorithm.solve(env, max_iter=count, atol=None, rtol=None)
            for k in np.unique(np.geomspace(1, len(policies) - 1, 12).astype(int)):
                share = mean_field_from_policy(policies[k], env=env)[:, 1].sum(dim=1).numpy()
                label = f"{algorithm}, {steps} steps, {k} iterations"
                runs.append((seconds[k], float(np.abs(share - truth).max()), label))
    runs = sorted(run for run in runs if np.isfinite(run[1]))
    return [run for k, run in enumerate(runs) if all(run[1] < x[1] for x in runs[:k])]


def shares(name: str, method: str, tol: float) -> np.ndarray:
    solution = so.solve(so.games.GALLERY[name](), method, tol)
    return solution.distribution(GAMES[name][0], np.linspace(0, solution.horizon, 2001))


def main(picture="mfglib.png"):
    torch.set_num_threads(1)
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2, sharey=True), GAMES, strict=True):
        exact = so.solve(so.games.GALLERY[name](), "indirect", 1e-11)
        truth = exact.distribution(GAMES[name][0], np.linspace(0, exact.horizon, 2001))
        print(name)
        for method in ("indirect", "direct"):
            runs = [fresh(shares, name, method, tol, repeats=2) for tol in (1e-3, 1e-6, 1e-9)]
            seconds, errors = (
                [x for x, _ in runs],
                [np.abs(y - truth).max() + 1e-16 for _, y in runs],
            )
            ax.loglog(seconds, errors, "o-", label=f"seli_ocp, {method}")
            print(f"  {method}, tol=1e-9: {seconds[-1]:.2f} s, error {errors[-1]:.1e}")
        seconds, errors, labels = zip(*theirs(name, exact), strict=True)
        best = [*seconds, max(SECONDS, seconds[-1])], [*errors, errors[-1]]
        ax.loglog(*best, "--", drawstyle="steps-post", label="MFGLib, best of its algorithms")
        print(f"  MFGLib: {seconds[-1]:.2f} s, error {errors[-1]:.1e}, by {labels[-1]}", flush=True)
        ax.set(xlabel="seconds", title=name, xlim=(0.02, 10))
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("largest error in the distribution")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(picture, dpi=100)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
