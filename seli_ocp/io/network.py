"""`read_network`: a graph becomes one class for each degree, or for each type and degree."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError, brief, check_name, naming
from ..numerics import Array
from ..text import html_table
from . import limits
from .classes import Classes
from .degrees import bin_starts, check_bins, check_classes, gather
from .formats import FORMATS, read_file, read_object
from .links import Links
from .node_types import Types, node_types
from .options import given
from .source import FilePath, open_source


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network(Classes):
    """The classes of a simple undirected graph, with the graph and what was dropped to make it so.

    `read_network` returns it. It has all the members of `Classes`, and serves as the `graph` of
    `so.finite.simulate_graph`. A notebook shows its counts and notes as a table.

    Attributes
    ----------
    adjacency : scipy.sparse.csr_array
        Symmetric and boolean, of shape (nodes, nodes).
    node_names : sequence
        Each node's name, in the order of `adjacency`.
    node_class : ndarray of int
        The index of each node's class, in the same order.
    self_loops : int
        How many of the source's links joined a node to itself.
    repeats : int
        How many of its links came again in the same direction.
    reciprocal : int
        How many of its links were the reverse of another. Together, `edges`, `self_loops`,
        `repeats` and `reciprocal` count all the source's links.

    Examples
    --------
    >>> network = so.io.read_network([("a", "b"), ("b", "a"), ("b", "c"), ("c", "c")])
    >>> network.edges, network.reciprocal, network.self_loops
    (2, 1, 1)
    >>> network.node_names, network.node_class.tolist()
    (['a', 'b', 'c'], [0, 1, 0])
    """

    adjacency: sparse.csr_array
    node_names: Sequence[Any]
    node_class: Array
    self_loops: int
    repeats: int
    reciprocal: int

    @property
    def nodes(self) -> int:
        """The number of nodes, including those without a neighbour."""
        return len(self.node_class)

    @property
    def edges(self) -> int:
        """The number of edges of the simple graph."""
        return self.adjacency.nnz // 2

    def _repr_html_(self) -> str:
        degree = np.diff(self.adjacency.indptr)
        counts = {
            "nodes": f"{self.nodes:,}",
            "edges": f"{self.edges:,}",
            "classes": f"{len(self):,}",
            "degrees": f"{degree.min():,} to {degree.max():,}",
            "mean degree": f"{degree.mean():.4g}",
        }
        title = self.notes[0].rpartition(": ")[0] if self.notes else "a graph"
        return html_table(f"Network from {title}", (), counts.items(), notes=self.notes[1:])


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
    format: str | None = None,
    sheet: str | None = None,
    node_column: str | int | None = None,
    types_sheet: str | None = None,
) -> Network:
    """Make one class for each degree of a network, or for each type of node and degree.

    The network is read as a simple undirected graph: self-loops and repeated edges are dropped, and
    direction and weights are ignored. The result's `notes` say which of these happened. Most files
    need no option; where the content leaves a doubt, the error names the option that settles it.

    Parameters
    ----------
    source : path, NetworkX graph, DataFrame, SciPy sparse matrix or iterable of pairs
        A file may have any `format` below, and may be packed with gzip, bzip2 or xz. A NetworkX
        graph may be of any kind. A DataFrame holds one edge per row, or is an adjacency matrix
        whose index has the labels of its columns; any other named index counts as its first
        columns. A sparse matrix is an adjacency matrix with nodes numbered from 0, and is bipartite
        if it is not square. Pairs are the ends of edges, as in a list of tuples or an array of
        shape (edges, 2), or of shape (2, edges) with the `format` "edge-index".
    types : mapping or path, optional
        Each node's type: a mapping from node to type, or a table with a row for each node. Types
        split each degree into one class per type. Every node needs one.
    type_attribute : str, optional
        The node attribute that holds the type or, with a table of `types`, its column. The nodes
        of a bipartite network have the attribute "side".
    bins : int, optional
        Gather the degrees of each type into at most this many classes, keeping the mean degree.
    header : bool, optional
        Whether the first row holds titles. An edge list or a matrix usually shows this itself; an
        adjacency list has no header unless this is true.
    columns : pair of str or int, optional
        The two columns of an edge list that hold the nodes, by title or by number from 1. For a
        DataFrame, numbers that are labels of its columns mean those columns.
    bipartite : bool, default False
        The two columns of an edge list, or the rows and the columns of a matrix, name different
        nodes even where their names are the same.
    encoding : str, optional
        The encoding of a file that does not mark its own, such as "cp1251". It also applies to a
        table of `types` that is not UTF-8.
    format : str, optional
        One of "edge-list", "edge-index", "adjacency-list", "adjacency-matrix", "sif",
        "matrix-market", "gml", "graphml", "gexf" and "pajek". By default the content decides.
    sheet : str, optional
        The sheet to read, if `source` is a workbook in which several hold something.
    node_column : str or int, optional
        The column of the table of `types` that names the nodes, by title or by number from 1. By
        default it is the one in which the most nodes are found.
    types_sheet : str, optional
        The sheet to read, if `types` is a workbook in which several hold something.

    Returns
    -------
    Network
        The classes, with the graph and its counts. `Network.game` makes the game.

    Raises
    ------
    InputError
        If the source cannot be read, is over a limit, has no edge, or could be read in more than
        one way; or if an option does not apply to it.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("calls.txt").write_text("900 ann bob\\n905 bob cy\\n910 bob dee\\n")
    >>> network = so.io.read_network("calls.txt", columns=[2, 3])
    >>> print(network)
    calls.txt: 4 nodes, 3 edges, 2 classes; degrees 1 to 3, mean 1.5
    used columns 2 and 3, and ignored weights or other columns
    >>> network.game(attack_rate=0.3).share.tolist()
    [0.75, 0.25]
    """
    bins = check_bins(bins)
    if not isinstance(header, bool | None) or not isinstance(bipartite, bool):
        raise InputError(
            f"header and bipartite are true or false, got {brief((header, bipartite))}"
        )
    if format is not None:
        check_name("format", format, FORMATS)
    options = given(
        format=format, header=header, columns=columns, bipartite=bipartite or None, sheet=sheet
    )
    kinds = Types(types, type_attribute, node_column, types_sheet, encoding)
    if not isinstance(source, str | os.PathLike):
        return _network(*read_object(source, **options), kinds, bins)
    with naming(source):
        file = open_source(source, limits.NETWORK_BYTES, encoding)
        return _network(file.path.name, read_file(file, **options), kinds, bins)


def _network(title: str, links: Links, types: Types, bins: int | None) -> Network:
    adjacency, self_loops, repeats, reciprocal = _simplify(links)
    degree = np.diff(adjacency.indptr)
    kinds, kind, type_notes = node_types(links, types)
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
