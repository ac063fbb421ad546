"""Tables in NetCDF files of every format, by netCDF4, which applies the format's conventions."""

import re
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._tables.cells import Cells
from calframe._tables.clock import Clock
from calframe._tables.names import TextLevels, match_names
from calframe._tables.vector_tables import Stored, VectorTable, loaded_size

# Names of attributes by which NetCDF 4 marks the HDF5 files that it writes.
_MARKS = (b"_NCProperties\0", b"_Netcdf4Dimid\0", b"_Netcdf4Coordinates\0", b"_nc3_strict\0")
# The C library is not safe for threads, and the outputs of runs may be read in several.
_LOCK = threading.Lock()
# The library reads a classic header in blocks of this many bytes at most.
_HEADER_BLOCK = 4096
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# Any date after 1582, from which on the standard calendar and NumPy's agree.
_ANCHOR = datetime(2000, 1, 1)


def is_netcdf4(raw: bytes) -> bool:
    """Whether an HDF5 file is NetCDF. h5py is not asked, as it may clash with netCDF4's HDF5."""
    return any(mark in raw for mark in _MARKS)


class NetcdfTable(VectorTable):
    """Fill values and those outside the valid range are missing, and packed ones are unpacked."""

    _format = "NetCDF"

    def __init__(self, path: Path, raw: bytes) -> None:
        self._library = import_module("netCDF4")
        self._notes: list[str] = []
        self._clocks: dict[tuple[str, ...], Clock | None] = {}
        super().__init__(path, raw)

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        self._notes, self._clocks = [], {}
        cells = super().cells(names, levels)
        clocks = {
            name: clock
            for name, (index,) in match_names(names, self._names).items()
            if (clock := self._clocks.get(tuple(self._places[index])))
        }
        return replace(cells, notes=self._notes, clocks=clocks)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with _LOCK:
            try:
                file = self._in_memory(self._raw)
            except PermissionError:
                file = self._padded()
            with file:
                yield file

    def _in_memory(self, raw: bytes) -> Any:
        return self._library.Dataset("in memory", memory=raw)

    def _padded(self) -> Any:
        """A classic file with so few values that the header's last block runs past its end."""

        def contents(padding: bytes) -> list[bytes]:
            with self._in_memory(self._raw + padding * _HEADER_BLOCK) as file:
                file.set_auto_maskandscale(False)
                file.set_auto_chartostring(False)
                variables = file.variables.values()
                if sum(variable.size for variable in variables) > len(self._raw):
                    raise ValueError("it is cut short")
                return [variable[...].tobytes() for variable in variables]

        if contents(b"\0") != contents(b"\1"):
            raise ValueError("it is cut short")
        return self._in_memory(self._raw + bytes(_HEADER_BLOCK))

    def _list(self, file: Any) -> Iterator[Stored]:
        groups = [name for name in file.path.split("/") if name]
        for name, variable in file.variables.items():
            dtype, shape, chunks = np.dtype(variable.dtype), variable.shape, variable.chunking()
            for field in dtype.names or [None]:
                place = [*groups, name, field] if field else [*groups, name]
                item_size = (dtype[field] if field else dtype).itemsize
                size = loaded_size(shape, item_size, chunks if isinstance(chunks, list) else None)
                load = partial(self._load, place, variable, field)
                # The last dimension of an array of characters runs along each text.
                yield Stored(place, shape[:-1] if _spells(variable) else shape, load, size)
        for group in file.groups.values():
            yield from self._list(group)

    def _load(self, place: list[str], variable: Any, field: str | None) -> NDArray[Any]:
        variable.set_auto_chartostring(False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = variable[...][field] if field else variable[...]
        for warning in caught:
            if warning.category is UserWarning:
                said = " ".join(str(warning.message).removeprefix("WARNING:").split())
                self._notes.append(
                    f"{self._path}, column {variable.name!r}: {said}. Correct that attribute, "
                    "or list the values that stand for none in `missing`."
                )
        if values.dtype.kind in "fiu":
            self._clocks[tuple(place)] = self._clock(variable)
            return np.ma.filled(values.astype(float), np.nan)
        if values.dtype.kind == "S":
            letters = np.ascontiguousarray(np.ma.filled(values, b""))
            return letters.view(f"S{values.shape[-1]}") if _spells(variable) else letters
        return np.asarray(values.astype(str) if variable.dtype is str else values)

    def _clock(self, variable: Any) -> Clock | None:
        """What the variable counts, if its units are of the form "hours since 2020-01-01"."""
        units = str(getattr(variable, "units", "")).strip()
        calendar = str(getattr(variable, "calendar", "standard")).lower()
        if not re.match(r"\w+\s+since\s", units, re.IGNORECASE):
            return None
        # xarray writes nanoseconds, which cftime does not know.
        readable = re.sub("^nano", "micro", units)
        reference = units.split(maxsplit=2)[2]
        try:
            step = self._library.num2date([0, 1], readable, calendar)
            before = self._library.date2num(_ANCHOR, f"microseconds since {reference}", calendar)
        except (ValueError, TypeError, OverflowError):  # as for months, which have no one length
            return None
        seconds = (step[1] - step[0]).total_seconds() / (1 if readable == units else 1000)
        if calendar not in _REAL_CALENDARS:
            return Clock(seconds, None, f"{units} in the calendar {calendar}")
        return Clock(seconds, np.datetime64(_ANCHOR) - np.timedelta64(int(before), "us"), units)


def _spells(variable: Any) -> bool:
    return bool(variable.dtype == "S1" and variable.ndim > 1)
