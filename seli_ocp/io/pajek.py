"""Pajek files.

NetworkX's reader is not used: without an error it merges vertices that have the same label, and
takes only the first neighbour from each line of *Edgeslist and *Arcslist.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..errors import InputError, brief, check_name
from ..files import refusing
from . import limits
from .grid import Grid, Line
from .links import Links, edge_data_notes, from_pairs, labelled
from .source import Source

_SECTIONS = ("*network", "*vertices", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# A project file goes on with data about the vertices, each part with a *Vertices of its own.
_VERTEX_DATA = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def read_pajek(source: Source) -> Links:
    labels: dict[int, str] = {}
    pairs: list[tuple[int, int]] = []
    section, size, left, place, is_directed, is_weighted = "", 0, 0, 0, False, False
    for row in Grid(source.blocks, None, source.lines, source.size).rows():
        word, *rest = row.cells
        if word.lower() in _VERTEX_DATA:
            section = "data"
        elif section == "data" and word.lower() != "*network":
            continue
        elif word.startswith("*"):
            section, place = check_name("Pajek section", word.lower(), _SECTIONS), 0
            if section == "*vertices":
                if size:
                    raise InputError("the file holds more than one network; keep one")
                size, left = _vertices(row, [*rest, "0"][:2], 0, limits.MATRIX_NODES)
        elif not size:
            raise InputError(f"line {row.number} comes before *Vertices and their number")
        elif section == "*vertices":
            labels[_vertices(row, [word], 1, size)[0]] = rest[0] if rest else word
        else:
            place += 1
            pairs += _links(section, row, place, size, left)
            is_directed |= section.startswith("*arcs")
            is_weighted |= section in ("*edges", "*arcs") and len(rest) > 1
    numbers = range(1, size + 1)
    links = labelled(from_pairs(pairs, numbers), (labels.get(i, i) for i in numbers))
    if left:
        links.attributes["side"] = {i: "left" if i < left else "right" for i in range(size)}
    notes = edge_data_notes({"weight"} if is_weighted else set())
    return replace(links, is_directed=is_directed, notes=notes)


def _links(section: str, row: Line, place: int, size: int, left: int) -> Iterator[tuple[int, int]]:
    """Those of a section's `place`-th line. In a network of two modes, the first has `left`."""
    if section == "*matrix":
        if len(row.cells) != size - left or place > (left or size):
            raise InputError(
                f"line {row.number} is not a row of the matrix, of {size - left} entries"
            )
        with refusing(f"line {row.number}: {{}}"):
            yield from ((place, i) for i, x in enumerate(row.cells, left + 1) if float(x))
    else:
        cells = row.cells if section.endswith("list") else [*row.cells, ""][:2]
        head, *others = _vertices(row, cells, 1, size)
        yield from ((head, other) for other in others)


def _vertices(row: Line, cells: list[str], least: int, most: int) -> list[int]:
    numbers = [int(cell) if cell.isdecimal() and len(cell) < 19 else -1 for cell in cells]
    if len(numbers) < 2 - least or not all(least <= number <= most for number in numbers):
        raise InputError(
            f"line {row.number} must give numbers of vertices from {least} to {most:,}, "
            f"got {brief(row.text)}"
        )
    return numbers
