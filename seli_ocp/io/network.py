"""`read_network`: a graph becomes one class for each degree, or for each type and degree."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError, brief, naming
from ..numerics import Array
from . import limits
from .classes import Classes
from .degrees import bin_starts, check_bins, check_classes, gather
from .edges import read_edges
from .layout import content
from .links import Links, from_networkx
from .markup import GML_START, read_gml, read_graphml
from .matrix import read_matrix
from .node_types import node_types
from .sheets import as_text, choose_sheet
from .source import FilePath, Source, open_source

_OTHER_FORMATS = {
    r"\*(vertices|network)\b": "a Pajek file",
    r"(strict\s+)?(di)?graph\b[^\n\[]*\s*\{\s": "a Graphviz file",
    r"[{\[]\s*[\"{\[]": "JSON",
    r"dl\s+n\s*=": "a UCINET file",
    r"nodedef>": "a GDF file",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network(Classes):
    """The classes of a simple undirected graph, with the graph and what was dropped to make it so.

    adjacency: symmetric and boolean, shape (nodes, nodes).
    node_names, node_class: each node's name, and the index of its class.
    self_loops, repeats, reciprocal: how many of the source's links joined a node to itself, came
        again, or were the reverse of another. With `edges` they add up to all its links.
    """

    adjacency: sparse.csr_array
    node_names: Sequence[Any]
    node_class: Array
    self_loops: int
    repeats: int
    reciprocal: int

    @property
    def nodes(self) -> int:
        return len(self.node_class)

    @property
    def edges(self) -> int:
        return self.adjacency.nnz // 2


def read_network(
    source: Any,
    *,
    types: Mapping[Any, Any] | FilePath | None = None,
    type_attribute: str | None = None,
    bins: int | None = None,
    header: bool | None = None,
    columns: Sequence[str | int] | None = None,
    bipartite: bool = False,
    encoding: str | None = None,
) -> Network:
    """Read a NetworkX graph, or an edge list, Matrix Market, GML or GraphML file, packed or not.

    types: each node's type, as a mapping or a table of nodes. Types split the classes.
    type_attribute: the node attribute, or the column of that table, that holds the type.
    bins: gather the degrees (of each type) into this many classes, keeping the mean degree.
    header, columns: whether an edge list has a header, and the names or numbers (from 1) of the
        two columns to use. Both are found from the file unless a message asks for them.
    bipartite: the two columns, or a matrix's rows and columns, name different nodes.
    """
    bins = check_bins(bins)
    if not isinstance(header, bool | None) or not isinstance(bipartite, bool):
        raise InputError(
            f"header and bipartite are true or false, got {brief((header, bipartite))}"
        )
    if not isinstance(source, str | os.PathLike):
        _check_unused("a graph", header=header, columns=columns, bipartite=bipartite or None)
        return _network("the graph", from_networkx(source), types, type_attribute, bins)
    with naming(source):
        file = open_source(source, limits.NETWORK_BYTES, encoding)
        links = _read(file, header, columns, bipartite)
        return _network(file.path.name, links, types, type_attribute, bins)


def _read(file: Source, header: bool | None, columns: Any, bipartite: bool) -> Links:
    """Tell the format from the content, since published files have endings of every kind."""
    if file.is_zip:
        rows, notes = choose_sheet(file, None, lambda _: True, limits.CELLS)
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
        writer.writerows([" ".join(as_text(cell).split()) for cell in row.cells] for row in rows)
        links = read_edges([text.getvalue()], header, columns, bipartite)
        links.notes.extend(notes)
        return links
    opening = next(file.pieces(), "").lstrip()
    if re.match("%+ ?MatrixMarket", opening, re.IGNORECASE):
        _check_unused("a matrix", header=header, columns=columns)
        return read_matrix(file, bipartite)
    start = "\n".join(content(opening[:4096].split("\n"))).lstrip()
    for pattern, name in _OTHER_FORMATS.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise InputError(f"this is {name}; give an edge list, Matrix Market, GML or GraphML")
    is_xml = re.match(r"<[?!]|<[\w:]*(graphml|gexf|html)\b", opening)
    if is_xml or GML_START.search(opening):
        _check_unused("GML or GraphML", header=header, columns=columns, bipartite=bipartite or None)
        return read_graphml(file) if is_xml else read_gml(file)
    return read_edges(file.blocks(), header, columns, bipartite)


def _check_unused(what: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} is for edge lists, and does not apply to {what}")


def _network(title: str, links: Links, types: Any, attribute: Any, bins: int | None) -> Network:
    adjacency, self_loops, repeats, reciprocal = _simplify(links)
    degree = np.diff(adjacency.indptr)
    kinds, kind, type_notes = node_types(links, types, attribute)
    node_class, mean, count, names, class_kind = _classify(degree, kind, bins)
    if kinds is not None:
        names = [f"{kinds[k]}, {name}" for k, name in zip(class_kind, names, strict=True)]
    counted = {
        "dropped self-loops": self_loops,
        "dropped repeated edges": repeats,
        "merged pairs of opposite edges": reciprocal,
        "kept nodes without neighbours, at degree 0": np.count_nonzero(degree == 0),
    }
    summary = (
        f"{title}: {len(degree):,} nodes, {adjacency.nnz // 2:,} edges, {len(mean):,} classes; "
        f"degrees {degree.min():,} to {degree.max():,}, mean {degree.mean():.4g}"
    )
    return Network(
        parameters={"degree": mean, "share": count / len(degree)},
        names=None if kinds is None and bins is None else tuple(names),
        types=None if kinds is None else tuple(kinds[k] for k in class_kind),
        notes=(
            summary,
            *links.notes,
            *(["ignored the direction of edges"] if links.is_directed else []),
            *(f"{what}: {number:,}" for what, number in counted.items() if number),
            *type_notes,
        ),
        adjacency=adjacency,
        node_names=links.nodes,
        node_class=node_class,
        self_loops=self_loops,
        repeats=repeats,
        reciprocal=reciprocal,
    )


def _simplify(links: Links) -> tuple[sparse.csr_array, int, int, int]:
    """The simple graph, and the numbers of self-loops, repeats and reversed links."""
    source, target = links.ends.T
    is_edge = source != target
    kept = int(np.count_nonzero(is_edge))
    if not kept:
        raise InputError("the network has no edge between two different nodes")
    entries = np.ones(kept, bool), (source[is_edge], target[is_edge])
    directed = sparse.csr_array(entries, shape=(len(links.nodes),) * 2)
    adjacency = directed + directed.T
    return adjacency, len(source) - kept, kept - directed.nnz, directed.nnz - adjacency.nnz // 2


def _classify(
    degree: Array, kind: Array, bins: int | None
) -> tuple[Array, Array, Array, list[str], Array]:
    """Each node's class; and each class's degree, number of nodes, name and type."""
    span = int(degree.max()) + 1
    pairs, pair, count = np.unique(kind * span + degree, return_inverse=True, return_counts=True)
    pair_kind, pair_degree = np.divmod(pairs, span)
    offsets = np.flatnonzero(np.diff(pair_kind, prepend=-1))
    groups = zip(offsets, np.split(pair_degree, offsets[1:]), strict=True)
    first = np.concatenate([offset + bin_starts(degrees, bins) for offset, degrees in groups])
    check_classes(len(first))
    mean, total, names = gather(pair_degree.astype(float), count, first)
    pair_class = np.searchsorted(first, np.arange(len(pairs)), side="right") - 1
    return pair_class[pair], mean, total, names, pair_kind[first]
