"""Layouts that loggers and solvers write, and the files of scientific software."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file, savemat

import calframe
from calframe import InputError, read_columns, read_header, read_labels

T, Y = [1.0, 2.0, 3.0, 4.0], [10.5, 21.25, 30.5, 44.0]
TABLE = np.column_stack([T, Y])


def rows(form):
    return "".join(form.format(t=t, y=y, i=int(t)) + "\n" for t, y in zip(T, Y, strict=True))


LAYOUTS = {
    "rows of units and statistics": (
        '"LOG","Site 4","v2"\n"RECORD","time","level"\n"RN","s","m"\n"","Smp","Avg"\n'
        + rows("{i},{t},{y}"),
        ["RECORD", "time", "level"],
    ),
    "a row of formats": (
        "# made up\nsite\ttime\tlevel\n5s\t14n\t14n\n" + rows("A\t{t}\t{y}"),
        ["site", "time", "level"],
    ),
    "short rows behind a preamble": (
        "Logger\t\nAxis\tTime\tTime\t\nStart\t0.0\t0.0\t\nStep\t1.0\t1.0\t\n***\t\t\t\n"
        "time\tlevel\tother\tComment\n" + rows("{t}\t{y}\t7"),
        ["time", "level", "other", "Comment"],
    ),
    "a last column that is seldom filled": (
        "time,level,monthly\n" + rows("{t},{y}")[:-1] + ",99\n",
        ["time", "level", "monthly"],
    ),
    "aligned names with spaces": (
        "Time (s)    Water level (m)\n" + rows("{t}         {y}"),
        ["Time (s)", "Water level (m)"],
    ),
    "comments with a percent sign": (
        "% Model:    tank\n% Nodes:    4\n% time    level (m)\n" + rows("{t}    {y}"),
        ["time", "level (m)"],
    ),
    "names in parentheses": (
        '"report"\n"time" "level"\n("time" "level")\n' + rows("{t} {y}"),
        ["time", "level"],
    ),
    "files joined": (
        "Tank\ntime,level\ns,m\n1,10.5\n2,21.25\nTank\ntime,level\ns,m\n3,30.5\n4,44\n",
        ["time", "level"],
    ),
    "a counter, and a time with a space in it": (
        "No  time  level  Stamp\n" + rows("{i}  {t}  {y}  2024-03-01 10:0{i}:00"),
        ["No", "time", "level", "Stamp"],
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "field.dat"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(path, layout):
    text, header = LAYOUTS[layout]
    path.write_text(text)
    assert read_header(path) == header
    names = [name for name in header if "time" in name.lower() or "level" in name]
    assert_array_equal(read_columns(path, names), TABLE)


def test_a_counter_is_not_taken_for_row_names(path):
    path.write_text("cycle\tlevel\n" + rows("{i}\t{y}\t0"))
    with pytest.raises(InputError, match="row 2 has 3 cells, but the header has 2"):
        read_columns(path, ["level"])


@pytest.mark.parametrize("summary", ["Mean,2.5,26.56\nStd dev,1.29,14.2", "Total,10,106.25"])
def test_summaries_are_left_out_with_a_notice(path, summary):
    path.write_text("specimen,time,level\n" + rows("S{i},{t},{y}") + summary)
    with pytest.warns(UserWarning, match=r"file_layout.*rows? 6.*sums up"):
        assert_array_equal(read_columns(path, ["time", "level"]), TABLE)


def test_a_setting_called_max_is_a_measurement(path):
    path.write_text("throttle,time,level\n" + rows("S{i},{t},{y}") + "Max,9,70")
    assert read_columns(path, ["time", "level"])[-1].tolist() == [9, 70]


def test_a_point_beside_decimal_commas_is_doubtful(path):
    path.write_text("speed\ttemp\n950\t20,1\n1.200\t20,3\n")
    with pytest.raises(InputError, match=r"'1\.200' is ambiguous"):
        read_columns(path, ["speed"])
    assert read_columns(path, ["speed"], decimal=",").tolist() == [[950], [1200]]


def test_rows_and_missing_values_can_be_named(path):
    path.write_text("time,level\n7,8\ntime,level\n1,-9999.0\nrecalibrated\n2,ERR\n3,5\n")
    table = read_columns(path, ["time", "level"], header_row=3, skip_rows=5, missing=[-9999, "err"])
    assert_array_equal(table, [[1, np.nan], [2, np.nan], [3, 5]])
    assert read_labels(path, "level", header_row=3, skip_rows=[5], missing="ERR")[1:] == ["", "5"]
    with pytest.raises(InputError, match="has no line 40"):
        read_columns(path, ["time"], skip_rows=40)
    with pytest.raises(InputError, match="counts the file's lines from 1"):
        read_columns(path, ["time"], header_row=0)


@pytest.mark.parametrize(("odd", "warns"), [(-9999, True), (9.99, False)])
def test_a_code_for_no_value_is_pointed_out(odd, warns):
    x = np.arange(1.0, 13)
    y = 2 * x + np.random.default_rng(0).normal(0, 0.1, 12)
    y[4] = odd
    result = calframe.calibrate(lambda x, k: k * x[:, 0], x, y, parameters={"k": (0, 5)})
    found = [own["message"] for own in result.warnings if own["code"] == "suspect_value"]
    assert ["data.missing=[-9999]" in message for message in found] == [True] * warns


def save_matlab(path):
    with path.open("wb") as file:
        savemat(file, {"rig": {"time": T, "level": np.c_[Y]}, "g": 9.81}, do_compression=True)


def save_hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        file["rig/time"], file["rig/level"], file["image"] = T, Y, np.eye(3)


def save_netcdf(path):
    with netcdf_file(path, "w") as file:
        file.createDimension("time", 4)
        file.createVariable("time", "d", ["time"])[:] = T
        packed = file.createVariable("level", "h", ["time"])
        packed[:], packed.scale_factor, packed.add_offset = 4 * (np.array(Y) - 10), 0.25, 10.0


def save_xls(path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate([["Tank"], ["time", "level"], *TABLE.tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


def save_ods(path):
    import pandas as pd

    with path.open("wb") as file:
        pd.DataFrame({"time": T, "level": Y}).to_excel(file, engine="odf", index=False)


@pytest.mark.parametrize("save", [save_matlab, save_hdf5, save_netcdf, save_xls, save_ods])
def test_formats(path, save):
    save(path)
    assert sorted(read_header(path)) == ["level", "time"]
    assert_allclose(read_columns(path, ["time", "level"]), TABLE, rtol=1e-15)
    path.write_bytes(path.read_bytes()[:140])
    with pytest.raises(InputError, match=r"field\.dat"):
        read_columns(path, ["time", "level"])


@pytest.mark.parametrize(
    ("save", "module", "extra"),
    [(save_hdf5, "h5py", "hdf5"), (save_xls, "python_calamine", "spreadsheets")],
)
def test_a_missing_library_is_named(path, monkeypatch, save, module, extra):
    save(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"calframe\[{extra}\]"):
        read_columns(path, ["time"])


def test_single_precision_lies_inside_its_bounds():
    x = np.linspace(0.1, 1.1, 11, dtype=np.float32)
    assert float(x[-1]) > 1.1
    result = calframe.calibrate(
        lambda x, k: k * x[:, 0], x, 2.0 * x, inputs={"x": (0, 1.1)}, parameters={"k": (0, 5)}
    )
    assert result.theta["k"] == pytest.approx(2)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_file_too_large_for_memory_is_refused(path):
    path.write_text("a,b,c,d\n" + "1,2,3,4\n" * 12_000_000)
    script = (
        "import resource, sys; from calframe import read_columns\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)); read_columns(sys.argv[1], ['a'])"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "InputError" in done.stderr.splitlines()[-1] and "memory" in done.stderr
