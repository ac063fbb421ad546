"""The table reader gives the right numbers or a refusal that names the place."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calframe import InputError, read_columns, read_header
from calframe._tables import decoding as _decoding
from calframe._tables.decoding import read_text

NAN = float("nan")


@pytest.fixture
def read(tmp_path):
    def read(content, names=("x", "y"), **options):
        path = tmp_path / "field.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, names, **options)

    return read


SAME_TABLE = {
    "plain": "x,y\n1,2.5\n-3,1000\n",
    "other order": "y,note,x\n2.5,a b,1\n1000,,-3",
    "tabs": "x\ty\n1\t2.5\n-3\t1000\n",
    "spaces": "   x    y\n   1  2.5 \n  -3 \t1000\n",
    "bars": "x|y\n1|2.5\n-3|1000\n",
    "decimal commas": "sep=;\nx;y\n1;2,5\n-3;1 000\n",
    "quoted decimal commas": 'x,y\n1,"2,5"\n-3,1000\n',
    "CRLF": "x,y\r\n1,2.5\r\n-3,1000\r\n\x1a",
    "CR": "x,y\r1,2.5\r-3,1000\r",
    "title": "Plot of y against x\nDate,2024\n\nx,y\n1,2.5\n-3,1000\n",
    "title as wide as the data": "y vs x\nx y z\n1 2.5 0\n-3 1000 0\n",
    "title naming columns": "Plot of y against x\nrig 7\nx y\n1 2.5\n-3 1000\n",
    "comments": '# y,x\nx,y\n# a 5" pipe\n1,2.5\n#7,8\n-3,1000\n',
    "savetxt": "# x y\n1.0e+00 2.5e+00\n-3.0e+00 1.0e+03\n",
    "units": "x,y\n[m],1/s\n1,2.5\n-3,1000\n",
    "blank rows": "\n,\nx,y\n\n1,2.5\n,\n  \n-3,1000\n\n",
    "loose names": " X , Y \n1 , 2.5\n-3, 1000\n",
    "Fortran and minus": "x,y\n+1.,.25d1\n−3,1.0D+03\n",
    "full-width digits": "x,y\n１,２．５\n－３,1000\n",
    "write.csv": '"","x","y"\n"1",1,2.5\n"2",-3,1000\n',
    "write.table": '"x" "y"\n"4" 1 2.5\n"9" -3 1000\n',
    "unquoted write.table": "x\ty\n1\t1\t2.5\n2\t-3\t1000\n",
    "trailing separator": "x,y\n1,2.5,\n-3,1000,\n",
    "labels with #": "id,x,y\n#1,1,2.5\n#2,-3,1000\n",
    "cells of two lines": 'x,y,"a\nnote"\n1,2.5,"b\nc"\n-3,1000,\n',
}


@pytest.mark.parametrize("text", SAME_TABLE.values(), ids=SAME_TABLE)
def test_layouts_give_the_same_numbers(read, text):
    assert read(text).tolist() == [[1, 2.5], [-3, 1000]]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_are_detected(read, encoding):
    assert read("durée,y\n1,2\n".encode(encoding), ["durée"]).tolist() == [[1]]


def test_a_stray_byte_leaves_the_header_whole(read):
    assert read("durée,note\n".encode() + b"1,\xb0C\n", ["durée"]).tolist() == [[1]]
    assert read("été,".encode() + b"\xb0C\n1,2\n", ["été"]).tolist() == [[1]]


def test_another_code_page_needs_the_option(read):
    content = "время,y\n1,2\n".encode("cp1251")
    with pytest.raises(InputError, match=r"data\.encoding"):
        read(content, ["время", "y"])
    assert read(content, ["время", "y"], encoding="cp1251").tolist() == [[1, 2]]


@pytest.mark.parametrize("cell", ["", "NA", "NaN", "nan", "#N/A", "n/a"])
def test_missing_cells_are_nan(read, cell):
    assert_array_equal(read(f"x,y\n{cell},1\n2,{cell}\n"), [[NAN, 1], [2, NAN]])


def test_names_that_differ_in_case_stay_apart(read):
    assert read("T,t\n1,2\n", ["t", "T"]).tolist() == [[2, 1]]
    with pytest.raises(InputError, match="Unknown column 'T'"):
        read("t,y\n1,2\n", ["t", "T"])


def test_one_column_with_decimal_commas(read):
    assert read("x\n1,5\n2,25\n", ["x"]).tolist() == [[1.5], [2.25]]


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1,234", ",", 1.234),
        ("1,234", ".", 1234),
        ("1.234", ",", 1234),
        ("1.234", ".", 1.234),
        ("1.234.567,5", ",", 1234567.5),
        ("0,234", None, 0.234),
    ],
)
def test_decimal_settles_grouping(read, cell, decimal, value):
    assert read(f"x;y\n1;{cell}\n", decimal=decimal).tolist() == [[1, value]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y\n1,"1,234"\n', r"row 2, column 'y': '1,234' is ambiguous.*data\.decimal"),
        ("x;y\n1;1.234\n", "row 2, column 'y': '1.234' is ambiguous"),
        ("x;y\n1,5;1.234\n", "row 2, column 'y': '1.234' is ambiguous"),
        ("x;y\n1,5;2.5\n", "row 2, column 'y'.*one mark"),
        ("x,y,x\n1,2,3\n", "columns 1 and 3 are both named 'x'"),
        ("x,y\n1,2\n\n3,high\n", "row 4, column 'y': 'high' is not a number"),
        ("x,y\n1 mm,2 s\n3,4\n", "row 2, column 'x': '1 mm' is not a number"),
        ("x,y\n1,2\n#DIV/0!,4\n", "row 3, column 'x'"),
        ("x,y\n1,1_000\n", "not a number"),
        ("x,y\ninf,-Inf\n1,2\n", "row 2, column 'x': 'inf' is infinite"),
        ("x,y\n1,1e999\n", "is infinite"),
        ("x,y\n1,2\n3\n", "row 3 has 1 cells, but the header has 2"),
        ("x,y\n1,2,5\n2,3,5\n", "row 2 has 3 cells"),
        ("# x y\n1 2\nx y\n3 4\n", "row 3, column 'x'"),
        ('x,y,note\n1,2,"open\n3,4,\n', "row 2.*quotation marks"),
        ('x,y,note\n1,2,"\n3,4,"\n', "row 2.*quotation marks"),
        ("id,x,y\na,1,2\n#2,3,4\n", "row 3, column 1.*label"),
        ("Title\nx,yy\n1,2\n", "row 2: Unknown column 'y'. Did you mean 'yy'"),
        ("x,y\n", "no rows of data"),
        ("", "no header"),
        ("1,2\n3,4\n", "no header"),
        (b"PK\x03\x04\x00", "Save it as CSV"),
    ],
)
def test_refusals_name_the_place(read, text, message):
    with pytest.raises(InputError, match=rf"field\.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"decimal": ";"}, "`decimal` must be"),
        ({"names": "x"}, "Give a list"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read("x,y,é\n1,2,3\n", **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent.csv", "does not exist"), (".", "is a folder"), ("a.xlsx", "does not exist")],
)
def test_unusable_paths_are_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_columns(tmp_path / name, ["x"])


def test_an_oversized_file_is_refused(read, monkeypatch):
    monkeypatch.setattr(_decoding, "MAX_BYTES", 4)
    with pytest.raises(InputError, match="larger than the limit"):
        read("x,y\n1,2\n")


def test_read_text_drops_the_mark_and_unifies_line_ends(tmp_path):
    path = tmp_path / "study.yaml"
    path.write_bytes("a: θ\r\nb: 2\r".encode("utf-16"))
    assert read_text(path) == "a: θ\nb: 2\n"


@pytest.mark.parametrize("seed", range(5))
def test_any_dialect_round_trips(read, seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        shape = rng.integers(1, 6, size=2)
        table = rng.normal(size=shape) * 10.0 ** rng.integers(-20, 20, size=shape)
        table[rng.random(shape) < 0.15] = NAN
        names = [f"c{i}" for i in range(shape[1])]
        separator = str(rng.choice([",", ";", "\t", "  "]))
        mark = "." if separator == "," else str(rng.choice([".", ","]))
        rows = [names, *([repr(v).replace(".", mark) for v in row] for row in table.tolist())]
        lines = [str(rng.choice(["", "Rig 4, day 2", "# c0"])), *map(separator.join, rows)]
        text = str(rng.choice(["\n", "\r\n", "\r"])).join(lines)
        content = text.encode(str(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        order = rng.permutation(shape[1])
        assert_array_equal(read(content, [names[i] for i in order]), table[:, order], text)


@pytest.mark.parametrize("seed", range(5))
def test_damage_to_one_row_is_refused_or_spares_the_others(read, seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        damage = "".join(rng.choice(list('0123,,;.\t "#eD-−x\0'), size=rng.integers(1, 8)))
        try:
            table = read(f"x,y\n1,2\n{damage}\n5,6\n")
        except InputError:
            continue
        assert table[[0, -1]].tolist() == [[1, 2], [5, 6]], damage


METALS = {"m": ["steel", "Al", "None"]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("m,y\nAl,1\n STEEL ,2\nNone,3\nNA,4\n,5\n", [[1, 1], [0, 2], [2, 3], [NAN, 4], [NAN, 5]]),
        ("Tests of m and y\nm;y\n-;mm\nAl;1,5\n", [[1, 1.5]]),
        ("m,y\nname,mm\nAl,1\n", [[1, 1]]),
        ("m,y\nAl,NA\nsteel,2\n", [[1, NAN], [0, 2]]),
        ("m y\nal 1\nnone 2\n", [[1, 1], [2, 2]]),
    ],
)
def test_text_becomes_its_place_among_the_levels(read, text, expected):
    assert_array_equal(read(text, ["m", "y"], levels=METALS), expected)


@pytest.mark.parametrize(
    ("text", "levels", "expected"),
    [
        ("m\nb\na\n", ["a", "b"], [1, 0]),
        ("m,y\n[-],mm\nb,1\na,2\n", ["a", "b"], [1, 0]),
        ("m,y\nNA,1\nEU,2\n", ["EU", "NA"], [1, 0]),
        ("m,y\nA,1\na,2\n", ["a", "A"], [1, 0]),
        ("m,y\n#2,1\n# a note\n#1,2\nb,3\n", ["#1", "#2", "b"], [1, 0, 2]),
        ("m,y\n-,\n+,2\n", ["-", "+"], [0, 1]),
    ],
)
def test_a_text_column_alone(read, text, levels, expected):
    assert read(text, ["m"], levels={"m": levels})[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "levels", "message"),
    [
        ("m,y\nAl,1\nstel,2\n", METALS, "row 3, column 'm': Unknown level 'stel'.*mean 'steel'"),
        ("m,y\nstel,NA\nAl,2\n", METALS, "row 2, column 'm': Unknown level 'stel'"),
        ("m,y\nAl,high\nAl,2\n", METALS, "row 2, column 'y': 'high' is not a number"),
        ("m,y\n#1,1\n#3,2\n", {"m": ["#1", "#2"]}, "row 3, column 'm': Unknown level '#3'"),
        ("m,y\nAB,1\n", {"m": ["ab", "Ab"]}, "row 2, column 'm': 'AB' could be .*'ab' or 'Ab'"),
        ("m,y\na,1\n", {"m": ["a", "a "]}, "list 'a ' twice"),
        ("m,y\na,1\n", {"m": "ab"}, "must be a list"),
    ],
)
def test_text_that_is_no_level_is_refused(read, text, levels, message):
    with pytest.raises(InputError, match=message):
        read(text, ["m", "y"], levels=levels)


@pytest.mark.parametrize("text", SAME_TABLE.values(), ids=SAME_TABLE)
def test_the_guessed_header_is_the_one_with_the_known_names(tmp_path, text):
    path = tmp_path / "field.csv"
    path.write_bytes(text.encode())
    assert {"x", "y"} <= {name.lower() for name in read_header(path)}
    assert read_header(path) == read_header(path, ["x", "y"])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Drop test,\nOperator,Bob\nDate,2024\nh,t\nm,s\n1,2\n3,4\n", ["h", "t"]),
        ("Operator,Bob\nRig,4\n\nmetal,y\nAl,1\nAl,2\n", ["metal", "y"]),
        ("Drop test,,\nt,m,V\n1,2,3\n", ["t", "m", "V"]),
        ("Sample id\tload\nrun 1\t5\nrun 2\t6\n", ["Sample id", "load"]),
        ("Rig 4, day 2, late\nx y\n1,5 2,5\n3,5 4,5\n", ["x", "y"]),
        ("metal,y\nAl,1\nAl,oops\nAl,3\n", ["metal", "y"]),
        ("time,2020,2021\n1,2,3\n4,5,6\n", ["time", "2020", "2021"]),
        ("# made by solver\n# t error\n# s m\n1 2\n3 4\n", ["t", "error"]),
        ("load at peak\n1,5\n2,5\n", ["load at peak"]),
        ("metal,finish\nAl,rough\n", ["metal", "finish"]),
        ("x,y\n1,2\n3,4\nend,of file\n", ["x", "y"]),
        ("x,y\n", ["x", "y"]),
    ],
)
def test_the_header_is_guessed(tmp_path, text, names):
    (tmp_path / "field.csv").write_text(text)
    assert read_header(tmp_path / "field.csv") == names


@pytest.mark.parametrize("text", ["", "1,2\n3,4\n", "1.5 2.5\n3.5 4.5\n", "Al,1\nsteel,2\n"])
def test_no_header_is_made_up(tmp_path, text):
    (tmp_path / "field.csv").write_text(text)
    with pytest.raises(InputError, match="has no header"):
        read_header(tmp_path / "field.csv")
