"""Tables in text files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from calframe._base.errors import InputError
from calframe._base.limits import require_memory
from calframe._tables.cells import Cells
from calframe._tables.decoding import SHRINK, NotTextError, decode
from calframe._tables.header_guess import guess_header
from calframe._tables.header_lines import with_matching_header
from calframe._tables.names import TextLevels, match_names
from calframe._tables.reading import Reading
from calframe._tables.table_end import table_end
from calframe._tables.text_layout import (
    SEPARATORS,
    Header,
    best_header,
    checked,
    required,
)
from calframe._tables.text_rows import data_columns

# The memory that reading takes for each line and cell, as Python's strings and lists.
_LINE_BYTES, _CELL_BYTES = 150, 90


class TextTable:
    """Rows of text with a header somewhere near the top."""

    def __init__(self, path: Path, raw: bytes, reading: Reading) -> None:
        self._source, self._row = str(path), reading.header_row
        rows = max(raw.count(b"\n"), raw.count(b"\r"))
        cells = rows + max(raw.count(mark) for mark in (b",", b";", b"\t", b"|"))
        cells = max(cells, min(raw.count(b" "), len(raw) // 4))
        require_memory(
            3 * len(raw) + _LINE_BYTES * rows + _CELL_BYTES * cells, f"Reading {path}", SHRINK
        )
        try:
            text = decode(path, raw, reading.encoding)
        except NotTextError as error:
            raise InputError(f"{error} Save it as CSV or xlsx.") from None
        lines = reading.blanked(self._source, _in_common_form(text).split("\n"))
        self._lines = with_matching_header(lines)

    def header(self, expected: Sequence[str]) -> list[str]:
        header = locate_header(self._lines, expected, {}, SEPARATORS, self._row)
        return required(self._source, header, expected).cells

    def end(self, expected: Sequence[str]) -> int | None:
        header = locate_header(self._lines, expected, {}, SEPARATORS, self._row)
        return table_end(self._lines, header) if header else None

    def cells(self, names: Sequence[str], levels: Mapping[str, TextLevels]) -> Cells:
        header = locate_header(self._lines, names, levels, SEPARATORS, self._row)
        return data_columns(self._source, self._lines, checked(self._source, header, names), levels)


def _in_common_form(text: str) -> str:
    """With comments marked by #, and with no parentheses around names or vectors."""
    top = text[:100_000]
    marked = re.findall(r"^%.*", top, re.MULTILINE)
    # One such line may be a header whose first name is a percentage.
    if top.lstrip("\n").startswith("%") and (
        len(marked) > 1 or re.fullmatch(r"% [^,;\t|]*", marked[0])
    ):
        text = re.sub(r"^%", "#", text, flags=re.MULTILINE)
    if '("' in top:
        text = re.sub(r'^\((".*")\)[ \t]*$', r"\1", text, flags=re.MULTILINE)
    if re.search(r"^[ \t]*[-+.\deE]+[ \t]+\(+[-+.\deE]+ [-+.\deE ]+\)", top, re.MULTILINE):
        text = text.replace("(", " ").replace(")", " ")
    # Files that were joined bring their byte-order marks along.
    return text.replace("\n\ufeff", "\n")


def locate_header(
    lines: Sequence[str],
    names: Sequence[str],
    levels: Mapping[str, TextLevels],
    separators: Sequence[str] = SEPARATORS,
    row: int | None = None,
) -> Header | None:
    """The row with the most of `names`, or failing that the one that looks like a header.

    If the `row` is given, those above it are blank.
    """
    if row is not None:
        return best_header(lines, names, levels, separators, row)
    named = best_header(lines, names, levels, separators) if names else None
    if named and named.matched:
        return named
    guess = guess_header(lines, separators)
    return replace(guess, columns=match_names(names, guess.cells)) if guess else named
