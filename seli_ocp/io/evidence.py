"""Whether a table's own cells show that two of its columns are the ends of edges.

Both ends are drawn from the same nodes, so the two columns share names. Times, row numbers and
weights may be the same small numbers by chance, so no other pair of columns may fit about as well.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, zip_longest
from operator import eq

import numpy as np

from .options import option
from .sheets import fold

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")

_DATA_TITLES = {"weight", "time", "timestamp", "date", "duration", "count", "rating", "score"}
_DATA_TITLES |= {"label", "type"}
# A date, a time of day, or Unix time in seconds or milliseconds.
_TIME = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?:\d\d.*|1\d{9}(\d{3})?")
_COLUMNS = 20  # compared with each other; further ones cost time and seldom hold the nodes
_CELLS = 500  # of a column, which are enough to tell its kind
_MANY_VALUES = 20  # a column with fewer, beside far more nodes, holds ratings or labels
_CLEAR_OVERLAP = 0.25  # columns that share this part of their names are plainly related
_RIVAL_OVERLAP = 0.5  # a pair that shares this much, relative to the chosen pair, is a rival
_LOOPS = 0.1  # few networks have more self-loops than this part of their edges
_FEW_ROWS = 3  # in so few, any column may be free of repeats
_WIDE = 5  # edge lists without a header seldom have more columns


@dataclass(frozen=True, eq=False)
class _Column:
    index: int
    cells: Sequence[str]
    values: set[str]
    kind: str  # "text" or "whole", as nodes usually are; or "measure", "time" or "data"

    @property
    def is_data(self) -> bool:
        return self.kind not in ("text", "whole")

    @property
    def is_varied(self) -> bool:
        return len(self.values) >= _MANY_VALUES

    @property
    def rises(self) -> bool:
        """As times and row numbers do, and the first column of a sorted file."""
        return self.kind == "whole" and -1 not in _signs(self.cells[1:], self.cells[:-1])


def shape_doubt(rows: list[list[str]]) -> str | None:
    """What other way to write a graph these rows look like, if any, and how to read that."""
    widths, heads = {len(row) for row in rows}, [row[0] for row in rows]
    width = max(widths)
    if all(row[0][:1] in ("(", "[") and row[0][-1] not in ")]" for row in rows):
        return "this looks like pairs in brackets; remove the brackets"
    if width > 2 and _is_matrix(rows, width):
        looks, name = "an adjacency matrix", "adjacency-matrix"
    elif len(rows) == 2 and widths == {width} and width > 3:
        looks, name = "a row of sources above a row of targets", "edge-index"
    elif all(head.endswith(":") for head in heads) or (len(widths) > 1 and _is_list(rows, widths)):
        looks, name = "an adjacency list", "adjacency-list"
    elif len(widths) > 1 and width > 3 and _has_relations(rows):
        looks, name = "rows of a node, a relation and the node's neighbours", "sif"
    elif len(rows) <= 3 and width > 2 * _WIDE:
        return "this has too few rows and too many columns for one edge per row; transpose it"
    else:
        return None
    return f"this looks like {looks}; if it is, set {option('format', name)}"


def _is_matrix(rows: list[list[str]], width: int) -> bool:
    is_named = not NUMBER.fullmatch(rows[-1][0])
    cells = [row[is_named:_CELLS] for row in rows[:_CELLS] if len(row) == width]
    cells = [row for row in cells if all(map(NUMBER.fullmatch, row))]
    if len(cells) < 2:
        return False
    values = np.array([[float(cell.replace(",", ".")) for cell in row] for row in cells])
    # In an edge list, a row that begins with two zeros is a self-loop at one particular node.
    if np.sum(~values[:, :2].any(axis=1)) > max(1, _LOOPS * len(values)) and not is_named:
        return True
    if width > _CELLS or (width > _WIDE and np.isin(values[:, 1:], (0, 1)).all()):
        return True
    is_square = 0 <= width - len(rows) <= 1 and len(rows) > 2
    is_hollow = not values.diagonal().any() or np.sum(values == 0) > len(values)
    return is_square and (width > _WIDE or is_hollow or np.array_equal(values, values.T))


def _is_list(rows: list[list[str]], widths: set[int]) -> bool:
    """Whether rows of different lengths go on with more nodes, and not with optional data."""
    nodes = [cell for row in rows for cell in row[:2]]
    further = [cell for row in rows for cell in row[2:] if cell]
    if not further or _kind(further) != _kind(nodes):
        return False
    known = sum(map(set(nodes).__contains__, further)) / len(further)
    is_keyed = len({row[0] for row in rows}) == len(rows)
    return is_keyed or (len(widths) > 2 and max(widths) >= _WIDE and known > _RIVAL_OVERLAP)


def _has_relations(rows: list[list[str]]) -> bool:
    heads = {row[0] for row in rows}
    relations = {cell for row in rows for cell in row[1:2]}
    return heads.isdisjoint(relations) and any(heads.intersection(row[3:]) for row in rows)


def column_doubt(titles: list[str], rows: list[list[str]], pair: tuple[int, int]) -> str | None:
    """Why the `pair` of columns may not hold the nodes, or None if the rows show that it does."""
    columns = _columns(titles, rows, max(_COLUMNS, max(pair) + 1))
    if max(pair) >= len(columns):
        return None  # reading will name the first row that is too short
    first, second = (columns[index] for index in pair)
    shared = _overlap(first, second)
    sizes = [len(column.values) for column in (first, second) if len(column.values) > 1]
    least = max(2, min(_MANY_VALUES, min(sizes, default=0) / 2))
    others = [
        column
        for column in columns
        if column.index not in pair
        and len(column.values) >= least
        and (not column.is_data or column.kind == second.kind)
        # Words, unlike numbers, are not shared by chance.
        and (column.kind == "text" or not (shared and first.kind == "text"))
    ]
    # Row numbers and the heads of an adjacency list never come twice.
    is_keyed = len(first.values) == len(rows) > 1
    if rival := _rival(first, second, others, is_keyed):
        low, high = sorted(column.index + 1 for column in rival)
        doubt = f"columns {low} and {high} share names, as the two ends of edges do"
        if is_keyed and first in rival:
            doubt += f"; for an adjacency list set {option('format', 'adjacency-list')}"
        return doubt
    for column in first, second:
        if column.kind == "data":
            return f"the column {titles[column.index]!r} holds no nodes"
        if column.is_data and not shared and len(columns) > 2:
            return f"column {column.index + 1} looks like times or weights"
    loops = sum(map(eq, first.cells, second.cells))
    if len(columns) > 2 and loops > max(2, (_LOOPS if others else 0.5) * len(rows)):
        return f"columns {first.index + 1} and {second.index + 1} are often equal"
    if first.kind == second.kind == "text":
        others = [column for column in others if column.kind == "text"]
    may_count_rows = is_keyed and first.kind != "text" and len(rows) > _FEW_ROWS
    if others and (not shared or (may_count_rows and shared < _RIVAL_OVERLAP)):
        return (
            f"columns {first.index + 1} and {second.index + 1} share few names or none, and column "
            f"{others[0].index + 1} may hold nodes too"
        )
    return None


def _rival(
    first: _Column, second: _Column, others: list[_Column], is_keyed: bool
) -> tuple[_Column, _Column] | None:
    """The other pair that shares the most names, if it fits about as well as the chosen one."""
    shared, order = _overlap(first, second), _signs(first.cells, second.cells)
    rivals = []
    for one, other in list(combinations([first, second, *others], 2))[1:]:
        overlap, is_apart = _overlap(one, other), one not in (first, second)
        if overlap and (
            overlap >= _RIVAL_OVERLAP * shared or (is_apart and overlap >= _CLEAR_OVERLAP)
        ):
            # Most edge lists have no self-loops, and many put the lower node first. Weights and
            # times keep neither habit, but then nor do the neighbours in an adjacency list.
            found = _signs(one.cells, other.cells)
            if is_keyed:
                is_chance = one is first and 0 in found - order
            elif is_apart:
                is_chance = 0 in found - order or (
                    one.rises and not first.rises and first.is_varied
                )
            else:
                is_chance = found > order or (other.rises and not found < order)
            if not (is_chance and shared >= _CLEAR_OVERLAP):
                rivals.append((overlap, one, other))
    return max(rivals, key=lambda rival: rival[0])[1:] if rivals else None


def _columns(titles: list[str], rows: list[list[str]], most: int) -> list[_Column]:
    columns = []
    for index, cells in enumerate(zip_longest(*(row[:most] for row in rows), fillvalue="")):
        is_data = index < len(titles) and fold(titles[index]) in _DATA_TITLES
        kind = "data" if is_data else _kind(cells)
        columns.append(_Column(index, cells, set(cells) - {""}, kind))
    return columns


def _kind(cells: Sequence[str]) -> str:
    some = [cell for cell in cells[:: len(cells) // _CELLS + 1] if cell not in ("", "NA", "nan")]
    if all(map(_TIME.fullmatch, some)):
        return "time"
    if not all(map(NUMBER.fullmatch, some)):
        return "text"
    numbers = (float(cell.replace(",", ".")) for cell in some)
    return "whole" if all(x >= 0 and x.is_integer() for x in numbers) else "measure"


def _overlap(one: _Column, other: _Column) -> float:
    """The Jaccard index: the part of the two columns' names that stand in both."""
    return len(one.values & other.values) / max(len(one.values | other.values), 1)


def _signs(one: Sequence[str], other: Sequence[str]) -> set[int]:
    """The signs that occur in `one` minus `other`, for cells that are whole numbers."""
    keys = (((len(a), a), (len(b), b)) for a, b in zip(one, other, strict=True))
    return {(a > b) - (a < b) for a, b in keys}
