"""Classes by degree: from a distribution's formula, and gathered into bins."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import gammaln

from ..errors import InputError, check_count, check_positive
from ..numerics import Array
from . import limits
from .classes import Classes
from .options import option

# The share of the nodes, and of the edges, that each cut tail of a Poisson law may hold.
_TAIL = 1e-12


def poisson_degrees(mean: float, *, bins: int | None = None) -> Classes:
    """Make one class for each degree of a Poisson law, as in an Erdős–Rényi network.

    Each tail is cut where it holds less than 1e-12 of the nodes and of the edges.

    Parameters
    ----------
    mean : float
        The mean degree: positive, and at most 10,000,000.
    bins : int, optional
        Gather the degrees into at most this many classes, keeping the mean degree.

    Returns
    -------
    Classes
        The degrees and their shares. `Classes.game` makes the game.

    Raises
    ------
    InputError
        If an argument is out of range, or there would be more than 20,000 classes.

    Examples
    --------
    >>> print(so.io.poisson_degrees(6, bins=5))
    Poisson degrees with mean 6: 5 classes, mean degree 6
    """
    mean = check_positive("mean", mean)
    if mean > limits.DEGREE:
        raise InputError(f"mean must be at most {limits.DEGREE:,}, got {mean:g}")
    reach = 10 * math.sqrt(mean) + 30
    degree = np.arange(max(0, int(mean - reach)), int(mean + reach), dtype=float)
    share = np.exp(degree * math.log(mean) - mean - gammaln(degree + 1))
    edges_above = np.cumsum((degree * share)[::-1])[::-1] / mean
    kept = (np.cumsum(share) >= _TAIL) & (edges_above >= _TAIL)
    return _distribution(f"Poisson degrees with mean {mean:g}", degree[kept], share[kept], bins)


def power_law_degrees(
    exponent: float, *, max_degree: int, min_degree: int = 1, bins: int | None = None
) -> Classes:
    """Make one class for each degree k, with a share proportional to ``k**-exponent``.

    Parameters
    ----------
    exponent : float
        The law's exponent, which is positive.
    max_degree : int
        The largest degree, at which the tail is cut; at most 10,000,000.
    min_degree : int, default 1
        The smallest degree.
    bins : int, optional
        Gather the degrees into at most this many classes, keeping the mean degree.

    Returns
    -------
    Classes
        The degrees and their shares. `Classes.game` makes the game.

    Raises
    ------
    InputError
        If an argument is out of range, or there would be more than 20,000 classes.

    Examples
    --------
    >>> so.io.power_law_degrees(2, max_degree=2).parameters["share"].tolist()
    [0.8, 0.2]
    """
    exponent = check_positive("exponent", exponent)
    least = check_count("min_degree", min_degree, most=limits.DEGREE)
    most = check_count("max_degree", max_degree, least, limits.DEGREE)
    degree = np.arange(least, most + 1, dtype=float)
    share = (degree / least) ** -exponent
    title = f"power-law degrees from {least:,} to {most:,} with exponent {exponent:g}"
    return _distribution(title, degree[share > 0], share[share > 0], bins)


def _distribution(title: str, degree: Array, weight: Array, bins: int | None) -> Classes:
    first = bin_starts(degree, check_bins(bins))
    check_classes(len(first))
    mean, total, names = gather(degree, weight, first)
    return Classes(
        parameters={"degree": mean, "share": total / total.sum()},
        names=None if len(first) == len(degree) else tuple(names),
        notes=(f"{title}: {len(first):,} classes, mean degree {mean @ total / total.sum():.4g}",),
    )


def check_bins(bins: Any) -> int | None:
    return None if bins is None else check_count("bins", bins, most=limits.CLASSES)


def check_classes(count: int) -> None:
    limits.check_limit(
        "classes", count, limits.CLASSES, f"set {option('bins')} to gather the degrees"
    )


def bin_starts(degree: Array, bins: int | None) -> Array:
    """Where each bin starts among the rising, distinct `degree`.

    Bins are of equal width in log(1 + degree), except that none is empty: what a narrow bin cannot
    use goes to the later ones. So low degrees, where one more neighbour matters most, stay apart.
    """
    if bins is None or bins >= len(degree):
        return np.arange(len(degree))
    position = np.log1p(degree)
    starts = [0]
    for left in range(bins, 1, -1):
        low = position[starts[-1]]
        after = int(np.searchsorted(position, low + (position[-1] - low) / left, side="right"))
        starts.append(min(after, len(degree) - left + 1))
    return np.array(starts)


def gather(degree: Array, weight: Array, first: Array) -> tuple[Array, Array, list[str]]:
    """Each bin's mean degree, total weight and name. The overall mean degree does not change."""
    low, high = degree[first], degree[np.append(first[1:], len(degree)) - 1]
    total = np.add.reduceat(weight, first)
    mean = np.clip(np.add.reduceat(weight * degree, first) / total, low, high)
    spans = zip(low.astype(int), high.astype(int), strict=True)
    return mean, total, [f"degree {a}" if a == b else f"degree {a}–{b}" for a, b in spans]
