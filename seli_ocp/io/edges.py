"""Edge lists, read a block at a time so that memory holds numbers and not lines."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, count
from operator import itemgetter
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..numerics import Array
from .layout import NUMBER, Layout, content, find_layout, is_header, split
from .links import Links, two_sided
from .sheets import fold, tidy

_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b")
_SNAP_DIRECTED = re.compile(r"^#\s*directed\b", re.IGNORECASE | re.MULTILINE)
_NOT_NODES = ("na", "nan", "null", "none", "total", "sum", "")
# Names in which tidying could change something: padding, invisible marks, or a fraction of zero.
_UNTIDY = re.compile(r"[^!-~\n]|\.0+$", re.MULTILINE)
_WHOLE = re.compile(r"(\d+)\.0+")


def read_edges(blocks: Iterable[str], header: bool | None, columns: Any, bipartite: bool) -> Links:
    """`blocks` are runs of whole lines. Names are text, so 007 and 7 are two nodes."""
    blocks = iter(blocks)
    opening, lines = "", []
    for block in blocks:
        # Of a long run of comments only the start, which may name the format, is of use.
        opening += block if not opening or content(block.split("\n")) else "\n" * block.count("\n")
        if lines := content(block.split("\n")):
            break
    if not lines:
        raise InputError("there are no edges: every line is blank or a comment")
    layout = find_layout(lines, header, columns)
    position: dict[str, int] = defaultdict(count().__next__)
    notes: list[str] = []
    ends = _read_rows(chain([opening], blocks), layout, lines[layout.skipped - 1], position, notes)
    nodes, ends = _merge_spellings(list(position), ends)
    del position

    nodes, ends = _settle_first_row(nodes, ends, layout, lines[layout.skipped - 1], notes)
    _check_strays(nodes, notes)
    konect = _KONECT.match(opening)
    if bipartite or (konect and konect[1] == "bip"):
        (left, rows), (right, others) = (np.unique(side, return_inverse=True) for side in ends.T)
        ends = np.column_stack([rows, others]).astype(np.int32)
        return two_sided([nodes[i] for i in left], [nodes[i] for i in right], ends, notes)
    is_directed = konect[1] == "asym" if konect else bool(_SNAP_DIRECTED.search(opening[:4096]))
    return Links(nodes, ends, is_directed, notes)


def _read_rows(
    blocks: Iterator[str], layout: Layout, first: str, position: dict[str, int], notes: list[str]
) -> Array:
    """The ends of every row after the first. `position` numbers each name as it is looked up."""
    pick = itemgetter(*layout.columns)
    parts: list[Array] = []
    line_number, comments, has_more = 0, 0, False
    for block in blocks:
        every = block.split("\n")[:-1]
        lines = content(every)
        if parts:
            comments += _comments(every, lines)
        else:
            comments += _comments(every[every.index(first) :], lines[layout.skipped - 1 :])
            lines = lines[layout.skipped :]
        if layout.is_header and first in block:  # joined files repeat their header
            lines = [line for line in lines if line != first]
        is_plain = not any(mark in block for mark in '"#{')
        try:
            names = list(chain.from_iterable(map(pick, split(lines, layout.delimiter, is_plain))))
            is_whole = layout.delimiter is None or all(map(str.strip, names))
        except IndexError:
            is_whole = False
        if not is_whole:
            names = _careful_names(lines, every, line_number, layout)
        parts.append(np.fromiter(map(position.__getitem__, names), np.int32, len(names)))
        sample = split(lines[:100], layout.delimiter)
        has_more = has_more or any(sum(map(bool, map(str.strip, row))) > 2 for row in sample)
        has_more = has_more or " {'" in block
        line_number += len(every)
    if has_more:
        source, target = (index + 1 for index in layout.columns)
        notes.append(f"used columns {source} and {target}, and ignored weights or other columns")
    if comments:
        notes.append(f"skipped the comment lines among the edges: {comments:,}")
    return np.concatenate(parts).reshape(-1, 2)


def _comments(every: list[str], kept: list[str]) -> int:
    return 0 if len(every) == len(kept) else sum(map(bool, map(str.strip, every))) - len(kept)


def _careful_names(lines: list[str], every: list[str], before: int, layout: Layout) -> list[str]:
    """The slow way through a block: pass over rows of empty cells, and name any broken one."""
    names = []
    for line, row in zip(lines, split(lines, layout.delimiter), strict=True):
        pair = [tidy(row[index]) for index in layout.columns if index < len(row)]
        if len(pair) == 2 and all(pair):
            names += pair
        elif any(map(tidy, row)):
            raise _broken(f"line {before + every.index(line) + 1}", line, layout)
    return names


def _broken(where: str, line: str, layout: Layout) -> InputError:
    source, target = (index + 1 for index in layout.columns)
    parted = "spaces" if layout.delimiter is None else repr(layout.delimiter)
    return InputError(
        f"{where} must name two nodes, in columns {source} and {target} parted by {parted}; "
        f"got {brief(line)}"
    )


def node_name(text: str) -> str:
    """A name without padding, and a whole number without the ".0" that a spreadsheet may add."""
    name = tidy(text)
    return whole[1] if (whole := _WHOLE.fullmatch(name)) else name


def _merge_spellings(names: list[str], ends: Array) -> tuple[list[str], Array]:
    """Tidy each distinct name once, which is far cheaper than tidying every row."""
    if not _UNTIDY.search("\n".join(names)):
        return names, ends
    position: dict[str, int] = defaultdict(count().__next__)
    merged = np.fromiter((position[node_name(name)] for name in names), np.int32, len(names))
    return list(position), merged[ends]


def _settle_first_row(
    nodes: list[str], ends: Array, layout: Layout, line: str, notes: list[str]
) -> tuple[list[str], Array]:
    if layout.skipped > 1:
        notes.append(f"skipped the title above {brief(line)}")
    names = [node_name(layout.first[i]) for i in layout.columns if i < len(layout.first)]
    if not layout.is_header and (len(names) < 2 or not all(names)):
        raise _broken("the first row", line, layout)
    position = {name: index for index, name in enumerate(nodes)}
    if is_header(names, position, line) if layout.is_header is None else layout.is_header:
        notes.append(f"took {brief(line)} as the header")
        return nodes, ends
    edge = [position.setdefault(name, len(position)) for name in names]
    return list(position), np.concatenate([np.array([edge], np.int32), ends])


def _check_strays(nodes: list[str], notes: list[str]) -> None:
    """A few words among numbered nodes are seldom nodes."""
    words = [name for name in nodes if not (name.isdecimal() or NUMBER.fullmatch(name))]
    if not words or 2 * len(words) > len(nodes):
        return
    for word in words:
        if fold(word) in _NOT_NODES:
            raise InputError(f"{brief(word)} stands among numbered nodes; remove its rows")
    notes.append(f"most nodes are numbered, but not {brief(words)}")
