"""Functional Mock-up Units as simulators, through FMPy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calframe import Simulator, hookimpl
from calframe_fmu._simulator import FmuSimulator
from calframe_fmu._starter import study_text

__all__ = ["FmuSimulator"]


@hookimpl
def calframe_simulators() -> dict[str, type[Simulator]]:
    return {"fmu": FmuSimulator}


@hookimpl(tryfirst=True)
def calframe_default(group: str, options: Mapping[str, Any]) -> str | None:
    is_fmu = group == "simulator" and str(options.get("path")).lower().endswith(".fmu")
    return "fmu" if is_fmu else None


@hookimpl
def calframe_starter(path: Path, reference: str) -> str | None:
    return study_text(path, reference) if path.suffix.lower() == ".fmu" else None
