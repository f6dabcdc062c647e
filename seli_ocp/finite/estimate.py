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
    """A number or an array in each replication of a simulation, with its statistics.

    NumPy's functions and `float` see the mean.

    Attributes
    ----------
    samples : ndarray
        The quantity in each replication, shape (replications,) + the estimate's own shape.

    Examples
    --------
    >>> runs = so.simulate(so.games.two_state(), {"up": 1, "down": 0}, 100, replications=10)
    >>> mean = runs.mean_field("mean")
    >>> mean
    <Estimate of shape (101,); replications 10>
    >>> low, high = mean.band(0.99)
    >>> low.shape
    (101,)
    """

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
        """The mean over the replications."""
        return self.samples.mean(axis=0)

    @property
    def error(self) -> Array:
        """The standard error of the mean; NaN if there is one replication."""
        if len(self.samples) == 1:
            return self.mean * np.nan
        return self.samples.std(axis=0, ddof=1) / np.sqrt(len(self.samples))

    def band(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval for the mean, from Student's t distribution.

        The level holds at each point by itself, and not for a whole curve at once.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, strictly between 0 and 1.

        Returns
        -------
        low, high : ndarray
            The interval's ends, each shaped like `mean`. NaN if there is one replication.

        Raises
        ------
        InputError
            If `level` is out of range.
        """
        reach = stdtrit(len(self.samples) - 1, (1 + _check_level(level)) / 2) * self.error
        return self.mean - reach, self.mean + reach

    def spread(self, level: float = 0.95) -> tuple[Array, Array]:
        """The range in which most single replications lie, at each point.

        Unlike `band`, it does not shrink as replications are added.

        Parameters
        ----------
        level : float, default 0.95
            The part of the replications to cover, strictly between 0 and 1.

        Returns
        -------
        low, high : ndarray
            The quantiles (1 − level)/2 and (1 + level)/2, each shaped like `mean`.

        Raises
        ------
        InputError
            If `level` is out of range.
        """
        tail = (1 - _check_level(level)) / 2
        low, high = np.quantile(self.samples, [tail, 1 - tail], axis=0)
        return low, high


def _check_level(level: float) -> float:
    if check_positive("level", level) >= 1:
        raise InputError(f"level must be below 1, such as 0.95; got {level}")
    return float(level)
