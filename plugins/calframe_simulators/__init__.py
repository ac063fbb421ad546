"""The built-in simulators: a Python function, and a table of past runs."""

from calframe import Simulator, hookimpl
from calframe_simulators._python import PythonSimulator
from calframe_simulators._table import TableSimulator

__all__ = ["PythonSimulator", "TableSimulator"]


@hookimpl
def calframe_simulators() -> dict[str, type[Simulator]]:
    """The simulators by the names that studies use."""
    return {"python": PythonSimulator, "table": TableSimulator}
