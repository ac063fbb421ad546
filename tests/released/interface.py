"""Lists the public interface of whichever calframe is installed, one fact to a line.

It uses public names alone, so it runs on any release. At each release, renew the snapshot, and
check that no line of it has gone:

    python tests/released/interface.py > tests/released/interface.txt
"""

import dataclasses
import importlib
import inspect
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import calframe

PLUGINS = (
    "discrepancies estimators executors fmu gpytorch kernel noise polynomial samplers simulators"
)
MODULES = [
    "calframe",
    "calframe.testing",
    "calframe.theory",
    *(f"calframe_{p}" for p in PLUGINS.split()),
]
PLAIN = (bool, int, float, str, tuple, type(None))
MAPPINGS = [
    "",
    "data.",
    "design.",
    "search.",
    "inputs.position.",
    "parameters.slope.",
    "surrogate.kernel.",
]
# The members whose docstrings say that they are the core's own, and may change.
UNPROMISED = {
    "Estimate": "local",
    "LogDensity": "posterior guesses sums_of_squares",
    "Parameters": "space",
    "Problem": "adopt create field_fit intervals last_search minimiser remembered search setup "
    "working",
    "Process": "kriging",
}


def arguments(name, function):
    parameters = inspect.signature(function).parameters.values()
    public = [p for p in parameters if not p.name.startswith("_")]
    for place, p in enumerate(public):
        yield f"{name} takes {p.name}"
        if p.kind == p.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {p.name} in place {place}"
        if isinstance(p.default, PLAIN):
            yield f"{name} defaults to {p.name}={p.default!r}"
    # The core alone builds these.
    if name not in ("calframe.Problem", "calframe.LogDensity", "calframe.Parameters"):
        starred = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
        required = [p.name for p in public if p.default is p.empty and p.kind not in starred]
        yield f"{name} requires only ({', '.join(sorted(required))})"


def members(name, cls):
    for base in cls.__mro__[1:]:
        if base.__module__ == "builtins" or base.__name__ in calframe.__all__:
            yield f"{name} is a {base.__name__}"
    if issubclass(cls, Exception):
        return
    yield f"{name} leaves abstract only {sorted(getattr(cls, '__abstractmethods__', ()))}"
    yield from arguments(name, cls)
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for member in {*dir(cls), *fields}:
        if not member.startswith("_") or member == "__call__":
            yield f"{name}.{member}"
            if inspect.isroutine(value := getattr(cls, member, None)) and callable(value):
                yield from arguments(f"{name}.{member}", value)


def names():
    for module in map(importlib.import_module, MODULES):
        hooks = [name for name in vars(module) if name.startswith("calframe_")]
        yield from (f"hook {hook}" for hook in hooks)
        for short in module.__all__:
            yield (name := f"{module.__name__}.{short}")
            if inspect.isclass(value := getattr(module, short)):
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from arguments(name, value)
    domain = calframe.Domain({"x": (0, 1)})
    yield from (f"calframe.Domain().{name}" for name in vars(domain) if not name.startswith("_"))


def keys():
    """The keys of a study, as the error for an unknown one lists them."""
    with tempfile.TemporaryDirectory() as folder:
        project = shutil.copytree(Path(__file__).with_name("project"), Path(folder, "project"))
        usual = ["simulator.function=model.py:failing", f"output_dir={folder}", "design.runs=9"]
        for mapping in MAPPINGS:
            try:
                calframe.run(project / "study.yaml", [*usual, f"{mapping}no_such_key=1"])
            except calframe.InputError as error:
                listed = str(error).partition("Choose from: ")[2].rstrip(".")
                yield from (f"key {mapping}{key}" for key in listed.split(", "))


def printed(*words):
    command = [sys.executable, "-m", "calframe", *words]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def commands():
    for command in ["", *re.findall(r"^    (\w+)", printed("--help"), re.M)]:
        usage = printed(*command.split(), "--help")
        flags = re.findall(r"(?:^  |, )(--?[a-z]+)", usage, re.M)
        yield from (" ".join(["command", *command.split(), flag]) for flag in flags)
    for row in printed("plugins").splitlines()[1:]:
        group, name, _, *options = row.replace(",", " ").split()
        yield f"component {group}={name}"
        yield from (f"component {group}={name} takes {option}" for option in options)


def is_promised(fact):
    patterns = (
        rf"calframe\.{owner}(\.| takes | defaults to )({members.replace(' ', '|')})\b"
        for owner, members in UNPROMISED.items()
    )
    return not any(re.match(pattern, fact) for pattern in patterns)


def interface():
    return sorted(filter(is_promised, {*names(), *keys(), *commands()}))


if __name__ == "__main__":
    print("\n".join(interface()))
