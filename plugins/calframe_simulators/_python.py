"""A simulator that is a Python function."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calframe import InputError, Signature, Simulator
from calframe_simulators._arguments import Binding, bind


@dataclass(frozen=True, kw_only=True)
class PythonSimulator(Simulator):
    """Calls `function(x, theta)`, or a function that takes the study's names.

    Parameters
    ----------
    function : callable
        Maps `x` (n, d) and `theta` (q,) to the outputs (n,). One such as f(t, a, k) gets its
        inputs and parameters by name. In a study, "model.py:name".
    vectorized : bool
        If true, `function` takes `theta` (m, q) and returns exactly (m, n).
    retry_failed : bool
        Whether to make again the runs that the store has as failed.
    """

    function: Callable[..., Any]
    vectorized: bool = False
    retry_failed: bool = False
    _binding: ClassVar[Binding | None] = None

    def for_study(self, signature: Signature) -> Simulator:
        """This simulator, once its function is known to fit the study."""
        if (binding := bind(self.function, signature)) is None:
            return self
        told = copy.copy(self)
        object.__setattr__(told, "_binding", binding)
        return told

    @property
    def label(self) -> str:
        """The function's name, for listings of a store."""
        return getattr(self.function, "__qualname__", type(self.function).__name__)

    def fingerprint(self) -> str | None:
        """A digest of the function and of the user's code and values that it reaches."""
        from calframe_simulators._fingerprint import fingerprint

        digest = fingerprint(self.function)
        if digest and self._binding:
            names = self._binding.signature
            digest += f" by name {self._binding.sources} {names.integers} {dict(names.levels)}"
        return f"{digest} vectorized" if digest and self.vectorized else digest

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> ArrayLike:
        """The output at the rows of `x` (n, d) for one `theta` (q,), shape (n,) or (n, k)."""
        return self._batch(x, theta[None])[0] if self.vectorized else self._call(x, theta)

    def evaluate_many(
        self, x: NDArray[np.float64], thetas: NDArray[np.float64]
    ) -> ArrayLike | None:
        """The output for each row of `thetas` from one call, if the function is vectorized."""
        return self._batch(x, thetas) if self.vectorized else None

    def _call(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> Any:
        binding = self._binding
        return binding.call(self.function, x, theta) if binding else self.function(x, theta)

    def _batch(self, x: NDArray[np.float64], thetas: NDArray[np.float64]) -> NDArray[Any]:
        # Not asarray: it would uncover the values that a masked array marks as failed.
        output = self._call(x, thetas)
        output = np.asanyarray(output.detach().cpu() if hasattr(output, "detach") else output)
        expected = (len(thetas), len(x))
        if not x.shape[1] and output.ndim == 2:
            output = output[:, None]
        if output.shape[:2] != expected:
            raise InputError(
                f"The vectorized simulator returned shape {output.shape} at θ = "
                f"{thetas[0].tolist()}; expected {expected}. Return one row for each row of theta "
                "and one column for each row of x, or set simulator.vectorized to false."
            )
        return output
