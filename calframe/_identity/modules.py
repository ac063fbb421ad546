"""Tells the user's modules from installed ones, and finds the files that make them up."""

import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import CodeType

from calframe._identity.bytecode import imports

# Where release 0.1.0 defined its public names. Stored fingerprints hold these, so never edit them.
_RELEASED_HOMES = """
    calibrate:calibrate domain:Domain errors:CalframeError,ComputationError,InputError,RunFailed
    executor:Executor interfaces:DiscreteNorm,Estimate,Estimator,FittedSurrogate,Minimum,Norm,Runs
    interfaces:Signature,Simulator,Surrogate kernels:Kernel,cholesky memory:require_memory
    native:NativeNorm observations:Observations prediction:Prediction problem:Problem
    process:Process result:Result,load,_restore runner:run tables:read_columns,read_header
    validation:validate
"""
_RELEASED_IN_PLUGIN = {"calframe._identity.watched": "calframe_simulators._watched"}
# The packages that fingerprints take for calframe itself, wherever they are installed.
FRAMEWORK = ("calframe", "calframe_simulators")
# Longer text is not taken for a path; chosen.
LONGEST_PATH = 1000


@cache
def _installed() -> tuple[str, ...]:
    homes = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    homes += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(home, "") for home in homes)


def file_of(module: str | None) -> str | None:
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return file if isinstance(file, str) else None


def is_compiled(module: str | None) -> bool:
    return (file_of(module) or "").endswith(tuple(EXTENSION_SUFFIXES))


def is_library(module: str | None) -> bool:
    """Whether the module of that name is Python's, calframe's or an installed package's."""
    top = (module or "").partition(".")[0]
    if top in FRAMEWORK:
        return True
    if top == "__main__":
        return False
    file = file_of(module) or file_of(top)
    if file is None:
        return top in sys.stdlib_module_names
    return is_installed(file)


def is_installed(file: str) -> bool:
    return file.startswith(_installed()) or "site-packages" in file


def package_contents(module: str) -> list[object]:
    """The version and Python sources of the installed package that `module` belongs to."""
    top = module.partition(".")[0]
    if top in sys.stdlib_module_names or top in FRAMEWORK:
        return []
    package = sys.modules.get(top)
    files = [f for home in getattr(package, "__path__", ()) for f in Path(home).rglob("*.py")]
    files += [Path(file) for file in [file_of(module)] if file]
    version = str(getattr(package, "__version__", ""))
    return [version, *(file.read_bytes() for file in sorted(set(files)) if file.is_file())]


def imported_files(code: CodeType, seen: set[Path] | None = None) -> Iterator[Path]:
    """The user's files that `code` imports when it runs, and those that they import.

    Found on disk, so that it does not matter whether the code has run yet.
    """
    seen = set() if seen is None else seen
    here = Path(code.co_filename).absolute()
    for module, level, names in imports(code):
        if level:
            homes = list(here.parents)[level - 1 : level]
        else:
            homes = [here.parent, *(Path(entry).absolute() for entry in sys.path)]
        parts = module.split(".") if module else []
        candidates = [parts[: i + 1] for i in range(len(parts))] + [[*parts, n] for n in names]
        for candidate in candidates:
            file = _find(homes, candidate)
            if file is None or file in seen or candidate[0] in FRAMEWORK:
                continue
            seen.add(file)
            if is_installed(str(file)):
                continue
            yield file
            inner = compile(file.read_bytes(), file, "exec", dont_inherit=True)
            yield from imported_files(inner, seen)


def _find(homes: list[Path], parts: list[str]) -> Path | None:
    for home in homes:
        stem = home.joinpath(*parts)
        for file in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
            if os.path.isfile(file):
                return file
    return None


def stable_home(module: str | None, qualname: str) -> str | None:
    """The module that a fingerprint records for a class or function.

    It must not follow calframe's private layout, or moving a class would void users' stores.
    """
    if not (module or "").startswith("calframe._"):
        return module
    if module in _RELEASED_IN_PLUGIN:
        return _RELEASED_IN_PLUGIN[module]
    for home, names in (entry.split(":") for entry in _RELEASED_HOMES.split()):
        if qualname.partition(".")[0] in names.split(","):
            return f"calframe._{home}"
    return "calframe"
