"""The cells of a CSV file or an xlsx workbook, as people save them."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from ..errors import InputError, check_name
from . import limits
from .markup import check_prolog
from .source import Source, require

# Text, stripped; or a number that a workbook holds as one, which needs no decimal mark guessed.
Cell: TypeAlias = str | float

DELIMITERS = "\t;,|"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))


class Row(NamedTuple):
    number: int  # from 1, as a spreadsheet shows it
    cells: list[Cell]  # without the empty ones at its end; never none


def tidy(text: str) -> str:
    return text.translate(_INVISIBLE).strip()


def fold(cell: Cell) -> str:
    """A column's name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(cell)).casefold()


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold something. A space as `delimiter` stands for any run of them."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from _filled(map(tidy, cells) for cells in _counted(reader))
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}; is a quote left open?") from None


def choose_sheet(
    source: Source, sheet: str | None, is_wanted: Callable[[list[Row]], bool], most: int
) -> tuple[list[Row], list[str]]:
    """The first `most` rows of `sheet`, or of the one sheet that `is_wanted`; and notes."""
    sheets = _workbook(source, sheet, most)
    wanted = [name for name, rows in sheets.items() if rows and is_wanted(rows)]
    if len(wanted) > 1:
        raise InputError(f"the sheets {', '.join(map(repr, wanted))} all hold a table; set sheet")
    filled = [name for name, rows in sheets.items() if rows]
    if not filled:
        raise InputError("the workbook is empty" if sheet is None else f"{sheet!r} is empty")
    name = (wanted or filled)[0]
    return sheets[name], [f"read only the sheet {name!r}"] if len(filled) > 1 else []


def _workbook(source: Source, sheet: str | None, most: int) -> dict[str, list[Row]]:
    openpyxl = require("openpyxl", "reading a workbook")
    try:
        with source.unpack(source.path, "rb") as stream, warnings.catch_warnings(action="ignore"):
            _check_archive(zipfile.ZipFile(stream))
            load = openpyxl.load_workbook
            with (
                closing(load(stream, read_only=True, data_only=True, keep_links=False)) as values,
                closing(load(stream, read_only=True, keep_links=False)) as formulas,
            ):
                names = [page.title for page in values.worksheets]
                if sheet is not None:
                    names = [check_name("sheet", sheet, names)]
                return {name: _sheet_rows(values[name], formulas[name], most) for name in names}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part causes
        raise InputError(f"the workbook is damaged or cut short ({error})") from None


def _check_archive(archive: zipfile.ZipFile) -> None:
    if not any(name.startswith("xl/") for name in archive.namelist()):
        raise InputError(
            "this is a zip archive but no xlsx workbook; unpack it, or save it as xlsx"
        )
    # zipfile never returns more of a part than the size that is declared here.
    if sum(part.file_size for part in archive.infolist()) > limits.TABLE_BYTES:
        size = limits.TABLE_BYTES / limits.MIB
        raise InputError(f"the workbook unpacks to more than the limit of {size:g} MiB")
    for part in archive.infolist():
        with archive.open(part) as stream:
            check_prolog(stream)


def _sheet_rows(values: Any, formulas: Any, most: int) -> list[Row]:
    # Some programs write a wrong extent, and openpyxl would stop at it.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(_counted(values.rows), formulas.values, strict=True)
    return list(islice(_filled(map(_cell, *pair) for pair in pairs), most))


def _cell(cell: Any, written: Any) -> Cell:
    # A formula that no spreadsheet has worked out has no value, and stays as its text.
    value = written if cell.value is None else cell.value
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
