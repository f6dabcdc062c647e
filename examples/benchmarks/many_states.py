"""Time and memory against the number of states, and against a plain SciPy script."""

import math
import resource

import casadi as ca
import numpy as np
import ring_scipy
from measure import fresh

import seli_ocp as so

TOL = 1e-6
PEER_TOLERANCES = 1e-6, 1e-8, 1e-9, 1e-10  # at 1e-11 it no longer converges on 1,000 states


def ring(n):
    """A diffusion with a controlled drift, on n sites. Its rates grow like n², so it is stiff."""
    sites = [f"x{i}" for i in range(n)]
    m = so.Model(sites)
    for i, site in enumerate(sites):
        density = n * m.mean_field(f"m{i}", m.occupancy(site))
        right, left = (m.control(f"{side}{i}", site, bounds=(0, None)) for side in "rl")
        m.transition(site, sites[(i + 1) % n], 0.05 * n**2 + n * right)
        m.transition(site, sites[i - 1], 0.05 * n**2 + n * left)
        rent = math.cos(2 * math.pi * (i / n - 0.013))
        m.running_cost(site, (right**2 + left**2) / 2 + density + rent)
    start = (1 + 0.8 * np.sin(2 * np.pi * np.arange(n) / n)) / n
    return m.build(1, dict(zip(sites, start, strict=True)))


def beach_bar(n):
    """Players like the middle of a beach, and dislike a crowd."""
    sites = [f"x{i}" for i in range(n)]
    m = so.Model(sites)
    for i, site in enumerate(sites):
        crowd = ca.log(m.mean_field(f"m{i}", m.occupancy(site)) + 1e-20)
        right, left = (m.control(f"{side}{i}", site, bounds=(0, None)) for side in "rl")
        m.transition(site, sites[(i + 1) % n], 0.5 + right)
        m.transition(site, sites[i - 1], 0.5 + left)
        m.running_cost(site, (right**2 + left**2) / 2 + abs(i - n // 2) * 4 / n + crowd)
    return m.build(5, dict.fromkeys(sites, 1 / n))


def torus(n):
    """A square grid of n cells that wraps around, with an entropy cost for each move."""
    size = math.isqrt(n)
    cells = {(i, j): f"x{i}_{j}" for i in range(size) for j in range(size)}
    m = so.Model(list(cells.values()))
    for (i, j), cell in cells.items():
        crowd = ca.log(m.mean_field(f"m{cell}", m.occupancy(cell)) + 1e-20)
        m.running_cost(cell, crowd + (abs(i - size // 2) + abs(j - size // 2)) / size)
        for k, (down, right) in enumerate([(1, 0), (-1, 0), (0, 1), (0, -1)]):
            rate = m.control(f"r{k}{cell}", cell, bounds=(0, None))
            m.transition(cell, cells[(i + down) % size, (j + right) % size], rate + 0.1)
            m.running_cost(cell, rate * ca.log(rate) - rate + 1)
    return m.build(5, dict.fromkeys(cells.values(), 1 / n))


def ours(game, n, method="indirect", tol=TOL):
    """The cost and the final density; the number of intervals; the peak memory in GB, on Linux."""
    eq = so.solve(game(n), method, tol)
    answer = np.append(eq.cost, n * eq.distribution(eq.states, eq.horizon))
    return answer, eq.intervals, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def peer(n, rtol):
    return np.append(*ring_scipy.solve(n, rtol))


def against_the_peer(n):
    """The error is the largest in the cost and in the final density."""
    exact = fresh(ours, ring, n, "indirect", TOL / 100)[1][0]
    for tol in (1e-3, TOL):
        seconds, (answer, *_) = fresh(ours, ring, n, "indirect", tol, repeats=2)
        print(
            f"ring of {n}, tol={tol:g}: {seconds:.2f} s, error {np.abs(answer - exact).max():.1e}"
        )
    for rtol in PEER_TOLERANCES:
        seconds, answer = fresh(peer, n, rtol, repeats=2)
        print(
            f"  the peer, rtol={rtol:g}: {seconds:.2f} s, error {np.abs(answer - exact).max():.1e}"
        )


def growth(game, *runs):
    before = None
    for n, method in runs:
        seconds, (answer, intervals, memory) = fresh(ours, game, n, method, repeats=2)
        ratio, before = f"; ratio {seconds / before:.1f}" if before else "", seconds
        print(
            f"{game.__name__} of {n}, {method}: {seconds:.2f} s, {memory:.2f} GB, "
            f"{intervals} intervals, cost {answer[0]:.8f}{ratio}"
        )


if __name__ == "__main__":
    for states in (100, 1000):
        against_the_peer(states)
    growth(ring, (1000, "indirect"), (10_000, "indirect"))
    growth(ring, (100, "indirect"), (100, "direct"))
    growth(beach_bar, *((n, "indirect") for n in (100, 1000, 10_000)))
    growth(torus, (900, "indirect"), (3600, "indirect"))
    growth(torus, (100, "indirect"), (100, "direct"))
