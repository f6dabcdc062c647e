"""Each node's type: from an attribute, a mapping, or a table of nodes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from ..errors import InputError, brief, naming
from ..numerics import Array
from . import limits
from .edges import node_name
from .grid import Grid, content
from .links import Links
from .options import option
from .sheets import as_text, check_calculated, choose_sheet, find_column, fold, text_rows
from .source import open_source

_NODE_COLUMNS = ("node", "nodeid", "id", "name")


@dataclass(frozen=True)
class Types:
    """Where the types are: the arguments of `read_network` that say so."""

    source: Any
    attribute: str | None
    node_column: str | int | None
    sheet: str | None
    encoding: str | None

    @property
    def is_table(self) -> bool:
        return self.source is not None and not hasattr(self.source, "items")


def node_types(links: Links, types: Types) -> tuple[list[str] | None, Array, list[str]]:
    """The distinct types in order, each node's position among them, and notes."""
    if not types.is_table and (types.node_column, types.sheet) != (None, None):
        named = f"{option('node_column')} and {option('types_sheet')}"
        raise InputError(f"{named} are for a file that is given as {option('types')}")
    if types.source is None and types.attribute is None:
        return None, np.zeros(len(links.nodes), np.int64), []
    notes: list[str] = []
    if types.source is None:
        values = links.attribute(str(types.attribute))
    else:
        # A file's node 7 is the text "7", which a mapping may well hold as a number.
        names = [node_name(str(node)) for node in links.nodes]
        if types.is_table:
            with naming(types.source):
                given = _read_types(types, set(names), notes)
        elif types.attribute is None:
            given = {node_name(str(node)): value for node, value in types.source.items()}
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


def _read_types(types: Types, nodes: set[str], notes: list[str]) -> Mapping[str, str]:
    source = open_source(types.source, limits.TABLE_BYTES)
    if source.is_guess:  # the network's encoding need not be that of a table in UTF-8
        source = open_source(types.source, limits.TABLE_BYTES, types.encoding)
    if source.is_zip or types.sheet is not None:
        rows, found = choose_sheet(source, types.sheet, key="types_sheet")
    else:
        rows, found = list(text_rows(source.text(), Grid.of_text(source).delimiter)), source.notes
    notes += found
    table = [[node_name(as_text(cell)) for cell in row.cells] for row in rows]
    start = next((i for i, row in enumerate(table) if row[1:] and nodes.intersection(row)), None)
    if start is None:
        raise InputError(f"no row names a node of the network, such as {brief(min(nodes))}")
    above = (row for row in reversed(table[:start]) if row[1:] and not any(map(str.isdecimal, row)))
    body = [
        i for i in range(start, len(table)) if table[i][0] in nodes or content(["".join(table[i])])
    ]
    columns = list(zip_longest(*(table[i] for i in body), fillvalue=""))
    header = next(above, [])
    if len(header) == len(columns) - 1 and columns[0] == tuple(map(str, range(1, len(body) + 1))):
        header = ["", *header]  # R's write.table gives its row numbers no title
    node = _node_column(types.node_column, header, columns, nodes)
    kinds = columns[_type_column(types.attribute, header, columns, node)]
    check_calculated(kinds if source.is_zip else ())
    given: dict[str, str] = {}
    for index, name, kind in zip(body, columns[node], kinds, strict=True):
        if given.setdefault(name, kind) != kind:
            number = rows[index].number
            raise InputError(f"row {number}: {name!r} is both {given[name]!r} and {kind!r}")
    return given


def _node_column(
    chosen: str | int | None, header: list[str], columns: list[tuple[str, ...]], nodes: set[str]
) -> int:
    """The column that names the most nodes. Of several that do, the title must single one out."""
    if chosen is not None:
        return find_column(chosen, header[: len(columns)], len(columns))
    found = [len(nodes.intersection(column)) for column in columns]
    best = [index for index, count in enumerate(found) if count == max(found)]
    titles = {fold(title): index for index, title in enumerate(header) if index in best}
    # Row numbers may be the nodes' numbers too, and are often called id.
    is_alike = len({columns[index] for index in best}) == 1
    for name in _NODE_COLUMNS:
        if name in titles and (is_alike or name != "id" or "label" in titles):
            return titles[name]
    if not is_alike:
        raise InputError(
            f"columns {best[0] + 1} and {best[1] + 1} both name the network's nodes; set "
            f"{option('node_column')} to the name or number of the right one"
        )
    return best[0]


def _type_column(
    chosen: str | int | None, header: list[str], columns: list[tuple[str, ...]], node: int
) -> int:
    if isinstance(chosen, str) and chosen not in header and re.fullmatch("[0-9]{1,9}", chosen):
        chosen = int(chosen)  # as a flag gives it
    if chosen is not None or "type" in map(fold, header):
        return find_column(
            "type" if chosen in (None, "") else chosen, header[: len(columns)], len(columns)
        )
    others = [index for index, column in enumerate(columns) if index != node and any(column)]
    if len(others) != 1:
        raise InputError(
            f"expected a column of nodes and one of types, got {len(others) + 1} columns; name "
            f"the one to use 'type', or set {option('type_attribute')}"
        )
    return others[0]
