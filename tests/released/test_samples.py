"""Stores, run folders and pickles of commit 10d48a7, whose simulators have real fingerprints.

Reality is 3x + x² on [0, 1] and the simulator θx, so θ* is 3.75.
"""

import json
import pickle
import shutil
import sys

import numpy as np
import pytest

import calframe
from command_line import ROOT
from released.samples import BUDGET, PROJECT, RUNS, SIMULATORS

SAMPLES = ROOT / "tests" / "stored" / "release_10d48a7"
FUNCTIONS = [name for name in SIMULATORS if name != "command"]


def require_the_same_bytecode(name):
    if name != "command" and sys.version_info[:2] != (3, 11):
        pytest.skip("A function's fingerprint follows its bytecode, which was Python 3.11's.")


@pytest.fixture
def project(tmp_path):
    folder = shutil.copytree(PROJECT, tmp_path / "project")
    shutil.copy(SAMPLES / "runs.sqlite", folder)
    return folder


def rerun(project, name):
    keys = ["store=runs.sqlite", "output_dir=outputs", *SIMULATORS[name], *BUDGET]
    return calframe.run(project / "study.yaml", keys)


def beside(project, name):
    """The sample's run folder, as if it had been made from `project`."""
    folder = shutil.copytree(SAMPLES / name, project / "run")
    with np.load(folder / "model.npz") as file:
        arrays = dict(file)
    index = json.loads(arrays["index"].tobytes())
    index["simulator"] |= {"folder": str(project), "plugins": [str(project / "model.py")]}
    arrays["index"] = np.frombuffer(json.dumps(index).encode(), np.uint8)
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
def test_a_run_folder_still_calls_its_simulator(project, name):
    require_the_same_bytecode(name)
    result = calframe.load(folder := beside(project, name))
    assert result.to_dict() == json.loads((folder / "result.json").read_text())
    with pytest.warns(UserWarning, match="extrapolation"):
        beyond = result.predict([3.0], "simulator")
    # A stored table in its place would warn `tabulated` here.
    assert [warning["code"] for warning in beyond.warnings] == ["extrapolation"]
    assert beyond.mean == pytest.approx([3 * 3.75], abs=1e-3)
    assert result.predict([0.45]).mean == pytest.approx([3 * 0.45 + 0.45**2], abs=1e-3)


def test_pickled_values_load():
    values = pickle.loads((SAMPLES / "values.pickle").read_bytes())
    assert values["result"].predict([0.5], "simulator").mean == pytest.approx([1.5], abs=1e-3)
    assert values["prediction"].mean == pytest.approx([3.75 / 2], abs=1e-3)
    assert values["estimate"] == calframe.Estimate(theta={"slope": 3.0}, distance=1.0)
    assert values["process"].mean(np.array([0.3])) == pytest.approx([np.sin(0.3)], abs=1e-3)
    assert values["process"].covariance(values["data"].x) == pytest.approx(0, abs=1e-9)
    assert values["data"].exact
    assert isinstance(values["error"], calframe.RunFailed)
