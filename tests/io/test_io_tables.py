"""Tables of classes: however the paper's four classes are saved, they give the paper's game."""

import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seli_ocp as so
from seli_ocp.io.sheets import read_number

CLEAN = """name,degree,share,delay,accept_false,accept_true,infection_cost
Gerät,1,0.4,0,0.5,0.5,1
=1+1,10,0.3,0.4,0.3,0.6,10
$x_$ [red],15,0.2,0.3,0.2,0.7,20
#4,20,0.1,0.3,0.1,0.8,30
"""
CELLS = [line.split(",") for line in CLEAN.splitlines()]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "classes"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return so.io.read_classes(path, **options)

    return read


def joined(delimiter=",", change=str):
    return "".join(delimiter.join(map(change, row)) + "\n" for row in CELLS)


def with_shares(title, *cells):
    column = iter([title, *cells])
    return "".join(",".join([*row[:2], next(column), *row[3:]]) + "\n" for row in CELLS)


def workbook(percent=False, **sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in sheet["C"] if percent else ():
            cell.number_format = "0%"
    book.save(stream)
    return stream.getvalue()


NUMBERS = [CELLS[0], *([row[0], *map(float, row[1:])] for row in CELLS[1:])]
SAVED = {
    "clean": CLEAN,
    "tabs": joined("\t"),
    "bars": joined(" | "),
    "spaces": joined("   ", lambda cell: f'"{cell}"' if " " in cell else cell),
    "decimal commas": joined(";", lambda cell: cell.replace(".", ",")),
    "quoted decimal commas": joined(",", lambda cell: '"' + cell.replace(".", ",") + '"'),
    "stray spaces": joined(",", lambda cell: f" {cell}\xa0\u200b"),
    "letter case": CLEAN.replace("accept_false", "Accept False").replace("degree", "DEGREE"),
    "empty rows": CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "title": "sep=,\nDevices; by share, 2024\nCount,4\nShare\n\n" + CLEAN,
    "comments": CLEAN + "# measured in May, by hand\n",
    "total": CLEAN + "Total,,1\n",
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "percent signs": with_shares("share", "40%", "30 %", "20.0%", "0.1"),
    "percent column": with_shares("Share (%)", "40", "30%", "20", "10"),
    "bare percentages": with_shares("share", "40", "30", "20", "10"),
    "counts": with_shares("count", '"4,000"', "3 000", "2000", "1e3"),
    "share and count": with_shares("share,count", "40%,8", "30%,6", "20%,4", "10%,2"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "xlsx": workbook(Classes=NUMBERS),
    "xlsx of text": workbook(Classes=CELLS),
    "xlsx with notes": workbook(Notes=[["see over"]], Classes=[["Devices"], [], *NUMBERS]),
    "xlsx percent": workbook(True, A=[[*CELLS[0][:2], "share %", *CELLS[0][3:]], *NUMBERS[1:]]),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_papers_game(read, form):
    game, paper = read(SAVED[form]).game(), so.seli()
    assert game.class_names == ("Gerät", "=1+1", "$x_$ [red]", "#4")
    for name in paper.parameters:
        assert game.parameter(name).tolist() == paper.parameter(name).tolist()


def test_missing_columns_take_the_defaults_even_with_four_rows(read):
    game = read("degree,count\n2,1\n4,1\n6,1\n8,5\n").game(attack_rate=0.5)
    assert game.share.tolist() == [1 / 8, 1 / 8, 1 / 8, 5 / 8]
    assert game.parameter("infection_cost").tolist() == [3, 6, 9, 12]
    assert game.parameter("delay").tolist() == [0.3] * 4
    assert game.parameter("attack_rate").tolist() == [0.5] * 4
    with pytest.raises(so.InputError, match="need a degree"):
        read("count\n1\n1\n1\n5\n").game()


def test_flags_and_horizon(read):
    game = read("degree,count,qoi_shift,horizon\n1,1,TRUE,2\n2,1,no,2\n3,1,1,2\n").game()
    assert game.parameter("qoi_shift").tolist() == [1, 0, 1]
    assert game.horizon == 2


def test_a_table_for_another_game(read):
    text = "name,count,vaccination cost\nyoung,3,0.5\nold,1,0.25\n"
    game = read(text, game=so.games.vaccination).game()
    assert game.states == ("S", "I", "R")
    assert game.parameter("vaccination_cost").tolist() == [0.5, 0.25]


def test_what_is_assumed_or_left_out_is_noted(read):
    classes = read("degree,share,remark\n1,0.333,a\n2,0.333,b\n3,0.333,c\n", ignore=["Remark"])
    assert classes.parameters["share"] == pytest.approx([1 / 3] * 3, rel=1e-15)
    assert "ignored the column 'remark'" in classes.notes and "sum to 0.999" in str(classes)


def test_an_option_settles_each_doubt(read):
    text = "degree;count\n1.500;1\n"
    assert read(text, decimal=",").parameters["degree"] == 1500
    assert read(text, decimal=".").parameters["degree"] == 1.5
    assert read("degree;share\n1.500;1,0\n").parameters["degree"] == 1500
    assert read(CYRILLIC, encoding="cp1251").names == ("Датчик",)
    assert len(read(TWO_SHEETS, sheet="B")) == 1


CYRILLIC = "name,degree,count\nДатчик,1,1\n".encode("cp1251")
TWO_SHEETS = workbook(A=NUMBERS, B=[["degree", "count"], [1, 1]])
REFUSED = [
    ("degree,share,dealy\n1,1,0\n", r"row 1, column 3: unknown column 'dealy'; .*'delay'"),
    ("degree,share,Degree\n1,1,2\n", "column 3: 'Degree' repeats"),
    ("degree,weight\n1,1\n", "'share' or 'count'"),
    ("degree,share\n", "no classes"),
    ("degree,share\n1,0,5\n2,0,5\n", "row 2, column 3: '5' has no column name"),
    ("Title\n\ndegree,share\n1,0.5\n,0.5\n", "row 5, column 'degree': the cell is empty"),
    ("degree,share\nnan,1\n", "row 2, column 'degree': expected a number, got 'nan'"),
    ("degree,share\n1e999,1\n", "row 2, column 'degree': the value must be finite"),
    ("degree,share\n10²,1\n", "expected a number"),
    ("degree,share,delay\n1,1,40\n", r"row 2, column 'delay': .* in \[0, 1\], got '40'"),
    ("degree,share,qoi_shift\n1,1,2\n", "true or false"),
    ("degree,count,horizon\n1,1,1\n2,1,2\n", "horizon must be the same"),
    ("degree;count\n1.500;1\n", "row 2, column 'degree': '1.500' is ambiguous"),
    ('degree,count\n"1,500",1\n', "ambiguous, as it may be 1.5 or 1500"),
    ("degree,share\n1,0.5\n2,0.4\n", "sum to 1 or 100%, got 0.9"),
    ("degree,share\n1,0.5\n2,0.49999\n3,0.001\n", "sum to 1"),
    ("degree,share,count\n1,0.5,1\n2,0.5,3\n", "share and count disagree"),
    ("degree,count\n1,-1\n", "at least 0"),
    ("degree,count\n1,0\n", "every count is zero"),
    ("name,degree,count\na,1,1\na,2,1\n", "row 3, column 'name': 'a' is also in row 2"),
    ("degree,count\n1,1.125\n2,2\n", "'1.125' is ambiguous"),
    ("name,degree,count\nŁódź,1,1\n".encode("cp1250"), "'£ódŸ'"),
    (CYRILLIC, "row 2.*set encoding"),
    (CLEAN.encode() + b"\xff", "row 2.*not UTF-8"),
    (b"degree,count\n1,1\n\x81\n", "row 3 is not text"),
    (TWO_SHEETS, "'A', 'B' all hold a table"),
    (TWO_SHEETS[:-100], "damaged"),
    (workbook(A=[["degree", "count"], ["=1+1", 1]]), "row 2, column 'degree': the formula"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as xlsx"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_refused_tables(read, content, message):
    with pytest.raises(so.InputError, match=message):
        read(content)


@given(st.floats(-1e12, 1e12), st.sampled_from(["{:,.2f}", "{:.4E}", "{:.1%}", "{!r}"]))
def test_numbers_as_python_formats_them(value, form):
    english = form.format(value)
    plain = english.replace(",", "")
    expected = float(plain[:-1]) / 100 if "%" in plain else float(plain)
    german = english.translate(str.maketrans(".,", ",."))
    for text, mark in (english, "."), (german, ","), (german.replace(".", "\u202f"), ","):
        assert np.isclose(float(read_number(text, mark)), expected, rtol=1e-15, atol=0)
