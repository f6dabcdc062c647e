"""A graph in any of the accepted forms, as its adjacency matrix and each node's class."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..errors import InputError, brief
from ..model.game import Game
from ..numerics import Array


def topology(game: Game, graph: Any) -> tuple[csr_array, Array]:
    """The simple undirected graph, and classes whose degrees are the means of their nodes'."""
    degree = game.parameter("degree")
    if hasattr(graph, "node_class"):  # a Network, which is defined above this package
        adjacency, node_class = graph.adjacency, np.asarray(graph.node_class)
        means = np.bincount(node_class, np.diff(adjacency.indptr)) / np.bincount(node_class)
        if means.shape != degree.shape or not np.allclose(means, degree):
            raise InputError(
                f"the network's classes have the degrees {brief(means)}, but the game's have "
                f"{brief(degree)}; make the game from this network"
            )
        return adjacency, node_class
    adjacency = _adjacency(graph)
    found, node_degree = np.unique(np.diff(adjacency.indptr), return_inverse=True)
    matches = found[:, None] == degree
    if (is_unclear := matches.sum(axis=1) != 1).any():
        k = is_unclear.argmax()
        raise InputError(
            f"the graph has nodes of degree {found[k]}, and the game has {matches[k].sum()} "
            "classes of that degree; make the game from seli_ocp.io.read_network, and pass that "
            "network"
        )
    return adjacency, matches.argmax(axis=1)[node_degree]


def _adjacency(graph: Any) -> csr_array:
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        number = {node: index for index, node in enumerate(graph.nodes)}
        nodes = len(number)
        ends = np.fromiter((number[node] for edge in graph.edges() for node in edge), np.int64)
    else:
        try:
            pairs = np.asarray(graph)
        except ValueError:
            pairs = np.empty(0)
        if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu":
            raise InputError(
                "graph must be a NetworkX graph, an array of pairs of whole numbers, or what "
                f"seli_ocp.io.read_network makes of a file; got {brief(graph)}"
            )
        labels, ends = np.unique(pairs, return_inverse=True)
        nodes = len(labels)
    ends = ends.reshape(-1, 2)
    ends = ends[ends[:, 0] != ends[:, 1]]
    if not len(ends):
        raise InputError("the graph has no edge between two different nodes")
    directed = csr_array((np.ones(len(ends), dtype=bool), tuple(ends.T)), shape=(nodes, nodes))
    return directed + directed.T
