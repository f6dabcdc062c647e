"""Recheck a mixed equilibrium with SciPy and the equations typed in by hand.

Nothing here comes from the package or CasADi; `p` holds the numbers of `mixed_games.draw`. Shapes
are those of general_recheck.py. No best response tells a mixed control, so the test is that of an
equilibrium: the control produces the mean fields, and under those no other control does better.
"""

import numpy as np
from general_recheck import ALLOWANCE, integrate


class Sites:
    def __init__(self, p):
        self.p, self.next = p, (np.arange(p.states) + 1) % p.states
        self.source, self.target = np.array(p.edges).T
        self.is_epidemic = p.family == "epidemic"

    def forcing(self, t):
        p = self.p
        if p.forcing == "season":
            return 1 + p.amplitude * np.sin(2 * np.pi * t / p.period)
        return 1 + p.amplitude * (t >= p.step) * (p.forcing == "step")

    def chance(self, t, crowd):
        """The rate to the next site without any control."""
        rate = self.p.chance[:, None, None] * np.ones((self.p.classes, len(t)))
        if self.is_epidemic:
            rate[0] = self.forcing(t) * self.p.contacts[:, None] * crowd[1]
        return rate

    def effect(self, t, crowd):
        """What each move adds to its edge's rate. Keeping one's distance lowers it."""
        return self.p.speed[..., None] * (-self.chance(t, crowd)[:1] if self.is_epidemic else 1)

    def cost(self, t, crowd):
        p = self.p
        if self.is_epidemic:
            return (np.arange(p.states) == 1)[:, None, None] * (0.5 + p.rent[1, :, None]) + 0 * t
        forcing = np.where(np.arange(p.states)[:, None, None] % 2, 1, self.forcing(t))
        return p.rent[..., None] * forcing + p.aversion[..., None] * crowd**p.power

    def gains(self, t, crowd, u):
        """What each move adds to H."""
        return self.p.fee[..., None] + self.effect(t, crowd) * (u[self.target] - u[self.source])

    def hamiltonian(self, t, crowd, u, a=None):
        """With the control `a`, or else the least."""
        h = self.cost(t, crowd) + self.chance(t, crowd) * (u[self.next] - u)
        gains = self.gains(t, crowd, u)
        for i in set(self.source):
            own = (
                np.minimum(gains, 0)[self.source == i]
                if a is None
                else (a * gains)[self.source == i]
            )
            h[i] += own.min(axis=0) if a is None and self.p.family == "choices" else own.sum(axis=0)
        return h

    def kolmogorov(self, t, m, a):
        crowd = (self.p.share @ m)[:, None]
        flow, moved = self.chance(t, crowd) * m, self.effect(t, crowd) * a * m[self.source]
        change = -flow
        change[self.next] += flow
        np.add.at(change, self.source, -moved)
        np.add.at(change, self.target, moved)
        return change


def recheck(p, solution, tol: float, rtol: float = 1e-11) -> dict[str, float]:
    """How far the solution is from being an equilibrium. It is wrong beyond `ALLOWANCE * tol`."""
    model, states = Sites(p), [f"x{i}" for i in range(p.states)]
    edges = np.unique(np.concatenate([[0, p.step, p.horizon], *solution.junctions]))
    margin, moves = ALLOWANCE * tol, [f"move{k}" for k in range(len(p.edges))]

    def read(curve, names, t):
        return np.array([curve(name, t) for name in names])

    def crowds(t):
        names = solution.mean_fields
        return np.array([solution.mean_field(name, t) for name in names * p.states])[
            : p.states, None
        ]

    def backward(t, u):
        return -model.hamiltonian(t, crowds(t), u)

    def forward(t, m):
        return model.kolmogorov(t, m, read(solution.control, moves, t))

    t, u = integrate(backward, np.zeros((p.states, p.classes, 1)), edges[::-1], margin, rtol, rtol)
    size, a = np.maximum(np.abs(u), 1), read(solution.control, moves, t)
    errors = {
        "value": (u - read(solution.value, states, t)) / size,
        "excess": (model.hamiltonian(t, crowds(t), u, a) - model.hamiltonian(t, crowds(t), u))
        / size,
    }
    if p.family != "moves":
        total = read(solution.control, solution.controls, t).sum(axis=0)
        errors["probabilities"] = total - len(set(model.source))
    t, m = integrate(forward, p.initial[..., None], edges, margin, rtol, rtol)
    seen = [1] if model.is_epidemic else slice(None)
    errors["distribution"] = m - read(solution.distribution, states, t)
    errors["mean fields"] = ((p.share @ m)[:, None] - crowds(t))[seen]
    return {name: np.where(np.isnan(x), np.inf, np.abs(x)).max() for name, x in errors.items()}
