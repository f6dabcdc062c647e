"""Turn a table's counts, fractions or percentages into shares, leaving out its rows of totals."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import accumulate, compress

import numpy as np

from ..errors import InputError
from ..numerics import Array
from .sheets import NUMBER, Row, as_text, fold, read_number

# Rounded sizes may miss their total by this part of it. More is a mistake, whatever their digits.
_ROUNDING = Decimal("0.002")
_TOTAL = re.compile(r"\b((sub|grand)?totals?|sum|summe|gesamt|insgesamt)\b", re.IGNORECASE)
# Classes have such names too, so they mark only the total of the whole table, at either end.
_WHOLE = re.compile(r"(all|overall)( (?!other)\w+)?:?|mean", re.IGNORECASE)


def read_shares(sizes: Mapping[str, Sequence[Decimal]], notes: list[str]) -> Array:
    """Make shares that sum to 1 from the columns "share" and "count" or from either one."""
    if not sizes:
        raise InputError("the table needs a column 'share' or 'count'")
    weights = sizes.get("count") or sizes["share"]
    if not (total := sum(weights)):
        raise InputError(f"every {'count' if 'count' in sizes else 'share'} is zero")
    shares = np.array([weight / total for weight in weights], dtype=float)
    if "share" not in sizes:
        return shares
    given = sizes["share"]
    if abs(sum(given, Decimal(-100))) <= (Decimal(50) if "count" in sizes else 100 * _ROUNDING):
        notes.append("read the shares as percentages")
        given = [share.scaleb(-2) for share in given]
    rounding = min(Decimal(5).scaleb(int(share.as_tuple().exponent) - 1) for share in given)
    if "count" in sizes:
        gaps = np.abs(shares - np.array(given, dtype=float))
        if gaps.max() > float(rounding) + 1e-9:
            worst = int(gaps.argmax())
            raise InputError(
                f"the columns share and count disagree: class {worst + 1} has the share "
                f"{given[worst]}, but {shares[worst]:.6g} of the count; keep one of them"
            )
    elif (gap := abs(sum(given, Decimal(-1)))) > 1e-9:
        if gap > min(_ROUNDING, rounding * len(given)):
            raise InputError(
                f"the column 'share' must sum to 1 or 100%, got {float(sum(given)):.10g}; "
                "call it 'count' to have it scaled"
            )
        notes.append(f"scaled the rounded shares, which sum to {float(sum(given)):.10g}")
    return shares


def without_totals(rows: list[Row], column: int, is_share: bool, notes: list[str]) -> list[Row]:
    """Return the rows that are classes. `column` holds their counts or shares."""
    totals = set()
    label = fold(next((cell for cell in rows[-1].cells if cell != ""), "")) if rows[1:] else ""
    if label in ("total", "totals", "grandtotal", "sum"):  # whatever else the row holds
        totals.add(rows[-1].number)
    rest = rows[: len(rows) - len(totals)]
    # The decimal mark is not known yet, but the sums come out only under the right one.
    readings = [[_size(row, column, mark) for row in rest] for mark in ".,"]
    sums = [sum(sizes, Decimal(0)) for sizes in readings]
    if is_share and any(abs(x / whole - 1) <= _ROUNDING for x in sums for whole in (1, 100)):
        readings = []  # the shares leave no room for a total
    for sizes in readings:
        totals |= _labelled_sums(rest, sizes)
    notes += [f"skipped the total in row {number}" for number in sorted(totals)]
    for index in (0, -1) if len(rest) > 2 and not totals else ():
        if any(0 < 2 * sizes[index] == sum(sizes) for sizes in readings):
            notes.append(
                f"kept row {rest[index].number} as a class, though it is as large as all the "
                "others together; remove it if it is their total"
            )
    return [row for row in rows if row.number not in totals]


def _labelled_sums(rows: list[Row], sizes: list[Decimal]) -> set[int]:
    """Find the rows that are called a total and add up all classes, or some next to them."""
    is_named = [any(_TOTAL.search(str(cell)) for cell in row.cells) for row in rows]
    above = list(accumulate(0 if x else size for size, x in zip(sizes, is_named, strict=True)))
    edges, found = {0, *above}, set()
    for index in compress(range(len(rows)), is_named):
        for step in -1, 1:
            beside = index + step
            if not (sizes[index] and 0 <= beside < len(rows)):
                continue
            # Classes are often of one size, so the total of just one must repeat all its numbers.
            is_twin = sizes[beside] == sizes[index] and _numbers(rows[beside]) != _numbers(
                rows[index]
            )
            if above[index] + step * sizes[index] in edges and not is_twin:
                found.add(rows[index].number)
    whole = sum(size for row, size in zip(rows, sizes, strict=True) if row.number not in found)
    for index in (0, -1) if len(rows) > 2 else ():
        is_total = is_named[index] or any(_WHOLE.fullmatch(str(x)) for x in rows[index].cells)
        if is_total and abs(whole - 2 * sizes[index]) < _ROUNDING * sizes[index]:
            return found | {rows[index].number}
    return found


def _numbers(row: Row) -> list[str]:
    return [text for text in map(as_text, row.cells) if NUMBER.fullmatch(text)]


def _size(row: Row, column: int, mark: str) -> Decimal:
    try:
        size = read_number(row.cells[column], mark)
    except (IndexError, InputError):
        return Decimal(0)  # the reader will name the cell
    return size if size.is_finite() else Decimal(0)
