"""Stores, run folders and pickles of each release, whose simulators have real fingerprints.

Reality is 3x + x² on [0, 1] and the simulator θx, so θ* is 3.75.
"""

import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

import calframe
from command_line import ROOT
from released.samples import (
    BUDGET,
    MODELS,
    PROJECT,
    RUNS,
    SEQUENTIAL,
    SEQUENTIAL_KEYS,
    SIMULATORS,
    bands,
    plain_values,
)

STORED = ROOT / "tests" / "stored"
RELEASES = ["10d48a7", "d727673"]
# The first release has no samples of sequential designs, noisy models or plain values.
since_second = pytest.mark.parametrize("samples", RELEASES[1:], indirect=True)
FUNCTIONS = [name for name in SIMULATORS if name != "command"]


def require_the_same_bytecode(name):
    if name != "command" and sys.version_info[:2] != (3, 11):
        pytest.skip("A function's fingerprint follows its bytecode, which was Python 3.11's.")


@pytest.fixture(params=RELEASES)
def samples(request):
    return STORED / f"release_{request.param}"


@pytest.fixture
def project(tmp_path, samples):
    folder = shutil.copytree(PROJECT, tmp_path / "project")
    for store in samples.glob("*.sqlite"):
        shutil.copy(store, folder)
    return folder


def rerun(project, name):
    keys = ["store=runs.sqlite", "output_dir=outputs", *SIMULATORS[name], *BUDGET]
    return calframe.run(project / "study.yaml", keys)


def beside(project, sample):
    """The sample's run folder, as if it had been made from `project`."""
    folder = shutil.copytree(sample, project / "run")
    with np.load(folder / "model.npz") as file:
        arrays = dict(file)
    index = json.loads(arrays["index"].tobytes())
    text = json.dumps(index)
    if index["simulator"]:
        text = text.replace(json.dumps(index["simulator"]["folder"])[:-1], f'"{project}')
    arrays["index"] = np.frombuffer(text.encode(), np.uint8)
    np.savez(folder / "model.npz", **arrays)
    return folder


@pytest.mark.parametrize("name", SIMULATORS)
def test_every_stored_run_is_reused(project, name):
    require_the_same_bytecode(name)
    result = rerun(project, name)
    assert (result.simulator_calls, result.diagnostics["surrogate"]["reused_runs"]) == (0, RUNS)
    assert result.theta["slope"] == pytest.approx(3.75, abs=1e-3)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_edit_still_voids_them(project, name):
    model = project / "model.py"
    model.write_text(model.read_text().replace("theta[0] * x", "2 * theta[0] * x"))
    result = rerun(project, name)
    assert result.simulator_calls == RUNS
    assert result.theta["slope"] == pytest.approx(3.75 / 2, abs=1e-3)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_run_folder_still_calls_its_simulator(project, samples, name):
    require_the_same_bytecode(name)
    result = calframe.load(folder := beside(project, samples / name))
    assert result.to_dict() == json.loads((folder / "result.json").read_text())
    with pytest.warns(UserWarning, match="extrapolation"):
        beyond = result.predict([3.0], "simulator")
    # A stored table in its place would warn `tabulated` here.
    assert [warning["code"] for warning in beyond.warnings] == ["extrapolation"]
    assert beyond.mean == pytest.approx([3 * 3.75], abs=1e-3)
    assert result.predict([0.45]).mean == pytest.approx([3 * 0.45 + 0.45**2], abs=1e-3)


def test_pickled_values_load(samples):
    values = pickle.loads((samples / "values.pickle").read_bytes())
    assert values["result"].predict([0.5], "simulator").mean == pytest.approx([1.5], abs=1e-3)
    assert values["prediction"].mean == pytest.approx([3.75 / 2], abs=1e-3)
    assert values["estimate"] == calframe.Estimate(theta={"slope": 3.0}, distance=1.0)
    assert values["process"].mean(np.array([0.3])) == pytest.approx([np.sin(0.3)], abs=1e-3)
    assert values["process"].covariance(values["data"].x) == pytest.approx(0, abs=1e-9)
    assert values["data"].exact
    assert isinstance(values["error"], calframe.RunFailed)


@since_second
@pytest.mark.parametrize("name", SEQUENTIAL)
def test_a_sequential_design_asks_for_the_same_runs(project, name):
    require_the_same_bytecode(name)
    keys = ["output_dir=outputs", *SEQUENTIAL_KEYS, *SEQUENTIAL[name]]
    assert calframe.run(project / "study.yaml", keys).simulator_calls == 0


@since_second
@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_the_bands_that_it_gave(project, samples, name):
    result = calframe.load(folder := beside(project, samples / name))
    assert result.to_dict() == json.loads((folder / "result.json").read_text())
    assert np.allclose(bands(result), json.loads((folder / "bands.json").read_text()), 0, 1e-4)


@since_second
def test_every_kind_of_value_unpickles(samples):
    stored = pickle.loads((samples / "values.pickle").read_bytes())["others"]
    assert [type(value) for value in stored] == [type(value) for value in plain_values()]
    nodes, weights = stored[0].quadrature(1)
    # The domain is 1 to 100 on a log scale, so the mean of log x is log 10.
    assert weights @ np.log(nodes[:, 0]) / weights.sum() == pytest.approx(np.log(10))


def test_pickles_load_before_calframe_is_imported(samples):
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    command = [sys.executable, "-c", script, samples / "values.pickle"]
    assert int(subprocess.run(command, capture_output=True, check=True).stdout) >= 6
