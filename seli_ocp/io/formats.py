"""Find what form a network has, as a file or as an object, and hand it to that form's reader."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from scipy import sparse

from ..errors import InputError, brief
from . import adjacency
from .edges import read_edges
from .grid import Grid, content
from .links import Links, from_matrix, from_networkx, from_pairs
from .markup import GML_START, read_gexf, read_gml, read_graphml
from .matrix import read_matrix_market
from .options import check_unused, option
from .pajek import read_pajek
from .sheets import check_calculated, choose_sheet
from .source import Source

# The options that apply to each format, for those of rows and columns and for the others.
_TABLES = {
    "edge-list": ("header", "columns", "bipartite"),
    "edge-index": (),
    "adjacency-list": ("header",),
    "adjacency-matrix": ("header", "bipartite"),
    "sif": ("header",),
}
_READERS = {"gml": read_gml, "graphml": read_graphml, "gexf": read_gexf, "pajek": read_pajek}
FORMATS = (*_TABLES, "matrix-market", *_READERS)

_NOT_READ = {
    r"(strict\s+)?(di)?graph\b[^\n\[]*\s*\{\s": "a Graphviz file",
    r"[{\[]\s*[\"{\[]": "JSON",
    r"dl\s+n\s*=": "a UCINET file",
    r"nodedef>": "a GDF file",
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_network` that say how to read its source. None is "not given"."""

    format: str | None
    header: bool | None
    columns: Any
    bipartite: bool | None
    sheet: str | None

    def allow(self, what: str, *names: str) -> None:
        check_unused((x for x, v in vars(self).items() if v is not None and x not in names), what)


def read_file(file: Source, options: Options) -> Links:
    if file.is_zip or options.sheet is not None:
        rows, notes = choose_sheet(file, options.sheet)
        # A formula's text in place of a node would only confuse the search for the columns.
        check_calculated(() if options.columns else (x for row in rows for x in row.cells[:2]))
        links = _read_table(Grid.of_cells(row.cells for row in rows), options)
        check_calculated(re.sub("^(left|right) ", "", str(node)) for node in links.nodes)
        return replace(links, notes=[*links.notes, *notes])
    name = options.format or _format_of(next(file.pieces(), "").lstrip())
    if name == "matrix-market":
        options.allow("a matrix", "format", "bipartite")
        links = read_matrix_market(file, bool(options.bipartite))
    elif name in _READERS:
        options.allow(f"the format {name}", "format")
        links = _READERS[name](file)
    else:
        links = _read_table(Grid.of_text(file), options)
    return replace(links, notes=[*links.notes, *file.notes])


def _format_of(opening: str) -> str | None:
    """What a file's start shows, since published files have endings of every kind."""
    if re.match("%+ ?MatrixMarket", opening, re.IGNORECASE):
        return "matrix-market"
    if re.match(r"<[?!]|<[\w:]*(graphml|gexf|html)\b", opening):
        return "gexf" if re.search(r"<(\w+:)?gexf\b", opening) else "graphml"
    start = "\n".join(content(opening[:65536].split("\n"))).lstrip()
    if re.match(r"\*(vertices|network)\b", start, re.IGNORECASE):
        return "pajek"
    for pattern, name in _NOT_READ.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise InputError(
                f"this is {name}, which is not read; save it as an edge list or GraphML"
            )
    return "gml" if GML_START.match(opening) else None


def _read_table(grid: Grid, options: Options) -> Links:
    header, bipartite, name = options.header, bool(options.bipartite), options.format
    if name is None:
        is_matrix = options.columns is None and adjacency.is_evident_matrix(grid.head)
        name = "adjacency-matrix" if is_matrix else "edge-list"
    if name not in _TABLES:
        raise InputError(f"{option('format', name)} does not apply to a sheet or a DataFrame")
    options.allow(f"the format {name}", "format", "sheet", *_TABLES[name])
    if name == "edge-list":
        return read_edges(grid, header, options.columns, bipartite)
    if name == "adjacency-matrix":
        return adjacency.read_adjacency_matrix(grid, header, bipartite)
    if name == "edge-index":
        return adjacency.read_edge_index(grid)
    return adjacency.read_adjacency_list(grid, header, skipped=name == "sif")


def read_object(source: Any, options: Options) -> tuple[str, Links]:
    """What to call a network that is held in memory, and its links."""
    if hasattr(source, "itertuples"):
        options.allow("a DataFrame", "format", "columns", "bipartite")
        return "the DataFrame", _read_frame(source, options)
    if all(hasattr(source, name) for name in ("nodes", "edges", "is_directed")):
        options.allow("a graph")
        return "the graph", from_networkx(source)
    if sparse.issparse(source) and source.ndim == 2:
        options.allow("a sparse matrix", "bipartite")
        rows, columns = map(range, source.shape)
        if options.bipartite or rows != columns:
            return "the matrix", from_matrix(source, True, (rows, columns), False)
        return "the matrix", adjacency.from_square(sparse.csr_array(source), rows)
    options.allow("a list of pairs")
    return "the pairs", from_pairs(map(_pair, _rows_of(source)))


def _read_frame(frame: Any, options: Options) -> Links:
    titles = list(frame.columns)
    # pandas numbers rows and columns alike, which says nothing of what they hold.
    is_titled = titles != list(range(len(titles)))
    is_square = len(frame) == len(titles) and set(frame.index) == set(titles)
    is_matrix = is_square and options.columns is None and (is_titled or len(titles) > 3)
    name = options.format or ("adjacency-matrix" if is_matrix else None)
    if isinstance(columns := options.columns, list | tuple) and all(x in titles for x in columns):
        columns = [titles.index(title) + 1 for title in columns]
    cells = frame.astype(object).where(frame.notna(), "")
    if name == "adjacency-matrix":
        rows = chain([["", *titles]], cells.replace({True: 1, False: 0}).itertuples(name=None))
    else:
        rows = chain([titles] * (is_titled and name != "edge-index"), cells.to_numpy())
    header = None if name == "edge-index" else is_titled or name == "adjacency-matrix"
    return _read_table(
        Grid.of_cells(rows), replace(options, format=name, header=header, columns=columns)
    )


def _rows_of(source: Any) -> Any:
    if (
        isinstance(source, Mapping | bytes)
        or not hasattr(source, "__iter__")
        or hasattr(source, "read")
    ):
        raise InputError(
            "a network must be a path, a NetworkX graph, a DataFrame, a SciPy sparse matrix or a "
            f"list of pairs, got {brief(source)}"
        )
    return source.tolist() if getattr(source, "ndim", 0) else source


def _pair(row: Any) -> Any:
    if isinstance(row, str | Mapping) or not isinstance(row, Collection) or len(row) != 2:
        raise InputError(
            f"each edge must be a pair of nodes, got {brief(row)}; give further columns in a "
            "DataFrame, and an adjacency matrix as a SciPy sparse matrix"
        )
    if not all(isinstance(node, Hashable) and node is not None and node == node for node in row):
        raise InputError(f"the pair {brief(row)} does not name two nodes")
    return row
