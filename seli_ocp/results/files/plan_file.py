"""Read and write a planner's part of a file: the key `planner`, and the curves `cap`, `total`.

Caps and totals need not share a mesh, so each is stored as one class of its curve.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, brief, naming
from ...numerics.piecewise import Piecewise
from ..plan import Constraint, LocalOptimum
from ..tabulate import as_classes
from .header import Fields, Header, is_span


def header_entries(fields: Fields) -> dict[str, Any]:
    """Return the header's key `planner`, if the result needs it. An unknown price is null."""

    def limits(constraints: Mapping[str, Constraint]) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "limit": item.limit,
                "shadow_price": None if np.isnan(item.shadow_price) else item.shadow_price,
                "binding": item.binding,
            }
            for name, item in constraints.items()
        ]

    entries = {
        "levers": fields["levers"],
        "cost": fields["planner_cost"],
        "caps": limits(fields["caps"]),
        "totals": limits(fields["totals"]),
        "local_optima": [{"cost": x.cost, "starts": x.starts} for x in fields["local_optima"]],
    }
    return {"planner": entries} if any(entries.values()) else {}


def level_curves(fields: Fields) -> dict[str, Piecewise]:
    """Return the curves of the caps and of the totals, by their names in the file."""
    kinds = {"cap": fields["caps"], "total": fields["totals"]}
    return {kind: as_classes([x.curve for x in own.values()]) for kind, own in kinds.items() if own}


def _one_class(curve: Piecewise, index: int) -> Piecewise:
    own = curve.take(np.flatnonzero(curve.mesh.class_index == index))
    return replace(own, mesh=replace(own.mesh, class_index=own.mesh.class_index - index))


def read(header: Header, read_curve: Callable[[str, int], Piecewise]) -> dict[str, Any]:
    """Read the planner's fields of a `Solution`.

    `read_curve` takes a curve's name and its number of classes.
    """
    if "planner" not in header.entries:
        return {}
    header.require(isinstance(header.entries["planner"], dict), "planner", "an object")
    own, horizon = Header(header.entries["planner"]), header.number("horizon")
    parameters, taken = header.names("parameters"), set(header.names("budgets"))
    with naming("planner"):
        levers = own.names("levers")
        own.require(set(levers) <= set(parameters), "levers", "among the parameters")
        found: dict[str, Any] = {"levers": levers, "planner_cost": _signed(own, "cost")}
        for kind, key in (("cap", "caps"), ("total", "totals")):
            rows, found[key] = _objects(own, key), {}
            if not rows:
                continue
            curve = read_curve(kind, len(rows))
            for k, row in enumerate(rows):
                with naming(f"{kind} {k + 1}"):
                    if (name := row.text("name")) in taken:
                        raise InputError(f"{brief(name)} names two of the caps, totals and budgets")
                    taken.add(name)
                    found[key][name] = _constraint(row, _one_class(curve, k), horizon)
        rows = _objects(own, "local_optima")
        with naming("a local optimum"):
            optima = tuple(LocalOptimum(_signed(x, "cost"), x.texts("starts"), {}) for x in rows)
    return found | {"local_optima": optima}


def _constraint(row: Header, curve: Piecewise, horizon: float) -> Constraint:
    what = "a list of [start, end], within the horizon"
    spans = row.items("binding", lambda span: is_span(span, horizon), what)
    is_unknown = row.entries.get("shadow_price", 0) is None
    return Constraint(
        limit=_signed(row, "limit"),
        shadow_price=np.nan if is_unknown else row.number("shadow_price"),
        binding=[(float(start), float(end)) for start, end in spans],
        curve=curve,
    )


def _objects(header: Header, key: str) -> list[Header]:
    return [Header(x) for x in header.items(key, lambda x: type(x) is dict, "a list of objects")]


def _signed(header: Header, key: str) -> float:
    value: Any = header.entries.get(key)
    is_valid = type(value) in (int, float) and abs(value) <= sys.float_info.max
    header.require(is_valid, key, "a finite number")
    return float(value)
