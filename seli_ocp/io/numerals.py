"""Numbers as spreadsheets write them: decimal commas, grouped thousands and percentages."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from ..errors import InputError, brief
from .options import option
from .sheets import Cell, check_calculated


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[-+]?(?=[{mark}]?\d)(?:{whole})(?:[{mark}]\d*)?(?:e[-+]?\d{{1,3}})?", re.I)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark of a file, if its cells show one and only one."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    shown = {mark for reading in readings if len(reading) == 1 for mark in reading}
    return shown.pop() if len(shown) == 1 else None


def read_number(cell: Cell, mark: str | None, is_percent: bool = False) -> Decimal:
    """The number in a cell, with the digits it was written with. `mark` settles 1,500 and 1.500."""
    if not isinstance(cell, str):
        return Decimal(repr(cell)).scaleb(-2 * is_percent)
    readings = _readings(cell)
    if not readings:
        check_calculated([cell])
        raise InputError(f"expected a number, got {brief(cell)}" if cell else "the cell is empty")
    if mark not in readings and len(set(readings.values())) > 1:
        low, high = sorted(map(float, readings.values()))
        raise InputError(
            f"{cell!r} is ambiguous, as it may be {low:g} or {high:g}; write it without a "
            f"thousands separator, or set {option('decimal')} to '.' or ','"
        )
    number = readings[mark] if mark in readings else next(iter(readings.values()))
    return number.scaleb(-2 * (is_percent or "%" in unicodedata.normalize("NFKC", cell)))


def _readings(cell: str) -> dict[str, Decimal]:
    """The cell's value under each decimal mark that fits it."""
    if len(cell) > 100 or re.search("[²³¹⁰-₟]", cell):  # NFKC would make 10² into 102
        return {}
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS).removeprefix("'")
    text = (text.removesuffix("%") if text.endswith("%") else text.removeprefix("%")).strip()
    return {
        mark: Decimal(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
