"""The entry points for timed games: `solve`, `evaluate` and `best_response`."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..certificate.audit.timed import audit
from ..errors import ConvergenceError, InputError, brief, check_count, check_name, check_positive
from ..model.choices import normalised
from ..model.flow import MeanFieldFlow
from ..model.game import Game
from ..numerics import Array, interrupts, memory
from ..numerics.failures import Breakdown, Exhausted, Overgrown
from ..numerics.history import History, Iteration
from ..numerics.piecewise import Piecewise
from ..response.direct.method import Direct
from ..response.indirect.method import Indirect
from ..response.method import FixedPolicy, Method
from ..response.problem import Discretisation, Problem
from ..results.solution import Solution
from ..systems.reduced.start import Start, cold_start, warm_start
from . import tolerances
from .algorithm_1 import Algorithm1, forward, run_sweeps
from .options import (
    MAX_INTERVALS,
    MAX_ITERATIONS,
    METHODS,
    check_game,
    check_tol,
    discretisation,
    shared_out,
)
from .progress import Descent, check_progress, reporting
from .run import Run
from .strategies import solve_to_tolerance
from .user_curves import Given, field_curve, policy_curve

_OPTIMISING: dict[str, type[Method]] = {"direct": Direct, "indirect": Indirect}
_LEAST_TRIAL_SECONDS = 2.0  # for the other method after a failure; or as long as the first one took


@interrupts.watched()
@memory.reported()
def solve(
    game: Game,
    method: str = "direct",
    tol: float = 1e-8,
    *,
    guess: Given | None = None,
    scheme: str = "radau",
    degree: int | None = None,
    mesh: Any = None,
    epsilon: float | None = None,
    damping: float = 0.0,
    max_iterations: int = MAX_ITERATIONS,
    max_intervals: int = MAX_INTERVALS,
    max_seconds: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: Callable[[Iteration], None] | bool | None = None,
) -> Solution:
    """Find an equilibrium whose error is below `tol` at every time, and certify it.

    A game may have several equilibria. Which one is returned can depend on the method and the
    guess; `find_equilibria` searches for more.

    Parameters
    ----------
    game : Game
        From `seli`, `games` or `Model.build`.
    method : {"direct", "indirect", "sweep"}, default "direct"
        "direct" solves each class's optimal control problem as an NLP, with IPOPT. "indirect"
        solves the HJ and Kolmogorov equations by Newton's method, and is the fastest. "sweep" is
        the paper's Algorithm 1, which cannot price a budget.
    tol : float, default 1e-8
        The largest error at any time in any class; at least 1e-13. It is absolute for
        distributions, mean fields and controls, and relative to max(1, `|u|`) for values and
        shadow prices. Where a control jumps, it bounds the error in the time of the jump.
    guess : Solution or dict, optional
        Where to start. A solution may be one of another horizon or of other classes, or a
        stationary result, whose mean fields are held constant. A dict gives either all the
        controls, as for `evaluate`, or all the mean fields, as for `best_response`. By default the
        solve starts cold.
    scheme : {"radau", "gauss"}, default "radau"
        The collocation points. "gauss" has one order more, but does not damp stiff modes.
    degree : int, optional
        How many collocation points an interval has, from 1 to 20. By default it follows `tol`.
    mesh : int or array_like, optional
        A number of equal intervals, or their edges from 0 to T. This mesh is kept as it is, and a
        result that misses `tol` on it is returned, with `converged` false and its measured error.
        By default the mesh is adapted.
    epsilon : float, optional
        For "sweep": stop once the control moves by no more than this. A result that misses `tol`
        is then returned, as for a fixed mesh.
    damping : float, default 0
        For "sweep": the part of the old control that each iteration keeps, in [0, 1).
    max_iterations : int, default 200
        The most steps on the mean fields, of all strategies together.
    max_intervals : int, default 2000
        The most intervals in any one mesh, besides one for each time at which a term jumps or
        bends.
    max_seconds : float, optional
        When to give up. It stops searches, IPOPT and the certificate too. Certifying the best
        iterate may then add a quarter of this time, and one second. Compiling a game's functions,
        and any one factorisation, run to their end.
    workers : int, optional
        Share the classes among this many new processes, each of which takes about a second to
        start. By default there are none. With `executor`, it is the number of workers to divide
        the classes for: by default those of the Dask cluster, or one for each core.
    executor : concurrent.futures.Executor or distributed.Client, optional
        A pool of processes, a Dask client or a Dask client's executor, to use in place of new
        processes. It is left running. A pool of threads is refused, as IPOPT is not safe in them.
    progress : bool or callable, optional
        True shows a bar in a notebook or on a terminal, and nothing if standard error is piped.
        A function is called with each `Iteration`, which has `number`, `residual`, `intervals`
        and `seconds`.

    Returns
    -------
    Solution
        The equilibrium as functions of time, with its certificate.

    Raises
    ------
    InputError
        If an argument is not valid.
    ConvergenceError
        If the result misses `tol`, as when one of the three limits is reached. Its `best` is the
        best iterate.
    ConnectionError
        If a Dask client loses its scheduler.

    See Also
    --------
    solve_stationary : An equilibrium that does not change over time.
    compare : The methods side by side.

    Examples
    --------
    >>> eq = so.solve(so.seli(), method="indirect", tol=1e-5)
    >>> print(eq.converged, eq.mean_field("theta", 0.9).round(4))
    True 0.0086

    Start a nearby game from that result:

    >>> longer = so.solve(so.seli(horizon=1.0), "indirect", 1e-5, guess=eq)
    """
    check_game(game)
    check_name("method", method, METHODS)
    tol = check_tol(tol)
    check_progress(progress, "one Iteration")
    setup = discretisation(game, tol, scheme, degree, mesh, max_intervals, max_seconds)
    limit = check_count("max_iterations", max_iterations)
    if method != "sweep" and (epsilon is not None or damping != 0):
        raise InputError(f"epsilon and damping belong to method='sweep', not to {method!r}")
    with (
        shared_out(setup, workers, executor) as setup,
        reporting(progress, "Solving", Descent(tol)) as report,
    ):
        problem, history = Problem(game.system), History(limit, report)
        if method != "sweep":
            return _optimise(
                Run(game, problem, setup, _OPTIMISING[method](), method, tol, history), guess
            )
        _check_sweep(game, epsilon, damping)
        setup = replace(setup, skips_junctions=False)  # it iterates on the control itself
        algorithm = Algorithm1(_first_policy(game, guess), damping)
        run = Run(game, problem, setup, algorithm, method, tol, history)
        return run_sweeps(run, algorithm, epsilon)


@interrupts.watched()
@memory.reported()
def evaluate(
    game: Game, policy: Given, tol: float = 1e-8, *, max_seconds: float | None = None
) -> Solution:
    """Find what happens when everyone follows `policy`, and what a player gains by leaving it.

    Parameters
    ----------
    game : Game
        Its budgets bind only a player who deviates from the policy.
    policy : Solution or dict
        A solution whose controls to follow, or a dict with an entry for each control. An entry is a
        number, one number for each class, `Steps`, or a function from an array of times to an array
        of shape (len(t),) or (classes, len(t)). A stationary result's controls are held constant.
    tol : float, default 1e-8
        The largest error in the policy's outcome, measured as for `solve`.
    max_seconds : float, optional
        When to give up, as for `solve`.

    Returns
    -------
    Solution
        Its `value` is the cost of following the policy, and its `certificate.exploitability` is
        the most that a player gains by deviating. It need not be an equilibrium.

    Raises
    ------
    InputError
        If a control is missing, unknown or outside its bounds.
    ConvergenceError
        If the result misses `tol`.

    Notes
    -----
    A function of time is fitted by polynomials, adaptively. The fit finds jumps, and pulses that
    last longer than T/20,000 (T/1,000 with 10,000 classes). Give a shorter pulse as `Steps`.

    Examples
    --------
    >>> baseline = so.evaluate(so.seli(), {"alpha": 1.0}, tol=1e-4)
    >>> print(baseline.mean_field("theta", 0.9).round(2))
    0.94
    """
    tol = check_tol(tol)
    curve = policy_curve(check_game(game), policy, tolerances.for_given_policy(tol))
    setup = discretisation(game, tol, max_seconds=max_seconds)

    def rival_price(flow: MeanFieldFlow) -> Array:
        rival = Run(
            game, Problem(flow.system, field=flow.field), setup, Indirect(), "indirect", tol
        )
        return _iterate(rival).curves.price

    run = Run(game, Problem(game.system, curve), setup, FixedPolicy(curve), "fixed policy", tol)
    return _iterate(replace(run, rival_price=rival_price) if game.budgets else run)


@interrupts.watched()
@memory.reported()
def best_response(
    game: Game,
    mean_fields: Given,
    method: str = "direct",
    tol: float = 1e-8,
    *,
    max_seconds: float | None = None,
) -> Solution:
    """Find each class's optimal control against given mean fields.

    Parameters
    ----------
    game : Game
        The game whose players respond.
    mean_fields : Solution or dict
        A solution whose mean fields to take, or a dict that gives each mean field as a number,
        `Steps` or a function of time. A stationary result's are held constant.
    method : {"direct", "indirect"}, default "direct"
        As for `solve`.
    tol : float, default 1e-8
        The largest error in the best response, measured as for `solve`.
    max_seconds : float, optional
        When to give up, as for `solve`.

    Returns
    -------
    Solution
        The control, with the distribution and the values of a player who uses it. Its mean fields
        are the given ones, so it need not be an equilibrium. Against a mixed equilibrium many
        controls are best, and the equilibrium's own is returned.

    Raises
    ------
    InputError
        If a mean field is missing, unknown or outside the range that a population can give it.
    ConvergenceError
        If the result misses `tol`.

    Notes
    -----
    A function of time is fitted by polynomials, adaptively. The fit finds jumps, and pulses that
    last longer than T/20,000 (T/1,000 with 10,000 classes). Give a shorter pulse as `Steps`.

    Examples
    --------
    >>> fields = {"theta": lambda t: t / 100, "eta": 0.6}
    >>> reply = so.best_response(so.seli(), fields, "indirect", tol=1e-4)
    >>> reply.control("alpha", [0.0, 0.9]).shape
    (4, 2)
    """
    check_name("method", method, tuple(_OPTIMISING))
    tol = check_tol(tol)
    problem = Problem(
        check_game(game).system,
        field=field_curve(game, mean_fields, tolerances.for_given_fields(tol)),
    )
    setup = discretisation(game, tol, max_seconds=max_seconds)
    if isinstance(mean_fields, Solution) and (
        kept := _mixing_on(game, mean_fields, method, tol, setup)
    ):
        return kept
    return _optimise(Run(game, problem, setup, _OPTIMISING[method](), method, tol))


def _mixing_on(
    game: Game, mixed: Solution, method: str, tol: float, setup: Discretisation
) -> Solution | None:
    """Return a mixed equilibrium's own control, if the HJ equations confirm that it is optimal.

    Any other control on its arcs would do as well, and rounding alone would pick among them.
    """
    if not any(mixed.mixed) or (mixed.classes, mixed.controls) != (game.classes, game.controls):
        return None
    curve = mixed.curves.control
    problem = Problem(game.system, curve, mixed.curves.field)
    run = Run(game, problem, setup, FixedPolicy(curve), method, tol)
    start = cold_start(problem, setup)
    if mixed.curves.price.shape == start.flow.price.shape:
        start = replace(start, flow=replace(start.flow, price=mixed.curves.price))
    result = solve_to_tolerance(run, start)
    check = audit(game.spec, result, makes_fields=False)
    if (error := max(check.error_estimate, check.control_gap)) > tol:
        return None
    return replace(result, certificate=replace(check, error_estimate=error), mixed=mixed.mixed)


def _optimise(run: Run, guess: Given | None = None) -> Solution:
    """Solve. If the method itself fails, try the other one, only to say whether that would do."""
    try:
        return _iterate(run, guess)
    except ConvergenceError as error:
        if not isinstance(run.reason, Breakdown | Overgrown):
            raise
        (name,) = set(_OPTIMISING) - {run.name}
        enough = time.perf_counter() + max(run.history.seconds, _LEAST_TRIAL_SECONDS)
        setup = replace(run.setup, deadline=min(run.setup.deadline, enough))
        other = Run(run.game, run.problem, setup, _OPTIMISING[name](), name, run.tol)
        with suppress(ConvergenceError, InputError):
            if _iterate(other, guess).converged:
                error.args = (f"{error} The {name} method does solve this: use method={name!r}.",)
        raise error from None


def _iterate(run: Run, guess: Given | None = None) -> Solution:
    """Make a start from the guess, and run the strategies from there."""
    try:
        with interrupts.until(run.setup.deadline):
            start = _start(run, guess)
    except (Breakdown, Exhausted) as reason:
        raise run.failure(reason, None) from None
    result = solve_to_tolerance(run, start, guess)
    has_control_fields = bool(run.game.system.equations.formulas.control_fields)
    return _over_its_own_range(run, result) if has_control_fields else result


def _over_its_own_range(run: Run, result: Solution) -> Solution:
    """Solve again if the terms have narrow features in the range that the mean fields reached.

    Building a game searches for those, but the range of a mean field of controls is known only now.
    """
    system, values = run.problem.system, result.curves.field.across(np.linspace(0, 1, 9))
    wider = replace(system, reached=np.array([values.min(axis=(0, 1)), values.max(axis=(0, 1))]))
    is_known = np.array_equal(wider.levels.value, system.levels.value)
    if run.setup.edges is not None or is_known or not len(wider.levels.argument):
        return result
    run = replace(run, problem=replace(run.problem, system=wider, hints=result.hints))
    start = warm_start(run.problem, run.setup, result.curves, run.first_inner_tolerance)
    return solve_to_tolerance(run, start, result)


def _start(run: Run, guess: Given | None) -> Start:
    game = run.game
    if guess is None:
        return cold_start(run.problem, run.setup)
    if isinstance(guess, Solution):
        if guess.mean_fields != game.mean_fields:
            raise InputError(
                f"guess has the mean fields {brief(guess.mean_fields)}, "
                f"the game {brief(game.mean_fields)}"
            )
        return warm_start(run.problem, run.setup, guess.curves, run.first_inner_tolerance)
    if _names_controls(game, guess):
        field = forward(run, policy_curve(game, guess, tolerances.ROUGH), tolerances.ROUGH).field
    else:
        field = field_curve(game, guess, tolerances.ROUGH)
    return cold_start(run.problem, run.setup, field)


def _check_sweep(game: Game, epsilon: float | None, damping: float) -> None:
    if game.budgets:
        raise InputError("method='sweep' cannot price a budget; use 'direct' or 'indirect'")
    if epsilon is not None:
        check_positive("epsilon", epsilon)
    if not (isinstance(damping, Real) and 0 <= float(damping) < 1):
        raise InputError(f"damping must be in [0, 1), got {brief(damping)}")


def _first_policy(game: Game, guess: Given | None) -> Piecewise:
    """Return Algorithm 1's initial control, which by default is the middle of the bounds."""
    system = game.system
    if guess is None:
        bounded = np.isfinite(system.lower) & np.isfinite(system.upper)
        middle = (np.where(bounded, system.lower, 0.0) + np.where(bounded, system.upper, 0.0)) / 2
        middle = normalised(system.choices, np.clip(middle, system.lower, system.upper))
        guess = dict(zip(game.controls, middle.T, strict=True))
    if isinstance(guess, Solution) and (guess.classes, guess.controls) == (
        game.classes,
        game.controls,
    ):
        return guess.curves.control.stretched(game.horizon)
    return policy_curve(game, guess, tolerances.ROUGH)


def _names_controls(game: Game, guess: Any) -> bool:
    return isinstance(guess, Mapping) and not set(game.controls).isdisjoint(guess)
