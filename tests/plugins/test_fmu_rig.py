"""Times, events, interfaces, types and stores, on an FMU with closed forms: see rig_fmu.c."""

import inspect
import json
import pickle
import re
import shutil
import subprocess
import sys
import time
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from fmpy import fmi1, fmi2, fmi3
from scipy.signal import lsim

import calframe
from calframe import InputError, RunFailed, Signature
from calframe_fmu import FmuSimulator, _comparison, _host
from calframe_fmu._description import contents_digest

ME, CS, BOTH = ("ModelExchange",), ("CoSimulation",), ("ModelExchange", "CoSimulation")
EULER, WHOLE_STEPS, NO_EXCHANGE, ROUGH_EXCHANGE, SPIN, NO_SLOPES, CHATTER = range(1, 8)
PARAMETER, OUTPUT = 'causality="parameter" variability="fixed"', 'causality="output"'
# In the order of their value references: name, type, attributes, and those of the type.
SCALARS = [
    ("time", "Real", 'causality="independent"', ""),
    *((name, "Real", OUTPUT, "") for name in ("x", "saw", "dose")),
    *((f"slope{i}", "Real", "", 'derivative="{state}"') for i in range(3)),
    *((name, "Real", PARAMETER, 'start="1"') for name in ("k", "rate", "period", "end")),
    ("u", "Real", 'causality="input"', 'start="0"'),
    ("gate", "Boolean", 'causality="input" variability="discrete"', 'start="false"'),
    ("mode", "Enumeration", 'causality="input" variability="discrete"', 'start="1" {modes}'),
    ("echo", "Real", f'{OUTPUT} variability="discrete"', ""),
    ("count", "Integer", f'{OUTPUT} variability="discrete"', ""),
    ("quirk", "Integer", PARAMETER, 'start="0"'),
]
ITEMS = '<Item name="low" value="1"/><Item name="mid" value="2"/><Item name="high" value="3"/>'
ARRAYS = """
<UInt64 name="n" valueReference="17" causality="structuralParameter" start="2"/>
<Float64 name="z" valueReference="18"/>
<Float64 name="w" valueReference="19" causality="parameter" start="1">{0}</Float64>
<Float64 name="v" valueReference="23" causality="input" start="0 0">{0}</Float64>
<Float64 name="y" valueReference="27" causality="output">{0}</Float64>
""".format('<Dimension valueReference="17"/>')
T = np.array([0.013, 0.3, 0.35, 0.777, 0.9, 1.0, 1.61, 2.999])


def variables_xml(version):
    lines = []
    for at, (name, kind, outer, inner) in enumerate(SCALARS):
        inner = inner.format(state=at - 3 if version == 3 else at - 2, modes='declaredType="Mode"')
        head = f'name="{name}" valueReference="{at}" {outer}'
        if version == 3:
            kind = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
            lines.append(f"<{kind} {head} {inner}/>")
        elif version == 2 or name != "time":
            head = head.replace(PARAMETER, 'variability="parameter"') if version == 1 else head
            lines.append(f"<ScalarVariable {head}><{kind} {inner}/></ScalarVariable>")
    return f"<ModelVariables>{''.join(lines)}{ARRAYS if version == 3 else ''}</ModelVariables>"


def description_xml(version, offers, step, varies):
    varies = f'canHandleVariableCommunicationStepSize="{str(varies).lower()}"'
    parts = "".join(
        f'<{part} modelIdentifier="rig" {varies if part in CS else ""}/>' for part in offers
    )
    head, types = 'guid="1" numberOfEventIndicators="1"', f"<EnumerationType>{ITEMS}"
    if version == 1:
        head += ' modelIdentifier="rig" numberOfContinuousStates="3"'
        types, parts = f'<Type name="Mode">{types}</EnumerationType></Type>', ""
        tail = f"<CoSimulation_StandAlone><Capabilities {varies}/></CoSimulation_StandAlone>"
        tail = f"<Implementation>{tail}</Implementation>" if offers == CS else ""
    elif version == 2:
        types = f'<SimpleType name="Mode"><Enumeration>{ITEMS}</Enumeration></SimpleType>'
        tail = "".join(f'<Unknown index="{at}"/>' for at in (5, 6, 7))
        tail = f"<ModelStructure><Derivatives>{tail}</Derivatives></ModelStructure>"
    else:
        head = 'instantiationToken="1"'
        types = f'<EnumerationType name="Mode">{ITEMS}</EnumerationType>'
        tail = "".join(f'<ContinuousStateDerivative valueReference="{at}"/>' for at in (4, 5, 6))
        tail = f'<ModelStructure>{tail}<EventIndicator valueReference="18"/></ModelStructure>'
    step = f'stepSize="{step}"' if step else ""
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="rig" {head}>{parts}'
        f'<TypeDefinitions>{types}</TypeDefinitions><DefaultExperiment stopTime="2" {step}/>'
        f"{variables_xml(version)}{tail}</fmiModelDescription>"
    )


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """Packs the model, for a version of the standard and some interfaces."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs a C compiler on Linux")
    folder, source = tmp_path_factory.mktemp("rig"), Path(__file__).with_name("rig_fmu.c")
    names = re.findall(r"fmi[123][A-Z]\w+", "".join(map(inspect.getsource, (fmi1, fmi2, fmi3))))
    idle = (name.replace("fmi1", "rig_fmi") for name in set(names))
    (folder / "idle.c").write_text(
        "".join(f"__attribute__((weak)) int {name}(void) {{ return 0; }}\n" for name in idle)
    )
    command = ["cc", "-shared", "-fPIC", "-o", "rig.so", source, "idle.c", "-lm"]
    subprocess.run(command, cwd=folder, check=True)

    @cache
    def pack(version=2, offers=ME, step=None, varies=True):
        path = folder / f"rig-{version}-{'-'.join(offers)}-{step}-{varies}.fmu"
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("modelDescription.xml", description_xml(version, offers, step, varies))
            platform = "x86_64-linux" if version == 3 else "linux64"
            archive.write(folder / "rig.so", f"binaries/{platform}/rig.so")
        return path

    return pack


def ready(path, inputs=("time",), responses=("x",), parameters=("k",), levels=None, **options):
    names = {"inputs": inputs, "parameters": parameters, "responses": responses}
    signature = Signature(**names, levels=levels or {}, folder=options.pop("folder", None))
    return FmuSimulator(path=path, **options).for_study(signature)


def at(simulator, *columns, theta=(1.3,)):
    return simulator.evaluate(np.column_stack(columns).astype(float), np.array(theta))


@pytest.mark.parametrize("offers", [ME, CS])
@pytest.mark.parametrize("version", [1, 2, 3])
class TestEveryVersionAndInterface:
    def test_outputs_are_those_at_the_times_and_after_their_events(self, rig, version, offers):
        values = {"rate": 1.7, "period": 0.1}
        simulator = ready(rig(version, offers), responses=("x", "saw", "count"), values=values)
        t = np.r_[T[::-1], 0, T[1]]
        expected = np.c_[np.exp(-1.3 * t), 1.7 * t % 1, np.floor(np.round(10 * t, 9))]
        assert at(simulator, t) == pytest.approx(expected, abs=1e-7)

    def test_forcing_is_linear_or_held_and_levels_go_by_their_words(self, rig, version, offers):
        levels = {"gate": ("true", "False"), "mode": ("high", "1", "mid")}
        step = 0.001 if version == 1 else None  # it takes whole steps, so put the rows on them
        inputs, responses = ("time", "u", "gate", "mode"), ("x", "dose", "echo")
        simulator = ready(rig(version, offers), inputs, responses, levels=levels, step=step)
        t, gate = np.r_[0, T], np.array([1, 1, 0, 1, 0, 0, 1, 0, 1])
        outputs = at(simulator, t, t, 1 - gate, np.arange(9) % 3)
        x = t / 1.3 - 1.3**-2 + (1 + 1.3**-2) * np.exp(-1.3 * t)
        assert outputs[:, 0] == pytest.approx(x, abs=1e-6 if offers == ME else 2e-5)
        assert outputs[:, 1] == pytest.approx(np.r_[0, np.cumsum(gate[:-1] * np.diff(t))], abs=1e-7)
        assert outputs[:, 2].tolist() == (gate * np.resize([3, 1, 2], 9)).tolist()

    def test_a_repeated_time_is_a_jump_in_the_forcing(self, rig, version, offers):
        simulator = ready(rig(version, offers), ("time", "u"), step=0.001 if version == 1 else None)
        t = np.array([0, 0.777, 0.777, 2])
        expected = np.exp(-1.3 * t) + 2 / 1.3 * (1 - np.exp(-1.3 * np.maximum(t - 0.777, 0)))
        assert at(simulator, t, [0, 0, 2, 2]) == pytest.approx(expected, abs=1e-7)


def test_rough_forcing_against_scipy(rig):
    t, u = np.linspace(0, 20, 101), np.random.default_rng(0).normal(size=101)
    expected = lsim(([[-1.3]], [[1]], [[1]], [[0]]), u, t, [1])[1]
    assert at(ready(rig(), ("time", "u")), t, u) == pytest.approx(expected, abs=1e-7)


def test_levels_of_a_setting_go_by_their_words_too(rig):
    simulator = ready(rig(), ("gate",), ("dose",), levels={"gate": ("On", "off")})
    assert at(simulator, [0, 1]) == pytest.approx([2, 0])


@pytest.mark.parametrize("offers", [ME, CS])
def test_an_fmu_that_ends_early(rig, offers):
    simulator = ready(rig(3, offers), responses=("count",), values={"end": 2})
    assert at(simulator, [1.5, 2]).tolist() == [1, 2]
    with pytest.raises(RunFailed, match=r"stopped at the time 2, before 2\.5"):
        at(simulator, [1.5, 2.5])


def test_times_over_ten_decades_and_far_from_zero(rig):
    t = np.logspace(-7, 3, 21)
    simulator = ready(rig(), values={"period": 1e9})
    assert at(simulator, t, theta=[1e5]) == pytest.approx(np.exp(-1e5 * t), abs=1e-7)
    late = ready(rig(), start_time=1.7e9)
    assert at(late, 1.7e9 + T) == pytest.approx(np.exp(-1.3 * T), abs=1e-6)


def test_log_spaced_times_give_the_right_rate(rig):
    t = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 100])
    simulator = {"path": rig(), "values": {"period": 1e9}}
    keys = {"parameters": {"k": {"initial": 10, "bounds": (0.5, 30)}}, "estimator": "ols"}
    result = calframe.calibrate(
        simulator, {"time": t}, {"x": np.exp(-5 * t)}, search={"method": "local"}, **keys
    )
    assert result.theta["k"] == pytest.approx(5, rel=1e-6)
    assert "simulator_notes" not in result.diagnostics


@pytest.mark.parametrize(
    ("quirk", "message"),
    [
        (NO_SLOPES, "fmi2GetDerivatives failed"),
        (CHATTER, r"stalled at the time 1.*simulator\.step"),
    ],
)
def test_a_fault_inside_the_solver_fails_the_run(rig, quirk, message):
    with pytest.raises(RunFailed, match=message):
        at(ready(rig(), values={"quirk": quirk, "rate": 1}), T)


@pytest.mark.parametrize(("varies", "quirk"), [(False, WHOLE_STEPS), (True, WHOLE_STEPS)])
def test_whole_steps_are_interpolated_but_not_across_a_jump(rig, varies, quirk):
    values = {"quirk": quirk, "rate": 0.62, "period": 0.4}
    simulator = ready(rig(2, CS, 0.1, varies), responses=("x", "saw", "count"), values=values)
    t = np.array([0.013, 0.39, 0.4, 1.55, 1.65, 1.75, 2.5])
    x, saw, count = at(simulator, t).T
    assert x == pytest.approx(np.exp(-1.3 * t), abs=2e-5)
    assert saw == pytest.approx(0.62 * np.where(t == 1.65, 1.6, t) % 1, abs=1e-9)
    assert count.tolist() == [0, 0, 1, 3, 4, 4, 6]
    assert ("in whole steps of 0.1" in " ".join(simulator.notes_for_result())) == (not varies)


def test_an_fmu_that_moves_only_at_its_own_steps_gives_no_staircase(rig):
    simulator = ready(rig(2, CS, 0.1, True), values={"quirk": EULER})
    assert at(simulator, T) == pytest.approx(0.87 ** (10 * T), abs=2e-5)
    assert "whose error is not in the intervals" in simulator.notes_for_result()[0]


@pytest.mark.parametrize(
    ("quirk", "words"),
    [
        (EULER, "model exchange was used.*co-simulation was off by 2.[0-9]%"),
        (0, "model exchange was used.*co-simulation agreed"),
        (NO_EXCHANGE, "co-simulation was used.*model exchange did not run.*ExitInitializationMode"),
        (ROUGH_EXCHANGE, "co-simulation was used.*co-simulation converged, while another toler"),
    ],
)
def test_the_converged_interface_is_taken_and_named(rig, quirk, words):
    simulator = ready(rig(2, BOTH, 0.1), values={"quirk": quirk})
    assert re.search(words, simulator.notes_for_result()[0])
    assert at(simulator, T) == pytest.approx(np.exp(-1.3 * T), abs=1e-5)


def test_an_interface_that_is_named_is_taken(rig):
    path, values = rig(2, BOTH, 0.1), {"quirk": EULER}
    stepped = ready(path, values=values, interface="co_simulation")
    assert at(stepped, [1.0]) == pytest.approx(0.87**10)
    exchange = ready(path, values=values, interface="ModelExchange")
    assert at(exchange, [1.0]) == pytest.approx(np.exp(-1.3))
    assert exchange.notes_for_result() == ()
    assert stepped.fingerprint() != exchange.fingerprint()
    assert ready(path, values=values).fingerprint() == exchange.fingerprint()


def test_the_choice_is_made_once_and_travels_to_workers_and_reruns(rig, tmp_path, monkeypatch):
    path, values = rig(2, BOTH, 0.1), {"quirk": NO_EXCHANGE}
    first = ready(path, values=values, folder=tmp_path)
    monkeypatch.setattr(_comparison, "_choices", {})
    with monkeypatch.context() as patch:
        patch.setattr(_host.Host, "run", lambda *_: pytest.fail("The FMU was run again."))
        again = ready(path, values=values, folder=tmp_path)
        sent = pickle.loads(pickle.dumps(first))
    # Without the record, as in a new process with no store.
    for other in (again, sent, ready(path, values=values)):
        assert other.fingerprint() == first.fingerprint()
        assert other.notes_for_result() == first.notes_for_result()


def test_a_timeout_never_decides_the_choice(rig):
    with pytest.raises(InputError, match=r"Raise simulator\.timeout, or set simulator\.interface"):
        ready(rig(2, BOTH, 0.1), values={"quirk": SPIN}, timeout=0.1)


@pytest.mark.parametrize("offers", [ME, CS])
def test_arrays_and_structural_parameters(rig, offers):
    options = {"values": {"n": 3, "w": [5, 6, 7], "v[0]": 0.5}, "variables": {"weight": "w"}}
    names = ("time", "v[2]"), ("y[0]", "y[1]", "y[2]"), ("k", "weight[1]")
    outputs = at(ready(rig(3, offers), *names, **options), T, T**2, theta=[1.3, -2])
    expected = np.outer(np.exp(-1.3 * T), [5, -2, 7]) + np.c_[0.5 + 0 * T, 0 * T, T**2]
    assert outputs == pytest.approx(expected, abs=1e-6)


def test_a_structural_parameter_that_the_study_varies(rig):
    simulator = ready(rig(3), ("time", "n"), ("y[2]",))
    assert at(simulator, [1, 1], [3, 4]) == pytest.approx(np.exp([-1.3, -1.3]))
    with pytest.raises(RunFailed, match=r"Name one from y\[0\] to y\[1\]"):
        at(simulator, [1], [2])


def test_choices_that_could_surprise_are_noted(rig):
    notes = ready(rig(3), responses=("y[1]",), parameters=("quirk",)).notes_for_result()
    assert "such as y[1], were counted from 0" in notes[0]
    assert "only whole numbers for quirk" in notes[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"responses": ("y",)}, r"'y' is not one entry.*from y\[0\] to y\[1\]"),
        ({"parameters": ("w[2]",)}, r"'w\[2\]' is not one entry.*shape \(2,\)"),
        ({"values": {"n": 3, "w": [1, 2]}}, r"values\.w has 2 entries.*shape \(3,\)"),
        ({"values": {"n": 2.5}}, r"values\.n has 2\.5.*a whole number"),
        ({"values": {"mode": "top"}}, "one of low, mid, high"),
        ({"values": {"k": 2}}, "the study varies it too"),
        ({"inputs": ("t", "gate"), "levels": {"gate": ("a", "b")}}, r"gate\.levels has 'a'.*true"),
        ({"interface": "co_simulation"}, "offers only model_exchange"),
        ({"interface": "both"}, "must be auto, model_exchange or co_simulation"),
    ],
)
def test_faults_are_named(rig, options, message):
    with pytest.raises(InputError, match=message):
        ready(rig(3), **options)


def test_init_lists_the_entries_of_arrays(rig, cli):
    assert cli("init", rig(3)).code == 0
    written = yaml.safe_load(Path("study.yaml").read_text())
    assert list(written["parameters"])[-2:] == ["w[0]", "w[1]"]
    assert list(written["inputs"]) == ["time", "u", "v[0]", "v[1]"]
    assert written["data"]["response"][-2:] == ["y[0]", "y[1]"]


def living(processes):
    alive = []
    for process in processes:
        with suppress(psutil.Error):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return met


@pytest.mark.parametrize("ending", ["kill", "timeout"])
def test_nothing_of_a_busy_fmu_outlives_its_study_or_its_timeout(rig, tmp_path, ending):
    script = f"""
import numpy as np, calframe, calframe_fmu
names = calframe.Signature(inputs=("time",), parameters=("k",), responses=("x",), folder=Path())
options = dict(values={{"quirk": {SPIN}}}, timeout={1 if ending == "timeout" else 600})
simulator = calframe_fmu.FmuSimulator(path=Path({str(rig())!r}), **options).for_study(names)
try:
    simulator.evaluate(np.ones((1, 1)), np.ones(1))
except calframe.RunFailed:
    input()
"""
    command = [sys.executable, "-c", f"from pathlib import Path\n{script}"]
    with psutil.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE) as study:
        family = set()

        def all_started():
            """The worker, its guard, and the process that the FMU starts."""
            family.update(study.children(recursive=True))
            return len(living(family)) >= 3

        try:
            assert wait_until(all_started)
            if ending == "kill":
                study.kill()
            assert wait_until(lambda: not living(family))
            assert ending == "kill" or study.poll() is None
        finally:
            for process in living([study, *family]):
                process.kill()


def test_stored_runs_keep_their_interface_and_outlast_the_unpacked_copy(rig, tmp_path):
    def calibrate(**options):
        simulator = {"path": rig(2, BOTH, 0.1), "values": {"quirk": EULER}, **options}
        keys = {"design": {"runs": 10, "per_run": "curve"}, "store": tmp_path / "runs.sqlite"}
        data = {"time": T}, {"x": np.exp(-1.3 * T)}
        return calframe.calibrate(
            simulator, *data, parameters={"k": (1, 2)}, estimator="ols", **keys
        )

    stepped = calibrate(interface="co_simulation")
    assert stepped.theta["k"] == pytest.approx(10 * (1 - np.exp(-0.13)), abs=2e-3)
    chosen = calibrate()
    assert (chosen.theta["k"], chosen.simulator_calls) == (pytest.approx(1.3, abs=2e-3), 10)
    shutil.rmtree(tmp_path / "runs_files")
    again = calibrate()
    assert again.simulator_calls == 0
    assert again.diagnostics["simulator_notes"] == chosen.diagnostics["simulator_notes"]


def released_fingerprint(path, time, step):
    """As release d727673 wrote it."""
    wiring = (
        f"_Wiring(digest={contents_digest(path)!r}, time={time}, forcing={{}}, "
        f"settings={{'rate': {0 if time is None else 1}}}, parameters=['k'], outputs=['x'], "
        f"texts={{}}, start=0.0, stop=2.0, step={step})"
    )
    return json.dumps([wiring, None, 1e-10])


@pytest.mark.parametrize(
    ("offers", "step", "inputs", "options", "reused"),
    [
        (ME, None, ("rate",), {}, True),
        (CS, 0.1, ("rate",), {}, True),
        (BOTH, 0.1, ("rate",), {"interface": "co_simulation"}, True),
        (BOTH, 0.1, ("rate",), {}, False),
        (CS, 0.3, ("rate",), {}, False),
        (ME, None, ("time", "rate"), {}, False),
        (CS, 0.1, ("time", "rate"), {}, False),
    ],
)
def test_the_released_identity_stays_only_where_its_runs_were_right(
    rig, offers, step, inputs, options, reused
):
    path = rig(2, offers, step)
    simulator = ready(path, inputs, **options)
    released = released_fingerprint(path, 0 if "time" in inputs else None, step)
    assert (simulator.fingerprint() == released) == reused
    if not reused:
        # With no flaw named, the core would adopt them all after checking one.
        assert simulator.provenance().released == released
        assert simulator.provenance().flaw
