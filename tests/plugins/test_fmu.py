"""FMUs that the tests build, against the same models in Python."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import yaml

import calframe
from calframe import InputError

TANK = """
import math, time
from pythonfmu import Fmi2Causality as C, Fmi2Slave, Fmi2Variability as V, Real

class Tank(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.a, self.k, self.pause, self.inflow, self.level = 1.0, 1.0, 0.0, 0.0, 0.0
        for name in ("a", "k", "pause"):
            self.register_variable(Real(name, causality=C.parameter, variability=V.tunable))
        self.register_variable(Real("inflow", causality=C.input))
        self.register_variable(Real("level", causality=C.output))

    def exit_initialization_mode(self):
        time.sleep(self.pause)
        self.level = self.a

    def do_step(self, now, step):
        rest = self.inflow / self.k
        self.level = rest + (self.level - rest) * math.exp(-self.k * step)
        return True
"""
EXCHANGE = """<?xml version="1.0"?>
<fmiModelDescription fmiVersion="2.0" modelName="decay" guid="1" numberOfEventIndicators="0">
<ModelExchange modelIdentifier="decay"/><ModelVariables>
<ScalarVariable name="level" valueReference="0" causality="output"><Real/></ScalarVariable>
<ScalarVariable name="slope" valueReference="1"><Real derivative="1"/></ScalarVariable>
{}</ModelVariables>
<ModelStructure><Derivatives><Unknown index="2"/></Derivatives></ModelStructure>
</fmiModelDescription>"""
PARAMETER = """<ScalarVariable name="{1}" valueReference="{0}" causality="parameter"
variability="fixed"><Real start="1"/></ScalarVariable>"""
T = np.sort(np.random.default_rng(0).uniform(0, 3, 15))
LEVEL = 2 * np.exp(-1.3 * T) + np.random.default_rng(1).normal(0, 0.02, 15)
BOX = {"a": [0.5, 4], "k": [0.2, 3]}


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tank")
    (folder / "tank.py").write_text(TANK)
    subprocess.run(
        [sys.executable, "-m", "pythonfmu", "build", "-f", "tank.py"], cwd=folder, check=True
    )
    return folder / "Tank.fmu"


@pytest.fixture(scope="module")
def exchange(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs a C compiler on Linux")
    folder, source = tmp_path_factory.mktemp("exchange"), Path(__file__).with_name("decay_fmu.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", folder / "decay.so", source], check=True)
    parameters = "".join(PARAMETER.format(*own) for own in enumerate(["a", "k", "limit"], 2))
    with zipfile.ZipFile(folder / "decay.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", EXCHANGE.format(parameters))
        archive.write(folder / "decay.so", "binaries/linux64/decay.so")
    return folder / "decay.fmu"


def study(folder, fmu, options=(), columns=None, **keys):
    columns = columns or {"time": T, "level": LEVEL}
    np.savetxt(folder / "field.csv", np.transpose([*columns.values()]), header=" ".join(columns))
    own = {
        "data": {"path": "field.csv", "response": [*columns][-1]},
        "inputs": [*columns][:-1],
        "parameters": BOX,
        "simulator": {"path": str(fmu), **dict(options)},
        "report": False,
        "output_dir": "outputs",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(own | keys))
    return folder / "study.yaml"


@pytest.mark.parametrize(
    ("kind", "executor"),
    [("tank", "serial"), ("tank", "local"), ("tank", "dask"), ("exchange", "serial")],
)
def test_it_gives_the_answer_of_the_same_model_in_python(tmp_path, request, kind, executor):
    path = study(tmp_path, request.getfixturevalue(kind), executor=executor)
    result = calframe.run(path)
    same = calframe.calibrate(lambda t, a, k: a * np.exp(-k * t), T, LEVEL, parameters=BOX)
    assert result.theta == pytest.approx(same.theta, rel=1e-4)
    assert result.warnings == []
    predicted = calframe.load(result.folder).predict([1.0], "simulator").mean
    assert predicted == pytest.approx(same.predict([1.0], "simulator").mean, rel=1e-4)


def test_forcing_and_other_names(tmp_path, tank):
    t = np.linspace(0, 4, 21)
    # With the inflow t, the level is t/k − 1/k² + (a + 1/k²)·exp(−kt).
    columns = {"t": t, "rain": t, "h": t / 1.3 - 1.3**-2 + (2 + 1.3**-2) * np.exp(-1.3 * t)}
    options = {"variables": {"rain": "inflow", "h": "level"}, "step": 0.005}
    result = calframe.run(study(tmp_path, tank, options, columns, estimator="ols"))
    assert result.theta == pytest.approx({"a": 2, "k": 1.3}, rel=3e-3)
    assert result.diagnostics["rows"]["kind"] == "series"


def test_an_input_that_is_a_parameter_of_the_fmu(tmp_path, exchange):
    a = np.resize([1.0, 3.0], 15)
    columns = {"time": T, "a": a, "level": a * np.exp(-1.3 * T)}
    path = study(tmp_path, exchange, (), columns, parameters={"k": [0.2, 3]}, estimator="ols")
    assert calframe.run(path).theta["k"] == pytest.approx(1.3, rel=1e-6)


def test_a_crash_is_named_and_runs_are_kept_until_the_contents_change(tmp_path, exchange):
    shutil.copy(exchange, fmu := tmp_path / "own.fmu")
    design = {"runs": 20, "per_run": "curve"}
    path = study(tmp_path, fmu, {"values": {"limit": 2.7}}, design=design)
    first = calframe.run(path)
    assert "it crashed (Aborted)" in str(first.warnings)
    assert first.theta == pytest.approx({"a": 2, "k": 1.3}, abs=0.1)
    assert (first.simulator_calls, calframe.run(path).simulator_calls) == (20, 0)
    with zipfile.ZipFile(fmu, "a") as archive:
        archive.writestr("resources/table.txt", "1")
    assert calframe.run(path).simulator_calls == 20


def test_a_crash_at_every_call_is_named(tmp_path, exchange):
    path = study(tmp_path, exchange, {"values": {"limit": 0}}, search={"method": "local"})
    with pytest.raises(calframe.CalframeError, match="it crashed"):
        calframe.run(path)


def test_a_timeout(tmp_path, tank):
    path = study(tmp_path, tank, {"values": {"pause": 60}, "timeout": 0.2}, design={"runs": 4})
    with pytest.raises(calframe.CalframeError, match=r"past its timeout of 0\.2 s"):
        calframe.run(path)


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        ({"variables": {"level": "levl"}}, {}, "no variable 'levl'.*Did you mean 'level'"),
        ({}, {"parameters": {"kk": [0, 1]}}, "no variable 'kk'"),
        ({"values": {"level": 1}}, {}, "computed or constant"),
        ({"start_time": 1}, {}, "before the FMU's start"),
    ],
)
def test_faults_are_named(tmp_path, tank, options, keys, message):
    with pytest.raises(InputError, match=message):
        calframe.run(study(tmp_path, tank, options, **keys))


def test_no_binary_for_this_platform(tmp_path, tank):
    with zipfile.ZipFile(tank) as old, zipfile.ZipFile(tmp_path / "other.fmu", "w") as new:
        new.writestr("modelDescription.xml", old.read("modelDescription.xml"))
        new.writestr("binaries/win32/Tank.dll", "")
    with pytest.raises(InputError, match=r"no binary for this platform.*win32"):
        calframe.run(study(tmp_path, tmp_path / "other.fmu"))


def test_init_lists_its_parameters(exchange, cli):
    assert cli("init", exchange).code == 0
    written = yaml.safe_load(Path("study.yaml").read_text())
    assert list(written["parameters"]) == ["a", "k", "limit"]
    np.savetxt("measurements.csv", np.c_[T, 2 * np.exp(-1.3 * T)], header="time level")
    reply = cli("run", "study.yaml", "~parameters.limit", "estimator=ols", "report=false", "--json")
    assert reply.json()["theta"] == pytest.approx({"a": 2, "k": 1.3}, rel=1e-6)
