"""Tables in MAT files: vectors, cell arrays, rows of characters, and the fields of structs."""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._tables.decoding import check_expansion
from calframe._tables.hdf5_table import (
    datasets,
    is_local_dataset,
    open_hdf5,
    place_of,
    stored_arrays,
)
from calframe._tables.vector_tables import Stored, VectorTable, loaded_size

# From the MAT-file format: the length of the header, and the type of a compressed variable.
_HEADER_BYTES, _COMPRESSED = 128, 15


class MatlabTable(VectorTable):
    """Formats 5 to 7, by SciPy."""

    _format, _separator = "a MAT file", "."

    def _open(self) -> Any:
        return nullcontext(self._variables)

    def _list(self, file: Any) -> Iterator[Stored]:
        return _fields([], file)

    @cached_property
    def _variables(self) -> dict[str, Any]:
        from scipy.io import loadmat

        self._check_size()
        variables = loadmat(io.BytesIO(self._raw), simplify_cells=True)
        return {name: value for name, value in variables.items() if not name.startswith("__")}

    def _check_size(self) -> None:
        """Each variable may be compressed, and states its size at its start."""
        order, place, size = "<" if self._raw[126:128] == b"IM" else ">", _HEADER_BYTES, 0
        while place + 8 <= len(self._raw):
            kind, length = struct.unpack_from(f"{order}II", self._raw, place)
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(self._raw[place + 8 : place + 4096], 8)
                size += struct.unpack(f"{order}II", start)[1]
            place += 8 + length
        check_expansion(self._path, size)


def _fields(place: list[str], value: Any) -> Iterator[Stored]:
    if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        value = {key: _objects([entry[key] for entry in value]) for key in value[0]}
    if isinstance(value, dict):
        for name, field in value.items():
            yield from _fields([*place, name], field)
    elif isinstance(value, np.ndarray):
        load = partial(_cell_values, value.flat) if value.dtype.hasobject else value.view
        yield Stored(place, value.shape, load, loaded_size(value.shape, value.itemsize))


def _objects(values: list[Any]) -> NDArray[Any]:
    return np.fromiter(values, object, len(values))


def _cell_values(contents: Iterable[Any]) -> NDArray[Any]:
    """The contents of a cell array as a column, in which an empty cell is a missing value."""
    cells = list(map(np.asarray, contents))
    if any(cell.size > 1 for cell in cells):
        return _objects(cells)
    gap = "" if any(cell.dtype.kind == "U" and cell.size for cell in cells) else np.nan
    return np.array([cell.item() if cell.size else gap for cell in cells])


class Matlab73Table(VectorTable):
    """Format 7.3, which is HDF5 with each array transposed and its class in an attribute."""

    _format, _separator = "a MAT file", "."

    def _open(self) -> Any:
        return open_hdf5(self._path, self._raw, "a MAT file of format 7.3")

    def _list(self, file: Any) -> Iterator[Stored]:
        for dataset in datasets(file):
            # The groups #refs# and #subsystem# hold the contents of cells and of objects.
            if not dataset.name.startswith("/#") and "MATLAB_sparse" not in dataset.parent.attrs:
                yield from self._arrays(place_of(dataset), dataset)

    def _arrays(self, place: list[str], dataset: Any) -> Iterator[Stored]:
        kind, shape = _class_of(dataset), dataset.shape[::-1]
        size = loaded_size(shape, dataset.dtype.itemsize, dataset.chunks)
        if dataset.attrs.get("MATLAB_empty"):
            # What it stores is its shape.
            yield Stored(place, (0,), partial(np.empty, 0), 0)
        elif "MATLAB_object_decode" in dataset.attrs:
            yield Stored(place, shape, partial(np.empty, 0), 0, f"a MATLAB object of class {kind}")
        elif kind == "char":
            yield Stored(place, shape[:1], partial(_contents, dataset), size)
        elif dataset.dtype.hasobject:
            yield from self._referred(place, dataset, size)
        elif dataset.dtype.names:
            yield from stored_arrays(dataset)
        else:
            yield Stored(place, shape, partial(_contents, dataset), size)

    def _referred(self, place: list[str], references: Any, size: int) -> Iterator[Stored]:
        """A cell array, or a field of an array of structs."""
        file, shape = references.file, references.shape[::-1]
        first = file[references[(0,) * references.ndim]]
        if references.size == 1 and is_local_dataset(first) and not first.dtype.hasobject:
            yield from self._arrays(place, first)
        elif _class_of(first) == "struct" and not hasattr(first, "dtype"):
            for field in first:
                load = partial(self._load_cells, references, field)
                yield Stored([*place, field], shape, load, size)
        else:
            yield Stored(place, shape, partial(self._load_cells, references, None), size)

    def _load_cells(self, references: Any, field: str | None) -> NDArray[Any]:
        file, contents, size = references.file, [], 0
        for reference in references[()].flat:
            cell = file[reference][field] if field else file[reference]
            if not is_local_dataset(cell) or "MATLAB_object_decode" in cell.attrs:
                return _objects([None] * references.size)
            size += loaded_size(cell.shape, cell.dtype.itemsize, cell.chunks)
            check_expansion(self._path, size)
            contents.append(_contents(cell))
        return _cell_values(contents)


def _class_of(member: Any) -> str:
    kind = member.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _contents(dataset: Any) -> NDArray[Any]:
    """The numbers of an array, or a text for each row of its characters."""
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    values = np.asarray(dataset[()]).T
    if _class_of(dataset) != "char":
        return values
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values])
