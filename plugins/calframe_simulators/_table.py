"""A simulator known only through a table of past runs."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calframe import InputError, Runs, Signature, Simulator, read_columns, read_header

_NUMBER = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*"


@dataclass(frozen=True, kw_only=True)
class TableSimulator(Simulator):
    """Past runs in a file, one to a row.

    Parameters
    ----------
    path : Path
        A table with a column for each input, each parameter and each response.
    columns : mapping, optional
        The table's column for each of the study's names that it spells differently. A response's
        may hold an input's name in braces: "t_h{height}" reads t_h0, t_h1, … as a curve.
    noise_sd : "estimate" or float
        The scatter of the response about a smooth function. With 0 the runs are interpolated.
    decimal, encoding, sheet : optional
        As for `calframe.read_columns`.
    """

    path: Path
    columns: Mapping[str, str] | None = None
    noise_sd: Literal["estimate"] | float = "estimate"
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: int | str | None = None

    def __post_init__(self) -> None:
        sd = self.noise_sd
        if not (sd == "estimate" if isinstance(sd, str) else 0 <= sd < math.inf):
            raise InputError(
                f'simulator.noise_sd must be "estimate" or a finite number ≥ 0, not {sd!r}.'
            )

    def for_study(self, signature: Signature) -> Simulator:
        """The table, read once for all responses."""
        names = [*signature.inputs, *signature.parameters, *signature.responses]
        for name, column in (self.columns or {}).items():
            if name not in names or not isinstance(column, str):
                raise InputError(
                    f"simulator.columns has {name}: {column!r}. It must map one of "
                    f"{', '.join(names)} to a column of the table, in quotes if that has braces."
                )
        return _Read(self, self._read(signature))

    def stored_runs(self, inputs: Sequence[str], parameters: Sequence[str], response: str) -> Runs:
        """Every row of the table. Missing values stay NaN, so that failed runs can be counted."""
        names = Signature(inputs=(*inputs,), parameters=(*parameters,), responses=(response,))
        return self._read(names)[response]

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> ArrayLike:
        """Always refuses: a table has no values between its rows."""
        raise InputError(
            f"The table {self.path} cannot be run at a new θ. It needs a surrogate fitted to its "
            "runs; pass it to calframe.calibrate, which fits one."
        )

    def _column(self, name: str) -> str:
        return (self.columns or {}).get(name, name)

    def _read(self, signature: Signature) -> dict[str, Runs]:
        outputs = {name: self._outputs(name, signature) for name in signature.responses}
        across = {
            name: [self._column(i) for i in signature.inputs if i not in grid]
            for name, (_, grid) in outputs.items()
        }
        parameters = [self._column(name) for name in signature.parameters]
        groups = [*across.values(), parameters, *(columns for columns, _ in outputs.values())]
        names = list(dict.fromkeys(column for group in groups for column in group))
        levels = {self._column(name): own for name, own in signature.levels.items()}
        table = read_columns(self.path, names, decimal=self.decimal, levels=levels, **self._file)
        place = {name: j for j, name in enumerate(names)}

        def take(columns: list[str]) -> NDArray[np.float64]:
            return table[:, [place[column] for column in columns]]

        return {
            name: Runs(
                x=take(across[name]),
                theta=take(parameters),
                y=take(columns) if grid else take(columns)[:, 0],
                noise_sd=self.noise_sd,
                grid=grid,
            )
            for name, (columns, grid) in outputs.items()
        }

    @property
    def _file(self) -> dict[str, Any]:
        return {"encoding": self.encoding, "sheet": self.sheet}

    def _outputs(
        self, response: str, signature: Signature
    ) -> tuple[list[str], dict[str, NDArray[np.float64]]]:
        """The columns of a response, and the grid that they lie on if they are a curve."""
        pattern = self._column(response)
        along = [name for name in signature.inputs if f"{{{name}}}" in pattern]
        if not along:
            return [pattern], {}
        braces = "|".join(re.escape(f"{{{name}}}") for name in along)
        pieces = re.split(f"({braces})", pattern)
        order = [pieces[1::2].index(f"{{{name}}}") + 1 for name in along]
        form = re.compile(_NUMBER.join(map(re.escape, pieces[::2])), re.IGNORECASE)
        known = [self._column(name) for name in signature.parameters]
        matches = filter(None, map(form.fullmatch, read_header(self.path, known, **self._file)))
        found = sorted((tuple(float(match[i]) for i in order), match[0]) for match in matches)
        axes = [np.unique([point[j] for point, _ in found]) for j in range(len(along))]
        if not 2 <= len(found) == len(dict(found)) == math.prod(map(len, axes)):
            raise InputError(
                f"{self.path} has {len(found)} columns like {pattern!r}; a curve needs one for "
                f"each point of a grid of {' and '.join(along)}. Check simulator.columns."
            )
        return [column for _, column in found], dict(zip(along, axes, strict=True))


@dataclass(frozen=True, eq=False)
class _Read(Simulator):
    table: TableSimulator
    runs: dict[str, Runs]

    def stored_runs(self, inputs: Sequence[str], parameters: Sequence[str], response: str) -> Runs:
        return self.runs[response]

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> ArrayLike:
        return self.table.evaluate(x, theta)
