"""What an FMU says of itself."""

import hashlib
import zipfile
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


def takes_whole_steps(description: Any) -> bool:
    """Whether its co-simulation cannot stop at just any time. FMPy does not say for FMI 1."""
    stepping = description.coSimulation
    return (
        bool(stepping.fixedInternalStepSize) or not stepping.canHandleVariableCommunicationStepSize
    )


def stated_step(description: Any) -> float | None:
    """The step that the FMU asks for under co-simulation, if any."""
    usual, stepping = description.defaultExperiment, description.coSimulation
    step = stepping and (stepping.fixedInternalStepSize or (usual and usual.stepSize))
    return float(step or 0) or None
