"""Read named columns from a table: text, a workbook, Parquet or NumPy arrays."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from calframe._base.errors import InputError
from calframe._tables.array_tables import NumpyTable, ParquetTable
from calframe._tables.cells import Cells, as_labels, to_numbers
from calframe._tables.decoding import SHRINK, check_expansion, read_bytes
from calframe._tables.hdf5_table import Hdf5Table
from calframe._tables.matlab_tables import Matlab73Table, MatlabTable
from calframe._tables.names import TextLevels
from calframe._tables.netcdf_table import NetcdfTable, is_netcdf4
from calframe._tables.reading import Reading
from calframe._tables.text_table import TextTable


class Table(Protocol):
    """What each format provides."""

    def header(self, expected: Sequence[str]) -> list[str]:
        """The cells of the header that holds the most of the `expected` names."""

    def end(self, expected: Sequence[str]) -> int | None:
        """The last line under that header, if another table follows."""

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
    header_row: int | None = None,
    skip_rows: int | Sequence[int] | None = None,
    last_row: int | None = None,
    missing: float | str | Sequence[float | str] | None = None,
) -> NDArray[np.float64]:
    """Read columns from a text table, a workbook, or a file of named arrays.

    The content tells the format. Titles, comments, blank rows, rows of units and other columns are
    skipped. So are rows of means and totals, with a Python warning.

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
    header_row, skip_rows : int, and int or sequence of int, optional
        The line of the header, and the lines to pass over. Both count the file's lines from 1.
    last_row : int, optional
        The table's last line, if something else follows it.
    missing : sequence, optional
        Numbers or texts that stand for no value, such as -9999.

    Returns
    -------
    (rows, len(names)) array
        The columns in the order named, with NaN for a missing value.

    Raises
    ------
    InputError
        If the file is faulty or could be read two ways. The message gives the place and the remedy.

    Examples
    --------
    >>> _ = Path("drop.csv").write_text("ball,height,time\\ngolf,1.5,0.55\\ntennis,3,NA")
    >>> calframe.read_columns("drop.csv", ["height", "time"]).tolist()
    [[1.5, 0.55], [3.0, nan]]
    """
    if isinstance(names, str) or len(names) == 0:
        raise InputError(f"Give a list of one or more columns to read from {path}, not {names!r}.")
    layout: dict[str, Any] = {"header_row": header_row, "skip_rows": skip_rows, "missing": missing}
    reading = Reading(decimal=decimal, encoding=encoding, sheet=sheet, last_row=last_row, **layout)
    listed = {key: TextLevels(key, texts) for key, texts in (levels or {}).items() if key in names}
    with within_memory(path):
        cells = open_table(Path(path), reading).cells(names, listed)
        values = to_numbers(cells, listed, decimal)
        table = np.column_stack([values[name] for name in names])
    for note in cells.notes:
        warnings.warn(f"[file_layout] {note}", stacklevel=2)
    return table


def read_labels(path: str | Path, name: str, **options: Any) -> list[str]:
    """One column as text, with "" for a missing value. The `options` are `read_columns`'s.

    Examples
    --------
    >>> _ = Path("drop.csv").write_text("ball,height,time\\ngolf,1.5,0.55\\ntennis,3,NA")
    >>> calframe.read_labels("drop.csv", "ball")
    ['golf', 'tennis']
    """
    with within_memory(path):
        cells = open_table(Path(path), Reading(**options)).cells(
            [name], {name: TextLevels(name, ())}
        )
        return as_labels(cells.columns[name])


def read_header(
    path: str | Path,
    known: Sequence[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    skip_rows: int | Sequence[int] | None = None,
    last_row: int | None = None,
) -> list[str]:
    """The names of a table's columns, in the file's order and spelling.

    Parameters
    ----------
    path, encoding, sheet, header_row, skip_rows, last_row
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

    Examples
    --------
    >>> _ = Path("drop.csv").write_text("ball,height,time\\ngolf,1.5,0.55\\ntennis,3,NA")
    >>> calframe.read_header("drop.csv")
    ['ball', 'height', 'time']
    """
    if isinstance(known, str):
        raise InputError(f"Give the known columns of {path} as a list, not {known!r}.")
    reading = Reading(
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        skip_rows=skip_rows,
        last_row=last_row,
    )
    with within_memory(path):
        return [name for name in open_table(Path(path), reading).header(known) if name]


@contextmanager
def within_memory(path: object) -> Iterator[None]:
    """For a limit on memory that the reader's own estimate did not know of."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{path} does not fit in the memory that is free. {SHRINK}") from None


@dataclass(frozen=True)
class _Cleaned:
    """A `table` with the `reading`'s missing values emptied."""

    table: Table
    reading: Reading

    def header(self, expected: Sequence[str]) -> list[str]:
        return self.table.header(expected)

    def end(self, expected: Sequence[str]) -> int | None:
        return self.table.end(expected)

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        return self.reading.without_missing(self.table.cells(names, levels))


def open_table(path: Path, reading: Reading) -> Table:
    """The table in a file, whatever its suffix says."""
    raw = read_bytes(path)
    members = _members(path, raw) if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")) else None
    if arrays := _array_format(raw, members or []):
        if reading.header_row or reading.skip_rows or reading.last_row:
            raise InputError(
                f"{path} holds named arrays, and has no lines. "
                "Remove header_row, skip_rows and last_row."
            )
        return _Cleaned(arrays(path, raw), reading)
    if members is None and not raw.startswith(b"\xd0\xcf\x11\xe0"):
        return _Cleaned(TextTable(path, raw, reading), reading)
    from calframe._tables.sheets import OtherSheets, XlsxSheets
    from calframe._tables.workbook import MAX_CELLS, Workbook

    if any(name.endswith("workbook.xml") for name in members or ()):
        return _Cleaned(Workbook(path, XlsxSheets(path, raw), reading), reading)
    if members is None or {"content.xml", "xl/workbook.bin"} & set(members):
        return _Cleaned(Workbook(path, OtherSheets(path, raw, MAX_CELLS), reading), reading)
    raise InputError(f"{path} is an archive other than xlsx, ods or npz. Save it as CSV or xlsx.")


def _array_format(raw: bytes, members: list[str]) -> Callable[[Path, bytes], Table] | None:
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or raw[4:5] == b"\x15"):
        return ParquetTable
    if raw.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in members):
        return NumpyTable
    # MATLAB's format 7.3 is HDF5 behind 512 bytes of its own.
    if b"\x89HDF\r\n\x1a\n" in (raw[:8], raw[512:520]):
        if raw.startswith(b"MATLAB"):
            return Matlab73Table
        return NetcdfTable if is_netcdf4(raw) else Hdf5Table
    if raw.startswith(b"MATLAB 5.0") and raw[126:128] in (b"IM", b"MI"):
        return MatlabTable
    return NetcdfTable if raw.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) else None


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
