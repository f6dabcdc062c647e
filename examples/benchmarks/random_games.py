"""Random valid SELI games, for the campaign and the tests."""

import numpy as np


def random_parameters(seed: int) -> dict:
    """1 to 8 classes, degrees to 100, T from 0.1 to 20, and a fifth of all probabilities 0 or 1."""
    rng = np.random.default_rng([2026, seed])
    classes = int(rng.integers(1, 9))

    def probabilities(count: int) -> np.ndarray:
        return np.choose(rng.choice(3, count, p=[0.1, 0.1, 0.8]), [0.0, 1.0, rng.random(count)])

    return {
        "degree": rng.integers(1, 101, classes),
        "share": rng.dirichlet(np.ones(classes)),
        "delay": probabilities(classes),
        "accept_false": probabilities(classes),
        "accept_true": probabilities(classes),
        "attack_rate": float(probabilities(1)[0]),
        "recovery_rate": float(probabilities(1)[0]),
        "infection_cost": rng.uniform(0, 150, classes),
        "horizon": float(0.1 * 200 ** rng.random()),
    }
