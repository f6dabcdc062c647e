"""`verify`: certify a finished result against a game, without solving anything anew."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..certificate.audit.stationary import audit_stationary
from ..certificate.audit.timed import audit
from ..certificate.check import Verdict, certify
from ..certificate.mixed import certify_mixed
from ..certificate.stationary.check import certify_stationary
from ..errors import InputError, brief
from ..model.checks import check_autonomous
from ..model.game import Game
from ..numerics import interrupts, memory
from ..numerics.failures import Breakdown, Exhausted
from ..numerics.piecewise import Piecewise
from ..response.problem import Problem
from ..results.certificate import Certificate, unchecked
from ..results.names import Names
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from . import tolerances
from .options import check_game, discretisation

# Of the horizon. In a game with other numbers, a bang-bang control's jump is looked for this far.
_LATEST = 0.02


@interrupts.watched()
@memory.reported()
def verify(game: Game, result: Solution | StationarySolution) -> Certificate:
    """Measure how far a result is from an equilibrium of a game.

    The result's own certificate plays no part. The checks are those of a solve, at the result's
    `tol`, and they include the audit against the game's raw terms.

    Parameters
    ----------
    game : Game
        It must have the result's states, controls, mean fields, budgets and number of classes. Its
        terms and numbers may differ from those of the game that was solved. If its horizon differs,
        the result is stretched to it.
    result : Solution or StationarySolution
        Fresh or loaded. One from `evaluate`, `best_response` or `replan` is also judged as a claim
        to be an equilibrium.

    Returns
    -------
    Certificate
        A large error is reported, and not raised. It is infinite if it could not be measured, and
        `worst` then says why.

    Raises
    ------
    InputError
        If the result's names or classes are not the game's, if it is a planner's, or if it is
        stationary and the game varies in time.

    Examples
    --------
    >>> eq = so.solve(so.seli(), method="indirect", tol=1e-6)
    >>> so.verify(so.seli(), eq).error_estimate <= 1e-6
    True
    >>> so.verify(so.seli(attack_rate=0.201), eq).error_estimate <= 1e-6
    False
    """
    _check_matches(check_game(game), result)
    if isinstance(result, StationarySolution):
        check_autonomous(game.spec, game.system)
        result = _with_values_for(game, result)
        checked = certify_stationary(game.system, result.profile, Names.of(game)).certificate
        return audit_stationary(game.spec, replace(result, certificate=checked))
    curves = result.curves_within((game.system.lower, game.system.upper))
    check: Callable[..., Verdict] = partial(certify, latest=_LATEST * game.horizon)
    if any(result.mixed):
        check = partial(certify_mixed, start=_on_the_bounds_of(game, result))
    result = replace(result, curves=curves.stretched(game.horizon))
    return audit(game.spec, replace(result, certificate=_checked(check, game, result)))


def _on_the_bounds_of(game: Game, result: Solution) -> Piecewise:
    """Return a mixed result's control, put on the game's bounds wherever it rests on its own.

    The check would otherwise take an arc on a bound that has moved for one on which players mix.
    """
    control, system = result.curves.control, game.system
    coefficients, classes = control.coefficients.copy(), control.mesh.class_index
    level, is_constant = control.coefficients[:, 0], ~coefficients[:, 1:].any(axis=1)
    for old, new in zip(result.control_bounds, (system.lower, system.upper), strict=True):
        rests = (
            is_constant
            & np.isclose(level, old[classes])
            & (np.isfinite(new) & (new != old))[classes]
        )
        coefficients[:, 0][rests] = new[classes][rests]
    return replace(control, coefficients=coefficients).stretched(game.horizon)


def _with_values_for(game: Game, result: StationarySolution) -> StationarySolution:
    """Shift the values of each class that has a discount in only one of the result and the game.

    With no discount the values have mean zero. With a discount ρ, their mean is the cost over ρ.
    """
    discount, profile = game.system.discount, result.profile
    had, has = result.discount > 0, discount > 0
    shift = np.divide(result.class_costs, discount, where=has & ~had, out=np.zeros(len(has)))
    shift -= np.where(had & ~has, (profile.mass * profile.value).sum(axis=1), 0.0)
    return replace(result, profile=profile._replace(value=profile.value + shift[:, None]))


def _checked(check: Callable[..., Verdict], game: Game, result: Solution) -> Certificate:
    tol = result.tol
    tolerance = tolerances.for_certificate(tolerances.for_newton(tol, game.system))
    given = Problem(game.system), result.curves, tolerance, tol, Names.of(game)
    try:
        return check(*given, discretisation(game, tol)).certificate
    except (Breakdown, Exhausted) as reason:
        return unchecked(reason)


def _check_matches(game: Game, result: Any) -> None:
    if not isinstance(result, Solution | StationarySolution):
        raise InputError(
            f"result must come from solve, solve_stationary or load; got {brief(result)}"
        )
    if isinstance(result, Solution) and result.method == "planner":
        raise InputError(
            "a planner's result is no equilibrium, and does not hold the terms that the planner "
            "minimised; see its own certificate, or use evaluate(game, result) for what a player "
            "gains by leaving it"
        )
    ours, theirs = Names.of(game), result.names
    for kind in ("states", "controls", "mean_fields", "budgets"):
        if getattr(ours, kind) != getattr(theirs, kind):
            raise InputError(
                f"the result has the {kind.replace('_', ' ')} {brief(getattr(theirs, kind))}, but "
                f"the game has {brief(getattr(ours, kind))}"
            )
    if result.classes != game.classes:
        raise InputError(f"the result has {result.classes} classes, but the game {game.classes}")
