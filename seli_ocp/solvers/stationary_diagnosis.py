"""Say why a game has no stationary result, and what to try."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ..errors import ConvergenceError, InputError, listing
from ..model.closed_sets import ClosedSets
from ..model.game import Game
from ..numerics.failures import Breakdown, Exhausted, OutOfTime
from ..results.stationary import StationarySolution
from ..systems.stationary.chains import long_run, responded
from ..systems.stationary.system import FAR
from ..systems.stationary.terms import Point, Terms
from .diagnosis import looser_tol, summary
from .stationary_strategies import RootFinder

_MOST_SETS = 6  # named in a message
_CLOSE = 1e-4  # a result with a smaller error is worth asking for as it is
_FADING = 1e-4  # what the flow leaves of a mass that fades like 1/t
_NUDGE = 0.02  # of a mean field's range: enough to cross the switch at which the flow chatters
_GUESS = "guess= a nearby game's stationary result, or a solution over a long horizon"


class ClosedSetsError(InputError):
    """The stationary equations leave open how many players end in each closed set."""


def check_closed_sets(game: Game, sets: ClosedSets) -> None:
    """Refuse a long run that the stationary equations do not determine."""
    for is_at_fault, why in (
        (
            sets.depends_on_path,
            "How many players end in each depends on the whole path there, as the rate {} changes "
            "along it. Use solve with a long horizon, or add transitions that connect the sets",
        ),
        (
            sets.is_contested,
            "Players choose between them by the rate {}, and with no discount their values cannot "
            "be compared. Give the game a discount, or add transitions that connect the sets",
        ),
    ):
        for class_index in np.flatnonzero(is_at_fault.any(axis=1)).tolist():
            ends = sorted(map(sets.ends, np.flatnonzero(is_at_fault[class_index]).tolist()))
            rate = " or ".join(f"{game.states[i]}→{game.states[j]}" for i, j in ends[:_MOST_SETS])
            whose = "the game" if game.classes == 1 else f"class {class_index + 1}"
            raise ClosedSetsError(
                f"in the long run {whose} has several closed sets of states, which players never "
                f"leave: {_named(game, sets, class_index)}. {why.format(rate)}"
            )


def _named(game: Game, sets: ClosedSets, class_index: int) -> str:
    member, states = sets.member.reshape(game.classes, -1)[class_index], np.array(game.states)
    own = np.unique(member[member >= 0])
    shown = ", ".join(f"{{{listing(states[member == k].tolist())}}}" for k in own[:_MOST_SETS])
    return shown if len(own) <= _MOST_SETS else f"{shown} and {len(own) - _MOST_SETS:,} more"


def error(tol: float, reason: Exception, best: StationarySolution | None) -> ConvergenceError:
    """Word the failure of a stationary solve, and say what to try."""
    advice = (
        "Try a higher limit." if isinstance(reason, OutOfTime) else getattr(reason, "advice", "")
    )
    advice = advice or f"Try {looser_tol(best, _CLOSE) or _GUESS}."
    return ConvergenceError(
        f"{summary('the stationary equilibrium', tol, reason, best)} {advice}", best
    )


def unsettled(game: Game, finder: RootFinder, best: StationarySolution | None) -> Exhausted:
    """Explain why every strategy has failed, from the points at which they ended."""
    terms, point = finder.terms, finder.last
    for place in np.flatnonzero(terms.is_priced_out(point)):
        class_index, budget = divmod(int(place), len(game.budgets))
        limit = game.system.limit[class_index, budget] / game.horizon
        used = limit + terms.overspending(point)[place]
        whose = "players" if game.classes == 1 else f"players of class {class_index + 1}"
        reason = (
            f"no price makes {whose} keep the budget {game.budgets[budget]}: they still use "
            f"{used:.4g} per unit time, and its limit divided by the horizon is {limit:.4g}"
        )
        return Exhausted(reason, "Raise the limit.")
    for rest in finder.rests[:1] + finder.rests[-1:]:
        mass = np.where(rest.mass > _FADING, rest.mass, 0.0)
        check_closed_sets(game, ClosedSets.of(game.system, mass, rest.control))
    choice = terms.choice(point)
    for k in np.flatnonzero(~np.isfinite(choice.control).all(axis=0)):
        reason = f"the Hamiltonian has no minimum, as {game.controls[k]} can grow without bound"
        return Exhausted(reason, "Bound that control, or give it a convex cost.")
    found = (_jumping_control(terms, x) for x in finder.restless)
    if (jumping := next((x for x in found if x is not None), None)) is not None:
        reason = (
            f"the best {game.controls[jumping]} jumps between two values as the mean fields change,"
            " and no value between them is optimal, so some players would have to take each"
        )
        return Exhausted(reason, "Declare those two with Model.choice, which can mix them.")
    if not finder.rests and game.system.equations.thresholds is not None:
        reason = "the population does not come to rest"
        advice = "If a term jumps with a mean field there may be no equilibrium; smooth the jump."
        return Exhausted(reason, advice)
    if best is not None and math.isinf(best.certificate.error_estimate):
        return Exhausted(f"the result was {best.certificate.worst}")
    return Exhausted(finder.reason)


def _jumping_control(terms: Terms, point: Point) -> int | None:
    """Find a control whose best value jumps over a ridge of H as the mean fields move on."""
    with suppress(Breakdown):
        ahead = terms.drift(point._replace(mass=long_run(terms, point)))
        ahead *= _NUDGE / (np.abs(ahead) / terms.scales.field).max(initial=_NUDGE)
        after = responded(terms, point._replace(field=point.field + ahead))
        between = after._replace(control=(point.control + after.control) / 2)
        ends = (terms.generator(after._replace(control=x.control))[2] for x in (point, after))
        ridge = terms.generator(between)[2] - sum(ends) / 2
        has_ridge = ridge > _NUDGE**2 * terms.scales.cost[:, None]
        jump = np.abs(after.control - point.control) / terms.width
        jump *= has_ridge.ravel()[terms.control_state].reshape(jump.shape)
        if jump.max(initial=0.0) > FAR:
            return int(jump.max(axis=0).argmax())
    return None
