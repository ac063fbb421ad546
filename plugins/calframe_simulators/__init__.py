"""The built-in simulators: a Python function, a table of past runs, and an external program."""

from collections.abc import Mapping
from typing import Any

from calframe import Simulator, hookimpl
from calframe_simulators._command import CommandSimulator
from calframe_simulators._python import PythonSimulator
from calframe_simulators._table import TableSimulator

__all__ = ["CommandSimulator", "PythonSimulator", "TableSimulator"]


@hookimpl
def calframe_simulators() -> dict[str, type[Simulator]]:
    """The simulators by the names that studies use."""
    return {"python": PythonSimulator, "table": TableSimulator, "command": CommandSimulator}


@hookimpl
def calframe_default(group: str, options: Mapping[str, Any]) -> str | None:
    if group != "simulator":
        return None
    return "command" if "command" in options else "table" if "path" in options else "python"
