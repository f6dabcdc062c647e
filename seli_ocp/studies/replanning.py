"""`replan`: solve one window after another, each from where the last left the population."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ConvergenceError, InputError, brief, check_count, check_name, naming
from ..model.game import Game
from ..model.values import Steps
from ..numerics import Array
from ..numerics.history import Iteration
from ..numerics.mesh import FIXED, JUNCTION, Mesh
from ..numerics.piecewise import Piecewise
from ..results.certificate import Certificate
from ..results.curves import Curves
from ..results.result import Row
from ..results.solution import Solution
from ..solvers.api import solve
from ..solvers.options import check_game, check_tol
from ..solvers.progress import Descent, check_progress, reporting
from .settings import with_settings

_MOST_WINDOWS = 10_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replanned(Solution):
    """The result of `replan`: its windows, joined into one `Solution` over their total time.

    Each window is certified as an equilibrium from its own start, and `certificate` holds the worst
    figure of any. The whole is no equilibrium of a longer game: a player looks ahead, and `value`
    counts costs, only to the end of the current window. `cost` is the sum over windows, each
    discounted to the start of the first.

    It has all the members of a `Solution`. Its `game` is None, and `save` keeps the joined curves
    but not `windows`.

    Attributes
    ----------
    windows : tuple of Solution
        Each window's own solution, whose time starts from 0.
    starts : numpy.ndarray
        The time at which each window begins.
    """

    windows: tuple[Solution, ...]
    starts: Array

    def _repr_html_(self, *more: Row) -> str:
        return super()._repr_html_(("windows, each certified by itself", len(self.windows)), *more)


def replan(
    game: Game,
    windows: int | Sequence[Mapping[str, Any]],
    *,
    restart_clock: bool = False,
    progress: Callable[[int, Iteration], None] | bool | None = None,
    **options: Any,
) -> Replanned:
    """Solve over the game's horizon, restart from the distribution reached, and repeat.

    Parameters
    ----------
    game : Game
        The first window's game.
    windows : int or sequence of dict
        How many windows; or, for each, a dict of the parameters that change as it begins. A change
        lasts until it is changed again, and no player foresees it. "horizon" is a window's length.
        "discount" is the game's discount, unless the game has a parameter of that name.
    restart_clock : bool, default False
        In the game's terms and `Steps`, t is the time since the first window began. If this is
        true, it is the time since the current window began.
    progress : bool or callable, optional
        True shows a bar in a notebook or on a terminal, and nothing if standard error is piped.
        A function is called as `progress(window, iteration)`, with the window's index from 0 and
        each `Iteration`.
    **options
        Arguments of `solve`, such as `method`, `tol` and `executor`.

    Returns
    -------
    Replanned
        A `Solution` over the windows' total time.

    Raises
    ------
    InputError
        Before any window is solved: if one names an unknown parameter or changes the shares.
    ConvergenceError
        If a window fails. The message names it, and `best` joins the windows up to that one.

    Examples
    --------
    >>> windows = [{}, {"attack_rate": 0.3}]
    >>> mission = so.replan(so.seli(), windows, method="indirect", tol=1e-3)
    >>> print(mission.starts, mission.horizon)
    [0.  0.9] 1.8
    """
    check_progress(progress, "(window, iteration)")
    known = inspect.signature(solve).parameters
    for name in options:
        check_name("option", name, list(known)[1:])
    solved: list[Solution] = []
    games = _games(check_game(game), windows, restart_clock)
    descent = Descent(check_tol(options.get("tol", known["tol"].default)))

    def describe(index: int, step: Iteration) -> tuple[float, str]:
        return descent.among(index, len(games), f"window {index + 1}/{len(games)}", step)

    with reporting(progress, "Re-planning", describe) as report:
        for index, each in enumerate(games):
            if solved:
                each = each.with_initial(_final_distribution(solved[-1]))
            own = None if report is None else partial(report, index)
            try:
                solved.append(solve(each, progress=own, **options))
            except ConvergenceError as error:
                best = None if error.best is None else _stitch([*solved, error.best], games)
                raise ConvergenceError(f"in window {index + 1}, {error}", best) from None
        return _stitch(solved, games)


def _games(game: Game, windows: Any, restart_clock: bool) -> list[Game]:
    """Every window's game, so that a mistake in the last is found before the first is solved."""
    if isinstance(windows, str) or not isinstance(windows, Sequence):
        windows = [{}] * check_count("windows (unless a list of dicts)", windows, 1, _MOST_WINDOWS)
    check_count("the number of windows", len(windows), 1, _MOST_WINDOWS)
    games: list[Game] = []
    start = 0.0
    for number, changes in enumerate(windows, 1):
        with naming(f"in window {number}"):
            if not (isinstance(changes, Mapping) and all(isinstance(k, str) for k in changes)):
                raise InputError(f"give a dict of parameters, got {brief(changes)}")
            game = with_settings(game, changes) if changes else game
            if games and not np.array_equal(game.share, games[0].share):
                raise InputError(f"the classes' shares must stay the same, got {brief(game.share)}")
            games.append(game if restart_clock else _starting_at(game, start))
        start += game.horizon
    return games


def _starting_at(game: Game, start: float) -> Game:
    """The game as seen from `start`: its terms at t are the given game's at `start` + t."""
    time, has_changed = game.spec.time, False

    def later(item: Any) -> Any:
        nonlocal has_changed
        if isinstance(item, Steps):
            has_changed = True
            return Steps([t - start for t in item.times], item.values)
        if isinstance(item, ca.SX) and ca.depends_on(item, time):
            has_changed = True
            return ca.substitute(item, time, time + start)
        if isinstance(item, Mapping):
            return {key: later(value) for key, value in item.items()}
        if is_dataclass(item) and not isinstance(item, type):
            return replace(item, **later(vars(item)))
        return item

    # The clock itself is set aside, as a term may be that very symbol.
    spec = replace(later(replace(game.spec, time=ca.SX(0))), time=time)
    return Game(spec) if has_changed else game


def _final_distribution(solution: Solution) -> dict[str, Array]:
    masses = np.clip(solution.curves.mass(*solution.times_and_classes(solution.horizon)), 0.0, 1.0)
    return dict(zip(solution.states, masses.T / masses.sum(axis=1), strict=True))


def _total_costs(windows: list[Solution], games: list[Game]) -> Array:
    """Each class's, discounted through the earlier windows at the rates that held in those."""
    total, weight = np.zeros(windows[0].classes), np.ones(windows[0].classes)
    for window, game in zip(windows, games, strict=False):
        total += weight * window.class_costs
        weight *= np.exp(-game.discount * game.horizon)
    return total


def _stitch(windows: list[Solution], games: list[Game]) -> Replanned:
    first = windows[0]
    edges = np.cumsum([0.0, *(window.horizon for window in windows)])
    stored = [window.without_game().stored for window in windows]
    bounds = _envelope([window.control_bounds for window in windows])
    parts = [window.curves_within(bounds) for window in windows]
    curves = {
        name: _joined([getattr(part, name) for part in parts], edges)
        for name in ("field", "mass", "value", "control")
    }
    history: list[Iteration] = []
    seconds = 0.0
    for window in windows:
        steps = enumerate(window.history, len(history) + 1)
        history += [step._replace(number=k, seconds=seconds + step.seconds) for k, step in steps]
        seconds += window.seconds
    return Replanned(
        game=None,
        method=first.method,
        tol=first.tol,
        certificate=_worst([window.certificate for window in windows]),
        history=tuple(history),
        seconds=seconds,
        share=first.share,
        class_costs=_total_costs(windows, games),
        junctions=_junctions(windows, edges),
        mixed=[
            [
                span._replace(start=float(edge + span.start), end=float(edge + span.end))
                for window, edge in zip(windows, edges, strict=False)
                for span in window.mixed[class_index]
            ]
            for class_index in range(first.classes)
        ],
        ipopt_iterations=sum(window.ipopt_iterations for window in windows),
        restarts=sum(window.restarts for window in windows),
        windows=tuple(windows),
        starts=edges[:-1],
        # A budget is renewed in each window, and has its price there.
        names=replace(first.names, budgets=()),
        curves=Curves(price=np.empty((first.classes, 0)), **curves),
        control_bounds=bounds,
        field_bounds=_envelope([window.field_bounds for window in windows]),
        stored={name: _joined([each[name] for each in stored], edges) for name in stored[0]},
        stored_parameters=first.parameters,
    )


def _joined(curves: list[Piecewise], edges: Array) -> Piecewise:
    """Curves one after another, for each class."""
    size, meshes, coefficients = max(curve.size for curve in curves), [], []
    for curve, start in zip(curves, edges, strict=False):
        mesh = curve.mesh
        origin = np.where(mesh.origin == JUNCTION, JUNCTION, FIXED)
        meshes.append(Mesh(mesh.class_index, start + mesh.start, start + mesh.end, origin))
        coefficients.append(np.pad(curve.coefficients, [(0, 0), (0, size - curve.size), (0, 0)]))
    whole = Piecewise(Mesh.join(meshes), np.concatenate(coefficients))
    order = np.argsort(whole.mesh.class_index, kind="stable")
    # Far from 0, rounding can close up the shortest cells.
    return whole.take(order[whole.mesh.width[order] > 0])


def _junctions(windows: list[Solution], edges: Array) -> list[Array]:
    """The windows' own, and each restart at which a control jumps."""
    times: list[list[float]] = [[] for _ in range(windows[0].classes)]
    for index, window in enumerate(windows):
        jumps = np.zeros(window.classes, dtype=bool)
        if index:
            last = windows[index - 1]
            before = last.controls_at(*last.times_and_classes(last.horizon))
            after = window.controls_at(*window.times_and_classes(0.0))
            jumps = (np.abs(after - before) > 10 * window.tol).any(axis=1)
        for own, inside, has_jump in zip(times, window.junctions, jumps, strict=True):
            own += [edges[index]] * int(has_jump) + list(edges[index] + inside)
    return [np.unique(own) for own in times]


def _worst(certificates: list[Certificate]) -> Certificate:
    index = int(np.argmax([each.error_estimate for each in certificates]))
    return replace(
        certificates[index],
        exploitability=max(each.exploitability for each in certificates),
        control_gap=max(each.control_gap for each in certificates),
        worst=f"window {index + 1}: {certificates[index].worst}",
    )


def _envelope(bounds: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    lower, upper = zip(*bounds, strict=True)
    return np.min(lower, axis=0), np.max(upper, axis=0)
