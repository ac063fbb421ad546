"""`init` on the layouts of real exports. The numbers are synthetic."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import yaml

import calframe
from calframe import InputError
from calframe._cli.init import write_starter
from calframe._tables.reading import Reading

T = np.arange(40.0)
DATES = pd.date_range("2023-12-01", periods=40)
RNG = np.random.default_rng(0)
LEVEL = (5 + 0.02 * T + RNG.normal(0, 0.1, 40)).round(3)
OTHER = RNG.uniform(10, 20, 40).round(2)
SLOPE = pytest.approx(np.polyfit(T, LEVEL, 1)[0], rel=1e-4)
ROWS = "".join(f"{t}\t{level}\n" for t, level in zip(T, LEVEL, strict=True))


class Started:
    def __init__(self, folder):
        self.folder, self.path = folder, folder / "field.dat"

    def __call__(self, content=None, response=None):
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(index=False)
        if content is not None:
            self.path.write_text(content)
        write_starter(self.path, self.folder, Reading(), response)
        self.text = (self.folder / "study.yaml").read_text()
        study = yaml.safe_load(self.text)
        self.data, self.inputs = study["data"], study["inputs"]
        return self

    def slope(self):
        overrides = ["estimator=ols", "report=false", f"output_dir={self.folder}"]
        result = calframe.run(self.folder / "study.yaml", overrides)
        assert not {"file_layout", "suspect_value"} & {w["code"] for w in result.warnings}
        return result.theta["slope"]


@pytest.fixture
def start(tmp_path):
    return Started(tmp_path)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Err", 0),
        ("sd", 0.0),
        ("Error", 1),
        ("err", [1, 2, 1, 4] * 10),
        ("err", [0, 0, -1, 0] * 10),
        ("ErrorCode", [0, 0, 0, 3] * 10),
        ("level_qc", [1, 1, 2, 1] * 10),
        ("std", 255),
    ],
)
def test_zeros_and_codes_have_no_role(start, name, values):
    start({"t": T, "level": LEVEL, name: values})
    assert (start.data["response"], start.data["noise_sd"]) == ("level", "estimate")
    assert list(start.inputs) == ["t"] and f"# Left out: {name!r}" in start.text


@pytest.mark.parametrize(("name", "values"), [("sd", 2), ("err", 0.1), ("count_err", [1, 2] * 20)])
def test_a_real_standard_deviation_is_still_taken(start, name, values):
    assert start({"t": T, "count": LEVEL, name: values}).data["noise_sd"] == name


@pytest.mark.parametrize(
    "copy",
    [
        {"backup": LEVEL},
        {"feet": (LEVEL / 0.3048).round(3)},
        {"raw": (LEVEL * 1.8 + 32).round(3)},
        {"level_mm": LEVEL * 1000},
        {"log_level": np.log(LEVEL).round(5)},
        {"a": LEVEL * 2, "b": LEVEL + 273.15},
    ],
    ids=lambda copy: "+".join(copy),
)
def test_a_copy_of_the_response_is_no_input(start, copy):
    assert list(start({"t": T, **copy, "level": LEVEL}).inputs) == ["t"]
    assert "a copy of the response" in start.text


def test_the_input_of_a_precise_response_is_no_copy(start):
    volts = (0.5 * OTHER + RNG.normal(0, 0.01, 40)).round(4)
    load = OTHER.round(1)
    assert list(start({"heat": LEVEL, "load": load, "volts": volts}).inputs) == ["heat", "load"]


def test_the_reference_of_a_good_gauge_is_no_copy(start):
    reference = np.tile([0.5, 10, 20, 50, 100, 200, 500, 1000], 5)
    shown = (reference + RNG.normal(0, 0.02, 40)).round(2)
    start({"heat": OTHER, "ref_pressure": reference, "pressure": shown})
    assert list(start.inputs) == ["heat", "ref_pressure"]


@pytest.mark.parametrize("save", ["to_csv", "to_excel", "to_parquet"])
def test_the_index_of_pandas_is_an_input(start, save):
    with start.path.open("wb") as file:
        getattr(pd.DataFrame({"level": LEVEL}, DATES), save)(file)
    assert start().data["columns"] == {"date": "Unnamed: 0"}
    assert start.inputs == {"date": {"unit": "day", "origin": "2023-12-01"}}
    assert start.slope() == SLOPE


def test_an_index_that_numbers_the_rows_is_left_out(start):
    frame = pd.DataFrame({"t": T, "level": LEVEL}).query("t != 3")
    assert list(start(frame.to_csv()).inputs) == ["t"] and "columns" not in start.data


@pytest.mark.parametrize(
    ("name", "values", "form"),
    [
        ("YYYYMMDD", DATES.strftime("%Y%m%d"), "%Y%m%d"),
        ("TIMESTAMP", DATES.strftime("%Y%m%d0000"), "%Y%m%d%H%M"),
        ("Date", 45261 + T, "excel"),
    ],
)
def test_dates_written_as_numbers(start, name, values, form):
    start({name: values, "level": LEVEL})
    assert start.inputs == {name: {"unit": "day", "origin": "2023-12-01", "format": form}}
    assert start.slope() == SLOPE


def test_a_speed_is_no_date(start):
    assert "format" not in start({"rpm": 45261 + T, "level": LEVEL}).text


def test_a_code_for_no_value_is_listed_as_missing(start, caplog):
    gaps = T % 9 == 4
    start({"t": T, "level": np.where(gaps, -9999, LEVEL), "sd": np.where(gaps, -9999, 0.1)})
    assert (start.data["missing"], start.data["noise_sd"]) == ([-9999], "sd")
    assert "-9999" in caplog.text
    assert start.slope() == pytest.approx(np.polyfit(T[~gaps], LEVEL[~gaps], 1)[0], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "values"), [("volts", [12] * 40), ("t_sd", OTHER), ("hours", 24 * T), ("heat", OTHER)]
)
def test_a_bad_cell_in_a_column_that_is_not_needed_stops_nothing(start, caplog, name, values):
    start({"t": T, name: [*values[:-1], "#DIV/0!"], "level": LEVEL})
    assert list(start.inputs) == ["t"] and start.slope() == SLOPE
    assert ("row 41, column 'heat'" in caplog.text) == (name == "heat")


def test_a_bad_cell_in_the_first_input_is_refused(start):
    with pytest.raises(InputError, match="row 41, column 'load'"):
        start({"load": [*T[:-1] ** 2, "oops"], "heat": OTHER, "level": LEVEL})


@pytest.mark.parametrize(
    "rest",
    [
        "SECOND PART\nf\tre\tim\n1\t2\t3\n2\t3\t4\n",
        "\nf\tgain\n1\t2\n2\t3\n",
        "f\tre\tim\nHz\tV\tV\n1\t2\t3\n2\t3\t4\n",
    ],
)
def test_a_second_table_ends_the_first(start, caplog, rest):
    assert start("t\tlevel\n" + ROWS + rest).data["last_row"] == 41
    assert "below row 41" in caplog.text and start.slope() == SLOPE
    with pytest.raises(InputError, match=r"data\.last_row .* to 41"):
        calframe.read_columns(start.path, ["t", "level"])


def test_a_line_of_words_among_the_rows_ends_nothing(start):
    with pytest.raises(InputError, match="row 42, column 't'"):
        start("t\tlevel\n" + ROWS + "sensor\treplaced\n" + ROWS)


@pytest.mark.parametrize(
    ("header", "separator"),
    [
        ("t\tlevel", "     "),
        ("t,level", " "),
        ("# t level", ","),
        ("# t,level", " "),
        ("# t, level", " "),
        ("#\tt\tlevel", "\t"),
        ("# t,level\n# Tank A", ","),
        ("# t level\n# Tank A, second run", " "),
        ("# Tank A\n# t,level", " "),
        ("# Columns: t level", " "),
        ("# t level\n# made today", " "),
        ("# t level\n# operator: Ann", " "),
        ("# t,level\n# exported today, by me", ","),
        ("# Tank 4\n# t (s) level (m)", " "),
    ],
)
def test_a_header_that_is_a_comment_or_is_separated_otherwise(start, header, separator):
    start(header + "\n" + ROWS.replace("\t", separator))
    names = [*start.inputs, start.data["response"]]
    assert [name.split()[0] for name in names] == ["t", "level"]
    assert calframe.read_columns(start.path, names).T.tolist() == [T.tolist(), LEVEL.tolist()]


def test_a_netcdf_file_with_a_clock_and_other_vectors(start):
    with netCDF4.Dataset(start.path, "w") as file:
        file.createDimension("time", 40)
        file.createDimension("depth", 3)
        file.createVariable("time", "i4", ["time"])[:] = 24 * (T + 1)
        file["time"].units = "hours since 2023-11-30"
        file.createVariable("level", "f8", ["time"])[:] = LEVEL
        file.createVariable("depth", "f8", ["depth"])[:] = [1, 2, 3]
    assert start().inputs == {"time": {"unit": "day", "origin": "2023-12-01"}}
    assert "'depth' (it has 3 rows, not 40)" in start.text and start.slope() == SLOPE
