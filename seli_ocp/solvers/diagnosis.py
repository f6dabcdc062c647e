"""Say why a solve failed and what to try, and say nothing for which there is no evidence."""

from __future__ import annotations

import math

import numpy as np

from ..certificate.check import Verdict
from ..errors import ConvergenceError
from ..numerics import EPSILON
from ..numerics.failures import Exhausted, OutOfSteps, OutOfTime, Overgrown
from ..response.accuracy import shared_cost
from ..response.response import Response
from ..results.names import Names
from ..results.solution import Solution
from ..systems.multiphase.search import MixedSearch

FAR_OFF = 1e-3  # a result with a larger error is not near an equilibrium
_REPRODUCED = 0.02  # two errors that agree to this fraction do not come from the meshes
_FLOATS = 1e4  # how many roundings a response's many operations may add up to
_CHATTERING = 4  # junctions that one control gains as the game is smoothed less
_CLOSE = 1e-2  # an iterate with a smaller error is worth asking for as it is


def error(method: str, tol: float, reason: Exception, best: Solution | None) -> ConvergenceError:
    """Word a failure: its reason, the best iterate's error, and what to try."""
    message = f"the {method} method did not reach tol={tol:g}: {reason}."
    estimate = math.inf if best is None else best.certificate.error_estimate
    if best is not None and math.isfinite(estimate):
        message += (
            f" The best iterate's error is about {estimate:.1e}, in {best.certificate.worst}."
        )
    shared = 0.0 if best is None else shared_cost(best.curves.value.coefficients[:, 0])
    if _FLOATS * EPSILON * shared > tol:
        message += (
            f" All states share a cost of about {shared:.0e}, whose rounding blurs the differences "
            "between them; it changes no decision, so subtract it."
        )
    if advice := getattr(reason, "advice", ""):
        return ConvergenceError(f"{message} {advice}", best)
    tries = [f"tol={10.0 ** math.ceil(math.log10(estimate)):g}"] if 0 < estimate < _CLOSE else []
    if isinstance(reason, OutOfSteps | OutOfTime | Overgrown):
        tries.append("a higher limit")
    if method == "sweep":
        tries += ["damping=0.5", "method='indirect', which is needed if players mix"]
    elif method == "direct" and isinstance(reason, OutOfTime):
        tries.append("method='indirect', which is quicker")
    elif not tries and method in ("direct", "indirect"):
        tries.append("guess= the solution of a nearby game")
    message += f" Try {', or '.join(tries)}." if tries else ""
    if best is not None and best.names.budgets and estimate >= _CLOSE:
        message += " Check also that each budget can be kept, and spent exactly at some price."
    return ConvergenceError(message, best)


def out_of_steps_after(stall: Exception, limit: OutOfSteps) -> Exhausted:
    """Explain a solve that was still trying other strategies when it reached its limit."""
    return Exhausted(
        f"{stall}, and no other strategy had helped when {limit}",
        "Try a higher limit, or guess= the solution of a nearby game.",
    )


def is_reproduced(error: float, earlier: float) -> bool:
    """Say whether two results on different meshes have the same error."""
    return abs(error / earlier - 1) < _REPRODUCED


def rounding_floor(response: Response, amplification: float) -> float:
    """Return the largest error that rounding can explain, given how much the game magnifies it."""
    sizes = np.abs(response.control).max(initial=1.0), response.gain.max(), response.mesh.horizon
    return (
        _FLOATS
        * EPSILON
        * float(max(*sizes, shared_cost(response.value)))
        * max(amplification, 1.0)
    )


def at_the_finest_meshes(estimate: float, floor: float) -> Exhausted:
    """Explain an error that the tightest inner tolerance leaves, given the `rounding_floor`."""
    if estimate <= floor:
        return Exhausted("double precision allows no better")
    return Exhausted("the finest meshes leave an error that is too large to be rounding")


def unfinished_arcs(search: MixedSearch, names: Names) -> Exhausted:
    """Explain a failed search whose least smoothed game shows singular arcs."""
    schedules = search.schedules
    class_index, control, start, end = max(
        search.singular_spans(), key=lambda span: span[3] - span[2]
    )
    text = (
        "players seem to mix, but the ends of the arcs could not all be placed: a smoothed game "
        f"keeps {names.controls[control]} of class {class_index + 1} off its bounds from about "
        f"t = {start:.4g} to {end:.4g}"
    )
    first, last = (np.diff(x.table, axis=0) != 0 for x in (schedules[0], schedules[-1]))
    if (added := last.sum(axis=0) - first.sum(axis=0)).max() >= _CHATTERING:
        times = schedules[-1].start[1:][last.reshape(len(last), -1)[:, added.argmax()]]
        text += (
            f"; ever shorter ones appear near t = {times[np.diff(times).argmin()]:.4g} as the game "
            "is smoothed less, as they do when a control chatters"
        )
    return Exhausted(
        text,
        "Try a nearby game's result as the guess, a small temperature, or a small cost that is "
        "quadratic in that control.",
    )


def unproved(verdict: Verdict) -> Exhausted:
    """Explain that the certificate could neither prove nor refute the minimum of H."""
    return Exhausted(
        "the global minimum of the Hamiltonian could not be established for "
        + verdict.certificate.worst,
        "Try narrower bounds, fewer coupled controls, or terms that are convex in them.",
    )


def disagreement(verdict: Verdict, tol: float, has_policy: bool) -> Exhausted:
    """Explain an error that stays the same on finer meshes."""
    check = verdict.certificate
    is_in_control = check.control_gap > tol and not has_policy
    size, place = (
        (check.control_gap, verdict.gap_place)
        if is_in_control
        else (check.error_estimate, check.worst)
    )
    return Exhausted(
        f"it and the HJ equations disagree, by {size:.1e} in {place}, and finer meshes do not "
        "change that",
        "One of the two is wrong there. Try so.compare, and check the game's terms.",
    )
