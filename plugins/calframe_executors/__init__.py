"""The built-in executors: where simulator runs happen."""

from calframe import Executor, hookimpl
from calframe_executors._dask import DaskExecutor
from calframe_executors._local import LocalExecutor
from calframe_executors._serial import SerialExecutor

__all__ = ["DaskExecutor", "LocalExecutor", "SerialExecutor"]


@hookimpl
def calframe_executors() -> dict[str, type[Executor]]:
    """The executors by the names that studies use."""
    return {"serial": SerialExecutor, "local": LocalExecutor, "dask": DaskExecutor}


@hookimpl
def calframe_default(group: str) -> str | None:
    return "serial" if group == "executor" else None
