"""What an FMU says of itself."""

import difflib
import hashlib
import zipfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from calframe import InputError


def describe(path: Path) -> Any:
    """FMPy's model description."""
    if find_spec("fmpy") is None:
        raise InputError(f"{path} needs FMPy. Run pip install 'calframe[fmu]'.")
    import fmpy

    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check its name and folder.")
    try:
        return fmpy.read_model_description(path, validate=False)
    except Exception as error:  # FMPy raises plain exceptions
        raise InputError(f"{path} cannot be read as an FMU ({error}). Export it again.") from None


def require_binary(path: Path) -> None:
    import fmpy

    if fmpy.platform not in (platforms := fmpy.supported_platforms(path)):
        way_out = f"Export it for {fmpy.platform}"
        way_out += f", or run: fmpy compile {path}" if "c-code" in platforms else ""
        raise InputError(
            f"{path} has no binary for this platform, {fmpy.platform}; it has "
            f"{', '.join(platforms) or 'none at all'}. {way_out}."
        )


def contents_digest(path: Path) -> str:
    """Of the files inside, so that packing them again changes nothing."""
    digest = hashlib.sha256()
    with zipfile.ZipFile(path) as archive:
        for name in sorted(name for name in archive.namelist() if not name.endswith("/")):
            digest.update(name.encode() + b"\0" + hashlib.sha256(archive.read(name)).digest())
    return digest.hexdigest()


def is_settable(variable: Any) -> bool:
    """Whether a value that is given before the start counts: a parameter's, or a state's."""
    given = variable.start is not None or variable.causality in ("parameter", "input")
    return given and variable.variability != "constant" and variable.initial != "calculated"


def find(path: Path, variables: Sequence[Any], name: str, role: str) -> Any:
    """The variable that serves as a study's `role`."""
    known = {own.name: own for own in variables}
    if name not in known:
        near = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean {near[0]!r}?" if near else f"It has {', '.join([*known][:12])}."
        raise InputError(
            f"{path} has no variable {name!r} for that {role}. {hint} "
            "simulator.variables maps a study's names to the FMU's."
        )
    if role != "response" and not is_settable(known[name]):
        raise InputError(
            f"{name!r} in {path} is computed or constant, so it cannot be that {role}. "
            "Name a parameter, an input or the start of a state."
        )
    return known[name]
