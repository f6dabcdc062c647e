"""Find an edge list's title, its header, and the two columns that hold its nodes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice, pairwise, permutations
from typing import Any

from ..errors import InputError, brief
from .evidence import (
    adds_no_edge,
    column_doubt,
    is_keyed,
    looks_like,
    shape_doubt,
    title_doubt,
    unpacked,
)
from .grid import TITLE_ROWS, Grid, Line, split
from .options import header_option, option
from .sheets import NUMBER, counts_rows, find_column, fold

KONECT = re.compile(r"%\s*(sym|asym|bip)\b")

_SOURCES = {"source", "src", "from", "start", "origin", "sender", "tail", "parent"}
_TARGETS = {"target", "tgt", "dst", "dest", "destination", "to", "end", "head", "child"}
_TARGETS |= {"receiver", "recipient"}
_TWINS = re.compile(r"u v|i j|(\D+)(1(\D*) \1[2]\3|0 \1[1]|a \1b|x \1y|u \1v|i \1j)")
_NODE_WORDS = {"node", "id", "name", "vertex", "user", "ip", "address", "account"}
_TIME_WORDS = {"start", "end", "onset", "terminus", "time", "date"}
_ROW_WORDS = {"id", "index", "row", "edge", "no", "number"}
_WEIGHTS = {"weight", "freq", "count", "value"}
_DIMACS = re.compile(r"p (edges?|col|sp|tw) \d+ \d+")  # below any comments, which begin with c
_ARROWS = ("->", "--", "→")
_TITLE_LENGTH = 100  # of a column's name, and the most columns whose names are compared
_SHAPES = 2000  # nodes whose names show what the others look like


@dataclass(frozen=True)
class Layout:
    first: Line  # the row below any title; it may be a header or an edge
    is_header: bool | None  # None until the rest of the file has been seen
    columns: tuple[int, int]
    width: int  # how many columns hold something
    zeros: int | None  # a column that may hold weights, of which some are zero
    has_two_kinds: bool  # the titles name two kinds of thing, such as users and films


def find_layout(grid: Grid, header: bool | None, columns: Any) -> Layout:
    """`header` and `columns` are the user's, or None."""
    first, *below = grid.head[_after_title([line.cells for line in grid.head]) :]
    # The first rows of a sorted file say little, unless they are plainly just pairs.
    if any(len(line.cells) > 2 for line in below) or is_keyed([x.cells for x in below]):
        below = grid.sample(first.number) or below
    rows = [line.cells for line in below if line.cells != first.cells]
    width = max(map(len, rows or [first.cells]))
    # pandas and R leave the name of the row numbers empty, and a sheet may have a margin.
    margin = next(index for index, cell in enumerate(first.cells) if cell)
    is_numbered = bool(margin and rows and all(row[0] for row in rows))
    if is_numbered and not is_keyed(rows) and first.cells[margin].strip("0").isdecimal():
        margin, is_numbered = 0, False  # an edge that lacks its first node
    # Among spaces, only an indent shows the empty name.
    is_indented = first.text.startswith(" 0 1") and all(
        len(x) == len(first.cells) + 1 for x in rows
    )
    is_numbered |= bool(is_indented and rows and is_keyed(rows))
    if header is None and (is_numbered or _is_header(first.cells, rows)):
        header = True
    titles = first.cells if header else _commented_titles(grid, width)
    names = [x for x in columns if isinstance(x, str)] if isinstance(columns, Sequence) else []
    if names and (not titles or set(map(fold, names)) <= set(map(fold, first.cells))):
        titles, header = first.cells, True
    is_short = header and len(titles) == width - 1 and not margin and is_keyed(rows)
    is_counted = is_short and len(titles) > 2 and counts_rows([row[0] for row in rows])
    if is_short and (
        '"' in first.text or is_indented or is_counted or column_doubt([], rows, (0, 1))
    ):
        titles, margin = ["", *titles], 1  # R's write.table gives its row names no title
    if columns is not None:
        chosen = _chosen_columns(columns, titles, max(width, len(titles)))
    elif first.cells[1:2] and first.cells[1] in _ARROWS:
        chosen = (0, 2)
    elif grid.comments and KONECT.match(grid.comments[0]):
        chosen = (0, 1)
    else:
        # A first row that may yet prove a header would spoil the evidence of the others.
        is_edge = not header and (not rows or _looks_like_rest(first.cells, rows))
        chosen = _evident_columns(grid, titles, [first.cells] * is_edge + rows, margin, header)
    zeros = _zero_weights(titles, rows, chosen)
    return Layout(first, header, chosen, width, zeros, _has_two_kinds(titles, chosen))


def _zero_weights(titles: list[str], rows: list[list[str]], ends: tuple[int, int]) -> int | None:
    """The column of weights, by its title or its place, if it has zeros and is no running count."""
    index = next((i for i, title in enumerate(titles) if fold(title) in _WEIGHTS), max(ends) + 1)
    cells = [cell.replace(",", ".") for row in rows for cell in row[index : index + 1]]
    values = [float(cell) for cell in cells if NUMBER.fullmatch(cell)]
    is_weight = index < len(titles) and fold(titles[index]) in _WEIGHTS
    return index if 0 in values and (is_weight or values != sorted(values)) else None


def _has_two_kinds(titles: list[str], ends: tuple[int, int]) -> bool:
    one, other = (_subject("".join(titles[index : index + 1])) for index in ends)
    return "id" in one & other and bool(one - other and other - one)


def _evident_columns(
    grid: Grid, titles: list[str], rows: list[list[str]], margin: int, header: bool | None
) -> tuple[int, int]:
    """The columns that are named as an edge's ends, or else the first two, if the rows agree."""
    width = max(map(len, rows), default=len(titles))
    # The words of a header such as "From Node To Node" are not columns.
    named = [x for x in _named_pairs(titles) if max(x) < width and not is_series(titles, x[0])]
    chosen = named[0] if named else (margin, margin + 1)
    if not rows or (chosen == (0, 1) and width > 2 and adds_no_edge(rows)):
        return chosen
    # Row numbers without a title are known not to be nodes.
    cells = [[""] * margin + row[margin:] for row in rows] if margin else rows
    doubt, is_settled = _other_format(titles, rows), False
    if named and not doubt:
        one, other = (_subject(titles[index]) for index in chosen)
        is_plain = one <= _NODE_WORDS and bool(one or _says_source_and_target(titles))
        # Titles as plain as source and target are doubted only if they pass over earlier columns.
        near = pairwise(range(margin, max(chosen) + 1 if is_plain else len(titles)))
        pairs = [*near] if is_plain else [*named, *near]
        rivals = [x for x in pairs if x != chosen and not _is_timed(titles, x)]
        doubt = title_doubt(titles, cells, chosen, rivals, is_plain) if rivals else None
        if not (doubt or is_plain or margin) and chosen == (1, 2) and _names_others(titles, rows):
            doubt = looks_like("an adjacency list", "adjacency-list")
        # A comment may be prose, start and end are as often times, and of several pairs one may
        # be the nodes' ages.
        is_sure = (header or chosen == (0, 1)) and "start" not in fold(titles[chosen[0]])
        if is_sure and one == other:
            is_settled = is_plain or (len(named) == 1 and not shape_doubt(rows))
    if not (doubt or is_settled):
        doubt = shape_doubt([row[margin:] or row for row in rows])
        doubt = doubt or column_doubt(titles, cells, chosen)
    if doubt:
        shown = " / ".join(repr(" ".join(line.text.split())[:60]) for line in grid.head[:3])
        raise InputError(
            f"cannot tell which columns hold the nodes: {doubt}. The first rows are {shown}. If "
            f"each row is one edge, set {option('columns')} to the names or numbers of its two "
            f"ends, counted from 1, in the form {option('columns', ['A', 'B'])}"
        )
    return chosen


def _names_others(titles: list[str], rows: list[list[str]]) -> bool:
    """Whether each row is a node that names two of the others, as under student,friend1,friend2."""
    if _words(titles[0]) & (_TIME_WORDS | _ROW_WORDS) or not is_keyed(rows):
        return False
    return {row[0] for row in rows}.issuperset(cell for row in rows for cell in row[1:3] if cell)


def is_series(titles: list[str], index: int) -> bool:
    """Whether a title is one of several, as in friend1, friend2, friend3, and so names no end."""
    stem = re.sub(r"\d+", "0", titles[index])
    return sum(re.sub(r"\d+", "0", title) == stem for title in titles) > 2


def _is_timed(titles: Sequence[str], pair: tuple[int, int]) -> bool:
    return any(_words(titles[index]) & _TIME_WORDS for index in pair)


def _other_format(titles: list[str], rows: list[list[str]]) -> str | None:
    """What rows that each describe one node look like, whatever their titles say of ends."""
    if unpacked(rows):
        return looks_like("an adjacency list", "adjacency-list")
    is_labelled = is_keyed(rows) and not any(NUMBER.fullmatch(row[0]) for row in rows)
    if is_labelled and len(titles) > 3 and is_series(titles, 1):
        is_numeric = all(NUMBER.fullmatch(cell) for row in rows for cell in row[1:] if cell)
        return looks_like("an adjacency matrix", "adjacency-matrix") if is_numeric else None
    return None


def _chosen_columns(columns: Any, titles: list[str], width: int) -> tuple[int, int]:
    if isinstance(columns, str) or not isinstance(columns, Sequence) or len(columns) != 2:
        problem = "two names or two numbers"
    elif len(found := dict.fromkeys(find_column(name, titles, width) for name in columns)) < 2:
        problem = "two different ones"
    else:
        source, target = found
        return source, target
    raise InputError(f"{option('columns')} must be {problem}, got {brief(columns)}")


def _named_pairs(titles: Sequence[str]) -> list[tuple[int, int]]:
    """Pairs of columns named like source and target, or like id_1 and id_2; the likeliest first."""
    titles = [title[:_TITLE_LENGTH] for title in titles[:_TITLE_LENGTH]]
    words = list(map(_words, titles))
    places = range(len(titles))
    ends = [
        (i, j) for i, j in permutations(places, 2) if words[i] & _SOURCES and words[j] & _TARGETS
    ]
    twins = [
        (i, j)
        for i, j in combinations(places, 2)
        if _TWINS.fullmatch(f"{fold(titles[i])} {fold(titles[j])}")
    ]

    def oddness(pair: tuple[int, int]) -> tuple[bool, bool, bool, bool, int]:
        one, other = (_subject(titles[index]) for index in pair)
        return (
            _is_timed(titles, pair),
            one != other,
            not one <= _NODE_WORDS,
            pair not in ends,
            len(one),
        )

    return sorted(ends + twins, key=oddness)


def _words(title: str) -> set[str]:
    """Those of FromNodeId, from_node_id and FROMNODEID alike."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", title).lower()
    return set(re.findall("[a-z]+", re.sub(r"(node)?(id)?\b", r" \1 \2", spaced)))


def _subject(title: str) -> set[str]:
    """What a column holds, without which end it is: "user" for both from_user and user_a."""
    return {word for word in _words(title) if len(word) > 1} - _SOURCES - _TARGETS


def _commented_titles(grid: Grid, width: int) -> list[str]:
    """The columns' names in a comment such as "# time,source,target", and not in a sentence."""
    for comment in reversed(grid.comments):
        for delimiter in grid.delimiter, None, ",":
            titles = [title.strip() for title in split(comment.lstrip("#%/"), delimiter)]
            if len(titles) == width and all(abs(i - j) == 1 for i, j in _named_pairs(titles)[:1]):
                return titles
    return []


def _is_header(first: list[str], rows: list[list[str]]) -> bool:
    """Whether a first row is surely a header: by its names, or as words above numbers."""
    pair = next(iter(_named_pairs(first)), None)
    names = {first[index] for index in pair} if pair else set(first[:2]) - {""}
    if any(names.intersection(row) for row in rows):
        return False
    is_alike = any(list(map(_shape, first)) == list(map(_shape, row)) for row in rows[:1])
    if _says_source_and_target(first) or (pair and max(pair) > 1 and not is_alike):
        return True
    if not rows or len(rows[0]) - len(first) not in (0, 1) or any(map(NUMBER.fullmatch, first)):
        return False
    return any(
        title and all(index < len(row) and NUMBER.fullmatch(row[index]) for row in rows)
        for index, title in enumerate(first)
    ) or (bool(pair) and not _looks_like_rest(first, rows))


def settle_header(names: Sequence[str], nodes: Sequence[str], line: str) -> bool:
    """Whether the first row's two `names` are a header, given the `nodes` of all other rows."""
    if list(names) == ["0", "1"] and len(nodes) > 2 and not any(map(NUMBER.fullmatch, nodes)):
        return True  # as pandas calls unnamed columns
    if any(name in nodes or NUMBER.fullmatch(name) for name in names):
        return False
    if not nodes:
        return bool(_named_pairs(names)) and len(names[0]) > 2
    shapes = set(map(_shape, islice(nodes, _SHAPES)))
    if shapes.issuperset(map(_shape, names)):
        return False
    if _named_pairs(names) or shapes == {"0"}:
        return True
    raise InputError(
        f"the first row, {brief(line)}, may be a header or an edge, since neither name appears "
        f"again; set {header_option()}, or put # before a header"
    )


def is_label(names: Sequence[str], nodes: Sequence[str]) -> bool:
    """Whether two names are surely titles: like source and target, or words among numbers."""
    if not nodes or any(name in nodes or NUMBER.fullmatch(name) for name in names):
        return False
    return _says_source_and_target(list(names)) or all(map(NUMBER.fullmatch, nodes))


def _looks_like_rest(first: list[str], rows: list[list[str]]) -> bool:
    return not {_shape(cell) for row in rows[:_SHAPES] for cell in row[:3]}.isdisjoint(
        map(_shape, filter(None, first[:3]))
    )


def _shape(name: str) -> str:
    """What names such as n1 and n27, or a and b, have in common."""
    if NUMBER.fullmatch(name):
        return "0"
    if "@" in name or "://" in name:
        return "address"
    return "a" if len(name) == 1 else re.sub(r"\d+", "0", name)


def _after_title(rows: list[list[str]]) -> int:
    """The first row that can be a header or an edge."""
    filled = [[cell for cell in row if cell] for row in rows]
    problem = next((i for i, row in enumerate(rows[:-1]) if row[0] != "c"), 0)
    if _DIMACS.fullmatch(" ".join(rows[problem])) and rows[-1][0] != "p":
        return problem + 1
    start = next((i for i, row in enumerate(filled[:TITLE_ROWS]) if len(row) > 1), 0)
    if any(NUMBER.fullmatch(cell) for row in filled[:start] for cell in row):
        return 0  # a lone number is a broken edge or a count, not a title
    is_header = _named_pairs(rows[start]) and len(rows[start]) == len(rows[-1])
    if is_header or any(filled[start][0] in row for row in filled[start + 1 :]):
        return start
    # A title of several words or cells shows by the header, or the numbers, that come below it.
    numeric = [sum(bool(NUMBER.fullmatch(cell)) for cell in row[:2]) for row in filled]
    if 2 in numeric[:TITLE_ROWS] and all(numeric[numeric.index(2) :]):
        return max(start, numeric.index(2) - 1)
    for index, row in enumerate(rows[start : start + 4], start):
        if _says_source_and_target(row) and len(row) == len(rows[-1]):
            return index
    return start


def _says_source_and_target(row: list[str]) -> bool:
    titles = set(map(fold, row))
    return bool(titles & _SOURCES and titles & _TARGETS)
