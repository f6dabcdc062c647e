"""Whatever its form, a network is read right or asked about, and the answer works."""

import io
import random
import re
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from scipy import sparse
from test_io_networks import KARATE, assert_is, rows

import seli_ocp as so
from seli_ocp.cli import main, scenario
from seli_ocp.io import read_classes, read_network

FAMILIES = nx.florentine_families_graph()
RING = nx.watts_strogatz_graph(100, 4, 0)
FRAME = nx.to_pandas_edgelist(KARATE)
ADJACENCY = nx.to_pandas_adjacency(FAMILIES)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, name="network"):
    with open(name, "wb") as stream:
        stream.write(content if isinstance(content, bytes) else content.encode())
    return name


def lines(cells, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in cells)


def beside(make, graph=KARATE):
    """Rows made from each edge's index and ends, and a source of random numbers."""
    draw = random.Random(0).randint
    return lines(make(i, a, b, draw) for i, (a, b) in enumerate(graph.edges))


def lists(graph, delimiter=" "):
    return lines(([node, *graph[node]] for node in graph), delimiter)


def written(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    return written(book.save)


LATER, LIST = {"columns": [2, 3]}, {"format": "adjacency-list"}
MATRIX, FIRST = {"format": "adjacency-matrix"}, {"columns": [1, 2]}
IN_DOUBT = {
    "unix time": (beside(lambda i, a, b, _: [1243935000 + 20 * i, a, b]), LATER, KARATE),
    "time steps": (beside(lambda i, a, b, _: [i // 3, a, b]), LATER, KARATE),
    "dates": (rows("2020-01-01,{},{}", FAMILIES), LATER, FAMILIES),
    "weight first": (beside(lambda i, a, b, draw: [draw(1, 99) / 7, a, b]), LATER, KARATE),
    "id first": ("id,user,friend\n" + rows("{i},{},{}"), {"columns": ["user", "friend"]}, KARATE),
    "start and end": (
        "start end a b\n" + beside(lambda i, a, b, _: [i, i + 2, a, b]),
        {"columns": ["a", "b"]},
        KARATE,
    ),
    "relation": (rows("g{}\tpp\tg{}"), {"columns": [1, 3]}, KARATE),
    "sif": (lines([a, "pp", *KARATE[a]] for a in KARATE), {"format": "sif"}, KARATE),
    "edge index": (lines(zip(*KARATE.edges, strict=True)), {"format": "edge-index"}, KARATE),
    "named list": (lists(FAMILIES), LIST, FAMILIES),
    "regular list": (lists(RING, ","), LIST, RING),
    "list of each edge once": ("\n".join(nx.generate_adjlist(KARATE, ",")), LIST, KARATE),
    "list in brackets": ("".join(f"{a}: {list(KARATE[a])}\n" for a in KARATE), LIST, KARATE),
    "upper triangle": (written(np.savetxt, np.triu(nx.to_numpy_array(KARATE))), MATRIX, KARATE),
    "prose above": (
        "# edges from to\n" + beside(lambda i, a, b, _: [a, b, i % 3]),
        {"columns": [1, 2]},
        KARATE,
    ),
    "small matrix": ("0 2 0\n2 0 3\n0 3 0\n", MATRIX, nx.path_graph(3)),
    "titled matrix": (ADJACENCY.to_csv(index=False), MATRIX, FAMILIES),
    "numbered matrix": (
        nx.to_pandas_adjacency(nx.star_graph(30)).to_csv(index=False),
        MATRIX,
        nx.star_graph(30),
    ),
    "ages": (
        "ego alter age1 age2\n" + beside(lambda i, a, b, _: [a, b, 20 + a % 7, 20 + b % 7]),
        FIRST,
        KARATE,
    ),
    "years": (
        "ego alter from to\n" + beside(lambda i, a, b, _: [a, b, 1990 + i % 5, 2000 + i % 3]),
        FIRST,
        KARATE,
    ),
    "a database as source": (
        "tf target source\n" + beside(lambda i, a, b, _: [a, b, "XY"[i % 2]], FAMILIES),
        FIRST,
        FAMILIES,
    ),
    "households": (
        "h1 m1 h2 m2\n" + beside(lambda i, a, b, _: ["EFH"[a % 3], a, "EFH"[b % 3], b]),
        {"columns": ["m1", "m2"]},
        KARATE,
    ),
    "a series of titles": ("name,pal1,pal2,pal3,pal4\n" + lists(RING, ","), LIST, RING),
    "a tab after the time": (rows("{i}000\t{} {}"), LATER, KARATE),
    "dimacs": ("c graph\np edge 34 78\n" + rows("e {} {}"), LATER, KARATE),
    "list in a cell": ("".join(f'{a},"{list(KARATE[a])}"\n' for a in KARATE), LIST, KARATE),
    "names in a cell": (
        "".join(f"{a}\t{', '.join(FAMILIES[a])}\n" for a in FAMILIES),
        LIST,
        FAMILIES,
    ),
    "labelled index": (FRAME[["source", "target"]].T.to_csv(), {"format": "edge-index"}, KARATE),
    "gappy matrix": (ADJACENCY.replace(0, np.nan).iloc[:, ::-1].to_csv(), MATRIX, FAMILIES),
}


@pytest.mark.parametrize("kind", IN_DOUBT)
def test_a_doubt_is_asked_about_and_the_option_settles_it(kind):
    content, options, graph = IN_DOUBT[kind]
    with pytest.raises(so.InputError, match=f"set {next(iter(options))}"):
        read_network(saved(content))
    assert_is(read_network("network", **options), graph)


EVIDENT = {
    "whole weights": beside(lambda i, a, b, draw: [a, b, draw(1, 30)]),
    "weight and time": beside(lambda i, a, b, draw: [a, b, draw(1, 5), 1243935000 + i]),
    "time steps last": beside(lambda i, a, b, _: [b, a, i // 3] if i % 2 else [a, b, i // 3]),
    "some weights": beside(lambda i, a, b, _: [a, b, 2][: 2 + i % 2]),
    "commented header": "# time,user_a,user_b,rssi\n" + rows("{i},{},{},-80"),
    "a sentence above": "# from here to\n" + rows("{} {} 1"),
    "ids and names": "source_name,source_id,target_id,target_name\n" + rows("n{0},{0},{1},n{1}"),
    "ages first": "age1,age2,id1,id2\n" + rows("{i},{i},{},{}"),
    "write.table": '"from" "to"\n' + rows('"{i}" {} {}'),
    "write.table unquoted": "V1 V2 V3\n" + rows("{i} {} {} 0.5"),
    "an untitled weight": "from to\n" + rows("{} {} 2"),
    "line breaks": "from,to,text\n" + rows('{},{},"a, b\n\n# 1,2\n3,""4"",5" '),
    "stray quotes": rows('{}\t{}\t"so {i}'),
    "unsigned": written(scipy.io.mmwrite, nx.to_scipy_sparse_array(KARATE, dtype=np.uint32)),
    "loose market": "%%MatrixMarket matrix coordinate integer general\n34 34 78\n"
    + beside(lambda i, a, b, _: [a + 1.0, b + 1, "+0.5\n% remark"]),
    "zeros and ones": written(np.savetxt, nx.to_numpy_array(KARATE, weight=None)),
    "symmetric": written(np.savetxt, nx.to_numpy_array(KARATE)),
    "named matrix": nx.to_pandas_adjacency(KARATE).to_csv(),
    "write.table matrix": nx.to_pandas_adjacency(KARATE).to_csv(index_label=False, sep=" "),
    "blank matrix": nx.to_pandas_adjacency(KARATE).replace(0, np.nan).to_csv(),
    "true and false": (nx.to_pandas_adjacency(KARATE) > 0).to_csv(),
    "margins": pd.crosstab(*np.array(KARATE.to_directed().edges).T, margins=True).to_csv(),
    "a tab, then spaces": rows("{}\t{} 1 {i}"),
    "a tab between words": rows("n{}\tn{} 0.5"),
    "0,1 above words": "0,1\n" + rows("n{},n{}"),
    "pandas with spaces": pd.DataFrame(list(KARATE.edges)).to_csv(sep=" "),
    "quoted hashtags": rows('"#{}","#{}"'),
    "a self-loop and counts": "p1 p2 sent got\n0 0 1 2\n"
    + beside(lambda i, a, b, draw: [a, b, draw(1, 900), draw(1, 900)]),
    "a commented edge": rows("{},{}") + "#0,9\n",
    "counts before the ends": "id sent got source target\n"
    + beside(lambda i, a, b, draw: [i, draw(1, 50), draw(1, 50), a, b]),
    "pajek": "\n".join(nx.generate_pajek(KARATE)),
    "gexf": "\n".join(nx.generate_gexf(KARATE)),
    "gml on a line": 'Creator "x" Version 1 ' + " ".join(nx.generate_gml(KARATE)),
    "gml with paragraphs": "\n".join(nx.generate_gml(KARATE)).replace("Mr. Hi", "a\n\nb #\n"),
}


@pytest.mark.parametrize("kind", EVIDENT)
def test_what_the_content_shows_needs_no_option(kind):
    assert_is(read_network(saved(EVIDENT[kind])), KARATE)


SPARSE = {
    "star": nx.star_graph(30),
    "small star": nx.star_graph(3),
    "matching": nx.Graph((i, i + 1) for i in range(0, 100, 2)),
    "bipartite": nx.complete_bipartite_graph(15, 25),
    "tree": nx.balanced_tree(2, 5),
    "path": nx.path_graph(12),
}


@pytest.mark.parametrize("kind", SPARSE)
@pytest.mark.parametrize(("low", "high"), [(1, 5), (1, 100), (800_000_000, 900_000_000)])
def test_whole_weights_beside_ends_that_share_few_names(kind, low, high):
    text = beside(lambda i, a, b, draw: [a, b, draw(low, high)], SPARSE[kind])
    assert_is(read_network(saved(text)), SPARSE[kind])


@pytest.mark.parametrize("kind", SPARSE)
def test_a_time_before_such_ends_is_asked_about(kind):
    text = beside(lambda i, a, b, _: [1243935000 + i, a, b], SPARSE[kind])
    with pytest.raises(so.InputError, match="set columns"):
        read_network(saved(text))


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("a b 0.5\nc d 1.2\n", "a-b c-d"),
        ("1 2 5\n", "1-2"),
        ("1 2 5\n3 4 6\n", "1-2 3-4"),
        ("hub x 3\n", "hub-x"),
        ("hub a hi\nhub b bye\nhub c well\n", "hub-a hub-b hub-c"),
        ("1 10 5 1243935000\n2 10 3 1243935020\n", "1-10 2-10"),
        ("1 a 2\n1 b 1\n2 b 3\n3 c 2\n4 a 1\n", "1-a 1-b 2-b 3-c 4-a"),
        ("0 1 2 3\n1 0\n2 0\n3 0\n", "0-1 0-2 0-3"),
    ],
)
def test_short_files_keep_to_the_first_two_columns(text, edges):
    network = read_network(saved(text))
    found = nx.relabel_nodes(nx.Graph(network.adjacency), dict(enumerate(network.node_names)))
    assert set(map(frozenset, found.edges)) == {frozenset(x.split("-")) for x in edges.split()}


def test_self_loops_do_not_hide_the_ends_of_a_long_list():
    draw = np.random.default_rng(0)
    ends, time = draw.integers(5000, size=(5000, 2)), np.sort(draw.integers(5000, size=5000))
    ends[::100, 1] = ends[::100, 0]
    assert read_network(saved(lines(np.column_stack([ends, time])))).nodes == len(np.unique(ends))
    with pytest.raises(so.InputError, match="set columns"):
        read_network(saved(lines(np.column_stack([time, ends]))))


def test_a_first_edge_is_not_taken_for_titles():
    with pytest.raises(so.InputError, match="set columns"):
        read_network(saved("5 n1 n2\n6 n3 n4\n7 n5 n6\n"))


def test_the_question_shows_the_first_rows():
    with pytest.raises(so.InputError, match=r"columns 2 and 3 share .* '900 a b' / '905 b c'"):
        read_network(saved("900 a b\n905 b c\n"))


def test_a_quoted_cell_spans_blocks():
    text = 'from,to,text\na,b,"' + "c,d,e\n" * 100_000 + '"\nb,c,\n'
    assert read_network(saved(text)).node_names == ["a", "b", "c"]
    with pytest.raises(so.InputError, match="line 100004 must name"):
        read_network(saved(text + "d\n"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (",1,4\n0,2,5\n0,3,3\n1,2,6\n", {}, "first row must name two nodes"),
        (ADJACENCY.to_csv().replace("0.0", "none", 1), {}, "adjacency matrix"),
        ("Id,Label\n1,a\n2,b\n", {}, "'Label' holds no nodes"),
        ("0 1 1\n1 0 0\n", MATRIX, "set bipartite"),
        ("0 1 1\n1 0\n1 0 0\n", MATRIX | {"header": False}, "line 2 has 2 entries"),
        ("x,s1,s2,s3\na,7,2,9\nb,4,5,1\nc,3,8,6\nd,9,1,2\n", {}, "adjacency matrix"),
        ("from,to\na,#b\n#b,c\nc,a\n", {}, "'#b' is a node"),
        ('"from","to"\n"a","b"\n"c",NA\n', {}, "NA, without the quotes"),
        ("from,to,w\na,b,1\nTotal,,1\n", {}, "Complete the row, or remove it$"),
        ("| from | to |\n|---|---|\n| a | b |\n", {}, "Markdown"),
        ("1 ann\n2 bob\n#\n1 2\n", {}, "TGF"),
        ("*Node data\nID\n1\n2\n*Tie data\nfrom to\n1 2\n", {}, "VNA"),
        ("# a\nb 1\nc 2\n# b\nc 1\n# c\nd 3\n", {}, "LGL"),
        ("1 2\n", LIST | LATER, "columns does not apply"),
        ("1 2\n", {"sheet": "A"}, "not a workbook"),
        ("1 2\n", {"format": "pajec"}, "did you mean 'pajek'"),
        ("*Vertices 2\n*Edges\n1 3\n", {}, "line 3 .* from 1 to 2"),
        ("*Vertices 2\n*Edges\n1 2\n*Vertices 2\n", {}, "more than one network"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 2.5 1", {}, "not an entry"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 2 1D0", {}, "'1D0'"),
        (workbook(A=[["source", "target"], [1, 2], ["=B2", 3]]), {}, "never calculated"),
        (workbook(A=[["w", "x", "from", "to"], [1, 1, 1, "=C2+1"]]), {}, "never calculated"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refused(content, options, message):
    with pytest.raises(so.InputError, match=message):
        read_network(saved(content), **options)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("# Nodes: 9 Edges: 12\n1 2\n2 3\n", "counts 12 edges, but only 2"),
        ("from,to,weight\na,b,0\nb,c,1\n", "rows with 0 in column 3"),
        ("userId,movieId\n1,2\n2,3\n", "set bipartite"),
    ],
)
def test_what_may_be_meant_otherwise_is_noted(text, note):
    network = read_network(saved(text))
    assert network.edges == 2 and note in str(network)


def test_the_labels_of_an_edge_index_are_no_edge():
    network = read_network(saved("source,a,b\ntarget,b,c\n"), format="edge-index")
    assert network.node_names == ["a", "b", "c"]


def test_the_column_of_types_may_be_a_number_as_text():
    types = saved("1 hub m\n2 leaf f\n", "types")
    assert read_network([(1, 2)], types=types, type_attribute="2").types == ("hub", "leaf")


@pytest.mark.parametrize(
    "text",
    [
        "name,degree,count\na,2,900\nb,10,90\nc,25,10\nAll,2.95,1000\n",
        "name,degree,count\nTotal,2.95,1000\na,2,900\nb,10,90\nc,25,10\n",
        "name,degree,count\na,2,900\nb,10,90\nsum,3,990\nc,25,10\nc total,25,10\nAll,3,1000\n",
        "name;degree;share\na;2;0,9\nb;10;0,09\nc;25;0,01\nGesamt;2,95;1\n",
        '"degree" "count"\n"1" 2 900\n"2" 10 90\n"3" 25 10\n',
        '"","degree","count"\n"a",2,900\n"b",10,90\n"c",25,10\n',
        "# degree count\n2 900\n10 90\n25 10\n",
    ],
)
def test_totals_and_row_names_are_no_data(text):
    found = read_classes(saved(text)).parameters
    assert found["degree"].tolist() == [2, 10, 25]
    assert found["share"] == pytest.approx([0.9, 0.09, 0.01])


@pytest.mark.parametrize(
    ("text", "is_noted"),
    [
        ("name,degree,count\na,1,5\ntotal lockdown,2,5\nb,3,5\n", False),
        ("name,degree,share\na,1,0.25\nb,2,0.25\nall day,3,0.5\n", False),
        ("name,degree,count\na,1,5\nb,2,5\nall others,3,10\n", True),
    ],
)
def test_a_class_that_resembles_a_total_stays(text, is_noted):
    classes = read_classes(saved(text))
    assert (len(classes), "their total" in str(classes)) == (3, is_noted)


def test_pajek_lists_matrices_and_two_modes():
    text = '*Vertices 5\n1 "a b"\n2 "a b"\n3 O\'Hara\n*Arcslist\n1 2 3\n*Edges :2 "x"\n3 4 0.5\n'
    network = read_network(saved(text + "*Partition p\n*Vertices 5\n1\n1\n2\n2\n2\n"))
    assert np.diff(network.adjacency.indptr).tolist() == [2, 1, 2, 1, 0]
    network = read_network(saved("*Vertices 3 1\n*Matrix\n1 0.5\n"), type_attribute="side")
    assert network.names == ("left, degree 2", "right, degree 1")


def test_gexf_as_gephi_writes_it():
    text = """<gexf xmlns="http://www.gexf.net/1.3" xmlns:viz="http://www.gexf.net/1.3/viz">
    <graph mode="dynamic" timeformat="dateTime"><attributes class="node">
    <attribute id="0" title="role" type="liststring"><default>leaf</default></attribute>
    </attributes><nodes><node id="0" label="a" start="2020-01-01T10:00:00"><viz:color hex="#f00"/>
    <attvalues><attvalue for="0" value="hub"/></attvalues></node>
    <node id="1" label="b"/><node id="2" label="c"/></nodes>
    <edges><edge source="0" target="1" type="directed"/><edge source="0" target="2"/></edges>
    </graph></gexf>"""
    network = read_network(saved(text), type_attribute="role")
    assert network.names == ("hub, degree 2", "leaf, degree 1")
    assert network.node_names == ["a", "b", "c"] and "direction" in str(network)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (FRAME, {}),
        (FRAME[["weight", "target", "source"]], {}),
        (FRAME.set_axis(range(3), axis=1)[[0, 1]], {}),
        (FRAME.iloc[:, ::-1].set_axis(range(3), axis=1), {"columns": [1, 2]}),
        (FRAME.set_axis(["a", "b", "c"], axis=1).astype(float), {"columns": ["a", "b"]}),
        (nx.to_pandas_adjacency(KARATE), {}),
        (nx.to_pandas_adjacency(KARATE) > 0, {}),
        (nx.to_scipy_sparse_array(KARATE), {}),
        (sparse.lil_matrix(np.triu(nx.to_numpy_array(KARATE))), {}),
        (FRAME.groupby(["source", "target"]).sum(), {}),
        (FRAME.set_index("source"), {}),
        (KARATE.edges, {}),
        (np.array(KARATE.edges).T, {"format": "edge-index"}),
        (list(KARATE.edges), {}),
        (np.array(KARATE.edges), {}),
    ],
)
def test_objects(source, options):
    clubs = dict(KARATE.nodes(data="club"))
    assert_is(read_network(source, **options), KARATE)
    found = read_network(source, types=clubs, **options)
    assert found.names == read_network(KARATE, type_attribute="club").names


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (FRAME.iloc[:, ::-1].set_axis(["when", "a", "b"], axis=1), "set columns"),
        (pd.DataFrame({"from": [1, 2], "to": [2, None]}), "must name two nodes"),
        ([(1, 2, 0.5)], "pair of nodes"),
        ([(1, "2"), (2, "3")], "both 2 and '2'"),
        (pd.DataFrame([[7, 2, 9], [4, 5, 1]], ["a", "b"], ["s1", "s2", "s3"]), "adjacency matrix"),
        (["ab", "bc"], "pair of nodes"),
        ([(1, np.nan)], "does not name two nodes"),
        (np.eye(3), "sparse matrix"),
        ([], "no edge"),
    ],
)
def test_refused_objects(source, message):
    with pytest.raises(so.InputError, match=message):
        read_network(source)


def calculated(content, value, is_flagged):
    """The workbook with `value` saved for each formula, as a spreadsheet or XlsxWriter saves it."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            text = re.sub("<v ?/>|<v></v>", f"<v>{value}</v>", old.read(name).decode())
            new.writestr(name, text if is_flagged else text.replace('fullCalcOnLoad="1"', ""))
    return stream.getvalue()


def test_a_placeholder_is_not_the_value_of_a_formula():
    book = workbook(A=[["degree", "count", "delay"], [1, 1, "=1-A2"]])
    assert read_classes(saved(calculated(book, 0, False))).parameters["delay"] == 0
    with pytest.raises(so.InputError, match="'=1-A2' has no saved value"):
        read_classes(saved(calculated(book, 0, True)))


def test_a_guessed_encoding_is_noted():
    path = saved("source,target\nhub,Иван\n".encode("cp1251"))
    assert "set encoding" in str(read_network(path))
    assert "Иван" in read_network(path, encoding="cp1251").node_names


BOOK = workbook(
    Edges=[["a", "b"], [1, 2], [1, 3]],
    Nodes=[["row", "member", "role"], [1, 3, "leaf"], [2, 2, "leaf"], [3, 1, "hub"]],
)


def test_the_sheets_and_the_column_of_nodes_can_be_chosen():
    options = {"types": saved(BOOK), "type_attribute": "role"}
    for key, value in ("sheet", "Edges"), ("types_sheet", "Nodes"), ("node_column", "member"):
        with pytest.raises(so.InputError, match=f"set {key}"):
            read_network("network", **options)
        options[key] = value
    assert read_network("network", **options).names == ("hub, degree 2", "leaf, degree 1")


class SolveError(Exception):
    """Ends a command once it has read its game."""


@pytest.fixture
def command(monkeypatch):
    """Runs `seli-ocp solve` as far as the reading, and returns its arguments and its classes."""
    read = scenario.read

    def stop(args):
        raise SolveError(args, read(args).classes)

    def command(line):
        with pytest.raises(SolveError) as caught:
            main(["solve", *line.split()])
        return caught.value.args

    monkeypatch.setattr(scenario, "read", stop)
    return command


TABLE = "name;degree;count\n"
ASKED = [
    ("network", IN_DOUBT["unix time"][0], "--columns 2,3", "columns = [2, 3]", 11),
    ("network", IN_DOUBT["id first"][0], "--columns user,3", "columns = ['user', 3]", 11),
    ("network", lists(FAMILIES), "--format adjacency-list", "format = 'adjacency-list'", 5),
    ("network", "Ann,Bob\nCy,Dee\nDee,Em\n", "--header", "header = true", 2),
    ("network", "Ann,Bob\nCy,Dee\nDee,Em\n", "--no-header", "header = false", 2),
    ("network", "0 1 1 1 0\n1 0 0 1 1\n" * 2, "--bipartite", "bipartite = true", 3),
    ("network", BOOK, "--sheet Edges", "sheet = 'Edges'", 2),
    (
        "classes",
        f"{TABLE}Датчик;1;1\n".encode("cp1251"),
        "--encoding cp1251",
        "encoding='cp1251'",
        1,
    ),
    ("classes", f"{TABLE}a;1.500;1\n", "--decimal .", "decimal = '.'", 1),
    ("classes", "degree,count,x,y\n1,1,a,b\n", "--ignore x,y", "ignore = ['x', 'y']", 1),
]


@pytest.mark.parametrize(
    ("kind", "content", "flag", "key", "classes"), ASKED, ids=range(len(ASKED))
)
def test_what_a_message_asks_for_is_a_flag_and_a_key(
    command, capsys, kind, content, flag, key, classes
):
    assert main(["solve", f"--{kind}", saved(content, "file")]) == 2
    assert flag.split()[0] in capsys.readouterr().err
    bare = saved(f"[{kind}]\nfile = 'file'\n", "bare.toml")
    keyed = saved(f"[{kind}]\nfile = 'file'\n{key}\n", "keyed.toml")
    for line in f"--{kind} file {flag}", f"{flag} {bare}", keyed:
        assert len(command(line)[1]) == classes


def test_one_flag_gives_the_formats_of_the_network_and_of_the_plots(command):
    args, network = command(f"--network {saved(lists(RING))} --format svg --format adjacency-list")
    assert (args.format, network.edges) == ("svg", 200)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--columns 1,2", "--columns goes with --network"),
        ("--poisson 3 --format pajek", "--format goes with --network"),
        ("--format pgn", "did you mean 'png'"),
        ("law.toml --sheet A", "--sheet does not apply to a distribution"),
    ],
)
def test_a_flag_without_its_file_is_refused(capsys, line, message):
    saved("[network]\ndistribution = 'poisson'\nmean = 3\n", "law.toml")
    assert main(["solve", *line.split()]) == 2
    assert message in capsys.readouterr().err


def cells_of(shown):
    return re.findall("<td[^>]*>(.*?)</td>", shown._repr_html_())


def test_a_notebook_shows_counts_and_notes():
    network = read_network([(1, 2), (2, 3), (3, 3)])
    assert cells_of(network)[:6] == ["nodes", "3", "edges", "2", "classes", "2"]
    assert "dropped self-loops: 1" in network._repr_html_()
    table = read_classes(saved("name,degree,count,horizon\n<b>,2,3,1\nhub,9,1,1\n"))
    assert cells_of(table) == ["&lt;b&gt;", "2", "1", "0.75", "hub", "9", "1", "0.25"]
    assert len(cells_of(read_classes(saved(f"name,degree,count\n{'x' * 99},1,1\n")))[0]) == 40
    assert cells_of(so.io.power_law_degrees(2, max_degree=100))[-3] == "88 more"
