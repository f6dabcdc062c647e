"""Whether a table's cells speak against taking its first two columns as the ends of edges.

Both ends are drawn from the same nodes, so another pair of columns that shares names is a rival.
But weights and times are often the same small numbers by chance. They give themselves away by
breaking the habits of edge lists, which seldom have self-loops and often put the lower node first.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations, zip_longest
from operator import eq

import numpy as np

from .options import option
from .sheets import NUMBER, fold

_DATA_TITLES = {"weight", "time", "timestamp", "date", "duration", "count", "rating", "score"}
_DATA_TITLES |= {"label", "type"}
# A date, a time of day, or Unix time in seconds or milliseconds.
_TIME = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d\d?:\d\d.*|1\d{9}(\d{3})?")
_COLUMNS = 20  # compared with each other; further ones cost time and seldom hold the nodes
_CELLS = 500  # of a column, which are enough to tell its kind
_MANY_VALUES = 20  # a column with fewer, beside far more nodes, holds ratings or labels
_CLEAR_OVERLAP = 0.25  # columns that share this part of their names are plainly related
_RIVAL_OVERLAP = 0.5  # a pair that shares this much, relative to the chosen pair, is a rival
_SAME_RANGE = 0.5  # of the range of two columns' numbers, that both must cover
_FILLED_RANGE = 0.8  # of that range, that is in use when nodes are numbered in turn
_LOOPS = 0.1  # few networks have more self-loops than this part of their edges
_STRAY_LOOPS = 0.01  # of the edges; two ages, or years, are equal more often than this
_BEYOND_CHANCE = 5  # times the expected number of equal cells
_FEW_ROWS = 3  # in so few, any column may be free of repeats
_WIDE = 5  # edge lists without a header seldom have more columns
_LISTED = 0.25  # of the rows of an adjacency list, at least, have several neighbours


class _Column:
    def __init__(self, index: int, cells: Sequence[str], title: str) -> None:
        self.index, self.cells, self.values = index, cells, set(cells) - {""}
        # "text" or "whole", as nodes usually are; or "measure", "time" or "data".
        self.kind = "data" if fold(title) in _DATA_TITLES else _kind(cells)
        self.is_data = self.kind not in ("text", "whole")
        # Row numbers and the heads of an adjacency list never come twice.
        self.is_key = len(self.values) == len(cells) > 1
        # Times and row numbers rise, and so does the first column of a sorted file.
        self.rises = self.kind == "whole" and -1 not in _signs(cells[1:], cells[:-1])
        numbers = [_value(cell) for cell in self.values if NUMBER.fullmatch(cell)]
        self.low, self.high = min(numbers, default=0), max(numbers, default=0)


class _Pair:
    """Two columns, taken as the ends of edges."""

    def __init__(self, one: _Column, other: _Column) -> None:
        self.one, self.other, self.nodes = one, other, one.values | other.values
        # The Jaccard index: the part of the names that stand in both columns.
        self.overlap = len(one.values & other.values) / max(len(self.nodes), 1)
        self.variety = min(len(one.values), len(other.values))
        is_whole = one.kind == other.kind == "whole"
        # How many whole numbers lie from the lowest cell to the highest.
        self.range = max(one.high, other.high) - min(one.low, other.low) + 1 if is_whole else np.inf

    def __str__(self) -> str:
        low, high = sorted((self.one.index + 1, self.other.index + 1))
        return f"columns {low} and {high}"

    @cached_property
    def loops(self) -> int:
        return sum(map(eq, self.one.cells, self.other.cells))

    @cached_property
    def has_chance_loops(self) -> bool:
        """Whether it has loops that may be chance. A network's own loops are far more common."""
        rows, counts = len(self.one.cells), Counter(self.one.cells)
        expected = sum(map(counts.__getitem__, self.other.cells)) / rows
        return self.loops > 0 and not _BEYOND_CHANCE * (1 + expected) < self.loops < _LOOPS * rows

    @cached_property
    def has_repeats(self) -> bool:
        return len(set(zip(self.one.cells, self.other.cells, strict=True))) < len(self.one.cells)

    @property
    def is_simple(self) -> bool:
        return not (self.loops or self.has_repeats)

    @cached_property
    def is_ordered(self) -> bool:
        """Whether the lower number is always in the same column."""
        return not _signs(self.one.cells, self.other.cells) >= {-1, 1}

    @property
    def has_one_range(self) -> bool:
        """Whether the columns hold whole numbers from much the same range."""
        common = min(self.one.high, self.other.high) - max(self.one.low, self.other.low) + 1
        return common >= _SAME_RANGE * self.range

    @property
    def is_numbered(self) -> bool:
        """Whether they are a simple graph on nodes that are numbered in turn, as in a star."""
        return len(self.nodes) > _FILLED_RANGE * self.range and self.is_simple

    @property
    def is_graph(self) -> bool:
        """Whether the cells themselves speak for this pair."""
        return self.overlap >= _CLEAR_OVERLAP or self.is_numbered


def is_keyed(rows: list[list[str]]) -> bool:
    return len({row[0] for row in rows}) == len(rows)


def adds_no_edge(rows: list[list[str]]) -> bool:
    """Whether the rows give the same graph as an adjacency list and as an edge list."""
    edges = {frozenset(row[:2]) for row in rows}
    further = (frozenset((row[0], cell)) for row in rows for cell in row[2:] if cell != row[0])
    return is_keyed(rows) and edges.issuperset(further)


def unpacked(rows: list[list[str]]) -> list[list[str]] | None:
    """Rows of a node and one cell that lists its neighbours, as in "1;[2, 3]", with a cell each."""
    if max(map(len, rows)) != 2 or not is_keyed(rows):
        return None
    heads = {row[0] for row in rows}
    marks = r"[,;|]" if any(" " in head for head in heads) else r"[,;|\s]"
    lists = []
    for head, *rest in rows:
        parts = (x for cell in rest for x in ([cell] if cell in heads else re.split(marks, cell)))
        lists.append([head, *filter(None, (part.strip(" ()[]{}'") for part in parts))])
    several = [row for row in lists if len(row) > 2]
    names = [name for row in several for name in row[1:] if name != row[0]]
    # The sample of a long file holds few of the heads, but no one number has so many forms.
    is_numbers = all(map(str.isdecimal, names)) and len(set(map(len, several))) > 2
    is_known = sum(map(heads.__contains__, names)) > _RIVAL_OVERLAP * len(names)
    is_common = len(several) > _LISTED * len(rows)
    has_hub = is_known and 2 * len(names) > len(rows)
    return lists if has_hub or (is_common and (is_known or is_numbers)) else None


def looks_like(what: str, format: str) -> str:
    return f"this looks like {what}; if it is, set {option('format', format)}"


def shape_doubt(rows: list[list[str]]) -> str | None:
    """What other way to write a graph these rows look like, if any, and how to read that."""
    widths, heads = {len(row) for row in rows}, [row[0] for row in rows]
    width = max(widths)
    if all(row[0][:1] in ("(", "[") and row[0][-1] not in ")]" for row in rows):
        return "this looks like pairs in brackets; remove the brackets"
    if len(rows) == 2 and widths == {width} and width > 3 and _is_index(rows):
        looks, name = "a row of sources above a row of targets", "edge-index"
    elif width > 2 and _is_matrix(rows, width):
        looks, name = "an adjacency matrix", "adjacency-matrix"
    elif all(head.endswith(":") for head in heads) or (len(widths) > 1 and _is_list(rows, widths)):
        looks, name = "an adjacency list", "adjacency-list"
    elif len(widths) > 1 and width > 3 and _has_relations(rows):
        looks, name = "rows of a node, a relation and the node's neighbours", "sif"
    elif len(rows) <= 3 and width > 2 * _WIDE:
        return "this has too few rows and too many columns for one edge per row; transpose it"
    else:
        return None
    return looks_like(looks, name)


def _is_matrix(rows: list[list[str]], width: int) -> bool:
    is_named = bool(rows[-1][0]) and not NUMBER.fullmatch(rows[-1][0])
    # Blanks for zeros. Lists of edges or of neighbours have no gaps in their first columns.
    gaps = (
        any(row[index : index + 1] == [""] for row in rows) for index in (is_named, is_named + 1)
    )
    if all(gaps) and all(NUMBER.fullmatch(x) for row in rows for x in row[is_named:] if x):
        return True
    cells = [row[is_named:_CELLS] for row in rows[:_CELLS] if len(row) == width]
    cells = [row for row in cells if all(map(NUMBER.fullmatch, row))]
    if len(cells) < 2:
        return False
    values = np.array([list(map(_value, row)) for row in cells])
    # In an edge list, a row that begins with two zeros is a self-loop at one particular node.
    if np.sum(~values[:, :2].any(axis=1)) > max(1, _LOOPS * len(values)) and not is_named:
        return True
    if width > _CELLS or (width > _WIDE and np.isin(values[:, 1:], (0, 1)).all()):
        return True
    if width > _WIDE and abs(width - len(rows)) <= 1 and _kind(cells[-1]) == _kind(cells[-1][:2]):
        return True
    is_square = 0 <= width - len(rows) <= 1 and len(rows) > 2
    is_hollow = not values.diagonal().any() or np.sum(values == 0) > len(values)
    return is_square and (is_hollow or np.array_equal(values, values.T))


def _is_list(rows: list[list[str]], widths: set[int]) -> bool:
    """Whether rows of different lengths go on with more nodes, and not with optional data."""
    nodes = [cell for row in rows for cell in row[:2]]
    further = [cell for row in rows for cell in row[2:] if cell]
    is_one_weight = max(widths) == 3 and len(further) > len(set(further)) == 1
    if not further or is_one_weight or _kind(further) != _kind(nodes):
        return False
    known = sum(map(set(nodes).__contains__, further)) / len(further)
    return is_keyed(rows) or (len(widths) > 2 and max(widths) >= _WIDE and known > _RIVAL_OVERLAP)


def _is_index(rows: list[list[str]]) -> bool:
    """Whether there are too many columns for an edge list, or none stands out as its data."""
    if {*rows[0][1:], *rows[1][1:]} <= {"0", "1"}:
        return False  # two rows of a matrix
    return len(rows[0]) > _WIDE or len(set(map(_kind, zip(*rows, strict=True)))) == 1


def _has_relations(rows: list[list[str]]) -> bool:
    heads = {row[0] for row in rows}
    relations = {cell for row in rows for cell in row[1:2]}
    # Between two kinds of node no head is a neighbour, and only the rows' lengths tell.
    is_listed = len(set(map(len, rows))) > 2 and 2 * len(relations) < len(rows)
    is_listed &= not any(map(NUMBER.fullmatch, relations)) and is_keyed(rows)
    return heads.isdisjoint(relations) and (
        is_listed or any(heads.intersection(row[3:]) for row in rows)
    )


def _columns(titles: list[str], rows: list[list[str]], pair: tuple[int, int]) -> list[_Column]:
    table = zip_longest(*(row[: max(_COLUMNS, max(pair) + 1)] for row in rows), fillvalue="")
    named = dict(enumerate(titles))
    return [_Column(index, cells, named.get(index, "")) for index, cells in enumerate(table)]


def title_doubt(
    titles: list[str],
    rows: list[list[str]],
    pair: tuple[int, int],
    rivals: Iterable[tuple[int, int]],
    is_plain: bool,
) -> str | None:
    """Why a `pair` with the titles of two ends may only describe the nodes in one of the `rivals`.

    Ages, years and databases take fewer values than nodes do, and so are often equal or repeated.
    Titles that are `is_plain`, as source and target are, yield only to columns that share names.
    """
    columns = _columns(titles, rows, pair)
    chosen = _Pair(columns[pair[0]], columns[pair[1]])
    for rival in (_Pair(columns[i], columns[j]) for i, j in rivals if max(i, j) < len(columns)):
        one, other = rival.one, rival.other
        if one.is_key or one.is_data or one.kind != other.kind or rival.variety <= chosen.variety:
            continue
        few = max(2, _STRAY_LOOPS * len(rows), 2 * rival.loops)
        has_loops = chosen.has_chance_loops and chosen.loops > few
        if rival.overlap >= _CLEAR_OVERLAP:
            is_better = one.kind == "text" or has_loops or (chosen.has_repeats and rival.is_simple)
        else:
            is_better = has_loops and not is_plain and not other.is_key
        if is_better:
            return f"the titles point to {chosen}, but the cells to {rival}"
    return None


def column_doubt(titles: list[str], rows: list[list[str]], pair: tuple[int, int]) -> str | None:
    """Why the `pair` of columns may not hold the nodes, or None if nothing speaks against it."""
    columns = _columns(titles, rows, pair)
    if max(pair) >= len(columns):
        return None  # reading will name the first row that is too short
    first, second = (columns[index] for index in pair)
    chosen = _Pair(first, second)
    others = [x for x in columns if x.index not in pair and _may_hold_nodes(x, chosen)]
    pairs = (_Pair(*two) for two in combinations([first, second, *others], 2) if two[1] in others)
    if rivals := [rival for rival in pairs if _is_rival(rival, chosen)]:
        rival = max(rivals, key=lambda rival: rival.overlap)
        doubt = f"{rival} share names, as the two ends of edges do"
        if first.is_key and rival.one is first:
            doubt += f"; for an adjacency list set {option('format', 'adjacency-list')}"
        return doubt
    for column in first, second:
        if column.kind == "data":
            return f"the column {titles[column.index]!r} holds no nodes"
        if column.is_data and not chosen.overlap and len(columns) > 2:
            return f"column {column.index + 1} looks like times or weights"
    if len(columns) > 2 and chosen.loops > max(2, (_LOOPS if others else 0.5) * len(rows)):
        return f"{chosen} are often equal"
    for other in others:
        if _may_replace(other, chosen):
            return f"{chosen} share few names or none, and column {other.index + 1} may hold nodes"
    return None


def _may_hold_nodes(column: _Column, chosen: _Pair) -> bool:
    sizes = [len(x.values) for x in (chosen.one, chosen.other) if len(x.values) > 1]
    if len(column.values) < max(2, min(_MANY_VALUES, min(sizes, default=0) / 2)):
        return False
    if column.is_data:
        return column.kind == chosen.other.kind
    # Words, unlike numbers, are not shared by chance.
    return column.kind == "text" or not (chosen.overlap and chosen.one.kind == "text")


def _is_rival(rival: _Pair, chosen: _Pair) -> bool:
    """Whether another pair of columns shares names, and not by chance."""
    first, second = chosen.one, chosen.other
    is_close = rival.overlap >= _RIVAL_OVERLAP * chosen.overlap
    # A few numbers in common mean something only if the columns cover the same range.
    is_faint = rival.one.kind == "whole" and rival.overlap < _CLEAR_OVERLAP
    if not rival.overlap or (is_faint and not rival.has_one_range):
        return False
    if not chosen.is_graph:
        is_weight = rival.other.kind == "whole" and rival.loops > _LOOPS * len(first.cells)
        return is_close and not (is_weight and chosen.is_simple)
    is_matching = len(chosen.nodes) == 2 * len(first.cells)
    if is_matching or (rival.has_chance_loops and not chosen.has_chance_loops):
        return False
    if rival.one in (first, second):
        return is_close and _takes_over(rival, chosen)
    # Two further columns may be the start and the end of a span of time.
    return not rival.one.rises or first.rises or len(first.values) < _MANY_VALUES


def _takes_over(rival: _Pair, chosen: _Pair) -> bool:
    """Decide between two pairs that have one column in common, and that both look like graphs."""
    kept, taken = rival.one, rival.other
    dropped = chosen.other if kept is chosen.one else chosen.one
    if chosen.has_chance_loops and not rival.has_chance_loops:
        return True
    if chosen.has_repeats and not rival.has_repeats:
        return True
    is_better = rival.overlap > chosen.overlap
    if chosen.one.is_key:  # row numbers may be lower than the next column by chance
        return is_better or rival.is_ordered or not chosen.is_ordered
    if rival.is_ordered != chosen.is_ordered:
        return rival.is_ordered
    is_data = dropped.rises or len(dropped.values) < min(len(taken.values), _MANY_VALUES)
    is_sorted = kept is chosen.other and kept.rises
    return not taken.rises and (is_better or is_data or is_sorted)


def _may_replace(column: _Column, chosen: _Pair) -> bool:
    """Whether the rows may be a time, an id or a label beside a graph whose ends share no names."""
    first, second = chosen.one, chosen.other
    if first.kind == second.kind == "text" and (chosen.overlap or column.kind != "text"):
        return False
    # Two columns without repeats are a matching, if they look alike or any other two would be one.
    is_matching = second.is_key and (column.is_key or chosen.has_one_range or chosen.is_graph)
    is_id = first.is_key and len(first.cells) > _FEW_ROWS and not is_matching
    if chosen.is_graph:
        return is_id and first.rises and chosen.overlap < _RIVAL_OVERLAP
    if is_id or _Pair(second, column).is_graph:
        return True
    is_time = first.rises and 2 * len(first.values) > len(first.cells) > _FEW_ROWS
    is_odd = first.kind != second.kind or (is_time and not is_matching)
    return not chosen.overlap and (chosen.has_repeats or (is_odd and column.kind == second.kind))


def _kind(cells: Sequence[str]) -> str:
    some = [cell for cell in cells[:: len(cells) // _CELLS + 1] if cell not in ("", "NA", "nan")]
    if all(map(_TIME.fullmatch, some)):
        return "time"
    if not all(map(NUMBER.fullmatch, some)):
        return "text"
    return "whole" if all(x >= 0 and x.is_integer() for x in map(_value, some)) else "measure"


def _value(cell: str) -> float:
    return float(cell.replace(",", "."))


def _signs(one: Sequence[str], other: Sequence[str]) -> set[int]:
    """The signs that occur in `one` minus `other`, for cells that are whole numbers."""
    keys = (((len(a), a), (len(b), b)) for a, b in zip(one, other, strict=True))
    return {(a > b) - (a < b) for a, b in keys}
