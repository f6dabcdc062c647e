"""Find what form a network has, as a file or as an object, and hand it to that form's reader."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Set
from dataclasses import replace
from functools import partial
from inspect import signature
from itertools import chain
from typing import Any

from scipy import sparse

from ..errors import InputError, brief
from . import adjacency
from .edges import read_edges
from .evidence import looks_like
from .grid import Grid, content
from .layout import is_series
from .links import Links, from_matrix, from_networkx, from_pairs
from .markup import GML_START, read_gexf, read_gml, read_graphml
from .matrix import read_matrix_market
from .options import check_unused, given, option
from .pajek import read_pajek
from .sheets import check_calculated, choose_sheet
from .source import Source

# Each reader takes a `Grid` or a `Source`, and then the options that apply to its format.
_TABLES: dict[str, Callable[..., Links]] = {
    "edge-list": read_edges,
    "edge-index": adjacency.read_edge_index,
    "adjacency-list": adjacency.read_adjacency_list,
    "adjacency-matrix": adjacency.read_adjacency_matrix,
    "sif": partial(adjacency.read_adjacency_list, skipped=1),
}
_READERS: dict[str, Callable[..., Links]] = {
    "matrix-market": read_matrix_market,
    "gml": read_gml,
    "graphml": read_graphml,
    "gexf": read_gexf,
    "pajek": read_pajek,
}
FORMATS = (*_TABLES, *_READERS)

_NOT_READ = {
    r"(strict\s+)?(di)?graph\b[^\n\[]*\s*\{\s": "a Graphviz file",
    r"[{\[]\s*[\"{\[]": "JSON",
    r"dl\s+n\s*=": "a UCINET file",
    r"nodedef>": "a GDF file",
    r"\*(node|tie) (data|properties)\b": "a VNA file",
    r"[^\n|]*\|[^\n]*\n[ |:]*--[-:| ]*\n": "a Markdown table",
}


def read_file(
    file: Source, format: str | None = None, sheet: str | None = None, **options: Any
) -> Links:
    """`options` are those of `header`, `columns` and `bipartite` that the user gave."""
    if file.is_zip or sheet is not None:
        rows, notes = choose_sheet(file, sheet)
        # A formula's text in place of a node would only confuse the search for the columns.
        check_calculated(() if "columns" in options else (x for row in rows for x in row.cells[:2]))
        links = _read_table(Grid.of_cells(row.cells for row in rows), format, **options)
        check_calculated(re.sub("^(left|right) ", "", str(node)) for node in links.nodes)
        return replace(links, notes=[*links.notes, *notes])
    format = format or _format_of(next(file.pieces(), "").lstrip())
    if format in _READERS:
        links = _call(_READERS[format], file, options, f"the format {format}")
    else:
        links = _read_table(Grid.of_text(file), format, **options)
    return replace(links, notes=[*links.notes, *file.notes])


def _call(reader: Callable[..., Links], source: Any, options: dict[str, Any], what: str) -> Links:
    check_unused((name for name in options if name not in signature(reader).parameters), what)
    return reader(source, **options)


def _format_of(opening: str) -> str | None:
    """What a file's start shows, since published files have endings of every kind."""
    if re.match("%+ ?MatrixMarket", opening, re.IGNORECASE):
        return "matrix-market"
    if re.match(r"<[?!]|<[\w:]*(graphml|gexf|html)\b", opening):
        return "gexf" if re.search(r"<(\w+:)?gexf\b", opening) else "graphml"
    start = "\n".join(content(opening[:65536].split("\n"))).lstrip()
    if re.match(r"\*(vertices|network)\b", start, re.IGNORECASE):
        return "pajek"
    names = (name for pattern, name in _NOT_READ.items() if re.match(pattern, start, re.IGNORECASE))
    if name := next(names, None) or _sectioned_format(opening):
        raise InputError(f"this is {name}, which is not read; save it as an edge list or GraphML")
    return "gml" if GML_START.match(opening) else None


def _sectioned_format(opening: str) -> str | None:
    """The formats whose sections begin with #, and so would pass for an edge list with comments."""
    parts = re.split(r"^#(?: (\S+))?\n", opening, flags=re.MULTILINE)
    heads = parts[1::2]
    if not heads:
        return None
    top, *sections = ([x.split() for x in content(part.split("\n")[:-1])] for part in parts[::2])
    rows = list(chain.from_iterable(sections))
    if top and rows and heads == [None]:  # a line for each node, and then the edges between them
        ids, labels = {row[0] for row in top}, {cell for row in top for cell in row[1:2]}
        is_listed = len(ids) == len(top) and all(len(x) > 1 and ids >= set(x[:2]) for x in rows)
        return "a TGF file" if is_listed and not ids & labels else None
    # Each head is a node, above its neighbours and their weights.
    is_apart = all(
        x[0] != head and len(x) < 3
        for head, part in zip(heads, sections, strict=True)
        for x in part
    )
    is_known = len({row[0] for row in rows}.intersection(heads)) > 1
    return "an LGL file" if not top and is_apart and is_known else None


def _read_table(grid: Grid, format: str | None, **options: Any) -> Links:
    if format is None:
        is_matrix = "columns" not in options and adjacency.is_evident_matrix(grid.head)
        format = "adjacency-matrix" if is_matrix else "edge-list"
    if format not in _TABLES:
        raise InputError(f"{option('format', format)} does not apply to a sheet or a DataFrame")
    return _call(_TABLES[format], grid, options, f"the format {format}")


def read_object(source: Any, **options: Any) -> tuple[str, Links]:
    """What to call a network that is held in memory, and its links."""
    if hasattr(source, "itertuples"):
        return "the DataFrame", _call(_read_frame, source, options, "a DataFrame")
    if all(hasattr(source, name) for name in ("nodes", "edges", "is_directed")):
        return "the graph", _call(from_networkx, source, options, "a graph")
    if sparse.issparse(source) and source.ndim == 2:
        return "the matrix", _call(_read_sparse, source, options, "a sparse matrix")
    return "the pairs", _call(_read_pairs, source, options, "a list of pairs")


def _read_sparse(matrix: Any, bipartite: bool = False) -> Links:
    rows, columns = map(range, matrix.shape)
    return from_matrix(matrix, (rows, columns), bipartite)


def _read_frame(
    frame: Any, format: str | None = None, columns: Any = None, bipartite: bool | None = None
) -> Links:
    titles = list(frame.columns)
    # pandas numbers rows and columns alike, which says nothing of what they hold.
    is_titled = titles != list(range(len(titles)))
    is_square = len(frame) == len(titles) and set(frame.index) == set(titles)
    if format is None and columns is None and is_square and (is_titled or len(titles) > 3):
        format = "adjacency-matrix"
    if format not in ("adjacency-matrix", "edge-index") and set(frame.index.names) != {None}:
        frame = frame.reset_index(allow_duplicates=True)  # as after groupby or set_index
        titles = list(frame.columns)
        is_titled = titles != list(range(len(titles)))
    is_labelled = frame.index.inferred_type == "string" and format is None and columns is None
    if is_labelled and titles and is_titled and is_series(list(map(str, titles)), 0):
        raise InputError(
            f"{looks_like('an adjacency matrix', 'adjacency-matrix')}. If each row is one edge, "
            f"set {option('columns')}"
        )
    if isinstance(columns, list | tuple) and all(x in titles for x in columns):
        columns = [titles.index(title) + 1 for title in columns]
    cells = frame.astype(object).where(frame.notna(), "")
    header = None if format == "edge-index" else is_titled or format == "adjacency-matrix"
    if format == "adjacency-matrix":
        rows = chain([["", *titles]], cells.replace({True: 1, False: 0}).itertuples(name=None))
    else:
        rows = chain([titles] if header else [], cells.to_numpy())
    options = given(header=header, columns=columns, bipartite=bipartite)
    return _read_table(Grid.of_cells(rows), format, **options)


def _read_pairs(source: Any, format: str | None = None) -> Links:
    # NetworkX's view of the edges is a mapping too, but a set of pairs.
    if (
        (isinstance(source, Mapping | bytes) and not isinstance(source, Set))
        or not hasattr(source, "__iter__")
        or hasattr(source, "read")
    ):
        raise InputError(
            "a network must be a path, a NetworkX graph, a DataFrame, a SciPy sparse matrix or a "
            f"list of pairs, got {brief(source)}"
        )
    rows = source.tolist() if getattr(source, "ndim", 0) else source
    if format == "edge-index":
        rows = list(rows)
        if len(rows) != 2 or not all(
            isinstance(x, list | tuple) and len(x) == len(rows[0]) for x in rows
        ):
            raise InputError(f"an edge index is two rows of one length, got {brief(rows)}")
        rows = zip(*rows, strict=True)
    elif format not in (None, "edge-list"):
        raise InputError(f"{option('format', format)} does not apply to a list of pairs")
    links = from_pairs(map(_pair, rows))
    texts = {node for node in links.nodes if isinstance(node, str)}
    for node in links.nodes if texts else ():
        if not isinstance(node, str) and str(node) in texts:
            raise InputError(
                f"both {brief(node)} and {brief(str(node))} are nodes; give all names one type"
            )
    return links


def _pair(row: Any) -> Any:
    if isinstance(row, str | Mapping) or not isinstance(row, Collection) or len(row) != 2:
        raise InputError(
            f"each edge must be a pair of nodes, got {brief(row)}; give further columns in a "
            "DataFrame and an adjacency matrix as a SciPy sparse matrix, or, if there are just two "
            f"rows, of sources and of targets, set {option('format', 'edge-index')}"
        )
    if not all(isinstance(node, Hashable) and node is not None and node == node for node in row):
        raise InputError(f"the pair {brief(row)} does not name two nodes")
    return row
