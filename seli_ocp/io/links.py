"""`Links`: a graph just as its file or object gives it, which every network format is read into."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, brief, check_name
from ..numerics import Array


@dataclass(frozen=True)
class Links:
    nodes: Sequence[Any]  # their names
    ends: Array  # (links, 2) positions in `nodes`, with any loops and repeats
    is_directed: bool = False  # the source says so
    notes: list[str] = field(default_factory=list)
    # The values that each attribute takes, by the position of the node.
    attributes: dict[str, dict[int, Any]] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        """Each node's value of an attribute, or None where it has none."""
        values = self.attributes[check_name("node attribute", name, self.attributes)]
        return [values.get(index) for index in range(len(self.nodes))]


def two_sided(left: Sequence[Any], right: Sequence[Any], ends: Array, notes: list[str]) -> Links:
    """A bipartite graph, in which each column of `ends` counts through nodes of its own."""
    sides = ["left"] * len(left) + ["right"] * len(right)
    return Links(
        nodes=[f"{side} {name}" for side, name in zip(sides, [*left, *right], strict=True)],
        ends=ends + np.array([0, len(left)], ends.dtype),
        notes=[f"bipartite, with {len(left):,} left and {len(right):,} right nodes", *notes],
        attributes={"side": dict(enumerate(sides))},
    )


def from_networkx(graph: Any) -> Links:
    if not all(hasattr(graph, name) for name in ("nodes", "edges", "is_directed")):
        raise InputError(f"a network must be a path or a NetworkX graph, got {brief(graph)}")
    position = {node: index for index, node in enumerate(graph.nodes)}
    attributes: dict[str, dict[int, Any]] = {}
    for index, (_, data) in enumerate(graph.nodes(data=True)):
        for name, value in data.items():
            attributes.setdefault(str(name), {})[index] = value
    ends = np.fromiter((position[node] for edge in graph.edges() for node in edge), np.int32)
    unused = {str(name) for *_, data in graph.edges(data=True) for name in data}
    return Links(
        list(position),
        ends.reshape(-1, 2),
        graph.is_directed(),
        edge_data_notes(unused),
        attributes,
    )


def edge_data_notes(names: set[str]) -> list[str]:
    return [f"ignored the edges' weights or other data: {brief(sorted(names))}"] if names else []
