"""Tables that do not hold one edge per row: adjacency lists and matrices, and their kin."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..errors import InputError, brief
from ..files import refusing
from .edges import check_strays, node_name
from .evidence import unpacked
from .grid import Grid, Line, split
from .layout import is_label, settle_header
from .links import Links, from_matrix, from_pairs
from .options import header_option, option
from .sheets import DELIMITERS, NUMBER, counts_rows

_LEAST_EVIDENT = 4  # nodes; a smaller matrix may as well be a few weighted edges
_TRUTH = {"true": "1", "false": "0"}
_NAME = re.compile(r"[^\s,;|()[\]{}']+")  # in a cell that lists several


def read_adjacency_list(grid: Grid, header: bool | None = None, *, skipped: int = 0) -> Links:
    """Each row is a node, perhaps with a colon, then `skipped` cells, and then its neighbours."""
    # Most rows may be a lone node, which shows no delimiter. The right one finds nodes again.
    marks = (grid.delimiter, None, *DELIMITERS)
    grid = replace(grid, delimiter=max(marks, key=lambda mark: _recurring(grid.head, mark)))
    rows = [_list_row(row.cells) for row in grid.rows()]
    rows = (not skipped and unpacked(rows)) or rows
    heads = {row[0] for row in rows}
    lists = [[row[0], *_neighbours(row[1 + skipped :], heads)] for row in rows]
    if header is None and len(lists[0]) > 1:
        header = settle_header(lists[0], [x for row in lists[1:] for x in row], grid.head[0].text)
    del lists[: bool(header)]
    pairs = ((head, other) for head, *others in lists for other in others)
    links = from_pairs(pairs, (row[0] for row in lists))
    links.notes.extend([f"took {brief(grid.head[0].text)} as the header"] if header else [])
    check_strays(list(links.nodes), links.notes)
    return links


def _recurring(rows: list[Line], delimiter: str | None) -> int:
    """How many of the nodes that begin a row are also among the neighbours."""
    lists = [_list_row(split(row.text, delimiter)) for row in rows]
    cells = [cell for row in lists for cell in row[1:]]
    return len({row[0] for row in lists} & {*cells, *_NAME.findall(" ".join(cells))})


def _list_row(cells: list[str]) -> list[str]:
    head, _, rest = f"{cells[0]} ".partition(": ")
    names = [node_name(x) for x in (head, rest, *cells[1:]) if x.strip() not in ("", ":", "->")]
    return names or [""]


def _neighbours(cells: list[str], heads: set[str]) -> Iterator[str]:
    """Neighbours may be parted otherwise than their node is from them, as in "1;[2, 3]"."""
    for cell in cells:
        parts = [cell] if cell in heads else _NAME.findall(cell)
        yield from parts if all(x in heads or x.isdecimal() for x in parts) else [cell]


def read_edge_index(grid: Grid) -> Links:
    """A row of sources above a row of targets, perhaps with labels and numbered columns."""
    rows = [list(map(node_name, row.cells)) for row in grid.head]
    if len(rows) == 3 and not rows[0][0] and counts_rows(rows[0][1:]):
        rows = [row[1:] for row in rows[1:]]
    if len(rows) != 2 or len(rows[0]) != len(rows[1]):
        lengths = brief([len(row) for row in rows])
        raise InputError(f"an edge index is two rows of one length, got rows of lengths {lengths}")
    first, *pairs = zip(*rows, strict=True)
    if is_label(first, [name for pair in pairs for name in pair]):
        return replace(from_pairs(pairs), notes=[f"took {brief(first)} as the labels of the rows"])
    return from_pairs([first, *pairs])


def is_evident_matrix(head: list[Line]) -> bool:
    """Whether the first column repeats the first row, or all cells are zeros and ones."""
    first, *rest = (row.cells for row in head)
    names = first[1:] if not first[0] or (rest and len(first) == len(rest[0])) else first
    if len(names) >= _LEAST_EVIDENT and rest and [row[0] for row in rest] == names[: len(head) - 1]:
        is_whole = len(rest) == len(names) or len(rest) > _LEAST_EVIDENT
        return is_whole and not any(_is_word(x) for row in rest for x in row[1:] if x)
    cells = {_TRUTH.get(cell.lower(), cell) for row in head for cell in row.cells}
    is_binary = all(NUMBER.fullmatch(x) and "," not in x and float(x) in (0, 1) for x in cells)
    return is_binary and min(len(head), len(first)) >= _LEAST_EVIDENT


def read_adjacency_matrix(grid: Grid, header: bool | None = None, bipartite: bool = False) -> Links:
    """A row and a column for each node, with or without their names."""
    first, last = grid.head[0].cells, grid.head[-1].cells
    if header is None:
        # Numbered columns have no corner, unlike the distances 0, 1, 2 along a path.
        is_numbered = (
            counts_rows(first) and len(first) > 2 and first != [x.cells[0] for x in grid.head]
        )
        header = is_numbered or len(first) < len(last) or any(map(_is_word, first[1:]))
        header = header or not first[0] or (_is_word(first[0]) and not _is_word(last[0]))
    has_corner = header and (not first[0] or first[1:2] == [x.cells[0] for x in grid.head[1:2]])
    is_named = has_corner or _is_word(last[0]) or (header and len(first) < len(last))
    columns = first[is_named and len(first) >= len(last) :] if header else []
    width = len(columns) or len(first) - is_named
    names, rows = [], []
    for row in grid.rows(grid.head[0].number if header else 0):
        names.append(row.cells[0])
        rows.append(_matrix_row(row, row.cells[is_named:], width, may_be_short=bool(header)))
    if not rows:
        raise InputError("the matrix has no rows below its header")
    matrix = sparse.vstack(rows, format="csr")
    left = [node_name(name) for name in names] if is_named else range(1, len(rows) + 1)
    right = [node_name(name) for name in columns] or range(1, width + 1)
    if len(set(left)) < len(left) or len(set(right)) < len(right):
        raise InputError("two rows or two columns of the matrix have the same name")
    notes = []
    if header and _ends_in_total(matrix):
        notes.append(f"skipped the totals in the column {brief(right[-1])}")
        matrix, right, width = matrix[:, :-1], right[:-1], width - 1
    if is_named and _ends_in_total(matrix.T):
        notes.append(f"skipped the totals in the row {brief(names.pop())}")
        matrix, left = matrix[:-1], left[:-1]
    if bipartite:
        links = from_matrix(matrix, (left, right), bipartite)
        return replace(links, notes=[*links.notes, *notes])
    if set(left) == set(right):
        place = {name: index for index, name in enumerate(right)}
        matrix = matrix[:, [place[name] for name in left]]
    elif len(left) != width or (is_named and header and not counts_rows(names)):
        raise InputError(
            f"the matrix has {len(left):,} rows, {brief(list(left))}, and {width:,} columns, "
            f"{brief(list(right))}. If those are different nodes, set {option('bipartite')}; if "
            f"the first row was mistaken, set {header_option()}"
        )
    nodes = left if is_named or not header else right
    links = from_matrix(matrix, (nodes, nodes), bipartite)
    return replace(links, notes=["read as an adjacency matrix", *notes, *links.notes])


def _ends_in_total(matrix: sparse.csr_array) -> bool:
    """Whether the last column is the sum of the others, and not just a copy of one of them."""
    others, last = matrix[:, :-1], matrix[:, [-1]].toarray().ravel()
    is_sum = np.allclose(others.sum(axis=1), last, atol=0)
    return bool(is_sum and np.count_nonzero((others != 0).sum(axis=1) > 1) > 1)


def _matrix_row(row: Line, cells: list[str], width: int, may_be_short: bool) -> sparse.csr_array:
    """An empty cell is a zero."""
    if len(cells) > width or (len(cells) < width and not may_be_short):
        raise InputError(f"line {row.number} has {len(cells)} entries, but the first has {width}")
    with refusing(f"line {row.number}: {{}}"):
        values = [float(_TRUTH.get(x.lower(), x).replace(",", ".") or 0) for x in cells]
    return sparse.csr_array(np.pad(values, (0, width - len(values)))[None])


def _is_word(cell: str) -> bool:
    return not (NUMBER.fullmatch(cell) or cell.lower() in _TRUTH)
