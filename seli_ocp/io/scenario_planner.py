"""A planner's levers, running cost, caps and totals, as a scenario file or a flag writes them.

Only their form is checked here. Whether they fit the game is the planner's to say, so that a file
still serves the other commands when a flag changes its game.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Mapping
from typing import Any

from ..errors import InputError, brief, check_name, naming
from . import limits
from .expressions import Expression, parse_expression
from .settings import constant, subtable, term

PLANNER_KEYS = ("levers", "running_cost", "caps", "totals")
_LIMIT_KEYS = ("term", "limit")
_DECIMAL_COMMA = re.compile(r"<=\s*-?\d+,\d+\s*$")
_UNDECODED = re.compile("[\ud800-\udfff]")  # how Python keeps such bytes; no table can hold them
_NAMED = re.compile(r"([^=<>!]*)=(?![=<>])(.*)", re.DOTALL)  # an = that is no part of a comparison


def read_planner(document: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `solve_planner` that the table [planner] gives."""
    table = subtable(document, "planner", PLANNER_KEYS)
    found: dict[str, Any] = {}
    if "running_cost" in table:
        with naming("[planner] running_cost"):
            found["running_cost"] = formula(table["running_cost"])
    for key, read in (("levers", lever_bounds), ("caps", _limit), ("totals", _limit)):
        entries = table.get(key, {})
        if not isinstance(entries, dict):
            raise InputError(
                f"{key} must be a table, such as [planner.{key}], got {brief(entries)}"
            )
        limits.check_limit(key, len(entries), limits.NEW_NAMES)
        for name, value in entries.items():
            with naming(f"[planner.{key}] {name}"):
                # In TOML, a line that is added at the end of a file belongs to its last table.
                if name == "running_cost" and isinstance(value, str):
                    raise InputError("this line belongs directly under [planner]")
                found.setdefault(key, {})[name] = read(value)
    return found


def formula(value: Any) -> float | Expression:
    result = term(value)
    if not (isinstance(result, Expression) or (_is_number(result) and math.isfinite(result))):
        raise InputError(f"expected an expression or a finite number, got {brief(value)}")
    return result


def lever_bounds(value: Any) -> tuple[float, float]:
    bounds = constant(value) if isinstance(value, list) else None
    if bounds is None or len(bounds) != 2 or not all(map(_is_number, bounds)):
        raise InputError(
            f"a lever needs two numbers, its lower and upper bound, such as [0, 0.5]; "
            f"got {brief(value)}"
        )
    return float(bounds[0]), float(bounds[1])


def parse_limit(text: str) -> tuple[str, tuple[float | Expression, float]]:
    """Read "NAME=TERM<=LIMIT". Without a name, the term's text is the name."""
    if _UNDECODED.search(text):
        raise InputError(f"{brief(text)} is not valid text in this terminal's encoding")
    text = text.replace("≤", "<=")
    named = _NAMED.fullmatch(text)
    name, inequality = named.groups() if named else ("", text)
    return name.strip() or inequality.rpartition("<=")[0].strip(), _inequality(inequality)


def _limit(value: Any) -> tuple[float | Expression, float]:
    if isinstance(value, str):
        return _inequality(value.replace("≤", "<="))
    if isinstance(value, dict):
        for key in value:
            check_name("key", key, _LIMIT_KEYS)
    if not isinstance(value, dict) or len(value) < len(_LIMIT_KEYS):
        raise InputError(
            'expected a term and its limit, as in { term = "theta", limit = 0.004 } or '
            f'"theta <= 0.004"; got {brief(value)}'
        )
    return formula(value["term"]), _finite_limit(value["limit"])


def _inequality(text: str) -> tuple[float | Expression, float]:
    """The parser finds the sides, so a comparison within the term is not taken for the sign."""
    if _DECIMAL_COMMA.search(text):
        raise InputError(f"write the limit in {brief(text)} with a decimal point, and no comma")
    parsed = parse_expression(text)
    match parsed.tree if isinstance(parsed, Expression) else None:
        case ast.Compare(left, [ast.LtE()], [right]):
            return formula(ast.unparse(left)), _finite_limit(ast.unparse(right))
        case ast.Compare(_, [ast.GtE() | ast.Gt()], _):
            hint = "; for a lower limit, negate both sides"
        case _:
            hint = ""
    raise InputError(f"expected TERM <= LIMIT, such as theta <= 0.004, got {brief(text)}{hint}")


def _finite_limit(value: Any) -> float:
    limit = term(value)
    if not (_is_number(limit) and math.isfinite(limit)):
        hint = "; move what has names into the term" if isinstance(limit, Expression) else ""
        raise InputError(f"the limit must be a finite number, got {brief(value)}{hint}")
    return float(limit)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and not math.isnan(value)
