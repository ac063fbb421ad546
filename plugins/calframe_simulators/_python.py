"""A simulator that is a Python function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calframe import InputError, Simulator


@dataclass(frozen=True, kw_only=True)
class PythonSimulator(Simulator):
    """Calls `function(x, theta)`.

    Parameters
    ----------
    function : callable
        Maps `x` (n, d) and `theta` (q,) to the outputs (n,). In a study, "model.py:name".
    vectorized : bool
        If true, `function` takes `theta` (m, q) and returns exactly (m, n).
    """

    function: Callable[..., Any]
    vectorized: bool = False

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> ArrayLike:
        """The output at the rows of `x` (n, d) for one `theta` (q,), shape (n,)."""
        if not self.vectorized:
            return self.function(x, theta)
        # Not asarray: it would uncover the values that a masked array marks as failed.
        output = np.asanyarray(self.function(x, theta[None]))
        expected = (1, len(x))
        if output.shape != expected:
            raise InputError(
                f"The vectorized simulator returned shape {output.shape} at θ = {theta.tolist()}; "
                f"expected {expected}. Return one row for each row of theta and one column for "
                "each row of x, or set simulator.vectorized to false."
            )
        return output[0]
