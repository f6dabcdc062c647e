"""What `solve` says about a timed or a stationary result, as data for JSON and as tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from ..errors import listing
from ..io.scenario import Scenario
from ..numerics import Array
from ..results.certificate import Certificate
from ..results.names import alone, families
from ..results.result import Result
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from ..version import __version__
from .terminal import class_table, say, say_hidden_classes, table

_MOST_JUNCTIONS = 3
_MOST_MIXED = 12  # spans of time, or classes of a stationary result
_BY_CLASS = ("control", "distribution", "output")  # the kinds of quantity in a table of classes


def _common_record(
    scenario: Scenario, eq: Result | None, failure: Exception | None
) -> dict[str, Any]:
    """Return the keys of --json that every solve has, also one that failed and left no iterate."""
    unknown = Certificate(math.inf, math.inf, math.inf)
    return {
        "converged": failure is None,
        "message": None if failure is None else str(failure),
        "game": scenario.game.name,
        "classes": scenario.game.classes,
        "certificate": asdict(unknown if eq is None else eq.certificate),
        **{name: getattr(eq, name, None) for name in ("tol", "cost", "seconds")},
        "notes": scenario.notes,
        "files": [],
        "version": __version__,
    }


def record(scenario: Scenario, eq: Solution | None, failure: Exception | None) -> dict[str, Any]:
    """Return the object of --json for a solve over a horizon."""
    game = scenario.game
    work = ("method", "iterations", "ipopt_iterations", "restarts", "intervals")
    return _common_record(scenario, eq, failure) | {
        "horizon": game.horizon,
        "discount": game.discount,
        "final": dict.fromkeys(game.mean_fields)
        if eq is None
        else _named(eq, "mean_field", eq.horizon),
        **{name: getattr(eq, name, None) for name in work},
        "by_class": None if eq is None else _by_class(eq),
        "baseline": None,
    }


def stationary_record(
    scenario: Scenario, rest: StationarySolution | None, failure: Exception | None
) -> dict[str, Any]:
    """Return the object of --json for a stationary solve."""
    game = scenario.game
    data = _common_record(scenario, rest, failure) | {
        "stationary": True,
        "mean_fields": dict.fromkeys(game.mean_fields),
        "shadow_prices": dict.fromkeys(game.budgets),
        "by_class": None,
    }
    if rest is not None:
        data["mean_fields"] = _named(rest, "mean_field")
        data["shadow_prices"] = rest.shadow_prices
        data["by_class"] = {
            "name": rest.class_names,
            "share": rest.share,
            "discount": rest.discount,
            "cost": rest.class_costs,
            "mixed": rest.mixed,
            **{kind: _named(rest, kind) for kind in ("control", "distribution", "value", "output")},
        }
    return data


def _names(eq: Result, kind: str) -> Sequence[str]:
    """Return the names that go with a kind of quantity, such as the states for "value"."""
    return eq.states if kind in ("distribution", "value") else getattr(eq, f"{kind}s")


def _named(eq: Result, kind: str, *t: float) -> dict[str, Array]:
    """Return each quantity of one kind by its name, at the time `t` if the result has times."""
    names = _names(eq, kind)
    return dict(zip(names, getattr(eq, kind)(names, *t), strict=True))


def outcome_record(solution: Solution) -> dict[str, Any]:
    """Return the keys of --json for a result that is shown beside the main one."""
    return {
        "final": _named(solution, "mean_field", solution.horizon),
        "certificate": asdict(solution.certificate),
        "cost": solution.cost,
    }


def _by_class(eq: Solution) -> dict[str, Any]:
    return {
        "name": eq.class_names,
        "share": eq.share,
        "cost": eq.class_costs,
        "junctions": eq.junctions,
        "mixed": [[span._asdict() for span in spans] for spans in eq.mixed],
        "shadow_prices": _budget_prices(eq),
        **{f"final_{kind}": _named(eq, kind, eq.horizon) for kind in _BY_CLASS},
    }


def _budget_prices(eq: Solution) -> dict[str, Array]:
    """Return the budgets' prices by class, without those of a planner's caps and totals."""
    prices = eq.shadow_prices
    return {name: prices[name] for name in eq.names.budgets}


def show(eq: Solution, baseline: Solution | None, policy: Mapping[str, Any]) -> None:
    """Print a result over a horizon, beside any `baseline` that follows the fixed `policy`."""
    show_title(eq)
    work = [f"{eq.method} method", f"iterations {eq.iterations}"]
    if eq.method == "direct":
        work.append(f"IPOPT iterations {eq.ipopt_iterations}")
    show_outcome(eq, "iterate", *work, f"intervals {eq.intervals}")
    if eq.restarts:
        say(f"Restarts in a deeper basin that the certificate found: {eq.restarts}")
    _show_certificate(eq, "at any time")
    results = {"equilibrium" if eq.converged else "best iterate": eq}
    if baseline is not None:
        results[f"baseline {', '.join(f'{k}={_short(v)}' for k, v in policy.items())}"] = baseline
    costs = [certified_cost(x, x.cost) for x in results.values()]
    show_headline(results, [["mean cost", *costs]], eq.horizon)
    show_families(eq, "at T", eq.horizon)
    show_classes(eq, _columns(eq, _BY_CLASS, "{}(T)", eq.horizon), class_totals(eq))
    show_mixed(eq, "players are")


def show_stationary(rest: StationarySolution) -> None:
    say(f"{rest.names.game}: {_count_classes(rest)}, stationary")
    show_outcome(rest, "result")
    _show_certificate(rest, "in any class")
    results = {"equilibrium" if rest.converged else "best result": rest}
    show_headline(results, [["cost per unit time", certified_cost(rest, rest.cost)]])
    show_families(rest, "")
    totals = [(key, [f"{x:.6g}" for x in getattr(rest, key)]) for key in ("share", "discount")]
    prices = [(f"price of {name}", price) for name, price in rest.shadow_prices.items()]
    values = _columns(rest, ["value"], "value in {}")
    costs = [*totals, ("cost", rest.class_costs), *prices, *values]
    show_classes(rest, _columns(rest, _BY_CLASS, "{}"), costs)
    if values and not rest.discount.all():
        say("(With no discount, values are relative to their mean.)")
    mixed = [(name, own) for name, own in zip(rest.class_names, rest.mixed, strict=True) if own]
    if mixed:
        say()
    for name, controls in mixed[:_MOST_MIXED]:
        say(f"Mixed: {name} is indifferent about {listing(controls)}")
    if len(mixed) > _MOST_MIXED:
        say(f"and {len(mixed) - _MOST_MIXED} more classes, which --json lists")


def _columns(eq: Result, kinds: Sequence[str], title: str, *t: float) -> list[tuple[str, Any]]:
    """Return a column for `show_classes` for each quantity that is not in a family of many."""
    tables = (_named(eq, kind, *t) for kind in kinds)
    return [(title.format(name), values[name]) for values in tables for name in alone(list(values))]


def show_outcome(eq: Solution | StationarySolution, best: str, *work: str) -> None:
    """Say whether the solve converged, and what it took. `best` is what a failed one left."""
    outcome = "Converged" if eq.converged else f"NOT CONVERGED. This is the best {best}"
    say(f"{outcome} ({'; '.join([*work, f'{eq.seconds:.2f} s'])})")


def show_title(eq: Solution) -> None:
    say(f"{eq.names.game}: {_count_classes(eq)}, horizon T = {eq.horizon:g}")
    if (rates := eq.discount) is not None and rates.any():
        least, greatest = rates.min(), rates.max()
        span = f"{least:g}" if least == greatest else f"{least:g} to {greatest:g}, by class"
        say(f"Costs are discounted at the rate {span}")


def class_totals(
    eq: Solution, other_costs: Sequence[tuple[str, Array]] = ()
) -> list[tuple[str, Any]]:
    """Return the columns for `show_classes` that do not depend on time."""
    prices = [(f"price of {name}", values) for name, values in _budget_prices(eq).items()]
    return [
        ("share", [f"{share:.6g}" for share in eq.share]),
        ("cost", eq.class_costs),
        *other_costs,
        *prices,
        ("junctions", [_junctions(times) for times in eq.junctions]),
    ]


def _count_classes(eq: Result) -> str:
    return "1 class" if eq.classes == 1 else f"{eq.classes} classes"


def _show_certificate(eq: Result, scope: str) -> None:
    certificate = eq.certificate
    say()
    say("Certificate")
    say(f"  error estimate  {certificate.error_estimate:<7.1e}  {scope}; tol is {eq.tol:g}")
    say(f"  exploitability  {certificate.exploitability:<7.1e}  the most gained by deviating")
    say(f"  control gap     {certificate.control_gap:<7.1e}  distance to the HJ best response")
    if certificate.worst and not eq.converged:
        say(f"  largest error   {certificate.worst}")
    say()


def show_families(eq: Result, title: str, *t: float) -> None:
    """Print the range of the population's means in each family of many names, at `t` if any."""
    rows = []
    for kind in ("mean_field", *_BY_CLASS):
        for names in (group for group in families(_names(eq, kind)) if len(group) > 1):
            values = getattr(eq, kind)(names, *t)
            means = values if kind == "mean_field" else values @ eq.share
            ends = [(f"{means[k]:z.6f}", names[k]) for k in (means.argmin(), means.argmax())]
            rows.append([kind.replace("_", " "), f"{len(names):,}", *ends[0], *ends[1]])
    if rows:
        say()
        table([title, "count", "least", "in", "greatest", "in"], rows)
        say("(--json and --out have all.)")


def show_mixed(eq: Solution, who_is: str) -> None:
    rows = [
        (name, control, f"{start:.6f}", f"{end:.6f}")
        for name, spans in zip(eq.class_names, eq.mixed, strict=True)
        for control, start, end in spans
    ]
    if rows:
        say()
        say(f"Mixed: {who_is} indifferent in these spans")
        table(["class", "control", "from", "to"], rows[:_MOST_MIXED], labels=2)
    if len(rows) > _MOST_MIXED:
        say(f"and {len(rows) - _MOST_MIXED} more, which --json lists")


def show_headline(results: Mapping[str, Any], rows: Iterable[Sequence[str]], *t: float) -> None:
    """Print a column for each titled result: its mean fields, at `t` if any, and then `rows`."""
    fields = alone(next(iter(results.values())).mean_fields)
    labels = [f"{name}(T)" if t else name for name in fields]
    columns = (
        [f"{value:z.{certified_decimals(x)}f}" for value in x.mean_field(fields, *t)]
        for x in results.values()
    )
    table(["", *results], [*zip(labels, *columns, strict=True), *rows])


def certified_cost(solution: Solution | StationarySolution, cost: float) -> str:
    """Format the solution's cost, or a part of it, to the certified decimals of the whole."""
    # A value's error is relative once it exceeds 1.
    whole_digits = int(math.log10(size)) if 1 < (size := abs(solution.cost)) < math.inf else 0
    return f"{cost:z.{max(certified_decimals(solution) - whole_digits, 0)}f}"


def certified_decimals(solution: Result) -> int:
    error = max(solution.tol, min(solution.certificate.error_estimate, 1.0))
    return max(math.floor(-math.log10(error) + 1e-9), 4)


def show_classes(eq: Result, *groups: Sequence[tuple[str, Any]]) -> None:
    """Print a table with a row for each class from each group of titled columns."""

    def cells(values: Any) -> list[str]:
        return [x if isinstance(x, str) else f"{x:z.6f}" for x in values]

    for columns in filter(None, groups):
        say()
        class_table([("class", eq.class_names), *((title, cells(x)) for title, x in columns)])
    say_hidden_classes(eq.classes)


def _junctions(times: Array) -> str:
    return first_few([f"{t:.6f}" for t in times], _MOST_JUNCTIONS) or "none"


def first_few(items: Sequence[str], most: int) -> str:
    shown, hidden = ", ".join(items[:most]), len(items) - most
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def _short(value: Any) -> str:
    return "per class" if isinstance(value, list) else f"{value:g}"
