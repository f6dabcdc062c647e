"""The paper's Theorem 1: how fast the finite game approaches its mean-field limit.

For a class c with N_c players, and with the largest entry over the states as the norm,

    V_c(t) = E ‖n_c(t) / N_c − m_c(t)‖²        W_c(t) = E ‖u_c^{N,n(t)}(t) − u_c(t)‖²

Each study reports the sum over the classes, at the time when that is largest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, brief, check_count
from ..model.game import Game
from ..numerics import Array
from ..results.solution import Solution
from ..solvers.progress import Progress, in_percent
from .configurations import check_size
from .estimate import Estimate
from .exact import solve_exact
from .population import Population
from .simulation import simulate

_TITLES = {"V": "Simulating", "W": "Solving the exact games"}  # of the progress bar
_TIMES = 11
# Parts of the horizon at which to check a solution. They are no round numbers, at which a control
# and its mean field would be apt to jump.
_PROBES = (np.arange(_TIMES) + 0.5**0.5) / _TIMES


@dataclass(frozen=True, eq=False)
class Convergence:
    """What `finite.distribution_error` and `finite.value_error` return: an error against N.

    `plotting.plot_finite_convergence` draws it.

    Attributes
    ----------
    name : {"V", "W"}
        The paper's name for the error: V for the distribution, and W for the values.
    game_name : str
        The name of the game.
    sizes : ndarray of int
        The values of N, in increasing order and without repeats.
    errors : ndarray
        The mean squared error at each N.
    standard_errors : ndarray
        The standard error of each of `errors`. Zero for W, which is not sampled.
    """

    name: str  # "V" or "W"
    game_name: str
    sizes: Array  # N
    errors: Array
    standard_errors: Array  # of `errors`; zero where nothing was sampled

    @property
    def slope(self) -> float:
        """The least-squares slope of log(error) against log(N); NaN if an error is zero.

        The paper's Theorem 1 predicts −1 or steeper, for large N and short horizons.
        """
        return float(self._weights @ np.log(self._positive))

    @property
    def slope_error(self) -> float:
        """The standard error that sampling gives `slope`."""
        return float(np.linalg.norm(self._weights * self.standard_errors / self._positive))

    @property
    def _weights(self) -> Array:
        x = np.log(self.sizes) - np.log(self.sizes).mean()
        return x / (x @ x)

    @property
    def _positive(self) -> Array:
        return np.where(self.errors > 0, self.errors, np.nan)


def distribution_error(
    solution: Solution,
    sizes: Sequence[int] = (100, 1_000, 10_000, 100_000),
    *,
    replications: int = 100,
    seed: int = 0,
    feedback: bool = False,
    progress: Progress | None = None,
) -> Convergence:
    r"""Measure how fast the distribution of N players approaches its mean-field limit.

    For each N this simulates N players who follow `solution`, and estimates the error that the
    paper's Theorem 1 bounds by a constant over N:

    .. math:: V^N = \max_t \sum_c \mathbb{E}\, \| n_c(t) / N_c - m_c(t) \|_\infty^2.

    Class c has :math:`N_c` players, whose counts by state are :math:`n_c`, and the mean-field
    distribution :math:`m_c`. The maximum is over 11 evenly spaced times.

    Parameters
    ----------
    solution : Solution
        The limit, from `solve` or `evaluate`. One from `load` has no game, and is refused.
    sizes : sequence of int, default (100, 1000, 10000, 100000)
        Two or more different values of N. Each must give every class a player.
    replications : int, default 100
        The number of runs at each N, at least 2.
    seed : int, default 0
        The same seed and arguments give the same result.
    feedback : bool, default False
        Whether players respond to the mean fields that they see, as for `simulate`.
    progress : bool or callable, optional
        True shows a bar. A function is called with `(done, total)`, which count the work in
        percent.

    Returns
    -------
    Convergence
        The error at each N, and its slope on logarithmic axes.

    Raises
    ------
    InputError
        If the solution's mean fields are not those that its own players make, `sizes` is invalid,
        or `simulate` refuses the game.

    Examples
    --------
    >>> limit = so.solve(so.games.two_state(), method="indirect", tol=1e-4)
    >>> study = so.finite.distribution_error(limit, [10, 1000], replications=40)
    >>> round(study.slope)
    -1
    """
    game, counts = _check_limit(solution), _check_sizes(solution, sizes, extra=0)
    check_count("replications", replications, 2)
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).generate_state(len(counts))

    def measure(k: int, own: Progress) -> tuple[float, float]:
        runs = simulate(
            game,
            solution,
            int(counts[k]),
            replications=replications,
            seed=int(seeds[k]),
            feedback=feedback,
            times=_TIMES,
            progress=own,
        )
        fractions = runs._counts / runs.class_sizes[:, None]
        gaps = (
            fractions - solution.masses_at(runs.times[:, None], np.arange(game.classes))
        ).swapaxes(1, 2)
        squared = Estimate(np.square(gaps).max(axis=-1).sum(axis=1))
        return squared.mean.max(), squared.error[squared.mean.argmax()]

    return _study("V", game, counts, measure, progress)


def value_error(
    solution: Solution,
    sizes: Sequence[int] = (2, 4, 8, 16),
    *,
    tol: float = 1e-4,
    progress: Progress | None = None,
) -> Convergence:
    r"""Measure how fast the values of N + 1 players approach their mean-field limit.

    For each N this finds the exact equilibrium of N + 1 players, and the error that the paper's
    Theorem 1 bounds by a constant over N:

    .. math:: W^N = \max_t \sum_c \mathbb{E}\, \| u_c^{N, n(t)}(t) - u_c(t) \|_\infty^2.

    Here :math:`u_c^{N,n}` are the values, by state, of a player of class c when the other N have
    the counts n, and :math:`u_c` are the mean-field values. The maximum is over 11 evenly spaced
    times.

    Parameters
    ----------
    solution : Solution
        A mean-field equilibrium from `solve`. One from `load` has no game, and is refused.
    sizes : sequence of int, default (2, 4, 8, 16)
        Two or more different values of N. With N + 1 players, every class must have one.
    tol : float, default 1e-4
        The tolerance of each `solve_exact`, from 1e-10 to 1e-2.
    progress : bool or callable, optional
        True shows a bar. A function is called with `(done, total)`, which count the work in
        percent.

    Returns
    -------
    Convergence
        The error at each N, and its slope on logarithmic axes.

    Raises
    ------
    InputError
        If the solution is no equilibrium, `sizes` is invalid, or `solve_exact` refuses the game,
        as it does one that is too large or has a budget or a mean field of controls.
    ConvergenceError
        If an exact game misses `tol`.

    Examples
    --------
    >>> limit = so.solve(so.games.two_state(), method="indirect", tol=1e-4)
    >>> study = so.finite.value_error(limit, [2, 4], tol=1e-2)
    >>> study.name, study.errors.shape
    ('W', (2,))
    """
    game, counts = _check_limit(solution), _check_sizes(solution, sizes, extra=1)
    if (gain := solution.certificate.exploitability) > max(solution.tol, 1e-6):
        raise InputError(f"solution must be an equilibrium, but a player can gain {gain:.3g}")
    check_size(Population.of(game, int(counts[-1]) + 1).size, len(game.states))

    def measure(k: int, own: Progress) -> tuple[float, float]:
        exact = solve_exact(game, int(counts[k]) + 1, tol=tol, times=_TIMES, progress=own)
        space, squared = exact._master.space, []
        for t, values, probability in zip(
            exact.times, exact._values, exact._probability, strict=True
        ):
            limit = solution.curves.value(*solution.times_and_classes(t))
            gaps = space.options(space.table(values[0])) - limit[space.class_index]
            squared.append(
                space.mean(probability, np.square(gaps).max(axis=1)) @ (1 / exact.class_sizes)
            )
        return float(np.max(squared)), 0.0

    return _study("W", game, counts, measure, progress)


def _study(
    name: str,
    game: Game,
    sizes: Array,
    measure: Callable[[int, Progress], tuple[float, float]],
    progress: Progress | None,
) -> Convergence:
    """Measure an error at each of the `sizes`, which share the progress in their proportions."""
    before = np.append(0, sizes.cumsum())

    def at(k: int) -> tuple[float, float]:
        return measure(
            k, lambda done, total: report((before[k] + sizes[k] * done / total) / before[-1])
        )

    with in_percent(progress, _TITLES[name]) as report:
        errors, standard_errors = np.array([at(k) for k in range(len(sizes))]).T
    return Convergence(name, game.name, sizes, errors, standard_errors)


def _check_limit(solution: Solution) -> Game:
    """The solution's game, if the solution describes a whole population of it."""
    if not isinstance(solution, Solution) or solution.game is None:
        raise InputError(
            "solution must come from solve or evaluate, as one from a file has no game; "
            f"got {brief(solution)}"
        )
    game, t = solution.game, solution.horizon * _PROBES
    where = t[:, None], np.arange(game.classes)
    made = game.system.mean_fields(t, solution.masses_at(*where), solution.controls_at(*where))
    given = solution.fields_at(t)
    is_close = np.isclose(made, given, 1e-3, max(100 * solution.tol, 1e-3))
    for name, is_own in zip(game.mean_fields, is_close.T, strict=True):
        if not is_own.all():
            raise InputError(
                f"the solution's {name} is not the one that its own players make, so it is no "
                "limit of a finite game; use a solution from solve or evaluate"
            )
    return game


def _check_sizes(solution: Solution, sizes: Sequence[int], extra: int) -> Array:
    given = list(sizes) if isinstance(sizes, Sequence | np.ndarray) else []
    counts = np.unique([check_count("each of sizes", size, 2 - extra) for size in given])
    if len(counts) < 2:
        raise InputError(f"a slope needs at least two different sizes, got {brief(sizes)}")
    assert solution.game is not None
    for count in counts.tolist():
        if not (players := Population.of(solution.game, count + extra).size).all():
            raise InputError(
                f"N = {count} leaves {solution.class_names[players.argmin()]!r} without a player; "
                "use larger sizes"
            )
    return counts
