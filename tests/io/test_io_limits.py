"""Input past a stated limit is refused, and damaged input never gets past `InputError`."""

import errno
import gzip
import io
import zipfile
import zlib

import networkx as nx
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seli_ocp as so
from seli_ocp.io import limits, read_classes, read_network, read_scenario
from seli_ocp.io.expressions import parse_expression
from seli_ocp.io.template import template

LAUGHS = '<!DOCTYPE graphml [<!ENTITY a "ha"><!ENTITY b "&a;&a;&a;">]><graphml>&b;</graphml>'
MARKET = "%%MatrixMarket matrix coordinate pattern general\n"


def archive(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/sharedStrings.xml", content)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("reader", "size"), [(read_network, 1024), (read_classes, 64), (read_scenario, 4)]
)
def test_file_size(tmp_path, reader, size):
    with open(tmp_path / "large", "wb") as stream:
        stream.truncate(size * 2**20 + 1)
    with pytest.raises(so.InputError, match=f"holds more than the limit of {size:,} MiB"):
        reader(tmp_path / "large")


PAST = {
    "unpacks to more than the limit of 64": (
        read_classes,
        lambda: gzip.compress(b" " * 2**20) * 65,
    ),
    "workbook unpacks to more": (read_classes, lambda: archive(bytes(65 * 2**20))),
    "50,000,000 lines": (read_network, lambda: gzip.compress(b"\n" * 2**20) * 48),
    "line is over the limit": (read_network, lambda: "1 2\n" + "3" * 2**21),
    "limit of 20,000": (read_classes, lambda: "degree,count\n" + "1,1\n" * 20_001),
    "more rows than the limit": (read_classes, lambda: "degree,count\n" + "1,1\n" * 10**6),
    "columns are more": (read_classes, lambda: "degree,count" + "," * 1000 + "x\n1,1\n"),
    "nodes are more than": (read_network, lambda: MARKET + f"{10**12} {10**12} 1\n1 2\n"),
    "entries are more than": (read_network, lambda: MARKET + f"5 5 {10**12}\n1 2\n"),
    "declares the entity 'a'": (read_network, lambda: LAUGHS),
    "entities are not allowed": (read_classes, lambda: archive(LAUGHS)),
    "declares the entity": (read_network, lambda: LAUGHS.replace("graphml", "gexf")),
    "vertices from 0 to 10,000,000": (read_network, lambda: f"*Vertices {10**12}\n"),
    "XML nests deeper": (read_network, lambda: "<graphml>" + "<a>" * 1000),
    "nest too deeply": (read_scenario, lambda: "game = " + "[" * 10_000),
    "tables nest too deeply": (read_scenario, lambda: "a" + ".a" * 100_000 + " = 1"),
    "number is too large": (read_scenario, lambda: "parameters.horizon = " + "9" * 400),
    "values in a list": (read_scenario, lambda: f"parameters.delay = {[0] * 20_001}"),
    "steps are more": (read_scenario, lambda: f"parameters.delay={{times={[0] * 201},values=0}}"),
}


@pytest.mark.parametrize("message", PAST)
def test_past_a_limit(tmp_path, message):
    reader, make = PAST[message]
    content = make()
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(so.InputError, match=message):
        reader(tmp_path / "file")


@pytest.mark.parametrize("ending", ["", "\n", "\r\n3,4\n"])
@pytest.mark.parametrize("quote", ["", '"'])
def test_the_longest_line_is_the_stated_one(tmp_path, ending, quote):
    path = tmp_path / "long"
    for extra in 0, 1:
        text = f"2,3,{quote}".ljust(2**20 - len(quote) + extra, "x") + quote
        path.write_bytes(f"from,to,text\n1,2,a\n{text}{ending}".encode())
        if extra:
            with pytest.raises(so.InputError, match="1,048,576 characters"):
                read_network(path)
        else:
            assert read_network(path).edges == 2 + ("4" in ending)


def disguised():
    error = TypeError("expected a float")
    error.__context__ = MemoryError()
    return error


@pytest.mark.parametrize(
    "error",
    [MemoryError(), OSError(errno.ENOMEM, "no"), zlib.error("Error -4 while reading"), disguised()],
)
@pytest.mark.parametrize(
    ("reader", "content", "library"),
    [
        (read_network, b"graph [ ]", "networkx.parse_gml"),
        (read_network, b"<gexf><graph/></gexf>", "networkx.read_gexf"),
        (read_network, f"{MARKET}2 2 1\n1 2\n".encode(), "scipy.io.mmread"),
        (read_network, gzip.compress(b"1 2\n"), "gzip.GzipFile.read"),
        (read_classes, archive("<a/>"), "openpyxl.load_workbook"),
        (so.load, archive("<a/>"), "zipfile.ZipFile"),
    ],
    ids=["gml", "gexf", "market", "gzip", "xlsx", "npz"],
)
def test_a_lack_of_memory_is_not_damage(tmp_path, monkeypatch, reader, content, library, error):
    def fail(*_, **__):
        raise error

    (tmp_path / "file").write_bytes(content)
    monkeypatch.setattr(library, fail)
    with pytest.raises(MemoryError):
        reader(tmp_path / "file")


def test_a_sheet_of_far_flung_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 50_000)
    book = openpyxl.Workbook()
    for row in range(1, 5):
        book.active.cell(row, 16_000).number_format = "0"
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(so.InputError, match="50,000 cells"):
        read_classes(tmp_path / "wide.xlsx")


def test_too_many_degrees_need_bins():
    with pytest.raises(so.InputError, match=r"20,001 classes .* set bins"):
        so.io.power_law_degrees(2, max_degree=20_001)
    assert len(so.io.power_law_degrees(2, max_degree=20_000)) == 20_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9**9", "not a finite number"),
        ("t * 10**(10**10)", "not a finite number"),
        ("9" * 400, "not a finite number"),
        ("1+" * 1000 + "1", "limit of 2,000"),
        ("1+" * 101 + "1", "nest deeper"),
        ("-" * 1999 + "1", "nest deeper"),
        ("(" * 900 + "1" + ")" * 900, "nest deeper"),
        ("t**" * 600 + "t", "nest deeper"),
    ],
    ids=lambda text: text[:20],
)
def test_expression_limits(text, message):
    with pytest.raises(so.InputError, match=message):
        parse_expression(text)


def test_a_huge_power_of_a_symbol_is_not_multiplied_out():
    game = so.seli(target_qoi=parse_expression("(1 / degree) ** 1000000000000"))
    assert game.parameter("target_qoi").tolist() == [1, 0, 0, 0]


GRAPH = nx.path_graph(4)
SAMPLES = [
    (read_network, "% asym\nfrom,to,w\na,b,1\nb,c,2\n"),
    (read_network, "Title\n1\t2\n2\t3\n3\t4\n"),
    (read_network, MARKET + "3 3 2\n1 2\n2 3\n"),
    (read_network, "\n".join(nx.generate_gml(GRAPH))),
    (read_network, "\n".join(nx.generate_graphml(GRAPH))),
    (read_network, "\n".join(nx.generate_gexf(GRAPH))),
    (read_network, "\n".join(nx.generate_pajek(GRAPH))),
    (read_network, ",a,b,c,d\na,0,1,0,0\nb,1,0,1,0\nc,0,1,0,1\nd,0,0,1,0\n"),
    (lambda path: read_network(path, format="adjacency-list"), "a b c\nb c\nc\n"),
    (lambda path: read_network(GRAPH, types=path), "id,type\n0,a\n1,a\n2,b\n3,b\n"),
    (lambda path: read_classes(path).game(), "name;degree;share\na;1;0,5\nb;2;50%\n"),
    (read_scenario, template().replace("\n# ", "\n").split("## For classes")[0]),
]
EDITS = st.tuples(
    st.floats(0, 1), st.integers(0, 9), st.text("\n\t ,;\"'#%[]{}<>=.-01eé", max_size=3)
)


@settings(max_examples=150)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, min_size=1, max_size=3))
def test_damage_raises_nothing_but_input_errors(tmp_path_factory, sample, edits):
    reader, text = sample
    for where, length, insert in edits:
        start = int(where * len(text))
        text = text[:start] + insert + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(text, encoding="utf-8")
    try:
        reader(path)
    except so.InputError as error:
        assert "\n" not in str(error) and len(str(error)) < 1000
