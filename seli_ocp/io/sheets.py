"""Read the cells of a CSV file or an xlsx workbook, and the numbers that people write in them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing
from decimal import Decimal
from itertools import islice, repeat
from typing import Any, NamedTuple, TypeAlias

from ..errors import InputError, brief, check_count, check_name
from ..files import refusing
from . import limits
from .markup import check_prolog
from .options import option
from .source import Source, check_size, require

# Text, stripped; or a number that a workbook holds as one, which needs no decimal mark guessed.
Cell: TypeAlias = str | float

DELIMITERS = "\t;,|"
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
# Programs that write formulas but cannot calculate them save 0 as each value, and set this.
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class Row(NamedTuple):
    number: int  # from 1, as a spreadsheet shows it
    cells: list[Cell]  # without the empty ones at its end; never none


def tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()


def fold(cell: Cell) -> str:
    """Return a column's name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(cell)).casefold()


def as_text(cell: object) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def counts_rows(cells: Collection[Cell]) -> bool:
    """Tell whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def find_column(name: Any, titles: Sequence[str], width: int) -> int:
    """Find the index of the column that a user gives by its title, or by its number from 1."""
    if not isinstance(name, str):
        return check_count("a column's number", name, most=width) - 1
    folded = [fold(title) for title in titles]
    if name not in titles and fold(name) in folded:
        return folded.index(fold(name))
    return titles.index(check_name("column", name, titles))


def check_calculated(cells: Iterable[object]) -> None:
    """Refuse a workbook's cell that is still the text of its formula."""
    for cell in cells:
        if str(cell).startswith("="):
            raise InputError(
                f"the formula {brief(cell)} has no saved value, as it was never calculated; open "
                "the workbook in a spreadsheet, recalculate it and save it"
            )


def csv_reader(lines: Iterable[str], delimiter: str | None, strict: bool = False) -> Any:
    """Make a reader of cells as long as a line. If `delimiter` is None, white space parts them."""
    if csv.field_size_limit() < limits.LINE_LENGTH:
        csv.field_size_limit(limits.LINE_LENGTH)
    spaced = lines if delimiter else (line.replace("\t", " ") for line in lines)
    return csv.reader(spaced, delimiter=delimiter or " ", skipinitialspace=True, strict=strict)


def text_rows(text: str, delimiter: str | None) -> Iterator[Row]:
    """Yield the rows that hold something."""
    reader = csv_reader(io.StringIO(text), delimiter)
    try:
        yield from _filled(map(tidy, cells) for cells in _counted(reader))
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}; is a quote left open?") from None


def _has_two_columns(rows: list[Row]) -> bool:
    return any(len(row.cells) > 1 for row in rows)


def choose_sheet(
    source: Source,
    sheet: str | None,
    is_wanted: Callable[[list[Row]], bool] = _has_two_columns,
    most: int | None = None,
    key: str = "sheet",
) -> tuple[list[Row], list[str]]:
    """Return the first `most` rows of `sheet`, or of the one sheet that `is_wanted`, and notes.

    `key` is the option by which the user gives `sheet`.
    """
    if not source.is_zip:
        raise InputError(f"{option(key, sheet)} was given, but this is not a workbook")
    sheets = _workbook(source, sheet, most)
    wanted = [name for name, rows in sheets.items() if rows and is_wanted(rows)]
    if len(wanted) > 1:
        listed = ", ".join(map(repr, wanted))
        raise InputError(f"the sheets {listed} all hold a table; set {option(key)}")
    filled = [name for name, rows in sheets.items() if rows]
    if not filled:
        raise InputError("the workbook is empty" if sheet is None else f"{sheet!r} is empty")
    name = (wanted or filled)[0]
    return sheets[name], [f"read only the sheet {name!r}"] if len(filled) > 1 else []


def _workbook(source: Source, sheet: str | None, most: int | None) -> dict[str, list[Row]]:
    load = require("openpyxl", "reading a workbook").load_workbook
    with (
        refusing("the workbook is damaged or cut short ({})"),
        source.unpack(source.path, "rb") as stream,
        warnings.catch_warnings(action="ignore"),
    ):
        _check_archive(archive := zipfile.ZipFile(stream))
        # openpyxl reports this setting as true when it is absent.
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        is_stale = any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
        with (
            closing(load(stream, read_only=True, data_only=True, keep_links=False)) as values,
            closing(load(stream, read_only=True, keep_links=False)) as formulas,
        ):
            names = [page.title for page in values.worksheets]
            return {
                name: list(islice(_sheet_rows(values[name], formulas[name], is_stale), most))
                for name in (names if sheet is None else [check_name("sheet", sheet, names)])
            }


def _check_archive(archive: zipfile.ZipFile) -> None:
    if not any(name.startswith("xl/") for name in archive.namelist()):
        raise InputError(
            "this is a zip archive but no xlsx workbook; unpack it, or save it as xlsx"
        )
    # zipfile never returns more of a part than the size that is declared here.
    size = sum(part.file_size for part in archive.infolist())
    check_size("the workbook unpacks to", size, limits.TABLE_BYTES)
    for part in archive.infolist():
        with archive.open(part) as stream:
            check_prolog(stream)


def _sheet_rows(values: Any, formulas: Any, is_stale: bool) -> Iterator[Row]:
    # Some programs write a wrong extent, and openpyxl would stop at it.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(_counted(values.rows), formulas.values, strict=True)
    return _filled(map(_cell, *pair, repeat(is_stale)) for pair in pairs)


def _cell(cell: Any, written: Any, is_stale: bool) -> Cell:
    # A formula that no spreadsheet has worked out has no value, and stays as its text.
    is_missing = cell.value is None or (is_stale and cell.value in (0, "0", ""))
    value = getattr(written, "text", written) if is_missing else cell.value  # of an array formula
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else tidy(str(value))
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{Decimal(repr(value)).scaleb(2):E}%"
    return str(value) if isinstance(value, int) else value


def _counted(rows: Iterable[Sequence[Any]]) -> Iterator[Sequence[Any]]:
    seen = 0
    for row in rows:
        seen += len(row) or 1
        if seen > limits.CELLS:
            raise InputError(f"the table spans more than the limit of {limits.CELLS:,} cells")
        yield row


def _filled(rows: Iterable[Iterable[Cell]]) -> Iterator[Row]:
    for number, row in enumerate(rows, 1):
        cells = list(row)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            limits.check_limit("columns", len(cells), limits.COLUMNS)
            yield Row(number, cells)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[-+]?(?=[{mark}]?\d)(?:{whole})(?:[{mark}]\d*)?(?:e[-+]?\d{{1,3}})?", re.I)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of a file, if its cells show one and only one."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    shown = {mark for reading in readings if len(reading) == 1 for mark in reading}
    return shown.pop() if len(shown) == 1 else None


def read_number(cell: Cell, mark: str | None, is_percent: bool = False) -> Decimal:
    """Read a cell's number, keeping the digits as written. `mark` settles 1,500 and 1.500."""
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
    """Return the cell's value under each decimal mark that fits it."""
    if len(cell) > 100 or re.search("[²³¹⁰-₟]", cell):  # NFKC would make 10² into 102
        return {}
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS).removeprefix("'")
    text = (text.removesuffix("%") if text.endswith("%") else text.removeprefix("%")).strip()
    return {
        mark: Decimal(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
