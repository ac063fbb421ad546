"""Dates and durations become elapsed time, and `where` picks rows."""

from datetime import date, timedelta

import netCDF4
import numpy as np
import pandas as pd
import pytest
import yaml

import calframe

DAYS = np.arange(20.0)
DATES = pd.date_range("2024-02-20", periods=20)
Y = 1 + 2 * DAYS
LINE = {"a": (-100, 100), "b": (0, 100)}
RIGHT = pytest.approx({"a": 1, "b": 2})


def fit(x, entry=None, y=Y, **keys):
    own = {"inputs": {"t": entry}, "parameters": LINE, "estimator": "ols"} | keys
    return calframe.calibrate(lambda t, a, b: a + b * t, x, y, **own)


@pytest.fixture
def run(tmp_path):
    (tmp_path / "model.py").write_text("def line(t, a, b):\n return a + b * t\n")

    def from_file(frame, entry=None, suffix="csv", **data):
        path = tmp_path / f"field.{suffix}"
        getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
        study = {
            "data": {"path": path.name, "response": "y", **data},
            "inputs": {"t": entry},
            "parameters": {name: {"bounds": list(own)} for name, own in LINE.items()},
            "simulator": {"function": "model.py:line"},
            "estimator": "ols",
            "report": False,
            "output_dir": "outputs",
        }
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
        return calframe.run(tmp_path / "study.yaml")

    return from_file


@pytest.mark.parametrize(
    "x",
    [
        DATES,
        DATES.values,
        DATES - DATES[0],
        DATES.tz_localize("Europe/Berlin").to_series(),
        pd.DataFrame({"t": DATES}),
        [date(2024, 2, 20) + timedelta(day) for day in DAYS],
        list(DATES.strftime("%m/%d/%Y")),
    ],
    ids=lambda x: type(x).__name__,
)
def test_whole_days_need_no_key(x):
    assert fit(x).theta == RIGHT


def test_a_unit_and_an_origin_set_the_numbers_and_predictions_take_dates():
    result = fit(DATES, {"unit": "hours", "origin": "2024-02-19"})
    assert result.theta == pytest.approx({"a": -1, "b": 2 / 24})
    assert result.diagnostics["times"] == {"t": "hours since 2024-02-19"}
    for points in (["2024-02-21 12:00"], pd.to_datetime(["2024-02-21 12:00"]), [60]):
        assert result.predict(points, "simulator").mean == pytest.approx(4)


@pytest.mark.parametrize(
    ("cells", "entry"),
    [
        (DATES.strftime("%Y-%m-%d"), None),
        (DATES.strftime("%d.%m.%Y"), None),
        (DATES.strftime("%m/%d/%Y 06:30 PM"), None),
        (DATES.strftime("%d-%b-%Y"), None),
        (DATES.strftime("%Y-%m-%dT%H:%M:%S+02:00"), None),
        (DATES.strftime("%Y%m%d"), {"format": "%Y%m%d"}),
        (DATES.strftime("%d.%m.%y"), {"format": "%d.%m.%y"}),
        ([f"{3 * day:.0f}:00:00" for day in DAYS / 3], {"unit": "hour"}),
        ([f"{day:02.0f}:00" for day in DAYS], {"unit": "min", "format": "%M:%S"}),
    ],
    ids=lambda own: own[1] if isinstance(own, list | pd.Index) else "",
)
def test_the_times_of_a_text_file(run, cells, entry):
    assert run(pd.DataFrame({"t": cells, "y": Y}), entry).theta == RIGHT


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_the_dates_of_a_binary_file(run, suffix):
    assert run(pd.DataFrame({"t": DATES, "y": Y}), suffix=suffix).theta == RIGHT


def test_the_durations_of_a_parquet_file(run):
    assert run(pd.DataFrame({"t": DATES - DATES[0], "y": Y}), suffix="parquet").theta == RIGHT


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (["01/02/2024", "02/02/2024", "03/02/2024"], "row 2, .* the day or the month first"),
        (["13.01.2024", "14.01.2024", "32.01.2024"], "row 4, .* does not fit"),
        (["2024-01-01 06:00", "2024-01-01 07:00", "2024-01-01 09:00"], "Set inputs.t.unit"),
        (["2024-01-01", "2024-01-02T00:00Z", "2024-01-03"], "row 3, .* without a zone"),
        (["10:30", "11:30", "12:30"], "%M:%S"),
    ],
)
def test_times_that_could_be_misread_are_refused(run, cells, said):
    with pytest.raises(calframe.InputError, match=said):
        run(pd.DataFrame({"t": cells, "y": Y[:3]}))


def test_init_keeps_the_date_and_the_order(cli, tmp_path):
    frame = pd.DataFrame({"when": DATES.strftime("%d.%m.%Y"), "rain": DAYS % 3, "flow": Y})
    frame.to_csv(tmp_path / "field.csv", index=False)
    assert cli("init", tmp_path / "field.csv", "--dir", tmp_path).code == 0
    study = yaml.safe_load((tmp_path / "study.yaml").read_text())
    assert study["inputs"]["when"] == {"unit": "day", "origin": "2024-02-20"}
    assert study["rows"] == "series"
    assert cli("run", tmp_path / "study.yaml", "--json").json()["theta"][
        "slope_when"
    ] == pytest.approx(2)


def mixed():
    kinds = np.array(["WT", "mutant", "old"])[np.arange(20) % 3]
    y = np.where((kinds == "old") | (DAYS > 15), 99, Y)
    return pd.DataFrame({"t": DAYS, "kind": kinds, "day": DATES, "good": y < 99, "y": y})


@pytest.mark.parametrize(
    "where",
    [
        {"kind": "WT", "t": {"max": 15}},
        {"kind": ["wt", "mutant"], "day": {"min": "2024-02-22", "max": "2024-03-06"}},
        {"good": True},
        {"t": [0, 1, 3, 4]},
    ],
    ids=str,
)
def test_where_picks_rows_of_a_frame_and_of_a_file(run, where):
    assert fit(mixed(), y="y", where=where).theta == RIGHT
    assert fit(mixed(), y=mixed().y.values, where=where, noise_sd=np.ones(20)).theta == RIGHT
    assert run(mixed(), where=where).theta == RIGHT


def test_rows_that_are_left_out_may_hold_anything_and_keep_their_numbers(run):
    frame = mixed().astype({"y": object})
    frame.loc[2, "y"], frame.loc[6, "y"] = "broken", np.nan
    (warning,) = run(frame, where={"kind": "WT", "t": {"max": 15}}).warnings
    assert "data row 7" in warning["message"]


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ({"kind": ["WT", "mutnat"]}, "holds WT, mutant, old"),
        ({"kind": {"min": 1}}, "holds text"),
        ({"t": {"least": 1}}, "Unknown where.t key"),
        ({"t": "early"}, "holds numbers"),
        ({"t": 2, "kind": "WT"}, "no row meets all"),
        ({"kin": "WT"}, "Did you mean 'kind'"),
    ],
)
def test_a_faulty_where_is_refused(run, where, said):
    for attempt in (lambda: run(mixed(), where=where), lambda: fit(mixed(), y="y", where=where)):
        with pytest.raises(calframe.InputError, match=said):
            attempt()


SERIALS, COMPACT = 45342 + DAYS, DATES.strftime("%Y%m%d").astype(int).to_numpy()
DECLARED = {"unit": "day", "origin": "2024-02-20"}


def said_of_dates(result):
    return [w["message"] for w in result.warnings if "inputs.t.format" in w["message"]]


@pytest.mark.parametrize(
    ("numbers", "entry", "stated"),
    [
        (SERIALS, {"format": "excel"}, None),
        (SERIALS, DECLARED, "read as Excel's serial dates (45342 for 2024-02-20)"),
        (COMPACT, DECLARED, "read as dates with no separators"),
        (COMPACT, {"unit": "day"}, "read as dates with no separators"),
        (DAYS, DECLARED, None),
    ],
)
def test_numbers_of_an_input_that_is_declared_a_date(run, numbers, entry, stated):
    for result in fit(numbers, entry), run(pd.DataFrame({"t": numbers, "y": Y}), entry):
        assert result.theta == RIGHT
        assert [stated in message for message in said_of_dates(result)] == (
            [True] if stated else []
        )
        for points in ["2024-02-22"], [2], numbers[2:3]:
            assert result.predict(points, "simulator").mean == pytest.approx(5)


@pytest.mark.parametrize(
    ("numbers", "entry", "doubted"),
    [
        (COMPACT, None, True),
        (SERIALS, {"unit": "day"}, True),
        (SERIALS, {"unit": "second", "origin": "2024-02-20"}, True),
        (SERIALS, None, False),
        (SERIALS, {"unit": "day", "origin": "1900-01-01"}, False),
        (19773 + DAYS, {"unit": "day", "origin": "1970-01-01"}, False),
        (SERIALS, DECLARED | {"format": "elapsed"}, False),
        (COMPACT, {"format": "elapsed"}, False),
    ],
)
def test_numbers_that_only_look_like_dates_stay_as_they_are(numbers, entry, doubted):
    result = calframe.calibrate(
        lambda t, k: k * t, numbers, 2.0 * numbers, inputs={"t": entry}, parameters={"k": (0, 5)}
    )
    assert result.theta["k"] == pytest.approx(2, rel=1e-6)
    assert bool(said_of_dates(result)) == doubted


class Counted:
    """A frame that saves itself as NetCDF, with the `attributes` on its time."""

    def __init__(self, counts, y=Y, **attributes):
        self.counts, self.y, self.attributes = counts, y, attributes

    def to_nc(self, path, index=False):
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("t", len(self.y))
            file.createVariable("t", "f8", ["t"])[:] = self.counts
            file.createVariable("y", "f8", ["t"])[:] = self.y
            file["t"].setncatts(self.attributes)


@pytest.mark.parametrize(
    "units",
    [
        "hours since 1900-01-01 00:00:0.0",
        "hours since 1-1-1 00:00:0.0",
        "seconds since 1970-01-01T00:00:00Z",
        "minutes since 2024-02-20 06:00 +02:00",
        "days since 2024-03-01",
    ],
)
def test_the_counts_of_netcdf_are_dates(run, units):
    counts = netCDF4.date2num(DATES.to_pydatetime(), units, "standard")
    assert run(Counted(counts, units=units), DECLARED, "nc").theta == RIGHT


def test_nanoseconds_as_xarray_writes_them(run):
    assert (
        run(Counted(864e11 * DAYS, units="nanoseconds since 2024-02-20"), DECLARED, "nc").theta
        == RIGHT
    )


def test_without_keys_the_simulator_gets_the_counts_as_stored(run, cli, tmp_path):
    frame = Counted(24 * (DAYS + 1), np.where(DAYS < 15, Y, 99), units="hours since 2024-02-19")
    result = run(frame, None, "nc", where={"t": {"max": "2024-03-05"}})
    assert result.theta == pytest.approx({"a": -1, "b": 2 / 24})
    assert result.diagnostics["times"] == {"t": "hours since 2024-02-19"}
    Counted([1, 2], [0, 0], units="days since 2024-02-20").to_nc(tmp_path / "points.nc")
    done = cli("predict", result.folder, tmp_path / "points.nc", "--json", "--target=simulator")
    assert done.json()["columns"]["mean"] == pytest.approx([3, 5])


def test_another_calendar_has_durations_and_no_dates(run):
    frame = Counted(24 * DAYS, units="hours since 2024-02-20", calendar="360_day")
    assert run(frame, {"unit": "day"}, "nc").theta == RIGHT
    with pytest.raises(calframe.InputError, match=r"360_day.*Remove inputs\.t\.origin"):
        run(frame, {"origin": "2024-03-01"}, "nc")


@pytest.mark.parametrize("column", ["Unnamed: 0", ""])
def test_a_study_names_a_column_that_has_no_name(run, column):
    frame = pd.DataFrame({"": DATES, "y": Y})
    assert run(frame, columns={"t": column}).theta == RIGHT
    with pytest.raises(calframe.InputError, match=r'data\.columns: {t: "Unnamed: 0"}'):
        run(frame)
