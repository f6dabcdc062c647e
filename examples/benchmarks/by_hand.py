"""The SELI equations typed in by hand, for the peers and the rechecks. No seli_ocp code runs here.

Arrays have one row per class and one column per time. The functions also take CasADi columns.
"""

from types import SimpleNamespace

import numpy as np

NAMES = [
    *("degree", "share", "delay", "accept_false", "accept_true", "infection_cost"),
    *("attack_rate", "target_qoi", "recovery_rate", "delay_weight", "qoi_shift"),
]


def numbers_of(game) -> SimpleNamespace:
    """A game's parameters as columns."""
    p = SimpleNamespace(**{name: game.parameter(name)[:, None] for name in NAMES})
    p.horizon, p.classes = game.horizon, game.classes
    p.weight = p.share * p.degree / np.sum(p.share * p.degree)
    return p


def terms(p, theta, eta):
    """R, L, Q₀ − Q_T and A = Q₁ − Q₀."""
    k, attack = p.degree, p.attack_rate
    shift, ageing = p.qoi_shift * (k + 2), p.delay_weight * p.delay
    R, L = attack + k * theta, (1 - attack) * (1 - theta) ** k
    V, F = k * eta + 1 + shift, attack * k * eta - k * theta - attack + shift
    Q0 = L * p.accept_true * (V - ageing) + p.accept_false * (F - ageing * (1 - L))
    return R, L, Q0 - p.target_qoi, L * V + F - Q0


def best_response(p, theta, eta, u, clip=np.clip):
    R, L, miss, A = terms(p, theta, eta)
    uS, uE, uL, uI = u
    return clip((R * (uE - uI) + L * (uL - uS) - 2 * A * miss) / (2 * A**2 + 1e-200), 0, 1)


def kolmogorov(p, theta, eta, m, alpha):
    """dm/dt."""
    R, L, _, _ = terms(p, theta, eta)
    (S, E, Lat, Inf), done = m, 1 - p.delay
    dE = (1 - alpha) * R * S - done * E
    dL = (1 - alpha) * L * S - done * Lat
    dI = alpha * R * S + done * p.accept_false * E - p.recovery_rate * Inf
    return [-dE - dL - dI, dE, dL, dI]


def hamilton_jacobi(p, theta, eta, u, alpha):
    """du/dt."""
    R, L, miss, A = terms(p, theta, eta)
    (uS, uE, uL, uI), done = u, 1 - p.delay
    moves = alpha * R * (uI - uS) + (1 - alpha) * (R * (uE - uS) + L * (uL - uS))
    return [
        -((miss + alpha * A) ** 2) - moves,
        -done * (p.accept_false * (uI - uE) + (1 - p.accept_false) * (uS - uE)),
        -done * (uS - uL),
        -p.infection_cost - p.recovery_rate * (uS - uI),
    ]


def mean_fields(p, m):
    return np.clip((p.weight * m[3]).sum(axis=0), 0, 1), (p.weight * m[0]).sum(axis=0)
