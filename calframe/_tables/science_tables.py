"""Tables in the files of scientific software: MATLAB, HDF5 and NetCDF.

Each vector is a column. One inside a group or a struct is named by its path, and also by its own
name if no other has that.
"""

import io
import math
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._base.errors import InputError
from calframe._tables.array_tables import NamedArrays
from calframe._tables.cells import Cells, Column
from calframe._tables.decoding import check_expansion, optional
from calframe._tables.names import TextLevels

Load = Callable[[], NDArray[Any]]
# What NetCDF fills an unwritten float with.
_UNWRITTEN = 9.969209968386869e36


class _Vectors(NamedArrays):
    """Arrays that are found by `_find`, and loaded only if they are wanted."""

    def __init__(self, path: Path, raw: bytes) -> None:
        self._path, self._raw = path, raw
        with self._reading():
            found = [
                (place, load)
                for place, shape, load in self._find()
                if len(shape) and math.prod(shape) == max(shape) > 1
            ]
        if not found:
            raise InputError(
                f"{path} holds no vector of two or more values. Save each column by its name."
            )
        short = Counter(place[-1] for place, _ in found)
        self._paths = [self._separator.join(place) for place, _ in found]
        self._short = [
            p[-1] if short[p[-1]] == 1 else own
            for (p, _), own in zip(found, self._paths, strict=True)
        ]
        self._names, self._loads = self._short, [load for _, load in found]

    _separator = "/"

    def _find(self) -> Iterator[tuple[list[str], tuple[int, ...], Load]]:
        raise NotImplementedError

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        asked = {name.lstrip("/"): name for name in names}
        self._names = [asked.get(p, own) for p, own in zip(self._paths, self._short, strict=True)]
        return super().cells(names, levels)

    def _columns(self, indices: Sequence[int]) -> list[Column]:
        return [self._from_array(index, self._loads[index]()) for index in indices]


def _decoded(values: NDArray[Any], attribute: Callable[[str], Any]) -> NDArray[Any]:
    """By the CF conventions: with fill values missing, and packed values unpacked."""
    if values.dtype.kind not in "fiu":
        return values.astype(bytes) if values.dtype.hasobject else values
    marks = [
        np.ravel(own) for own in map(attribute, ("_FillValue", "missing_value")) if own is not None
    ]
    gone = np.isin(values, np.concatenate([*marks, [_UNWRITTEN]]))
    scale, offset = (
        np.ravel(own if (own := attribute(key)) is not None else usual)[0]
        for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    return np.where(gone, np.nan, values.astype(float) * scale + offset)


class Hdf5Table(_Vectors):
    """HDF5, which NetCDF 4 and MATLAB's format 7.3 are too. Other files are never followed."""

    _format = "HDF5"

    def _find(self) -> Iterator[tuple[list[str], tuple[int, ...], Load]]:
        h5py = optional("h5py", "hdf5", f"{self._path} is HDF5, NetCDF 4 or MATLAB 7.3")
        sets: list[Any] = []
        h5py.File(io.BytesIO(self._raw)).visititems(lambda _, own: sets.append(own))
        for own in sets:
            if not isinstance(own, h5py.Dataset) or own.external or own.is_virtual:
                continue
            place, label = own.name.strip("/").split("/"), own.attrs.get("NAME", b"")
            # MATLAB's references and text, and NetCDF's bare dimensions, hold no data.
            if (
                place[0][0] == "#"
                or own.attrs.get("MATLAB_class") == b"char"
                or "not a netCDF var" in str(label)
            ):
                continue
            for field in own.dtype.names or [None]:
                yield (
                    [*place, *[field] * bool(field)],
                    own.shape or (),
                    partial(self._load, own, field),
                )

    def _load(self, own: Any, field: str | None) -> NDArray[Any]:
        check_expansion(self._path, own.size * max(own.dtype.itemsize, 8))
        return _decoded(own[field] if field else own[()], own.attrs.get)


class NetcdfTable(_Vectors):
    """The classic format of NetCDF."""

    _format = "NetCDF"

    def _find(self) -> Iterator[tuple[list[str], tuple[int, ...], Load]]:
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(self._raw), mmap=False) as file:
            for name, own in file.variables.items():
                if own.typecode() != "c":
                    yield [name], own.shape, partial(_decoded, own.data, own.__dict__.get)


class MatlabTable(_Vectors):
    """MATLAB's formats 5 to 7: vectors, cell arrays of text, and the fields of structs."""

    _format, _separator = "a MAT file", "."

    def _find(self) -> Iterator[tuple[list[str], tuple[int, ...], Load]]:
        from scipy.io import loadmat

        self._check_size()
        found = loadmat(io.BytesIO(self._raw), simplify_cells=True)
        yield from _fields([], {name: own for name, own in found.items() if name[:2] != "__"})

    def _check_size(self) -> None:
        """Each variable may be compressed, and states its size at its start."""
        order, place, size = "<" if self._raw[126:128] == b"IM" else ">", 128, 0
        while place + 8 <= len(self._raw):
            kind, length = struct.unpack_from(f"{order}II", self._raw, place)
            if kind == 15:
                start = zlib.decompressobj().decompress(self._raw[place + 8 : place + 4096], 8)
                size += struct.unpack(f"{order}II", start)[1]
            place += 8 + length
        check_expansion(self._path, size)


def _fields(place: list[str], value: Any) -> Iterator[tuple[list[str], tuple[int, ...], Load]]:
    if isinstance(value, list) and value and all(isinstance(own, dict) for own in value):
        value = {key: np.array([own[key] for own in value], dtype=object) for key in value[0]}
    if isinstance(value, dict):
        for name, own in value.items():
            yield from _fields([*place, name], own)
    elif isinstance(value, np.ndarray):
        plain = value.dtype.hasobject and all(np.ndim(own) == 0 for own in value.flat)
        yield place, value.shape, partial(np.array, value.tolist() if plain else value)
