"""The CSV we write is safe in a spreadsheet and reads back as it was given."""

import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calframe import read_columns, read_header
from calframe._tables.csv_writer import csv_text

AWKWARD = [
    *("<b>x</b>", "$a_{", "[red]", "=1+1", "#n", "a,b", 'say "hi"', "-20 °C", "+1", "@sum", "\tx"),
    *("'=1+1", "'quoted'", "a;b", "a|b", "two\nlines", "two words", "NA", "7"),
]


def test_the_text_is_plain_csv():
    rows = [[0.1, "a,b", 3], [float("nan"), None, np.float64(-1e-300)]]
    assert csv_text(["x", "=y", "#n"], rows) == 'x,\'=y,"#n"\n0.1,"a,b",3\n,,-1e-300\n'


def test_no_text_starts_a_formula():
    texts = ["=1", "+1", "-1", "@a", "\t=1", "\r=1", " =1"]
    cells = [c for row in csv.reader(io.StringIO(csv_text(texts, [texts]))) for c in row]
    assert cells == [f"'{text}" for text in texts] * 2


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_name_reads_back(tmp_path, name):
    path = tmp_path / "out.csv"
    for names in ([name, "y"], ["y", name], [name]):
        values = [[1.5, -2.0][: len(names)], [0.1, 1e-9][: len(names)]]
        path.write_text(csv_text(names, values), "utf-8")
        assert read_columns(path, names).tolist() == values
        assert read_header(path, names) == names
        if name not in ("NA", "7") or len(names) > 1:
            assert read_header(path) == names


def test_awkward_levels_read_back(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text(csv_text(["kind", "y"], [[text, 0.5] for text in AWKWARD]), "utf-8")
    table = read_columns(path, ["kind"], levels={"kind": AWKWARD})
    assert_array_equal(table[:, 0], range(len(AWKWARD)))


def test_a_row_of_the_wrong_length_is_a_bug():
    with pytest.raises(ValueError, match="Row 1 has 1 cells for 2 columns"):
        csv_text(["x", "y"], [[1.0]])
