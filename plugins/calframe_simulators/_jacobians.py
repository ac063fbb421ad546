"""A Python function's exact slopes: from a second function, or by automatic differentiation."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from calframe import InputError
from calframe_simulators._arguments import Binding

Array = NDArray[np.float64]


@dataclass(frozen=True)
class WrittenJacobian:
    """The user's `function` for the slopes, called as `Simulator.jacobian` is."""

    function: Callable[..., Any]
    binding: Binding | None
    vectorized: bool

    def __call__(self, x: Array, theta: Array) -> Any:
        given = theta[None] if self.vectorized else theta
        call = self.function if self.binding is None else partial(self.binding.call, self.function)
        if (slopes := call(x, given)) is None:
            raise InputError("simulator.jacobian returned None. Make it return the slopes.")
        return slopes


@dataclass(frozen=True)
class Differentiated(ABC):
    """A `function` that is written with an array library, and so gets that library's arrays.

    Calling it gives the slopes, as `Simulator.jacobian` does.
    """

    package: ClassVar[str]
    function: Callable[..., Any]
    binding: Binding | None
    vectorized: bool
    responses: tuple[str, ...]

    @property
    def library(self) -> Any:
        try:
            return importlib.import_module(self.package)
        except ImportError:
            raise InputError(
                f"simulator.jacobian is {self.package}, which is not installed. Install it, or "
                "remove simulator.jacobian."
            ) from None

    @abstractmethod
    def convert(self, values: Array) -> Any:
        """`values` as the library's float64 array."""

    @abstractmethod
    def stack(self, columns: list[Any]) -> Any:
        """The `columns` along a new last axis."""

    @abstractmethod
    def differentiate(self, function: Callable[[Any], Any], theta: Any) -> Any:
        """The derivatives of `function` at `theta`, with the parameters on the last axis."""

    def in_float64(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def values(self, x: Array, theta: Array) -> Any:
        """The function's output for `theta` (q,), or (m, q) if it is vectorized."""
        with self.in_float64():
            return self._call(x, theta, self.convert(theta))

    def __call__(self, x: Array, theta: Array) -> Any:
        def outputs(traced: Any) -> Any:
            if self.vectorized:
                return self._as_array(self._call(x, theta[None], traced[None]))[0]
            return self._as_array(self._call(x, theta, traced))

        try:
            with self.in_float64():
                return self.differentiate(outputs, self.convert(theta))
        except (RuntimeError, TypeError, AttributeError) as error:
            first_line = str(error).partition("\n")[0].rstrip(".")
            raise InputError(
                f"{self.package} cannot differentiate the simulator: "
                f"{first_line}. All that depends on θ must be written "
                f"with {self.package}, and not NumPy, math or SciPy. Or remove simulator.jacobian."
            ) from error

    def _call(self, x: Array, theta: Array, traced: Any) -> Any:
        if self.binding is None:
            return self.function(self.convert(x), traced)
        names, values = self.binding.signature, self.binding.values(x, theta)
        discrete = {*names.integers, *names.levels}
        for name in {None, *names.inputs} - discrete:
            values[name] = self.convert(values[name])
        for j, name in enumerate(names.parameters):
            if name not in discrete:
                values[name] = traced[:, j, None] if theta.ndim == 2 else traced[j]
        return self.binding.apply(self.function, values)

    def _as_array(self, output: Any) -> Any:
        """Named outputs as columns in the order of the responses, and a list as one array."""
        if hasattr(output, "_asdict"):
            output = output._asdict()
        if isinstance(output, list | tuple):
            return self.stack(list(output)).swapaxes(0, -1)
        if not isinstance(output, Mapping):
            return output
        keys = {str(key).casefold(): key for key in output} | {str(key): key for key in output}
        matched = [keys.get(name, keys.get(name.casefold())) for name in self.responses]
        return self.stack([output[key] for key in (output if None in matched else matched)])


class _Torch(Differentiated):
    package = "torch"

    def convert(self, values: Array) -> Any:
        return self.library.tensor(values)

    def stack(self, columns: list[Any]) -> Any:
        return self.library.stack(columns, -1)

    def differentiate(self, function: Callable[[Any], Any], theta: Any) -> Any:
        try:
            return self.library.func.jacfwd(function)(theta)
        except RuntimeError:
            # Custom operations and writes into a tensor often have no batched forward mode.
            return self.library.autograd.functional.jacobian(function, theta)


class _Jax(Differentiated):
    package = "jax"

    def in_float64(self) -> AbstractContextManager[Any]:
        jax = self.library
        if hasattr(jax, "enable_x64"):
            return jax.enable_x64(True)
        return importlib.import_module("jax.experimental").enable_x64()

    def convert(self, values: Array) -> Any:
        return self.library.numpy.asarray(values)

    def stack(self, columns: list[Any]) -> Any:
        return self.library.numpy.stack(columns, -1)

    def differentiate(self, function: Callable[[Any], Any], theta: Any) -> Any:
        try:
            return self.library.jacfwd(function)(theta)
        except TypeError:
            # A function with custom_vjp, as ODE solvers often have, has no forward mode.
            return self.library.jacrev(function)(theta)


LIBRARIES: dict[str, type[Differentiated]] = {"torch": _Torch, "jax": _Jax}
