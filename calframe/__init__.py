"""Calibrate computer models against physical measurements.

The names in `__all__`, `calframe.theory` and `calframe.testing` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from calframe._calibrate import calibrate
    from calframe._domain import Domain
    from calframe._errors import CalframeError, ComputationError, InputError, RunFailed
    from calframe._executor import Executor
    from calframe._hooks import hookimpl
    from calframe._interfaces import (
        DiscreteNorm,
        Estimate,
        Estimator,
        FittedSurrogate,
        Minimum,
        Norm,
        Runs,
        Signature,
        Simulator,
        Surrogate,
    )
    from calframe._kernels import Kernel, cholesky
    from calframe._memory import require_memory
    from calframe._native import NativeNorm
    from calframe._observations import Observations
    from calframe._prediction import Prediction
    from calframe._problem import Problem
    from calframe._process import Process
    from calframe._result import Result, load
    from calframe._runner import run
    from calframe._tables import read_columns, read_header
    from calframe._validation import validate

__version__ = "0.1.0"

__all__ = [
    "CalframeError",
    "ComputationError",
    "DiscreteNorm",
    "Domain",
    "Estimate",
    "Estimator",
    "Executor",
    "FittedSurrogate",
    "InputError",
    "Kernel",
    "Minimum",
    "NativeNorm",
    "Norm",
    "Observations",
    "Prediction",
    "Problem",
    "Process",
    "Result",
    "RunFailed",
    "Runs",
    "Signature",
    "Simulator",
    "Surrogate",
    "calibrate",
    "cholesky",
    "hookimpl",
    "load",
    "read_columns",
    "read_header",
    "require_memory",
    "run",
    "validate",
]

# Names load on first use, so that `calframe --help` waits for neither SciPy nor Hydra.
_HOMES = {
    "_calibrate": "calibrate",
    "_domain": "Domain",
    "_errors": "CalframeError ComputationError InputError RunFailed",
    "_executor": "Executor",
    "_hooks": "hookimpl",
    "_interfaces": "DiscreteNorm Estimate Estimator FittedSurrogate Minimum Norm Runs Signature "
    "Simulator Surrogate",
    "_kernels": "Kernel cholesky",
    "_memory": "require_memory",
    "_native": "NativeNorm",
    "_observations": "Observations",
    "_prediction": "Prediction",
    "_problem": "Problem",
    "_process": "Process",
    "_result": "Result load",
    "_runner": "run",
    "_tables": "read_columns read_header",
    "_validation": "validate",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("theory", "testing"):
            return import_module(f"calframe.{name}")
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"calframe.{module}"), name)
        raise AttributeError(f"module 'calframe' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "testing", "theory"]
