"""Edge lists, read a block at a time so that memory holds numbers and not lines."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain, count
from operator import itemgetter
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..numerics import Array
from .layout import NUMBER, SHEET_ERROR, Layout, content, find_layout, is_header, split
from .links import Links, two_sided
from .sheets import fold, tidy

_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b")
_SNAP_DIRECTED = re.compile(r"^#\s*directed\b", re.IGNORECASE | re.MULTILINE)
_LEADING_ZERO = re.compile(r"0(?<![\d.:/-]0)\d")
_NOT_NODES = ("na", "nan", "null", "none", "total", "sum", "")
# Names in which tidying could change something: spaces, marks beyond ASCII, or a fraction.
_UNTIDY = re.compile(r"[^!-~\n]|\.0+$|[eE]\+", re.MULTILINE)
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+1[1-9]")
_WHOLE = re.compile(r"\d{1,20}\.0+|\d(\.\d+)?[eE]\+\d\d?")


def read_edges(blocks: Iterable[str], header: bool | None, columns: Any, bipartite: bool) -> Links:
    """`blocks` are runs of whole lines. Names are text, so 007 and 7 are two nodes."""
    blocks = iter(blocks)
    opening, lines = "", []
    for block in blocks:
        lines = content(block.split("\n"))
        # Of a long run of comments only the start, which may name the format, is of use.
        opening += block if lines or not opening else "\n" * block.count("\n")
        if lines:
            break
    if not lines:
        raise InputError("there are no edges: every line is blank or a comment")
    layout = find_layout(lines, header, columns)
    first, notes = lines[layout.skipped - 1], list[str]()
    nodes, ends = _merge_spellings(*_read_rows(chain([opening], blocks), layout, first, notes))
    nodes, ends = _settle_first_row(nodes, ends, layout, first, notes)
    _check_strays(nodes, notes)
    konect = _KONECT.match(opening)
    if len(ends) and (bipartite or (konect and konect[1] == "bip")):
        (left, rows), (right, others) = map(_distinct, ends.T)
        ends = np.column_stack([rows, others]).astype(np.int32)
        return two_sided([nodes[i] for i in left], [nodes[i] for i in right], ends, notes)
    is_directed = konect[1] == "asym" if konect else bool(_SNAP_DIRECTED.search(opening[:4096]))
    return Links(nodes, ends, is_directed, notes)


def _read_rows(
    blocks: Iterator[str], layout: Layout, first: str, notes: list[str]
) -> tuple[list[str], Array]:
    """The distinct names in the rows after the first, and each row's ends as positions in them."""
    position: dict[str, int] = defaultdict(count().__next__)  # numbers a name when first asked
    named: list[Array] = []
    numbered: list[Array] = []
    line_number, comments, has_more = 0, 0, False
    for block in blocks:
        every = block.split("\n")[:-1]
        lines = content(every)
        if line_number:
            comments += _comments(every, lines)
        else:
            comments += _comments(every[every.index(first) :], lines[layout.skipped - 1 :])
            lines = lines[layout.skipped :]
        if layout.is_header and first in block:  # joined files repeat their header
            lines = [line for line in lines if line != first]
        if (ids := _whole_numbers(block, lines, layout)) is not None:
            numbered.append(ids)
        else:
            names = _names(block, lines, layout) or _careful_names(
                lines, every, line_number, layout
            )
            named.append(np.fromiter(map(position.__getitem__, names), np.int32, len(names)))
        sample = split(lines[:100], layout.delimiter)
        has_more = has_more or any(sum(map(bool, map(str.strip, row))) > 2 for row in sample)
        has_more = has_more or " {'" in block
        line_number += len(every)
    if has_more:
        source, target = (index + 1 for index in layout.columns)
        notes.append(f"used columns {source} and {target}, and ignored weights or other columns")
    if comments:
        notes.append(f"skipped the comment lines among the edges: {comments:,}")
    if numbered:
        distinct, index = _distinct(np.concatenate(numbered))
        found = map(position.__getitem__, map(str, distinct.tolist()))
        named.append(np.fromiter(found, np.int32, len(distinct))[index])
    return list(position), np.concatenate(named).reshape(-1, 2)


def _whole_numbers(block: str, lines: list[str], layout: Layout) -> Array | None:
    """The ends of a block if all are plain whole numbers: the usual case, and the fast one."""
    if not lines or '"' in block or _LEADING_ZERO.search(block):
        return None
    try:
        # Older versions of NumPy round 1.5 down, and only warn.
        with warnings.catch_warnings(action="error"):
            ids = np.loadtxt(
                lines, np.int64, comments=None, delimiter=layout.delimiter, usecols=layout.columns
            )
    except (ValueError, Warning):
        return None
    return ids.ravel().astype(np.int32 if 0 <= ids.min() <= ids.max() < 2**31 else np.int64)


def _names(block: str, lines: list[str], layout: Layout) -> list[str] | None:
    """The ends of a block, or None if one is missing."""
    rows = split(lines, layout.delimiter, is_plain=not any(mark in block for mark in '"#{'))
    try:
        names = list(chain.from_iterable(map(itemgetter(*layout.columns), rows)))
    except IndexError:
        return None
    return names if all(map(str.strip, names)) else None


def _distinct(ids: Array) -> tuple[Array, Array]:
    """`np.unique` with its inverse, but in linear time where the numbers leave few gaps."""
    if ids.min() < 0 or ids.max() > 4 * len(ids):
        return np.unique(ids, return_inverse=True)
    is_used = np.zeros(ids.max() + 1, bool)
    is_used[ids] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[ids]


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
    """One spelling for names that look the same, and for 12, 12.0 and 1.2e+01."""
    name = " ".join(unicodedata.normalize("NFC", tidy(text)).split())
    if _ROUNDED.fullmatch(name):
        raise InputError(f"a spreadsheet has rounded the node {name}; save the column as text")
    if _WHOLE.fullmatch(name) and (number := Decimal(name)) == int(number):
        return str(int(number))
    return name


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
    verdict = layout.is_header
    if verdict is None:
        verdict = _gives_sizes(layout.first, nodes, len(ends)) or is_header(names, nodes, line)
    if verdict:
        notes.append(f"took {brief(line)} as the header")
        return nodes, ends
    nodes = nodes + [name for name in dict.fromkeys(names) if name not in nodes]
    edge = np.array([[nodes.index(name) for name in names]], np.int32)
    return nodes, np.concatenate([edge, ends])


def _gives_sizes(row: list[str], nodes: list[str], edges: int) -> bool:
    """Whether a first row holds the numbers of nodes and of edges, and cannot be an edge."""
    if len(row) == 3:  # Matrix Market's size line, without its banner
        return row[0] == row[1] and row[2] == str(edges) and edges > 1
    return edges >= 10 and row == [str(len(nodes)), str(edges)] and row[1] not in nodes


def _check_strays(nodes: list[str], notes: list[str]) -> None:
    """Point out names that are likely slips: a word among numbers, or one name typed two ways."""
    words = [name for name in nodes if not (name.isdecimal() or NUMBER.fullmatch(name))]
    is_numbered = 2 * len(words) <= len(nodes)
    seen: dict[str, str] = {}
    twins = []
    for word in words:
        if SHEET_ERROR.fullmatch(word) or (is_numbered and fold(word) in _NOT_NODES):
            raise InputError(f"{brief(word)} stands where a node should; remove its rows")
        plain = unicodedata.normalize("NFKC", word).casefold().rstrip(".")
        if seen.setdefault(plain, word) != word:
            twins.append((seen[plain], word))
    if twins:
        notes.append(f"kept similar names apart, such as {brief(twins[0])}: {len(twins):,}")
    if words and is_numbered:
        notes.append(f"most nodes are numbered, but not {brief(words)}")
