"""`data.path` as a list or a pattern."""

import numpy as np
import pytest

import calframe

FILES = {
    "run2.csv": "t,y\n1,2.1\n2,3.9\n",
    "run10.csv": "y;t;note\n6.2;3;late\n7.8;4;\n",
    "other/run2.csv": "t,y\n5,50\n6,60\n",
}


@pytest.fixture
def run(tmp_path):
    (folder := tmp_path / "trial [1]" / "other").mkdir(parents=True)
    for name, text in FILES.items():
        (folder.parent / name).write_text(text)
    (folder.parent / "model.py").write_text("def line(t, slope): return slope * t")

    def run_with(data):
        (study := folder.parent / "study.yaml").write_text(
            f"data: {{response: y, {data}}}\ninputs: {{t: }}\nestimator: ols\nreport: false\n"
            "simulator: {function: 'model.py:line'}\nparameters: {slope: [0, 20]}\noutput_dir: out"
        )
        return calframe.run(study).theta["slope"]

    run_with.folder = folder.parent
    return run_with


@pytest.mark.parametrize(
    "data",
    [
        "path: [run2.csv, run10.csv]",
        "path: 'run*.csv'",
        "path: '**/*.csv', where: {file: [run2, run10]}",
    ],
)
def test_files_are_stacked_by_their_columns_names(run, data):
    t, y = np.arange(1, 5), np.array([2.1, 3.9, 6.2, 7.8])
    assert run(data) == pytest.approx(t @ y / (t @ t))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,y\n3,6\n", r"run10.csv.*Unknown column 't'"),
        ("t,y\n3,6\n4,high\n", r"row 3 of run10.csv, column 'y'"),
    ],
)
def test_a_fault_names_its_file(run, text, complaint):
    (run.folder / "run10.csv").write_text(text)
    with pytest.raises(calframe.InputError, match=complaint):
        run("path: 'run*.csv'")


@pytest.mark.parametrize(
    ("data", "complaint"),
    [("path: 'none*.csv'", "No file matches"), ("path: [run2.csv, 'run*.csv']", "twice")],
)
def test_a_faulty_list_is_refused(run, data, complaint):
    with pytest.raises(calframe.InputError, match=complaint):
        run(data)
