"""Recheck a general game's solution with SciPy and the equations typed in by hand.

Nothing here comes from the package or CasADi; `p` holds the numbers of `general_games.draw`.
Values u and distributions m have shape (states, classes, times), controls a have shape
(controls, classes, times), and mean fields have shape (fields, 1, times). The models measure
time in units of 1/`pace` and cost in units of `scale`.
"""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import expit, xlogy

# A result within tol of the equilibrium need not pass within tol. Each check feeds one of its
# curves to an equation and compares another, so it sees the second's error plus the first's as the
# equation magnifies it. One digit is allowed for that.
ALLOWANCE = 10
# Two controls this far apart are in different basins, and are equally good if their H agree to
# within the error of the recheck's own values.
OTHER_BASIN, TIE = 1e-3, 1e-11
SAMPLES = 1000


def forcing_of(p):
    if p.forcing is None:
        return np.ones_like
    if p.forcing == "seasons":
        return lambda t: 1 + p.amplitude * np.cos(2 * np.pi * t / p.period + p.phase)
    if p.forcing == "steps":
        return lambda t: p.levels[np.searchsorted(p.times, t, side="right")]
    if p.forcing == "bspline":
        return CubicSpline(p.times, p.levels, bc_type="not-a-knot")
    return lambda t: np.interp(t, p.times, p.levels)


class Ring:
    def __init__(self, p):
        self.p, self.forcing, sites = p, forcing_of(p), np.arange(p.states)
        self.fields = [f"crowd{i}" for i in sites]
        self.controls = [f"move{k}_{i}" for k in range(len(p.directions)) for i in sites]
        self.source = np.tile(sites, len(p.directions))
        self.target = np.concatenate([(sites + step) % p.states for step in p.directions])
        self.leaves, self.enters = (
            np.eye(p.states)[:, self.source],
            np.eye(p.states)[:, self.target],
        )
        self.forced = (sites % 2 == 0)[:, None, None]

    def mean_fields(self, m):
        return (self.p.share @ m)[:, None]

    def discomfort(self, crowd):
        return 1 - crowd if self.p.herding else crowd**self.p.power

    def terminal(self, crowd):
        return self.p.final[..., None] + self.p.final_crowding * self.discomfort(crowd)

    def best_response(self, t, crowd, u):
        p = self.p
        gain = (u[self.source] - u[self.target]) / p.effort[:, None]
        return np.clip(p.habit * np.exp(gain) if p.shape == "entropy" else gain, 0, p.fastest)

    def hamiltonian(self, t, crowd, u, a):
        p = self.p
        stay = p.rent[..., None] + p.crowding[:, None] * self.discomfort(crowd)
        cost = xlogy(a, a / p.habit) - a + p.habit if p.shape == "entropy" else a * a / 2
        move = p.effort[:, None] * cost + (a + p.drift) * (u[self.target] - u[self.source])
        stay = stay * np.where(self.forced, self.forcing(t), 1)
        return stay + np.einsum("ik,kct->ict", self.leaves, move)

    def kolmogorov(self, t, crowd, m, a):
        flow = (a + self.p.drift) * m[self.source]
        return np.einsum("ik,kct->ict", self.enters - self.leaves, flow)


class Epidemic:
    fields, controls = ("infected",), ("care",)

    def __init__(self, p):
        self.p, self.forcing = p, forcing_of(p)
        self.ill = np.isin(np.arange(p.states), p.infectious)
        self.next = (np.arange(p.states) + 1) % p.states

    def mean_fields(self, m):
        weight = self.p.share * self.p.contacts
        return (weight @ m[self.ill].sum(0) / weight.sum())[None, None]

    def terminal(self, infected):
        return np.zeros((self.p.states, self.p.classes, 1))

    def rates(self, t, infected, a):
        """Of infection, and of vaccination."""
        risk = self.forcing(t) * self.p.contacts[:, None] * infected[0]
        return (risk * (1 - a), 0) if self.p.shape == "distancing" else (risk, a)

    def best_response(self, t, infected, u):
        p, effort = self.p, self.p.effort[:, None]
        if p.shape == "distancing":
            a = self.rates(t, infected, 0)[0] * (u[1] - u[0]) / effort
        elif p.shape == "quadratic":
            a = (u[0] - u[-1]) / effort
        else:
            a = p.most * (u[0] - u[-1] > effort)
        return np.clip(a, 0, p.most)[None]

    def hamiltonian(self, t, infected, u, a):
        p, a = self.p, a[0]
        infection, vaccination = self.rates(t, infected, a)
        h = p.onward[:, None, None] * (u[self.next] - u)
        h[self.ill] += p.harm[:, None]
        h[0] = p.effort[:, None] * (a if p.shape == "linear" else a * a / 2)
        h[0] += infection * (u[1] - u[0]) + vaccination * (u[-1] - u[0])
        return h

    def kolmogorov(self, t, infected, m, a):
        infection, vaccination = self.rates(t, infected, a[0])
        flow = self.p.onward[:, None, None] * m
        flow[0] = infection * m[0]
        change = -flow
        change[self.next] += flow
        change[0] -= vaccination * m[0]
        change[-1] += vaccination * m[0]
        return change


class Ladder:
    fields = ("level",)

    def __init__(self, p):
        self.p, top = p, p.states - 1
        self.controls = [f"spend{i}" for i in range(top)]
        self.lag = np.outer(np.arange(top, -1, -1), p.loss)[..., None] / np.sqrt(top)

    def mean_fields(self, m):
        return (np.linspace(0, 1, self.p.states) @ (self.p.share @ m))[None, None]

    def terminal(self, level):
        return self.p.final * self.lag

    def effect(self, a):
        return expit((a - self.p.middle) / self.p.width) if self.p.shape == "S-shaped" else a

    def cost(self, a):
        if self.p.shape == "concave":
            return np.log1p(self.p.economy * a) / np.log1p(self.p.economy)
        return a if self.p.shape == "S-shaped" else a + self.p.barrier * (a - a * a) ** 2

    def best_response(self, t, level, u):
        """The best of the bounds and the stationary points of cost − gain·effect."""
        p = self.p
        gain = (u[:-1] - u[1:]) / p.effort[:, None]
        candidates = [np.zeros_like(gain), np.full_like(gain, p.most)]
        if p.shape == "S-shaped":  # gain = 4·width·cosh²((a − middle) / (2·width))
            cosh = np.sqrt(np.maximum(gain / (4 * p.width), 1))
            candidates.append(p.middle + 2 * p.width * np.arccosh(cosh))
        elif p.shape == "double well":  # x³ − x/4 = (gain − 1) / (4·barrier), with x = a − ½
            angle = np.arccos(3 * np.sqrt(3) * (gain - 1) / p.barrier + 0j)
            candidates += [
                0.5 + np.cos((angle + 2 * np.pi * k) / 3).real / np.sqrt(3) for k in range(3)
            ]
        a = np.clip(candidates, 0, p.most)
        # Where an interior minimum leaves a bound the two tie in rounding, though they are 1e-8
        # apart. So a bound counts only if the slope there points outward.
        h = self.cost(a) - gain * self.effect(a)
        if p.shape != "concave":
            h[0] = np.where(self.slope(0, gain) < 0, np.inf, h[0])
            h[1] = np.where(self.slope(p.most, gain) > 0, np.inf, h[1])
        return np.take_along_axis(a, h.argmin(0)[None], 0)[0]

    def slope(self, a, gain):
        if self.p.shape == "S-shaped":
            return 1 - gain * self.effect(a) * (1 - self.effect(a)) / self.p.width
        return 1 - gain + 2 * self.p.barrier * a * (1 - a) * (1 - 2 * a)

    def hamiltonian(self, t, level, u, a):
        p, gain = self.p, u[:-1] - u[1:]
        h = self.lag * (1 + p.network * level)
        h[:-1] += p.effort[:, None] * self.cost(a) - self.effect(a) * gain
        h[1:] += p.decay * gain
        return h

    def kolmogorov(self, t, level, m, a):
        upward = self.effect(a) * m[:-1] - self.p.decay * m[1:]
        change = np.zeros_like(m)
        change[:-1] -= upward
        change[1:] += upward
        return change


def integrate(slope, y, edges, margin, rtol, atol):
    """Follow dy/dt = slope(t, y) from edge to edge. Return times at least `margin` from the edges,
    and y at those times."""
    horizon, shape, times, values = edges.max(), y.shape[:2], [], []
    for start, end in pairwise(edges):
        # Stay off the edges themselves, where a control or a term may be on either side.
        low, high = np.sort([start, end]) + 1e-14 * horizon * np.array([1, -1])
        if low >= high:
            continue

        def flat(t, y, low=low, high=high):
            return slope(np.array([min(max(t, low), high)]), y.reshape(*shape, 1)).ravel()

        result = solve_ivp(
            flat, (start, end), y.ravel(), "DOP853", rtol=rtol, atol=atol, dense_output=True
        )
        if not result.success:
            raise RuntimeError(f"the recheck stopped at t = {result.t[-1]:g}: {result.message}")
        y = result.y[:, -1]
        if high - low > 2 * margin:
            even = np.linspace(low, high, 5 + int(SAMPLES * (high - low) / horizon))
            times.append(np.append(even, result.t).clip(low + margin, high - margin))
            values.append(result.sol(times[-1]))
    return np.concatenate(times), np.hstack(values).reshape(*shape, -1)


def recheck(p, solution, tol: float, rtol: float = 1e-13) -> dict[str, float]:
    """How far the solution is from being an equilibrium. It is wrong beyond `ALLOWANCE * tol`.

    Backward: the HJ equations under its mean fields must give its values, and its control must be
    the best response and attain their minimum. Samples come within `ALLOWANCE * tol` of each
    junction, so a jump that is misplaced by more shows in full as an error in the control.
    Forward: a population that follows its control must give its distributions and mean fields.
    """
    model = {"ring": Ring, "epidemic": Epidemic, "ladder": Ladder}[p.model](p)
    edges = np.unique(np.concatenate([[0, p.horizon], p.times, *solution.junctions]))
    margin, states = ALLOWANCE * tol, [f"x{i}" for i in range(p.states)]

    def read(curve, names, t):
        return np.array([curve(name, t) for name in names])

    def fields(t):
        return read(solution.mean_field, model.fields, t)[:, None]

    def backward(t, u):
        now = fields(t)
        return -p.pace * model.hamiltonian(t, now, u, model.best_response(t, now, u))

    def forward(t, m):
        a = read(solution.control, model.controls, t)
        return p.pace * model.kolmogorov(t, model.mean_fields(m), m, a)

    final = model.terminal(fields(np.array([p.horizon])))
    t, u = integrate(backward, final, edges[::-1], margin, rtol, rtol / max(p.scale, 1))
    value = (p.scale * u - read(solution.value, states, t)) / np.maximum(p.scale * np.abs(u), 1)
    now, own = fields(t), read(solution.control, model.controls, t)
    best = model.best_response(t, now, u)
    excess = model.hamiltonian(t, now, u, own) - model.hamiltonian(t, now, u, best)
    excess /= np.maximum(np.abs(u), 1)
    gap = np.abs(own - best)
    if p.model == "ladder" or p.shape == "linear":  # control k jumps, and belongs to state k
        gap[(gap > OTHER_BASIN) & (excess[: len(gap)] < TIE)] = 0

    # An outbreak magnifies errors in a small seed, so small probabilities keep their digits.
    t, m = integrate(forward, p.initial, edges, margin, rtol, rtol / 100)
    errors = {
        "value": value,
        "control": gap,
        "excess": excess,
        "distribution": m - read(solution.distribution, states, t),
        "mean fields": model.mean_fields(m) - fields(t),
    }
    return {name: np.where(np.isnan(x), np.inf, np.abs(x)).max() for name, x in errors.items()}
