"""Read named columns of numbers from a text table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from calframe._cells import to_numbers
from calframe._decoding import NotTextError, read_text
from calframe._errors import InputError
from calframe._layout import data_rows, find_header

_BINARY_SUFFIXES = {".xlsx", ".xlsm", ".ods", ".parquet", ".npz", ".npy"}


def read_columns(
    path: str | Path,
    names: Sequence[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> NDArray[np.float64]:
    """Read columns from a table separated by commas, semicolons, tabs, bars or spaces.

    Titles, comments, blank rows, a row of units and other columns are skipped.

    Parameters
    ----------
    path : str or Path
        The file.
    names : sequence of str
        The columns. Case, spaces and underscores matter only where they tell two columns apart.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers leave it open, as 1,234 does.
    encoding : str, optional
        Needed only for names in a code page other than Windows-1252.

    Returns
    -------
    (rows, len(names)) array
        The columns in the order named, with NaN for a missing value.

    Raises
    ------
    InputError
        If the file is faulty or could be read two ways. The message gives the place and the remedy.
    """
    file = Path(path)
    if isinstance(names, str) or len(names) == 0:
        raise InputError(f"Give a list of one or more columns to read from {file}, not {names!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` must be "." or ",", not {decimal!r}.')
    lines = _read_lines(file, encoding)
    header = find_header(file, lines, names)
    rows = data_rows(file, lines, header)
    columns = [header.columns[name][0] for name in names]

    def place(index: int) -> str:
        row, column = divmod(index, len(names))
        return f"{file}, row {rows[row].line}, column {names[column]!r}"

    cells = [row.cells[column] for row in rows for column in columns]
    values = to_numbers(cells, place, decimal=decimal, semicolons=header.separator == ";")
    return np.array(values, dtype=np.float64).reshape(len(rows), len(names))


def _read_lines(file: Path, encoding: str | None) -> list[str]:
    if file.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(f"{file}: {file.suffix} files are not read. Save it as CSV.")
    try:
        return read_text(file, encoding).split("\n")
    except NotTextError as error:
        raise InputError(f"{error} Save it as CSV.") from None
