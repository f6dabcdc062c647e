"""Turn a user's functions of time (a policy, or mean fields) into piecewise polynomials."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, brief, check_name, listing
from ..model.game import Game
from ..model.values import Steps, numbers
from ..numerics import Array
from ..numerics.mesh import Mesh
from ..numerics.piecewise import Piecewise, approximate
from ..results.solution import Solution
from ..results.stationary import StationarySolution

# A solution to take them from, or each by name: a constant, `Steps`, or a function of time.
Given: TypeAlias = Solution | StationarySolution | Mapping[str, Any]

_MOST_INTERVALS = 20_000
_SUM_TOLERANCE = 1e-9
_PROBES = 20_000  # a pulse in a user's function is seen if it covers one of these


def policy_curve(game: Game, policy: Given, tolerance: float) -> Piecewise:
    """Return each class's controls as curves, after checking them against their bounds."""
    system = game.system
    if isinstance(policy, Solution):
        _check_matches(game, policy, "controls")
        if policy.classes != game.classes:
            raise InputError(f"the policy has {policy.classes} classes, the game {game.classes}")
        return policy.curves_within((system.lower, system.upper)).control
    bounds = system.lower[:, None], system.upper[:, None]
    common = fitted(game, policy, "control", game.controls, bounds, tolerance)
    cells, size, _ = common.coefficients.shape
    by_class = common.coefficients.reshape(cells, size, game.classes, -1).transpose(2, 0, 1, 3)
    mesh = Mesh.common(np.append(common.mesh.start, game.horizon), game.classes)
    return Piecewise(mesh, by_class.reshape(len(mesh), size, len(game.controls)))


def field_curve(game: Game, fields: Given, tolerance: float) -> Piecewise:
    """Return the mean fields as curves, after checking that a population can give them."""
    if isinstance(fields, Solution):
        _check_matches(game, fields, "mean_fields")
        return fields.curves.field
    return fitted(game, fields, "mean field", game.mean_fields, None, tolerance)


def check_guessed_fields(game: Game, guess: Solution | StationarySolution) -> None:
    """Refuse a guess whose mean fields are not the game's."""
    if (theirs := guess.mean_fields) != (ours := game.mean_fields):
        raise InputError(f"guess has the mean fields {brief(theirs)}, the game {brief(ours)}")


def _check_matches(game: Game, solution: Solution, attribute: str) -> None:
    for name in (attribute, "horizon"):
        theirs, ours = getattr(solution, name), getattr(game, name)
        if theirs != ours:
            raise InputError(
                f"the solution has {name} {brief(theirs)}, but the game has {brief(ours)}"
            )


def fitted(
    game: Game,
    given: Any,
    kind: str,
    names: tuple[str, ...],
    bounds: tuple[Array, Array] | None,
    tolerance: float,
) -> Piecewise:
    """Fit one curve to the named functions of time, each a `kind` such as "control".

    Without `bounds` they are mean fields, and must lie in the range of those.
    """
    if isinstance(given, StationarySolution):
        given = constants(game, given, kind)
    if not isinstance(given, Mapping):
        raise InputError(
            f"give a solution, or a dict with each {kind} ({listing(names)}); got {brief(given)}"
        )
    known = dict.fromkeys(names)
    for name in given:
        check_name(kind, name, known)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"the {kind} {missing[0]!r} is missing")
    rows = 1 if bounds is None else len(bounds[0])

    def sample(t: Array) -> Array:
        values = np.empty((rows, len(t), len(names)))
        for k, name in enumerate(names):
            values[..., k] = _values(name, given[name], t, rows)
        lower, upper = np.broadcast_arrays(*(bounds or game.system.field_range(t)), values)[:2]
        bad = ~(np.isfinite(values) & (values >= lower - 1e-12) & (values <= upper + 1e-12))
        if bad.any():
            at = tuple(np.argwhere(bad)[0])
            raise InputError(
                f"{names[at[2]]} must be in [{lower[at]:g}, {upper[at]:g}], "
                f"got {values[at]} at t = {t[at[1]]:.4g}"
            )
        if kind == "control":
            _check_sums(game, values, t)
        return values.transpose(1, 0, 2).reshape(len(t), -1)

    jumps = [
        t for x in given.values() if isinstance(x, Steps) for t in x.times if 0 < t < game.horizon
    ]
    edges = np.union1d([0.0, game.horizon, *jumps], game.system.breakpoints)
    probes = min(_PROBES, 10**7 // rows) if any(map(callable, given.values())) else 0
    curve = approximate(sample, edges, tolerance, _MOST_INTERVALS, probes)
    if curve is None:
        raise InputError(
            f"the given {kind}s are too rough to follow in {_MOST_INTERVALS} intervals"
        )
    return curve


def constants(game: Game, rest: StationarySolution, kind: str) -> dict[str, Array]:
    """Return a stationary result's mean fields or controls by name, to be held for all times."""
    if kind == "mean field":
        return dict(zip(rest.mean_fields, rest.profile.field, strict=True))
    if rest.classes != game.classes:
        raise InputError(f"the policy has {rest.classes} classes, the game {game.classes}")
    return dict(zip(rest.controls, rest.profile.control.T, strict=True))


def _check_sums(game: Game, control: Array, t: Array) -> None:
    for choice, options in zip(game.spec.choices, game.system.choices, strict=True):
        total = control[..., options].sum(axis=-1)
        if (is_off := np.abs(total - 1) > _SUM_TOLERANCE).any():
            raise InputError(
                f"{' + '.join(choice.options)} must be 1, as they are a choice's probabilities; "
                f"got {total[is_off][0]:.12g} at t = {t[np.argwhere(is_off)[0, 1]]:.4g}"
            )


def _called(function: Callable[[Any], Any], t: Array) -> Array:
    """Call a function on all times at once or, if it uses `if` or `math`, on each in turn."""
    try:
        return np.asarray(function(t), dtype=float)
    except (TypeError, ValueError):
        return np.array([function(time) for time in t.tolist()], dtype=float).T


def _values(name: str, given: Any, t: Array, rows: int) -> Array:
    if isinstance(given, Steps):
        levels = np.stack(
            [_values(name, level, t[:1], rows)[:, 0] for level in given.values], axis=1
        )
        return levels[:, np.searchsorted(given.times, t, side="right")]
    if not callable(given):
        values = numbers(name, given)[..., None]
    else:
        try:
            values = _called(given, t)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"{name} must be a function of time alone that returns numbers, such as "
                f"lambda t: 2 * t; calling it failed: {error!s:.120}"
            ) from error
    try:
        return np.broadcast_to(values, (rows, len(t)))
    except ValueError:
        got = f"shape {values.shape} for {len(t)} times" if callable(given) else brief(given)
        allowed = "one value" if rows == 1 else f"one value, or one for each of {rows} classes,"
        raise InputError(f"{name} needs {allowed} at each time; got {got}") from None
