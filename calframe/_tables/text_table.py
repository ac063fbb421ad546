"""Tables in text files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from calframe._base.errors import InputError
from calframe._tables.cells import Cells
from calframe._tables.decoding import NotTextError, decode
from calframe._tables.header_guess import guess_header
from calframe._tables.names import TextLevels
from calframe._tables.text_layout import (
    SEPARATORS,
    Header,
    best_header,
    checked,
    data_columns,
    required,
)


class TextTable:
    """Rows of text with a header somewhere near the top."""

    def __init__(self, path: Path, raw: bytes, encoding: str | None) -> None:
        self._source = str(path)
        try:
            self._lines = decode(path, raw, encoding).split("\n")
        except NotTextError as error:
            raise InputError(f"{error} Save it as CSV or xlsx.") from None

    def header(self, known: Sequence[str]) -> list[str]:
        return required(self._source, locate_header(self._lines, known, {}), known).cells

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        header = checked(self._source, locate_header(self._lines, names, levels), names)
        rows, columns = data_columns(self._source, self._lines, header, levels)
        return Cells(self._source, rows, columns, point_in_doubt=header.separator == ";")


def locate_header(
    lines: Sequence[str],
    names: Sequence[str],
    levels: Mapping[str, TextLevels],
    separators: Sequence[str] = SEPARATORS,
) -> Header | None:
    """The row with the most of `names`, or failing that the one that looks like a header."""
    named = best_header(lines, names, levels, separators) if names else None
    if named and named.found:
        return named
    guess = guess_header(lines, separators)
    return replace(guess, columns={name: [] for name in names}) if guess else named
