"""Files in which scientific software keeps arrays by name, in groups or structs.

Each vector is a column. It is named by its path, and also by its last name if no other has that.
"""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from calframe._base.errors import InputError
from calframe._tables.array_tables import NamedArrays, unusable
from calframe._tables.cells import Cells, Column
from calframe._tables.decoding import check_expansion
from calframe._tables.names import TextLevels, match_names


@dataclass(frozen=True)
class Stored:
    """An array that has not been loaded.

    Attributes
    ----------
    place : sequence of str
        Its groups or structs, and its name.
    load : callable
        Gives its values while the file is open.
    size : int
        The bytes that loading takes.
    held : str or None
        What it holds, if that cannot be a column whatever its shape.
    """

    place: Sequence[str]
    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    size: int
    held: str | None = None

    @property
    def fault(self) -> str | None:
        """What it holds, unless it is a column."""
        count = math.prod(self.shape)
        if self.held or (count > 1 and count == max(self.shape)):
            return self.held
        return {0: "an empty array", 1: "one value"}.get(count, f"an array of shape {self.shape}")


def loaded_size(shape: Sequence[int], item_size: int, chunks: Sequence[int] | None = None) -> int:
    """The bytes of an array as doubles. A chunk is unpacked whole, and may be the larger."""
    return max(math.prod(shape) * max(item_size, 8), math.prod(chunks or ()) * item_size)


class VectorTable(NamedArrays):
    """The file is open only while it is listed or read, and only wanted vectors are loaded."""

    _separator = "/"

    def __init__(self, path: Path, raw: bytes) -> None:
        self._path, self._raw = path, raw
        with self._reading(), self._open() as file:
            arrays = [(array.place, array.fault) for array in self._list(file)]
        self._places = [place for place, fault in arrays if not fault]
        self._others = [(place, fault) for place, fault in arrays if fault]
        if not self._places:
            raise InputError(
                f"{path} holds no vector of two or more values. Save each column by its name."
            )
        uses = Counter(place[-1] for place in self._places)
        self._short = [
            place[-1] if uses[place[-1]] == 1 else self._separator.join(place)
            for place in self._places
        ]
        self._names = self._short

    @abstractmethod
    def _open(self) -> AbstractContextManager[Any]:
        """The library's file, which leaving the context closes."""

    @abstractmethod
    def _list(self, file: Any) -> Iterator[Stored]:
        """Every array in the file, always in the same order."""

    def header(self, expected: Sequence[str]) -> list[str]:
        return self._short

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        asked = {name.lstrip("/"): name for name in names}

        def by_path(place: Sequence[str]) -> str | None:
            return asked.get(self._separator.join(place)) or asked.get("/".join(place))

        pairs = zip(self._places, self._short, strict=True)
        self._names = [by_path(place) or short for place, short in pairs]
        matches = match_names(names, self._names)
        for place, fault in self._others:
            if (name := by_path(place) or asked.get(place[-1])) and not matches[name]:
                raise unusable(self._path, name, fault)
        return super().cells(names, levels)

    def _columns(self, indices: Sequence[int]) -> list[Column]:
        with self._open() as file:
            vectors = [array for array in self._list(file) if not array.fault]
            check_expansion(self._path, sum(vectors[index].size for index in indices))
            return [self._from_array(index, vectors[index].load()) for index in indices]
