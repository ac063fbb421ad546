"""The plugin system, the contracts in calframe.testing, and the boundary around the core."""

import ast
import runpy
import shutil

import numpy as np
import pytest
import yaml
from numpy.polynomial import Polynomial

import calframe
from calframe import testing
from calframe._registry.registry import Registry
from command_line import EXAMPLES, L2_SLOPE, ROOT, pip, python, write_study

SINGLE_FILE = EXAMPLES / "single_file_plugin"
PACKAGE = EXAMPLES / "plugin_package"
VARIABLES = {"inputs": {"x": (0, 1)}, "parameters": {"slope": (1, 6)}}
BUILT_IN = Registry()
CHECKS = {
    "surrogate": testing.check_surrogate,
    "norm": testing.check_norm,
    "estimator": testing.check_estimator,
}


@pytest.mark.parametrize("penalty", [0, 4])
def test_a_single_file_adds_a_simulator_and_a_norm(cli, penalty):
    result = cli("run", SINGLE_FILE / "study.yaml", f"norm.penalty={penalty}", "--json").json()
    # With f = x² − tx: ∫f² = 1/5 − t/2 + t²/3 and ∫f = 1/3 − t/2.
    t = (1 / 2 + penalty / 3) / (2 / 3 + penalty / 2)
    assert result["theta"] == pytest.approx({"stiffness": 3 + t}, abs=1e-4)
    assert (result["simulator"], result["norm"]) == ("spring", "bias_penalty")


def test_an_installed_package_adds_a_simulator_and_a_norm(cli, tmp_path):
    study = PACKAGE / "study.yaml"
    source = shutil.copytree(PACKAGE, tmp_path / "source")
    pip("install", source, "--target", tmp_path / "site", cwd=tmp_path)
    shutil.rmtree(source)
    reply = python("-m", "calframe", "run", study, "--json", cwd=".", PYTHONPATH=tmp_path / "site")
    x = Polynomial([0, 1])
    shape = x**2 * (3 - x) / 6
    expected = 2 + (x**2 * shape * 0.1 * x).integ()(1) / (x**2 * shape**2).integ()(1)
    assert reply.json()["theta"] == pytest.approx({"compliance": expected}, abs=1e-4)


def test_a_plugins_options_are_checked(cli):
    study = SINGLE_FILE / "study.yaml"
    assert "Did you mean 'penalty'?" in cli("run", study, "norm.penalti=1").error()
    assert "norm.penalty must be a number" in cli("run", study, "norm.penalty=high").error()


def test_a_plugin_file_serves_only_the_study_that_loads_it(cli, tmp_path):
    assert cli("run", SINGLE_FILE / "study.yaml").code == 0
    assert "Unknown norm" in cli("run", write_study(tmp_path), "norm=bias_penalty").error()


def test_the_plugins_command_lists_components(cli):
    reply = cli("plugins", SINGLE_FILE / "my_plugin.py")
    rows = {tuple(line.split()[:2]): line for line in reply.out.splitlines()}
    assert {("simulator", "table"), ("surrogate", "gpytorch"), ("estimator", "ko")} <= set(rows)
    assert "my_plugin.py" in rows["simulator", "spring"]
    assert "preload" in rows["simulator", "spring"]


def test_two_plugins_with_one_name_are_both_named(cli, tmp_path):
    for name in ("first.py", "second.py"):
        shutil.copy(SINGLE_FILE / "my_plugin.py", tmp_path / name)
    message = cli("run", write_study(tmp_path, plugins=["first.py", "second.py"])).error()
    assert all(word in message for word in ("'spring'", "first.py", "second.py"))


HOOK = "import calframe\n@calframe.hookimpl\ndef calframe_{}():\n return {}\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (HOOK.format("norms", "{'l2': calframe.NativeNorm}"), "both calframe and"),
        (HOOK.format("norms", "{'mine': int}"), "subclass of calframe.Norm"),
        (HOOK.format("norms", "{'mine': calframe.Norm}"), "must define discretize()"),
        (HOOK.format("norms", "[calframe.NativeNorm]"), "{name: class}"),
        (HOOK.format("norms", "{'mine': Undefined}"), "Undefined"),
        (HOOK.format("nroms", "{}"), "calframe_nroms"),
        ("def calframe_norms():\n return {}\n", "@calframe.hookimpl"),
        ("import not_installed\n", "not_installed"),
    ],
    ids=["taken", "type", "abstract", "list", "raises", "misspelt", "unmarked", "import"],
)
def test_a_faulty_plugin_gets_one_message(cli, tmp_path, source, words):
    (tmp_path / "faulty.py").write_text(source)
    message = cli("run", write_study(tmp_path, plugins=["faulty.py"])).error()
    assert words in message
    assert "faulty.py" in message


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in CHECKS for name in BUILT_IN.entries[group]]
)
def test_built_in_components_keep_their_contracts(group, name):
    CHECKS[group](BUILT_IN.create(group, name)[1])


@pytest.mark.parametrize(
    "name",
    [n for n, e in BUILT_IN.entries["simulator"].items() if e.plugin == "calframe_simulators"],
)
def test_built_in_simulators_keep_their_contract(tmp_path, name):
    (tmp_path / "runs.csv").write_text("x,slope,y\n0,1,0\n0.5,2,1\n1,6,\n")
    (tmp_path / "line.py").write_text(
        "import json\ngiven = json.load(open('input.json'))\n"
        "values = [given['theta']['slope'] * x for x in given['x']['x']]\n"
        "print('y', *values, sep='\\n', file=open('output.csv', 'w'))\n"
    )
    options = {
        "command": {"command": ["{python}", str(tmp_path / "line.py")]},
        "python": {"function": lambda x, theta: theta[0] * x[:, 0]},
        "table": {"path": tmp_path / "runs.csv"},
    }
    simulator = BUILT_IN.create("simulator", {"name": name, **options[name]})[1]
    testing.check_simulator(simulator, **VARIABLES)


@pytest.mark.parametrize("file", [SINGLE_FILE / "my_plugin.py", PACKAGE / "calframe_beam.py"])
def test_example_plugins_keep_their_contracts(file):
    plugin = runpy.run_path(str(file))
    (simulator,), (norm,) = (plugin[f"calframe_{k}"]().values() for k in ("simulators", "norms"))
    testing.check_simulator(simulator(), **VARIABLES)
    testing.check_norm(norm())


@pytest.mark.parametrize(
    ("output", "rule"),
    [
        (lambda x: x.T, "one value per row"),
        (lambda x: x * np.nan, "finite"),
        (lambda x: np.random.default_rng().random(len(x)), "repeat"),
        (np.cumsum, "order of rows"),
        (lambda x: x - x.mean(), "single row"),
    ],
)
def test_a_broken_simulator_is_rejected(output, rule):
    class Broken(calframe.Simulator):
        def evaluate(self, x, theta):
            return output(x)

    with pytest.raises(AssertionError, match=rule):
        testing.check_simulator(Broken(), **VARIABLES)


@pytest.mark.parametrize(
    ("value", "rule"),
    [
        (lambda f: 1 + np.linalg.norm(f), "zero for zero"),
        (lambda f: 0.0, "positive"),
        (lambda f: f @ f, "scale"),
        (lambda f: np.sum(np.abs(f) ** 0.1) ** 10, "triangle"),
    ],
)
def test_a_broken_norm_is_rejected(value, rule):
    class Broken(calframe.Norm):
        def discretize(self, domain, level):
            return calframe.DiscreteNorm(points=domain.quadrature(level)[0], value=value)

    with pytest.raises(AssertionError, match=rule):
        testing.check_norm(Broken())


@pytest.mark.parametrize(
    ("mean", "variance", "rule"),
    [
        (lambda x: np.sin(3 * x), 1, "float64"),
        (lambda x: x[:, 0], 1, "smooth function"),
        (lambda x: np.sin(3 * x[:, 0]), -1, "negative variance"),
    ],
)
def test_a_broken_surrogate_is_rejected(mean, variance, rule):
    class Broken(calframe.Surrogate, calframe.FittedSurrogate):
        def fit(self, data, rng):
            return self

        def mean(self, x):
            return mean(x)

        def covariance(self, x):
            return variance * np.eye(len(x))

    with pytest.raises(AssertionError, match=rule):
        testing.check_surrogate(Broken())


@pytest.mark.parametrize(("slopes", "rule"), [([5, 5], "near 3"), ([3, 3.01], "repeat")])
def test_a_broken_estimator_is_rejected(slopes, rule):
    answers = iter(slopes)

    class Broken(calframe.Estimator):
        def estimate(self, problem):
            return calframe.Estimate(theta={"slope": next(answers)}, distance=0.0)

    with pytest.raises(AssertionError, match=rule):
        testing.check_estimator(Broken())


def test_a_run_without_gpytorch_never_imports_torch(tmp_path):
    script = (
        "import json, sys, calframe;"
        "result = calframe.run(sys.argv[1]);"
        "print(json.dumps([result.theta['slope'], {'torch', 'gpytorch'}.isdisjoint(sys.modules)]))"
    )
    assert python("-c", script, write_study(tmp_path), cwd=tmp_path).json() == [L2_SLOPE, True]


def imported_names(folder):
    """Every dotted name that the files import, or reach as an attribute of `calframe`."""
    names = set()
    for file in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "calframe":
                names.add(f"calframe.{node.attr}")
    assert names
    return names


def test_the_core_imports_no_plugin():
    names = imported_names(ROOT / "calframe")
    assert [name for name in names if name.startswith(("calframe_", "plugins"))] == []


@pytest.mark.parametrize(
    "folder",
    [*sorted(file.parent for file in ROOT.glob("plugins/*/__init__.py")), SINGLE_FILE, PACKAGE],
    ids=lambda folder: folder.name,
)
def test_plugins_use_only_public_names(folder):
    used = {name.split(".")[1] for name in imported_names(folder) if name.startswith("calframe.")}
    assert "hookimpl" in used
    assert used <= {*calframe.__all__, "testing", "theory"}


def test_a_plugin_can_choose_the_default_surrogate(tmp_path):
    (plugin := tmp_path / "choice.py").write_text(
        "import calframe, calframe_kernel\n"
        "@calframe.hookimpl\n"
        "def calframe_surrogates():\n"
        "    return {'mine': calframe_kernel.KernelSurrogate}\n"
        "@calframe.hookimpl\n"
        "def calframe_default(group, size):\n"
        "    return 'mine' if group == 'field_surrogate' and size > 10 else None\n"
    )

    def chosen(size):
        x = np.linspace(0, 1, size)
        given = {"parameters": {"slope": (1, 6)}, "noise_sd": 0, "plugins": [plugin]}
        result = calframe.calibrate(lambda x, t: t[0] * x[:, 0], x, 3 * x + x**2, **given)
        return result.to_dict()["field_surrogate"]

    assert (chosen(8), chosen(12)) == ("kernel", "mine")


def test_a_study_and_calibrate_have_the_same_default_components():
    listed = yaml.safe_load((ROOT / "conf" / "calframe.yaml").read_text())["defaults"]
    named = {k: v for entry in listed if isinstance(entry, dict) for k, v in entry.items()}
    for group in ("simulator", "estimator", "executor"):
        assert named[group] == BUILT_IN.default(group)


def test_a_class_name_means_one_thing():
    files = [*ROOT.glob("calframe/**/*.py"), *ROOT.glob("plugins/**/*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()
