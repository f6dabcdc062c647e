"""Our methods against their peers, at equal measured error; and work against precision.

Every contestant runs at the loosest of its settings that reaches the error, as measured against the
indirect method at a far tighter tolerance. Ours are also timed with that error as their `tol`.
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
    "Algorithm 1 on solve_ivp": (peers.algorithm_1, [10.0**-k for k in (2, 4, 6, 8, 9, 10)]),
    "Opti loop": (partial(peers.opti_loop, tol=1e-7), [12, 25, 50, 70, 100, 140, 200]),
}


def ours(method, classes, tol):
    eq = so.solve(game_with(classes), method, tol)
    return peers.answer_of(eq, peers.sample_times(eq.horizon))


def ladder(work, settings, exact, error):
    """(seconds, error) at each setting, up to the first that reaches `error`, which is repeated."""
    runs = []
    for setting in settings:
        seconds, answer = fresh(work, setting, limit=300)
        if answer is None:
            break
        runs.append((seconds, peers.error(answer, exact)))
        if runs[-1][1] <= error:
            again = fresh(work, setting, repeats=4 if seconds < 3 else 1)[0]
            return [*runs[:-1], (min(seconds, again), runs[-1][1])]
    return runs


def contest(classes, error, methods, names):
    exact = so.solve(game_with(classes), "indirect", 1e-12 if classes is None else 1e-9)
    print(f"\n{exact.classes} classes, error {error:g}")
    curves, numbers = {}, numbers_of(exact.game)
    for method in methods:
        work = partial(ours, method, classes)
        curves[method] = ladder(work, [10.0**-k for k in range(3, 11)], exact, error)
        asked = ladder(work, [error], exact, error)
        for label, runs in ((method, curves[method]), (f"{method}, tol={error:g}", asked)):
            print(f"  {label:30}{runs[-1][0]:8.3f} s  error {runs[-1][1]:.1e}")
    for name in names:
        function, settings = PEERS[name]
        curves[name] = ladder(partial(function, numbers), settings, exact, error)
        seconds, reached = curves[name][-1]
        ratios = ", ".join(f"{seconds / curves[m][-1][0]:.1f} × {m}" for m in methods)
        missed = "" if reached <= error else " (short of the error)"
        print(f"  {name:30}{seconds:8.3f} s  error {reached:.1e}  = {ratios}{missed}", flush=True)
    return curves


def draw(curves, path):
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    ax = figure.subplots()
    for name, runs in curves.items():
        seconds, errors = zip(*runs, strict=True)
        style, label = (".--", name) if name in PEERS else ("o-", f"seli_ocp, {name}")
        ax.loglog(errors, seconds, style, label=label)
    ax.set(xlabel="Measured error", ylabel="CPU seconds, with set-up", title="The paper's scenario")
    ax.invert_xaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")


def main(picture="work_precision.png"):
    names = list(PEERS)
    curves = contest(None, 1e-10, ("indirect", "direct"), names[:3])
    draw(contest(None, 1e-7, ("direct",), names[3:]) | curves, picture)
    contest(32, 1e-6, ("indirect",), names[:2])


if __name__ == "__main__":
    main(*sys.argv[1:])
