"""Match the column names and text levels that a study lists to those in a file."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from calframe._base.errors import InputError, unknown
from calframe._tables.csv_writer import unguarded
from calframe._tables.decoding import set_option

# Chosen: with more names than this, a message is cut to the length that follows.
_MOST_LISTED, _LONGEST_MESSAGE = 60, 600
# What pandas calls a first column that has no name, which is how it writes an index.
INDEX = "Unnamed: 0"
_IF_GARBLED = f" Garbled text? {set_option('encoding')} to the file's code page, such as cp1251."


def loose(name: str) -> str:
    """What is left of a name without case, spaces and underscores."""
    normal = unicodedata.normalize("NFKC", unguarded(name))
    return re.sub(r"[\s_\u200b\ufeff]+", "", normal).casefold()


def match_names(names: Sequence[str], cells: Sequence[str]) -> dict[str, list[int]]:
    """For each name, the places in `cells` that could be its column.

    Exact matches win, and each column serves one name, so that `t` and `T` stay apart.
    """
    places: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        if cell:
            places.setdefault(loose(cell), []).append(index)
    present, wanted = set(cells), {name: loose(name) for name in names}
    inexact = [key for name, key in wanted.items() if name not in present]
    columns = {}
    for name, key in wanted.items():
        near = places.get(key, [])
        if name in present or (near and inexact.count(key) > 1):
            columns[name] = [index for index in near if cells[index] == name]
        else:
            columns[name] = [index for index in near if cells[index] not in wanted]
        if not columns[name] and (place := _blank_place(key)) is not None:
            columns[name] = [place] if place < len(cells) and not cells[place] else []
    return columns


def _blank_place(key: str) -> int | None:
    """The place of the column with no name that is asked for: as pandas calls it, or by ""."""
    if unnamed := re.fullmatch(r"unnamed:(\d{1,6})", key):
        return int(unnamed[1])
    return None if key else 0


def check_matches(where: str, columns: Mapping[str, Sequence[int]], cells: Sequence[str]) -> None:
    """Refuse a name that has no column, or two."""
    for name, matches in columns.items():
        if not matches:
            named = [shortened(cell) for cell in cells if cell]
            message = f"{where}: {_unknown('column', name, named)}"
            if cells and not cells[0]:
                message += (
                    f" The first column has no name. Call it {INDEX!r}, as in data.columns: "
                    f'{{{name}: "{INDEX}"}}.'
                )
            raise InputError(message if name.isascii() else message + _IF_GARBLED)
        if len(matches) > 1:
            raise InputError(
                f"{where}: columns {matches[0] + 1} and {matches[1] + 1} are "
                f"both named {name!r}. Rename or remove one."
            )


def shortened(text: str, length: int = 60) -> str:
    """As much of a user's text as a message should show."""
    return text if len(text) <= length else f"{text[:length]}…"


def _unknown(what: str, name: str, choices: Sequence[str]) -> str:
    message = str(unknown(what, name, choices))
    return message if len(choices) <= _MOST_LISTED else shortened(message, _LONGEST_MESSAGE)


class TextLevels:
    """The texts that a column may hold, in order."""

    def __init__(self, column: str, listed: Sequence[str]) -> None:
        if isinstance(listed, str):
            raise InputError(f"The levels of {column!r} must be a list, not {listed!r}.")
        self._listed = [str(level) for level in listed]
        self._exact: dict[str, int] = {}
        self._near: dict[str, list[int]] = {}
        for index, level in enumerate(self._listed):
            # Cells lose their outer spaces, so those cannot tell two levels apart.
            if self._exact.setdefault(level.strip(), index) != index:
                raise InputError(f"The levels of {column!r} list {level!r} twice. Remove one.")
            self._near.setdefault(level_key(level), []).append(index)

    def __len__(self) -> int:
        return len(self._listed)

    def matches(self, cell: str) -> list[int]:
        """The place of the level that equals `cell`, or else of all that nearly do."""
        exact = self._exact.get(cell.strip())
        return self._near.get(level_key(cell), []) if exact is None else [exact]

    def fault(self, cell: str) -> str:
        """Why `cell` is not one of the levels."""
        if rivals := [repr(self._listed[index]) for index in self.matches(cell)]:
            return f"{cell!r} could be the level {' or '.join(rivals)}. Spell it as one of them."
        message = _unknown("level", shortened(cell), self._listed)
        if cell.isascii() or "".join(self._listed).isascii():
            return message
        return message + _IF_GARBLED


def even_spaces(text: str) -> str:
    """With single plain spaces, and accents in one form."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def level_key(text: str) -> str:
    """What is left of a level without case and spare spaces."""
    return even_spaces(unguarded(text)).casefold()
