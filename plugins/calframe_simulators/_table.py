"""A simulator known only through a table of past runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calframe import InputError, Runs, Simulator, read_columns


@dataclass(frozen=True, kw_only=True)
class TableSimulator(Simulator):
    """Past runs in a file, one to a row.

    Parameters
    ----------
    path : Path
        A table with a column for each input, each parameter and the response.
    noise_sd : "estimate" or float
        The scatter of the response about a smooth function. With 0 the runs are interpolated.
    decimal, encoding : str, optional
        As for `calframe.read_columns`.
    """

    path: Path
    noise_sd: Literal["estimate"] | float = "estimate"
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        sd = self.noise_sd
        if not (sd == "estimate" if isinstance(sd, str) else 0 <= sd < math.inf):
            raise InputError(
                f'simulator.noise_sd must be "estimate" or a finite number ≥ 0, not {sd!r}.'
            )

    def stored_runs(self, inputs: Sequence[str], parameters: Sequence[str], response: str) -> Runs:
        """Every row of the table. Missing values stay NaN, so that failed runs can be counted."""
        names = [*inputs, *parameters, response]
        table = read_columns(self.path, names, decimal=self.decimal, encoding=self.encoding)
        d = len(inputs)
        return Runs(x=table[:, :d], theta=table[:, d:-1], y=table[:, -1], noise_sd=self.noise_sd)

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> ArrayLike:
        """Always refuses: a table has no values between its rows."""
        raise InputError(
            f"The table {self.path} cannot be run at a new θ. It needs a surrogate fitted to its "
            "runs; pass it to calframe.calibrate, which fits one."
        )
