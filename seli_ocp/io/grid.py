"""`Grid`: the rows and columns of a text file, a sheet or a DataFrame that may be very long."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .evidence import unpacked
from .sheets import DELIMITERS, as_text, csv_reader, tidy
from .source import Source

SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]{3,5}[!?])")
TITLE_ROWS = 20

_COMMENTS = ("#", "%", "//")
_TWO_NUMBERS = re.compile(r"\s*\d+\s+\d+(\s|$)")
_WEIGHTED = re.compile(r"(\S+)( [-+.\de]+)+\s*")
# A remark, or the dictionary of attributes that NetworkX writes: among spaces, and among cells.
_TAIL = re.compile(r"\s[#{].*")
_CELL_TAIL = re.compile(r" # .*|[\t;,|]\{['}].*")
_PADDED_QUOTE = re.compile(r'"\s+(?=[\t;,|]|$)')
_HEAD_ROWS = 200
_BATCH_ROWS = 20_000
# Two columns of this many rows still share some names in a network of ten million nodes.
_SAMPLE_ROWS = 20_000
_SAMPLE_CHARACTERS = 2_000_000


class Line(NamedTuple):
    number: int  # from 1
    text: str
    cells: list[str]  # tidied, and without the empty ones at the end; never none


@dataclass(frozen=True)
class Grid:
    blocks: Callable[[], Iterable[str]]  # runs of whole lines, from the start at each call
    delimiter: str | None  # None for any white space
    lines: int
    characters: int

    @classmethod
    def of_text(cls, source: Source) -> Grid:
        lines = (line for block in source.blocks() for line in block.split("\n"))
        top = list(islice(filter(_is_content, lines), _HEAD_ROWS))
        return cls(source.blocks, _find_delimiter(top), source.lines, source.size)

    @classmethod
    def of_cells(cls, rows: Iterable[Iterable[Any]]) -> Grid:
        rows, blocks, count = iter(rows), [], 0
        while batch := list(islice(rows, _BATCH_ROWS)):
            text = io.StringIO()
            writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
            writer.writerows([" ".join(as_text(cell).split()) for cell in row] for row in batch)
            blocks.append(text.getvalue())
            count += len(batch)
        return cls(lambda: blocks, ",", count, sum(map(len, blocks)))

    @cached_property
    def head(self) -> list[Line]:
        """The first rows."""
        if head := list(islice(self.rows(), _HEAD_ROWS)):
            return head
        raise InputError("there are no edges: every line is blank or a comment")

    @cached_property
    def comments(self) -> list[str]:
        """The first lines above the first row, which may name the format or the columns."""
        lines = chain.from_iterable(batch for _, batch in self.batches())
        top = islice(lines, min(self.head[0].number - 1, _HEAD_ROWS))
        return [line.strip() for line in top if line.strip()]

    def batches(self, after: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Runs of the lines below line `after`, each with the number of its first line."""
        number, held = 1, list[str]()
        for block in chain(self.blocks(), [""]):
            lines = held + block.split("\n")[:-1]
            if held or '"' in block:
                lines, held = _join_quoted(lines, self.delimiter, is_last=not block)
            skipped = max(after + 1 - number, 0)
            yield number + skipped, lines[skipped:]
            number += len(lines)

    def rows(self, after: int = 0) -> Iterator[Line]:
        for number, lines in self.batches(after):
            yield from self.parse(enumerate(lines, number))

    def sample(self, after: int) -> list[Line]:
        """All rows below line `after` or, of a long file, the same random part at every call."""
        share = min(_SAMPLE_ROWS / max(self.lines, 1), _SAMPLE_CHARACTERS / self.characters)
        draw, rows = np.random.default_rng(0), list[Line]()
        for number, lines in self.batches(after):
            chosen = np.flatnonzero(draw.random(len(lines)) < share).tolist()
            rows += self.parse((number + index, lines[index]) for index in chosen)
        return rows

    def parse(self, numbered: Iterable[tuple[int, str]]) -> Iterator[Line]:
        for number, text in numbered:
            cells = list(map(tidy, split(text, self.delimiter))) if _is_content(text) else []
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Line(number, text, cells)


def content(lines: Iterable[str]) -> list[str]:
    """The lines that are neither blank nor comments."""
    return list(filter(_is_content, lines))


def _is_content(line: str) -> bool:
    bare = line.lstrip()
    return bool(bare and (not bare.startswith(_COMMENTS) or SHEET_ERROR.match(bare)))


def split(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, without any remark at its end."""
    quoted, quote, rest = (line if delimiter else line.strip()).rpartition('"')
    line = quoted + quote + (_CELL_TAIL if delimiter else _TAIL).sub("", rest)
    return next(csv_reader([line], delimiter)) if quote else line.split(delimiter)


def _join_quoted(
    lines: list[str], delimiter: str | None, is_last: bool
) -> tuple[list[str], list[str]]:
    """Put a row whose quoted cell has line breaks on its first line, and leave its others blank.

    Returns the finished lines, and those of a row that may go on in the next block. A quote that is
    not properly closed is a stray one, and its line stands alone.
    """
    for index, line in enumerate(lines):
        if line.count('"') % 2 and _is_content(line):
            below = (_PADDED_QUOTE.sub('"', lines[i]) for i in range(index, len(lines)))
            reader = csv_reader(below, delimiter, strict=True)
            try:
                next(reader)
            except csv.Error:
                if index + reader.line_num == len(lines) and not is_last:
                    return lines[:index], lines[index:]
                continue
            row = slice(index, index + reader.line_num)
            lines[row] = [" ".join(lines[row])] + [""] * (reader.line_num - 1)
    return lines, []


def _find_delimiter(top: list[str]) -> str | None:
    """What parts the cells of most of these first lines, a title aside."""
    # In "a,b;c" the semicolon may part only the neighbours of a.
    if ";" in "".join(top) and unpacked([split(x, ",") for x in content(top)] or [[""]]):
        return ","
    for delimiter in DELIMITERS:
        lines = content(_join_quoted(top.copy(), delimiter, is_last=True)[0])
        lines = [line.partition(" {")[0] for line in lines[min(len(lines) // 2, TITLE_ROWS) :]]
        if all(_TWO_NUMBERS.match(line) and "\t" not in line for line in lines):
            return None
        rows = [split(line, delimiter) for line in lines]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            # KONECT mixes spaces and tabs, and people line columns up with several tabs.
            is_mixed = any(_TWO_NUMBERS.match(row[0]) for row in rows) or all(
                _TWO_NUMBERS.match(cell) for row in rows for cell in row[1:2]
            )
            # Or a space comes before the weight, and the word before it is a node.
            seconds = [_WEIGHTED.fullmatch(cell) for row in rows for cell in row[1:2]]
            names = {match[1] for match in seconds if match} if all(seconds) else set()
            is_mixed |= any(row[0] in names for row in rows)
            is_mixed |= _are_two_ends([cell.split() for row in rows for cell in row[1:2]])
            is_even = len({len(line.split()) for line in lines}) == 1 and any(
                re.search(r"\S\t\t+\S", line) and " " not in line for line in lines
            )
            return None if delimiter == "\t" and (is_mixed or is_even) else delimiter
    return None


def _are_two_ends(cells: list[list[str]]) -> bool:
    """Whether each is two words, mostly from one stock, unlike a first name and a surname."""
    if any(len(words) != 2 for words in cells):
        return False
    first, second = map(set, zip(*cells, strict=True))
    return 2 * len(first & second) > max(len(first), len(second))
