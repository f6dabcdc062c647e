"""`Links`: a graph just as its file or object gives it, which every network format is read into."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError, brief, check_name
from ..numerics import Array
from . import limits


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


def numbering(first: Iterable[Any] = ()) -> dict[Any, int]:
    """A dict that gives a name the next number when it is first looked up."""
    known = {name: index for index, name in enumerate(dict.fromkeys(first))}
    return defaultdict(count(len(known)).__next__, known)


def numbered(names: Iterable[Any], position: dict[Any, int]) -> Array:
    return np.fromiter(map(position.__getitem__, names), np.int32)


def from_pairs(pairs: Iterable[Iterable[Any]], nodes: Iterable[Any] = ()) -> Links:
    """The links between pairs of names. `nodes` come first, and need have no link."""
    position = numbering(nodes)
    ends = numbered(chain.from_iterable(pairs), position)
    return Links(list(position), ends.reshape(-1, 2))


def from_matrix(
    matrix: Any,
    names: tuple[Sequence[Any], Sequence[Any]],
    bipartite: bool,
    is_directed: bool | None = None,
) -> Links:
    """A link for each entry that is not zero. `names` are those of the rows and of the columns.

    Unless the source says whether it `is_directed`, a symmetric matrix holds each link twice.
    """
    is_two_sided = bipartite or len(names[0]) != len(names[1])
    limits.check_limit("nodes", len(names[0]) + len(names[1]) * is_two_sided, limits.MATRIX_NODES)
    entries = sparse.coo_array(matrix)
    if np.isnan(entries.data).any():
        raise InputError("the matrix has entries that are not numbers; write 0 for no edge")
    if is_directed is None and not is_two_sided:
        is_directed = bool((entries != entries.T).nnz)
        entries = entries if is_directed else sparse.triu(entries.tocsr())
    is_link, notes = entries.data != 0, []
    if not is_link.all():
        notes.append(f"dropped the entries that are zero: {np.count_nonzero(~is_link):,}")
    if (entries.data[is_link] != 1).any():
        notes.append("ignored the weights")
    ends = np.column_stack([entries.row, entries.col])[is_link].astype(np.int32)
    if is_two_sided:
        return two_sided(*names, ends, notes)
    return Links(names[0], ends, bool(is_directed), notes)


def from_networkx(graph: Any) -> Links:
    links = from_pairs(graph.edges(), graph.nodes)
    for index, (_, data) in enumerate(graph.nodes(data=True)):
        for name, value in data.items():
            links.attributes.setdefault(str(name), {})[index] = value
    notes = edge_data_notes({str(name) for *_, data in graph.edges(data=True) for name in data})
    return replace(links, is_directed=graph.is_directed(), notes=notes)


def labelled(links: Links, labels: Iterable[Any]) -> Links:
    """`links` with its nodes named by `labels`, if there is a different one for each."""
    names = [str(label) for label in labels if label is not None]
    return replace(links, nodes=names) if len(set(names)) == len(links.nodes) else links


def edge_data_notes(names: set[str]) -> list[str]:
    return [f"ignored the edges' weights or other data: {brief(sorted(names))}"] if names else []
