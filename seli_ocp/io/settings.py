"""Read values as a scenario file or a flag writes them: parameters, terms, levers and limits.

Only their form is checked here. Whether they fit is for the game or the planner to say, so that a
file's planner does not stop the other commands when a flag changes the game.
"""

from __future__ import annotations

import ast
import math
import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from ..errors import InputError, brief, check_name, naming
from ..model.values import Steps
from . import limits
from .expressions import Expression, parse_expression

_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+')[ \t]*+){20}""")
_WORDS = {"true": True, "false": False}
PLANNER_KEYS = ("levers", "running_cost", "caps", "totals")
_LIMIT_KEYS = ("term", "limit")
_DECIMAL_COMMA = re.compile(r"<=\s*-?\d+,\d+\s*$")
_UNDECODED = re.compile("[\ud800-\udfff]")  # how Python keeps such bytes; no table can hold them
_NAMED = re.compile(r"([^=<>!]*)=(?![=<>])(.*)", re.DOTALL)  # an = that is no part of a comparison


def parse_setting(text: str) -> tuple[str, Any]:
    """Split "NAME=VALUE", and read the value with `parse_value`."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise InputError(f"a setting must be NAME=VALUE, such as horizon=2, got {brief(text)}")
    with naming(name):
        return name, parse_value(value)


def parse_value(text: str) -> Any:
    """Read a number, true or false, a list (brackets optional), an expression or a TOML table."""
    if text.startswith("{"):
        return parameter_value(parse_toml(f"value = {text}")["value"])
    is_list = text.startswith("[") and text.endswith("]")
    items = _split(text[1:-1] if is_list else text)
    values = [_WORDS.get(item.lower(), item) for item in items]
    return parameter_value(values if is_list or len(values) != 1 else values[0])


def parse_toml(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):  # tomllib's time and memory are quadratic in a key's parts
        raise InputError("lists or tables nest too deeply")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("lists or tables nest too deeply") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        shown = f": {line[:80]!r}" if line else ""
        hint = "; put a path with backslashes in 'single quotes'" if "\\" in line else ""
        raise InputError(f"not valid TOML: {error}{shown}{hint}") from None


def subtable(parent: Mapping[str, Any], key: str, known: Collection[str] = ()) -> dict[str, Any]:
    """Copy the table under `key`, which may be absent. Its keys must be among any `known`."""
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{key} must be a table, such as [{key}], got {brief(table)}")
    with naming(f"[{key}]"):
        for name in table if known else ():
            check_name("key", name, known)
    return dict(table)


def parameter_value(value: Any) -> Any:
    """Turn a TOML value into what `Classes.game` takes for a parameter."""
    if isinstance(value, Mapping) and value.keys() & {"times", "values"}:
        if value.keys() != {"times", "values"}:
            raise InputError(f"steps have the keys times and values, got {brief(list(value))}")
        times = constant(value["times"])
        if isinstance(times, list):
            limits.check_limit("steps", len(times), limits.STEPS)
        return Steps(times, constant(value["values"]))
    if isinstance(value, Mapping):
        return {key: constant(item) for key, item in value.items()}
    return constant(value) if isinstance(value, list) else term(value)


def term(value: Any) -> Any:
    """Parse text as an expression. Anything else is left for the game to check."""
    if isinstance(value, int) and abs(value) > 1e308:
        raise InputError("the number is too large")
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if word in ("nan", "inf", "-inf"):
        return float(word)  # for the game to refuse, or to take as a bound
    return _WORDS[word] if word in _WORDS else parse_expression(value)


def constant(value: Any, depth: int = 0) -> Any:
    """Read numbers, alone or in lists. Text such as "1/3" counts as a number."""
    if isinstance(value, list) and depth < 2:
        limits.check_limit("values in a list", len(value), limits.CLASSES)
        return [constant(item, depth + 1) for item in value]
    if isinstance(result := term(value), Expression):
        raise InputError(f"expected a number, got {brief(value)}")
    return result


def _split(text: str) -> list[str]:
    """Cut at the commas that are outside every pair of parentheses."""
    items, start, depth = [], 0, 0
    for mark in re.finditer("[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[mark[0]]
        if mark[0] == "," and depth == 0:
            items.append(text[start : mark.start()].strip())
            start = mark.end()
    last = text[start:].strip()
    return [*items, last] if last else items


def read_planner(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of `solve_planner` that the table [planner] gives."""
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
