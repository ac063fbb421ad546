"""Tables whose columns are stored as named arrays: Parquet, npz and structured npy."""

import io
import math
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.errors import InputError
from calframe._tables.cells import Cells, Column
from calframe._tables.decoding import check_expansion, unpacked
from calframe._tables.names import TextLevels, check_matches, match_names

# The field in which pandas stores an index that has no name.
_PANDAS_INDEX = "__index_level_0__"


class ColumnError(InputError):
    """An array that cannot be a column, or not of the same table as the others."""


def unusable(path: Path, name: str, held: str) -> ColumnError:
    return ColumnError(f"{path}, column {name!r} holds {held}. Save one number or text per row.")


class NamedArrays(ABC):
    """Columns with no layout to work out."""

    _path: Path
    _names: list[str]
    _format: str

    @abstractmethod
    def _columns(self, indices: Sequence[int]) -> list[Column]:
        """The columns at these places in `_names`."""

    def header(self, expected: Sequence[str]) -> list[str]:
        return self._names

    def end(self, expected: Sequence[str]) -> int | None:
        return None

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        matches = match_names(names, [name.strip() for name in self._names])
        check_matches(str(self._path), matches, self._names)
        with self._reading():
            loaded = self._columns([index for (index,) in matches.values()])
        columns = dict(zip(matches, loaded, strict=True))
        length = len(loaded[0])
        for name, column in columns.items():
            if len(column) != length:
                raise ColumnError(
                    f"{self._path}: column {name!r} has {len(column)} rows, but {names[0]!r} has "
                    f"{length}. Give them one length, with NaN for a missing value."
                )
        if not length:
            raise InputError(f"{self._path} has no rows of data.")
        return Cells(str(self._path), range(1, length + 1), columns)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # damage surfaces as almost any type
            raise InputError(
                f"{self._path} cannot be read as {self._format} ({error}). Save it again."
            ) from None

    def _from_array(self, index: int, array: NDArray[Any]) -> Column:
        if array.ndim == 0 or array.size != max(array.shape):
            raise self._unusable(index, f"an array of shape {array.shape}")
        if array.dtype.kind in "fiu":
            return array.ravel().astype(np.float64)
        if array.dtype.kind in "mM":
            array = np.where(np.isnat(array), "", array.astype(str))
        elif array.dtype.kind not in "bSU":
            raise self._unusable(index, f"values of type {array.dtype}")
        return list(map(cell_text, array.ravel().tolist()))

    def _unusable(self, index: int, what: str) -> InputError:
        return unusable(self._path, self._names[index], what)


class ParquetTable(NamedArrays):
    """A Parquet file, of which only the wanted columns are unpacked."""

    _format = "Parquet"

    def __init__(self, path: Path, raw: bytes) -> None:
        from pyarrow import BufferReader, parquet

        self._path, self._raw = path, raw
        with self._reading():
            schema = parquet.ParquetFile(BufferReader(raw)).schema
            # As a dictionary, a long text that fills a million rows is held once.
            texts = [column.path for column in schema if column.physical_type == "BYTE_ARRAY"]
            self._file = parquet.ParquetFile(
                BufferReader(raw), read_dictionary=texts, page_checksum_verification=True
            )
            fields = self._file.schema_arrow.names
        # pandas' index comes first, where it stands in a CSV file.
        self._fields = sorted(fields, key=lambda name: name != _PANDAS_INDEX)
        self._names = self._fields

    def header(self, expected: Sequence[str]) -> list[str]:
        return ["" if name.startswith("__index_level_") else name for name in self._fields]

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        pairs = zip(self._fields, self.header(names), strict=True)
        self._names = [field if field in names else shown for field, shown in pairs]
        return super().cells(names, levels)

    def _columns(self, indices: Sequence[int]) -> list[Column]:
        import pyarrow as pa

        names = [self._fields[index] for index in indices]
        for index, name in zip(indices, names, strict=True):
            kind = self._file.schema_arrow.field(name).type
            if pa.types.is_nested(kind) or pa.types.is_fixed_size_binary(kind):
                raise self._unusable(index, str(kind))
        metadata = self._file.metadata
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        # Sizes by column would be tighter, but asking for them aborts Python if they are damaged.
        check_expansion(self._path, sum(group.total_byte_size for group in groups))
        check_expansion(self._path, 8 * len(names) * sum(group.num_rows for group in groups))
        try:
            table = self._file.read(columns=names, use_threads=False)
        except (OSError, NotImplementedError):
            table = self._read_in_batches(names)
        return [self._column(table.column(name)) for name in names]

    def _read_in_batches(self, names: Sequence[str]) -> Any:
        """For delta-encoded text, which pyarrow cannot read as a dictionary."""
        from pyarrow import BufferReader, Table, parquet

        file = parquet.ParquetFile(BufferReader(self._raw), page_checksum_verification=True)
        batches, size = [], 0
        for batch in file.iter_batches(64, columns=names, use_threads=False):
            size += batch.nbytes
            check_expansion(self._path, size)
            batches.append(batch)
        return Table.from_batches(batches)

    def _column(self, column: Any) -> Column:
        import pyarrow as pa

        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            return np.array(column.to_numpy(), dtype=np.float64)
        if pa.types.is_duration(column.type):
            return list(map(cell_text, column.cast(pa.duration("us"), safe=False).to_pylist()))
        if pa.types.is_temporal(column.type):
            column = column.cast(pa.string())
        texts: list[str] = []
        for chunk in column.chunks:
            if pa.types.is_dictionary(chunk.type):
                distinct = [*map(cell_text, chunk.dictionary.to_pylist()), ""]
                texts += (distinct[-1 if i is None else i] for i in chunk.indices.to_pylist())
            else:
                texts += map(cell_text, chunk.to_pylist())
        check_expansion(self._path, sum(map(len, texts)))
        return texts


class NumpyTable(NamedArrays):
    """An npz archive of arrays by name, or the fields of structured arrays. Never a pickle."""

    _format = "NumPy arrays"

    def __init__(self, path: Path, raw: bytes) -> None:
        self._path, self._names = path, []
        self._arrays: list[NDArray[Any] | None] = []
        with self._reading():
            if raw.startswith(b"PK"):
                with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                    for name in archive.namelist():
                        if name.endswith(".npy"):
                            self._add(name.removesuffix(".npy"), unpacked(archive, name))
            else:
                self._add("", raw)
                if self._names == [""]:
                    raise InputError(
                        f"{path} is an array with no column names. "
                        "Save it with numpy.savez(file, x=..., y=...)."
                    )

    def _add(self, name: str, content: bytes) -> None:
        file = io.BytesIO(content)
        npy = np.lib.format
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        # The header can claim any size, and NumPy would set that much memory aside.
        check_expansion(self._path, math.prod(shape) * max(dtype.itemsize, 8))
        array = None if dtype.hasobject else npy.read_array(io.BytesIO(content), allow_pickle=False)
        fields = (dtype if array is None else array.dtype).names
        self._names += fields or [name]
        self._arrays += [None if array is None else array[f] for f in fields] if fields else [array]

    def _columns(self, indices: Sequence[int]) -> list[Column]:
        arrays = [array for index in indices if (array := self._arrays[index]) is not None]
        check_expansion(self._path, sum(array.size * max(array.itemsize, 8) for array in arrays))
        return [self._column(index) for index in indices]

    def _column(self, index: int) -> Column:
        array = self._arrays[index]
        if array is None:
            raise self._unusable(index, "pickled Python objects, which are never loaded")
        return self._from_array(index, array)


def cell_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", errors="replace").strip()
    return "" if value is None else str(value).strip()
