"""`read_classes`: a table with one row per class and one column per parameter."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice

import numpy as np

from ..errors import InputError, brief, check_name, naming
from ..games import seli
from ..model.spec import Parameter
from ..model.values import describe
from ..numerics import Array
from . import limits
from .classes import Base, Classes, example_of
from .options import option
from .shares import read_shares, without_totals
from .sheets import (
    DELIMITERS,
    NUMBER,
    Cell,
    Row,
    as_text,
    choose_sheet,
    counts_rows,
    decimal_mark,
    fold,
    read_number,
    text_rows,
)
from .source import FilePath, Source, open_source

_TITLE_ROWS = 50
_NAME_COLUMNS = ("name", "class", "classname", "label")
_PERCENT = re.compile(r"[\s_]*[(\[]?\s*(in )?(%|percent|pct)\s*[)\]]?$", re.IGNORECASE)
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero"), 1),
    **dict.fromkeys(("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"), 0),
}


@dataclass(frozen=True)
class _Column:
    title: str
    cells: dict[int, Cell]  # by row number


def read_classes(
    path: FilePath,
    *,
    game: Base = seli,
    sheet: str | None = None,
    ignore: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> Classes:
    """Read a table with one row for each class and one column for each parameter.

    One column is `share` or `count`, and a column `name` labels the classes. Letter case, spaces
    and punctuation in the columns' titles do not matter. `sheet`, `decimal` and `encoding` are
    needed only when an error asks for them.

    Parameters
    ----------
    path : path
        A CSV, TSV or xlsx file, which may be packed with gzip, bzip2 or xz.
    game : Game or callable, default so.seli
        The game whose parameters the columns are, or a function that makes it from keyword
        arguments.
    sheet : str, optional
        The sheet to read, if several sheets of a workbook hold a table of classes.
    ignore : collection of str, optional
        The titles of columns to leave out. Any other column that is no parameter is refused.
    decimal : {".", ","}, optional
        The decimal mark, for a table whose cells, such as 1,500, do not show it.
    encoding : str, optional
        The encoding of a file that does not mark its own, such as "cp1251".

    Returns
    -------
    Classes
        The parameters' values by class. `Classes.game` makes the game.

    Raises
    ------
    InputError
        If the file cannot be read or is over a limit, a column is unknown, a cell is empty,
        ambiguous or out of range, or the shares do not sum to 1. It names the row and the column.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("devices.csv").write_text("name,degree,count\\nsensor,2,900\\ngateway,25,100\\n")
    >>> devices = so.io.read_classes("devices.csv")
    >>> devices.names, devices.game().share.tolist()
    (('sensor', 'gateway'), [0.9, 0.1])
    """
    parameters = example_of(game).spec.parameters
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ',', got {brief(decimal)}")
    ignore = [ignore] if isinstance(ignore, str) else ignore
    if not isinstance(ignore, Collection):
        raise InputError(f"ignore must be a list of column names, got {brief(ignore)}")
    with naming(path):
        source = open_source(path, limits.TABLE_BYTES, encoding)
        rows, delimiter, notes = _rows(source, sheet, parameters)
        header, body = _split(rows, notes)
        columns = _columns(header, body, parameters, {fold(name) for name in ignore}, notes)
        classes = _classes(columns, parameters, decimal, delimiter, notes)
    summary = f"{source.path.name}: {len(classes):,} classes with {', '.join(classes.parameters)}"
    return replace(classes, notes=(summary, *notes), _base=game)


def _key(title: Cell) -> str:
    return fold(_PERCENT.sub("", str(title)[:200]))


def _header_index(rows: Iterable[Row]) -> int | None:
    """The first row that names the classes' sizes, and is no title or remark like "Count, 4"."""
    found = []
    for index, row in enumerate(islice(rows, _TITLE_ROWS)):
        keys = [_key(cell) for cell in row.cells]
        if {"share", "count"}.intersection(keys) and not any(key.isdigit() for key in keys):
            found.append((sum(map(bool, keys)) == 1, index))
    return min(found)[1] if found else None


def _rows(
    source: Source, sheet: str | None, parameters: Collection[str]
) -> tuple[list[Row], str | None, list[str]]:
    most = limits.CLASSES + 2 * _TITLE_ROWS
    if source.is_zip or sheet is not None:
        delimiter = None
        rows, notes = choose_sheet(source, sheet, lambda r: _header_index(r) is not None, most)
    else:
        text, known = source.text(), {"count", *_NAME_COLUMNS, *map(fold, parameters)}

        def names_found(delimiter: str) -> int:
            top = islice(text_rows(text[:65536], delimiter), _TITLE_ROWS)
            return max((sum(_key(c) in known for c in row.cells) for row in top), default=0)

        delimiter = max(DELIMITERS, key=names_found)
        if names_found(delimiter) < min(2, names_found(" ")):
            delimiter = " "
        rows, notes = list(islice(text_rows(text, delimiter), most)), source.notes
        rows[:1] = [_aligned(row, rows[1:], text) for row in rows[:1]]
    if len(rows) == most:
        raise InputError(f"the table has more rows than the limit of {limits.CLASSES:,} classes")
    return rows, delimiter, notes


def _aligned(first: Row, rest: list[Row], text: str) -> Row:
    """A header with one cell for each column, which NumPy's and R's do not have."""
    widths = {len(row.cells) - len(first.cells) for row in rest}
    if widths == {-1} and first.cells[0] == "#":
        return Row(first.number, first.cells[1:])
    if widths == {1} and re.match(r'".*"\n"', text):  # write.table gives its row names no title
        return Row(first.number, ["", *first.cells])
    return first


def _split(rows: list[Row], notes: list[str]) -> tuple[Row, list[Row]]:
    """The header and the classes' rows, without title, comments and total."""
    index = _header_index(rows)
    if index is None:
        widest = max(rows[:_TITLE_ROWS], key=lambda row: len(row.cells), default=Row(1, []))
        raise InputError(
            f"no header has a column 'share' or 'count'; row {widest.number} holds "
            f"{brief(widest.cells)}. Give one row per class, under the parameters' names"
        )
    header = rows[index]
    body = [row for row in rows[index + 1 :] if row.cells != header.cells and not _is_comment(row)]
    if index:
        notes.append(f"skipped what stands above the header in row {header.number}")
    if not body:
        raise InputError(f"there are no classes under the header in row {header.number}")
    keys = [_key(cell) for cell in header.cells]
    size = "count" if "count" in keys else "share"
    body = without_totals(body, keys.index(size), size == "share", notes)
    limits.check_limit("classes", len(body), limits.CLASSES)
    return header, body


def _is_comment(row: Row) -> bool:
    first, *rest = row.cells
    # A class may be named "#1", and a spreadsheet writes its errors as "#N/A".
    return str(first).startswith("#") and not any(fold(cell).isdigit() for cell in rest)


def _columns(
    header: Row, body: list[Row], parameters: Collection[str], ignore: set[str], notes: list[str]
) -> dict[str, _Column]:
    known = dict.fromkeys(_NAME_COLUMNS, "name") | {fold(n): n for n in ("count", *parameters)}
    columns: dict[str, _Column] = {}
    for index in range(max(len(row.cells) for row in (header, *body))):
        title = as_text(header.cells[index]) if index < len(header.cells) else ""
        cells = {row.number: row.cells[index] if index < len(row.cells) else "" for row in body}
        if index == 0 and not title and _are_row_names(header, cells.values()):
            columns["name"] = _Column("name", cells)
        elif not title:
            _check_untitled(index, cells, notes)
        elif fold(title) in ignore:
            notes.append(f"ignored the column {title!r}")
        else:
            with naming(f"row {header.number}, column {index + 1}"):
                name = title if title in parameters else _known_name(title, known)
                if name in columns:
                    raise InputError(f"{title!r} repeats the column {columns[name].title!r}")
            columns[name] = _Column(title, cells)
    return columns


def _are_row_names(header: Row, cells: Iterable[Cell]) -> bool:
    """Whether an untitled first column names the classes, as R and pandas write it."""
    has_names = any(_key(title) in _NAME_COLUMNS for title in header.cells)
    return not has_names and all(cell and not NUMBER.fullmatch(as_text(cell)) for cell in cells)


def _known_name(title: str, known: Mapping[str, str]) -> str:
    try:
        name = known.get(fold(title)) or known.get(_key(title))
        return name or check_name("column", title, dict.fromkeys(known.values()))
    except InputError as error:
        raise InputError(f"{error} (else delete it, or list it under {option('ignore')})") from None


def _check_untitled(index: int, cells: Mapping[int, Cell], notes: list[str]) -> None:
    if index == 0 and counts_rows(cells.values()):
        notes.append("ignored the row numbers in column 1")
        return
    for number, cell in cells.items():
        if cell != "":
            raise InputError(
                f"row {number}, column {index + 1}: {brief(cell)} has no column name above it; "
                "name the column or, if commas both part the cells and mark decimals, quote them"
            )


def _classes(
    columns: dict[str, _Column],
    parameters: Mapping[str, Parameter],
    decimal: str | None,
    delimiter: str | None,
    notes: list[str],
) -> Classes:
    labels = None if "name" in parameters else columns.pop("name", None)
    mark = decimal or decimal_mark(c for column in columns.values() for c in column.cells.values())
    values: dict[str, Array] = {}
    sizes: dict[str, list[Decimal]] = {}
    for name, column in columns.items():
        own_mark = mark or _assumed_mark(name, column, delimiter)
        if name in ("share", "count"):
            sizes[name] = _numbers(column, own_mark, (0, math.inf))
        else:
            item = parameters[name]
            found = _numbers(column, own_mark, item.bounds, item.is_flag)
            values[name] = np.array(found, dtype=float)
    if "horizon" in values:
        if np.ptp(values["horizon"]):
            raise InputError(
                f"horizon must be the same in all rows, got {brief(values['horizon'])}"
            )
        values["horizon"] = values["horizon"][0]
    return Classes(parameters=values | {"share": read_shares(sizes, notes)}, names=_names(labels))


def _assumed_mark(name: str, column: _Column, delimiter: str | None) -> str | None:
    """The decimal mark for a column of a file that shows none, or None if it is in doubt."""
    texts = [as_text(cell) for cell in column.cells.values()]
    marks = {mark for mark in ".," for text in texts if mark in text}
    usual = "," if delimiter == ";" else "."
    if name != "count":
        return "." if marks == {"."} == {usual} else None
    # Counts are whole, so the other mark groups thousands. If every count has one mark, both
    # readings give the same shares.
    is_everywhere = all(text.count(usual) == 1 for text in texts)
    return usual if usual not in marks or (len(marks) == 1 and is_everywhere) else None


def _numbers(
    column: _Column, mark: str | None, bounds: tuple[float, float], is_flag: bool = False
) -> list[Decimal]:
    is_percent = bool(_PERCENT.search(column.title))
    found = []
    try:
        for row, cell in column.cells.items():  # noqa: B007 (the message below names the row)
            word = _FLAGS.get(fold(cell)) if is_flag else None
            number = read_number(cell, mark, is_percent) if word is None else Decimal(word)
            if is_flag and number not in (0, 1):
                raise InputError(f"expected true or false, got {brief(cell)}")
            if not (math.isfinite(number) and bounds[0] <= float(number) <= bounds[1]):
                hint = "; write a percentage with its % sign" if bounds[1] == 1 < number else ""
                raise InputError(f"the value must be {describe(bounds)}, got {brief(cell)}{hint}")
            found.append(number)
    except InputError as error:
        raise InputError(f"row {row}, column {column.title!r}: {error}") from None
    return found


def _names(column: _Column | None) -> tuple[str, ...] | None:
    if column is None:
        return None
    rows: dict[str, int] = {}
    for row, cell in column.cells.items():
        name = " ".join(as_text(cell).split())
        if not name or name in rows:
            problem = f"{name!r} is also in row {rows[name]}" if name else "the cell is empty"
            raise InputError(f"row {row}, column {column.title!r}: {problem}")
        rows[name] = row
    return tuple(rows)
