"""Each node's type: from an attribute, a mapping, or a table of nodes."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from ..errors import InputError, brief, check_name, naming
from ..numerics import Array
from . import limits
from .edges import node_name
from .layout import content, find_delimiter
from .links import Links
from .sheets import Row, as_text, choose_sheet, fold, text_rows
from .source import open_source

_NODE_COLUMNS = ("node", "nodeid", "id", "name")


def node_types(
    links: Links, types: Any, attribute: str | None
) -> tuple[list[str] | None, Array, list[str]]:
    """The distinct types in order, each node's position among them, and notes."""
    if types is None and attribute is None:
        return None, np.zeros(len(links.nodes), np.int64), []
    notes: list[str] = []
    if types is None:
        values = links.attribute(str(attribute))
    else:
        # A file's node 7 is the text "7", which a mapping may well hold as a number.
        names = [node_name(str(node)) for node in links.nodes]
        if not hasattr(types, "items"):
            with naming(types):
                given = _read_types(types, attribute, set(names), notes)
        elif attribute is None:
            given = {node_name(str(node)): value for node, value in types.items()}
        else:
            raise InputError("type_attribute does not apply when types is a mapping")
        values = [given.get(name) for name in names]
        if absent := sorted(given.keys() - set(names)):
            notes.append(f"ignored the types of {brief(absent)}, which are not in the network")
    labels = ["" if value is None or value != value else str(value) for value in values]
    if missing := [node for node, label in zip(links.nodes, labels, strict=True) if not label]:
        problem = f"no type for {len(missing):,} of the nodes: {brief(missing)}"
        raise InputError("; ".join([problem, *notes]))
    # Numbered types sort as numbers.
    kinds = sorted(set(labels), key=lambda x: (len(x) if x.isdecimal() else np.inf, x))
    limits.check_limit("types of node", len(kinds), limits.CLASSES)
    position = {kind: index for index, kind in enumerate(kinds)}
    return kinds, np.array([position[label] for label in labels], np.int64), notes


def _read_types(
    path: Any, column: str | None, nodes: set[str], notes: list[str]
) -> Mapping[str, str]:
    source = open_source(path, limits.TABLE_BYTES)
    if source.is_zip:
        rows, found = choose_sheet(source, None, lambda _: True, limits.CELLS)
    else:
        text = source.text()
        delimiter = find_delimiter(content(text[:65536].split("\n"))[:200])
        rows = list(text_rows(text if delimiter else text.replace("\t", " "), delimiter or " "))
        found = source.notes
    notes += found
    table = [Row(row.number, [node_name(as_text(cell)) for cell in row.cells]) for row in rows]
    start = next((i for i, row in enumerate(table) if _names_a_node(row, nodes)), None)
    if start is None:
        raise InputError(f"no row names a node of the network, such as {brief(min(nodes))}")
    header = next((row.cells for row in reversed(table[:start]) if _is_header(row)), [])
    body = [row for row in table[start:] if row.cells[0] in nodes or content([str(row.cells[0])])]
    node_index, type_index = _columns([str(title) for title in header], body, column)
    given: dict[str, str] = {}
    for number, cells in body:
        node, kind = (str(cells[i]) if i < len(cells) else "" for i in (node_index, type_index))
        if given.setdefault(node, kind) != kind:
            raise InputError(f"row {number}: {node!r} is both {given[node]!r} and {kind!r}")
    return given


def _names_a_node(row: Row, nodes: set[str]) -> bool:
    return len(row.cells) > 1 and not nodes.isdisjoint(row.cells)


def _is_header(row: Row) -> bool:
    return len(row.cells) > 1 and not any(str(cell).isdecimal() for cell in row.cells)


def _columns(header: list[str], body: list[Row], column: str | None) -> tuple[int, int]:
    folded = [fold(title) for title in header]
    filled = sorted({i for row in islice(body, 1000) for i, c in enumerate(row.cells) if c != ""})
    node = next((folded.index(name) for name in _NODE_COLUMNS if name in folded), filled[0])
    others = [index for index in filled if index != node]
    if column is not None:
        name = column if fold(column) in folded else check_name("column", column, header)
        return node, folded.index(fold(name))
    if "type" in folded:
        return node, folded.index("type")
    if len(others) != 1:
        raise InputError(
            f"expected a column of nodes and one of types, got {len(filled)} columns; name the "
            "one to use 'type', or set type_attribute"
        )
    return node, others[0]
