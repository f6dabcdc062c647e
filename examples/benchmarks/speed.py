"""Our methods against their peers, at equal measured error; and work against precision.

Each peer runs at the loosest of its settings that reaches the error. Ours runs with that error as
its `tol`, and usually does better. Errors are against the indirect method at tol=1e-12.
"""

import sys
from functools import partial

from measure import fresh, game_with  # first, as it limits the threads

# isort: split
import peers
from by_hand import numbers_of
from matplotlib.figure import Figure

import seli_ocp as so

BVP = [10 ** (-k / 2) for k in range(4, 17)]
PEERS = {
    "solve_bvp": (peers.scipy_bvp, BVP),
    "solve_bvp, analytic Jacobian": (partial(peers.scipy_bvp, jacobian=True), BVP),
    "Algorithm 1 on solve_ivp": (peers.algorithm_1, [10.0**-k for k in range(2, 11)]),
    "Opti loop": (partial(peers.opti_loop, tol=1e-7), [12, 25, 50, 70, 100, 140, 200]),
}


def ours(method, classes, tol):
    eq = so.solve(game_with(classes), method, tol)
    return peers.answer_of(eq, peers.sample_times(eq.horizon))


def ladder(name, exact, error):
    """A peer's (seconds, error) at each setting, up to the first that reaches `error`."""
    (function, settings), numbers, runs = PEERS[name], numbers_of(exact.game), []
    for setting in settings:
        seconds, answer = fresh(function, numbers, setting, limit=300)
        if answer is None:
            break
        runs.append((seconds, peers.error(answer, exact)))
        if runs[-1][1] <= error:
            if seconds < 5:
                runs[-1] = (
                    min(seconds, fresh(function, numbers, setting, repeats=2)[0]),
                    runs[-1][1],
                )
            break
    return runs


def contest(classes, error, methods, names):
    exact = so.solve(game_with(classes), "indirect", 1e-12 if classes is None else 1e-9)
    print(f"\n{exact.classes} classes, error {error:g}")
    times = {}
    for method in methods:
        times[method], answer = fresh(ours, method, classes, error, repeats=3)
        print(f"  {method:30}{times[method]:8.3f} s  error {peers.error(answer, exact):.1e}")
    curves = {name: ladder(name, exact, error) for name in names}
    for name, runs in curves.items():
        seconds, reached = runs[-1]
        ratios = ", ".join(f"{seconds / times[method]:.1f} × {method}" for method in methods)
        missed = "" if reached <= error else " (short of the error)"
        print(f"  {name:30}{seconds:8.3f} s  error {reached:.1e}  = {ratios}{missed}", flush=True)
    return exact, curves


def draw(exact, curves, path):
    for method in ("direct", "indirect"):
        runs = [fresh(ours, method, None, 10.0**-k, repeats=2) for k in range(2, 11, 2)]
        curves[method] = [(seconds, peers.error(answer, exact)) for seconds, answer in runs]
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax = figure.subplots()
    for name, runs in curves.items():
        seconds, errors = zip(*runs, strict=True)
        is_peer = name in PEERS
        ax.loglog(
            errors,
            seconds,
            ".--" if is_peer else "o-",
            label=name if is_peer else f"seli_ocp, {name}",
        )
    ax.set(xlabel="Measured error", ylabel="CPU seconds, with set-up", title="The paper's scenario")
    ax.invert_xaxis()
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small", frameon=False)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")


def main(picture="work_precision.png"):
    names = list(PEERS)
    exact, curves = contest(None, 1e-10, ("indirect", "direct"), names[:3])
    curves |= contest(None, 1e-7, ("direct",), names[3:])[1]
    draw(exact, curves, picture)
    contest(32, 1e-6, ("indirect",), names[:2])


if __name__ == "__main__":
    main(*sys.argv[1:])
