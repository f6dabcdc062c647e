"""What `solve` says about its result: as data for JSON, and as tables for people."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from ..io.scenario import Scenario
from ..numerics import Array
from ..results.certificate import Certificate
from ..results.names import alone, families
from ..results.result import Result
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from ..version import __version__
from .terminal import class_table, say, say_hidden_classes, table

_MOST_JUNCTIONS, _MOST_SPANS = 3, 12


def common_record(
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
    game, work = (
        scenario.game,
        ("method", "iterations", "ipopt_iterations", "restarts", "intervals"),
    )
    return common_record(scenario, eq, failure) | {
        "horizon": game.horizon,
        "discount": game.discount,
        "final": dict.fromkeys(game.mean_fields) if eq is None else final_fields(eq),
        **{name: getattr(eq, name, None) for name in work},
        "by_class": None if eq is None else _by_class(eq),
        "baseline": None,
    }


def final_fields(solution: Solution) -> dict[str, float]:
    values = solution.mean_field(solution.mean_fields, solution.horizon)
    return dict(zip(solution.mean_fields, values.tolist(), strict=True))


def baseline_record(baseline: Solution, policy: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "policy": policy,
        "final": final_fields(baseline),
        "certificate": asdict(baseline.certificate),
        "cost": baseline.cost,
    }


def _by_class(eq: Solution) -> dict[str, Any]:
    def final(accessor: Callable[..., Array], names: Sequence[str]) -> dict[str, Array]:
        return dict(zip(names, accessor(names, eq.horizon), strict=True))

    return {
        "name": eq.class_names,
        "share": eq.share,
        "cost": eq.class_costs,
        "junctions": eq.junctions,
        "mixed": [[span._asdict() for span in spans] for spans in eq.mixed],
        "shadow_prices": _budget_prices(eq),
        "final_control": final(eq.control, eq.controls),
        "final_distribution": final(eq.distribution, eq.states),
        "final_output": final(eq.output, eq.outputs),
    }


def _budget_prices(eq: Solution) -> dict[str, Array]:
    """Those with a number for each class. A planner's caps and totals have one for all."""
    prices = eq.shadow_prices
    return {name: prices[name] for name in eq.names.budgets}


def show(eq: Solution, baseline: Solution | None, policy: Mapping[str, Any]) -> None:

    show_title(eq)
    outcome = "Converged" if eq.converged else "NOT CONVERGED. This is the best iterate"
    work = [f"{eq.method} method", f"iterations {eq.iterations}"]
    if eq.method == "direct":
        work.append(f"IPOPT iterations {eq.ipopt_iterations}")
    say(f"{outcome} ({'; '.join(work)}; intervals {eq.intervals}; {eq.seconds:.2f} s)")
    if eq.restarts:
        say(f"Restarts in a deeper basin that the certificate found: {eq.restarts}")
    show_certificate(eq, "at any time")
    columns = {"equilibrium" if eq.converged else "best iterate": eq}
    if baseline is not None:
        columns[f"baseline {', '.join(f'{k}={_short(v)}' for k, v in policy.items())}"] = baseline
    fields = alone(eq.mean_fields)
    labels = [*(f"{name}(T)" for name in fields), "mean cost"]
    headlines = (headline(x, x.mean_field(fields, x.horizon)) for x in columns.values())
    table(["", *columns], zip(labels, *headlines, strict=True))
    show_families(eq, "at T", eq.horizon)

    data = _by_class(eq)
    final = [
        (f"{name}(T)", data[key][name])
        for key in ("final_control", "final_distribution", "final_output")
        for name in alone(list(data[key]))
    ]
    for group in filter(None, (final, class_totals(eq))):
        say()
        show_classes(eq, group)
    say_hidden_classes(eq.classes)
    show_mixed(eq, "players are")


def show_title(eq: Solution) -> None:
    say(f"{eq.names.game}: {count_classes(eq)}, horizon T = {eq.horizon:g}")
    if (rates := eq.discount) is not None and rates.any():
        least, greatest = rates.min(), rates.max()
        span = f"{least:g}" if least == greatest else f"{least:g} to {greatest:g}, by class"
        say(f"Costs are discounted at the rate {span}")


def class_totals(
    eq: Solution, other_costs: Sequence[tuple[str, Array]] = ()
) -> list[tuple[str, Any]]:
    """Columns for `show_classes`, with what does not depend on time."""
    prices = [(f"price of {name}", values) for name, values in _budget_prices(eq).items()]
    return [
        ("share", [f"{share:.6g}" for share in eq.share]),
        ("cost", eq.class_costs),
        *other_costs,
        *prices,
        ("junctions", [_junctions(times) for times in eq.junctions]),
    ]


def count_classes(eq: Result) -> str:
    return "1 class" if eq.classes == 1 else f"{eq.classes} classes"


def show_certificate(eq: Result, scope: str) -> None:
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
    """One row for each family of many names: the range of the population's means, at `t` if any."""

    rows = []
    for kind, known in {
        "mean_field": eq.mean_fields,
        "control": eq.controls,
        "distribution": eq.states,
        "output": eq.outputs,
    }.items():
        for names in (group for group in families(known) if len(group) > 1):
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
        table(["class", "control", "from", "to"], rows[:_MOST_SPANS], labels=2)
    if len(rows) > _MOST_SPANS:
        say(f"and {len(rows) - _MOST_SPANS} more, which --json lists")


def headline(solution: Solution | StationarySolution, fields: Array) -> list[str]:
    """These values of mean fields and the cost, to their certified decimals but at least four."""
    cells = [f"{value:z.{certified_decimals(solution)}f}" for value in fields]
    return [*cells, certified_cost(solution, solution.cost)]


def certified_cost(solution: Solution | StationarySolution, cost: float) -> str:
    """The solution's cost, or a part of it, to the decimals that are certified of the whole."""
    # A value's error is relative once it exceeds 1.
    whole_digits = int(math.log10(size)) if 1 < (size := abs(solution.cost)) < math.inf else 0
    return f"{cost:z.{max(certified_decimals(solution) - whole_digits, 0)}f}"


def certified_decimals(solution: Result) -> int:
    error = max(solution.tol, min(solution.certificate.error_estimate, 1.0))
    return max(math.floor(-math.log10(error) + 1e-9), 4)


def show_classes(eq: Result, columns: Sequence[tuple[str, Any]]) -> None:
    def cells(values: Any) -> list[str]:
        return [x if isinstance(x, str) else f"{x:z.6f}" for x in values]

    class_table([("class", eq.class_names), *((title, cells(values)) for title, values in columns)])


def _junctions(times: Array) -> str:
    return first_few([f"{t:.6f}" for t in times], _MOST_JUNCTIONS) or "none"


def first_few(items: Sequence[str], most: int) -> str:
    shown, hidden = ", ".join(items[:most]), len(items) - most
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def _short(value: Any) -> str:
    return "per class" if isinstance(value, list) else f"{value:g}"
