"""What `plan` says about its result: as data for JSON, and as tables for people."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..io.scenario import Scenario
from ..results.levels import extremes, parameter_curve
from ..results.plan import Constraint
from ..results.solution import Solution
from . import summary
from .terminal import say, table

_MOST_SPANS, _MOST_STARTS, _MOST_OPTIMA = 3, 3, 8
_RATIO_DECIMALS = 6  # at most. It is rounded down, as it is a lower bound
_ERRORS_APART = 4  # tolerances by which two certified costs may differ through their errors alone


def record(
    scenario: Scenario, planned: Solution | None, failure: Exception | None
) -> dict[str, Any]:
    """Return the object of --json: that of `solve` less its baseline, and the planner's keys."""
    common = summary.record(scenario, planned, failure)
    del common["baseline"]
    own: dict[str, Any] = dict.fromkeys(
        ("players_cost", "planner_cost", "levers", "caps", "totals", "local_optima")
    )
    if planned is not None:
        own |= _costs(planned, planned.planner_cost)
        own["levers"] = {
            name: {"bounds": scenario.planner["levers"][name], **_range(planned, name)}
            for name in planned.levers
        }
        for key, levels in _levels(planned).items():
            own[key] = {
                name: _terms(item) | levels[name] for name, item in getattr(planned, key).items()
            }
        own["local_optima"] = [{"cost": x.cost, "starts": x.starts} for x in planned.local_optima]
    return common | own | {"equilibrium": None, "price_of_anarchy": None}


def comparison_record(
    scenario: Scenario, planned: Solution, eq: Solution, own_cost: float
) -> dict[str, Any]:
    """Return the keys of --json for the equilibrium, under which the planner pays `own_cost`."""
    is_same_game = not planned.levers and "running_cost" not in scenario.planner
    return {
        "equilibrium": {
            "method": eq.method,
            **summary.outcome_record(eq),
            **_costs(eq, own_cost),
            "class_costs": eq.class_costs,
            "levers": {name: _range(eq, name) for name in planned.levers},
            **_levels(eq),
        },
        "price_of_anarchy": _ratio(planned, eq) if is_same_game else None,
    }


def _ratio(planned: Solution, eq: Solution) -> float | None:
    """Bound the price of anarchy from below. That holds with caps, which only raise the cost."""
    if not planned.converged or planned.cost <= 0 or is_cheaper(eq, planned):
        return None
    return max(eq.cost / planned.cost, 1.0)


def is_cheaper(one: Solution, other: Solution) -> bool:
    """Tell whether `one` costs less than `other` by more than their errors can explain."""
    return one.cost < other.cost - _ERRORS_APART * one.tol * max(abs(one.cost), 1.0)


def _costs(solution: Solution, own_cost: float) -> dict[str, float]:
    players = float(solution.share @ solution.class_costs)
    return {"cost": players + own_cost, "players_cost": players, "planner_cost": own_cost}


def _terms(item: Constraint) -> dict[str, Any]:
    """A policy that was not refined has no multipliers, so nobody knows when it binds."""
    binding = None if math.isnan(item.shadow_price) else item.binding
    return {"limit": item.limit, "shadow_price": item.shadow_price, "binding": binding}


def _levels(solution: Solution) -> dict[str, dict[str, dict[str, float]]]:
    end = solution.horizon
    return {
        "caps": {name: {"peak": extremes(x.curve)[1]} for name, x in solution.caps.items()},
        "totals": {name: {"used": float(x.level(end))} for name, x in solution.totals.items()},
    }


def _range(solution: Solution, lever: str) -> dict[str, float]:
    return dict(zip(("least", "greatest"), extremes(parameter_curve(solution, lever)), strict=True))


def show(planned: Solution, eq: Solution | None, data: Mapping[str, Any]) -> None:
    """Print the plan beside any equilibrium. `data` is the record of the two."""
    summary.show_title(planned)
    summary.show_outcome(planned, "policy found", "planner", f"intervals {planned.intervals}")
    say()
    results, records = {"planner" if planned.converged else "best policy": planned}, [data]
    if eq is not None:
        results["equilibrium"] = eq
        records.append(data["equilibrium"])
    titles, solutions = list(results), results.values()

    costs = {"cost": "mean cost"}
    if planned.levers or any(own["planner_cost"] for own in records):
        costs = {"players_cost": "players' mean cost", "planner_cost": "planner's own cost"}
        costs["cost"] = "total cost"
    rows = [
        [label, *map(summary.certified_cost, solutions, (own[key] for own in records))]
        for key, label in costs.items()
    ]
    errors = ["error estimate", *(_figure(x.certificate.error_estimate) for x in solutions)]
    summary.show_headline(results, [*rows, errors], planned.horizon)
    if (ratio := data["price_of_anarchy"]) is not None:
        digits = min(summary.certified_decimals(planned), _RATIO_DECIMALS)
        say(f"Price of anarchy: at least {math.floor(ratio * 10**digits) / 10**digits:.{digits}f}")
    summary.show_families(planned, "planner at T", planned.horizon)

    _show_levers(titles, records)
    _show_limits("cap", "peak", titles, records)
    _show_limits("total", "used", titles, records)
    beside = [] if eq is None else [("in equilibrium", eq.class_costs)]
    by_class = dict(summary.class_totals(planned, beside))
    if math.isinf(planned.certificate.error_estimate):  # it was never refined
        by_class = {key: by_class[key] for key in ("share", "cost", *dict(beside))}
    summary.show_classes(planned, list(by_class.items()))
    summary.show_mixed(planned, "the planner is")
    _show_optima(data["local_optima"])


def _show_levers(titles: Sequence[str], records: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        [
            name,
            _span(*lever["bounds"]),
            *(_span(x["levers"][name]["least"], x["levers"][name]["greatest"]) for x in records),
        ]
        for name, lever in records[0]["levers"].items()
    ]
    if rows:
        say()
        table(["lever", "bounds", *titles], rows)


def _show_limits(
    kind: str, measure: str, titles: Sequence[str], records: Sequence[Mapping[str, Any]]
) -> None:
    rows = []
    for name, item in records[0][f"{kind}s"].items():
        levels = [own[f"{kind}s"][name][measure] for own in records]
        price, spans = item["shadow_price"], item["binding"]
        if spans is None:
            price = binds = "unknown"
        elif kind == "cap":
            binds = _times(spans)
        else:
            binds = "yes" if spans else "no"
        rows.append([name, item["limit"], *levels, price, binds])
    if rows:
        say()
        levels = [f"{measure}, {title}" for title in titles]
        table([kind, "limit", *levels, "shadow price", "binds"], rows)


def _show_optima(optima: Sequence[Mapping[str, Any]]) -> None:
    if not optima:
        return
    say()
    say(f"Local optima found: {len(optima)}. A cheaper one may exist")
    rows = [
        (f"{optimum['cost']:.6g}", summary.first_few(optimum["starts"], _MOST_STARTS))
        for optimum in optima[:_MOST_OPTIMA]
    ]
    table(["cost", "reached from"], rows, labels=2)
    if len(optima) > _MOST_OPTIMA:
        say(f"and {len(optima) - _MOST_OPTIMA} more, which --json lists")


def _times(spans: Sequence[tuple[float, float]]) -> str:
    return summary.first_few([_span(*span, ".6f") for span in spans], _MOST_SPANS) or "never"


def _span(first: float, last: float, digits: str = "z.6g") -> str:
    return " to ".join(dict.fromkeys(format(end, digits) for end in (first, last)))


def _figure(error: float) -> str:
    return f"{error:.1e}" if math.isfinite(error) else "not checked"
