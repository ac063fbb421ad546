"""Tables in HDF5 files, by h5py."""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calframe._tables.decoding import optional
from calframe._tables.vector_tables import Stored, VectorTable, loaded_size

# NetCDF's default fill value for floats, which stays in data that were copied from such a file.
_UNWRITTEN = 9.969209968386869e36


class Hdf5Table(VectorTable):
    """HDF5 that is neither NetCDF 4 nor a MAT file."""

    _format = "HDF5"

    def _open(self) -> Any:
        return open_hdf5(self._path, self._raw, "HDF5")

    def _list(self, file: Any) -> Iterator[Stored]:
        for dataset in datasets(file):
            if "not a netCDF var" not in str(dataset.attrs.get("NAME")):
                yield from stored_arrays(dataset)


def open_hdf5(path: Path, raw: bytes, kind: str) -> Any:
    """The h5py file. One that is still open when Python exits can crash it."""
    return optional("h5py", "hdf5", f"{path} is {kind}").File(io.BytesIO(raw), "r")


def is_local_dataset(member: Any) -> bool:
    """Whether it is a dataset whose values are in this file. Other files are never read."""
    return hasattr(member, "external") and not (member.external or member.is_virtual)


def datasets(file: Any) -> list[Any]:
    members: list[Any] = []
    file.visititems(lambda _, member: members.append(member))
    return list(filter(is_local_dataset, members))


def place_of(dataset: Any) -> list[str]:
    return list(dataset.name.strip("/").split("/"))


def stored_arrays(dataset: Any) -> Iterator[Stored]:
    """The dataset, or each of its fields."""
    shape = (0,) if dataset.shape is None else dataset.shape
    for field in dataset.dtype.names or [None]:
        place = [*place_of(dataset), field] if field else place_of(dataset)
        item_size = (dataset.dtype[field] if field else dataset.dtype).itemsize
        size = loaded_size(shape, item_size, dataset.chunks)
        yield Stored(place, shape, partial(_load, dataset, field), size)


def _load(dataset: Any, field: str | None) -> NDArray[Any]:
    values = dataset[field] if field else dataset[()]
    if values.dtype.kind not in "fiu":
        return np.asarray(values.astype(bytes) if values.dtype.hasobject else values)

    # Instruments' files borrow these attributes from NetCDF, but not its default fill values.
    def attribute(name: str, default: Any) -> NDArray[Any]:
        return np.ravel(dataset.attrs.get(name, default))

    codes = [*attribute("_FillValue", []), *attribute("missing_value", []), _UNWRITTEN]
    gone = np.isin(values, codes)
    limits = attribute(
        "valid_range", [*attribute("valid_min", -np.inf), *attribute("valid_max", np.inf)]
    )
    if limits.dtype.kind in "fiu" and len(limits) == 2:
        gone |= (values < limits[0]) | (values > limits[1])
    unpacked = values.astype(float) * attribute("scale_factor", 1)[0]
    return np.where(gone, np.nan, unpacked + attribute("add_offset", 0)[0])
