"""Correlation between rows: exponential, or a known covariance."""

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from calframe import InputError, NoiseData, NoiseModel, read_columns, read_header
from calframe_noise._shared import Array, Values, input_column


@dataclass(frozen=True)
class Exponential:
    """Correlation exp(−|Δ| / range) within each group, `along` an input or else the rows.

    Given the row before it, each is independent of all earlier ones.
    """

    along: str | None = None

    def check(self, data: NoiseData) -> None:
        _, later, gaps = _neighbours(data, self.along)
        data.refuse(
            np.isin(np.arange(len(data.y)), later[gaps == 0]),
            f"another row has the same {self.along}, so the two would be one measurement. Set "
            "data.group if they are separate series, or remove noise.along to go by row order.",
        )
        if not len(gaps):
            raise InputError(
                f"{data.source}: no group has two rows to correlate. Use noise=normal."
            )

    def guess(self, data: NoiseData, errors: Array) -> float:
        """A first range, from the correlation of neighbours."""
        earlier, later, gaps = _neighbours(data, self.along)
        first = errors[earlier] @ errors[later] / (errors @ errors + 1e-300)
        return -float(np.median(gaps)) / math.log(np.clip(first, 0.2, 0.999))

    def innovation_sd(self, data: NoiseData, values: Values) -> Array:
        return _chain(data, self.along, values["range"])[2]

    def innovations(self, data: NoiseData, errors: Array, values: Values) -> Array:
        before, carried, sd = _chain(data, self.along, values["range"])
        return np.asarray((errors - carried * errors[before]) / sd)

    def matrix(self, data: NoiseData, values: Values) -> Any:
        """The sparse matrix that gives the `innovations`."""
        (before, carried, sd), n = _chain(data, self.along, values["range"]), len(data.y)
        entries, columns = np.column_stack([1 / sd, -carried / sd]), np.c_[np.arange(n), before]
        return sparse.csr_array((entries.ravel(), columns.ravel(), 2 * np.arange(n + 1)), (n, n))

    def describe(self, data: NoiseData, values: Values) -> dict[str, Any]:
        """With the `correlation` of neighbours at the median spacing."""
        gap = float(np.median(_neighbours(data, self.along)[2]))
        return {"along": self.along, "correlation": math.exp(-gap / values["range"])}


@lru_cache(maxsize=4)
def _chain(data: NoiseData, along: str | None, reach: float) -> tuple[Any, Array, Array]:
    """For each row: the one before it, their correlation, and the sd of what is new in it."""
    (earlier, later, gaps), n = _neighbours(data, along), len(data.y)
    before, carried, sd = np.arange(n), np.zeros(n), np.ones(n)
    before[later], carried[later] = earlier, np.exp(-gaps / reach)
    sd[later] = np.sqrt(-np.expm1(-2 * gaps / reach))
    return before, carried, sd


@lru_cache(maxsize=8)
def _neighbours(data: NoiseData, along: str | None) -> tuple[Any, Any, Array]:
    """The earlier and the later row of each pair of neighbours, and the gap between them."""
    place = data.row.astype(float) if along is None else input_column(data, along)
    order = np.lexsort((data.row, place, data.group))
    same = np.diff(data.group[order]) == 0
    return order[:-1][same], order[1:][same], np.diff(place[order])[same]


class KnownNoise(NoiseModel):
    """A known `covariance`: an array, or a file of one, in the order of the data's rows."""

    def __init__(self, *, covariance: Any, priors: Any = None, study_folder: Path = Path()) -> None:
        self.priors, self._where = priors, "noise.covariance"
        if isinstance(covariance, str | Path):
            self._where = str(path := study_folder / Path(covariance).expanduser())
            covariance = _read_matrix(path)
        try:
            self._matrix = np.array(covariance, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError("noise.covariance must be a file, or a square of numbers.") from None

    def for_data(self, data: NoiseData) -> NoiseModel:
        matrix, n, order = self._matrix, len(data.y), np.argsort(data.row)
        if matrix.shape not in ((n, n), (data.total, data.total)):
            raise InputError(
                f"{self._where} has shape {matrix.shape}, but {data.source} has {data.total} rows: "
                f"row {min(*matrix.shape, data.total) + 1} is in one and not the other. Give a row "
                "and a column for each."
            )
        rows = data.row[order] if len(matrix) == data.total else np.arange(n)
        matrix, ordered = matrix[np.ix_(rows, rows)], data.take(order)
        scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
        faults = {
            "has a value that is not a finite number": ~np.isfinite(matrix).all(axis=1),
            "is not symmetric": (np.abs(matrix - matrix.T) > 1e-6 * scale).any(axis=1),
            "is not positive definite": np.arange(1, n + 1) == lapack.dpotrf(matrix, lower=1)[1],
        }
        for fault, faulty in faults.items():
            ordered.refuse(faulty, f"in this row, {self._where} {fault}. Correct it.")
        rank = np.argsort(order)
        return _Matrix(matrix[np.ix_(rank, rank)])


@dataclass(frozen=True, eq=False)
class _Matrix(NoiseModel):
    matrix: Array

    def covariance(self, data: NoiseData, mean: Array, values: Values) -> Array:
        return self.matrix


def _read_matrix(path: Path) -> Any:
    """From an npy file, a table with a header, or bare numbers."""
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        # Between semicolons, a comma is a decimal mark.
        text = text.replace(",", "." if ";" in text else " ").replace(";", " ").replace('"', "")
        matrix = np.loadtxt(text.splitlines(), ndmin=2)
        # A data frame is saved with its columns numbered from 0.
        numbered = len(matrix) == matrix.shape[1] + 1 and np.array_equal(
            matrix[0], np.arange(len(matrix) - 1)
        )
        return matrix[1:] if numbered else matrix
    except OSError as error:
        raise InputError(f"Cannot read noise.covariance, {path}: {error.strerror}.") from None
    except ValueError:
        return read_columns(path, read_header(path))
