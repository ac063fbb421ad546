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
from calframe_simulators._curve_files import on_one_grid, run_files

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
    curves : str, optional
        For one file a run: the table's column of file names, or a path with a column's name in
        braces, as in "runs/case_{run}.csv". Paths are relative to the table.
    decimal, encoding, sheet, header_row, skip_rows, last_row, missing : optional
        As for `calframe.read_columns`. With `curves`, `sheet` and the rows are the table's alone.
    """

    path: Path
    columns: Mapping[str, str] | None = None
    noise_sd: Literal["estimate"] | float = "estimate"
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: int | str | None = None
    header_row: int | None = None
    skip_rows: Any = None
    missing: Any = None
    curves: str | None = None
    last_row: int | None = None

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
        if self.curves is not None:
            return self._read_curves(self.curves, signature)
        outputs = {name: self._outputs(name, signature) for name in signature.responses}
        across = {
            name: [self._column(i) for i in signature.inputs if i not in grid]
            for name, (_, grid) in outputs.items()
        }
        parameters = [self._column(name) for name in signature.parameters]
        groups = [*across.values(), parameters, *(columns for columns, _ in outputs.values())]
        names = list(dict.fromkeys(column for group in groups for column in group))
        levels = {self._column(name): labels for name, labels in signature.levels.items()}
        table = read_columns(self.path, names, levels=levels, **self._file | self._numbers)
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
        rows = {
            "header_row": self.header_row,
            "skip_rows": self.skip_rows,
            "last_row": self.last_row,
        }
        return {"encoding": self.encoding, "sheet": self.sheet, **rows}

    @property
    def _numbers(self) -> dict[str, Any]:
        return {"decimal": self.decimal, "missing": self.missing}

    def _read_curves(self, pattern: str, signature: Signature) -> dict[str, Runs]:
        parameters = [self._column(name) for name in signature.parameters]
        files = run_files(self.path, pattern, self._file)
        if not (present := [file for file in files if file.is_file()]):
            raise InputError(
                f"simulator.curves names {files[0]}, and neither that nor any other run's file "
                "exists. Correct it."
            )
        inputs = {name: self._column(name) for name in signature.inputs}
        header = read_header(self.path, [*parameters, *inputs.values()], **self._file)
        listed = {re.sub(r"[\s_]", "", name).casefold() for name in header}
        along = [
            name
            for name, column in inputs.items()
            if re.sub(r"[\s_]", "", column).casefold() not in listed
        ]
        if len(along) != 1:
            raise InputError(
                f"With simulator.curves, one input runs along each file, and {self.path} has the "
                f"others. It lacks {', '.join(along) or 'none of them'}. Add or remove a column."
            )
        across = [column for name, column in inputs.items() if name not in along]
        levels = {self._column(name): labels for name, labels in signature.levels.items()}
        table = read_columns(
            self.path, across + parameters, levels=levels, **self._file | self._numbers
        )
        if len(table) != len(files):
            raise InputError(f"{self.path} has a row that sums up the others. Remove it.")
        names = [inputs[along[0]], *map(self._column, signature.responses)]
        read = {
            file: read_columns(file, names, encoding=self.encoding, **self._numbers)
            for file in present
        }
        grid, curves = on_one_grid([(file, read.get(file)) for file in files])
        x, theta = np.hsplit(table, [len(across)])
        return {
            name: Runs(x=x, theta=theta, y=y, noise_sd=self.noise_sd, grid={along[0]: grid})
            for name, y in zip(signature.responses, curves, strict=True)
        }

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
        parameters = [self._column(name) for name in signature.parameters]
        matches = filter(
            None, map(form.fullmatch, read_header(self.path, parameters, **self._file))
        )
        placed = sorted((tuple(float(match[i]) for i in order), match[0]) for match in matches)
        axes = [np.unique([point[j] for point, _ in placed]) for j in range(len(along))]
        if not 2 <= len(placed) == len(dict(placed)) == math.prod(map(len, axes)):
            raise InputError(
                f"{self.path} has {len(placed)} columns like {pattern!r}; a curve needs one for "
                f"each point of a grid of {' and '.join(along)}. Check simulator.columns."
            )
        return [column for _, column in placed], dict(zip(along, axes, strict=True))


@dataclass(frozen=True, eq=False)
class _Read(Simulator):
    table: TableSimulator
    runs: dict[str, Runs]

    def stored_runs(self, inputs: Sequence[str], parameters: Sequence[str], response: str) -> Runs:
        return self.runs[response]

    def evaluate(self, x: NDArray[np.float64], theta: NDArray[np.float64]) -> ArrayLike:
        return self.table.evaluate(x, theta)
