"""`Estimate`: a quantity in every replication, and the statistics that follow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..errors import InputError, check_positive
from ..numerics import Array


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Independent samples of a number or an array. NumPy and `float` see their mean."""

    samples: Array  # (replications, ...)

    def __repr__(self) -> str:
        if self.samples.ndim == 1:
            return f"<Estimate {self.mean:.6g} ± {self.error:.2g}>"
        return f"<Estimate of shape {self.samples.shape[1:]}; replications {len(self.samples)}>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.mean, dtype=dtype)

    def __float__(self) -> float:
        return float(self.mean)

    @property
    def mean(self) -> Array:
        return self.samples.mean(axis=0)

    @property
    def error(self) -> Array:
        """The standard error of the mean; NaN if there is one replication."""
        if len(self.samples) == 1:
            return self.mean * np.nan
        return self.samples.std(axis=0, ddof=1) / np.sqrt(len(self.samples))

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval for the mean at each point, from Student's t."""
        reach = stdtrit(len(self.samples) - 1, (1 + _check_level(level)) / 2) * self.error
        return self.mean - reach, self.mean + reach

    def spread(self, level: float = 0.95) -> tuple[Array, Array]:
        """The range that holds the middle `level` of the replications at each point."""
        tail = (1 - _check_level(level)) / 2
        low, high = np.quantile(self.samples, [tail, 1 - tail], axis=0)
        return low, high


def _check_level(level: float) -> float:
    if check_positive("level", level) >= 1:
        raise InputError(f"level must be below 1, such as 0.95; got {level}")
    return float(level)
