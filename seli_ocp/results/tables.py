"""The small table by which a notebook shows a result. Its size does not grow with the game's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from ..text import html_table, shortened
from .named import Named
from .result import Result
from .stationary import StationaryResult

_Row: TypeAlias = tuple[str, Any]

# With these many mean fields, and caps and totals, a table still fits a laptop's screen.
_MOST_FIELDS, _MOST_LIMITS = 4, 3
_LONGEST_NOTE = 240  # letters, or about two lines


def solution_table(eq: Result, more: Sequence[_Row] = ()) -> str:
    """`more` are further rows."""
    kind = {"planner": "Planner's optimum", "fixed policy": "Fixed policy"}.get(eq.method)
    fields = eq.mean_fields[:_MOST_FIELDS]
    final = eq.mean_field(fields, eq.horizon).tolist()
    limits = [("cap", *item) for item in eq.caps.items()]
    limits += [("total", *item) for item in eq.totals.items()]
    rows: list[_Row] = [
        *_certificate(eq),
        ("mean cost", eq.cost),
        *((f"{shortened(name)}(T)", x) for name, x in zip(fields, final, strict=True)),
        *(
            (f"{noun} {shortened(name)}", f"{x.limit:g}, at shadow price {x.shadow_price:.4g}")
            for noun, name, x in limits[:_MOST_LIMITS]
        ),
        *([("levers", shortened(", ".join(eq.levers)))] if eq.levers else []),
        *([("local optima found", len(eq.local_optima))] if eq.local_optima else []),
        *_size(eq, eq.mixed),
        ("horizon T", eq.horizon),
        *more,
        ("method", f"{shortened(eq.method)}, iterations {eq.iterations}, {eq.seconds:.2f} s"),
    ]
    hidden = {"caps and totals": len(limits) - _MOST_LIMITS}
    return _table(eq, kind or "Solution", rows, hidden)


def stationary_table(eq: StationaryResult) -> str:
    fields = eq.mean_fields[:_MOST_FIELDS]
    rows: list[_Row] = [
        *_certificate(eq),
        ("mean cost per unit time", eq.cost),
        *zip(map(shortened, fields), eq.mean_field(fields).tolist(), strict=True),
        *_size(eq, eq.mixed),
        ("solved in", f"{eq.seconds:.2f} s"),
    ]
    return _table(eq, "Stationary equilibrium", rows, {})


def _certificate(eq: Named) -> Iterator[_Row]:
    yield "status", f"{'converged' if eq.converged else 'NOT CONVERGED'} to tol = {eq.tol:g}"
    yield "error estimate", f"{eq.certificate.error_estimate:.1e}"
    yield "exploitability", f"{eq.certificate.exploitability:.1e}"
    yield "control gap", f"{eq.certificate.control_gap:.1e}"


def _size(eq: Named, mixed: Sequence[Sequence[Any]]) -> Iterator[_Row]:
    yield "classes", f"{eq.classes:,}"
    yield "states", f"{len(eq.states):,}"
    if count := sum(map(bool, mixed)):
        yield "classes that mix", f"{count:,}"


def _table(eq: Named, kind: str, rows: Sequence[_Row], hidden: Mapping[str, int]) -> str:
    hidden = {"mean fields": len(eq.mean_fields) - _MOST_FIELDS, **hidden}
    notes = [f"Not shown: {count:,} of the {noun}." for noun, count in hidden.items() if count > 0]
    if not eq.converged and eq.certificate.worst:
        notes.insert(0, f"Largest error: {shortened(eq.certificate.worst, _LONGEST_NOTE)}")
    return html_table(f"{kind} of {shortened(eq.names.game)}", (), rows, notes=notes)
