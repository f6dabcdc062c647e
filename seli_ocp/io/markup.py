"""GML and GEXF, which NetworkX parses, and GraphML, which is streamed."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import IO, Any
from xml.etree import ElementTree
from xml.parsers import expat

from ..errors import InputError, brief
from ..files import refusing
from . import limits
from .links import Links, edge_data_notes, from_networkx, from_pairs, labelled, numbered, numbering
from .source import Source, check_size, require

# A graph's opening bracket, after any keys with values (such as Creator "x") and any comments.
GML_START = re.compile(
    r'(?:\s*+(?:#[^\n]*+|(?!graph\b)\w++\s++(?:"[^"]*+"|[-+.\w]++)))*+\s*+graph\s*+\['
    r'|(?s:.*?)(?:^|")\s{0,200}graph\s*\[',
    re.MULTILINE,
)
_GML_COMMENT_OR_STRING = re.compile(r'#[^\n]*|"[^"]*"')
_NEEDED = {"node": ("id",), "edge": ("source", "target")}
# What NetworkX is given of each element. It refuses much of the rest, such as times and colours.
_GEXF_KEPT = {
    "attributes": ("class",),
    "attribute": ("id", "title"),
    "attvalue": ("for", "value"),
    "node": ("id", "label"),
    "edge": ("source", "target", "weight"),
    **dict.fromkeys(("gexf", "graph", "nodes", "edges", "attvalues", "default"), ()),
}
# It is told of one version, that values are text, and to keep the order of each edge's ends.
_GEXF_SET = {
    "gexf": {"xmlns": "http://www.gexf.net/1.2draft"},
    "attribute": {"type": "string"},
    "graph": {"defaultedgetype": "directed"},
}


def read_gml(source: Source) -> Links:
    networkx = require("networkx", "reading GML")
    check_size("the file holds", source.size, limits.PARSED_BYTES)
    # NetworkX stumbles over most strings that span lines.
    text = _GML_COMMENT_OR_STRING.sub(lambda x: x[0].replace("\n", " "), source.text())
    # Published files repeat edges without declaring a multigraph, which NetworkX would refuse.
    if start := GML_START.match(text):
        text = f"{start[0]} multigraph 1 {text[start.end() :]}"
    with refusing("not valid GML: {}"):
        links = from_networkx(networkx.parse_gml(text.split("\n"), label=None))
    return labelled(links, links.attributes.get("label", {}).values())


def read_gexf(source: Source) -> Links:
    networkx = require("networkx", "reading GEXF")
    check_size("the file holds", source.size, limits.PARSED_BYTES)
    is_directed = False
    for element, parent in _elements(source, "GEXF"):
        is_directed |= "directed" in (element.get("defaultedgetype"), element.get("type"))
        kept = _GEXF_KEPT.get(element.tag, ())
        element.attrib = {name: value for name, value in element.items() if name in kept}
        element.attrib |= _GEXF_SET.get(element.tag, {})
        if element.tag not in _GEXF_KEPT:
            parent.remove(element)
    with refusing("not valid GEXF: {}"):
        graph = networkx.read_gexf(io.BytesIO(ElementTree.tostring(element)))
    links = replace(from_networkx(graph), is_directed=is_directed)
    _fill(links, graph.graph.get("node_default", {}))
    return labelled(links, links.attributes.get("label", {}).values())


def read_graphml(source: Source) -> Links:
    """NetworkX would hold the whole tree, and leave out the nodes of nested graphs."""
    nodes: dict[str, dict[str, str]] = {}  # each one's data, by the id of its key
    titles, defaults, edge_keys, directions = {}, {}, set[str](), set()

    def pairs() -> Iterator[tuple[str, str]]:
        for element, parent in _elements(source, "GraphML"):
            name = element.get("id", "")
            if element.tag == "key":
                titles[name] = element.get("attr.name", name)
                default = element.findtext("default")
                if default is not None and element.get("for", "all") in ("node", "all"):
                    defaults[titles[name]] = default.strip()
            elif element.tag == "graph":
                directions.add(element.get("edgedefault"))
            elif element.tag in ("node", "edge") and parent.tag == "graph":
                data = {x.get("key", ""): (x.text or "").strip() for x in element.findall("data")}
                if element.tag == "node":
                    nodes.setdefault(name, {}).update(data)
                else:
                    edge_keys.update(data)
                    directions.add(element.get("directed"))
                    yield element.attrib["source"], element.attrib["target"]
                parent.remove(element)

    found = from_pairs(pairs())
    # The file's own order of the nodes is kept, though an edge may come before its nodes.
    position = numbering(nodes)
    ends = numbered(found.nodes, position)[found.ends]
    notes = edge_data_notes({titles.get(key, key) for key in edge_keys})
    if undeclared := len(position) - len(nodes):
        notes.append(f"added the nodes that only edges name: {undeclared:,}")
    links = Links(list(position), ends, not directions.isdisjoint(("directed", "true")), notes)
    for index, data in enumerate(nodes.values()):
        for key, value in data.items():
            links.attributes.setdefault(titles.get(key, key), {})[index] = value
    _fill(links, defaults)
    return links


def _fill(links: Links, defaults: dict[str, Any]) -> None:
    for name, value in defaults.items():
        everywhere = dict.fromkeys(range(len(links.nodes)), value)
        links.attributes[name] = everywhere | links.attributes.get(name, {})


def _elements(source: Source, name: str) -> Iterator[tuple[Any, Any]]:
    """Each element of a file of one graph, with its parent, once it is whole. The root is last."""
    parser, builder = _parser(), ElementTree.TreeBuilder()
    path: list[Any] = [None]
    whole: list[tuple[Any, Any]] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(builder.start(tag.rpartition(":")[2], attributes))
        _check_element(path[-1], path[-2], len(path) - 1, name)

    def end(tag: str) -> None:
        builder.end(path[-1].tag)
        whole.append((path.pop(), path[-1]))

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    with refusing("not valid XML: {}"):
        for index, piece in enumerate(chain(source.pieces(), [""])):
            parser.Parse(piece if index else piece.lstrip(), not piece)
            yield from whole
            whole.clear()


def _check_element(element: Any, parent: Any, depth: int, name: str) -> None:
    if parent is None and element.tag != name.lower():
        raise InputError(f"this is XML but not {name}: it begins with <{element.tag[:40]}>")
    if depth > limits.XML_DEPTH:
        raise InputError(f"the XML nests deeper than the limit of {limits.XML_DEPTH}")
    if depth == 2 and element.tag == "graph" and parent.find("graph") is not element:
        raise InputError("the file holds more than one graph; keep one")
    if element.tag == "hyperedge":
        raise InputError("the graph has hyperedges; only edges between two nodes are read")
    for needed in _NEEDED.get(element.tag, ()):
        if needed not in element.attrib and parent.tag in ("graph", "nodes", "edges"):
            raise InputError(f"an element <{element.tag}> lacks the attribute {needed!r}")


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
