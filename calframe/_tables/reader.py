"""Read named columns from a table: text, a workbook, Parquet or NumPy arrays."""

import io
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from calframe._base.errors import InputError
from calframe._tables.array_tables import NumpyTable, ParquetTable
from calframe._tables.cells import Cells, to_numbers
from calframe._tables.decoding import check_expansion, read_bytes
from calframe._tables.names import TextLevels
from calframe._tables.text_table import TextTable


class Table(Protocol):
    """What each format provides."""

    def header(self, known: Sequence[str]) -> list[str]:
        """The cells of the header that holds the most of `known`."""

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        """The columns `names`, of which those in `levels` hold text."""


def read_columns(
    path: str | Path,
    names: Sequence[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    levels: Mapping[str, Sequence[str]] | None = None,
) -> NDArray[np.float64]:
    """Read columns from a text table, an xlsx workbook, a Parquet file or an npz archive.

    The content tells the format. Titles, comments, blank rows, a row of units and other columns
    are skipped.

    Parameters
    ----------
    path : str or Path
        The file.
    names : sequence of str
        The columns. Case, spaces and underscores matter only where they tell two columns apart.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if the numbers leave it open, as 1,234 does.
    encoding : str, optional
        Needed only for text in a code page other than Windows-1252.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. Needed only if several hold the columns.
    levels : mapping of str to sequence of str, optional
        For each column of text, the texts it may hold. A cell is read as its place in that list,
        from 0. Case and outer spaces are ignored where no level matches exactly.

    Returns
    -------
    (rows, len(names)) array
        The columns in the order named, with NaN for a missing value.

    Raises
    ------
    InputError
        If the file is faulty or could be read two ways. The message gives the place and the remedy.
    """
    if isinstance(names, str) or len(names) == 0:
        raise InputError(f"Give a list of one or more columns to read from {path}, not {names!r}.")
    check_decimal(decimal)
    listed = {key: TextLevels(key, texts) for key, texts in (levels or {}).items() if key in names}
    cells = open_table(Path(path), encoding, sheet).cells(names, listed)
    values = to_numbers(cells, listed, decimal)
    return np.column_stack([values[name] for name in names])


def read_header(
    path: str | Path,
    known: Sequence[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> list[str]:
    """The names of a table's columns, in the file's order and spelling.

    Parameters
    ----------
    path, encoding, sheet
        As for `read_columns`.
    known : sequence of str, optional
        Names to look for. The header is the row that holds the most of them. If no row holds
        any, it is the row of text above the numbers, other than a title, a comment or units.

    Returns
    -------
    list of str
        Columns with no name are left out.

    Raises
    ------
    InputError
        If the file is faulty or has no header.
    """
    if isinstance(known, str):
        raise InputError(f"Give the known columns of {path} as a list, not {known!r}.")
    return [name for name in open_table(Path(path), encoding, sheet).header(known) if name]


def check_decimal(decimal: object) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` must be "." or ",", not {decimal!r}.')


def open_table(path: Path, encoding: str | None, sheet: str | int | None) -> Table:
    """The table in a file, whatever its suffix says."""
    raw = read_bytes(path)
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or raw[4:5] == b"\x15"):
        return ParquetTable(path, raw)
    if raw.startswith(b"\x93NUMPY"):
        return NumpyTable(path, raw)
    if not raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return TextTable(path, raw, encoding)
    members = _members(path, raw)
    if any(name.endswith("workbook.xml") for name in members):
        from calframe._tables.workbook import Workbook

        return Workbook(path, raw, sheet)
    if any(name.endswith(".npy") for name in members):
        return NumpyTable(path, raw)
    raise InputError(f"{path} is an archive other than xlsx or npz. Save it as CSV or xlsx.")


def _members(path: Path, raw: bytes) -> list[str]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(
            f"{path} is a damaged archive. Save it as CSV, or copy it again."
        ) from None
    check_expansion(path, sum(member.file_size for member in members))
    return [member.filename for member in members]
