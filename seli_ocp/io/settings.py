"""Values as a scenario file or the command line writes them."""

from __future__ import annotations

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


def parse_setting(text: str) -> tuple[str, Any]:
    """Split "NAME=VALUE", and read the value with `parse_value`."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise InputError(f"a setting must be NAME=VALUE, such as horizon=2, got {brief(text)}")
    with naming(name):
        return name, parse_value(value)


def parse_value(text: str) -> Any:
    """A number, true or false, a list with or without brackets, an expression, or a TOML table."""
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
    """A copy of the table under `key`, empty if absent. Its keys must be among any `known`."""
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{key} must be a table, such as [{key}], got {brief(table)}")
    with naming(f"[{key}]"):
        for name in table if known else ():
            check_name("key", name, known)
    return dict(table)


def parameter_value(value: Any) -> Any:
    """What `Classes.game` takes, from what TOML holds."""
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
    """An expression for text; anything else is left for the game to check."""
    if isinstance(value, int) and abs(value) > 1e308:
        raise InputError("the number is too large")
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if word in ("nan", "inf", "-inf"):
        return float(word)  # for the game to refuse, or to take as a bound
    return _WORDS[word] if word in _WORDS else parse_expression(value)


def constant(value: Any, depth: int = 0) -> Any:
    """Numbers, alone or in lists. Text such as "1/3" counts as a number."""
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
