"""Edge lists, read a block at a time so that memory holds numbers and not lines."""

from __future__ import annotations

import re
import unicodedata
import warnings
from decimal import Decimal
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..numerics import Array
from .evidence import is_keyed
from .grid import SHEET_ERROR, Grid, Line, content, split
from .layout import KONECT, Layout, find_layout, settle_header
from .links import Links, numbered, numbering, two_sided
from .options import option
from .sheets import NUMBER, fold, tidy

_SNAP_DIRECTED = re.compile(r"#\s*directed\b", re.IGNORECASE)
_SNAP_EDGES = re.compile(r"#\s*Nodes: \d+\s+Edges: (\d{1,18})\b")
_HASHTAG = re.compile(r"#\w")
_LEADING_ZERO = re.compile(r"0(?<![\d.:/-]0)\d")
_NOT_NODES = ("na", "nan", "null", "none", "total", "sum", "")
# Names in which tidying could change something: spaces, marks beyond ASCII, or a fraction.
_UNTIDY = re.compile(r"[^!-~\n]|\.0+$|[eE]\+", re.MULTILINE)
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+1[1-9]")
_WHOLE = re.compile(r"\d{1,20}\.0+|\d(\.\d+)?[eE]\+\d\d?")


def read_edges(
    grid: Grid, header: bool | None = None, columns: Any = None, bipartite: bool = False
) -> Links:
    """One edge per row. Names are text, so 007 and 7 are two nodes."""
    layout, notes = find_layout(grid, header, columns), list[str]()
    if layout.width > 2 or "{'" in layout.first.text:
        source, target = (index + 1 for index in layout.columns)
        notes.append(f"used columns {source} and {target}, and ignored weights or other columns")
    nodes, ends = _merge_spellings(*_read_rows(grid, layout, notes))
    nodes, ends = _settle_first_row(grid, layout, nodes, ends, notes)
    check_strays(nodes, notes)
    if layout.zeros is not None:
        notes.append(
            f"kept the rows with 0 in column {layout.zeros + 1}; remove any that are no edges"
        )
    if (stated := _SNAP_EDGES.search("\n".join(grid.comments))) and int(stated[1]) > len(ends):
        notes.append(f"a comment counts {int(stated[1]):,} edges, but only {len(ends):,} follow")
    konect = KONECT.match("".join(grid.comments[:1]))
    if len(ends) and (bipartite or (konect and konect[1] == "bip")):
        (left, rows), (right, others) = map(_distinct, ends.T)
        ends = np.column_stack([rows, others]).astype(np.int32)
        return two_sided([nodes[i] for i in left], [nodes[i] for i in right], ends, notes)
    if layout.has_two_kinds and np.isin(ends[:, 0], ends[:, 1]).any():
        notes.append(
            "took an id that is in both columns as one node; if the columns count different "
            f"things, set {option('bipartite')}"
        )
    is_directed = konect[1] == "asym" if konect else any(map(_SNAP_DIRECTED.match, grid.comments))
    return Links(nodes, ends, is_directed, notes)


def _read_rows(grid: Grid, layout: Layout, notes: list[str]) -> tuple[list[str], Array]:
    """The distinct names in the rows after the first, and each row's ends as positions in them."""
    position = numbering()
    named: list[Array] = []
    whole: list[Array] = []
    comments, tags = 0, _hashtags(grid.comments, grid.delimiter)
    for number, every in grid.batches(layout.first.number):
        if layout.is_header:  # joined files repeat their header
            every = ["" if line == layout.first.text else line for line in every]
        lines, text = every, "\n".join(every)
        if "" in every or any(mark in text for mark in "#%/"):
            lines = content(every)
            comments += sum(map(bool, map(str.strip, every))) - len(lines)
            tags |= _hashtags(every, grid.delimiter)
        if (ids := _whole_numbers(text, lines, grid.delimiter, layout.columns)) is not None:
            whole.append(ids)
            continue
        names = _names(text, lines, grid.delimiter, layout.columns)
        if names is None:  # the slow way passes over rows of empty cells, and names a broken one
            rows = grid.parse(enumerate(every, number))
            names = [name for row in rows for name in _ends(grid, row, layout)]
        if "NA" in names and '"NA"' not in text and _are_quoted(set(names) - {"NA"}, text):
            raise InputError(
                "NA, without the quotes of the other names, is no node; remove its rows"
            )
        named.append(numbered(names, position))
    if lost := tags.intersection(map(str.strip, position) if tags else ()):
        raise InputError(
            f"{brief(min(lost))} is a node, but the rows that begin with it would be comments; "
            "put such names in double quotes, or remove their #"
        )
    if comments:
        notes.append(f"skipped the comment lines among the edges: {comments:,}")
    if whole:
        distinct, index = _distinct(np.concatenate(whole))
        named.append(numbered(map(str, distinct.tolist()), position)[index])
    return list(position), np.concatenate(named).reshape(-1, 2)


def _hashtags(lines: list[str], delimiter: str | None) -> set[str]:
    tagged = (line for line in lines if _HASHTAG.match(line) and not SHEET_ERROR.match(line))
    return {split(line, delimiter)[0].strip() for line in tagged}


def _are_quoted(names: set[str], text: str) -> bool:
    return bool(names) and names <= set(text.split('"')[1::2])


def _whole_numbers(
    text: str, lines: list[str], delimiter: str | None, columns: tuple[int, int]
) -> Array | None:
    """The ends of a block if all are plain whole numbers: the usual case, and the fast one."""
    if '"' in text or _LEADING_ZERO.search(text):
        return None
    try:
        # Older versions of NumPy round 1.5 down, and only warn.
        with warnings.catch_warnings(action="error"):
            ids = np.loadtxt(lines, np.int64, comments=None, delimiter=delimiter, usecols=columns)
    except (ValueError, Warning):
        return None
    return ids.ravel().astype(np.int32 if 0 <= ids.min() <= ids.max() < 2**31 else np.int64)


def _names(
    text: str, lines: list[str], delimiter: str | None, columns: tuple[int, int]
) -> list[str] | None:
    """The ends of a block, or None if one is missing."""
    cut = split if any(mark in text for mark in '"#{') else str.split
    try:
        rows = (cut(line, delimiter) for line in lines)
        names = list(chain.from_iterable(map(itemgetter(*columns), rows)))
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


def _ends(grid: Grid, row: Line, layout: Layout) -> list[str]:
    names = [row.cells[index] for index in layout.columns if index < len(row.cells)]
    if len(names) == 2 and all(names):
        return names
    source, target = (index + 1 for index in layout.columns)
    top = [line.cells for line in grid.head]
    advice = "Complete the row, or remove it"
    if len(row.cells) == 1 and is_keyed(top) and any(len(cells) > 1 for cells in top):
        advice += f"; if it is a node without neighbours, set {option('format', 'adjacency-list')}"
    raise InputError(
        f"{'the first row' if row == layout.first else f'line {row.number}'} must name two nodes, "
        f"in columns {source} and {target} parted by "
        f"{repr(grid.delimiter) if grid.delimiter else 'spaces'}; got {brief(row.text)}. {advice}"
    )


def node_name(text: str) -> str:
    """One spelling for names that look the same, and for 12, 12.0 and 1.2e+01."""
    name = " ".join(unicodedata.normalize("NFC", tidy(text)).split())
    if name.isdecimal():
        return unicodedata.normalize("NFKC", name)  # digits of full width
    if _ROUNDED.fullmatch(name):
        raise InputError(f"a spreadsheet has rounded the node {name}; save the column as text")
    if _WHOLE.fullmatch(name) and (number := Decimal(name)) == int(number):
        return str(int(number))
    return name


def _merge_spellings(names: list[str], ends: Array) -> tuple[list[str], Array]:
    """Tidy each distinct name once, which is far cheaper than tidying every row."""
    if not _UNTIDY.search("\n".join(names)):
        return names, ends
    position = numbering()
    merged = numbered(map(node_name, names), position)
    return list(position), merged[ends]


def _settle_first_row(
    grid: Grid, layout: Layout, nodes: list[str], ends: Array, notes: list[str]
) -> tuple[list[str], Array]:
    line, verdict = layout.first.text, layout.is_header
    if layout.first != grid.head[0]:
        notes.append(f"skipped the title above {brief(line)}")
    names = [] if verdict else list(map(node_name, _ends(grid, layout.first, layout)))
    if verdict is None:
        is_sizes = _gives_sizes(layout.first.cells, nodes, len(ends))
        verdict = is_sizes or settle_header(names, nodes, line)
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


def check_strays(nodes: list[str], notes: list[str]) -> None:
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
