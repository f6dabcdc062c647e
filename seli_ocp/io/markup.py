"""GraphML and GML."""

from __future__ import annotations

import re
from array import array
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any
from xml.parsers import expat

import numpy as np

from ..errors import InputError, brief
from . import limits
from .links import Links, edge_data_notes, from_networkx
from .source import Source, require

GML_START = re.compile(r'(^|")\s{0,200}graph\s*\[', re.MULTILINE)


def read_gml(source: Source) -> Links:
    networkx = require("networkx", "reading GML")
    source.check_size(limits.GML_BYTES)
    # Published files repeat edges without declaring a multigraph, which NetworkX would refuse.
    text = GML_START.sub(r"\g<0> multigraph 1 ", source.text(), count=1)
    try:
        graph = networkx.parse_gml(text.split("\n"), label=None)
    except Exception as error:  # a malformed file raises more kinds than NetworkXError
        raise InputError(f"not valid GML: {str(error)[:200]}") from None
    links = from_networkx(graph)
    labels = [str(label) for label in links.attributes.get("label", {}).values()]
    return replace(links, nodes=labels) if len(set(labels)) == len(links.nodes) else links


def read_graphml(source: Source) -> Links:
    """Stream the file through expat: NetworkX would hold its whole tree, and expand entities."""
    reader, parser = _GraphML(), _parser()
    parser.StartElementHandler = reader.start
    parser.EndElementHandler = reader.end
    parser.CharacterDataHandler = reader.characters
    try:
        for index, piece in enumerate(source.pieces()):
            parser.Parse(piece if index else piece.lstrip())
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}") from None
    except KeyError as error:
        raise InputError(f"line {parser.CurrentLineNumber} lacks the attribute {error}") from None
    return reader.links()


def check_prolog(stream: IO[bytes]) -> None:
    """Refuse XML that declares entities. Anything that is not XML passes."""
    parser = _parser()
    elements: list[str] = []
    parser.StartElementHandler = lambda name, _: elements.append(name)
    with suppress(expat.ExpatError):
        while not elements and (block := stream.read(65536)):
            parser.Parse(block)


def _parser() -> Any:
    def refuse(name: str, *_: Any) -> None:
        raise InputError(f"the XML declares the entity {brief(name)}; entities are not allowed")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.buffer_text = True
    return parser


class _GraphML:
    """Collects nodes, edges and node data. The nodes of a nested graph join the outer one."""

    def __init__(self) -> None:
        self.position: dict[str, int] = {}
        self.declared: set[int] = set()
        self.ends = array("i")
        self.is_directed = self.has_graph = False
        self.titles: dict[str, str] = {}  # by the id of the key, like the next two
        self.defaults: dict[str, str] = {}
        self.data: dict[str, dict[int, str]] = {}
        self.edge_keys: set[str] = set()
        self.open: list[tuple[str, dict[str, str]]] = []
        self.text: list[str] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        parent = self.open[-1][0] if self.open else None
        if parent is None and tag != "graphml":
            raise InputError(f"this is XML but not GraphML: it begins with <{tag[:40]}>")
        if len(self.open) > 100:
            raise InputError("the XML nests deeper than the limit of 100")
        self.open.append((tag, attributes))
        self.text.clear()
        if tag == "edge" and parent == "graph":
            self.ends.extend((self._node(attributes["source"]), self._node(attributes["target"])))
            self.is_directed |= attributes.get("directed") == "true"
        elif tag == "node" and parent == "graph":
            self.declared.add(self._node(attributes["id"]))
        elif tag == "key" and attributes.get("for", "all") != "graph":
            self.titles[attributes["id"]] = attributes.get("attr.name", attributes["id"])
        elif tag == "graph":
            if parent == "graphml" and self.has_graph:
                raise InputError("the file holds more than one graph; keep one")
            self.has_graph = True
            self.is_directed |= attributes.get("edgedefault") == "directed"
        elif tag == "hyperedge":
            raise InputError("the graph has hyperedges; only edges between two nodes are read")

    def characters(self, text: str) -> None:
        if self.open[-1][0] in ("data", "default"):
            self.text.append(text)

    def end(self, _: str) -> None:
        tag, attributes = self.open.pop()
        if tag in ("data", "default"):
            (parent, owner), value = self.open[-1], "".join(self.text).strip()
            if parent == "node":
                self.data.setdefault(attributes["key"], {})[self._node(owner["id"])] = value
            elif parent == "edge":
                self.edge_keys.add(attributes["key"])
            elif parent == "key" and owner.get("for", "all") in ("node", "all"):
                self.defaults[owner["id"]] = value

    def _node(self, name: str) -> int:
        return self.position.setdefault(name, len(self.position))

    def links(self) -> Links:
        notes = edge_data_notes({self.titles.get(key, key) for key in self.edge_keys})
        if undeclared := len(self.position) - len(self.declared):
            notes.append(f"added the nodes that only edges name: {undeclared:,}")
        attributes: dict[str, dict[int, Any]] = {
            self.titles[key]: dict.fromkeys(self.position.values(), value)
            for key, value in self.defaults.items()
        }
        for key, values in self.data.items():
            attributes.setdefault(self.titles.get(key, key), {}).update(values)
        ends = np.array(self.ends, np.int32).reshape(-1, 2)
        return Links(list(self.position), ends, self.is_directed, notes, attributes)
