"""Past runs that each left a file, and long tables whose runs differ in an input."""

import numpy as np
import pytest

import calframe
from calframe import InputError

RATES = np.linspace(0.5, 2.5, 14)
TIMES = np.linspace(0.1, 2.8, 15)


@pytest.fixture
def table(tmp_path):
    rng = np.random.default_rng(0)
    for run, rate in enumerate(RATES):
        t = np.sort([0, *rng.uniform(0, 3, 60 + run), 3])
        rows = np.column_stack([t, np.exp(-rate * t)])
        np.savetxt(tmp_path / f"case_{run:02d}.txt", rows, header="t y")
    lines = [f"{run},case_{run:02d}.txt,{rate}\n" for run, rate in enumerate(RATES)]
    (tmp_path / "runs.csv").write_text("run,file,rate\n" + "".join(lines))
    return tmp_path / "runs.csv"


def calibrate(table, curves):
    simulator = {"name": "table", "path": table, "curves": curves}
    return calframe.calibrate(
        simulator,
        TIMES,
        np.exp(-1.3 * TIMES),
        noise_sd=0,
        inputs={"t": (0.1, 2.8)},
        parameters={"rate": (0.5, 2.5)},
    )


@pytest.mark.parametrize("curves", ["file", "case_{run:02d}.txt"])
def test_each_run_has_its_own_steps(table, curves):
    assert calibrate(table, curves).theta["rate"] == pytest.approx(1.3, abs=2e-3)


def test_a_run_with_no_file_or_half_a_curve_has_failed(table):
    (table.parent / "case_11.txt").unlink()
    short = table.parent / "case_02.txt"
    short.write_text("".join(short.read_text().splitlines(True)[:20]))
    result = calibrate(table, "file")
    assert result.theta["rate"] == pytest.approx(1.3, abs=2e-3)
    (message,) = [own["message"] for own in result.warnings if own["code"] == "failed_runs"]
    assert "2 of" in message


def test_a_wrong_pattern_is_named(table):
    with pytest.raises(InputError, match=r"run_0\.txt, and neither"):
        calibrate(table, "run_{run}.txt")


def test_runs_that_differ_in_an_input_are_curves(tmp_path):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 40)
    rows = [
        (time, load, rate, load * np.exp(-rate * time))
        for load, rate in rng.uniform([1, 0.5], [2, 2.5], (30, 2))
        for time in t
    ]
    np.savetxt(tmp_path / "runs.txt", rows, header="t load rate y")
    x = np.array([(time, load) for time in TIMES for load in (1.2, 1.5, 1.8)])
    result = calframe.calibrate(
        {"name": "table", "path": tmp_path / "runs.txt"},
        x,
        x[:, 1] * np.exp(-1.3 * x[:, 0]) + rng.normal(0, 0.002, len(x)),
        inputs={"t": (0.1, 2.8), "load": (1.2, 1.8)},
        parameters={"rate": (0.6, 2.4)},
    )
    assert result.theta["rate"] == pytest.approx(1.3, abs=0.01)
    assert result.diagnostics["surrogate"]["runs"] == 30
