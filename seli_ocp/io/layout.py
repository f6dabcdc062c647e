"""Work out from an edge list's first lines how it is laid out."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from ..errors import InputError, brief, check_count, check_name
from .sheets import DELIMITERS, fold, tidy

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]{3,5}[!?])")

_COMMENTS = ("#", "%", "//")
_TWO_NUMBERS = re.compile(r"\s*\d+\s+\d+(\s|$)")
# A remark, or the dictionary of attributes that NetworkX writes.
_TAIL = re.compile(r"\s[#{].*")
_SOURCES = {"source", "src", "from", "start", "origin", "sender", "tail", "parent"}
_TARGETS = {"target", "tgt", "dst", "dest", "destination", "to", "end", "head", "child"}
_TARGETS |= {"receiver", "recipient"}
_TWINS = re.compile(r"u v|i j|(\D+)(1(\D*) \1[2]\3|0 \1[1]|a \1b|x \1y|u \1v|i \1j)")
_DATA = {"weight", "time", "timestamp", "date"}
_SAMPLE = 200
_TITLE_ROWS = 20


@dataclass(frozen=True)
class Layout:
    delimiter: str | None  # None for any white space
    skipped: int  # how many of the lines with content come before the first sure edge
    first: list[str]  # the last of those, split; it may be a header or an edge
    is_header: bool | None  # None until the rest of the file has been seen
    columns: tuple[int, int]


def content(lines: Iterable[str]) -> list[str]:
    """The lines that are neither blank nor comments."""
    return [
        line
        for line in lines
        if (bare := line.lstrip()) and (not bare.startswith(_COMMENTS) or SHEET_ERROR.match(bare))
    ]


def split(
    lines: Iterable[str], delimiter: str | None, is_plain: bool = False
) -> Iterator[list[str]]:
    """Each line's fields. `is_plain` promises that no line has quotes or a tail."""
    if is_plain:
        return (line.split(delimiter) for line in lines)
    return (_fields(line, delimiter) for line in lines)


def _fields(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None or "#" in line:
        line = _TAIL.sub("", line.strip()) if delimiter is None else line.partition(" # ")[0]
    if '"' not in line:
        return line.split(delimiter)
    if delimiter is None:
        line = line.replace("\t", " ")
    try:
        return next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"cannot split the line {brief(line)}: {error}") from None


def find_layout(lines: list[str], header: bool | None, columns: Any) -> Layout:
    """`lines` are the first with content. `header` and `columns` are the user's, or None."""
    lines = lines[:_SAMPLE]
    delimiter = find_delimiter(lines)
    rows = [[tidy(cell) for cell in row] for row in split(lines, delimiter)]
    start = _after_title(rows)
    first, rest = rows[start], rows[start + 1 :]
    named = _named_columns(first)
    if named and rest and max(named) >= max(map(len, rest)):
        named = None  # a header such as "From Node To Node", whose words are not columns
    if columns is not None:
        chosen = _chosen_columns(columns, first)
        header = True if any(isinstance(name, str) for name in columns) else header
    elif named is not None and header is not False and not _recurs(first, named, rest):
        chosen = named
    elif len(first) > 2 and first[1] in ("->", "--", "→"):
        chosen = (0, 2)
    else:
        # pandas and R leave the name of the row numbers empty, and a sheet may have a margin.
        margin = next((index for index, cell in enumerate(first) if cell), 0)
        chosen = (margin, margin + 1)
        if header is None and margin and rest and all(row[0] for row in rest):
            header = True
        _check_shape(rest)
        data = [title for title in first[margin : margin + 2] if fold(title) in _DATA]
        if data and header is not False and not _recurs(first, chosen, rest):
            raise InputError(f"the column {data[0]!r} holds no nodes; set columns to two that do")
    is_sure = _says_source_and_target(first) or _is_text_over_numbers(first, rest)
    if header is None and is_sure and not _recurs(first, chosen, rest):
        header = True
    return Layout(delimiter, start + 1, first, header, chosen)


def is_header(names: Sequence[str], nodes: Collection[str], line: str) -> bool:
    """Whether the first row's two `names` are a header, given the `nodes` of all other rows."""
    if any(name in nodes or NUMBER.fullmatch(name) for name in names):
        return False
    if not nodes:
        return bool(_named_columns(names)) and len(names[0]) > 2
    shapes = {_shape(node) for _, node in zip(range(10 * _SAMPLE), nodes, strict=False)}
    if all(_shape(name) in shapes for name in names):
        return False
    if _named_columns(names) or shapes == {"0"}:
        return True
    raise InputError(
        f"the first row, {brief(line)}, may be a header or an edge, since neither name appears "
        "again; set header to true or false, or put # before a header"
    )


def _shape(name: str) -> str:
    """What names such as n1 and n27, or a and b, have in common."""
    if NUMBER.fullmatch(name):
        return "0"
    if "@" in name or "://" in name:
        return "address"
    return "a" if len(name) == 1 else re.sub(r"\d+", "0", name)


def find_delimiter(lines: list[str]) -> str | None:
    lines = [line.partition(" {")[0] for line in lines[min(len(lines) // 2, _TITLE_ROWS) :]]
    if all(_TWO_NUMBERS.match(line) for line in lines) and not any("\t" in x for x in lines):
        return None
    for delimiter in DELIMITERS:
        rows = list(split(lines, delimiter))
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            # KONECT mixes spaces and tabs, and people line columns up with several tabs.
            is_mixed = any(_TWO_NUMBERS.match(row[0]) for row in rows)
            is_even = len({len(line.split()) for line in lines}) == 1 and any(
                re.search(r"\S\t\t+\S", line) and " " not in line for line in lines
            )
            is_loose = delimiter == "\t" and (is_mixed or is_even)
            return None if is_loose else delimiter
    return None


def _after_title(rows: list[list[str]]) -> int:
    """The first row that can be a header or an edge."""
    top = rows[:_TITLE_ROWS]
    filled = [[cell for cell in row if cell] for row in rows]
    numeric = [sum(bool(NUMBER.fullmatch(cell)) for cell in row[:2]) for row in filled]
    start = next((i for i, row in enumerate(filled[: len(top)]) if len(row) > 1), 0)
    if any(NUMBER.fullmatch(cell) for row in filled[:start] for cell in row):
        return 0  # a lone number is a broken edge or a count, not a title
    if _named_columns(rows[start]) and len(rows[start]) == len(rows[-1]):
        return start
    later = {cell for row in filled[start + 1 :] for cell in row}
    if 2 in numeric[: len(top)] and all(numeric[numeric.index(2) :]):
        above = filled[start : numeric.index(2)]
        if len(above) > 1 and not later.intersection(above[0][:1]):
            return start + len(above) - 1
    for index in range(start, len(top)):
        if _says_source_and_target(rows[index]) and len(rows[index]) == len(rows[-1]):
            is_title = not any(later.intersection(row[:1]) for row in filled[start:index][:1])
            return index if is_title and index - start < 4 else start
    return start


def _named_columns(row: Sequence[str]) -> tuple[int, int] | None:
    """Two columns named like source and target, or like id_1 and id_2."""
    row = [cell[:100] for cell in row[:100]]
    words = [set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", c).lower())) for c in row]
    words = [
        found | {re.sub("(node)?(id)?$", "", fold(c))} for found, c in zip(words, row, strict=True)
    ]
    pairs = [
        (i, j)
        for i, first in enumerate(words)
        for j, second in enumerate(words)
        if i != j and first.intersection(_SOURCES) and second.intersection(_TARGETS)
    ]
    if pairs:
        # "source" and "target" win over "start time" and "end time".
        return min(
            pairs, key=lambda p: sum(len(words[i]) + bool(words[i] & {"time", "date"}) for i in p)
        )
    for i, j in combinations(range(len(row)), 2):
        if _TWINS.fullmatch(f"{fold(row[i])} {fold(row[j])}"):
            return i, j
    return None


def _recurs(first: list[str], columns: tuple[int, int], rest: list[list[str]]) -> bool:
    names = {first[index] for index in columns if index < len(first)} - {""}
    return any(names.intersection(row) for row in rest if row != first)


def _chosen_columns(columns: Any, first: list[str]) -> tuple[int, int]:
    if isinstance(columns, str) or not isinstance(columns, Sequence) or len(columns) != 2:
        raise InputError(f"columns must be two names or two numbers, got {brief(columns)}")
    folded = [fold(title) for title in first]
    source, target = (
        check_count("a column's number", name, most=len(first)) - 1
        if not isinstance(name, str)
        else folded.index(fold(name if fold(name) in folded else check_name("column", name, first)))
        for name in columns
    )
    if source == target:
        raise InputError(f"columns must be two different ones, got {brief(columns)}")
    return source, target


def _is_text_over_numbers(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a column of numbers, be they nodes or weights, shows the first row to be a header."""
    rest = [row for row in rest if row != first and any(row)]
    if not rest or len(first) != len(rest[0]) or any(map(NUMBER.fullmatch, first)):
        return False
    return any(
        title and all(index < len(row) and NUMBER.fullmatch(row[index]) for row in rest)
        for index, title in enumerate(first)
    )


def _says_source_and_target(row: list[str]) -> bool:
    titles = set(map(fold, row))
    return bool(titles & _SOURCES and titles & _TARGETS)


def _check_shape(rest: list[list[str]]) -> None:
    """Refuse other ways to write a graph, whose first two columns would pass for an edge list."""
    rows = [[cell for cell in row if cell] for row in rest]
    rows = [row for row in rows if row]
    if not rows:
        return
    widths = {len(row) for row in rows}
    width = max(widths)
    # A wide matrix may have its rows' names in the first column.
    only_bits = all(set(row[width > 3 :]) <= {"0", "1", "0.0", "1.0"} for row in rows)
    is_square = widths == {width} and 0 <= width - len(rows) <= 1
    is_ragged = len(widths) > 2 and width > 4
    is_numeric = all(NUMBER.fullmatch(cell) for row in rows for cell in row[1:])
    if (width > 2 and only_bits and (is_square or width > 8)) or (
        is_numeric and width > 5 and (is_square or width > _SAMPLE)
    ):
        looks = "an adjacency matrix"
    elif is_numeric and (is_ragged or all(row[0].endswith(":") for row in rows)):
        looks = "an adjacency list"
    elif all(row[0][0] in "([" and row[0][-1] not in ")]" and row[-1][-1] in ")]" for row in rows):
        looks = "pairs in brackets"
    elif widths == {3} and len(rows) > 2 and any(_is_tag(rows, index) for index in (0, 1)):
        looks = "rows with a tag, such as 'e 1 2' or 'a links b'"
    else:
        return
    raise InputError(
        f"this looks like {looks}, not like one edge per row; if two columns do hold each edge's "
        "ends, set columns"
    )


def _is_tag(rows: list[list[str]], index: int) -> bool:
    tags = {row[index] for row in rows}
    is_word = len(tags) == 1 and not NUMBER.fullmatch(rows[0][index])
    return is_word and bool({row[2] for row in rows} & {row[1 - index] for row in rows})
