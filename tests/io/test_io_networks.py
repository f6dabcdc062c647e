"""Networks: every format must give the degrees that NetworkX counts on the same graph."""

import bz2
import gzip
import io
import lzma
import sys
from collections import Counter

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import seli_ocp as so
from seli_ocp.io import read_network

KARATE = nx.karate_club_graph()
NOVEL = nx.les_miserables_graph()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "network"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_network(path, **options)

    return read


def histogram(network):
    counts = np.rint(network.parameters["share"] * network.nodes)
    return dict(zip(network.parameters["degree"], counts, strict=True))


def assert_is(network, graph):
    assert (network.nodes, network.edges) == (len(graph), graph.number_of_edges())
    assert histogram(network) == Counter(degree for _, degree in graph.degree)


def rows(pattern, graph=KARATE):
    return "".join(pattern.format(a, b, i=i) + "\n" for i, (a, b) in enumerate(graph.edges))


LAYOUTS = {
    "spaces": rows("{} {}"),
    "aligned": rows("  {:>4}   {:>4}"),
    "snap": "# Nodes: 34\n# FromNodeId\tToNodeId\n" + rows("{}\t{}\r"),
    "old mac": rows("{} {}").replace("\n", "\r").strip(),
    "konect": "% sym positive\n% 78 34 34\n" + rows("{} {}\t1.5 \t10{i}"),
    "csv": rows("{},{}"),
    "header": "id_1,id_2\n" + rows("{},{}"),
    "unknown header": "who,whom\n" + rows("{}, {}"),
    "header in words": "From Node To Node\n" + rows("{} {}"),
    "title": "The karate club\n\nmember friend\n" + rows("{} {}"),
    "title in cells": "Karate,\n,\nSource,Target\n" + rows("{},{}\n,"),
    "columns elsewhere": "Id,Start time,End time,Target,Source\n" + rows("{i},0,9,{},{}"),
    "pandas": ",0,1\n" + rows("{i},{},{}"),
    "r": '"","V1","V2"\n' + rows('"{i}","{}","{}"'),
    "semicolons": "a;b;w\n" + rows("{};{};0,5"),
    "decimal commas": rows("{} {} 0,5"),
    "floats": rows("{:.18e} {}.0"),
    "remarks": rows("{} {}  # a, b"),
    "attributes": "\n".join(nx.generate_edgelist(KARATE)),
    "sizes": "34 78\n" + rows("{} {}"),
    "joined": "from,to\n" + rows("{},{}").replace("\n1,2\n", "\n\ufefffrom,to\n1,2\n"),
    "large numbers": rows("9000000000{:02} 9000000000{:02}"),
    "huge numbers": rows("1" * 25 + "{} " + "1" * 25 + "{}"),
    "arrows": rows("{} -> {}"),
    "several tabs": rows("{}\t\t{}"),
    "no banner": "34 34 78\n" + rows("{} {}"),
    "prefixed": rows("node{},node{}"),
    "names with spaces": rows("Mr {}, Jr\tMr {}, Jr"),
    "quoted": rows('"Mr {}" "Mr {}"'),
    "quoted commas": "character_a,character_b\n" + rows('"Hi, {}","Hi, {}"'),
    "weight shows the header": "who,whom,often\n" + rows("x{}y,x{}y,3"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_edge_lists(read, layout):
    assert_is(read(LAYOUTS[layout]), KARATE)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_packed_and_encoded(read, pack, encoding):
    network = read(pack(rows("é{},é{}", NOVEL).encode(encoding)))
    assert_is(network, NOVEL)
    assert "éValjean" in network.node_names


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=40))
def test_what_is_dropped_is_counted(tmp_path_factory, pairs):
    pairs = [(0, 1), *pairs]
    path = tmp_path_factory.mktemp("random") / "edges"
    path.write_text("".join(f"{a} {b}\n" for a, b in pairs))
    arcs = [(a, b) for a, b in pairs if a != b]
    graph = nx.Graph(pairs)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    for network in read_network(path), read_network(nx.MultiDiGraph(pairs)):
        assert_is(network, graph)
        assert network.self_loops == len(pairs) - len(arcs)
        assert network.repeats == len(arcs) - len(set(arcs))
        assert network.reciprocal == len(set(arcs)) - graph.number_of_edges()
        order = [int(name) for name in network.node_names]
        assert (network.adjacency.toarray() == nx.to_numpy_array(graph, order)).all()
        degrees = network.parameters["degree"][network.node_class]
        assert degrees.tolist() == [graph.degree[node] for node in order]


def test_notes_name_each_loss(read):
    notes = str(read("% asym posweighted\n1 2 5\n2 1 5\n1 2 7\n3 3 1\n% gone\n"))
    for part in "self-loops: 1", "repeated edges: 1", "opposite edges: 1", "direction", "weights":
        assert part in notes
    assert "degree 0: 1" in notes and "comment lines among the edges: 1" in notes


def test_numbers_and_names_meet_across_blocks(read):
    graph = nx.path_graph(30_000)
    graph.add_edges_from([("hub", 0), ("hub", 29_999), ("007", 7)])
    text = rows("{} {}", graph)
    assert_is(read("# padding\n" * 30_000 + text), graph)
    with pytest.raises(so.InputError, match=r"line 60003 must name two nodes.*'5'"):
        read("# padding\n" * 30_000 + text + "5\n")


def test_names_that_look_alike(read):
    assert read("a,Jos\xe9 M\nb,Jose\u0301\xa0M\na,b\n").nodes == 3
    network = read("a,Carl\nb,carl\na,b\n")
    assert network.nodes == 4 and "similar names" in str(network)


def test_a_first_row_in_doubt_is_asked_about(read):
    text = "Ann,Bob\nCarl,Dora\nDora,Emil\n"
    with pytest.raises(so.InputError, match="header or an edge"):
        read(text)
    assert (read(text, header=True).edges, read(text, header=False).edges) == (2, 3)
    assert read("source,target\nsource,pump\npump,target\n").edges == 3


def test_chosen_columns(read):
    text = "when,caller,callee\n" + rows("{i},{},{}")
    assert_is(read(text, columns=["Caller", "callee"]), KARATE)
    assert_is(read(text, columns=[2, 3]), KARATE)
    with pytest.raises(so.InputError, match="did you mean 'caller'"):
        read(text, columns=["calller", "callee"])


def test_the_sides_of_a_bipartite_file_are_different_nodes(read):
    text = "1 1\n1 2\n2 1\n3 1\n"
    graph = nx.Graph([("a1", "b1"), ("a1", "b2"), ("a2", "b1"), ("a3", "b1")])
    assert_is(read("% bip unweighted\n" + text), graph)
    network = read(text, bipartite=True, type_attribute="side")
    assert network.names == tuple(
        f"{side}, degree {k}" for side, k in [("left", 1), ("left", 2), ("right", 1), ("right", 3)]
    )


def test_an_edge_list_in_a_workbook(read):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in [("Source", "Target"), *NOVEL.edges]:
        book.active.append(row)
    book.save(stream)
    assert_is(read(stream.getvalue()), NOVEL)


def market(matrix, **options):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, matrix, **options)
    return stream.getvalue()


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_matrix_market(read, form, symmetry):
    graph = KARATE.copy()
    graph.add_node("alone")
    lower = np.tril(nx.to_numpy_array(graph)) * (1j if symmetry == "hermitian" else 1)
    matrix = lower + (-1 if symmetry in ("skew-symmetric", "hermitian") else 1) * lower.T
    network = read(market(form(matrix), symmetry=symmetry))
    assert (network.adjacency.toarray() == (matrix != 0)).all()
    assert_is(network, graph)


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_a_rectangular_matrix_is_bipartite(read, form):
    matrix = np.array([[1, 0, 2], [0, 0, 1]])
    graph = nx.bipartite.from_biadjacency_matrix(sparse.csr_array(matrix))
    assert_is(read(market(form(matrix))), graph)


def test_explicit_zeros_are_not_edges(read):
    network = read("%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 .5\n2 3 0\n3 3 1\n")
    assert (network.edges, network.self_loops) == (1, 1)
    assert "zero: 1" in str(network)


@pytest.mark.parametrize("generate", [nx.generate_gml, nx.generate_graphml])
def test_gml_and_graphml(read, generate):
    graph = KARATE.copy()
    graph.add_node(34, club="Officer")
    assert_is(read("\n".join(generate(graph))), graph)
    network = read("\n".join(generate(nx.MultiDiGraph(graph))), type_attribute="club")
    assert network.reciprocal == 78 and "direction" in str(network) and "weight" in str(network)
    for node, index in zip(network.node_names, network.node_class, strict=True):
        club, degree = graph.nodes[int(node)]["club"], graph.degree[int(node)]
        assert network.names[index] == f"{club}, degree {degree}"


def test_gml_with_undeclared_repeats_and_equal_labels(read):
    nodes = "".join(f'node [ id {i} label "é" ]\n' for i in range(3))
    network = read(f'Creator "x"\ngraph\n[\n{nodes}' + "edge [ source 0 target 1 ]\n" * 2 + "]")
    assert (network.nodes, network.edges, network.repeats) == (3, 1, 1)


def test_graphml_defaults_nesting_and_declared_encoding(read):
    text = """<?xml version="1.0" encoding="windows-1251"?><graphml>
    <key id="k" for="node" attr.name="role"><default>узел</default></key>
    <graph><edge source="a" target="b"/><node id="a"><data key="k">hub</data>
    <graph><node id="b"/><node id="c"/><edge source="b" target="c"/></graph></node></graph>
    </graphml>"""
    network = read(text.encode("cp1251"), type_attribute="role")
    assert network.names == ("hub, degree 1", "узел, degree 1", "узел, degree 2")


@pytest.mark.parametrize(
    ("table", "attribute"),
    [("id,target\n@", None), ("@", None), ("Members\n\nid,club\n@", "Club"), ("# a b\n@", None)],
)
def test_types_from_a_file_or_a_mapping(read, tmp_path, table, attribute):
    clubs = dict(KARATE.nodes(data="club"))
    path = tmp_path / "nodes.csv"
    path.write_text(table.replace("@", "".join(f"{n},{club}\n" for n, club in clubs.items())))
    expected = Counter(f"{clubs[node]}, degree {degree}" for node, degree in KARATE.degree)
    for options in {"types": path, "type_attribute": attribute}, {"types": clubs}:
        network = read(rows("{} {}"), **options)
        counts = np.rint(network.parameters["share"] * 34)
        assert dict(zip(network.names, counts, strict=True)) == expected


def test_parameters_by_type():
    network = read_network(KARATE, type_attribute="club")
    game = network.game(delay={"Officer": 0.6}, infection_cost={"Mr. Hi": 2}, horizon=2)
    is_officer = np.array(network.types) == "Officer"
    assert (game.parameter("delay") == np.where(is_officer, 0.6, 0.3)).all()
    costs = np.where(is_officer, 1.5 * game.parameter("degree"), 2)
    assert (game.parameter("infection_cost") == costs).all()
    with pytest.raises(so.InputError, match="did you mean 'Officer'"):
        network.game(delay={"officers": 0.6})
    pulsed = so.seli(degree=1, delay=so.Steps([0.5], [0.1, 0.2]))
    with pytest.raises(so.InputError, match="varies in time"):
        network.game(pulsed, delay={"Officer": 0.6})


def test_a_star_with_a_loner_is_the_game_written_by_hand():
    graph = nx.star_graph(3)
    graph.add_node("loner")
    found = so.solve(read_network(graph).game(), "indirect", 1e-6)
    by_hand = so.solve(so.seli(degree=[1, 3], share=[0.75, 0.25]), "indirect", 1e-6)
    assert found.classes == 3
    assert found.mean_field("theta", 0.9) == pytest.approx(
        by_hand.mean_field("theta", 0.9), abs=2e-6
    )


def test_another_game_gains_a_degree():
    network = read_network(nx.star_graph(3))
    game = network.game(so.games.vaccination, contact_rate=lambda v: 20 * v.degree)
    assert game.parameter("contact_rate").tolist() == [20, 60]
    assert game.share.tolist() == [0.75, 0.25]


@pytest.mark.parametrize("bins", [1, 2, 5, 17, 18, 500])
def test_bins_keep_the_mean_degree_of_each_class(bins):
    network = read_network(NOVEL, bins=bins)
    degree = np.array([k for _, k in NOVEL.degree])
    assert len(network) == min(bins, len(set(degree)))
    for index, name in enumerate(network.names):
        members = degree[network.node_class == index]
        assert network.parameters["degree"][index] == pytest.approx(members.mean())
        assert network.parameters["share"][index] == pytest.approx(len(members) / len(degree))
        assert name == "degree " + "–".join(map(str, sorted({members.min(), members.max()})))


@pytest.mark.parametrize("mean", [1e-3, 6, 400.5])
def test_poisson_degrees(mean):
    found = so.io.poisson_degrees(mean).parameters
    assert found["share"] == pytest.approx(stats.poisson.pmf(found["degree"], mean), rel=1e-10)
    binned = so.io.poisson_degrees(mean, bins=3).parameters
    assert len(binned["share"]) == 3
    assert binned["degree"] @ binned["share"] == pytest.approx(mean, rel=1e-10)


def test_power_law_degrees():
    found = so.io.power_law_degrees(2, min_degree=2, max_degree=4).game()
    assert found.share == pytest.approx(np.array([36, 16, 9]) / 61)
    binned = so.io.power_law_degrees(2.5, max_degree=100_000, bins=30).parameters
    assert binned["degree"] @ binned["share"] == pytest.approx(stats.zipfian.mean(2.5, 100_000))


MARKET = "%%MatrixMarket matrix coordinate integer general\n"
REFUSED = [
    ("", "empty"),
    ("# only\n", "no edges"),
    ("source,target\n", "no edge"),
    ("1 1\n", "no edge"),
    ("1,2\n2,3\n3,\n", "line 3 must name two nodes"),
    ("34\n1 2\n2 3\n", "first row must name two nodes"),
    ("1,2\n2,3\nNA,3\n", "'NA' stands where"),
    ("1,2\n2,3\n#N/A,3\n", "'#N/A' stands where"),
    ("1\t2\t5\n3\t1\t5\n2\t\t6\n1\t4\t5\n", "line 3 must name"),
    ("1,2\n1.23457E+17,2\n", "rounded the node"),
    ("(1, 2)\n(2, 3)\n", "pairs in brackets"),
    ("1: 2 3\n2: 1\n3: 1\n", "like an adjacency list"),
    ("time,who,whom\n5,1,2\n", "'time' holds no nodes"),
    ("0,1,1\n1,0,0\n1,0,0\n", "adjacency matrix"),
    (",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0\n", "adjacency matrix"),
    ("\n".join(nx.generate_adjlist(KARATE)), "adjacency list"),
    ("e 1 2\ne 2 3\ne 3 4\ne 4 1\n", "tag"),
    ("<html><body/></html>", "not GraphML"),
    ('{"nodes": [], "links": []}', "JSON"),
    ("digraph G {\n a -> b\n}", "Graphviz"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(128)), "not (a )?text"),
    (gzip.compress(rows("{} {}").encode())[:-20], "cut short"),
    (MARKET + "3 3 2\n1 2 1\n", "2 entries, but 1 follow"),
    (MARKET + "3 3 1\n0 2 1\n", "count from 1"),
    (MARKET + "3 3 1\n1 2 0,5\n", "'0,5'"),
    (MARKET + "3 3\n", "size line"),
    ("graph [ node [ id 0 ] edge [ source 0 target 9 ] ]", "not valid GML"),
    ("graph [ " + "a [ " * 5000, "not valid GML"),
    ('<graphml><graph><node id="a"/>', "not valid XML"),
    ('<graphml><graph><edge source="a"/></graph></graphml>', "lacks the attribute 'target'"),
    ("<graphml><graph/><graph/></graphml>", "more than one graph"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_refused_files(read, content, message):
    with pytest.raises(so.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: read_network("no such file"), "No such file"),
        (lambda: read_network("."), "folder"),
        (lambda: read_network(7), "a path, a NetworkX graph"),
        (lambda: read_network(KARATE, bins=0), "bins"),
        (lambda: read_network(KARATE, header=True), "does not apply"),
        (lambda: read_network(KARATE, type_attribute="clubs"), "did you mean 'club'"),
        (lambda: read_network(KARATE, types={0: "a"}), "no type for 33"),
        (lambda: so.io.poisson_degrees(-1), "mean"),
        (lambda: so.io.power_law_degrees(2, min_degree=5, max_degree=4), "max_degree"),
    ],
)
def test_refused_arguments(call, message):
    with pytest.raises(so.InputError, match=message):
        call()


def test_a_missing_package_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(so.InputError, match="pip install networkx"):
        read("graph [ ]")


def test_two_named_ends_after_a_tab(tmp_path):
    pairs = [(i, (i + step) % 12) for step in (1, 2) for i in range(12)]
    path = tmp_path / "contacts.txt"
    path.write_text("".join(f"{900 + 5 * t}\tp{i} p{j}\n" for t, (i, j) in enumerate(pairs)))
    with pytest.raises(so.InputError, match="columns 2 and 3"):
        so.io.read_network(path)
    network = so.io.read_network(path, columns=[2, 3])
    assert (network.nodes, network.edges) == (12, 24)


def lines(row, count=12):
    return "".join(f"{row(i)}\n" for i in range(count))


@pytest.mark.parametrize(
    ("text", "format", "counts"),
    [
        (
            "student,friend1,friend2\n" + lines(lambda i: f"n{i},n{(i + 1) % 12},n{(i + 5) % 12}"),
            "adjacency-list",
            (12, 24),
        ),
        (
            "node,neighbors\n" + lines(lambda i: f"n{i},n{(i + 1) % 12};n{(i + 5) % 12}"),
            "adjacency-list",
            (12, 24),
        ),
        (
            "hub\t" + " ".join(f"n{i}" for i in range(12)) + "\n" + lines(lambda i: f"n{i}\thub"),
            "adjacency-list",
            (13, 12),
        ),
        (
            lines(lambda i: "\t".join(map(str, [i, "binds", *range(20, 21 + i % 3)]))),
            "sif",
            (15, 24),
        ),
    ],
    ids=["named friends", "two delimiters", "a star", "two kinds of node"],
)
def test_lists_of_neighbours_are_asked_about_and_then_read(tmp_path, text, format, counts):
    (path := tmp_path / "network.txt").write_text(text)
    with pytest.raises(so.InputError):
        so.io.read_network(path)
    network = so.io.read_network(path, format=format, header=text.startswith("node") or None)
    assert (network.nodes, network.edges) == counts
