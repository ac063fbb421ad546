"""Turn a user's file into text, whichever way their editor or spreadsheet encoded it."""

import codecs
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calframe._base.errors import InputError

if TYPE_CHECKING:
    from zipfile import ZipFile

# Chosen: far more than a calibration uses, and little enough to hold in memory.
MAX_BYTES = 256 * 2**20
SHRINK = "Keep only the rows and columns that the study needs."

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or archive (xlsx, ods, npz, zip)",
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
    b"\x1f\x8b": "a compressed file",
}


class NotTextError(InputError):
    """A binary file where text was expected. The caller knows which format to ask for."""


def set_option(name: str) -> str:
    """The start of a sentence that names a reader option wherever it can be given."""
    return f"Set data.{name} (or simulator.{name}, or --{name.replace('_', '-')})"


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, without a byte-order mark and with every line end as a newline.

    Parameters
    ----------
    path : Path
        The file.
    encoding : str, optional
        Used if the file has no byte-order mark. By default UTF-16 is recognised by its zero
        bytes, and what is not valid UTF-8 is read as Windows-1252.

    Raises
    ------
    InputError
        If the file is missing, unreadable, too large, binary or not in that encoding.
    """
    return decode(path, read_bytes(path), encoding)


def decode(path: Path, raw: bytes, encoding: str | None) -> str:
    """As `read_text`, for the bytes `raw` that were read from `path`."""
    for signature, kind in _BINARY_FORMATS.items():
        if raw.startswith(signature):
            raise NotTextError(f"{path} is {kind}, not text.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    text = _decode(path, raw, marked or encoding or _unmarked_utf16(raw))
    if "\0" in text:
        raise NotTextError(f"{path} holds binary data, not text.")
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, limit: int | None = None, remedy: str = SHRINK) -> bytes:
    """The content of a file of at most `limit` bytes, by default `MAX_BYTES`."""
    limit = limit or MAX_BYTES
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if path.stat().st_size <= limit:
            # A pipe has no size until it is read.
            with path.open("rb") as file:
                if len(raw := file.read(limit + 1)) <= limit:
                    return raw
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB. {remedy}")


def check_expansion(path: object, size: int) -> None:
    """Refuse a compressed file that holds `size` bytes, if an ordinary file may not."""
    if size > MAX_BYTES:
        raise InputError(f"{path} expands beyond the limit of {MAX_BYTES / 2**20:g} MiB. {SHRINK}")


def unpacked(archive: "ZipFile", name: str) -> bytes:
    """A member of an archive. Asking for its stated size stops one that understates it."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def _unmarked_utf16(raw: bytes) -> str | None:
    """ASCII characters in UTF-16 leave a zero in every other byte."""
    start = raw[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decode(path: Path, raw: bytes, encoding: str | None) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"Unknown encoding {encoding!r} for {path}. Use a name such as utf-8 or cp1251."
        ) from None
    except UnicodeError:
        if encoding is None:
            # Line by line, so that one pasted byte does not garble the rest of a UTF-8 file.
            return "".join(map(_guess_line, raw.splitlines(keepends=True)))
        raise InputError(
            f"{path} is not valid {encoding}. Save it as UTF-8, or correct the `encoding` option."
        ) from None


def _guess_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits, so a wrong guess garbles names but never a number.
        mended = line.decode("utf-8", errors="replace")
        strays = mended.count("\ufffd")
        if sum(not letter.isascii() for letter in mended) > 2 * strays:
            return mended
        return line.decode("cp1252", errors="replace")


def optional(module: str, extra: str, what: str) -> Any:
    """A library that only some formats need."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{what}, which needs {module}. Run pip install 'calframe[{extra}]', or save it as CSV."
        ) from None
