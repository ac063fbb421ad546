"""What calamine does not tell of an xls, xlsb or ods workbook: its size, and its error cells.

calamine builds each sheet as a full rectangle, and aborts Python if that does not fit in memory.
It gives an error cell as an empty one.
"""

import io
import posixpath
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from calframe._base.errors import InputError
from calframe._tables.decoding import SHRINK, check_expansion, unpacked

# Excel's codes for errors, which xls and xlsb share.
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_ERRORS[42] = "#N/A"
# The types of xlsb records: a row's start, cells with a value, errors among them, and a sheet.
_ROW, _VALUES, _ERROR_VALUES, _SHEET = 0, range(2, 12), (3, 11), 156
# And a shared text, and a cell that refers to one.
_SHARED_TEXT, _SHARING_CELL = 19, 7


@dataclass
class SheetScan:
    """A sheet's extent from A1, the length of its text, and its blocks of error cells."""

    height: int = 0
    width: int = 0
    characters: int = 0
    errors: list[tuple[range, range, str]] = field(default_factory=list)

    def add(self, rows: range, columns: range, error: str | None = None) -> None:
        self.height, self.width = max(self.height, rows.stop), max(self.width, columns.stop)
        if error:
            self.errors.append((rows, columns, error))


def scan_workbook(path: Path, raw: bytes, most_cells: int) -> dict[str, SheetScan]:
    """Each sheet by name. A workbook that calamine would load beyond the limits is refused."""
    if not raw.startswith(b"PK"):
        sheets = _scan_xls(path, raw)
    else:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "content.xml" not in archive.namelist():
                # Only in xlsb is a sheet loaded alone, and its size is checked then.
                return dict(_scan_xlsb(archive))
            sheets = _OdsScanner().scan(unpacked(archive, "content.xml"))
    check_cells(str(path), sum(scan.height * scan.width for _, scan in sheets), most_cells)
    check_expansion(path, sum(scan.characters for _, scan in sheets))
    return dict(sheets)


def check_cells(source: str, count: int, most_cells: int) -> None:
    if count > most_cells:
        raise InputError(f"{source} spans more than the limit of {most_cells:,} cells. {SHRINK}")


def _one(index: int) -> range:
    return range(index, index + 1)


def _scan_xls(path: Path, raw: bytes) -> list[tuple[str, SheetScan]]:
    import xlrd

    sheets = []
    with xlrd.open_workbook(
        file_contents=raw,
        logfile=io.StringIO(),
        on_demand=True,
        ragged_rows=True,
        ignore_workbook_corruption=True,
    ) as book:
        for index in range(book.nsheets):
            sheet = book.sheet_by_index(index)
            scan = SheetScan(sheet.nrows, sheet.ncols)
            for row in range(sheet.nrows):
                cells = zip(sheet.row_types(row), sheet.row_values(row), strict=True)
                for column, (kind, value) in enumerate(cells):
                    if kind == xlrd.XL_CELL_ERROR:
                        scan.add(_one(row), _one(column), _ERRORS.get(value, "#ERROR!"))
                    elif kind == xlrd.XL_CELL_TEXT:
                        scan.characters += len(value)
            sheets.append((sheet.name, scan))
            book.unload_sheet(index)
    return sheets


def _scan_xlsb(archive: zipfile.ZipFile) -> Iterator[tuple[str, SheetScan]]:
    links = ElementTree.fromstring(unpacked(archive, "xl/_rels/workbook.bin.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    shared = []
    if (texts := "xl/sharedStrings.bin") in archive.namelist():
        records = _records(unpacked(archive, texts))
        shared = [len(body) // 2 for kind, body in records if kind == _SHARED_TEXT]
    for kind, body in _records(unpacked(archive, "xl/workbook.bin")):
        if kind == _SHEET:
            link, rest = _wide_text(body[8:])
            if link in targets:
                member = posixpath.join("xl", targets[link]).lstrip("/")
                yield _wide_text(rest)[0], _scan_xlsb_sheet(unpacked(archive, member), shared)


def _scan_xlsb_sheet(content: bytes, shared: list[int]) -> SheetScan:
    """`shared` has the length of each shared text."""
    scan, row = SheetScan(), 0
    for kind, body in _records(content):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", body)
        elif kind in _VALUES:
            error = _ERRORS.get(body[8], "#ERROR!") if kind in _ERROR_VALUES else None
            scan.add(_one(row), _one(*struct.unpack_from("<I", body)), error)
            if kind == _SHARING_CELL:
                scan.characters += shared[struct.unpack_from("<I", body, 8)[0]]
    return scan


def _records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record's type and body. The type and the length have seven bits to a byte."""
    stream = io.BytesIO(content)

    def number() -> int:
        value = 0
        for shift in range(0, 28, 7):
            (byte,) = stream.read(1)
            value |= (byte & 0x7F) << shift
            if not byte & 0x80:
                break
        return value

    while stream.tell() < len(content):
        yield number(), stream.read(number())


def _wide_text(body: bytes) -> tuple[str, bytes]:
    """The text that follows its length, and what is left after it."""
    end = 4 + 2 * struct.unpack_from("<I", body)[0]
    return body[4:end].decode("utf-16-le", "replace"), body[end:]


class _OdsScanner:
    """Counts repeated rows, cells and spaces without writing them out."""

    def __init__(self) -> None:
        self._sheets: list[tuple[str, SheetScan]] = []
        self._rows = self._columns = range(0)
        self._cell: dict[str, str] = {}
        self._texts: list[str] = []
        self._spaces = 0

    def scan(self, content: bytes) -> list[tuple[str, SheetScan]]:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._texts.append
        parser.EntityDeclHandler = self._refuse_entity
        parser.Parse(content, True)
        return self._sheets

    @staticmethod
    def _refuse_entity(*_: object) -> None:
        raise ValueError("it defines XML entities")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def following(previous: range, key: str) -> range:
            return range(previous.stop, previous.stop + max(int(attributes.get(key, 1)), 1))

        if tag == "table:table":
            self._sheets.append((attributes.get("table:name", ""), SheetScan()))
            self._rows = range(0)
        elif tag == "table:table-row":
            self._rows = following(self._rows, "table:number-rows-repeated")
            self._columns = range(0)
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._columns = following(self._columns, "table:number-columns-repeated")
            self._cell, self._spaces = attributes, 0
            self._texts.clear()
        elif tag == "text:s":
            self._spaces += max(int(attributes.get("text:c", 1)), 1)

    def _end(self, tag: str) -> None:
        if tag not in ("table:table-cell", "table:covered-table-cell"):
            return
        stored = [
            value for key, value in self._cell.items() if "value" in key or key == "table:formula"
        ]
        if not stored:
            return
        text, scan = "".join(self._texts).strip(), self._sheets[-1][1]
        error = None
        if self._cell.get("calcext:value-type") == "error":
            error = text or "#ERROR!"
        scan.add(self._rows, self._columns, error)
        length = self._spaces + len(self._cell.get("table:formula", ""))
        length += max(len(text), len(self._cell.get("office:string-value", "")))
        scan.characters += length * len(self._rows) * len(self._columns)
